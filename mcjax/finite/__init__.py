"""Exact analysis of chains on finitely many states.

`matrix[i, j]` is the chance of a step from i to j. The analysis runs in NumPy, always in float64.
"""

from mcjax.core import boundary as _boundary
from mcjax.finite.chain import MarkovChain
from mcjax.finite.conditions import drift, minorization, splitting_coupling
from mcjax.finite.convergence import (
    asymptotic_variance,
    mixing_time,
    n_step_law,
    spectral_gap,
    total_variation,
    total_variation_curve,
)
from mcjax.finite.matrices import birth_death, gibbs_matrix, graph_walk, lazy, metropolis_hastings_matrix
from mcjax.finite.structure import (
    CommunicatingClass,
    ReducibleChainError,
    communicating_classes,
    is_irreducible,
    is_reversible,
    period,
    stationary_law,
)

__all__ = [
    "CommunicatingClass",
    "MarkovChain",
    "ReducibleChainError",
    "asymptotic_variance",
    "birth_death",
    "communicating_classes",
    "drift",
    "gibbs_matrix",
    "graph_walk",
    "is_irreducible",
    "is_reversible",
    "lazy",
    "metropolis_hastings_matrix",
    "minorization",
    "mixing_time",
    "n_step_law",
    "period",
    "spectral_gap",
    "splitting_coupling",
    "stationary_law",
    "total_variation",
    "total_variation_curve",
]

_boundary.guard(__name__)
