"""A function as JAX traced it, computed in another precision.

Tracing it again under `jax.enable_x64` would not do: JAX remembers the NumPy arrays that a function closes
over in the precision in which it first met them, and then fails on the mixture.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from mcjax.core.jaxprs import called, interpret, lift_constants
from mcjax.core.pytree import PyTree, freeze, thaw


def retyped(function: Callable[..., jax.Array], data: PyTree, point: np.ndarray, dtype: Any) -> Callable:
    """`function(data, point)` as a function of such a point alone, with every float of type `dtype`.

    Call the result under `jax.enable_x64`. It has no custom derivatives, so differentiate beforehand.
    """
    leaves, structure = jax.tree.flatten(freeze(data))
    traced, constants = lift_constants(
        jax.make_jaxpr(lambda leaves, point: function(thaw(jax.tree.unflatten(structure, leaves)), point))(
            leaves, point
        )
    )
    values = [
        _constant(value, v.aval, dtype) for value, v in zip(constants + leaves, traced.invars, strict=False)
    ]
    return jax.tree_util.Partial(lambda values, point: _run(traced, dtype, *values, point)[0], values)


def _changed(old: Any, dtype: Any) -> Any:
    return np.dtype(dtype) if jnp.issubdtype(old, jnp.floating) else old


def _constant(value: Any, aval: Any, dtype: Any) -> Any:
    return np.array(value, _changed(aval.dtype, dtype)) if isinstance(aval.dtype, np.dtype) else value


def _parameter(value: Any, dtype: Any) -> Any:
    if isinstance(value, np.dtype):
        return _changed(value, dtype)
    if isinstance(value, core.ClosedJaxpr):  # the body of a loop, or a branch
        shapes = [jax.ShapeDtypeStruct(aval.shape, _changed(aval.dtype, dtype)) for aval in value.in_avals]
        return jax.make_jaxpr(lambda *arguments: _run(value, dtype, *arguments))(*shapes)
    if isinstance(value, tuple) and any(isinstance(part, core.ClosedJaxpr) for part in value):
        return getattr(value, "_make", tuple)(_parameter(part, dtype) for part in value)
    return value


def _run(traced: Any, dtype: Any, *arguments: Any) -> list[Any]:
    def apply(equation: Any, *inputs: Any) -> list[Any]:
        primitive = equation.primitive
        if (body := called(equation)) is not None:
            return _run(body, dtype, *inputs)
        if primitive.name.endswith(("callback", "ffi_call")):
            raise TypeError("Code outside JAX has only its own precision.")
        outputs = primitive.bind(*inputs, **{k: _parameter(v, dtype) for k, v in equation.params.items()})
        return outputs if primitive.multiple_results else [outputs]

    return interpret(traced, arguments, apply, lambda value, aval: _constant(value, aval, dtype))
