"""Arguments and starts of the kernels that see the position as a vector of coordinates."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.kernel import Kernel, LogDensity, differentiate
from mcjax.core.metric import Metric, as_metric
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, Scalar, ravel, settle, size
from mcjax.core.random import Key


def per_coordinate(name: str, value: PyTree) -> Any:
    """A number as it is; an array or a pytree like the position, as a vector."""
    is_number = not isinstance(value, dict | tuple | list) and np.ndim(value) == 0
    return value if is_number else ravel(as_arrays(value, name))


def check_fits(name: str, value: PyTree, position: PyTree) -> None:
    """Refuse a value unless it has one number, or one for each coordinate of the position."""
    if size(value) not in (1, size(position)):
        raise ValueError(
            f"{name} has {size(value)} entries, but the position has {size(position)}. "
            "Give one number, or one for each coordinate."
        )


class _HasMetric(Protocol):
    @property
    def metric(self) -> Metric: ...

    def cast(self, position: PyTree) -> PyTree: ...


def start(kernel: _HasMetric, position: PyTree) -> PyTree:
    """For `init`: a user's position as JAX arrays, cast by the kernel and checked against its `metric`."""
    position = jax.tree.map(jnp.asarray, kernel.cast(position))
    kernel.metric.check_fits(size(position))
    return position


class GradientKernel(Kernel):
    """The argument checks and the `init` of a kernel whose state is a `GradientState`.

    A subclass lists the fields `logdensity`, `step_size` and `metric` (None by default), and writes
    `__call__`. There `self.metric` is always a `Metric`.
    """

    logdensity: LogDensity
    step_size: Scalar
    metric: Any

    continuous = True

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        settle(self, step_size=checks.positive("step_size", self.step_size), metric=as_metric(self.metric))

    def init(self, position: PyTree, key: Key) -> Any:
        checks.single("step_size", self.step_size)
        return differentiate(self.logdensity, start(self, position))
