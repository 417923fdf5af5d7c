"""Targets whose coordinates are independent and alike, as the theory of optimal scaling assumes."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

from mcjax.core import random


class Normal:
    """Standard normal coordinates. With `walkers`, a draw is a whole ensemble."""

    def __init__(self, dimension, walkers=None):
        self.shape = (dimension,) if walkers is None else (walkers, dimension)

    def logdensity(self, x):
        return -jnp.sum(x**2) / 2

    def sample(self, key):
        return random.normal(key, self.shape)


def _skewed(x):
    return -(x**2) / 2 + 0.3 * x * (1 + x**2) ** 0.5


class Skewed(Normal):
    """Smooth and log-concave, with curvature from 1.6 in the left tail to 0.4 in the right."""

    def logdensity(self, x):
        return jnp.sum(_skewed(x))

    def sample(self, key):
        """By a table of quantiles against normal scores, with nodes 0.005 apart."""
        x = np.linspace(-5, 10, 3001)
        mass = integrate.cumulative_simpson(np.exp(_skewed(x)), x=x, initial=0)
        return jnp.interp(super().sample(key), special.ndtri(mass[1:-1] / mass[-1]), x[1:-1])
