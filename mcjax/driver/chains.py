"""A population of chains in flight."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import inputs_of
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve
from mcjax.core.tunable import Settings, with_settings
from mcjax.driver import streaming
from mcjax.driver.block import Span
from mcjax.driver.layout import Layout, as_devices
from mcjax.driver.program import INIT_STEP, Job, Part, Program, from_words, to_words

MAX_STEPS = 2**30  # leaves room for the block's int32 arithmetic


class Schedule(NamedTuple):
    """Draw k (from 0) is the state after `burn_in + (k + 1) * thin` steps."""

    burn_in: int
    thin: int

    def draws_by(self, step: int) -> int:
        return max(step - self.burn_in, 0) // self.thin

    def steps_for(self, num_draws: int) -> int:
        return self.burn_in + num_draws * self.thin

    def spans(self, start: int, stop: int, capacity: int) -> Iterator[Span]:
        """Steps `start` to `stop`, cut into blocks that each reach into at most `capacity` draws."""
        while start < stop:
            done = self.draws_by(start)
            first_kept = self.steps_for(done + 1)
            if start < self.burn_in:
                end = min(self.burn_in, stop)
                yield Span(start, end, end + 1, end + 1 - start, done, num_kept=0, num_slots=1)
            else:
                end = min(self.steps_for(done + capacity), stop)
                num_slots = self.draws_by(end - 1) + 1 - done
                yield Span(start, end, first_kept, self.thin, done, self.draws_by(end) - done, num_slots)
            start = end


class Progress(NamedTuple):
    """All that changes as chains advance. It is replaced whole, so an interrupt never finds half of it."""

    step: int
    parts: list[Part]
    counts: dict[str, np.ndarray]
    products: np.ndarray | None


class Flagged(Exception):
    """Some chain raised the flag that was watched for, within the `Span` that is its argument."""


class Chains:
    """Chains at some step, and the means to advance them.

    Chain i at step t uses the key `fold_in(fold_in(key, i), t)`, however the work is divided. Given another's
    layout as `devices`, and a job with the same states, they can go on from its progress.
    """

    def __init__(
        self, job: Job, positions: PyTree, key: Any, devices: Sequence[Any] | Layout | None = None
    ) -> None:
        self.num_chains = leading_size(positions)
        self.program = Program(
            job, positions, devices if isinstance(devices, Layout) else as_devices(devices)
        )
        self.layout = self.program.layout
        self.job, self._given = job, inputs_of(job)
        self._settings = self.layout.put(self._given, None)
        self._tuned: dict[str, list[int]] = {}  # the slots in those lists of each retuned field
        self.rekey(key)
        spans, size = self.layout.spans, self.layout.part_size
        self._real = [self.layout.put(np.arange(size) < span.stop - span.start, 0) for span in spans]

    def rekey(self, key: Any) -> None:
        streams = random.fold_words(np.asarray(random.key_words(key)), np.arange(self.num_chains))
        self._streams, self._init_keys = map(
            self.layout.scatter, (streams, random.fold_words(streams, INIT_STEP))
        )

    def retune(self, settings: Settings) -> None:
        """Give fields of the kernel new values of the same shapes. Leaves that stayed are not moved again."""
        if settings.keys() != self._tuned.keys():
            marks = {path: jax.tree.map(lambda _: object(), value) for path, value in settings.items()}
            slots = list(map(id, inputs_of(evolve(self.job, kernel=with_settings(self.job.kernel, marks)))))
            self._tuned = {
                path: [slots.index(id(mark)) for mark in jax.tree.leaves(tree)]
                for path, tree in marks.items()
            }
        for path, value in settings.items():
            for slot, leaf in zip(self._tuned[path], jax.tree.leaves(value), strict=True):
                if leaf is not self._given[slot]:
                    self._given[slot], self._settings[slot] = leaf, self.layout.put(leaf, None)

    def initial_states(self, positions: PyTree) -> Any:
        self.program.start_compiling()  # Python's share of that overlaps with XLA's work on init
        init, parts = self.program.init, self.layout.scatter(positions)
        states = init.each(
            lambda i: jax.block_until_ready(init(self._settings, parts[i], self._init_keys[i])[0])
        )
        return from_words(self.layout.gather(states), self.program.state)

    def place(self, states: Any, step: int = 0, **saved: Any) -> None:
        """Put the chains at these states. `saved` may hold the counts and sums of earlier steps."""
        words = jax.tree.map(np.asarray, to_words(states))
        moments = saved.get("moments") and streaming.Moments(*saved["moments"])
        parts = self.layout.scatter(Part(words, moments))
        if self.job.stream is not None and moments is None:  # all parts can share one set of zeros
            empty = self.layout.put(streaming.Moments.empty(self.layout.part_size, self.program.streamed), 0)
            parts = [part._replace(moments=empty) for part in parts]
        self.progress = Progress(step, parts, saved.get("counts", {}), saved.get("products"))

    @property
    def states(self) -> Any:
        return from_words(
            self.layout.gather([part.states for part in self.progress.parts]), self.program.state
        )

    @property
    def moments(self) -> streaming.Moments | None:
        return self.layout.gather([part.moments for part in self.progress.parts])

    def allocate(self, num_draws: int) -> list[np.ndarray]:
        """Room for each stored leaf, as (chain, draw, ...)."""
        leaves = jax.tree.leaves(self.program.stored)
        return [np.empty((self.num_chains, num_draws, *leaf.shape), leaf.dtype) for leaf in leaves]

    def take(self, num_steps: int) -> dict[str, PyTree]:
        """Advance, and give what is stored of each step, as (chain, step, ...)."""
        stored = self.allocate(num_steps)
        self.progress = self.ahead(self.progress.step + num_steps, Schedule(0, 1), stored)
        return jax.tree.unflatten(jax.tree.structure(self.program.stored), stored)

    def ahead(self, stop: int, schedule: Schedule, out: list[np.ndarray]) -> Progress:
        """The progress at step `stop`. The new draws are written to `out`, from its draw 0."""
        return self.onward(self.progress, stop, schedule, out)

    def onward(
        self,
        before: Progress,
        stop: int,
        schedule: Schedule,
        out: list[np.ndarray],
        unless: str | None = None,
    ) -> Progress:
        """As `ahead`, from any progress. It raises `Flagged` soon after a step adds to the count `unless`."""
        self.program.compile()
        block, cancelled, flagged = self.program.block, threading.Event(), []
        spans, offset = self.layout.spans, schedule.draws_by(before.step)
        blocks = [
            (self.layout.put(np.array(span, np.int32), None), span.num_before - offset, span)
            for span in schedule.spans(before.step, stop, self.program.capacity)
        ]

        def advance(i: int) -> tuple[Part, Any]:
            part, chains, sums = before.parts[i], spans[i], None
            for bounds, first, span in blocks:
                if cancelled.is_set():
                    break
                part, *results = block(self._settings, part, self._streams[i], self._real[i], bounds)
                stored, *new = self.layout.fetch(results)
                if unless is not None and new[0][unless][: chains.stop - chains.start].any():
                    flagged.append(span)
                    cancelled.set()
                for target, values in zip(out, stored, strict=False):
                    kept = values[: span.num_kept, : chains.stop - chains.start]
                    target[chains, first : first + span.num_kept] = kept.swapaxes(0, 1)
                sums = jax.tree.map(_widen, new) if sums is None else jax.tree.map(np.add, sums, new)
            return part, sums

        try:
            parts, sums = zip(*block.each(advance), strict=True)
        finally:
            cancelled.set()
        if flagged:
            raise Flagged(min(flagged))
        counts, products = jax.tree.map(lambda *rows: np.concatenate(rows), *sums)
        counts = {name: n[: self.num_chains] + before.counts.get(name, 0) for name, n in counts.items()}
        if products is not None:
            products = products.sum(0) + (0 if before.products is None else before.products)
        return Progress(stop, list(parts), counts, products)


def _widen(array: np.ndarray) -> np.ndarray:
    return array.astype(np.int64 if array.dtype.kind == "i" else np.float64)


def nonfinite_starts(states: Any) -> tuple[str, np.ndarray]:
    """Which of a state's caches is not finite, and in which chains."""
    for cache in ("logdensity", "gradient"):
        flags = [
            ~np.isfinite(leaf).reshape(len(leaf), -1).all(1)
            for path, leaf in jax.tree.leaves_with_path(states)
            if jax.tree_util.GetAttrKey(cache) in path or path[:1] == (jax.tree_util.DictKey(cache),)
        ]
        if np.any(flags):
            return cache, np.flatnonzero(np.any(flags, axis=0))
    return "", np.array([], int)


def check_own_starts(states: Any) -> None:
    """A state, at any depth, may define `check_start()` to refuse its values, which have a chain axis."""
    for state in jax.tree.leaves(states, is_leaf=lambda node: hasattr(node, "check_start")):
        if hasattr(state, "check_start"):
            state.check_start()


def check_starts(states: Any) -> None:
    check_own_starts(states)
    cache, chains = nonfinite_starts(states)
    if cache:
        what = "log density" if cache == "logdensity" else "gradient of the log density"
        raise ValueError(
            f"The {what} is not finite at the start of chain{'s' * (len(chains) > 1)} "
            f"{checks.list_some(chains)}. Give positions strictly inside the support, and check the "
            "data for NaN."
        )
