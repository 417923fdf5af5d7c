"""The Pareto shape of the weights' tail, and Pareto smoothing."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.direct.calls import reals

LEAST_DRAWS = 25  # gives a tail of five


def pareto_smooth(log_weights: Any) -> tuple[jax.Array, jax.Array]:
    """Smoothed log weights, and the shape k of a generalised Pareto law fitted to the largest weights.

    Weights have moments below the order 1/k only: above 0.5 their variance is infinite, and above 0.7
    smoothing cannot rescue them. The min(n / 5, 3√n) largest are replaced by the fitted quantiles.
    k is -inf if the largest weights are equal, and +inf if fewer than five are above zero.

    >>> weights = np.random.default_rng(0).uniform(size=100_000) ** -0.6
    >>> round(float(pareto_smooth(np.log(weights))[1]), 1)
    0.6
    """
    log_weights = reals(log_weights, "log_weights")
    if log_weights.ndim != 1 or len(log_weights) < LEAST_DRAWS:
        raise ValueError(
            f"log_weights must be a vector of at least {LEAST_DRAWS}, but has shape {log_weights.shape}."
        )
    if not checks.is_traced(log_weights) and not -np.inf < np.max(np.asarray(log_weights)) < np.inf:
        raise ValueError("log_weights holds NaN or +inf, or all weights are zero.")
    return compiled(smooth_tail, log_weights)


def smooth_tail(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    length = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    largest, places = jax.lax.top_k(log_weights, length + 1)
    tail = jnp.exp(largest - largest[0])
    cutoff, excesses = tail[-1], tail[:-1] - tail[-1]
    used = excesses > math.sqrt(jnp.finfo(tail.dtype).eps) * cutoff  # ties and rounding make no tail
    count = used.sum().astype(tail.dtype)
    shape, scale = _fit(jnp.where(used, excesses, 0), count)

    survival = (np.arange(length, dtype=tail.dtype) + 0.5) / count
    quantiles = cutoff + scale * jnp.expm1(-shape * jnp.log(survival)) / shape
    fitted = (count >= 5) & jnp.isfinite(shape)
    smoothed = jnp.where(used & fitted, largest[0] + jnp.log(jnp.minimum(quantiles, 1)), largest[:-1])
    unfitted = jnp.where((count < 5) & (cutoff > 1 / length), -jnp.inf, jnp.inf)
    return log_weights.at[places[:-1]].set(smoothed), jnp.where(fitted, shape, unfitted)


def _fit(excesses: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Zhang and Stephens' estimate of shape and scale, from `count` excesses in falling order."""
    size = 30 + int(math.sqrt(len(excesses)))
    quartile = excesses[(count - jnp.floor(count / 4 + 0.5)).astype(int)]
    grid = (1 - np.sqrt(size / (np.arange(size) + 0.5))).astype(excesses.dtype)
    thetas = 1 / excesses[0] + grid / (3 * quartile)
    shapes = jnp.log1p(-thetas[:, None] * excesses).sum(1) / count
    likelihoods = count * (jnp.log(-thetas / shapes) - shapes - 1)
    theta = jax.nn.softmax(jnp.where(jnp.isnan(likelihoods), -jnp.inf, likelihoods)) @ thetas
    shape = jnp.log1p(-theta * excesses).sum() / count
    return (count * shape + 5) / (count + 10), -shape / theta  # shrunk towards 0.5, as by ten more draws
