"""What the kernels that move a flat vector under a metric have in common."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks
from mcjax.core.kernel import GradientState, Kernel, differentiate
from mcjax.core.metric import as_metric
from mcjax.core.pytree import PyTree, settle, size
from mcjax.core.random import Key


def start(kernel: Any, position: PyTree) -> PyTree:
    """A user's position as JAX arrays, checked against the kernel's metric."""
    position = jax.tree.map(jnp.asarray, kernel.cast(position))
    kernel.metric.check_fits(size(position))
    return position


class GradientKernel(Kernel):
    """Checks and `init` for a kernel with the fields `logdensity`, `step_size` and `metric`."""

    continuous = True

    def __post_init__(self: Any) -> None:
        checks.function("logdensity", self.logdensity)
        settle(self, step_size=checks.positive("step_size", self.step_size), metric=as_metric(self.metric))

    def init(self: Any, position: PyTree, key: Key) -> Any:
        checks.single("step_size", self.step_size)
        state: GradientState = differentiate(self.logdensity, start(self, position))
        return state
