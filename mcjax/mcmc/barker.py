"""The Barker proposal."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from chex import Numeric, PRNGKey

from mcjax import parts
from mcjax.parts import (
    GradientKernel,
    GradientState,
    LogDensity,
    Tunable,
    pytree_dataclass,
    ravel,
    unravel_like,
)


@pytree_dataclass
class Barker(GradientKernel):
    """A random walk in which the gradient chooses the sign of each step (Livingstone and Zanella 2022).

    In each whitened coordinate it draws z ~ N(0, σ²), and steps by w = z with probability
    sigmoid(z ∂log π(x)), or else by w = −z. The Hastings ratio is the product of
    sigmoid(−w ∂log π(y)) / sigmoid(w ∂log π(x)). No gradient, however steep, lengthens a step, so it forgives
    a poor step size or a start in the tails, where `MALA` sticks.

    Args:
        logdensity: log π, up to a constant.
        step_size: σ, a length. Warm-up aims to accept 57% of the proposals.
        metric: the covariance whose whitened coordinates it steps along; see `Metric`.

    >>> kernel = Barker(lambda x: x - jnp.exp(x), step_size=1.0)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(50.0, 0), jax.random.key(1))
    >>> bool(45 < state.position < 50)
    True
    """

    logdensity: LogDensity
    step_size: Numeric
    _: KW_ONLY
    metric: Any = None

    tunable = Tunable(acceptance=0.574)

    def __call__(self, state: GradientState, key: PRNGKey) -> tuple[GradientState, tuple[jax.Array, ...]]:
        return self._move(state, *self._draw(state, key))

    def ways_to_couple(self) -> parts.Couplings:
        """By "metropolis", in which chains share their proposals coordinate by coordinate, or "maximal"."""

        def here(state: GradientState) -> jax.Array:
            x = ravel(state.position)
            return self.metric.whiten(x) / jnp.asarray(self.step_size, x.dtype)

        def log_density(state: GradientState, y: jax.Array) -> jax.Array:
            step = y - here(state)
            return jax.nn.log_sigmoid(step * self._slope(state)) - step**2 / 2

        return parts.couple_sampled(
            lambda state, key: here(state) + self._draw(state, key)[0],
            log_density,
            lambda state, y, uniform: self._move(state, y - here(state), uniform),
        )

    def _slope(self, state: GradientState) -> jax.Array:
        """The gradient in whitened coordinates, in units of σ."""
        force = self.metric.force(ravel(state.gradient))
        return jnp.asarray(self.step_size, force.dtype) * force

    def _draw(self, state: GradientState, key: PRNGKey) -> tuple[jax.Array, jax.Array]:
        """A step in units of σ, and the uniform that will judge it."""
        slope = self._slope(state)
        z, uniforms = parts.normal_and_uniform(key, slope, 1 + slope.size)
        return jnp.where(uniforms[1:] < jax.nn.sigmoid(z * slope), z, -z), uniforms[0]

    def _move(
        self, state: GradientState, step: jax.Array, uniform: jax.Array
    ) -> tuple[GradientState, tuple[jax.Array, ...]]:
        y = ravel(state.position) + self.metric.color(jnp.asarray(self.step_size, step.dtype) * step)
        proposed = parts.differentiate(self.logdensity, unravel_like(state.position)(y))
        there, back = step * self._slope(state), -step * self._slope(proposed)
        hastings = jnp.sum(jax.nn.log_sigmoid(back) - jax.nn.log_sigmoid(there))  # exp would overflow
        return parts.conclude(state, proposed, hastings, uniform)
