"""A finished warm-up in a checkpoint. It is kept by name, so that it outlasts changes to the rules."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.session import WarmupResult
from mcjax.core.metric import Dense, Diagonal, Identity, LowRank, Metric
from mcjax.core.pytree import PyTree
from mcjax.core.tunable import Settings, setting, with_settings
from mcjax.driver import trees
from mcjax.geometry import learned_map

_NAMES = ("untuned", "stuck")
_METRICS = {
    frozenset(field.name for field in dataclasses.fields(kind)): kind  # type: ignore[arg-type]
    for kind in (Identity, Diagonal, Dense, LowRank)
}


def stored(warmed: WarmupResult, paths: Iterable[str], thin: int) -> dict[str, Any]:
    """`paths` lead to the kernel's tuned fields."""
    kernel = _named({path: setting(warmed.kernel, path) for path in paths})
    names = {name: np.frombuffer("\n".join(vars(warmed)[name]).encode(), np.uint8) for name in _NAMES}
    return (
        vars(warmed)
        | names
        | {"kernel": kernel, "positions": jax.tree.leaves(warmed.positions), "thin": thin}
        | {"map": learned_map.stored(warmed.map)}
    )


def restored(
    saved: dict[str, Any], kernel: Any, first: Settings, positions: PyTree
) -> tuple[WarmupResult, int]:
    """The outcome and the thinning. Fields that were not tuned then keep their `first` values."""
    leaves = saved["kernel"]

    def value(path: str, like: PyTree) -> PyTree:
        prefix = path.replace(".", "/")
        inside = {
            name.removeprefix(f"{prefix}/"): x for name, x in leaves.items() if name.startswith(f"{prefix}/")
        }
        if isinstance(like, Metric):  # which may have become of another kind
            return _METRICS[frozenset(inside)](**inside)
        return leaves[prefix] if prefix in leaves else trees.filled(like, inside)

    untuned, stuck = (tuple(bytes(saved.get(name, b"")).decode().splitlines()) for name in _NAMES)
    warmed = WarmupResult(
        with_settings(kernel, {path: value(path, like) for path, like in first.items()}),
        jax.tree.unflatten(jax.tree.structure(positions), saved["positions"]),
        int(saved["num_steps"]),
        int(saved["num_rescued"]),
        bool(saved["settled"]),
        untuned,
        stuck,
        learned_map.restored(saved.get("map")),
    )
    return warmed, int(saved["thin"])


def _named(settings: Settings) -> dict[str, Any]:
    """Leaves by their paths in the kernel."""
    return {
        f"{path.replace('.', '/')}/{name}".rstrip("/"): leaf
        for path, value in settings.items()
        for name, leaf in trees.named(value).items()
    }
