"""Elliptical slice sampling."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from mcjax import parts
from mcjax.mcmc.shrinkage import ShrinkingKernel
from mcjax.parts import (
    LogDensity,
    State,
    pytree_dataclass,
    ravel,
    settle,
    unravel_like,
)


@pytree_dataclass
class EllipticalSlice(ShrinkingKernel):
    """Slice along the ellipse mean + (x − mean) cos θ + L ξ sin θ (Murray, Adams and MacKay 2010).

    What is sliced is π / N(mean, L Lᵀ): the likelihood, if that Gaussian is the prior. It has no step
    size. Any Gaussian is exact, but a step takes more evaluations the further it is from π, and the
    chain sticks in tails that are heavier than the Gaussian's.

    Args:
        logdensity: log π, up to a constant: the whole of it, the prior included.
        mean: one number, or one for each coordinate.
        metric: the covariance L Lᵀ; see `Metric`.

    >>> kernel = EllipticalSlice(lambda x: -0.5 * x @ x)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> int(info.num_evaluations)
    1
    """

    logdensity: LogDensity
    _: KW_ONLY
    mean: Any = 0.0
    metric: Any = None

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        settle(
            self,
            mean=parts.check_number("mean", parts.per_coordinate("mean", self.mean)),
            metric=parts.as_metric(self.metric),
        )

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        position = parts.start(self, position)
        parts.check_fits("mean", self.mean, position)
        return parts.evaluate(self.logdensity, position)

    def _curve(self, state: State, noise: jax.Array, uniform: jax.Array) -> tuple[Any, Any, Any, Any]:
        white = self.metric.whiten(self._offset(state))
        curve = self.metric.color(noise), jnp.sum(noise**2 - white**2), jnp.sum(noise * white)
        angle = 2 * math.pi * uniform
        return curve, angle - 2 * math.pi, angle, angle

    def _along(self, state: State, curve: Any, t: jax.Array) -> tuple[State, jax.Array]:
        axis, gap, overlap = curve
        sine = jnp.sin(t)
        y = ravel(state.position) - 2 * jnp.sin(t / 2) ** 2 * self._offset(state) + sine * axis
        proposed = parts.evaluate(self.logdensity, unravel_like(state.position)(y))
        gaussian_fall = sine * (sine * gap / 2 + jnp.cos(t) * overlap)
        return proposed, proposed.logdensity - state.logdensity + gaussian_fall

    def _offset(self, state: State) -> jax.Array:
        x = ravel(state.position)
        return x - jnp.asarray(self.mean, x.dtype)
