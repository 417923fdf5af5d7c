"""A pytree's structure as JSON, so that stored arrays regain their shape without pickle."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from mcjax.core.pytree import PyTree


def describe(tree: PyTree, numbers: Iterator[int] | None = None) -> Any:
    """JSON in which each leaf is its number in `jax.tree.leaves(tree)`."""
    numbers = itertools.count() if numbers is None else numbers
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return next(numbers)
    visits = itertools.count()
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda _: next(visits) > 0)
    items = [describe(child, numbers) for _, child in children]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"type": "namedtuple", "name": type(tree).__name__, "keys": list(tree._fields), "items": items}
    if type(tree) in (tuple, list):
        return {"type": type(tree).__name__, "items": items}
    keys = [getattr(path[0], "key", None) for path, _ in children]
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    keys = [key if type(key) in (str, int) else name for key, name in zip(keys, names, strict=True)]
    return {"type": "dict", "keys": keys, "items": items}


def rebuild(description: Any, leaves: Sequence[Any]) -> PyTree:
    """The pytree that `describe` saw. Classes other than tuples and lists come back as dicts."""
    if description is None:
        return None
    if isinstance(description, int):
        return leaves[description]
    items = [rebuild(item, leaves) for item in description["items"]]
    if description["type"] == "namedtuple":
        return collections.namedtuple(description["name"], description["keys"], rename=True)(*items)
    if description["type"] == "dict":
        return dict(zip(description["keys"], items, strict=True))
    return tuple(items) if description["type"] == "tuple" else items


def leaves(rebuilt: PyTree) -> list[Any]:
    """The leaves in their stored order. JAX would sort the keys of a dict that was once a class."""
    if isinstance(rebuilt, dict | tuple | list):
        items = rebuilt.values() if isinstance(rebuilt, dict) else rebuilt
        return [leaf for item in items for leaf in leaves(item)]
    return [] if rebuilt is None else [rebuilt]
