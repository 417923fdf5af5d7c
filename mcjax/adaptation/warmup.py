"""Running warm-up: the chains move in the driver's compiled block, and the host pools them."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from mcjax.adaptation import metric_estimation as estimation
from mcjax.adaptation.population import PacedState, Warmup, WarmupState, default_num_steps
from mcjax.adaptation.step_size import StepTuner
from mcjax.core import checks, random
from mcjax.core.compilation import Routine, reusable
from mcjax.core.display import displayed
from mcjax.core.kernel import State, as_kernel
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve, size
from mcjax.core.random import Key
from mcjax.core.tracing import put_functions, take_functions
from mcjax.driver import trees
from mcjax.driver.chains import Chains, Schedule, check_starts
from mcjax.driver.journal import Journal
from mcjax.driver.program import INIT_STEP, Job, from_words, to_words
from mcjax.driver.progress import progress_bar
from mcjax.driver.run import check_concrete, driver, host_positions
from mcjax.parts import GradientKernel

_THREADED = 2**12  # numbers in all positions, from which BLAS may start threads
KIND_CODES = ("auto", *estimation.KINDS)  # checkpoints store the index
UNSETTLED = (
    "Warm-up ended after {:,} steps with the chains still drifting or their scales still changing. "
    "Raise {}, start nearer the mass, or check that the density is proper."
)


@displayed
@dataclasses.dataclass(frozen=True)
class WarmupResult:
    """What `warmup` returns. Go on with `mcjax.run(result.kernel, result.positions, new_key)`.

    Attributes:
        kernel: the kernel, tuned and frozen.
        positions: where the chains ended.
        num_steps: the steps taken, repeated windows included.
        num_rescued: how often a chain stuck where there is no mass was moved to another's position.
        settled: False if the chains were still drifting when the steps ran out.
    """

    kernel: Any
    positions: PyTree
    num_steps: int
    num_rescued: int
    settled: bool


def plan(kernel: Any, positions: PyTree, num_steps: int | None, **options: Any) -> Warmup:
    if num_steps is None:
        num_steps = default_num_steps(leading_size(positions), isinstance(kernel, GradientKernel))
    return Warmup(kernel, num_steps=num_steps, **options)


def _first_mover(warm: Warmup, positions: PyTree) -> Any:
    return warm._mover(warm.init(positions, random.as_key(0)))


def restored(saved: PyTree, like: PyTree) -> PyTree | None:
    """Saved leaves in the structure of `like`, or None if they do not fit it."""
    leaves = trees.leaves(saved)
    if list(map(np.shape, leaves)) != list(map(np.shape, to_words(like))):
        return None
    return from_words(leaves, like)


class Session:
    """One warm-up in progress.

    `job(kernel)` says what the compiled block keeps. A caller that passes its sampling job gets the
    block back ready for sampling.
    """

    def __init__(
        self,
        warm: Warmup,
        positions: PyTree,
        key: Any,
        devices: Sequence[Any] | None,
        job: Callable[[Any], Job] = Job,
    ) -> None:
        self._positions, self._key, self._devices, self._job = positions, key, devices, job
        self._compiled = {
            method: reusable(method) for method in (Warmup._start, Warmup._mover, Warmup._adapt)
        }
        self._weighs_evidence = warm.metric == "auto" and isinstance(warm._tuner, StepTuner)
        self.switch(warm, "auto")

    def switch(self, warm: Warmup, kind: str) -> None:
        """Trace the block for the kernel as warm-up will shape it, with this kind of metric."""
        self.warm = warm = warm if kind == "auto" else evolve(warm, metric=kind)
        self.kind, positions = kind, self._positions
        if isinstance(warm._tuner, StepTuner):  # the shapes follow from the positions, which saves a trace
            memory = warm._tuner.init(warm.kernel, State(positions, None))  # type: ignore[arg-type]
            self.template = warm._pace(warm._tuner.apply(warm.kernel, memory), np.zeros(()))
        else:
            shapes, functions = take_functions(Routine(_first_mover, warm, positions).shapes)
            ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
            self.template = put_functions(ones, functions)
        self.chains = Chains(self._job(self.template), positions, self._key, self._devices)

    def initial_states(self, positions: PyTree) -> PacedState:
        """Uses the user's kernel where its `init` might read numbers that the template only stands in for."""
        if not isinstance(self.warm._tuner, StepTuner):
            return Chains(
                Job(self.warm._pace(self.warm.kernel, 0.0)), positions, self._key, self._devices
            ).initial_states(positions)
        return self.chains.initial_states(positions)

    def _call(self, method: Any, *arguments: Any) -> Any:
        method = method if self.warm._tuner.takes_numpy else self._compiled[method]
        with np.errstate(all="ignore"):  # far from the mass, sums overflow; the tuners guard against that
            return method(self.warm, *arguments)

    def _step(self, state: WarmupState) -> tuple[PacedState, Any]:
        chains, step = self.chains, int(state.num_steps)
        chains.retune(self._call(Warmup._mover, state))
        stored = chains.allocate(1)
        chains.progress = chains.ahead(step + 1, Schedule(0, 1), stored)
        info = jax.tree.unflatten(jax.tree.structure(chains.program.stored), stored)["info"]
        return chains.states, jax.tree.map(lambda leaf: leaf[:, 0], info)

    @np.errstate(all="ignore")
    def _upgraded(self, state: WarmupState, window: estimation.Window | None) -> WarmupState:
        """Go on with a costlier kind of metric, if the window that just ended shows that it would pay."""
        boundaries, metric = self.warm._boundaries, state.memory.metric
        if window is None or window.sample is None:
            return state
        kind = estimation.warranted_kind(window, metric, self.chains.num_chains * np.diff(boundaries)[-1])
        if kind in ("diagonal", self.kind):
            return state
        self.switch(self.warm, kind)
        origin = state.memory.window.origin
        metric = estimation.estimate(window, estimation.converted(metric, "low_rank", len(origin), np), 2.0)[
            0
        ]
        memory = state.memory
        if kind == "dense":
            metric, memory = (
                estimation.converted(metric, kind, len(origin), np),
                memory._replace(awaits_fit=np.True_),
            )
        window = estimation.open_window(metric, origin, window.gradients is not None, kind == "low_rank")
        return state._replace(memory=memory._replace(metric=metric, window=window), clock=boundaries[-4])

    def _resumed(self, states: PacedState, saved: dict[str, Any]) -> WarmupState:
        """A warm-up saved in another release's layout starts again, which loses no draws."""
        if "warmup" in saved:
            original = self.warm
            self.switch(original, KIND_CODES[int(saved["kind"])])
            if (state := restored(saved["warmup"], self._call(Warmup._start, states))) is not None:
                return state
            self.switch(original, "auto")
        return self._call(Warmup._start, states)

    def run(self, states: PacedState, progress: bool | None, journal: Journal | None = None) -> WarmupState:
        state, placed = self._resumed(states, journal.saved if journal else {}), None
        self.chains.program.compile()  # compile before the bar starts its clock

        def snapshot() -> dict[str, Any]:
            return {"warmup": to_words(state), "kind": KIND_CODES.index(self.kind)}

        # Between calls, the threads of NumPy's BLAS spin on the cores that the chains need.
        one_thread = threadpool_limits(1, "blas") if size(state.position) > _THREADED else nullcontext()
        with one_thread, progress_bar(progress, "warm-up", self.warm.num_steps, int(state.clock)) as show:
            furthest = 0
            while not self.warm.done(state):
                if state.chains is not placed:
                    self.chains.place(state.chains, int(state.num_steps))
                placed, info = self._step(state)
                before, chains, state = state, self.chains, self._call(Warmup._adapt, state, placed, info)
                advanced = state.clock == before.clock + 1
                if self._weighs_evidence and advanced and state.clock in self.warm._boundaries[-4:-1]:
                    state = self._upgraded(state, before.memory.window)
                    placed = placed if self.chains is chains else None
                if journal is not None:
                    journal.save(snapshot)
                show(furthest := max(furthest, int(state.clock)))
        return state


def outcome(warm: Warmup, state: WarmupState) -> WarmupResult:
    positions = jax.tree.map(np.asarray, state.position)
    return WarmupResult(
        warm.tuned(state), positions, int(state.num_steps), int(state.num_rescued), not state.unsettled
    )


@driver
def warmup(
    kernel: Any,
    positions: PyTree,
    key: Key | int,
    *,
    num_steps: int | None = None,
    metric: str = "auto",
    target_acceptance: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> WarmupResult:
    """Tune a kernel from all chains together, while they find the mass.

    It sets the step size and the metric, and for HMC the trajectory length and jitter too. The values
    in `kernel` are only where it starts.

    Args:
        kernel: one with a step to tune, such as RandomWalk, MALA, HMC, NUTS or Slice, or one built from them.
        positions: a pytree whose leaves have a leading chain axis. Dispersed starts are best.
        key: a JAX key or an integer seed.
        num_steps: the schedule's length; by default from 130 to a few thousand, more with fewer chains or
            no gradient. While the chains still drift, it grows up to eightfold.
        metric: "dense", "low_rank" or "diagonal"; "keep" to leave the kernel's own; or "auto", which is
            dense up to 64 dimensions and beyond that the cheapest kind that the draws show to be enough.
        target_acceptance: by default 0.234 for RandomWalk, 0.574 for MALA, and 0.8 for HMC and NUTS,
            which raise it while trajectories diverge.
        progress, devices: as for `run`.

    >>> import mcjax
    >>> kernel = mcjax.RandomWalk(lambda x: -0.5 * (x / 100) ** 2, scale=1.0)
    >>> tuned = warmup(kernel, np.zeros(32), 0, num_steps=200)
    >>> bool(50 < mcjax.run(tuned.kernel, tuned.positions, 1).draws.std() < 200)
    True
    """
    kernel, key = as_kernel(kernel), random.key_words(key)
    check_concrete("warmup", kernel, positions, key)
    positions = host_positions(kernel, positions)
    warm = plan(kernel, positions, num_steps, metric=metric, target_acceptance=target_acceptance)
    # A stream of its own, so that the caller may pass the same key to `run`.
    session = Session(warm, positions, random.fold_words(np.asarray(key), INIT_STEP), devices)
    states = session.initial_states(positions)
    check_starts(states)
    state = session.run(states, progress)
    result = outcome(session.warm, state)
    if not result.settled:
        checks.warn(UNSETTLED.format(result.num_steps, "num_steps"))
    return result
