"""Overdamped Langevin steps, unadjusted and Metropolis-adjusted."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    GradientInfo,
    GradientKernel,
    GradientState,
    LogDensity,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
    unravel_like,
)


class ScheduledState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    gradient: ArrayTree
    step: jax.Array


class ScheduledInfo(NamedTuple):
    step_size: jax.Array
    """Under a schedule, weight the draws by it."""
    nonfinite: jax.Array
    """The density, its gradient or the step was not finite. The chain stayed."""
    num_gradients: jax.Array


def step_or_schedule(step_size: Any) -> Any:
    if not callable(step_size):
        return parts.check_positive("step_size", step_size)
    parts.check_number("step_size(0)", step_size(0), lambda h: h >= 0, "at least 0")
    return step_size


@pytree_dataclass
class _Langevin(GradientKernel):
    logdensity: LogDensity
    step_size: Numeric
    _: KW_ONLY
    metric: Any = None

    def _force(self, state: GradientState) -> jax.Array:
        return self.metric.force(ravel(state.gradient))

    def _propose(self, state: GradientState, noise: jax.Array) -> GradientState:
        h = jnp.asarray(self.step_size, noise.dtype)
        step = self.metric.color(h * self._force(state) + jnp.sqrt(2 * h) * noise)
        return parts.differentiate(
            self.logdensity, unravel_like(state.position)(ravel(state.position) + step)
        )


@pytree_dataclass
class ULA(_Langevin):
    """The unadjusted Langevin algorithm: x′ = x + h Σ ∇log π(x) + √(2h) L ξ, with Σ = L Lᵀ the metric.

    It is biased: on N(0, 1) its stationary variance is 1 / (1 − h/2). A step to where the density or
    its gradient is not finite is refused, and flagged `nonfinite`.

    Args:
        logdensity: log π, up to a constant.
        step_size: h: a number, or a function of the step (from 0), such as an optax schedule. A schedule
            that falls to 0 removes the bias from averages weighted by `info.step_size`.
        metric: the covariance Σ; see `Metric`.

    >>> kernel = ULA(lambda x: -0.5 * x**2, step_size=0.1)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> bool(info.nonfinite)
    False
    """

    reversible = False

    tunable = None

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        settle(self, step_size=step_or_schedule(self.step_size), metric=parts.as_metric(self.metric))

    def init(self, position: ArrayTree, key: PRNGKey) -> Any:
        state = GradientKernel.init(self._at(0), position, key)
        return ScheduledState._make((*state, jnp.int32(0))) if callable(self.step_size) else state

    def refresh(self, state: Any, position: ArrayTree, key: PRNGKey) -> Any:
        fresh = self.init(position, key)
        return fresh._replace(step=state.step) if callable(self.step_size) else fresh

    def __call__(self, state: Any, key: PRNGKey) -> tuple[Any, Any]:
        x = ravel(state.position)
        if callable(self.step_size):
            kernel = self._at(state.step)
            moved, info = kernel(GradientState(*state[:3]), key)
            h = jnp.asarray(kernel.step_size, x.dtype)
            return ScheduledState._make((*moved, state.step + 1)), ScheduledInfo(h, *info)
        return parts.conclude(
            state, self._propose(state, random.normal(key, x.shape, x.dtype)), 0, 0, adjusted=False
        )

    def _at(self, step: Any) -> "ULA":
        return parts.evolve(self, step_size=self.step_size(step)) if callable(self.step_size) else self


@pytree_dataclass
class MALA(_Langevin):
    """The Metropolis-adjusted Langevin algorithm: `ULA`'s step as a proposal, which makes it exact.

    It proposes y ~ q(· | x) = N(x + h Σ ∇log π(x), 2h Σ), and accepts with probability
    min(1, π(y) q(x | y) / (π(x) q(y | x))), for one gradient a step.

    Args:
        logdensity: log π, up to a constant.
        step_size: h. In many dimensions, the best accepts 57% of the proposals.
        metric: the covariance Σ; see `Metric`.

    >>> kernel = MALA(lambda x: -0.5 * x**2, step_size=0.5)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> bool(0 < info.acceptance_probability <= 1)
    True
    """

    tunable = Tunable(acceptance=0.574, power=2)

    def __call__(self, state: GradientState, key: PRNGKey) -> tuple[GradientState, GradientInfo]:
        noise, (uniform,) = parts.normal_and_uniform(key, ravel(state.position))
        return self._move(state, noise, uniform)

    def ways_to_couple(self) -> parts.Couplings:
        """By "reflection" or "maximal"."""
        return parts.couple_shifted(self._centre, self._move)

    def _centre(self, state: GradientState) -> jax.Array:
        white = self.metric.whiten(ravel(state.position))
        h = jnp.asarray(self.step_size, white.dtype)
        return (white + h * self._force(state)) / jnp.sqrt(2 * h)

    def _move(
        self, state: GradientState, noise: jax.Array, uniform: jax.Array
    ) -> tuple[GradientState, GradientInfo]:
        proposed = self._propose(state, noise)
        # The noise that would lead back is -(noise + shift).
        shift = jnp.sqrt(jnp.asarray(self.step_size, noise.dtype) / 2) * (
            self._force(state) + self._force(proposed)
        )
        hastings = -jnp.sum(shift * (noise + shift / 2))
        hastings = jnp.where(jnp.isfinite(hastings), hastings, jnp.nan)  # an infinite gradient is a fault
        state, info = parts.accept(state, proposed, hastings, uniform)
        return state, GradientInfo(*info, num_gradients=jnp.int32(1))
