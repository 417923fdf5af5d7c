"""A run's use of a checkpoint: telling it from other runs, and saving at a sensible pace."""

import contextlib
import numbers
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mcjax.core import random
from mcjax.core.pytree import PyTree
from mcjax.driver import identity, released, trees, witness
from mcjax.driver.chains import Chains
from mcjax.driver.checkpoint import Checkpoint, CheckpointError, unknown
from mcjax.driver.layout import Layout

_SAVE_SECONDS, _REST_FACTOR = 1.0, 10
_CATCH_UP_PAUSES = (0, 0.1, 0.4, 1, 2, 4, 8)  # seconds; a network file system shows other hosts' writes late


class Journal:
    """An open checkpoint that belongs to this run.

    Attributes:
        saved: the last snapshot, a dict; empty for a new run.
        constants: entries that every snapshot carries along.
    """

    def __init__(self, checkpoint: Checkpoint, layout: Layout, saved: dict[str, Any]) -> None:
        self.checkpoint, self.layout, self.saved = checkpoint, layout, saved
        self.constants: dict[str, Any] = {}
        self._next_save = 0.0

    def recognise(
        self,
        chains: Chains,
        starts: PyTree,
        unwrap: Callable[[Any], Any] = lambda x: x,
        is_mapped: bool = False,
    ) -> None:
        """Refuse unless these chains, placed at their starts, run the code that the checkpoint's did.

        `is_mapped` says that the saved states are in other coordinates than these chains'.
        """
        code, saved = witness.Examination(chains, starts, unwrap), self.saved
        if "state" in saved and (misfit := self._misfit(chains, code.state)):
            raise self.checkpoint.refuse(f"is from a different run: {misfit}")
        then = saved.get("witness")
        if "probe" in saved:
            then = released.as_witness(saved, self.checkpoint.manifest, starts, code.state)
        # Processes must take the same steps, so the first decides.
        if self.layout.agree(then is not None and code.is_unchanged(then)):
            return
        self.constants["witness"] = code.witness()
        latest = witness.cache_case(saved["state"], code.state) if "state" in saved and not is_mapped else []
        if then is not None and (difference := code.difference(then, latest)):
            raise self.checkpoint.refuse(f"is from a different run: {difference}")

    def _misfit(self, chains: Chains, state: Any) -> str | None:
        """Whether the saved arrays have a place in this run. Its states and infos may have gained entries."""

        def forms(tree: PyTree, first_axis: int = 0) -> dict[str, Any]:
            return {name: (x.shape[first_axis:], x.dtype) for name, x in trees.named(tree).items()}

        stored, states = chains.program.stored, jax.eval_shape(trees.plain, state)
        if not forms(self.saved["state"], 1).items() <= forms(states).items():
            return "its kernel's state has other entries, shapes or precision (see jax_enable_x64)"
        if not trees.extends(trees.describe(stored), self.checkpoint.tree) or not (
            forms(self.checkpoint.shapes()).items() <= forms(stored).items()
        ):
            return "its kernel or record gives other entries, shapes or dtypes"
        streamed = chains.program.streamed if chains.job.stream else None
        then, now = ({n: form[0] for n, form in forms(x).items()} for x in (self.saved["streamed"], streamed))
        return None if then == now else "its stream gives other entries or shapes"

    def append(self, draws: PyTree) -> None:
        self.write(self.checkpoint.append, draws)

    def save(self, snapshot: Callable[[], dict[str, Any]], *, now: bool = False) -> None:
        """Commit if it is time: at most once a second, and for at most a tenth of the run."""
        began = time.monotonic()
        if not (now or self.layout.agree(began >= self._next_save)):
            return
        self.write(self.checkpoint.commit, self.constants | snapshot())
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, _REST_FACTOR * (time.monotonic() - began))

    def draws(self, like: PyTree) -> PyTree:
        """The committed draws, in the structure of one chain's draw `like`."""
        self.write(self.checkpoint.update_headers)
        self.catch_up()
        shape = self.layout.num_chains, self.checkpoint.num_draws
        blanks = jax.tree.map(lambda leaf: unknown((*shape, *leaf.shape), leaf.dtype), like)
        return trees.filled(blanks, trees.named(self.checkpoint.draws()))

    def catch_up(self) -> dict[str, Any] | None:
        """Wait for the writer. A process that is behind reads its commit, and gives the snapshot."""

        def mark(checkpoint: Checkpoint) -> int:
            return checkpoint.manifest.get("crc32", 0) % 2**24  # `agree` carries a float32

        written, failure = self.layout.agree(mark(self.checkpoint)), None
        if self.checkpoint.manifest and mark(self.checkpoint) == written:
            return None
        for pause in _CATCH_UP_PAUSES:
            time.sleep(pause)
            try:
                snapshot = self.checkpoint.read()
            except CheckpointError as error:  # its files may come into view one by one
                failure = error
                continue
            if self.checkpoint.manifest and mark(self.checkpoint) == written:
                return snapshot
        raise self.checkpoint.refuse(
            "is not the same folder in every process", "Put it on a file system that all hosts share."
        ) from failure

    def write(self, change: Callable[..., None], *arguments: Any) -> None:
        """Change the folder, in the one process that may."""
        try:
            if self.layout.is_writer:
                change(*arguments)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write checkpoint {self.checkpoint.path}: {error.strerror or error}. Its last "
                "commit is intact; mend the cause and repeat the call to resume.",
            ) from error


def resumed_key(key: Any, path: str | os.PathLike[str] | None) -> Any:
    """The words of a key. If the checkpoint was begun when this seed gave other words, it keeps those."""
    run = Checkpoint(path).settings() if path is not None and isinstance(key, numbers.Integral) else None
    if run is not None and run.get("key") == released.seed_words(int(key)):
        return np.array(run["key"], np.uint32)
    return random.key_words(key)


def earlier_choices(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The settings that a checkpoint's call left to mcjax, as it chose them. A resumed run keeps to them."""
    run = None if path is None else Checkpoint(path).settings()
    return {} if run is None else run["chosen"] if "chosen" in run else released.chosen(run)


@contextlib.contextmanager
def open_journal(
    path: str | os.PathLike[str] | None, layout: Layout, settings: Callable[[], dict[str, Any]]
) -> Iterator[Journal | None]:
    """The journal at `path`, if any, provided that it is new or was made with these settings.

    Settings are JSON values or `Contents`. Under "chosen" go those for `earlier_choices`.
    """
    if path is None:
        yield None
        return
    checkpoint, given = Checkpoint(path), settings()
    run = identity.described(given) | {"chosen": given.get("chosen", {})}
    with checkpoint.locked() if layout.is_writer else contextlib.nullcontext():
        journal = Journal(checkpoint, layout, (checkpoint.read() or {}) if layout.is_writer else {})
        if not journal.saved:
            journal.write(checkpoint.begin, run)
        saved = journal.saved = journal.catch_up() or journal.saved
        then = checkpoint.manifest["run"]
        if difference := identity.difference(then, released.settings(given) if "probe" in saved else run):
            raise checkpoint.refuse(f"is from a different run: {difference}")
        if "probe" in saved and "tuning" in saved:
            saved["tuning"] = released.tuning(saved["tuning"], then["method"])
        journal.constants = {name: saved[name] for name in ("witness", "tuning") if name in saved}
        checkpoint.run = run
        yield journal
