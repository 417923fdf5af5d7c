"""Checking the modes' weights in draws whose kernel may know more of the support than their density does."""

from typing import Any

import jax

from mcjax.compose.auxiliary import estimators
from mcjax.compose.bounds import has_bounds
from mcjax.compose.transformed import Pullback, Transformed, bijection_of
from mcjax.core.compilation import compiled
from mcjax.core.kernel import Kernel, LogDensity, nested
from mcjax.core.pytree import PyTree
from mcjax.diagnostics.modes import Modes, weigh_modes
from mcjax.mcmc.ensemble import EnsembleKernel


def weigh_under(
    move: Any, logdensity: LogDensity, draws: PyTree, log_weights: Any, num_replicates: int, scattered: PyTree
) -> Modes | None:
    """`weigh_modes`, in coordinates where the move is free to go wherever the density is finite.

    None if there are none: the check would then count mass that the move rightly never reaches.
    """
    while isinstance(move, Transformed):
        bijection = bijection_of(move, jax.tree.map(lambda leaf: leaf[0], draws))
        draws, scattered = compiled(_inverted, bijection, (draws, scattered))
        move, logdensity = move.kernel, Pullback(bijection)(logdensity)
    if isinstance(move, Kernel):
        is_special = any(isinstance(part, EnsembleKernel | Transformed) for part in nested(move))
        if is_special or estimators(move) or has_bounds(move):
            return None
    return weigh_modes(logdensity, draws, log_weights, num_replicates, scattered)


def _inverted(bijection: Any, batches: tuple[PyTree, ...]) -> list[PyTree]:
    return [jax.vmap(bijection.inverse)(batch) for batch in batches]
