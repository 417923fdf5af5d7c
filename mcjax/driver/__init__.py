"""Running kernels: one chain with `scan`, many with `run`."""
