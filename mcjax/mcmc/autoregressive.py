"""Autoregressive proposals, among them preconditioned Crank–Nicolson."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.accept import AcceptInfo, accept
from mcjax.core.kernel import Kernel, LogDensity, State, evaluate
from mcjax.core.metric import as_metric
from mcjax.core.pytree import PyTree, namespace, pytree_dataclass, ravel, settle, unravel_like
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable
from mcjax.mcmc.arguments import check_fits, check_square, finite, per_coordinate
from mcjax.mcmc.preconditioned import start


class _Angle(Tunable):
    """The step is tan θ, where the coefficient is cos θ."""

    def log_length(self, step: Any) -> Any:
        xp = namespace(step)
        return xp.log(xp.tan(xp.arccos(xp.clip(abs(step), 1e-3, 1 - 1e-6))))

    def stretched(self, step: Any, log_factor: Any) -> Any:
        xp = namespace(step, log_factor)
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
        checks.function("logdensity", self.logdensity)
        coefficient = finite("coefficient", self.coefficient)
        if self.scale is not None:
            settle(self, scale=checks.positive("scale", self.scale))
        elif np.ndim(coefficient) == 2:
            raise ValueError("scale must be given when coefficient is a matrix.")
        else:
            checks.number(
                "coefficient", coefficient, lambda x: abs(x) < 1, "in (-1, 1), unless scale is given"
            )
        mean = finite("mean", per_coordinate("mean", self.mean))
        settle(self, coefficient=coefficient, mean=mean, metric=as_metric(self.metric))

    def init(self, position: PyTree, key: Key) -> State:
        position = start(self, position)
        check_fits("mean", self.mean, position)
        checks.single("scale", self.scale)
        if np.ndim(self.coefficient):
            check_square("coefficient", self.coefficient, position)
        return evaluate(self.logdensity, position)

    def __call__(self, state: State, key: Key) -> tuple[State, AcceptInfo]:
        noise, (uniform,) = random.normal_and_uniform(key, ravel(state.position))
        return self._move(state, noise, uniform)

    def _move(self, state: State, noise: jax.Array, uniform: jax.Array) -> tuple[State, AcceptInfo]:
        x = ravel(state.position)
        coefficient, mean = jnp.asarray(self.coefficient, x.dtype), jnp.asarray(self.mean, x.dtype)
        scale = jnp.sqrt(1 - coefficient**2) if self.scale is None else jnp.asarray(self.scale, x.dtype)

        def pulled(point: jax.Array) -> jax.Array:
            return mean + jnp.dot(coefficient, point - mean, precision="highest")

        y = pulled(x) + scale * self.metric.color(noise)
        noise_back = self.metric.whiten(x - pulled(y)) / scale
        proposed = evaluate(self.logdensity, unravel_like(state.position)(y))
        return accept(state, proposed, jnp.sum(noise**2 - noise_back**2) / 2, uniform)
