"""The generator that the built-in kernels use, for your own kernels and models.

Each function takes the place of its namesake in `jax.random`, and is quicker inside a loop on the CPU.
From a Threefry key, JAX's default, `split` and `fold_in` give the same keys as JAX's; `uniform` and `normal`
give other numbers. Use each key once.

>>> from mcjax import random
>>> first, second = random.split(0)
>>> random.normal(first, (3,)).shape, bool(0 < random.uniform(second) < 1)
((3,), True)
"""

from typing import Any

import jax

from mcjax.core import boundary as _boundary
from mcjax.core import random as _random
from mcjax.core.random import Key, fold_in, normal, uniform

__all__ = ["fold_in", "normal", "split", "uniform"]


def split(key: Any, num: int = 2) -> Key:
    """An array of `num` independent keys."""
    # The built-in kernels ignore this setting, so that their draws do not depend on it.
    if not jax.threefry_partitionable.value:
        return jax.random.split(_random.as_key(key), num)
    return _random.split(key, num)


_boundary.guard(__name__)
