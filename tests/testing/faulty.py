"""Kernels as users write them, with only `init` and `__call__`."""

import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import evaluate


def normal(x):
    return -jnp.sum(x**2) / 2


def correlated(x):
    return -(x[0] ** 2 + (x[1] - x[0]) ** 2) / 2


def draw_correlated(key):
    return jnp.cumsum(random.normal(key, (2,)))


class Bare:
    """Its state is the position."""

    def __init__(self, move):
        self.move = move

    def init(self, position, key):
        return position

    def __call__(self, state, key):
        return self.move(state, key), None


class StaleGibbs:
    """A Metropolis step on x[0], then an exact draw of x[1] that leaves the old log density in the state."""

    def __init__(self, mended=False):
        self.mended = mended

    def init(self, position, key):
        return evaluate(correlated, position)

    def __call__(self, state, key):
        noise, (uniform,) = random.normal_and_uniform(key, state.position)
        state, info = accept(state, self.init(state.position.at[0].add(noise[0]), key), 0.0, uniform)
        position = state.position.at[1].set(state.position[0] + noise[1])
        return self.init(position, key) if self.mended else state._replace(position=position), info
