"""A run's use of a checkpoint: telling it from other runs, and saving at a sensible pace."""

import contextlib
import dataclasses
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mcjax.core.pytree import PyTree, Static, freeze
from mcjax.driver.chains import Chains, Schedule
from mcjax.driver.checkpoint import Checkpoint
from mcjax.driver.layout import Layout
from mcjax.driver.program import to_words

_SAVE_SECONDS, _REST_FACTOR = 1.0, 10
_PROBED_CHAINS, _PROBED_STEPS = 8, 3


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
            array = np.asarray(to_words(leaf)[0])
            hashed.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(leaf.value, str):
            hashed.update(leaf.value.encode())
    return hashed.hexdigest()[:32]


def probe(chains: Chains) -> list[list[np.ndarray]]:
    """The first chains' states, and what their first steps give: code shows only in its effects."""
    start, stored = chains.progress, chains.allocate(_PROBED_STEPS)
    initial = chains.states
    chains.progress = chains.ahead(_PROBED_STEPS, Schedule(0, 1), stored)
    later = (chains.states, stored, chains.moments and chains.moments.mean)
    chains.progress = start
    return [[np.array(leaf[:_PROBED_CHAINS]) for leaf in to_words(part)] for part in (initial, later)]


def _alike(saved: np.ndarray, fresh: np.ndarray, digits: float) -> bool:
    """Equal in this share of their digits, which allows for the rounding of another machine or JAX."""
    if saved.shape != fresh.shape or saved.dtype != fresh.dtype:
        return False
    if saved.dtype.kind != "f":
        return np.array_equal(saved, fresh)
    scale = np.max(np.abs(saved), axis=0, where=np.isfinite(saved), initial=0)
    return np.allclose(saved, fresh, rtol=0, atol=np.finfo(saved.dtype).eps ** digits * scale, equal_nan=True)


class Journal:
    """An open checkpoint that belongs to this run.

    Attributes:
        saved: the last snapshot, a dict; empty for a new run.
        constants: entries that every snapshot carries along.
    """

    def __init__(self, checkpoint: Checkpoint, layout: Layout, saved: dict[str, Any]) -> None:
        self.checkpoint, self.layout, self.saved = checkpoint, layout, saved
        self.constants = {name: saved[name] for name in ("probe", "tuning") if name in saved}
        self._next_save = 0.0

    def check_probe(self, fresh: list[list[np.ndarray]]) -> None:
        saved = self.constants.setdefault("probe", fresh)
        for then, now, digits in zip(saved, fresh, (0.6, 0.3), strict=True):  # steps amplify rounding
            if len(then) != len(now) or not all(map(_alike, then, now, [digits] * len(now))):
                raise self.checkpoint.refuse(
                    "is from a different run: its log density, data, kernel, record or stream differs"
                )

    def append(self, draws: PyTree) -> None:
        if self.layout.is_writer:
            with self._explained():
                self.checkpoint.append(draws)

    def save(self, snapshot: Callable[[], dict[str, Any]], *, now: bool = False) -> None:
        """Commit if it is time: at most once a second, and for at most a tenth of the run."""
        began = time.monotonic()
        if not (now or self.layout.agree(began >= self._next_save)):
            return
        content = self.constants | snapshot()
        if self.layout.is_writer:
            with self._explained():
                self.checkpoint.commit(content)
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, _REST_FACTOR * (time.monotonic() - began))

    def draw_arrays(self) -> list[np.ndarray]:
        if self.layout.is_writer:
            with self._explained():
                self.checkpoint.update_headers()
        self.layout.agree(0)  # waits for the writer
        if not self.layout.is_writer:
            self.checkpoint.read()
        return self.checkpoint.draw_arrays()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write checkpoint {self.checkpoint.path}: {error.strerror or error}. Its last "
                "commit is intact; mend the cause and repeat the call to resume.",
            ) from error


@contextlib.contextmanager
def open_journal(
    path: str | os.PathLike[str] | None, layout: Layout, settings: Callable[[], dict[str, Any]]
) -> Iterator[Journal | None]:
    """The journal at `path`, if any, provided that it is new or was made with these settings."""
    if path is None:
        yield None
        return
    checkpoint, run = Checkpoint(path), settings()
    with checkpoint.locked() if layout.is_writer else contextlib.nullcontext():
        saved = checkpoint.read()
        layout.agree(0)  # every process reads before any writes
        for name, value in checkpoint.manifest["run"].items() if saved else ():
            if run.get(name) != value:
                values = (
                    ""
                    if isinstance(value, str) and len(value) == 32
                    else f" ({value} then, {run.get(name)} now)"
                )
                raise checkpoint.refuse(f"is from a different run: `{name}` differs{values}")
        journal = Journal(checkpoint, layout, saved or {})
        if layout.is_writer and not saved:
            with journal._explained():
                checkpoint.begin(run)
        yield journal
