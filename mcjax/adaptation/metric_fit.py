"""The rule for the metric."""

import dataclasses
from typing import Any, NamedTuple

import jax

from mcjax.adaptation import metric_estimation as estimation
from mcjax.adaptation.rule import Advice, Chains, Rule, finite, median, norms, when
from mcjax.adaptation.step_size import with_log_step
from mcjax.core.metric import Dense, Diagonal, Metric
from mcjax.core.tunable import Settings, setting

_UNSETTLED = 4.0  # a scale that changes by more than this factor is not yet known
_EXPLORING_REACH = 100.0  # a scale may exceed the chains' spread by this much while they are still spreading


class _Memory(NamedTuple):
    window: estimation.Window
    awaits_fit: Any
    """A dense metric in many dimensions is yet to be fitted, and its window is gathering enough points."""
    has_fitted: Any
    """A window has ended since the exploration did."""


class _Fit(NamedTuple):
    memory: _Memory
    metric: Metric
    log_step: Any
    unsettled: Any


@dataclasses.dataclass(frozen=True)
class MetricFit(Rule):
    """At the end of each window, fit the metric to the chains' positions and gradients.

    The step is rescaled to suit it. Under `metric="auto"` beyond 64 dimensions it starts diagonal, and
    becomes low-rank or dense if a window shows that this would pay.
    """

    def suits(self, chains: Chains) -> bool:
        return super().suits(chains) and chains.tunable.metric is not None

    def init(self, chains: Chains) -> tuple[_Memory, Settings]:
        xp, dimension, given = chains.xp, chains.positions.shape[1], chains.metric_of(chains.kernel)
        given.check_fits(dimension)
        kind = estimation.default_kind(dimension) if chains.metric_kind == "auto" else chains.metric_kind
        metric = estimation.converted(given, kind, dimension, xp)
        memory = _Memory(
            _opened(chains, metric, chains.positions.mean(0)), xp.asarray(False), xp.asarray(False)
        )
        # The metric takes over the proportions of a step that has a size for each coordinate.
        even = xp.ones_like(chains.step, float) * xp.exp(xp.log(chains.step).mean())
        return memory, self._settings(chains, metric) | {chains.tunable.step or "": even}

    def update(self, memory: _Memory, chains: Chains) -> tuple[_Memory, Advice]:
        xp, stage, metric = chains.xp, chains.stage, chains.metric_of(chains.kernel)

        def observe(window: estimation.Window) -> estimation.Window:
            accepted = setting(chains.info, "accepted")
            moves = xp.asarray(chains.acceptance if accepted is None else accepted, float).mean()
            moves = moves * chains.share * chains.num_chains
            return estimation.observe(window, metric, chains.positions, chains.gradients, moves)

        memory = memory._replace(window=when(~stage.final, observe, memory.window))
        enough = memory.window.num_moves >= estimation.POINTS_PER_DIMENSION * chains.positions.shape[1]
        fit = _Fit(memory, metric, chains.tunable.log_length(chains.step), memory.awaits_fit)
        fit = when(stage.ends_window & (enough | ~memory.awaits_fit), lambda fit: _refit(fit, chains), fit)
        restart = type(fit.metric) is not type(metric)
        settings = self._settings(chains, fit.metric) | with_log_step(chains, fit.log_step)
        return fit.memory, Advice(settings, fit.unsettled, restart, _is_provisional(fit.memory, chains))

    @staticmethod
    def _settings(chains: Chains, metric: Metric) -> Settings:
        settings: Settings = {chains.tunable.metric or "": metric}
        if "integrator.frequency" in chains.tunable.fields:
            settings["integrator.frequency"] = _frequency(chains)
        return settings


def _frequency(chains: Chains) -> Any:
    """Fit the leapfrog to the metric's Gaussian. Far from the mass, the plain one's errors favour moving."""
    return chains.xp.where(chains.stage.exploring, 0.0, 1.0)


def _is_provisional(memory: _Memory, chains: Chains) -> Any:
    """Tuning a trajectory to slow directions is a waste when the next fit is about to remove them."""
    return memory.awaits_fit | ((memory.window.sample is not None) & ~memory.has_fitted)


def _opened(chains: Chains, metric: Metric, origin: Any) -> estimation.Window:
    is_settled = isinstance(metric, Dense) or (isinstance(metric, Diagonal) and chains.metric_kind != "auto")
    return estimation.open_window(metric, origin, chains.gradients is not None, keeps_sample=not is_settled)


def _refit(fit: _Fit, chains: Chains) -> _Fit:
    xp, stage, window = chains.xp, chains.stage, fit.memory.window
    reach = xp.where(stage.exploring, _EXPLORING_REACH, estimation.SETTLED_REACH)
    metric, change = estimation.estimate(window, fit.metric, reach)
    unsettled, origin = change > _UNSETTLED, median(xp, chains.positions)
    log_step = _rescaled(fit.log_step, fit.metric, metric, chains)
    memory = _Memory(
        jax.tree.map(xp.zeros_like, window)._replace(origin=origin), xp.asarray(False), ~stage.exploring
    )
    weighs_evidence = stage.restart_length and chains.metric_kind == "auto" and window.sample is not None
    goes_on = weighs_evidence and not (stage.may_repeat and (unsettled or chains.advice.repeat))
    if goes_on and (costlier := _warranted(window, metric, chains)):
        metric, awaits_fit = costlier, xp.asarray(isinstance(costlier, Dense))
        memory = memory._replace(window=_opened(chains, metric, origin), awaits_fit=awaits_fit)
    return _Fit(memory, metric, log_step, unsettled)


def _rescaled(log_step: Any, old: Metric, new: Metric, chains: Chains) -> Any:
    """The stiffest directions dominate the force, and they limit the step: keep step × force as it was."""
    xp, gradients = chains.xp, chains.gradients
    if gradients is None:
        ratio = (new.whiten(old.color(xp.ones(chains.positions.shape[1]))) ** 2).mean() ** 0.5
    else:
        before, after = (norms(xp, metric.force(gradients)) + 1e-30 for metric in (old, new))
        ratio = median(xp, before / after)
    return log_step + finite(xp, xp.log(ratio))


def _warranted(window: estimation.Window, metric: Metric, chains: Chains) -> Metric | None:
    """A metric of a costlier kind, if the window shows that it would pay."""
    xp, dimension = chains.xp, len(window.origin)
    kind = estimation.warranted_kind(window, metric, chains.num_chains * chains.stage.restart_length)
    if kind == "diagonal" or (kind == "low_rank" and not isinstance(metric, Diagonal)):
        return None
    start = estimation.converted(metric, "low_rank", dimension, xp)
    low_rank = estimation.estimate(window, start, estimation.SETTLED_REACH)[0]
    return estimation.converted(low_rank, "dense", dimension, xp) if kind == "dense" else low_rank
