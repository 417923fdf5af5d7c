"""Jacobians and round trips of a user's bijections."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.compose.casting import is_float
from mcjax.core.pytree import PyTree, ravel, size, unravel_like


def _continuous(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf) and size(leaf)]


def continuous_size(tree: PyTree) -> int:
    return size(_continuous(tree))


def log_jacobian(function: Callable[[PyTree], PyTree], point: PyTree) -> Any:
    """log |det| of the map from the continuous leaves of `point` to those of its image."""
    leaves, structure = jax.tree.flatten(point)
    if not (moving := _continuous(point)):
        return 0.0

    def flat(vector: jax.Array) -> jax.Array:
        new = iter(unravel_like(moving)(vector))
        merged = [next(new) if is_float(leaf) and size(leaf) else leaf for leaf in leaves]
        return ravel(_continuous(function(jax.tree.unflatten(structure, merged))))

    return jnp.linalg.slogdet(jax.jacfwd(flat)(ravel(moving)))[1]


def agree(first: PyTree, second: PyTree) -> jax.Array:
    """Whether two pytrees are equal, up to the rounding of a round trip through a map and its inverse."""
    result, scale = jnp.asarray(True), jnp.abs(ravel([*_continuous(second), 1.0])).max()
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        if is_float(b):
            result &= jnp.all(jnp.abs(a - b) <= float(jnp.finfo(jnp.result_type(b)).eps) ** (1 / 3) * scale)
        else:
            result &= jnp.all(a == b)
    return result
