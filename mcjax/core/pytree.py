"""Frozen dataclasses as pytrees, and arithmetic on pytrees."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.display import as_call

PyTree = Any
Scalar = Any  # a Python number, or a NumPy or JAX array of shape ()
T = TypeVar("T")
_HOST = (np.ndarray, np.generic, float, int, type(None))
_NUMBERS = (*_HOST, jax.Array)


@jax.tree_util.register_static
class Static:
    """Carries a function or a string through `jit` as part of a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = value
        except TypeError:
            self._identity = id(value)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"Static({self.value!r})"


def static(**options: Any) -> Any:
    """A field that shapes the compiled program (a size, a flag), so that changing it recompiles.

    Under `pytree_dataclass`, write `num_tries: int = static(default=3)`. It takes the options of
    `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def _thaws_itself(node: Any) -> bool:
    """A subclass without the decorator does not: to JAX it is a plain object."""
    return "_thaws_itself" in vars(type(node))


def _is_bare(node: Any) -> bool:
    """Whether there is nothing to freeze or thaw in it. Kernels are flattened often, so this saves much."""
    return isinstance(node, _NUMBERS) or _thaws_itself(node)


def freeze(tree: PyTree) -> PyTree:
    """Move a pytree's functions and strings into its structure, so that it can be an argument of `jit`."""

    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "to_numpy") and np.ndim(leaf) == 1:  # a pandas Series of data
            return leaf.to_numpy()
        return Static(leaf) if callable(leaf) or isinstance(leaf, str) else leaf

    return jax.tree.map(convert, tree)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`."""

    def is_frozen(node: Any) -> bool:
        return isinstance(node, Static) or _thaws_itself(node)

    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node, tree, is_leaf=is_frozen
    )


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Numbers and arrays are leaves. Plain functions, strings and fields marked `static()` are structure.
    A function that is itself a pytree, such as `jax.tree_util.Partial(f, data)`, gives its data as leaves.
    JAX rebuilds instances without `__post_init__`, so checks there see only what a caller passed.
    """
    if not hasattr(cls, "_repr_html_") and "__repr__" not in vars(cls):  # A result inherits its own.
        cls.__repr__ = as_call  # type: ignore[method-assign, assignment]
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    traced = tuple(field.name for field in fields if field.name not in fixed)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(node, name) for name in traced]
        children = [child if _is_bare(child) else freeze(child) for child in children]
        return children, tuple(getattr(node, name) for name in fixed)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed, structure, strict=True))
        vars(node).update(
            zip(traced, (child if _is_bare(child) else thaw(child) for child in children), strict=True)
        )
        return node

    cls._thaws_itself = True  # type: ignore[attr-defined]
    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def settle(node: Any, **fields: Any) -> None:
    """Store checked arguments on a frozen dataclass, from its `__post_init__`."""
    vars(node).update(fields)


def evolve(node: T, **fields: Any) -> T:
    """`dataclasses.replace` without the argument checks, for values that the library computed."""
    return recast(node, type(node), **fields)


def recast(node: Any, cls: type, /, **fields: Any) -> Any:
    """`evolve` into a subclass, which may have fields that are no business of a caller."""
    changed: Any = object.__new__(cls)
    settle(changed, **vars(node) | fields)
    return changed


def select(condition: Any, if_true: T, if_false: T) -> T:
    """One of two pytrees, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: PyTree) -> jax.Array:
    """Whether no leaf holds a NaN or an infinity."""
    finite = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        finite &= jnp.isfinite(leaf).all()
    return finite


def is_key(leaf: Any) -> bool:
    """Whether an array, or a shape, is of typed random keys."""
    dtype = getattr(leaf, "dtype", None)
    return not isinstance(dtype, np.dtype | None) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX value, else NumPy, which computes without compiling."""
    if all(isinstance(tree, _HOST) for tree in trees):
        return np
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def size(tree: PyTree) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def ravel(tree: PyTree, batch_axes: int = 0) -> Any:
    """A pytree's numbers along one last axis, leaves in JAX's order (dicts by sorted key)."""
    xp = namespace(tree)
    parts = [xp.reshape(leaf, (*np.shape(leaf)[:batch_axes], -1)) for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def unravel_like(tree: PyTree) -> Callable[[Any], PyTree]:
    """The inverse of `ravel` for pytrees like this one. Leading axes of the vector are kept."""
    leaves, structure = jax.tree.flatten(tree)
    layout = [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    def unravel(vector: Any) -> PyTree:
        parts, start = [], 0
        for shape, dtype in layout:
            stop = start + math.prod(shape)
            part = vector if len(layout) == 1 else vector[..., start:stop]
            parts.append(part.reshape(vector.shape[:-1] + shape).astype(dtype))
            start = stop
        return jax.tree.unflatten(structure, parts)

    return unravel


class Box(dict[str, Any]):
    """What a checkpoint gives back for one of Flax's boxes, so that the parameter keeps its name."""


jax.tree_util.register_pytree_with_keys(
    Box,
    lambda box: ([(jax.tree_util.DictKey("value"), box["value"])], None),
    lambda _, x: Box(zip(["value"], x, strict=True)),
)


@functools.cache
def _is_box_class(cls: type) -> bool:
    bases = [base.__name__ for base in cls.__mro__ if base.__module__.startswith("flax.")]
    return cls is Box or "Variable" in bases or "AxisMetadata" in bases  # by name, so as not to import Flax


def is_box(node: object) -> bool:
    """Flax keeps each parameter in a box whose one entry is `value`."""
    return _is_box_class(type(node))  # type: ignore[arg-type]


def _unboxed(tree: PyTree) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Paths and leaves, without the steps into boxes that have a name of their own."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_box):
        for inner, leaf in jax.tree.leaves_with_path(node) if is_box(node) else [((), node)]:
            yield (path + inner[1:] if path else inner), leaf


def named_leaves(tree: PyTree, root: str = "x") -> dict[str, Any]:
    """Leaves by readable name: "mu", "layer.weights", or `root` for a bare array."""
    named = {}
    for path, leaf in _unboxed(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{root}.{name}" if name else root
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def last_name(name: str) -> str:
    """The field that a name from `named_leaves` ends in: "accepted", of "parts.0.accepted"."""
    return name.rpartition(".")[2]


def entries(tree: PyTree, *fields: str) -> list[Any]:
    """The leaves with one of these last names, at any depth of an info, a state or a run's counts."""
    return [leaf for name, leaf in named_leaves(tree).items() if last_name(name) in fields]
