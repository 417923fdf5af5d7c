"""Warm-up as a kernel on the whole population of chains."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.adaptation.early_end import EarlyEnd
from mcjax.adaptation.ladder import Ladder, LevelWeights
from mcjax.adaptation.metric_estimation import KINDS
from mcjax.adaptation.metric_fit import MetricFit
from mcjax.adaptation.paced import PacedState, paced
from mcjax.adaptation.rescue import Rescue
from mcjax.adaptation.rule import Advice, Rule, when
from mcjax.adaptation.schedule import PATIENCE, Clock, Windows, windows_of
from mcjax.adaptation.step_size import Pace, StepSize
from mcjax.adaptation.trajectory import TrajectoryLength
from mcjax.adaptation.tuner import Memory, Tuner
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, as_kernel
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, namespace, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.core.tunable import Settings, with_settings

RULES = (Rescue(), StepSize(), Pace(), MetricFit(), TrajectoryLength(), Ladder(), LevelWeights(), EarlyEnd())


class WarmupState(NamedTuple):
    chains: PacedState
    settings: Settings
    memory: Memory
    clock: Clock
    num_rescued: Any
    unsettled: Any
    """The last window asked to be repeated."""
    enough: Any
    """It asked for nothing more."""

    @property
    def position(self) -> PyTree:
        return self.chains.position

    @property
    def num_steps(self) -> Any:
        return self.clock.num_steps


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
        rules: those to apply after each step, in order. By default, `RULES`.

    >>> import mcjax, numpy as np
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
    rules: Sequence[Rule] | None = static(default=None)

    def __post_init__(self) -> None:
        checks.choice("metric", self.metric, ("auto", "keep", *KINDS))
        rules = RULES if self.rules is None else self.rules
        if not isinstance(rules, Sequence) or not all(isinstance(rule, Rule) for rule in rules):
            raise TypeError(f"rules must be a list of mcjax.adaptation.Rule objects, but is {rules!r}.")
        num_steps = checks.count("num_steps", self.num_steps, minimum=20)
        settle(self, kernel=as_kernel(self.kernel), num_steps=num_steps, rules=tuple(rules))
        if self.target_acceptance is not None:
            settle(self, target_acceptance=checks.probability("target_acceptance", self.target_acceptance))
        sites = list(tuner_of(self).sites(self.kernel))
        if not any(site.tunable.step or site.tunable.fields for site in sites):
            has_step = any(site.kernel.tunable and site.kernel.tunable.step for site in sites)
            raise TypeError(
                f"Warm-up does not know the acceptance rate at which {sites[-1].name} works best. Pass "
                "target_acceptance=, or give its class `tunable = mcjax.parts.Tunable(acceptance=...)`."
                if has_step
                else f"Warm-up has nothing to tune in {sites[0].name}. Set its parameters yourself, and use "
                "burn_in= in mcjax.run. A kernel of your own needs mcjax.pytree_dataclass, and a `step_size` "
                "field or a `tunable`."
            )

    @property
    def max_steps(self) -> int:
        """The most steps that the schedule can take, with every repeat."""
        return (1 + PATIENCE) * self.num_steps

    def done(self, state: WarmupState) -> Any:
        """Whether the schedule has ended."""
        return state.clock.place >= self.num_steps

    def tuned(self, state: WarmupState) -> Any:
        """The kernel with its tuning frozen."""
        return with_settings(self.kernel, frozen(self, state))

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def init(self, position: PyTree, key: Key) -> WarmupState:
        positions = self.cast(position)
        return start(
            self, jax.vmap(paced(self.kernel).init)(positions, random.split(key, leading_size(positions)))
        )

    def __call__(self, state: WarmupState, key: Key) -> tuple[WarmupState, Any]:
        settings = when(self.done(state), lambda _: frozen(self, state), state.settings)
        kernel = paced(with_settings(self.kernel, settings))
        chains, info = jax.vmap(kernel)(state.chains, random.split(key, len(state.chains.log_pace)))
        return when(
            ~self.done(state), lambda moved: adapt(self, moved, info), state._replace(chains=chains)
        ), info


def tuner_of(warm: Warmup) -> Tuner:
    return Tuner(warm.rules or (), warm.metric, warm.target_acceptance)


def start(warm: Warmup, chains: PacedState) -> WarmupState:
    """The state for chains that have taken no step."""
    xp = namespace(chains.log_pace)
    clock = Clock(xp.zeros((), int), xp.zeros((), int))
    stage = windows_of(warm.num_steps).stage(clock)
    memory, advice = tuner_of(warm).init(warm.kernel, chains.state, stage, chains.log_pace)
    settings = jax.tree.map(lambda leaf: xp.asarray(leaf, xp.result_type(leaf)), advice.settings)
    no = xp.asarray(False)
    return WarmupState(_at_paces(chains, advice.log_paces), settings, memory, clock, clock.place, no, no)


def adapt(warm: Warmup, state: WarmupState, info: Any) -> WarmupState:
    """The state after the rules have seen the step that brought its chains where they are."""
    windows, chains = windows_of(warm.num_steps), state.chains
    clock = Clock(*(count + 1 for count in state.clock))
    kernel, stage = with_settings(warm.kernel, state.settings), windows.stage(clock)
    memory, advice = tuner_of(warm).update(state.memory, kernel, chains.state, info, stage, chains.log_pace)
    chains = when(stage.exploring, lambda chains: _at_paces(chains, advice.log_paces), chains)
    state = state._replace(
        chains=chains, settings=_merged(state, advice.settings), memory=memory, clock=clock
    )
    return when(stage.ends_window, lambda state: _close_window(state, advice, windows), state)


def frozen(warm: Warmup, state: WarmupState) -> Settings:
    """The settings to sample with."""
    kernel, stage = with_settings(warm.kernel, state.settings), windows_of(warm.num_steps).stage(state.clock)
    return _merged(
        state, tuner_of(warm).freeze(state.memory, kernel, state.chains.state, stage, state.chains.log_pace)
    )


def _at_paces(chains: PacedState, log_paces: Any) -> PacedState:
    return chains if log_paces is None else chains._replace(log_pace=log_paces.astype(chains.log_pace.dtype))


def _merged(state: WarmupState, changes: Settings) -> Settings:
    if unknown := changes.keys() - state.settings.keys():
        raise ValueError(f"A rule sets {min(unknown)!r}, so its init must return a first value for that too.")
    if namespace(state.clock.place) is not jnp:
        return state.settings | changes
    return jax.tree.map(
        lambda new, old: jnp.asarray(new, old.dtype), state.settings | changes, state.settings
    )


def _close_window(state: WarmupState, advice: Advice, windows: Windows) -> WarmupState:
    xp, stage = namespace(state.clock.place), windows.stage(state.clock)
    chains, num_rescued = state.chains, state.num_rescued
    if advice.sources is not None:
        chains = jax.tree.map(lambda leaf: leaf[advice.sources], chains)
        num_rescued = num_rescued + (advice.sources != xp.arange(len(advice.sources))).sum()
    place = state.clock.place - stage.length * (stage.may_repeat & advice.repeat)
    place = xp.minimum(place, windows.explored) if advice.restart else place
    chains = _at_paces(chains, xp.where(place < windows.explored, chains.log_pace, 0))
    clock, unsettled = state.clock._replace(place=place), xp.asarray(advice.repeat)
    enough = xp.asarray(advice.enough & ~unsettled & (not advice.restart))
    return WarmupState(chains, state.settings, state.memory, clock, num_rescued, unsettled, enough)
