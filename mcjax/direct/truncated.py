"""Normal draws confined to an interval."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.random import Key
from mcjax.mcmc.truncation import truncated_quantile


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

    It inverts the distribution function through logarithms, on the side where nothing cancels. It
    returns a plain array, with one draw for each entry of the arguments, as a Gibbs update needs.

    Args:
        mean, scale: of the normal law before truncation.
        key: a JAX key or an integer seed.
        lower, upper: the interval's ends, which may be infinite.
        shape: of the result, if larger than the arguments' own.

    >>> draws = truncated_normal(0.0, 1.0, 0, lower=40.0, shape=(1000,))
    >>> round(float(draws.mean()), 2)  # about 40 + 1/40
    40.02
    """
    checks.number("mean", mean, np.isfinite, "real")
    checks.positive("scale", scale)
    if not checks.is_traced((lower, upper)) and not np.all(np.less(lower, upper)):
        raise ValueError(f"lower must be below upper everywhere, but they are {lower} and {upper}.")
    arguments = [jnp.asarray(value) for value in (mean, scale, lower, upper)]
    dtype = jnp.result_type(*arguments, float)
    shape = jnp.broadcast_shapes(*(value.shape for value in arguments), () if shape is None else shape)
    return truncated_quantile(
        random.uniform(key, shape, dtype), *(value.astype(dtype) for value in arguments)
    )
