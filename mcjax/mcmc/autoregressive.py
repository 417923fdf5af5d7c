"""Autoregressive proposals, among them preconditioned Crank–Nicolson."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from mcjax import parts
from mcjax.mcmc.matrices import check_square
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


def _namespace(*values: Any) -> Any:
    """NumPy where it will do, since it computes without compiling."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


class _Angle(Tunable):
    """The step is tan θ, where the coefficient is cos θ."""

    def log_length(self, step: Any) -> Any:
        xp = _namespace(step)
        return xp.log(xp.tan(xp.arccos(xp.clip(abs(step), 1e-3, 1 - 1e-6))))

    def stretched(self, step: Any, log_factor: Any) -> Any:
        xp = _namespace(step, log_factor)
        return xp.clip(xp.cos(xp.arctan(xp.exp(self.log_length(step) + log_factor))), 1e-3, 1 - 1e-6)


@pytree_dataclass
class Autoregressive(Kernel):
    """Propose y = mean + Γ (x − mean) + scale · L ξ, with the full Hastings ratio.

    With one number Γ and no `scale`, this is preconditioned Crank–Nicolson (pCN). Its proposal keeps
    N(mean, L Lᵀ), so if that is the prior, only the likelihood enters the ratio, and the acceptance
    rate does not fall as a discretisation is refined. Γ = 0 proposes independently, Γ = 1 is a random
    walk, and Γ < 0 proposes on the far side of the mean.

    Args:
        logdensity: log π, up to a constant: the whole of it, the prior included.
        coefficient: Γ, a number or a matrix.
        mean: one number, or one for each coordinate.
        metric: the covariance L Lᵀ; see `Metric`.
        scale: of the noise. By default √(1 − Γ²), which needs a number Γ between −1 and 1.

    >>> kernel = Autoregressive(lambda x: -0.5 * x @ x, 0.8)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(jnp.ones(1000), 0), jax.random.key(1))
    >>> round(float(info.acceptance_probability), 3)
    1.0
    """

    logdensity: LogDensity
    coefficient: Any
    _: KW_ONLY
    mean: Any = 0.0
    metric: Any = None
    scale: Any = None

    continuous = True

    @property
    def tunable(self) -> Tunable | None:
        return _Angle("coefficient", acceptance=0.25, metric=None) if self.scale is None else None

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        coefficient = parts.check_number("coefficient", self.coefficient)
        if self.scale is not None:
            settle(self, scale=parts.check_positive("scale", self.scale))
        elif np.ndim(coefficient) == 2:
            raise ValueError("scale must be given when coefficient is a matrix.")
        else:
            parts.check_number(
                "coefficient", coefficient, lambda x: abs(x) < 1, "in (-1, 1), unless scale is given"
            )
        mean = parts.check_number("mean", parts.per_coordinate("mean", self.mean))
        settle(self, coefficient=coefficient, mean=mean, metric=parts.as_metric(self.metric))

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        position = parts.start(self, position)
        parts.check_fits("mean", self.mean, position)
        parts.check_single("scale", self.scale)
        if np.ndim(self.coefficient):
            check_square("coefficient", self.coefficient, position)
        return parts.evaluate(self.logdensity, position)

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, AcceptInfo]:
        noise, (uniform,) = parts.normal_and_uniform(key, ravel(state.position))
        return self._move(state, noise, uniform)

    def ways_to_couple(self) -> parts.Couplings:
        """By "reflection" or "maximal"."""
        return parts.couple_shifted(
            lambda state: self._in_noise(self._pulled(ravel(state.position))), self._move
        )

    def _pulled(self, x: jax.Array) -> jax.Array:
        coefficient, mean = jnp.asarray(self.coefficient, x.dtype), jnp.asarray(self.mean, x.dtype)
        return mean + jnp.dot(coefficient, x - mean, precision="highest")

    def _scale(self, like: jax.Array) -> jax.Array:
        if self.scale is None:
            return jnp.sqrt(1 - jnp.asarray(self.coefficient, like.dtype) ** 2)
        return jnp.asarray(self.scale, like.dtype)

    def _in_noise(self, step: jax.Array) -> jax.Array:
        return self.metric.whiten(step) / self._scale(step)

    def _move(self, state: State, noise: jax.Array, uniform: jax.Array) -> tuple[State, AcceptInfo]:
        x = ravel(state.position)
        y = self._pulled(x) + self._scale(x) * self.metric.color(noise)
        noise_back = self._in_noise(x - self._pulled(y))
        proposed = parts.evaluate(self.logdensity, unravel_like(state.position)(y))
        return parts.accept(state, proposed, jnp.sum(noise**2 - noise_back**2) / 2, uniform)
