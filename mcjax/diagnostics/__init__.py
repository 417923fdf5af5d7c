"""Diagnostics on draws of shape (chain, draw, ...), or on pytrees of them."""

from mcjax.diagnostics.convergence import (
    ess_bulk,
    ess_mean,
    ess_tail,
    mcse_mean,
    mcse_quantile,
    mcse_sd,
    nested_rhat,
    rhat,
)
from mcjax.diagnostics.table import Summary, summary

__all__ = [
    "Summary",
    "ess_bulk",
    "ess_mean",
    "ess_tail",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "nested_rhat",
    "rhat",
    "summary",
]
