"""Loops whose length is known only when they run. JAX differentiates those forwards, but not in reverse."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mcjax.core.pytree import Scalar

T = TypeVar("T")


def _refuse(*_: Any, message: str) -> NoReturn:
    raise ValueError(message)


# The identity on tangents, which has no transpose. JAX transposes long after a kernel has returned, so no
# `except` could improve its error. This comes after the loop, and is therefore transposed before it.
_tangent = Primitive("mcjax_forward_only")
_tangent.def_impl(lambda x, message: x)
_tangent.def_abstract_eval(lambda x, message: x)
mlir.register_lowering(_tangent, lambda context, x, message: [x])
batching.defvectorized(_tangent)
ad.deflinear2(_tangent, _refuse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(message: str, arrays: dict[int, jax.Array]) -> dict[int, jax.Array]:
    return arrays


@_marked.defjvp
def _(message: str, primals: Any, tangents: Any) -> Any:
    return primals[0], jax.tree.map(lambda tangent: _tangent.bind(tangent, message=message), tangents[0])


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def forward_only(result: T, message: str) -> T:
    """The result of a `while_loop`, unchanged. `jax.grad` through it raises `message`, and not JAX's own."""
    leaves, structure = jax.tree.flatten(result)
    real = _marked(message, {i: x for i, x in enumerate(leaves) if _is_real(x)})
    return jax.tree.unflatten(structure, [real.get(i, x) for i, x in enumerate(leaves)])


def repeat(count: Scalar, step: Callable[[T], T], value: T, *, remedy: str = "Use jax.jacfwd.") -> T:
    """`step` applied `count` times to `value`.

    A traced count, such as a leaf of the kernel, can change without compiling again. But `jax.grad` cannot
    pass through such a loop, and then raises an error that ends with `remedy`.

    >>> float(repeat(3, lambda x: 2 * x, 1.0))
    8.0
    """
    value = jax.lax.fori_loop(0, count, lambda _, value: step(value), value)
    if not isinstance(count, jax.core.Tracer):
        return value
    return forward_only(value, f"jax.grad needs loops of fixed length. {remedy}")
