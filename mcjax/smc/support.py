"""Finding the walls of a prior's support, so that gradient moves need not run into them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core.pytree import select
from mcjax.core.transforms import Interval

_PROBES = 8
_BISECTIONS = 60
_REACH = 10  # how far beyond the draws to look, in units of their range


def find_box(logprior: Callable[[jax.Array], jax.Array], draws: jax.Array) -> Interval:
    """Each coordinate's bounds, where they do not depend on the other coordinates; else infinite.

    Args:
        logprior: of a flat position.
        draws: (draw, coordinate), all inside the support.
    """
    low, high, size = draws.min(0), draws.max(0), draws.shape[1]

    def inside(probe: jax.Array, values: jax.Array) -> jax.Array:
        """For each side and coordinate, whether the probe stays in the support when it takes that value."""
        one = jax.vmap(lambda index, value: logprior(jnp.where(jnp.arange(size) == index, value, probe)))
        return jax.vmap(one, (None, 0))(jnp.arange(size), values) > -jnp.inf

    def bisect(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        return select(inside(draws[0], middle), (middle, ends[1]), (ends[0], middle))

    extremes, sides = jnp.stack([low, high]), jnp.array([[-1], [1]], draws.dtype)
    ends = jnp.stack(
        jax.lax.fori_loop(0, _BISECTIONS, bisect, (extremes, extremes + sides * _REACH * (high - low)))
    )
    seen = jax.lax.map(lambda probe: jax.vmap(inside, (None, 0))(probe, ends), draws[:_PROBES])
    wall = jnp.where(jnp.sign(ends[0]) != jnp.sign(ends[1]), 0, ends[1])  # zero is usual, and must be exact
    return Interval(*jnp.where((seen[:, 0] & ~seen[:, 1]).all(0), wall, sides * jnp.inf))
