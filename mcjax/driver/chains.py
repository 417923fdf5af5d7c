"""A population of chains in flight."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import inputs_of
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve, namespace
from mcjax.core.tunable import Settings, with_settings
from mcjax.driver import streaming
from mcjax.driver.block import Span
from mcjax.driver.layout import Layout, as_devices
from mcjax.driver.pipeline import Block, Digest, Pipeline
from mcjax.driver.program import INIT_STEP, Job, Part, Program, from_words, to_words
from mcjax.driver.schedule import Schedule as Schedule

MAX_STEPS = 2**30  # leaves room for the block's int32 arithmetic
_INITS_PER_FETCH = 32


class Progress(NamedTuple):
    """All that changes as chains advance. It is replaced whole, so an interrupt never finds half of it."""

    step: int
    parts: list[Part]
    counts: dict[str, np.ndarray]
    products: np.ndarray | None
    digest: Digest = Digest()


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
        self._pipeline = Pipeline(job, self.program) if self.layout.is_resident else None
        self.rekey(key)
        spans, size = self.layout.spans, self.layout.part_size
        self._real = [self.layout.put(np.arange(size) < span.stop - span.start, 0) for span in spans]

    def rekey(self, key: Any) -> None:
        streams = random.fold_words(np.asarray(random.key_words(key)), np.arange(self.num_chains))
        self.streams, self.init_keys = map(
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
                old = self._given[slot]
                # On devices, an equal number spares a block that was launched early.
                if leaf is not old and not (self._pipeline and np.ndim(leaf) == 0 and leaf == old):
                    self._given[slot], self._settings[slot] = leaf, self.layout.put(leaf, None)

    def initial_states(self, positions: PyTree) -> Any:
        """For any number of positions."""
        self.program.start_compiling()  # Python's share of that overlaps with XLA's work on init
        init, layout, count = self.program.init, self.layout, leading_size(positions)

        def launch(start: int) -> list[Any]:
            rows = np.arange(start, start + self.num_chains) % count
            parts = layout.scatter(
                positions if count == self.num_chains else jax.tree.map(lambda x: x[rows], positions)
            )
            wait: Any = list if layout.is_resident else jax.block_until_ready
            return init.each(lambda i: wait(init(self._settings, parts[i], self.init_keys[i])[0]))

        starts = range(0, count, self.num_chains)
        found: list[Any] = []
        for first in range(0, len(starts), _INITS_PER_FETCH):
            layout.meet()
            found += map(layout.joined, layout.fetch(list(map(launch, starts[first:][:_INITS_PER_FETCH]))))
        words = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
        return from_words([leaf[:count] for leaf in words], self.program.state)

    def place(self, states: Any, step: int = 0, **saved: Any) -> None:
        """Put the chains at these states. `saved` may hold the counts and sums of earlier steps."""
        words = to_words(states)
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
    def held(self) -> Any:
        """The states for `place`. Those of a resident layout stay on the devices, with their padding."""
        return (
            from_words(self.progress.parts[0].states, self.program.state) if self._pipeline else self.states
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
        cancelled, flagged, offset = threading.Event(), [], schedule.draws_by(before.step)

        def advance(i: int) -> tuple[Part, Digest, Any]:
            chains, sums = self.layout.spans[i], None
            count = chains.stop - chains.start
            for block in self._blocks(i, before, stop, schedule, may_stop=unless is not None):
                span, new = block.span, (block.counts, block.products)
                if unless is not None and block.counts[unless][:count].any():
                    if block.onsets:
                        step = int(block.onsets[unless][:count].min())
                        span = span._replace(start=step, stop=step + 1)
                    flagged.append(span)
                    cancelled.set()
                first = span.num_before - offset
                for target, values in zip(out, block.stored, strict=False):
                    target[chains, first : first + span.num_kept] = values[: span.num_kept, :count].swapaxes(
                        0, 1
                    )
                sums = jax.tree.map(_widen, new) if sums is None else jax.tree.map(np.add, sums, new)
                if cancelled.is_set():
                    break
            return block.part, block.digest, sums

        try:
            parts, digests, sums = zip(
                *([advance(0)] if self._pipeline else self.program.block.each(advance)), strict=True
            )
        finally:
            cancelled.set()
        if flagged:
            raise Flagged(min(flagged))
        counts, products = jax.tree.map(lambda *rows: np.concatenate(rows), *sums)
        counts = {name: n[: self.num_chains] + before.counts.get(name, 0) for name, n in counts.items()}
        if products is not None:
            products = products.sum(0) + (0 if before.products is None else before.products)
        return Progress(stop, list(parts), counts, products, digests[0])

    def _blocks(
        self, i: int, before: Progress, stop: int, schedule: Schedule, may_stop: bool
    ) -> Iterator[Block]:
        """Those that take part i to step `stop`."""
        part, inputs = before.parts[i], (self._settings, self.streams[i], self._real[i])
        if self._pipeline:
            steps = range(before.step, stop)
            yield from self._pipeline.blocks(self._given, inputs, part, before.digest, steps, schedule)
            return
        # With the next block under way, a free core stores this one's draws at no cost.
        lead, launched = int(self.program.block.may_run_ahead and not may_stop), []
        for span in schedule.spans(before.step, stop, self.program.capacity):
            part, *results, _ = self.program.block(inputs[0], part, *inputs[1:], np.array(span, np.int32))
            launched.append((span, part, results))
            if len(launched) > lead:
                yield self._fetched(*launched.pop(0))
        yield from (self._fetched(*block) for block in launched)

    def _fetched(self, span: Span, part: Part, results: list[Any]) -> Block:
        return Block(span, part, *self.layout.fetch(results))


def _widen(array: np.ndarray) -> np.ndarray:
    return array.astype(np.int64 if array.dtype.kind == "i" else np.float64)


def nonfinite_caches(states: Any) -> dict[str, Any]:
    """For the log density and the gradient, if the states hold them: in which chains it is not finite."""
    flags: dict[str, Any] = {}
    for cache in ("logdensity", "gradient"):
        for path, leaf in jax.tree.leaves_with_path(states):
            if jax.tree_util.GetAttrKey(cache) in path or path[:1] == (jax.tree_util.DictKey(cache),):
                is_finite = namespace(leaf).isfinite(leaf).reshape(len(leaf), -1).all(1)
                flags[cache] = flags.get(cache, False) | ~is_finite
    return flags


def nonfinite_starts(states: Any) -> tuple[str, np.ndarray]:
    """Which of a state's caches is not finite, and in which chains."""
    failed = ((cache, np.flatnonzero(flags)) for cache, flags in nonfinite_caches(states).items())
    return next((found for found in failed if len(found[1])), ("", np.array([], int)))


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
