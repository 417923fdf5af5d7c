"""Positions as users give them, turned into pytrees of arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.boundary import unmasked
from mcjax.core.pytree import PyTree, is_key, named_leaves


def is_real(dtype: Any) -> bool:
    """Booleans, integers and floats. To NumPy's `dtype.kind`, bfloat16 is none of them."""
    return getattr(dtype, "kind", "?") in "biu" or jnp.issubdtype(dtype, jnp.floating)


def dtype_name(dtype: Any) -> str:
    """For a message, in which `<U3` or `key<fry>` would mean little."""
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return "random keys"
    return {"U": "strings", "T": "strings", "S": "bytes", "O": "Python objects"}.get(dtype.kind, str(dtype))


def require_real(name: str, value: Any, remedy: str = "") -> None:
    """Refuse an array of anything else. A value without a dtype of NumPy's or JAX's passes."""
    if not isinstance(value, jax.Array | np.ndarray) or is_real(value.dtype):
        return
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        remedy = " Check the argument order."
    elif jnp.issubdtype(value.dtype, jnp.complexfloating):
        remedy = " Pass its real and imaginary parts."
    raise TypeError(f"{name} must hold real numbers, but holds {dtype_name(value.dtype)}.{remedy}")


def _is_number_list(node: Any) -> bool:
    """A list of numbers or of NumPy rows is one array; a tuple, or a list of JAX arrays, is a pytree."""
    if not isinstance(node, list) or not node:
        return False
    return all(
        isinstance(item, numbers.Number | np.generic | np.ndarray) or _is_number_list(item) for item in node
    )


def _is_python(leaf: Any) -> bool:
    return _is_python(leaf[0]) if isinstance(leaf, list) else type(leaf) in (int, float)


def _as_array(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = unmasked(name, leaf)
    try:
        array = np.asarray(leaf)
        if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
            array = array.astype(float)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length. Give every row one shape.") from None
    require_real(name, array, " From a result, pass result.draws." * hasattr(leaf, "draws"))
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _refuse_whole_modules(tree: PyTree, name: str) -> None:
    """A network holds functions and random streams beside its parameters."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if path and (callable(leaf) or is_key(leaf)):
            label = jax.tree_util.keystr(path, simple=True, separator=".")
            raise TypeError(
                f"{name} must hold real numbers, but {label} is a {'key' if is_key(leaf) else 'function'}. "
                "Pass a network's parameters alone: the first part of eqx.partition(model, "
                "eqx.is_inexact_array), or the second of nnx.split(model, nnx.Param, ...)."
            )


def _from_flax(tree: PyTree) -> bool:
    return any(cls.__module__.startswith("flax.") for cls in type(tree).__mro__)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def as_arrays(tree: PyTree, name: str = "position", *, continuous: bool = False) -> PyTree:
    """Numbers, lists, NumPy arrays and pandas objects as arrays. Nothing is moved to a device.

    Python numbers take the precision of the floating arrays beside them. With `continuous`, integers
    become floats too, since `[0, 0]` means a point in the plane; an integer JAX array is refused,
    because it marks a discrete variable.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_number_list)
    if _from_flax(tree) or any(map(callable, leaves)):
        _refuse_whole_modules(tree, name)
    arrays = [_as_array(name, leaf) for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise ValueError(f"{name} holds no numbers. Give an array, or a dict of arrays.")
    pairs = list(zip(leaves, arrays, strict=True))
    typed = [array.dtype for leaf, array in pairs if _is_float(array) and not _is_python(leaf)]
    precision = jnp.result_type(*typed or [float])
    labels = named_leaves(jax.tree.unflatten(structure, arrays), root=name)

    def convert(label: str, leaf: Any, array: Any) -> Any:
        if _is_float(array):
            if _is_python(leaf):
                return array.astype(precision)
            return jnp.asarray(array, array.dtype) if getattr(array, "weak_type", False) else array
        if continuous:
            require_real(label, array)
        if continuous and isinstance(leaf, jax.Array):
            kind = "a boolean array" if array.dtype == bool else f"an integer array ({array.dtype})"
            raise TypeError(
                f"{label} is {kind}, but this kernel moves continuous variables. "
                "Convert it with .astype(float), or move it with a discrete kernel in its own Block."
            )
        return array.astype(precision) if continuous else array

    return jax.tree.unflatten(
        structure, [convert(label, *pair) for label, pair in zip(labels, pairs, strict=True)]
    )


def leading_size(tree: PyTree, name: str = "positions", axis: str = "chain") -> int:
    """The length of the leading axis, which all leaves must share."""
    shapes = {label: np.shape(leaf) for label, leaf in named_leaves(tree, root=name).items()}
    for label, shape in shapes.items():
        if not shape:
            raise ValueError(
                f"{name} needs a leading {axis} axis, but {label} is a scalar. "
                f"Stack one value per {axis}, as in np.zeros((4, ...))."
            )
    sizes = {shape[0] for shape in shapes.values()}
    if len(sizes) > 1:
        found = ", ".join(f"{label} has {shape[0]}" for label, shape in shapes.items())
        raise ValueError(f"{name} has a ragged {axis} axis: {found}. Give every leaf one row per {axis}.")
    return sizes.pop()


def conform(name: str, returned: PyTree, like: PyTree, what: str = "a position") -> PyTree:
    """A position that the user's function `name` returned, in the dtypes of the position `like`."""

    def describe(tree: PyTree) -> Any:
        return jax.tree.map(np.shape, tree)

    if describe(returned) != describe(like):
        raise ValueError(
            f"{name} must return {what} with shapes {describe(like)}, but returned {describe(returned)}."
        )

    def convert(new: Any, old: Any) -> jax.Array:
        new = jnp.asarray(new)
        if is_real(old.dtype) and not is_real(new.dtype):
            raise TypeError(f"{name} must return real numbers, but returned {dtype_name(new.dtype)}.")
        if _is_float(new) and not _is_float(old):
            raise TypeError(
                f"{name} returned {new.dtype} for a variable of dtype {old.dtype}. "
                f"Start continuous variables from floats (0.0, not 0), or return {old.dtype}."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map(convert, returned, like)
