"""Couplings, and what they give: estimates without burn-in bias, bounds on convergence, exact draws."""

from mcjax.core import boundary as _boundary
from mcjax.coupling.distributions import (
    CoupledDraw,
    common,
    independent,
    maximal,
    maximal_categorical,
    reflection_maximal,
)
from mcjax.coupling.errors import MonotonicityError, NotMetError
from mcjax.coupling.estimates import TotalVariationBound, UnbiasedEstimate, total_variation_bound, unbiased
from mcjax.coupling.pairs import Coupled, WithCoupling
from mcjax.coupling.past import ExactDraws, from_the_past, monotone_from_the_past
from mcjax.parts import NoCouplingError

__all__ = [
    "Coupled",
    "CoupledDraw",
    "ExactDraws",
    "MonotonicityError",
    "NoCouplingError",
    "NotMetError",
    "TotalVariationBound",
    "UnbiasedEstimate",
    "WithCoupling",
    "common",
    "from_the_past",
    "independent",
    "maximal",
    "maximal_categorical",
    "monotone_from_the_past",
    "reflection_maximal",
    "total_variation_bound",
    "unbiased",
]

_boundary.guard(__name__)
