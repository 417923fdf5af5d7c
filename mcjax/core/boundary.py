"""Wherever a user's code calls mcjax: refuse masks, set the arithmetic, and pass on callbacks' errors."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.core import arithmetic, checks, host
from mcjax.core.pytree import PyTree

_NOT_A_LEAF = (
    "If that is a field of a pytree_dataclass, declare it as `name: Any = mcjax.static()`. A class "
    "attribute, such as `tunable`, takes no annotation."
)
_CONSTRUCTORS = ("__init__", "__post_init__")
_USE_NAN = (
    "JAX has no masks. Where NaN marks a missing value, as in the observations of a filter, pass "
    "np.where(y.mask, np.nan, y.data). Elsewhere, leave those entries out."
)


def _has_mask(tree: PyTree) -> bool:
    try:
        return any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree))
    except (TypeError, ValueError):  # not a pytree of data: a dict whose keys cannot be sorted, say
        return False


def unmasked(name: str, tree: PyTree) -> PyTree:
    """Plain arrays in place of masked ones that hide nothing. `np.asarray` would drop any mask silently."""
    if not _has_mask(tree):
        return tree
    if any(map(np.ma.is_masked, jax.tree.leaves(tree))):
        raise ValueError(f"{name} has masked entries, and {_USE_NAN}")
    return jax.tree.map(lambda leaf: leaf.data if isinstance(leaf, np.ma.MaskedArray) else leaf, tree)


def _entry(function: Callable[..., Any], is_method: bool = False) -> Callable[..., Any]:
    if hasattr(function, "_is_entry"):
        return function

    @functools.wraps(function)
    def entry(*arguments: Any, **options: Any) -> Any:
        if checks.is_in_package(sys._getframe(1).f_code):  # already inside, where loops call often
            return function(*arguments, **options)
        if _has_mask((arguments[is_method:], options)):
            bound = inspect.signature(function).bind(*arguments, **options)
            for name, value in list(bound.arguments.items())[is_method:]:
                bound.arguments[name] = unmasked(name, value)
            arguments, options = bound.args, bound.kwargs
        # An object keeps the functions that it was given.
        marks = arithmetic.is_custom() and function.__name__ not in _CONSTRUCTORS
        try:
            with arithmetic.standard(), host.relayed():
                if marks:
                    arguments = tuple(map(arithmetic.judged, arguments))
                    options = {name: arithmetic.judged(value) for name, value in options.items()}
                return function(*arguments, **options)
        except (TypeError, ValueError) as error:
            if "not a valid JAX type" in str(error) and not hasattr(error, "__notes__"):
                error.add_note(_NOT_A_LEAF)
            if "masked arrays are not supported" not in str(error):
                raise
            raise ValueError(f"A function that you passed reads a masked array, and {_USE_NAN}") from error

    entry._is_entry = True  # type: ignore[attr-defined]
    return entry


def _guard_members(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in (*_CONSTRUCTORS, "__call__"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, _entry(member, is_method=True))
        elif isinstance(member, classmethod | staticmethod):
            setattr(cls, name, type(member)(_entry(member.__func__)))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(_entry(member.fget, is_method=True)))


def guard(module_name: str, *returned: type) -> None:
    """Put a public module's `__all__` behind the boundary, and the classes that users get only as results."""
    module = sys.modules[module_name]
    for cls in returned:
        _guard_members(cls)
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            for base in value.__mro__:
                if base.__module__.startswith("mcjax."):
                    _guard_members(base)
        elif inspect.isfunction(value):
            home = sys.modules[value.__module__]  # where pickle looks for it
            entry = _entry(getattr(home, value.__name__))
            setattr(home, value.__name__, entry)
            setattr(module, name, entry)
