"""`vmap` with the chain axis kept last in every intermediate array.

`jax.vmap` moves that axis to the front at the first broadcast. A CPU then vectorises over the few
coordinates of one chain, or not at all. With the chains last, every loop runs over them, at full width.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive

from mcjax.core import jaxprs

# Anything not named here goes through jax.vmap, so an omission costs only speed.
_ELEMENTWISE = """
    abs add add_any and convert_element_type div eq exp ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not or pow rem select_n shift_left shift_right_arithmetic shift_right_logical sign
    sqrt square sub tanh xor
""".split()  # noqa: SIM905
_INLINED = ("jit", "custom_jvp_call")
# These give a batched result for any batched operand, which saves asking.
_PLAIN = {p for p in vars(lax).values() if isinstance(p, Primitive) and not p.multiple_results}


class _Value(NamedTuple):
    array: Any
    batched: bool


def _spread(value: _Value, shape: tuple[int, ...], size: int) -> Any:
    """The value broadcast to (*shape, size)."""
    rank = jnp.ndim(value.array) - value.batched
    axes = [*range(len(shape) - rank, len(shape)), *[len(shape)] * value.batched]
    return lax.broadcast_in_dim(value.array, (*shape, size), axes)


def _are_batched(arrays: list[Any]) -> list[bool]:
    """Which arrays vary along the innermost `jax.vmap`. It tells that only to a batching rule."""
    found = [False] * len(arrays)
    probe = jax.custom_batching.custom_vmap(lambda *arrays: ())

    @probe.def_vmap
    def _(size: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        found[:] = batched
        return (), ()

    probe(*arrays)
    return found


def _by_vmap(function: Callable[..., list[Any]], inputs: Sequence[_Value]) -> list[_Value]:
    """`jax.vmap`, with each result left unbatched if it is. A `cond` on such a result takes one branch."""
    batched: list[bool] = []

    def parted(*arrays: Any) -> tuple[list[Any], list[Any]]:
        outputs = function(*arrays)
        batched[:] = _are_batched(outputs)
        pairs = list(zip(outputs, batched, strict=True))
        return [array for array, varies in pairs if not varies], [array for array, varies in pairs if varies]

    axes = tuple(-1 if value.batched else None for value in inputs)
    parts = [iter(part) for part in jax.vmap(parted, axes, (None, -1))(*(value.array for value in inputs))]
    return [_Value(next(parts[varies]), varies) for varies in batched]


def _apply(size: int, equation: Any, *inputs: _Value) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in _INLINED:
        return _evaluate(jaxprs.called(equation), inputs, size)
    unbatched = functools.partial(jaxprs.bind, equation)
    arrays: list[Any] = [value.array for value in inputs]
    if not any(value.batched for value in inputs):
        return [_Value(output, False) for output in unbatched(*arrays)]
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in _ELEMENTWISE:
        outputs = unbatched(*(_spread(value, shape, size) for value in inputs))
    elif name == "broadcast_in_dim":
        outputs = [
            lax.broadcast_in_dim(arrays[0], (*shape, size), (*params["broadcast_dimensions"], len(shape)))
        ]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        outputs = [lax.reshape(arrays[0], (*shape, size))]
    elif name == "concatenate":
        parts = [_spread(value, v.aval.shape, size) for value, v in zip(inputs, equation.invars, strict=True)]
        outputs = [lax.concatenate(parts, params["dimension"])]
    elif equation.primitive in _PLAIN:
        outputs = jax.vmap(unbatched, tuple(-1 if value.batched else None for value in inputs), -1)(*arrays)
    else:
        return _by_vmap(unbatched, inputs)
    return [_Value(output, True) for output in outputs]


def _evaluate(jaxpr: Any, inputs: Sequence[_Value], size: int) -> list[_Value]:
    return jaxprs.interpret(jaxpr, inputs, functools.partial(_apply, size), lambda x, _: _Value(x, False))


def _is_pure(jaxpr: Any) -> bool:
    """Whether equations pass each other nothing but arrays, so that each can be batched alone."""
    kinds = (v.aval for equation in jaxpr.eqns for v in (*equation.invars, *equation.outvars))
    inlined = (jaxprs.called(e).jaxpr for e in jaxpr.eqns if e.primitive.name in _INLINED)
    are_arrays = all(isinstance(kind, jax.core.ShapedArray) for kind in kinds)
    return not jaxpr.effects and are_arrays and all(map(_is_pure, inlined))


def _batch(jaxpr: Any, num_constants: int, size: int) -> Callable[..., list[Any]]:
    """The jaxpr as a function of its first inputs as they are, then of the rest with the chains last."""

    @jax.custom_jvp
    def batched(*arrays: Any) -> list[Any]:
        outputs = _evaluate(jaxpr, [_Value(x, i >= num_constants) for i, x in enumerate(arrays)], size)
        return [_spread(value, v.aval.shape, size) for value, v in zip(outputs, jaxpr.outvars, strict=True)]

    def derivative(arrays: Any, tangents: Any) -> Any:
        """That of `jax.vmap`, since inlining a `custom_jvp` loses its rule."""
        moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

        def plain(moved: dict[int, Any]) -> list[Any]:
            new = [moved.get(i, array) for i, array in enumerate(arrays)]
            single = functools.partial(jax.core.eval_jaxpr, jaxpr, [], *new[:num_constants])
            return jax.vmap(single, -1, -1)(*new[num_constants:])

        return jax.jvp(plain, ({i: arrays[i] for i in moving},), (moving,))

    batched.defjvp(derivative, symbolic_zeros=True)
    return batched


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as `jax.vmap(function, in_axes=-1, out_axes=-1)`, to which it leaves effects and refs."""
    plain = jax.vmap(function, -1, -1)

    def one_chain(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[:-1], kind.dtype, weak_type=kind.weak_type)

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        kinds = list(map(jax.typeof, leaves))
        are_arrays = all(isinstance(kind, jax.core.ShapedArray) and kind.shape for kind in kinds)
        if not are_arrays or len({kind.shape[-1] for kind in kinds}) != 1:
            return plain(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(one_chain, arguments))
        if not _is_pure(closed.jaxpr):
            return plain(*arguments)
        batched = _batch(jaxprs.constants_first(closed), len(closed.consts), kinds[0].shape[-1])
        return jax.tree.unflatten(jax.tree.structure(shapes), batched(*closed.consts, *leaves))

    return mapped
