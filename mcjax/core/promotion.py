"""JAX's strict promotion flags judge the user's functions, and not mcjax's own code.

That code broadcasts and counts booleans on purpose, in whichever precision the position has.
"""

import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from mcjax.core.pytree import PyTree, Static

_STANDARD = ("allow", "standard")
_asked: ContextVar[tuple[str, str] | None] = ContextVar("asked", default=None)
# One wrapper for each function, since combinators compare their parts' densities by identity.
_marked: "weakref.WeakValueDictionary[Static, Any]" = weakref.WeakValueDictionary()


def _flags() -> tuple[str, str]:
    return jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value


def is_strict() -> bool:
    return _flags() != _STANDARD


@contextmanager
def _switched(flags: tuple[str, str], asked: tuple[str, str] | None) -> Iterator[None]:
    token = _asked.set(asked)
    try:
        with jax.numpy_rank_promotion(flags[0]), jax.numpy_dtype_promotion(flags[1]):
            yield
    finally:
        _asked.reset(token)


@contextmanager
def standard() -> Iterator[None]:
    """JAX's default promotion, except inside the functions that `judged` has marked."""
    with _switched(_STANDARD, _flags() if is_strict() else _asked.get()):
        yield


def _mark(function: Any) -> Any:
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    if not inspect.isroutine(function) or package in ("mcjax", "optax"):
        return function

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with _switched(_asked.get() or _flags(), None):
            return function(*arguments, **options)

    found: Callable[..., Any] = _marked.setdefault(Static(function), call)
    return _marked.setdefault(Static(found), found)


def judged(tree: PyTree) -> PyTree:
    """A pytree whose functions from the user go back to the user's flags when `standard` code calls them."""

    def holds_function(node: Any) -> bool:
        return isinstance(node, Static | jax.tree_util.Partial)

    def convert(node: Any) -> Any:
        if isinstance(node, Static):
            return Static(_mark(node.value))
        if isinstance(node, jax.tree_util.Partial):
            return jax.tree_util.Partial(_mark(node.func), *judged(node.args), **judged(node.keywords))
        return _mark(node)

    leaves = jax.tree.leaves(tree, is_leaf=holds_function)
    if not any(holds_function(leaf) or callable(leaf) for leaf in leaves):
        return tree
    return jax.tree.map(convert, tree, is_leaf=holds_function)
