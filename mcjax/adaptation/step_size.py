"""The rules for the size of a step."""

import dataclasses
import math
from typing import Any, NamedTuple

from mcjax.adaptation.rule import Advice, Chains, Rule, finite, forgetting, median, norms
from mcjax.core.tunable import Settings, setting

_LOG_LIMITS = (-60, 30)  # keep a step inside float32, however long nothing or everything is accepted
LONGEST_TURN = 1.53  # for the fitted leapfrog: a little over a quarter turn. Further only undoes the move
_TOLERATED_FAILURES = 0.001  # this rate of failed trajectories halves the rejection rate aimed at
_MOST_CAUTIOUS = 0.98  # the highest acceptance that they can demand, since at a wall no step is small enough
_NEAR_FAILURE = 0.2  # the weight of a trajectory that is all but sure to be rejected: it warns of failures


def frequency(chains: Chains) -> Any:
    """That to which the kernel's leapfrog is fitted; 0 for the plain one, or another integrator."""
    value = setting(chains.kernel, "integrator.frequency")
    return 0.0 if value is None else value


def sound_acceptance(chains: Chains) -> Any:
    """The mean acceptance that the step size accounts for, which leaves out the points that failed."""
    chance, failed = chains.acceptance, chains.failed
    if failed is None:
        return chance.mean()
    if setting(chains.info, "tree_depth") is not None:  # each chain's is a mean over its points
        num_points = setting(chains.info, "num_gradients")
        return (chance * num_points / chains.xp.maximum(num_points - failed, 1)).mean()
    # With few chains, one that failed says little; with no survivor among many, the step is too long.
    prior = 1e-9 * (chains.tunable.acceptance or 0) / len(chance)
    return ((chance * ~failed).sum() + prior) / ((~failed).sum() + 1e-9)


class _Steering(NamedTuple):
    average: Any  # of the log step in this window, with later steps weighing more
    failures: Any  # a running rate


@dataclasses.dataclass(frozen=True)
class StepSize(Rule):
    """Steer the mean acceptance probability of all chains to its target, by Robbins–Monro on the log step.

    The mean hides a few chains stuck where curvature is high, and they are the ones that bias a run. So
    failed trajectories raise the target.
    """

    def init(self, chains: Chains) -> tuple[_Steering, Settings]:
        return _Steering(chains.tunable.log_length(chains.step), chains.xp.zeros(())), {}

    def update(self, memory: _Steering, chains: Chains) -> tuple[_Steering, Settings]:
        xp, stage, target = chains.xp, chains.stage, chains.tunable.acceptance or 0.0
        acceptance, failures = sound_acceptance(chains), memory.failures
        excess = acceptance - target
        if chains.failed is not None:
            failures = xp.where(stage.exploring, 0, _failure_rate(failures, chains))
            rejection = xp.maximum(
                (1 - target) / (1 + failures / _TOLERATED_FAILURES), 1 - max(_MOST_CAUTIOUS, target)
            )
            excess = _relative_excess(xp, acceptance, rejection)
        # More chains mean less noise, and so allow a higher gain.
        gain = (1 + stage.length / min(3 + chains.num_chains / 4, 20)) ** -0.6
        taken = chains.tunable.log_length(chains.step)  # later rules may have had a say in it
        log_step = _bounded(taken + gain * finite(xp, excess), chains)
        average = memory.average + (taken - memory.average) * 2 / (stage.length + 1)
        return _Steering(average, failures), with_log_step(chains, log_step)

    def freeze(self, memory: _Steering, chains: Chains) -> Settings:
        return with_log_step(chains, memory.average)


def with_log_step(chains: Chains, log_step: Any) -> Settings:
    tunable, step = chains.tunable, chains.step
    return {tunable.step or "": tunable.stretched(step, log_step - tunable.log_length(step))}


def _failure_rate(before: Any, chains: Chains) -> Any:
    rate = (chains.failed + _NEAR_FAILURE * (~chains.failed & (chains.acceptance < 1e-3))).mean()
    return before + forgetting(chains.num_chains) * (chains.xp.minimum(rate, 0.1) - before)


def _relative_excess(xp: Any, acceptance: Any, rejection: Any) -> Any:
    """Scaled to the rejection rate aimed at, so that a high target is reached as quickly as 0.8 is."""
    return xp.maximum(0.2 * (1 - (1 - acceptance) / rejection), -0.8)


def _bounded(log_step: Any, chains: Chains) -> Any:
    xp, (lowest, highest) = chains.xp, _LOG_LIMITS
    if chains.tunable.best is not None:  # never above the best, and in the end not under a third of it
        highest = math.log(chains.tunable.best / chains.positions.shape[1] ** 0.5)  # type: ignore[assignment]
        lowest = xp.where(chains.stage.final, highest - math.log(3), lowest)
    highest = xp.minimum(highest, xp.log(LONGEST_TURN / xp.maximum(frequency(chains), 1e-30)))
    return xp.minimum(xp.maximum(log_step, lowest), highest)


@dataclasses.dataclass(frozen=True)
class Pace(Rule):
    """While exploring, give each chain a step size of its own. The common one follows their median.

    Dispersed starts meet curvatures that differ by orders of magnitude, so no common step moves them all.
    """

    def suits(self, chains: Chains) -> bool:
        return super().suits(chains) and chains.log_paces is not None

    def init(self, chains: Chains) -> tuple[tuple[()], Advice]:
        return (), Advice({}, log_paces=_safe_paces(chains))

    def update(self, memory: tuple[()], chains: Chains) -> tuple[tuple[()], Settings | Advice]:
        xp, stage, path = chains.xp, chains.stage, chains.tunable.step or ""
        excess = chains.acceptance - (chains.tunable.acceptance or 0)
        log_paces = xp.clip(chains.log_paces + excess, -60, 15)
        shared = xp.where(stage.ends_window, median(xp, log_paces), 0)
        step = xp.where(
            stage.exploring, chains.tunable.stretched(setting(chains.mover, path), shared), chains.step
        )
        return (), Advice({path: step}, log_paces=log_paces - shared)


def _safe_paces(chains: Chains) -> Any:
    """At unit distance from a mode the gradient is the curvature, so it tells a stable first step."""
    if chains.gradients is None:
        return None
    xp, force = chains.xp, chains.metric_of(chains.kernel).force(chains.gradients)
    return xp.clip(-xp.log(norms(xp, force) + 1e-30) / 2 - chains.tunable.log_length(chains.step), -60, 0)
