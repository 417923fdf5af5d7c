"""The host's loop: advance the chains in segments, and between them store, save and show progress."""

import mmap
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import jax
import numpy as np

from mcjax.core import checks, host
from mcjax.core.pytree import PyTree
from mcjax.diagnostics import sketch
from mcjax.driver import budget, trees
from mcjax.driver.chains import MAX_STEPS, Chains, Schedule
from mcjax.driver.journal import Journal
from mcjax.driver.program import from_words, to_words
from mcjax.driver.progress import progress_bar
from mcjax.driver.result import Result, assemble
from mcjax.driver.schedule import Plan
from mcjax.driver.trail import Trail

_SEGMENT_SECONDS = 0.5
_FEWEST_STEPS = 32  # unless they take ten times as long
_PAGES_AT_ONCE = 2048
_SEGMENT_BYTES = 2**26  # of draws on their way to disk


class Goal(Protocol):
    """A reason to end a run before it has all its draws."""

    def looks(self, num_draws: int) -> Iterable[int]:
        """The numbers of draws, under `num_draws`, at which to ask."""

    def is_met(self, draws: PyTree) -> bool: ...


def _next_length(num_steps: int, seconds: float) -> float:
    """A segment's steps, given the last one's. Each brings every tile into cache, so it should not be few."""
    fitting = num_steps * min(_SEGMENT_SECONDS / max(seconds, 1e-6), 32)
    return max(fitting, min(_FEWEST_STEPS, 10 * fitting))


def check_room(chains: Chains, num_draws: int, journal: Journal | None) -> int:
    """The size in bytes of one draw of all chains, provided that there is room for the run."""
    leaves = jax.tree.leaves(chains.program.stored)
    draw_bytes = chains.num_chains * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    if journal is None:
        budget.check_room(chains.num_chains, num_draws, draw_bytes, None)
    elif chains.layout.is_writer:
        remaining = num_draws - journal.checkpoint.num_draws
        budget.check_room(chains.num_chains, remaining, draw_bytes, journal.checkpoint.path)
    return draw_bytes


def reserve(chains: Chains, num_draws: int, goal: Goal | None = None) -> Callable[[], list[np.ndarray]]:
    """Start making room for the draws, and return a function that gives it.

    The system hands out pages at their first use, which for large runs rivals the cost of cheap steps.
    A thread takes them now, on the core that tracing and compiling leave idle. It stops when the room is
    wanted, since waiting would gain nothing. A run with a goal may never need them.
    """
    arrays = chains.allocate(num_draws)
    if goal is not None:
        return lambda: arrays

    wanted = threading.Event()

    def touch() -> None:
        for pages in (array.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE] for array in arrays):
            for first in range(0, len(pages), _PAGES_AT_ONCE):
                if wanted.is_set():
                    return
                pages[first : first + _PAGES_AT_ONCE] = 0

    def touched() -> list[np.ndarray]:
        wanted.set()
        thread.join()
        return arrays

    thread = threading.Thread(target=touch, daemon=True)
    thread.start()
    return touched


def check_length(schedule: Schedule, num_draws: int) -> None:
    if schedule.steps_for(num_draws) > MAX_STEPS:
        raise ValueError(
            f"burn_in + num_draws × thin is {schedule.steps_for(num_draws):,}, but a run takes at most "
            f"{MAX_STEPS:,} steps. Use more chains, or go on from result.state with a new key."
        )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends, so that draws and states stay in step."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    caught: list[Any] = []
    handler: Any = signal.signal(signal.SIGINT, lambda *event: caught.append(event))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(*caught[0])


def _resume(
    chains: Chains, journal: Journal, schedule: Schedule, num_draws: int, unwrap: Callable[[Any], Any]
) -> None:
    saved = journal.saved
    if saved["step"] > schedule.steps_for(num_draws):
        raise journal.checkpoint.refuse(
            f"already holds {saved['num_draws']:,} draws, more than num_draws={num_draws:,}",
            "Raise num_draws to extend it, or read it with mcjax.load.",
        )
    entries, fresh = trees.named(saved["state"]), chains.states
    if entries.keys() != trees.named(unwrap(fresh)).keys() and hasattr(unwrap(fresh), "position"):
        # Entries that the state has gained since start as `init` makes them, where the chains now are.
        fresh = chains.initial_states(trees.filled({"position": unwrap(fresh).position}, entries)["position"])
    leaves = jax.tree.leaves(trees.filled(unwrap(fresh), entries))
    states = from_words(leaves + to_words(fresh)[len(leaves) :], chains.program.state)
    chains.place(
        states, int(saved["step"]), **{name: saved[name] for name in ("moments", "counts", "products")}
    )


def collect(
    chains: Chains,
    schedule: Schedule,
    num_draws: int,
    progress: bool | None,
    journal: Journal | None,
    began: float,
    unwrap: Callable[[Any], Any] = lambda states: states,
    room: Callable[[], list[np.ndarray]] | None = None,
    goal: Goal | None = None,
    trail: Trail | None = None,
    sketches: dict[str, sketch.Sketch] | None = None,
) -> Result:
    """Run placed chains, or those that the journal saved, until each has `num_draws` draws or `goal` is met.

    `unwrap` picks the states to save and return, as the first leaves of the chains' own.
    The other leaves must not change. `room` is an earlier call of `reserve`. `trail` is filled on the way,
    and so is `sketches` if the draws are made on devices, all in this call.
    """
    total, structure = schedule.steps_for(num_draws), jax.tree.structure(chains.program.stored)
    longest = max(_SEGMENT_BYTES // max(check_room(chains, num_draws, journal), 1), 1)
    if journal is not None and "state" in journal.saved:
        _resume(chains, journal, schedule, num_draws, unwrap)
    room = room or reserve(chains, 0 if journal else num_draws, goal)
    chains.program.compile()  # compiled here, so that the first segment's time is its own
    stored = room()
    looks = set() if goal is None else set(map(schedule.steps_for, goal.looks(num_draws)))
    if goal is not None and journal is not None and journal.saved.get("finished"):
        looks.add(chains.progress.step)  # what an earlier call left may be enough already
    if trail is not None:
        visits = {} if journal is None else journal.saved.get("trail", {})
        trail.begin(unwrap(chains.program.state), chains.num_chains, visits)

    plan = None
    if chains.layout.is_resident:
        capacity = min(chains.program.capacity, longest if journal else num_draws + schedule.burn_in)
        plan = Plan(schedule.block_length(num_draws, capacity, goal is not None), total)
        plan = plan._replace(width=trail.width if trail else 0)
        is_whole = goal is None and not schedule.draws_by(chains.progress.step)
        if sketches is not None and is_whole and min(num_draws, chains.program.capacity) > sketch.SIZE:
            plan = plan._replace(sketched=num_draws)

    def snapshot(storable: bool = True) -> dict[str, Any]:
        now, states = chains.progress, unwrap(chains.states)
        streamed = chains.program.streamed if chains.job.stream else None
        return {
            "state": trees.plain(states) if storable else states,
            "step": now.step,
            "thin": schedule.thin,
            "num_draws": schedule.draws_by(now.step),
            "finished": now.step == total,
            "counts": now.counts,
            "moments": chains.moments,
            "products": now.products,
            "streamed": jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), streamed),
            **({} if trail is None else {"trail": trail.visits}),
        }

    def segment(stop: int, horizon: int) -> None:
        """Go on to step `stop`. One CPU pauses at a trail's next visit, and devices at the end of a block."""
        step, planned, visit = chains.progress.step, schedule, None
        first, most = schedule.draws_by(step), schedule.draws_by(horizon)
        if plan is not None:
            spacing = trail.spacing(most) if trail else None
            planned = schedule._replace(plan=plan._replace(horizon=horizon, spacing=spacing))
            ends = (span.stop for span in planned.spans(step, horizon, plan.length))
            stop = next(end for end in ends if end == horizon or end + plan.length * schedule.thin > stop)
        elif trail and (visit := trail.next_visit(first, most)):
            stop = min(stop, schedule.steps_for(visit))
        last = schedule.draws_by(stop)
        out = chains.allocate(last - first) if journal else [array[:, first:last] for array in stored]
        reached = chains.ahead(stop, planned, out)
        with uninterrupted():
            if journal is not None:
                journal.append(jax.tree.unflatten(structure, out))
            chains.progress = reached._replace(digest=reached.digest._replace(glimpses=()))
            if trail is not None:
                for seen in [(last, unwrap(chains.states))] if last == visit else reached.digest.glimpses:
                    trail.visit(*seen)
            if journal is not None:
                journal.save(snapshot, now=stop == total)

    def in_memory() -> dict[str, PyTree]:
        done = schedule.draws_by(chains.progress.step)
        return jax.tree.unflatten(structure, [array[:, :done] for array in stored])

    def is_met() -> bool:
        if goal is None or not chains.layout.is_writer:  # it alone can read draws that are not yet committed
            return False
        return goal.is_met((in_memory() if journal is None else journal.checkpoint.draws())["draws"])

    try:
        with progress_bar(progress, "sampling", total, chains.progress.step) as show, host.relayed():
            length = 4.0
            while (step := chains.progress.step) < total:
                if step in looks and chains.layout.agree(is_met()):
                    with uninterrupted():
                        total = step
                        if journal is not None:
                            journal.save(snapshot, now=True)
                    break
                horizon = min((look for look in looks if look > step), default=total)
                stop, clock = min(step + max(int(length), 1), horizon), time.monotonic()
                if journal is not None:
                    stop = min(stop, schedule.steps_for(schedule.draws_by(step) + longest))
                segment(stop, horizon)
                stop = chains.progress.step
                length = chains.layout.agree(_next_length(stop - step, time.monotonic() - clock))
                show(stop)
    except KeyboardInterrupt:
        if journal is not None and chains.progress.step and jax.process_count() == 1:
            with uninterrupted():
                journal.save(snapshot, now=True)
        if not (done := schedule.draws_by(chains.progress.step)) or jax.process_count() > 1:
            raise
        resume = " Repeat the call to resume." if journal else ""
        checks.warn(f"Interrupted: the result holds the first {done:,} of {num_draws:,} draws.{resume}")

    last = snapshot(storable=False)
    kept = in_memory()
    if sketches is not None and last["finished"] and (found := chains.progress.digest.sketches):
        sketches |= {name: x.of(chains.num_chains) for name, x in chains.layout.fetch(found).items()}
    del chains.progress  # with many chains, a second copy of their states would set the peak of memory
    if journal is not None:
        kept = journal.draws(chains.program.stored) | {"resumed": bool(journal.saved)}
    elif goal is not None:
        kept = jax.tree.map(np.ascontiguousarray, kept)  # lets go of the room that was not needed
    return assemble(last, kept, chains.job.kernel, time.monotonic() - began)
