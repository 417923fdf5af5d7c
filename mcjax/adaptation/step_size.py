"""Tuning a step size and a metric: all that RandomWalk, MALA and NUTS need."""

import dataclasses
from typing import Any, NamedTuple

import jax

from mcjax.adaptation import metric_estimation as estimation
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner, median, norms, tuner_for, when
from mcjax.core.pytree import evolve, namespace, ravel
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.random_walk import RandomWalk

_UNSETTLED = 4.0  # a scale that changes by more than this factor is not yet known


class Memory(NamedTuple):
    log_step: Any
    """Of the step as a length in whitened coordinates."""
    average: Any
    age: Any
    """Steps since the metric last changed."""
    metric: Any
    window: Any
    change: Any
    """The largest factor by which the last fit moved a scale."""
    awaits_fit: Any
    """A dense metric in many dimensions is yet to be fitted, and its window is gathering enough points."""
    extra: Any = None


def flat(tree: Any) -> Any:
    """A pytree over chains as (chain, d), in the widest precision at hand."""
    return namespace(tree).asarray(ravel(tree, batch_axes=1), float)


@dataclasses.dataclass(frozen=True)
class StepTuner(Tuner):
    """Steers the mean acceptance probability of all chains to a target, and fits the metric.

    Attributes:
        field: the kernel's field that holds the step.
        power: the field is a length to this power.
        default_acceptance: the target, unless the options give one.
    """

    options: Options
    field: str = "step_size"
    power: int = 1
    default_acceptance: float = 0.8

    takes_numpy = True

    @property
    def target(self) -> float:
        return self.options.target_acceptance or self.default_acceptance

    def init(self, kernel: Any, states: Any) -> Memory:
        xp, positions = namespace(states), flat(states.position)
        log_step = xp.log(xp.asarray(getattr(kernel, self.field), float)).mean() / self.power
        metric, window = getattr(kernel, "metric", None), None
        if metric is not None and self.options.metric != "keep":
            dimension = positions.shape[1]
            metric.check_fits(dimension)
            kind = (
                estimation.default_kind(dimension) if self.options.metric == "auto" else self.options.metric
            )
            metric = estimation.converted(metric, kind, dimension, xp)
            keeps_sample = kind == "low_rank" or (kind == "diagonal" and self.options.metric == "auto")
            window = estimation.open_window(
                metric, positions.mean(0), hasattr(states, "gradient"), keeps_sample
            )
        return Memory(log_step, log_step, xp.zeros(()), metric, window, xp.ones(()), xp.asarray(False))

    def apply(self, kernel: Any, memory: Memory) -> Any:
        xp, given = namespace(memory.log_step), getattr(kernel, self.field)
        step = xp.exp(self.power * memory.log_step)
        if xp.ndim(given):  # one scale for each coordinate: keep their proportions if the metric stays
            step = step * (
                given / xp.exp(xp.log(given).mean()) if memory.window is None else xp.ones_like(given)
            )
        return evolve(
            kernel, **{self.field: step}, **({} if memory.window is None else {"metric": memory.metric})
        )

    def freeze(self, kernel: Any, memory: Memory) -> Any:
        return self.apply(kernel, memory._replace(log_step=memory.average))

    def scaled(self, kernel: Any, log_factor: Any) -> Any:
        """The kernel with steps longer by a factor."""
        factor = namespace(log_factor).exp(self.power * log_factor)
        return evolve(kernel, **{self.field: getattr(kernel, self.field) * factor})

    def is_unsettled(self, memory: Memory) -> Any:
        return memory.awaits_fit | (memory.change > _UNSETTLED)

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        xp, positions = namespace(memory.log_step), flat(step.after.position)
        gradients = flat(step.after.gradient) if hasattr(step.after, "gradient") else None
        memory = self._steer(kernel, memory, step, stage)
        if memory.window is None:
            return memory

        def observe(memory: Memory) -> Memory:
            moves = xp.asarray(step.info.accepted, float).sum()
            return memory._replace(
                window=estimation.observe(memory.window, memory.metric, positions, gradients, moves)
            )

        memory = when(~stage.final, observe, memory)
        is_ready = ~memory.awaits_fit | (
            memory.window.num_moves >= estimation.POINTS_PER_DIMENSION * positions.shape[1]
        )
        return when(
            stage.ends_window & is_ready,
            lambda memory: self._refit(memory, positions, gradients, stage),
            memory,
        )

    def _steer(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        excess = (
            namespace(memory.log_step).asarray(step.info.acceptance_probability, float).mean() - self.target
        )
        return self._nudge(memory, excess, len(step.info.accepted), stage)

    def _nudge(
        self, memory: Memory, excess: Any, num_chains: int, stage: Stage, ceiling: Any = 30.0
    ) -> Memory:
        """A Robbins–Monro step. More chains mean less noise, and so allow a higher gain."""
        xp, age = namespace(memory.log_step), memory.age + 1
        gain = xp.where(stage.paced, 0, (1 + age / min(3 + num_chains / 4, 20)) ** -0.6)
        log_step = xp.clip(memory.log_step + gain * xp.nan_to_num(excess), -60, ceiling)
        return memory._replace(
            log_step=log_step, average=memory.average + (log_step - memory.average) * 2 / (age + 1), age=age
        )

    def _refit(self, memory: Memory, positions: Any, gradients: Any, stage: Stage) -> Memory:
        xp, old, window = namespace(memory.log_step), memory.metric, memory.window
        metric, change = estimation.estimate(window, old, reach=xp.where(stage.exploring, 100.0, 2.0))
        # The stiffest directions dominate the force, and they limit the step: keep step × force as it was.
        if gradients is None:
            ratio = (
                norms(xp, metric.whiten(old.color(xp.ones((1, positions.shape[1])))))[0]
                / positions.shape[1] ** 0.5
            )
        else:
            ratio = median(
                xp, (norms(xp, old.force(gradients)) + 1e-30) / (norms(xp, metric.force(gradients)) + 1e-30)
            )
        log_step = memory.log_step + xp.nan_to_num(xp.log(ratio), posinf=0, neginf=0)
        log_step = xp.minimum(log_step, xp.maximum(memory.log_step, 0.5))
        window = jax.tree.map(xp.zeros_like, window)._replace(origin=median(xp, positions))
        return memory._replace(
            log_step=log_step,
            average=log_step,
            age=xp.zeros(()),
            metric=metric,
            window=window,
            change=change,
            awaits_fit=xp.asarray(False),
        )


@tuner_for.register
def _(kernel: RandomWalk, options: Options) -> Tuner:
    return StepTuner(options, field="scale", default_acceptance=0.234)


@tuner_for.register
def _(kernel: MALA, options: Options) -> Tuner:
    return StepTuner(options, power=2, default_acceptance=0.574)
