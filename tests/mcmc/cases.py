"""A skewed, dependent target with exact draws, for the tests of every kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random
from mcjax.core.positions import leading_size
from mcjax.core.pytree import ravel
from mcjax.driver.scan import Trace
from mcjax.testing.experiment import key_table

METRIC = np.array([[1.5, 0.6], [0.6, 1.2]])
SKEWED_MEAN = -np.euler_gamma * np.array([1, 0.5])


def skewed(position):
    """exp(x) is exponential, and y given x is N(x / 2, 1). The position is any pytree of two numbers."""
    x, y = ravel(position)
    return x - jnp.exp(x) - (y - x / 2) ** 2 / 2


def draw_skewed(key):
    noise, (uniform,) = random.normal_and_uniform(key, jnp.zeros(1))
    x = jnp.log(-jnp.log(uniform))
    return jnp.stack([x, x / 2 + noise[0]])


def as_dict(vector):
    return {"a": vector[0], "b": vector[1:]}


def draw_dict(key):
    return as_dict(draw_skewed(key))


def noisy(position, key):
    """An unbiased estimate of `skewed`, whose error depends on the position."""
    return skewed(position) + jnp.log(_error(position, key))


def _error(position, key):
    x = ravel(position)[0]
    return 1 + jax.nn.sigmoid(3 * x + 2) * jnp.where(random.uniform(key, (), x.dtype) < 0.5, 0.95, -0.95)


def stationary_init(kernel):
    """For `PseudoMarginal` on `noisy`: given the position, a key is as likely as its estimate is large."""

    def init(position, key):
        init_key, choice_key, candidate_key = random.split(key, 3)
        candidates = random.split(candidate_key, 24)
        errors = jax.vmap(lambda key: _error(position, key))(candidates)
        chosen = jnp.argmax(2 * random.uniform(choice_key, (24,)) < errors)
        state = kernel.init(position, init_key)._replace(estimator_key=random.key_words(candidates[chosen]))
        return kernel.refresh(state, position, init_key)

    return init


def exact_draws(draw, count):
    return jax.device_get(jax.jit(jax.vmap(draw))(key_table(random.key_words(99), count, 1)[:, 0]))


def assert_mean(values, expected):
    """For values of shape (chain, draw, ...) from many independent chains."""
    means = np.asarray(values, float).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(len(means))
    assert np.all(np.abs(means.mean(0) - expected) <= 4.5 * error), (means.mean(0), expected, error)


def walk(kernel, starts, num_steps):
    """Draws and infos from each start, as (chain, step, ...). It compiles faster than `run`."""

    def step(state, words):
        state, info = kernel(state, random.as_key(words))
        return state, Trace(state.position, info)

    def chain(position, words):
        return jax.lax.scan(step, kernel.init(position, random.as_key(words[0])), words[1:])[1]

    keys = key_table(random.key_words(7), leading_size(starts), num_steps + 1)
    return jax.device_get(jax.jit(jax.vmap(chain))(starts, keys))
