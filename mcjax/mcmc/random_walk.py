"""Random-walk Metropolis."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.accept import AcceptInfo, accept
from mcjax.core.kernel import Kernel, LogDensity, State, evaluate
from mcjax.core.metric import as_metric
from mcjax.core.pytree import PyTree, Scalar, pytree_dataclass, ravel, settle, unravel_like
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable
from mcjax.mcmc.arguments import check_fits, per_coordinate
from mcjax.mcmc.preconditioned import start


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
    degrees_of_freedom: Scalar = 3.0

    continuous = True

    tunable = Tunable("scale", acceptance=0.234)

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        checks.choice("increments", self.increments, ("gaussian", "uniform", "student_t"))
        is_tree = isinstance(self.scale, dict | tuple)  # an array keeps its shape, so that it can be mapped
        scale = per_coordinate("scale", self.scale) if is_tree else self.scale
        settle(
            self,
            scale=checks.positive("scale", scale),
            metric=as_metric(self.metric),
            degrees_of_freedom=checks.positive("degrees_of_freedom", self.degrees_of_freedom),
        )

    def init(self, position: PyTree, key: Key) -> State:
        position = start(self, position)
        check_fits("scale", self.scale, position)
        return evaluate(self.logdensity, position)

    def __call__(self, state: State, key: Key) -> tuple[State, AcceptInfo]:
        return self._move(state, *self._noise(key, ravel(state.position)))

    def _move(self, state: State, noise: jax.Array, uniform: jax.Array) -> tuple[State, AcceptInfo]:
        step = jnp.asarray(self.scale, noise.dtype).ravel() * self.metric.color(noise)
        proposed = unravel_like(state.position)(ravel(state.position) + step)
        return accept(state, evaluate(self.logdensity, proposed), 0.0, uniform)

    def _noise(self, key: Key, like: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.increments == "uniform":
            uniforms = random.uniform(key, (like.size + 1,), like.dtype)
            return 2 * uniforms[1:] - 1, uniforms[0]
        spread: Any = 1.0
        if self.increments == "student_t":
            key, spread_key = random.split(key)
            freedom = jnp.asarray(self.degrees_of_freedom, like.dtype)
            spread = jnp.sqrt(freedom / jax.random.chisquare(spread_key, freedom, dtype=like.dtype))
        noise, (uniform,) = random.normal_and_uniform(key, like)
        return spread * noise, uniform
