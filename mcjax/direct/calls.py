"""What the one-shot methods share: the checks of common arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import namespace


def reals(value: Any, name: str) -> Any:
    """One array of floats, from numbers in any container."""
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in value):
        value = jnp.asarray(value)
    array = as_arrays(list(value) if isinstance(value, tuple | range) else value, name)
    if not hasattr(array, "dtype"):
        raise TypeError(f"{name} must be a number or an array, but is {type(value).__name__}.")
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return array if floating else array.astype(jnp.result_type(float))


def as_support(lower: Any, upper: Any) -> Any:
    """The array [lower, upper]. Its ends may be infinite."""
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError(f"lower and upper must be numbers, but are {lower}, {upper}. For several, use vmap.")
    ends = reals([lower, upper], "lower and upper")
    if not (checks.is_traced(ends) or np.less(*np.asarray(ends))):
        raise ValueError(f"lower and upper must have lower < upper, but are {lower}, {upper}.")
    return ends


def as_box(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The corners of a finite box, broadcast together."""
    corners = reals(lower, "lower"), reals(upper, "upper")
    try:
        low, high = namespace(corners).broadcast_arrays(*corners)
    except ValueError:
        raise ValueError(
            f"lower and upper must have one shape, but have {corners[0].shape} and {corners[1].shape}."
        ) from None
    if not checks.is_traced((low, high)):
        with np.errstate(invalid="ignore"):
            sides = np.asarray(high) - np.asarray(low)
        if not np.all(np.isfinite(sides) & (sides > 0)):
            raise ValueError(f"lower and upper must be finite with lower < upper, but are {lower}, {upper}.")
    return low, high


def log_values(name: str, logdensity: Callable[[Any], Any], points: Any) -> jax.Array:
    """A log density at each point along the leading axis."""
    with checks.traceable(name):
        return jax.vmap(lambda point: checks.log_value(name, logdensity(point)))(points)


def exceeds(value: jax.Array, bound: jax.Array, magnitude: Any = 0.0) -> jax.Array:
    """Whether one logarithm is above another by more than rounding, in terms of `magnitude`, can explain."""
    epsilon = float(jnp.finfo(jnp.result_type(value, bound)).eps)
    size = jnp.abs(jnp.where(jnp.isfinite(bound), bound, 0)) + magnitude
    return value > bound + (epsilon ** (1 / 3) + 32 * epsilon * size)
