"""A finished warm-up in a checkpoint. It is kept by name, and comes back without any of warm-up's code."""

import dataclasses
from typing import Any

import jax

from mcjax.adaptation.warmup import WarmupResult
from mcjax.core.metric import Dense, Diagonal, Identity, LowRank
from mcjax.core.pytree import PyTree, evolve
from mcjax.driver import trees

_METRICS = {
    frozenset(field.name for field in dataclasses.fields(kind)): kind  # type: ignore[arg-type]
    for kind in (Identity, Diagonal, Dense, LowRank)
}


def stored(warmed: WarmupResult, thin: int) -> dict[str, Any]:
    kernel = trees.named(evolve(warmed.kernel, logdensity=None))
    return vars(warmed) | {"kernel": kernel, "positions": jax.tree.leaves(warmed.positions), "thin": thin}


def restored(saved: dict[str, Any], untuned: Any, positions: PyTree) -> tuple[WarmupResult, int]:
    """The outcome and the thinning. Settings that the kernel has gained keep their `untuned` values."""
    parts = {
        name.removeprefix("metric/"): x for name, x in saved["kernel"].items() if name.startswith("metric/")
    }
    like = evolve(untuned, logdensity=None, metric=_METRICS[frozenset(parts)](**parts))
    fields = {field.name for field in dataclasses.fields(WarmupResult)} - {"kernel", "positions"}
    warmed = WarmupResult(
        kernel=evolve(trees.filled(like, saved["kernel"]), logdensity=untuned.logdensity),
        positions=jax.tree.unflatten(jax.tree.structure(positions), saved["positions"]),
        **jax.tree.map(lambda x: x if x.ndim else x.item(), {n: saved[n] for n in fields if n in saved}),
    )
    return warmed, int(saved["thin"])
