"""Warm-up for a pseudo-marginal random walk, such as PMMH.

Noise in the likelihood caps the acceptance rate, so steering it to 0.234 could shrink the step to nothing.
The best step hardly depends on the noise: about 2.5 / √d posterior deviations.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from mcjax.adaptation.step_size import Memory, StepTuner
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner
from mcjax.core.pytree import evolve, size

_ACCEPTANCE = 0.07  # only while the metric is still far too wide does a sound estimator accept less
_SLACK = 3.0  # how much shorter than the best the final step may be


@dataclasses.dataclass(frozen=True)
class NoisyWalkTuner(Tuner):
    """Tunes the `RandomWalk` inside a pseudo-marginal kernel."""

    options: Options

    @property
    def _walk(self) -> StepTuner:
        return StepTuner(self.options, field="scale", default_acceptance=_ACCEPTANCE)

    def init(self, kernel: Any, states: Any) -> Memory:
        return self._walk.init(kernel.kernel, states)

    def apply(self, kernel: Any, memory: Memory) -> Any:
        return evolve(kernel, kernel=self._walk.apply(kernel.kernel, memory))

    def freeze(self, kernel: Any, memory: Memory) -> Any:
        return self.apply(kernel, memory._replace(log_step=memory.average))

    def is_unsettled(self, memory: Memory) -> Any:
        return self._walk.is_unsettled(memory)

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        memory = self._walk.update(kernel.kernel, memory, step, stage)
        if memory.window is None or self.options.target_acceptance is not None:
            return memory
        best = math.log(2.5 / math.sqrt(size(step.after.position) / len(step.info.accepted)))
        least = jnp.where(stage.final, best - math.log(_SLACK), -jnp.inf)
        return memory._replace(
            log_step=jnp.clip(memory.log_step, least, best), average=jnp.clip(memory.average, least, best)
        )
