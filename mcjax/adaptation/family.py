"""Tuners for the other single kernels that have a step to tune."""

from typing import Any

from mcjax.adaptation.noisy_walk import NoisyWalkTuner
from mcjax.adaptation.step_size import Memory, StepTuner
from mcjax.adaptation.tuner import Options, Tuner, tuner_for
from mcjax.core.pytree import evolve, namespace, pytree_dataclass
from mcjax.mcmc.autoregressive import Autoregressive
from mcjax.mcmc.delayed_acceptance import DelayedAcceptance
from mcjax.mcmc.manifold_langevin import ManifoldLangevin, StochasticNewton
from mcjax.mcmc.pseudo_marginal import PseudoMarginal
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.mcmc.skew_langevin import SkewLangevin
from mcjax.mcmc.slice import Slice
from mcjax.mcmc.underdamped import UnderdampedLangevin


class _IndirectTuner(StepTuner):
    """For a kernel whose step is not a field of its own."""

    def _view(self, kernel: Any) -> Any:
        """Something with the step, and any metric to fit, as its fields."""
        raise NotImplementedError

    def _with(self, kernel: Any, view: Any) -> Any:
        raise NotImplementedError

    def init(self, kernel: Any, states: Any) -> Memory:
        return super().init(self._view(kernel), states)

    def apply(self, kernel: Any, memory: Memory) -> Any:
        return self._with(kernel, super().apply(self._view(kernel), memory))

    def scaled(self, kernel: Any, log_factor: Any) -> Any:
        return self._with(kernel, super().scaled(self._view(kernel), log_factor))


class _InnerTuner(_IndirectTuner):
    def _view(self, kernel: Any) -> Any:
        return kernel.kernel

    def _with(self, kernel: Any, view: Any) -> Any:
        return evolve(kernel, kernel=view)


@pytree_dataclass
class _Tangent:
    step_size: Any


class _CrankNicolsonTuner(_IndirectTuner):
    """The step is tan θ, where the coefficient is cos θ. The metric is the user's prior, and stays."""

    def _view(self, kernel: Any) -> _Tangent:
        xp = namespace(kernel.coefficient)
        return _Tangent(xp.tan(xp.arccos(xp.clip(abs(kernel.coefficient), 1e-3, 1 - 1e-6))))

    def _with(self, kernel: Any, view: _Tangent) -> Any:
        xp = namespace(view)
        return evolve(kernel, coefficient=xp.clip(xp.cos(xp.arctan(view.step_size)), 1e-3, 1 - 1e-6))


@tuner_for.register
def _(kernel: Slice, options: Options) -> Tuner:
    return StepTuner(options, field="width", default_acceptance=0.45)


@tuner_for.register
def _(kernel: UnderdampedLangevin, options: Options) -> Tuner:
    return StepTuner(options, default_acceptance=0.9) if kernel.adjusted else Tuner()


@tuner_for.register
def _(kernel: ManifoldLangevin | StochasticNewton | SkewLangevin, options: Options) -> Tuner:
    return StepTuner(options, power=2, default_acceptance=0.574) if kernel.adjusted else Tuner()


@tuner_for.register
def _(kernel: Autoregressive, options: Options) -> Tuner:
    return _CrankNicolsonTuner(options, default_acceptance=0.25) if kernel.scale is None else Tuner()


@tuner_for.register
def _(kernel: DelayedAcceptance, options: Options) -> Tuner:
    if isinstance(kernel.kernel, RandomWalk):
        return _InnerTuner(options, field="scale", default_acceptance=0.234)
    return Tuner()


@tuner_for.register
def _(kernel: PseudoMarginal, options: Options) -> Tuner:
    return NoisyWalkTuner(options) if isinstance(kernel.kernel, RandomWalk) else Tuner()
