"""What release 0.1.0 wrote without names, in today's terms. It describes the past, so it never changes."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from mcjax.core.pytree import PyTree, Static, freeze
from mcjax.driver import trees, witness
from mcjax.driver.identity import Contents

_METRICS: list[list[str]] = [[], ["scale"], ["factor", "inverse_factor"], ["scale", "directions", "stretch"]]
# For each method of `sample`, its kernel's leaves before and after those of the metric.
_KERNELS = {
    "hmc": (["step_size", "num_leapfrog"], ["jitter", "integrator/frequency"]),
    "nuts": (["step_size"], ["integrator/frequency"]),
    "mala": (["step_size"], []),
    "random_walk": (["scale"], ["degrees_of_freedom"]),
}


def seed_words(seed: int) -> list[int]:
    return [(seed >> 32 if seed >= 0 else 0) % 2**32, seed % 2**32]


def digest(tree: PyTree) -> str:
    """A hash of a pytree's numbers and strings, and of the static fields that are not at their defaults."""
    hashed = hashlib.sha256()

    def visit(node: Any) -> bool:
        for field in dataclasses.fields(node) if dataclasses.is_dataclass(node) else ():
            value = getattr(node, field.name, None)
            if (
                field.metadata.get("static")
                and isinstance(value, int | float | str)
                and value != field.default
            ):
                hashed.update(f"{field.name}={value}".encode())
        return isinstance(node, Static)

    for leaf in jax.tree.leaves(freeze(tree), is_leaf=visit):
        if not isinstance(leaf, Static):
            array = np.asarray(trees.plain(leaf))
            hashed.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(leaf.value, str):
            hashed.update(leaf.value.encode())
    return hashed.hexdigest()[:32]


def settings(now: dict[str, Any]) -> dict[str, Any]:
    """A call's settings as that release recorded them."""
    return {name: digest(value.tree) if isinstance(value, Contents) else value for name, value in now.items()}


def chosen(run: dict[str, Any]) -> dict[str, Any]:
    """The method, if "auto" would have led to it."""
    automatic = "hmc" if run["num_chains"] >= 8 else "nuts"
    return {"method": automatic} if run.get("method") == automatic else {}


def tuning(saved: dict[str, Any], method: str) -> dict[str, Any]:
    (before, after), leaves = _KERNELS[method], saved["kernel"]
    metric = [f"metric/{name}" for name in _METRICS[len(leaves) - len(before) - len(after)]]
    return saved | {"kernel": dict(zip([*before, *metric, *after], leaves, strict=True))}


def as_witness(saved: dict[str, Any], manifest: dict[str, Any], starts: PyTree, like: Any) -> dict[str, Any]:
    """From its `probe`: the leaves of the first states, and those of three steps' states, draws and means.

    `like` is today's state.
    """
    first, later = saved["probe"]
    if "state" not in saved:  # in warm-up, when nothing has been recorded or streamed yet
        count = len(jax.tree.leaves(starts))
        inputs = dict(zip(trees.named({"position": starts}), first, strict=False))
        outputs = {"start/logdensity": first[count]} if count < len(first) else {}
        return {"cases": [{"inputs": inputs, "outputs": outputs}], "steps": {}}

    snapshot = manifest["snapshot"]
    numbers = trees.rebuild(snapshot["tree"], range(len(snapshot["dtypes"])))["state"]
    lowest = min(jax.tree.leaves(numbers))
    start, state = (jax.tree.map(lambda i, own=own: own[i - lowest], numbers) for own in (first, later))
    stored = trees.rebuild(manifest["draws"]["tree"], later[len(first) :])
    position = starts if manifest["run"]["call"] == "run" else start.position
    last = jax.tree.map(lambda leaf: leaf[:, -1], stored["draws"])
    cases = [
        {"inputs": witness.first_chains(position=position), "outputs": witness.first_chains(start=start)},
        {"inputs": witness.first_chains(state=state), "outputs": witness.first_chains(draws=last)},
        *witness.cache_case(state, like),
    ]
    mean = None if saved["moments"] is None else later[-1]
    return {"cases": cases, "steps": witness.first_chains(state=state, mean=mean, **stored)}
