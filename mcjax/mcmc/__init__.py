"""Markov kernels, one algorithm a file. The public ones are exported from `mcjax`."""
