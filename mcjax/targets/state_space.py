"""State-space models for `mcjax.smc`. Their parameters are leaves, so new values do not recompile."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jax.scipy.stats import norm

from mcjax.core import checks, random
from mcjax.core.pytree import Scalar, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.smc.gaussian import GaussianNoise, as_floats, check_shape
from mcjax.targets.gamma import draw_log_gamma
from mcjax.targets.observations import settle_positive, settle_real


@pytree_dataclass
class LinearGaussian(GaussianNoise):
    """x₀ ~ N(m₀, P₀), xₜ = A xₜ₋₁ + B uₜ + N(0, Q), yₜ = H xₜ + N(0, R), in scalars or vectors.

    `mcjax.smc.kalman_filter` and `kalman_smoother` give its exact answers.

    Args:
        transition_matrix: A.
        input_matrix: B, of shape `x.shape + u.shape`, if there are inputs.
        transition_covariance: Q, which may be singular.
        observation_matrix: H, of shape `y.shape + x.shape`.
        observation_covariance: R.
        initial_mean: m₀. It sets the state's shape and dtype.
        initial_covariance: P₀.

    >>> float(LinearGaussian.local_level(1.0, 4.0).transition_mean(3.0, 1))
    3.0
    """

    _: KW_ONLY
    transition_matrix: Any
    input_matrix: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        state = np.shape(self.initial_mean)
        settle(self, transition_matrix=as_floats("transition_matrix", self.transition_matrix))
        check_shape("transition_matrix", self.transition_matrix, 2 * state)
        if self.input_matrix is not None:
            settle(self, input_matrix=as_floats("input_matrix", self.input_matrix))
            check_shape("input_matrix", self.input_matrix, state + np.shape(self.input_matrix)[len(state) :])

    @classmethod
    def local_level(
        cls,
        level_variance: Scalar,
        noise_variance: Scalar,
        *,
        initial_mean: Scalar = 0.0,
        initial_variance: Scalar = 1.0,
    ) -> "LinearGaussian":
        """A scalar random walk, seen through noise."""
        return cls(
            transition_matrix=1.0,
            transition_covariance=level_variance,
            observation_matrix=1.0,
            observation_covariance=noise_variance,
            initial_mean=initial_mean,
            initial_covariance=initial_variance,
        )

    def transition_mean(self, previous: jax.Array, u: Any) -> jax.Array:
        """A xₜ₋₁ + B uₜ."""
        mean = self._matrix("transition_matrix") @ jnp.ravel(previous)
        if self.input_matrix is not None:
            if (expected := np.shape(self.input_matrix)[np.ndim(self.initial_mean) :]) != np.shape(u):
                raise ValueError(
                    f"input_matrix needs inputs whose rows have shape {expected}, not {np.shape(u)}."
                )
            mean += self._matrix("input_matrix") @ jnp.ravel(u)
        return mean.reshape(np.shape(self.initial_mean))


def _step(centre: Any, scale: Any, key: Key) -> jax.Array:
    return centre + scale * random.normal(key, (), jnp.result_type(centre, scale))


@pytree_dataclass
class StochasticVolatility:
    """xₜ = μ + φ (xₜ₋₁ − μ) + σ N(0, 1), from its stationary law, and yₜ ~ N(0, exp xₜ).

    It has a proposal for the guided filter and a lookahead for the auxiliary one.

    Args:
        mean: μ, the mean log variance.
        persistence: φ, in (−1, 1).
        scale: σ.

    >>> round(float(StochasticVolatility().log_observation(0.0, 0.0, 0)), 3)
    -0.919
    """

    mean: Scalar = 0.0
    persistence: Scalar = 0.95
    scale: Scalar = 0.25

    def __post_init__(self) -> None:
        persistence = checks.number("persistence", self.persistence, lambda x: abs(x) < 1, "in (-1, 1)")
        settle(self, persistence=persistence)
        settle_positive(self, "scale")
        settle_real(self, "mean")

    def draw_initial(self, u: Any, key: Key) -> jax.Array:
        """A draw of x₀."""
        return _step(self.mean, self._stationary_scale(), key)

    def draw_transition(self, previous: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of xₜ given xₜ₋₁."""
        return _step(self._predict(previous), self.scale, key)

    def draw_observation(self, x: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of yₜ given xₜ."""
        return _step(0.0, jnp.exp(x / 2), key)

    def draw_proposal(self, y: jax.Array, previous: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of xₜ that looks at yₜ, for the guided filter."""
        return _step(self._mode(y, previous), self.scale, key)

    def initial_quantile(self, u: Any, uniforms: jax.Array) -> jax.Array:
        """The quantile function of x₀."""
        return self.mean + self._stationary_scale() * ndtri(uniforms)

    def transition_quantile(self, previous: jax.Array, u: Any, uniforms: jax.Array) -> jax.Array:
        """The quantile function of xₜ given xₜ₋₁."""
        return self._predict(previous) + self.scale * ndtri(uniforms)

    def log_initial(self, x: jax.Array, u: Any) -> jax.Array:
        """log p(x₀)."""
        return norm.logpdf(x, self.mean, self._stationary_scale())

    def log_transition(self, x: jax.Array, previous: jax.Array, u: Any) -> jax.Array:
        """log p(xₜ | xₜ₋₁)."""
        return norm.logpdf(x, self._predict(previous), self.scale)

    def log_observation(self, y: jax.Array, x: jax.Array, u: Any) -> jax.Array:
        """log p(yₜ | xₜ)."""
        return -(math.log(2 * math.pi) + x + y**2 * jnp.exp(-x)) / 2

    def log_proposal(self, x: jax.Array, y: jax.Array, previous: jax.Array, u: Any) -> jax.Array:
        """The log density of `draw_proposal`."""
        return norm.logpdf(x, self._mode(y, previous), self.scale)

    def log_lookahead(self, y: jax.Array, previous: jax.Array, u: Any) -> jax.Array:
        """The joint density near its mode. g at the predicted state would be far too sharp for a large y."""
        mode = self._mode(y, previous)
        return self.log_observation(y, mode, u) + self.log_transition(mode, previous, u)

    def _stationary_scale(self) -> Any:
        return self.scale / (1 - self.persistence**2) ** 0.5

    def _predict(self, previous: jax.Array) -> jax.Array:
        return self.mean + self.persistence * (previous - self.mean)

    def _mode(self, y: jax.Array, previous: jax.Array) -> jax.Array:
        """Near the mode of p(x | previous, y), which is c + W(σ² y² exp(−c) / 2) for Lambert's W."""
        centre = self._predict(previous) - self.scale**2 / 2
        rough = jnp.log1p((self.scale * y) ** 2 * jnp.exp(-centre) / 2)
        return centre + rough * (1 - jnp.log1p(rough) / (2 + rough))


@pytree_dataclass
class PoissonTracking:
    """A log intensity that walks at random, xₜ = xₜ₋₁ + σ N(0, 1), and counts yₜ ~ Poisson(exp xₜ).

    Its guided proposal is the log of a Gamma(y + 1) draw, which suits large counts and a large σ.

    Args:
        scale: σ.
        initial_mean: the mean of x₀, which is normal.
        initial_scale: its standard deviation.

    >>> float(PoissonTracking().log_observation(0, 0.0, 0))
    -1.0
    """

    scale: Scalar = 0.3
    initial_mean: Scalar = 0.0
    initial_scale: Scalar = 1.0

    def __post_init__(self) -> None:
        settle_positive(self, "scale", "initial_scale")
        settle_real(self, "initial_mean")

    def draw_initial(self, u: Any, key: Key) -> jax.Array:
        """A draw of x₀."""
        return _step(self.initial_mean, self.initial_scale, key)

    def draw_transition(self, previous: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of xₜ given xₜ₋₁."""
        return _step(previous, self.scale, key)

    def draw_observation(self, x: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of yₜ given xₜ."""
        return jax.random.poisson(random.as_key(key), jnp.exp(x))

    def draw_proposal(self, y: jax.Array, previous: jax.Array, u: Any, key: Key) -> jax.Array:
        """A draw of xₜ that looks at yₜ, for the guided filter."""
        return draw_log_gamma(jnp.asarray(y + 1, jnp.result_type(previous, float)), key)

    def initial_quantile(self, u: Any, uniforms: jax.Array) -> jax.Array:
        """The quantile function of x₀."""
        return self.initial_mean + self.initial_scale * ndtri(uniforms)

    def transition_quantile(self, previous: jax.Array, u: Any, uniforms: jax.Array) -> jax.Array:
        """The quantile function of xₜ given xₜ₋₁."""
        return previous + self.scale * ndtri(uniforms)

    def observation_moments(self, x: jax.Array, u: Any) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of yₜ given xₜ."""
        return jnp.exp(x), jnp.exp(x)

    def log_initial(self, x: jax.Array, u: Any) -> jax.Array:
        """log p(x₀)."""
        return norm.logpdf(x, self.initial_mean, self.initial_scale)

    def log_transition(self, x: jax.Array, previous: jax.Array, u: Any) -> jax.Array:
        """log p(xₜ | xₜ₋₁)."""
        return norm.logpdf(x, previous, self.scale)

    def log_observation(self, y: jax.Array, x: jax.Array, u: Any) -> jax.Array:
        """log p(yₜ | xₜ)."""
        y = jnp.asarray(y, jnp.result_type(x))
        return jnp.where((y >= 0) & (y % 1 == 0), y * x - jnp.exp(x) - gammaln(y + 1), -jnp.inf)

    def log_proposal(self, x: jax.Array, y: jax.Array, previous: jax.Array, u: Any) -> jax.Array:
        """The log density of `draw_proposal`."""
        return self.log_observation(y, x, u) + x
