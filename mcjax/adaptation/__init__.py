"""Warm-up: tuning a kernel from a population of chains."""

from mcjax.adaptation.population import Warmup
from mcjax.adaptation.warmup import WarmupResult

__all__ = ["Warmup", "WarmupResult"]
