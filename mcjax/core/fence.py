"""A boundary that XLA cannot fuse across."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def fenced(compute: Callable[..., T], *operands: Any) -> T:
    """`compute(*operands)`, with its operands and its results each computed once and stored.

    Left alone, XLA copies a computation into every expression that reads its result. That repeats work,
    and the copies may round differently. It cannot fuse across a conditional, so this is one whose
    outcome it cannot foresee.
    """

    def never(*operands: Any) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, *operands))

    return lax.cond(lax.optimization_barrier(True), compute, never, *operands)
