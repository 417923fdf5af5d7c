"""Bounds that a kernel holds itself, apart from its log density."""

import jax
import jax.numpy as jnp

from mcjax.compose.contracts import Bounded, parts_of
from mcjax.core.kernel import Kernel, nested
from mcjax.core.pytree import PyTree
from mcjax.mcmc.gaussian_gibbs import GaussianGibbs
from mcjax.mcmc.hit_and_run import HitAndRun


def has_bounds(kernel: Kernel) -> bool:
    return any(
        isinstance(part, HitAndRun) or (isinstance(part, GaussianGibbs) and part.lower is not None)
        for part in nested(kernel)
    )


def within_bounds(kernel: Kernel, position: PyTree) -> jax.Array:
    """Whether a position respects the bounds of every kernel inside this one."""
    if not has_bounds(kernel):
        return jnp.asarray(True)
    if isinstance(kernel, Bounded):
        return kernel._contains(position)
    return jnp.stack([within_bounds(part, position) for part in parts_of(kernel)]).all()
