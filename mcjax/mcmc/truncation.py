"""The quantiles of a normal law on an interval, however far out in the tail it lies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri

_FAR = -60.0  # log probabilities below this come close to underflow in float32


@jax.jit
def truncated_quantile(uniform: jax.Array, mean: Any, scale: Any, lower: Any, upper: Any) -> jax.Array:
    """The quantile of N(mean, scale²) on (lower, upper), accurate however far out in the tail that lies."""
    a, b = (lower - mean) / scale, (upper - mean) / scale

    def log_mixed(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.logaddexp(jnp.log1p(-uniform) + _log_cdf(a), jnp.log(uniform) + _log_cdf(b))

    # Φ(z) and 1 − Φ(z) are each a mixture of their values at the ends. The smaller is the accurate one.
    below, above = log_mixed(a, b), log_mixed(-a, -b)
    z = jnp.where(below < above, 1, -1) * _inverse_log_cdf(jnp.minimum(below, above))
    return jnp.clip(mean + scale * z, lower, upper)


def _log_cdf(z: jax.Array) -> jax.Array:
    return log_ndtr(z, series_order=6)


def _inverse_log_cdf(log_p: jax.Array) -> jax.Array:
    far = jnp.minimum(log_p, _FAR)
    z = -jnp.sqrt(-2 * far - jnp.log(-4 * math.pi * far))
    for _ in range(3):  # Newton's method, with the slope φ/Φ ≈ −z − 1/z, in which nothing cancels
        z += (_log_cdf(z) - far) / (z + 1 / z)
    return jnp.where(log_p < _FAR, z, ndtri(jnp.exp(jnp.maximum(log_p, _FAR))))
