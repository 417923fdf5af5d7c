"""A pytree's structure as JSON and its leaves by name, so that stored arrays regain their places."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from mcjax.core.pytree import Box, PyTree, is_box, is_key


def is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def children(node: Any) -> list[tuple[str | int, Any]]:
    """A node's own entries, each with its key, index or field name."""
    visits = itertools.count()
    return [
        (key if type(key := getattr(path[0], "key", None)) in (str, int) else _name(path), child)  # type: ignore[misc]
        for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda _: next(visits) > 0)
    ]


def _name(path: tuple[Any, ...]) -> str:
    """Steps are joined by slashes, so one within a key is escaped."""
    steps = (jax.tree_util.keystr((step,), simple=True) for step in path)
    return "/".join(step.replace("/", "%2F") for step in steps)


def plain(tree: PyTree) -> PyTree:
    """With typed keys as their words, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def named(tree: PyTree) -> dict[str, Any]:
    """The plain leaves by their paths, which are the same for a tree and for what `rebuild` makes of it."""
    leaves: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(plain(tree)):
        name = _name(path)
        leaves[f"{name}~{len(leaves)}" if name in leaves else name] = leaf
    return leaves


def filled(like: PyTree, leaves: dict[str, Any]) -> PyTree:
    """A plain tree like this one, with those of its leaves replaced that are named."""
    values = [leaves.get(name, leaf) for name, leaf in named(like).items()]
    return jax.tree.unflatten(jax.tree.structure(like), values)


def extends(new: Any, old: Any) -> bool:
    """Whether one description is the other, but for fields that its named tuples have gained."""
    if not (isinstance(new, dict) and isinstance(old, dict)):
        return type(new) is type(old)
    now, then = (dict(zip(d.get("keys") or itertools.count(), d["items"], strict=False)) for d in (new, old))
    fits = then.keys() <= now.keys() if "name" in old else then.keys() == now.keys()
    return fits and new.get("name") == old.get("name") and all(extends(now[key], then[key]) for key in then)


def describe(tree: PyTree, numbers: Iterator[int] | None = None) -> Any:
    """JSON in which each leaf is its number in `jax.tree.leaves(tree)`."""
    numbers = itertools.count() if numbers is None else numbers
    if tree is None:
        return None
    if is_leaf(tree):
        return next(numbers)
    entries = children(tree)
    items = [describe(child, numbers) for _, child in entries]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"type": "namedtuple", "name": type(tree).__name__, "keys": list(tree._fields), "items": items}
    if type(tree) in (tuple, list):
        return {"type": type(tree).__name__, "items": items}
    keys = [key for key, _ in entries]
    return {"type": "dict", "keys": keys, "items": items} | (
        {"box": is_box(tree)} if keys == ["value"] else {}
    )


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
        boxed = description.get("box", description["keys"] == ["value"])  # release 0.1.0 did not say
        return (Box if boxed else dict)(zip(description["keys"], items, strict=True))
    return tuple(items) if description["type"] == "tuple" else items
