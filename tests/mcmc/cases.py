"""A skewed, dependent target with exact draws, for the tests of every kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random

METRIC = np.array([[1.5, 0.6], [0.6, 1.2]])


def skewed(x):
    """exp(x₀) is exponential, and x₁ given x₀ is N(x₀ / 2, 1)."""
    return x[0] - jnp.exp(x[0]) - (x[1] - x[0] / 2) ** 2 / 2


def draw_skewed(key):
    u, v = random.uniform(key, (2,))
    first = jnp.log(-jnp.log(u))
    return jnp.stack([first, first / 2 + 2**0.5 * jax.lax.erf_inv(2 * v - 1)])


SKEWED_MEAN = -np.euler_gamma * np.array([1, 0.5])


def assert_mean(draws, expected):
    """For values of shape (chain, draw, ...) from many independent chains."""
    means = np.asarray(draws, float).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(len(means))
    assert np.all(np.abs(means.mean(0) - expected) <= 4.5 * error), (means.mean(0), expected, error)


def exact_starts(draw, count):
    return np.asarray(jax.jit(lambda: jax.vmap(draw)(random.split(99, count)))())
