"""Gamma draws for the conjugate updates, in one loop over the whole array, which compiles quickly."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.random import Key

_MAX_PROPOSALS = 32  # each is accepted with probability above 0.95


def draw_log_gamma(shape: Any, key: Key) -> jax.Array:
    """The log of a Gamma(shape, 1) draw for each entry (Marsaglia and Tsang 2000); NaN for a bad shape."""
    shape = jnp.asarray(shape) * 1.0
    d = jnp.where(shape < 1, shape + 1, shape).ravel() - 1 / 3

    def propose(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        tries, found = loop
        z, uniforms = random.normal_and_uniform(random.fold_in(key, tries), d, 2 * d.size)
        level, boost = jnp.log(uniforms).reshape(2, -1)
        w = z / jnp.sqrt(9 * d)  # the proposal is d (1 + w)³
        accepted = level < z**2 / 2 + d * (3 * (jnp.log1p(w) - w) - w**2 * (3 + w))
        value = jnp.log(d) + 3 * jnp.log1p(w) + jnp.where(shape.ravel() < 1, boost / shape.ravel(), 0)
        return tries + 1, jnp.where(jnp.isnan(found) & accepted, value, found)

    _, found = jax.lax.while_loop(
        lambda loop: (loop[0] < _MAX_PROPOSALS) & jnp.isnan(loop[1]).any(),
        propose,
        (jnp.int32(0), jnp.full_like(d, jnp.nan)),
    )
    return jnp.where(shape > 0, found.reshape(shape.shape), jnp.nan)


def draw_gamma(shape: Any, rate: Any, key: Key) -> jax.Array:
    """Gamma(shape, rate) draws that cannot underflow to 0, as those of a small shape otherwise would."""
    draw = jnp.exp(draw_log_gamma(shape, key)) / rate
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)


def draw_dirichlet(concentration: Any, key: Key) -> jax.Array:
    """One draw from Dirichlet(concentration), with no entry 0."""
    draw = jax.nn.softmax(draw_log_gamma(concentration, key))
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)
