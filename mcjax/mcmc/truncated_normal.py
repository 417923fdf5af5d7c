"""Normal draws confined to an interval, however far out in the tail it lies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri

from mcjax.core import checks, random
from mcjax.core.random import Key
from mcjax.mcmc.arguments import finite

_FAR = -60.0  # log probabilities below this come close to underflow in float32


def truncated_normal(
    mean: Any,
    scale: Any,
    key: Key | int,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    shape: tuple[int, ...] | None = None,
) -> jax.Array:
    """Draw from N(mean, scale²) given that the draw lies in [lower, upper]. The arguments broadcast.

    It inverts the distribution function through logarithms, on the side where nothing cancels.

    >>> draws = truncated_normal(0.0, 1.0, 0, lower=40.0, shape=(1000,))
    >>> round(float(draws.mean()), 2)  # about 40 + 1/40
    40.02
    """
    finite("mean", mean)
    checks.positive("scale", scale)
    check_box(lower, upper)
    arguments = [jnp.asarray(value) for value in (mean, scale, lower, upper)]
    dtype = jnp.result_type(*arguments, float)
    shape = jnp.broadcast_shapes(*(value.shape for value in arguments), () if shape is None else shape)
    return quantile(random.uniform(key, shape, dtype), *(value.astype(dtype) for value in arguments))


def check_box(lower: Any, upper: Any) -> None:
    if not checks.is_traced((lower, upper)) and not np.all(np.less(lower, upper)):
        raise ValueError(f"lower must be below upper everywhere, but they are {lower} and {upper}.")


@jax.jit
def quantile(uniform: jax.Array, mean: Any, scale: Any, lower: Any, upper: Any) -> jax.Array:
    """The truncated normal's quantile function."""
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
