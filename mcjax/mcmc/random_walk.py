"""Random-walk Metropolis."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    AcceptInfo,
    Kernel,
    LogDensity,
    State,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
    unravel_like,
)


@pytree_dataclass
class RandomWalk(Kernel):
    """Propose y = x + scale · L ξ, and accept with probability min(1, π(y) / π(x)).

    Args:
        logdensity: log π, up to a constant.
        scale: the standard deviation of a Gaussian step: one number, or one for each coordinate.
        metric: the covariance L Lᵀ that shapes the steps; see `Metric`.
        increments: the law of ξ: "gaussian", "uniform" (on [-1, 1] in each coordinate) or "student_t"
            (multivariate). For an asymmetric law, use `MetropolisHastings`.
        degrees_of_freedom: of Student-t increments.

    >>> kernel = RandomWalk(lambda x: -0.5 * x @ x, scale=1.7)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> state.position.shape
    (2,)
    """

    logdensity: LogDensity
    scale: Any
    _: KW_ONLY
    metric: Any = None
    increments: str = "gaussian"
    degrees_of_freedom: Numeric = 3.0

    continuous = True

    tunable = Tunable("scale", acceptance=0.234)

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        parts.check_choice("increments", self.increments, ("gaussian", "uniform", "student_t"))
        is_tree = isinstance(self.scale, dict | tuple)  # an array keeps its shape, so that it can be mapped
        scale = parts.per_coordinate("scale", self.scale) if is_tree else self.scale
        settle(
            self,
            scale=parts.check_positive("scale", scale),
            metric=parts.as_metric(self.metric),
            degrees_of_freedom=parts.check_positive("degrees_of_freedom", self.degrees_of_freedom),
        )

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        position = parts.start(self, position)
        parts.check_fits("scale", self.scale, position)
        return parts.evaluate(self.logdensity, position)

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, AcceptInfo]:
        return self._move(state, *self._noise(key, ravel(state.position)))

    def ways_to_couple(self) -> parts.Couplings:
        """By "reflection" or "maximal"."""
        if self.increments == "gaussian":
            return parts.couple_shifted(self._centre, self._move)
        return parts.couple_shifted(
            self._centre, self._move, draw_noise=self._noise, log_density=self._log_noise
        )

    def _centre(self, state: State) -> jax.Array:
        x = ravel(state.position)
        return self.metric.whiten(x / jnp.asarray(self.scale, x.dtype).ravel())

    def _log_noise(self, noise: jax.Array) -> jax.Array:
        if self.increments == "uniform":
            return jnp.where(abs(noise) <= 1, 0, -jnp.inf)
        freedom = jnp.asarray(self.degrees_of_freedom, noise.dtype)
        return -(freedom + noise.size) / 2 * jnp.log1p(jnp.sum(noise**2) / freedom)

    def _move(self, state: State, noise: jax.Array, uniform: jax.Array) -> tuple[State, AcceptInfo]:
        step = jnp.asarray(self.scale, noise.dtype).ravel() * self.metric.color(noise)
        proposed = unravel_like(state.position)(ravel(state.position) + step)
        return parts.accept(state, parts.evaluate(self.logdensity, proposed), 0.0, uniform)

    def _noise(self, key: PRNGKey, like: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.increments == "uniform":
            uniforms = random.uniform(key, (like.size + 1,), like.dtype)
            return 2 * uniforms[1:] - 1, uniforms[0]
        spread: Any = 1.0
        if self.increments == "student_t":
            key, spread_key = parts.split(key)
            freedom = jnp.asarray(self.degrees_of_freedom, like.dtype)
            spread = jnp.sqrt(freedom / jax.random.chisquare(spread_key, freedom, dtype=like.dtype))
        noise, (uniform,) = parts.normal_and_uniform(key, like)
        return spread * noise, uniform
