"""Pairs of draws that are equal as often as can be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.pytree import PyTree, select
from mcjax.core.random import Key


class Overlap(NamedTuple):
    first: PyTree
    second: PyTree
    shared: jax.Array
    exhausted: jax.Array
    nonfinite: jax.Array


def maximal_by_rejection(
    draw: Callable[[Key], tuple[PyTree, PyTree]],
    log_ratio: Callable[[PyTree], Any],
    key: Key,
    max_proposals: int,
) -> Overlap:
    """`draw(key)` gives one draw from p and one from q, and `log_ratio(x)` is log q(x) − log p(x)."""

    def attempt(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, first, *_ = loop
        draw_key, accept_key = random.split(random.fold_in(key, tries))
        opening = tries == 0
        candidate = select(opening, *draw(draw_key))
        ratio = log_ratio(candidate)
        log_uniform = jnp.log(random.uniform(accept_key, dtype=ratio.dtype))
        # The first draw, from p, is shared if it lies under q. Later ones, from q, must lie above p.
        done = jnp.where(opening, log_uniform <= ratio, log_uniform > -ratio)
        return tries + 1, select(opening, candidate, first), candidate, done, jnp.isnan(ratio)

    blank = jax.tree.map(jnp.zeros_like, draw(key)[0])
    tries, first, second, done, broken = jax.lax.while_loop(
        lambda loop: ~loop[3] & ~loop[4] & (loop[0] <= max_proposals),
        attempt,
        (jnp.int32(0), blank, blank, jnp.asarray(False), jnp.asarray(False)),
    )
    return Overlap(first, second, done & (tries == 1), ~done & ~broken, broken)


def gaussian_log_ratio(noise: jax.Array, gap: jax.Array) -> jax.Array:
    """log φ(noise + gap) − log φ(noise)."""
    return -jnp.sum(gap * (noise + gap / 2))


def reflect(noise: jax.Array, gap: jax.Array, shared: jax.Array) -> jax.Array:
    """The second noise: the one that reaches the first's draw if `shared`, else the first's mirror image.

    `gap` is the first centre minus the second, in units of the noise.
    """
    longest = jnp.max(abs(gap))
    direction = gap / jnp.where(longest > 0, longest, 1)  # its square neither overflows nor underflows
    along = jnp.sum(direction * noise) / jnp.maximum(jnp.sum(direction**2), 1)
    return jnp.where(shared, noise + gap, noise - 2 * along * direction)
