"""The generator that the built-in kernels use, for your own kernels and models.

Each function takes the place of its namesake in `jax.random`, and is quicker inside a loop on the CPU.
`split` and `fold_in` give the same keys as JAX's; `uniform` and `normal` give other numbers. Use each
key once.

>>> from mcjax import random
>>> first, second = random.split(0)
>>> random.normal(first, (3,)).shape, bool(0 < random.uniform(second) < 1)
((3,), True)
"""

from mcjax.core.random import fold_in, normal, split, uniform

__all__ = ["fold_in", "normal", "split", "uniform"]
