"""Warm-up: tuning a kernel from a population of chains."""

from mcjax.adaptation.population import Warmup
from mcjax.adaptation.warmup import WarmupResult
from mcjax.core import boundary as _boundary

__all__ = ["Warmup", "WarmupResult"]

_boundary.guard(__name__)
