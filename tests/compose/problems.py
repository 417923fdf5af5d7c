"""Skewed targets with exact draws, and helpers that the tests of the combinators share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random

SLOPES = np.array([0.0, 0.8, -0.5])


def log_gamma(a):
    """exp(a) ~ Gamma(3). At inverse temperature β, exp(a) ~ Gamma(3β, rate β)."""
    return jnp.sum(3 * a - jnp.exp(a))


def draw_log_gamma(key):
    return jnp.log(-jnp.log(random.uniform(key, (3,)).prod()))


def mixed(p):
    """A log-gamma a, two normals b around it, and a label k that depends on it."""
    label = jax.nn.log_softmax(p["a"] * SLOPES.astype(p["a"].dtype))[p["k"]]
    return log_gamma(p["a"]) - 2 * jnp.sum((p["b"] - p["a"]) ** 2) + label


def draw_b(p, key):
    return p["a"] + random.normal(key, (2,)) / 2


def draw_mixed(key):
    keys = random.split(key, 3)
    a = draw_log_gamma(keys[0])
    k = jnp.sum(random.uniform(keys[1]) > jnp.cumsum(jax.nn.softmax(a * SLOPES))[:-1])
    return {"a": a, "b": draw_b({"a": a}, keys[2]), "k": k}


def chain(x):
    """As `mixed`, on an array and without the label."""
    return log_gamma(x[0]) - 2 * jnp.sum((x[1:] - x[0]) ** 2)


def draw_chain(key):
    p = draw_mixed(key)
    return jnp.concatenate([p["a"][None], p["b"]])


def noisy_log_gamma(a, key):
    """Unbiased after exp, with noise that grows with a."""
    spread = 2 * jax.nn.sigmoid(2 * a - 2)
    return log_gamma(a) + jnp.sum(spread * random.normal(key) - spread**2 / 2)


class PlainState(NamedTuple):
    position: jax.Array
    cost: jax.Array


class PlainWalk:
    """A user's kernel: no base class, and a cache under a name of its own."""

    def __init__(self, logdensity, scale):
        self.logdensity, self.scale = logdensity, scale

    def init(self, position, key):
        return PlainState(position, -self.logdensity(position))

    def __call__(self, state, key):
        noise, uniform = random.normal_and_uniform(key, state.position)
        new = self.init(state.position + self.scale * noise.reshape(state.position.shape), key)
        accepted = jnp.log(uniform[0]) < state.cost - new.cost
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, state), {"accepted": accepted}


def advance(kernel, positions, num_steps=1, seed=0, init=None):
    """Each position's state and info after some steps. It compiles one small program, where `run` has two."""

    def one(position, key):
        keys = random.split(key, num_steps + 1)
        state, infos = jax.lax.scan(kernel.__call__, (init or kernel.init)(position, keys[0]), keys[1:])
        return state, jax.tree.map(lambda leaf: leaf[-1], infos)

    count = len(jax.tree.leaves(positions)[0])
    many = jax.jit(lambda positions: jax.vmap(one)(positions, random.split(seed, count)))
    return jax.tree.map(np.asarray, many(positions))


def assert_mean(values, expected, sigmas=4.5):
    """The rows of `values` are independent: single draws, or the means of whole chains."""
    values = np.asarray(values, float)
    error = values.std(0, ddof=1) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - expected) <= sigmas * error + 1e-9), (
        values.mean(0),
        expected,
        error,
    )


def assert_passed(report):
    assert report.passed, report
