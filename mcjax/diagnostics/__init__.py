"""Convergence diagnostics on arrays of draws."""
