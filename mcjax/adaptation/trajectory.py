"""Tuning the Hamiltonian kernels: a step size that avoids divergences, and HMC's trajectory length."""

import dataclasses
import math
from typing import Any, NamedTuple

from mcjax.adaptation.step_size import Memory, StepTuner, flat
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner, tuner_for, when
from mcjax.adaptation.width import Length, if_usable, widest
from mcjax.core.metric import Identity
from mcjax.core.pytree import evolve, namespace
from mcjax.mcmc.hmc import HMC
from mcjax.mcmc.integrators import Leapfrog, has_failed
from mcjax.mcmc.nuts import NUTS

MOST_LEAPFROG = 1000
_MOST_CAUTIOUS = 0.98  # the highest acceptance that failed trajectories can demand
_LONGEST_STEP = 1.53  # a little over a quarter turn of a standard normal
_FREE_OVERSHOOT = 1.72 / _LONGEST_STEP  # up to √3, the fitted leapfrog is exact for a standard normal
_COST_EXPONENT = 0.75


class Extra(NamedTuple):
    failures: Any
    """A running rate of trajectories with a gross energy error."""
    acceptance: Any
    """A running mean."""
    exploring: Any
    num_steps: Any
    num_fits: Any
    """Windows that have ended since the exploration did."""
    length: Length | None


def _whole(steps: Any) -> Any:
    return namespace(steps).clip(steps, 1, MOST_LEAPFROG).astype("int32")


def _is_provisional(memory: Memory) -> Any:
    """Whether this is the first window that can find slow directions for a low-rank metric.

    Tuning the trajectory to those directions would be a waste, since the fit then removes them.
    """
    keeps_sample = memory.window is not None and memory.window.sample is not None
    return keeps_sample & ~memory.extra.exploring & (memory.extra.num_fits == 0)


@dataclasses.dataclass(frozen=True)
class HamiltonianTuner(StepTuner):
    """Raises the target acceptance while trajectories fail.

    The mean acceptance hides a few chains stuck where curvature is high, and they are the ones that
    bias a run. Failures only raise the target and are left out of the mean, since at a wall of the
    support no step size is small enough.
    """

    def init(self, kernel: Any, states: Any) -> Memory:
        xp = namespace(states)
        extra = Extra(xp.zeros(()), xp.zeros(()), xp.asarray(True), xp.zeros(()), xp.zeros(()), None)
        return super().init(kernel, states)._replace(extra=extra)

    def _is_fitted(self, kernel: Any) -> bool:
        return isinstance(kernel.integrator, Leapfrog) and self.options.metric != "keep"

    def apply(self, kernel: Any, memory: Memory) -> Any:
        kernel, xp = super().apply(kernel, memory), namespace(memory.log_step)
        if not self._is_fitted(kernel):
            return kernel
        # Far from the mass the plain method is better: its errors downhill favour accepting.
        return evolve(
            kernel, integrator=evolve(kernel.integrator, frequency=xp.where(memory.extra.exploring, 0.0, 1.0))
        )

    def _acceptance(self, xp: Any, info: Any) -> tuple[Any, Any]:
        """The acceptance that the step size accounts for, and the share of near failures."""
        steps = xp.asarray(info.num_gradients, float)
        sound_steps = xp.maximum(steps - has_failed(info), 1)
        return (info.acceptance_probability * steps / sound_steps).mean(), 0.0

    def _ceiling(self, kernel: Any, memory: Memory) -> Any:
        return math.log(_LONGEST_STEP) if self._is_fitted(kernel) else 30.0

    def _steer(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        xp, extra, num_chains = namespace(memory.log_step), memory.extra, len(step.info.accepted)
        acceptance, near_failures = self._acceptance(xp, step.info)
        failures = xp.asarray(has_failed(step.info), float).mean() + near_failures
        rate = min(num_chains / 1000 + 0.005, 0.1)
        failures = xp.where(
            stage.exploring, 0, extra.failures + rate * (xp.minimum(failures, 0.1) - extra.failures)
        )
        rejection = (1 - self.target) / (1 + failures / 0.001)
        rejection = xp.maximum(rejection, min(1 - _MOST_CAUTIOUS, 1 - self.target))
        # Relative to the rejection rate aimed at, so that a high target is reached as quickly as a low one.
        excess = xp.maximum(0.2 * (1 - (1 - acceptance) / rejection), -0.8)
        num_fits = xp.where(stage.exploring, 0, extra.num_fits + stage.ends_window)
        typical = extra.acceptance + rate * (xp.nan_to_num(acceptance) - extra.acceptance)
        extra = Extra(failures, typical, stage.exploring, extra.num_steps + 1, num_fits, extra.length)
        memory = memory._replace(extra=extra)
        ceiling = xp.where(stage.exploring, 30.0, self._ceiling(kernel, memory))
        return self._nudge(memory, excess, num_chains, stage, ceiling)


@dataclasses.dataclass(frozen=True)
class TrajectoryTuner(HamiltonianTuner):
    """Adds the trajectory length, by SNAPER (Sountsov and Hoffman 2021).

    The criterion is the mean squared change of √(var(u) + u²), where u is the whitened position along
    its widest direction, divided by a power of the duration. SNAPER's own u² lets heavy tails
    dominate. A power below 1 allows for a step's fixed costs.
    """

    def init(self, kernel: Any, states: Any) -> Memory:
        memory, xp = super().init(kernel, states), namespace(states)
        centre = flat(states.position).mean(0)
        start = xp.log(xp.asarray(math.pi / 2, float))
        direction = xp.cos(xp.arange(len(centre), dtype=float))
        length = Length(
            start, centre, direction, xp.ones(()), xp.ones_like(centre), xp.ones(()), xp.zeros(()), start
        )
        return memory._replace(extra=memory.extra._replace(length=length))

    def _angle(self, kernel: Any, step_size: Any) -> Any:
        """The time that one step advances the true trajectory by."""
        xp = namespace(step_size)
        return 2 * xp.arcsin(xp.minimum(step_size / 2, 1)) if self._is_fitted(kernel) else step_size

    def _step(self, kernel: Any, angle: Any) -> Any:
        xp = namespace(angle)
        return 2 * xp.sin(xp.minimum(angle, math.pi) / 2) if self._is_fitted(kernel) else angle

    @staticmethod
    def _duration(length: Length) -> Any:
        xp = namespace(length.variance)
        return xp.exp(length.log_ratio) * xp.sqrt(length.variance)

    def _plan(self, kernel: Any, log_step: Any, duration: Any) -> tuple[Any, Any]:
        """The jitter, and the fractional number of steps. A short trajectory has little to resonate with."""
        xp = namespace(log_step)
        turns = (
            duration if self._is_fitted(kernel) else duration / xp.exp(log_step)
        )  # of the stiffest direction
        jitter = xp.clip(0.4 * (turns - 1.5), 0.15, 0.6)
        return jitter, duration / self._angle(kernel, xp.exp(log_step) * (1 - jitter / 2))

    def _next_trajectory(self, kernel: Any, memory: Memory) -> tuple[Any, Any]:
        """The jitter and the number of steps."""
        xp, extra = namespace(memory.log_step), memory.extra
        jitter, steps = self._plan(kernel, memory.log_step, self._duration(extra.length))
        steps = steps + extra.num_steps * (5**0.5 - 1) / 2 % 1  # rounds up or down, and is right on average
        # Trajectories lengthen the longer the search for the mass goes on, up to a limit that lifts after it.
        steps = xp.where(
            extra.exploring, xp.minimum(2 + extra.num_steps / 10, 40), xp.minimum(steps, 4 * extra.num_steps)
        )
        steps = xp.where(memory.awaits_fit, xp.minimum(steps, 6), steps)  # any points serve that fit
        steps = xp.where(_is_provisional(memory), xp.minimum(steps, 16), steps)
        return jitter, _whole(steps)

    def apply(self, kernel: Any, memory: Memory) -> Any:
        jitter, steps = self._next_trajectory(kernel, memory)
        return evolve(super().apply(kernel, memory), jitter=jitter, num_leapfrog=steps)

    def freeze(self, kernel: Any, memory: Memory) -> Any:
        xp = namespace(memory.log_step)
        duration = xp.exp(memory.extra.length.log_duration)
        jitter, steps = self._plan(kernel, memory.average, duration)
        steps = xp.maximum(xp.ceil(steps - 0.2), 1)
        log_step = xp.minimum(memory.average, xp.log(self._step(kernel, duration / steps) / (1 - jitter / 2)))
        log_step += xp.where(steps == 1, xp.log(self._overshoot(kernel, memory)), 0)
        kernel = super().apply(kernel, memory._replace(log_step=log_step))
        return evolve(kernel, jitter=jitter, num_leapfrog=_whole(steps))

    def _overshoot(self, kernel: Any, memory: Memory) -> Any:
        """The factor for a lone step that is nearly always accepted, which shows a nearly normal target.

        Turning a normal by θ gives autocorrelation times (1 + c)/(1 − c) for means and (1 + c²)/(1 − c²)
        for variances, where c = cos θ. Their sum is least at 105°, and the longer step costs nothing.
        """
        if not self._is_fitted(kernel):
            return 1.0
        xp = namespace(memory.log_step)
        return _FREE_OVERSHOOT ** xp.clip((memory.extra.acceptance - 0.93) / 0.05, 0, 1)

    def _acceptance(self, xp: Any, info: Any) -> tuple[Any, Any]:
        chance, sound = xp.asarray(info.acceptance_probability, float), ~has_failed(info)
        # With few chains, one that failed says little; with no survivor among many, the step is too long.
        prior = 1 / len(chance)
        acceptance = ((chance * sound).sum() + 1e-9 * self.target * prior) / (sound.sum() + 1e-9)
        return acceptance, 0.2 * (sound & (chance < 1e-3)).mean()

    def _ceiling(self, kernel: Any, memory: Memory) -> Any:
        xp = namespace(memory.log_step)
        whole = xp.log(self._step(kernel, self._duration(memory.extra.length)) / 0.925)
        return xp.minimum(super()._ceiling(kernel, memory), whole)

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        length, old = if_usable(self._learn(kernel, memory, step, stage), memory.extra.length), memory.metric
        memory = memory._replace(extra=memory.extra._replace(length=length))
        memory = super().update(kernel, memory, step, stage)

        def carried_over(length: Length) -> Length:
            xp = namespace(length.variance)
            direction = memory.metric.whiten(old.color(length.direction / xp.linalg.norm(length.direction)))
            shrinkage = xp.linalg.norm(direction)
            variance = xp.clip(length.variance * shrinkage**2, 1, xp.maximum(length.variance, 1))
            return if_usable(length._replace(direction=direction / shrinkage, variance=variance), length)

        if memory.window is not None:
            length = when(stage.ends_window, carried_over, length)
        return memory._replace(extra=memory.extra._replace(length=length))

    def _learn(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Length:
        xp, length, metric = namespace(memory.log_step), memory.extra.length, memory.metric or Identity()
        positions, num_chains = flat(step.after.position), len(step.info.accepted)
        rate = min(0.02 + num_chains / 400, 0.2)
        length, unit, after = widest(length, metric, positions, rate, stage.exploring)
        variance = length.variance + rate * (
            xp.minimum((after**2).mean(), 10 * length.variance) - length.variance
        )

        before = after + metric.whiten(flat(step.before.position) - positions) @ unit
        fold = xp.sqrt(length.variance + after**2)
        change = fold - xp.sqrt(length.variance + before**2)
        jump = (change**2).mean()
        duration = self._duration(length)
        jitter, num_leapfrog = self._next_trajectory(kernel, memory)
        elapsed = num_leapfrog * self._angle(kernel, xp.exp(memory.log_step) * (1 - jitter / 2))
        slope = (2 * change * after / fold * (flat(step.after.momentum) @ unit)).mean()
        typical = xp.where(length.jump > 0, length.jump + rate * (jump - length.jump), jump)
        exponent = _COST_EXPONENT * (1 - 1 / num_leapfrog)  # one step costs the same however short
        elasticity = xp.clip((elapsed * slope - exponent * jump) / (typical + 1e-30), -2, 2)
        # The criterion's slope cannot see that longer trajectories hit walls more often.
        elasticity += xp.log1p(-0.99 * xp.asarray(has_failed(step.info), float).mean())
        log_ratio = xp.clip(length.log_ratio + rate / 2 * xp.nan_to_num(elasticity), -12, math.log(4))
        log_duration = length.log_duration + (xp.log(duration) - length.log_duration) * 2 / (memory.age + 2)
        learned = length._replace(
            log_ratio=log_ratio, variance=variance, jump=typical, log_duration=log_duration
        )
        return when(stage.exploring | memory.awaits_fit | _is_provisional(memory), lambda _: length, learned)


@tuner_for.register
def _(kernel: NUTS, options: Options) -> Tuner:
    return HamiltonianTuner(options)


@tuner_for.register
def _(kernel: HMC, options: Options) -> Tuner:
    return TrajectoryTuner(options)
