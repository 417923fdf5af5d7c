"""`vmap` with the chain axis kept last in every intermediate array.

`jax.vmap` moves that axis to the front at the first broadcast. A CPU then vectorises over the few
coordinates of one chain, or not at all. With the chains last, every loop runs over them, at full width.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

# Anything not named here goes through jax.vmap, so an omission costs only speed.
_ELEMENTWISE = """
    abs add add_any and convert_element_type div eq exp ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not or pow rem select_n shift_left shift_right_arithmetic shift_right_logical sign
    sqrt square sub tanh xor
""".split()  # noqa: SIM905
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Value(NamedTuple):
    array: Any
    batched: bool


def _spread(value: _Value, shape: tuple[int, ...], size: int) -> Any:
    """The value broadcast to (*shape, size)."""
    rank = jnp.ndim(value.array) - value.batched
    axes = [*range(len(shape) - rank, len(shape)), *[len(shape)] * value.batched]
    return lax.broadcast_in_dim(value.array, (*shape, size), axes)


def _apply(jaxpr: Any, equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], inputs, size)

    def unbatched(*arrays: Any) -> list[Any]:
        # Literals are already inside the equation, and a variable may appear in it twice.
        bound = {
            v: array for v, array in zip(equation.invars, arrays, strict=True) if not isinstance(v, Literal)
        }
        alone = jaxpr.replace(
            constvars=[],
            invars=list(bound),
            outvars=equation.outvars,
            eqns=[equation],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(alone, [], *bound.values())

    arrays: list[Any] = [value.array for value in inputs]
    if not any(value.batched for value in inputs):
        return [_Value(output, False) for output in unbatched(*arrays)]
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in _ELEMENTWISE:
        outputs = [equation.primitive.bind(*(_spread(value, shape, size) for value in inputs), **params)]
    elif name == "broadcast_in_dim":
        outputs = [
            lax.broadcast_in_dim(arrays[0], (*shape, size), (*params["broadcast_dimensions"], len(shape)))
        ]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        outputs = [lax.reshape(arrays[0], (*shape, size))]
    elif name == "concatenate":
        parts = [_spread(value, v.aval.shape, size) for value, v in zip(inputs, equation.invars, strict=True)]
        outputs = [lax.concatenate(parts, params["dimension"])]
    else:
        outputs = jax.vmap(unbatched, tuple(-1 if value.batched else None for value in inputs), -1)(*arrays)
    return [_Value(output, True) for output in outputs]


def _evaluate(closed: Any, arguments: Sequence[_Value], size: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {v: _Value(constant, False) for v, constant in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> _Value:
        return _Value(variable.val, False) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(jaxpr, equation, list(map(read, equation.invars)), size)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as `jax.vmap(function, in_axes=-1, out_axes=-1)`. The result cannot be differentiated."""

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        size = leaves[0].shape[-1]
        single = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        outputs = _evaluate(closed, [_Value(leaf, True) for leaf in leaves], size)
        shapes, structure = jax.tree.flatten(shapes)
        pairs = zip(outputs, shapes, strict=True)
        return jax.tree.unflatten(structure, [_spread(value, leaf.shape, size) for value, leaf in pairs])

    return mapped
