"""Warm-up as a kernel on the whole population of chains."""

import functools
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.adaptation import composite_ladders, family, rescue, trajectory  # noqa: F401 (they register tuners)
from mcjax.adaptation.metric_estimation import KINDS
from mcjax.adaptation.step_size import StepTuner, flat
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner, median, norms, tuner_for, when
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, LoopKernel, as_kernel, has_own_pace
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, namespace, pytree_dataclass, settle, size, static
from mcjax.core.random import Key
from mcjax.mcmc.integrators import has_failed

_WINDOW_ENDS = (0.15, 0.3, 0.5, 0.75)  # the first ends the exploration
_PATIENCE = 7  # repeated windows may add this many times the nominal length


class PacedState(NamedTuple):
    state: Any
    log_pace: Any

    @property
    def position(self) -> PyTree:
        return self.state.position


@pytree_dataclass
class Paced(Kernel):
    """A kernel whose step is stretched by a factor that each chain adapts for itself.

    Dispersed starts meet curvatures that differ by orders of magnitude, so no common step moves them
    all. With `gain` and `log_pace` at zero this is the plain kernel, so one compiled program serves
    both warm-up and sampling.
    """

    kernel: Any
    gain: Any
    tuner: Any = static()

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def init(self, position: PyTree, key: Key) -> PacedState:
        return PacedState(self.kernel.init(position, key), jnp.zeros(()))

    def draw(self, state: PacedState) -> PyTree:
        return self.kernel.draw(state.state)

    def _at(self, log_pace: jax.Array) -> Any:
        return self.tuner.scaled(self.kernel, log_pace) if isinstance(self.tuner, StepTuner) else self.kernel

    def _adapted(self, log_pace: jax.Array, state: Any, info: Any) -> tuple[PacedState, Any]:
        if isinstance(self.tuner, StepTuner):
            excess = info.acceptance_probability - min(self.tuner.target, 0.7) - has_failed(info)
            log_pace = jnp.clip(log_pace + self.gain * excess, -60, 15).astype(log_pace.dtype)
        return PacedState(state, log_pace), info

    def __call__(self, state: PacedState, key: Key) -> tuple[PacedState, Any]:
        return self._adapted(state.log_pace, *self._at(state.log_pace)(state.state, key))


@pytree_dataclass
class PacedLoop(Paced, LoopKernel):
    """`Paced` for a `LoopKernel`, so that its chains still need not wait for one another."""

    __call__ = LoopKernel.__call__

    def begin(self, state: PacedState, key: Key) -> PacedState:
        return PacedState(self._at(state.log_pace).begin(state.state, key), state.log_pace)

    def iterate(self, loop: PacedState) -> PacedState:
        return PacedState(self._at(loop.log_pace).iterate(loop.state), loop.log_pace)

    def done(self, loop: PacedState) -> jax.Array:
        return self.kernel.done(loop.state)

    def finish(self, loop: PacedState) -> tuple[PacedState, Any]:
        return self._adapted(loop.log_pace, *self.kernel.finish(loop.state))


class WarmupState(NamedTuple):
    chains: PacedState
    memory: PyTree
    watch: rescue.Watch | None
    clock: Any
    """The place in the schedule. It is set back when a window is repeated."""
    num_steps: Any
    num_rescued: Any
    unsettled: Any
    """The last window asked to be repeated."""

    @property
    def position(self) -> PyTree:
        return self.chains.position


@functools.cache
def _window_boundaries(num_steps: int) -> np.ndarray:
    """The clock at which each window starts, and at which the last one ends."""
    explored, *later = (round(share * num_steps) for share in _WINDOW_ENDS)
    return np.array([*np.unique(np.linspace(0, explored, 5).round()), *later], int)


def default_num_steps(num_chains: int, has_gradients: bool) -> int:
    steps = max(min(8000 // num_chains, 1000), 130)
    return steps if has_gradients else 1000 + 3 * steps


@pytree_dataclass
class Warmup(Kernel):
    """Move every chain one step, then tune the kernel from all of them. Positions have a chain axis.

    `mcjax.warmup` runs this for you. Use it directly to warm up inside `jit` or `vmap`.

    The schedule has short windows in which each chain finds the mass with a step size of its own, three
    longer ones that fit the metric, and a last stretch for the step size and trajectory length alone.
    A window is repeated while the chains still drift, so `max_steps` steps may be needed. Once
    `done(state)`, the tuning is frozen and further steps just sample.

    Args:
        kernel: the kernel to tune.
        num_steps: the schedule's length without repeats.
        metric: "dense", "low_rank", "diagonal", "keep", or "auto" (dense up to 64 dimensions).
        target_acceptance: by default 0.234 for RandomWalk, 0.574 for MALA, 0.8 for HMC and NUTS.

    >>> import mcjax
    >>> warm = Warmup(mcjax.MALA(lambda x: -0.5 * (x / 100) ** 2, step_size=1.0), num_steps=100)
    >>> state = warm.init(np.linspace(-1, 1, 32), jax.random.key(0))
    >>> state, _ = mcjax.scan(warm, state, 1, warm.max_steps)
    >>> bool(warm.done(state)), round(float(warm.tuned(state).metric.covariance[0, 0]))
    (True, 10000)
    """

    kernel: Any
    _: KW_ONLY
    num_steps: int = static(default=300)
    metric: str = "auto"
    target_acceptance: float | None = static(default=None)

    def __post_init__(self) -> None:
        checks.choice("metric", self.metric, ("auto", "keep", *KINDS))
        settle(
            self,
            kernel=as_kernel(self.kernel),
            num_steps=checks.count("num_steps", self.num_steps, minimum=20),
        )
        if self.target_acceptance is not None:
            settle(self, target_acceptance=checks.probability("target_acceptance", self.target_acceptance))
        if type(self._tuner) is Tuner:
            raise TypeError(
                f"Warm-up has nothing to tune in {type(self.kernel).__name__}. "
                "Set its parameters yourself, and use burn_in= in mcjax.run."
            )

    @property
    def max_steps(self) -> int:
        """The most steps that the schedule can take, with every repeat."""
        return (1 + _PATIENCE) * self.num_steps

    def done(self, state: WarmupState) -> Any:
        """Whether the schedule has ended."""
        return state.clock >= self.num_steps

    def tuned(self, state: WarmupState) -> Any:
        """The kernel with its tuning frozen."""
        return self._tuner.freeze(self.kernel, state.memory)

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def init(self, position: PyTree, key: Key) -> WarmupState:
        positions = self.cast(position)
        keys = random.split(key, leading_size(positions))
        return self._start(jax.vmap(self._pace(self.kernel, 0.0).init)(positions, keys))

    def __call__(self, state: WarmupState, key: Key) -> tuple[WarmupState, Any]:
        kernel = jax.lax.cond(
            self.done(state), lambda: self._pace(self.tuned(state), jnp.zeros(())), lambda: self._mover(state)
        )
        chains, info = jax.vmap(kernel)(state.chains, random.split(key, len(state.chains.log_pace)))
        moved = state._replace(chains=chains)
        return when(~self.done(state), lambda _: self._adapt(state, chains, info), moved), info

    @property
    def _tuner(self) -> Any:
        return tuner_for(self.kernel, Options(self.metric, self.target_acceptance))

    @property
    def _boundaries(self) -> np.ndarray:
        return _window_boundaries(self.num_steps)

    def _is_exploring(self, clock: Any) -> Any:
        return clock < round(_WINDOW_ENDS[0] * self.num_steps)

    def _pace(self, kernel: Any, gain: Any) -> Paced:
        tuner = self._tuner
        return (PacedLoop if has_own_pace(kernel) else Paced)(
            kernel, gain, tuner if isinstance(tuner, StepTuner) else None
        )

    def _mover(self, state: WarmupState) -> Paced:
        """The kernel for the chains' next step."""
        gain = namespace(state.clock).where(self._is_exploring(state.clock), 1.0, 0.0)
        return self._pace(self._tuner.apply(self.kernel, state.memory), gain)

    def _force(self, memory: PyTree, states: Any) -> Any:
        if isinstance(self._tuner, StepTuner) and hasattr(states, "gradient"):
            gradients = flat(states.gradient)
            return gradients if memory.metric is None else memory.metric.force(gradients)
        return None

    def _start(self, chains: PacedState) -> WarmupState:
        xp, states = namespace(chains), chains.state
        memory = self._tuner.init(self.kernel, states)
        force = self._force(memory, states)
        if force is not None:  # at unit distance from a mode, the gradient is the curvature
            safe = -xp.log(norms(xp, force) + 1e-30) / 2 - memory.log_step
            chains = chains._replace(log_pace=xp.clip(safe, -60, 0).astype(chains.log_pace.dtype))
        has_density = np.ndim(getattr(states, "logdensity", 0)) == 1
        watch = rescue.Watch.start(states.logdensity, force) if has_density else None
        zero = xp.zeros((), int)
        return WarmupState(chains, memory, watch, zero, zero, zero, xp.asarray(False))

    def _adapt(self, state: WarmupState, chains: PacedState, info: Any) -> WarmupState:
        """The state after the chains' step."""
        xp, tuner, boundaries = namespace(state.clock), self._tuner, self._boundaries
        exploring, clock = self._is_exploring(state.clock), state.clock + 1
        paced = exploring & isinstance(tuner, StepTuner)
        stage = Stage(exploring, paced, xp.any(clock == boundaries), final=clock > boundaries[-1])
        watch = state.watch and state.watch.observe(chains.state, self._force(state.memory, chains.state))
        step = Step(state.chains.state, chains.state, info)
        state = state._replace(chains=chains, watch=watch, clock=clock, num_steps=state.num_steps + 1)
        if isinstance(tuner, StepTuner):
            state = when(stage.ends_window & paced, self._share_pace, state)
        state = state._replace(memory=tuner.update(self.kernel, state.memory, step, stage))
        return when(stage.ends_window, self._close_window, state)

    def _share_pace(self, state: WarmupState) -> WarmupState:
        """Move the typical chain's pace into the common step size."""
        log_pace = state.chains.log_pace
        typical = median(namespace(log_pace), log_pace)
        memory = state.memory._replace(log_step=state.memory.log_step + typical)
        return state._replace(memory=memory, chains=state.chains._replace(log_pace=log_pace - typical))

    def _close_window(self, state: WarmupState) -> WarmupState:
        xp, boundaries, chains, watch = namespace(state.clock), self._boundaries, state.chains, state.watch
        opened = xp.where(boundaries < state.clock, boundaries, 0).max()
        unsettled, num_rescued = xp.asarray(self._tuner.is_unsettled(state.memory)), state.num_rescued
        if watch is not None:
            num_chains, length = len(chains.log_pace), state.clock - opened
            sources, drifting = rescue.review(watch, length, size(chains.position) // num_chains)
            sources = xp.where(
                state.clock > boundaries[2], sources, xp.arange(num_chains)
            )  # too early to tell
            chains = jax.tree.map(lambda leaf: leaf[sources], chains)
            watch = rescue.Watch.start((watch.logdensity / length)[sources], watch.squared_force)
            unsettled, num_rescued = (
                unsettled | drifting,
                num_rescued + (sources != xp.arange(num_chains)).sum(),
            )
        # Some of the patience is kept for the windows after the exploration.
        patience = xp.where(self._is_exploring(opened), _PATIENCE - 3, _PATIENCE) * self.num_steps
        repeat = unsettled & (state.clock > boundaries[3]) & (state.num_steps - opened <= patience)
        clock = xp.where(repeat, opened, state.clock)
        chains = chains._replace(log_pace=xp.where(self._is_exploring(clock), chains.log_pace, 0))
        return state._replace(
            chains=chains, watch=watch, clock=clock, num_rescued=num_rescued, unsettled=unsettled
        )
