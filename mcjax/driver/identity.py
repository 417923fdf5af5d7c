"""A call's settings as JSON, entry by entry, so that those of two releases can be matched by name."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcjax.core.kernel import Kernel
from mcjax.core.metric import Metric
from mcjax.core.pytree import PyTree, Static, freeze
from mcjax.core.transforms import Constraint
from mcjax.driver import trees


def _entries(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Numbers, strings, and hashes of arrays; of containers their keys, and of public classes their names."""
    kind = type(node)
    if isinstance(node, Static):
        yield path, node.value if isinstance(node.value, str) else "a function"
    elif trees.is_leaf(node):
        array = np.asarray(trees.plain(node))
        hashed = hashlib.sha256(array.tobytes()).hexdigest()[:32] if array.ndim else ""
        yield path, f"{array.dtype.name}{list(array.shape)} {hashed}" if hashed else repr(array.item())
    else:
        children = trees.children(node)
        if node is None or kind in (dict, list, tuple):
            yield path, "None" if node is None else f"entries {', '.join(str(key) for key, _ in children)}"
        elif isinstance(node, Kernel | Metric | Constraint) and kind.__module__.startswith("mcjax."):
            yield from [] if kind.__name__.startswith("_") else [(path, kind.__name__)]
        for field in dataclasses.fields(node) if dataclasses.is_dataclass(node) else ():
            value = getattr(node, field.name, None)
            if field.metadata.get("static") and field.name[0] != "_" and isinstance(value, int | float | str):
                yield f"{path}.{field.name}", repr(value)
        for key, child in children:
            yield from _entries(child, f"{path}.{key}")


@dataclasses.dataclass(frozen=True)
class Contents:
    """Marks a setting that is a pytree, such as a kernel or the starts."""

    tree: PyTree


def described(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        name: dict(_entries(freeze(value.tree), name)) if isinstance(value, Contents) else value
        for name, value in settings.items()
    }


def difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    """The first setting that differs, in words. One that only one release knows of cannot differ."""
    for name in (name for name in then if name in now and name != "chosen"):
        old, new = (
            side[name] if isinstance(side[name], dict) else {name: side[name]} for side in (then, now)
        )
        for entry in old:
            if entry in new and old[entry] != new[entry]:
                where = "" if entry == name else f"{entry} was "
                return f"`{name}` differs ({where}{old[entry]} then, {new[entry]} now)"
    return None
