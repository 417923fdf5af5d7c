from typing import NamedTuple

import jax.numpy as jnp

from mcjax.core import random


class Exponential(NamedTuple):
    rate: float
    shift: float = 0.0

    def sample(self, key):
        return self.shift - jnp.log(random.uniform(key)) / self.rate

    def log_prob(self, x):
        return jnp.where(x >= self.shift, jnp.log(self.rate) - self.rate * (x - self.shift), -jnp.inf)
