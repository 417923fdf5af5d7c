"""Telling which of a start's whole numbers mean real ones.

Python and NumPy integers may be either; a JAX integer array is discrete. A part that knows converts them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.pytree import PyTree


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _is_undecided(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"


def has_undecided(tree: PyTree) -> bool:
    return any(map(_is_undecided, jax.tree.leaves(tree)))


def decided(tree: PyTree, like: PyTree) -> PyTree:
    """Undecided leaves as floats where `like` has floats, and as discrete where it has JAX integers."""

    def decide(leaf: Any, model: Any) -> Any:
        if not _is_undecided(leaf) or _is_undecided(model):
            return leaf
        return leaf.astype(jnp.result_type(float)) if is_float(model) else jax.device_put(leaf)

    return jax.tree.map(decide, tree, like)


def attempts(work: Callable[[PyTree], Any], position: PyTree) -> Iterator[Any]:
    """What `work` returns for one position, out of a start that may or may not have a chain axis."""
    for one in (lambda: jax.tree.map(lambda leaf: leaf[0, ...], position), lambda: position):
        try:
            result = work(one())
        except Exception:  # if the fault is real, the first step raises it
            continue
        yield result


def in_precision_of(position: PyTree, cast: PyTree) -> PyTree:
    """`cast`, whose leaves that were integers in `position` and became floats take its precision."""
    floats = [leaf.dtype for leaf in jax.tree.leaves(position) if is_float(leaf)]

    def convert(old: Any, new: Any) -> Any:
        return new.astype(jnp.result_type(*floats)) if floats and is_float(new) and not is_float(old) else new

    return jax.tree.map(convert, position, cast)
