"""Overdamped Langevin steps, unadjusted and Metropolis-adjusted."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import GradientState, LogDensity, differentiate
from mcjax.core.pytree import Scalar, all_finite, pytree_dataclass, ravel, select, unravel_like
from mcjax.core.random import Key
from mcjax.mcmc.preconditioned import GradientKernel


class ULAInfo(NamedTuple):
    nonfinite: jax.Array
    num_gradients: jax.Array


class MALAInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    num_gradients: jax.Array


@pytree_dataclass
class _Langevin(GradientKernel):
    logdensity: LogDensity
    step_size: Scalar
    _: KW_ONLY
    metric: Any = None

    def _force(self, state: GradientState) -> jax.Array:
        return self.metric.force(ravel(state.gradient))

    def _propose(self, state: GradientState, noise: jax.Array) -> GradientState:
        h = jnp.asarray(self.step_size, noise.dtype)
        step = self.metric.color(h * self._force(state) + jnp.sqrt(2 * h) * noise)
        return differentiate(self.logdensity, unravel_like(state.position)(ravel(state.position) + step))


@pytree_dataclass
class ULA(_Langevin):
    """The unadjusted Langevin algorithm: x′ = x + h Σ ∇log π(x) + √(2h) L ξ, with Σ = L Lᵀ the metric.

    It is biased: on N(0, 1) its stationary variance is 1 / (1 − h/2). A step to where the density or
    its gradient is not finite is refused, and flagged `nonfinite`.

    >>> kernel = ULA(lambda x: -0.5 * x**2, step_size=0.1)
    >>> state, info = kernel(kernel.init(0.0, jax.random.key(0)), jax.random.key(1))
    >>> bool(info.nonfinite)
    False
    """

    reversible = False

    def __call__(self, state: GradientState, key: Key) -> tuple[GradientState, ULAInfo]:
        x = ravel(state.position)
        proposed = self._propose(state, random.normal(key, x.shape, x.dtype))
        finite = all_finite(proposed)
        return select(finite, proposed, state), ULAInfo(~finite, jnp.int32(1))


@pytree_dataclass
class MALA(_Langevin):
    """The Metropolis-adjusted Langevin algorithm: `ULA`'s step as a proposal, which makes it exact.

    >>> kernel = MALA(lambda x: -0.5 * x**2, step_size=0.5)
    >>> state, info = kernel(kernel.init(0.0, jax.random.key(0)), jax.random.key(1))
    >>> bool(0 < info.acceptance_probability <= 1)
    True
    """

    def __call__(self, state: GradientState, key: Key) -> tuple[GradientState, MALAInfo]:
        noise, (uniform,) = random.normal_and_uniform(key, ravel(state.position))
        return self._move(state, noise, uniform)

    def _move(
        self, state: GradientState, noise: jax.Array, uniform: jax.Array
    ) -> tuple[GradientState, MALAInfo]:
        proposed = self._propose(state, noise)
        # The noise that would lead back is -(noise + shift).
        shift = jnp.sqrt(jnp.asarray(self.step_size, noise.dtype) / 2) * (
            self._force(state) + self._force(proposed)
        )
        hastings = -jnp.sum(shift * (noise + shift / 2))
        hastings = jnp.where(
            jnp.isfinite(hastings), hastings, jnp.nan
        )  # counts an infinite gradient as a fault
        state, info = accept(state, proposed, hastings, uniform)
        return state, MALAInfo(*info, num_gradients=jnp.int32(1))
