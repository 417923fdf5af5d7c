"""Langevin steps whose covariance depends on the position."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey
from jax.scipy.linalg import solve_triangular

from mcjax import parts
from mcjax.parts import (
    Kernel,
    LogDensity,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
    static,
    unravel_like,
)


class ManifoldState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    drift: jax.Array
    """S ∇log π + div S."""
    factor: jax.Array
    """The Cholesky factor of S."""
    substituted: jax.Array
    """S is a stand-in for the one that was asked for."""

    def check_start(self) -> None:
        inside = np.isfinite(self.logdensity)  # the others get the usual error
        if not all(np.isfinite(np.asarray(field)[inside]).all() for field in (self.drift, self.factor)):
            raise ValueError(
                "At the start, the covariance is not positive definite or a derivative is not finite. "
                "Mend covariance, or start elsewhere."
            )


class NewtonInfo(NamedTuple):
    nonfinite: jax.Array
    num_gradients: jax.Array
    inexact: jax.Array


class _Manifold(Kernel):
    logdensity: LogDensity
    step_size: Numeric
    adjusted: bool

    continuous = True

    @property
    def tunable(self) -> Tunable | None:
        return Tunable(acceptance=0.574, power=2, metric=None) if self.adjusted else None

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        parts.check_choice("adjusted", self.adjusted, (True, False))
        settle(self, step_size=parts.check_positive("step_size", self.step_size))

    @property
    def reversible(self) -> bool:
        """Whether it is adjusted, and so satisfies detailed balance."""
        return self.adjusted

    def _covariance(
        self, x: jax.Array, unravel: Callable[[jax.Array], ArrayTree]
    ) -> tuple[jax.Array, jax.Array]:
        """S at a flat position, and whether it is a stand-in."""
        raise NotImplementedError

    def init(self, position: ArrayTree, key: PRNGKey) -> ManifoldState:
        parts.check_single("step_size", self.step_size)
        return self._at(jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: ManifoldState, key: PRNGKey) -> tuple[ManifoldState, Any]:
        noise, (uniform,) = parts.normal_and_uniform(key, state.drift)
        return self._move(state, noise, uniform)

    def _move(self, state: ManifoldState, noise: jax.Array, uniform: jax.Array) -> tuple[ManifoldState, Any]:
        h = jnp.asarray(self.step_size, noise.dtype)
        step = h * state.drift + jnp.sqrt(2 * h) * jnp.matmul(state.factor, noise, precision="highest")
        proposed = self._at(unravel_like(state.position)(ravel(state.position) + step))
        noise_back = solve_triangular(proposed.factor, step + h * proposed.drift, lower=True) / jnp.sqrt(
            2 * h
        )
        log_volumes = jnp.log(jnp.diag(state.factor) / jnp.diag(proposed.factor))
        hastings = jnp.sum((noise**2 - noise_back**2) / 2 + log_volumes)
        return parts.conclude(state, proposed, hastings, uniform, self.adjusted)

    def _at(self, position: ArrayTree) -> ManifoldState:
        def covariance_at(x: jax.Array) -> tuple[jax.Array, Any]:
            covariance, substituted = self._covariance(x, unravel_like(position))
            return covariance, (covariance, substituted)

        _, logdensity, gradient = parts.differentiate(self.logdensity, position)
        slopes, (covariance, substituted) = jax.jacfwd(covariance_at, has_aux=True)(ravel(position))
        drift = covariance @ ravel(gradient) + jnp.einsum("ijj->i", slopes)
        return ManifoldState(position, logdensity, drift, jnp.linalg.cholesky(covariance), substituted)


@pytree_dataclass
class ManifoldLangevin(_Manifold):
    """Langevin with a covariance S(x): x′ = x + h (S ∇log π + div S) + √(2h S) ξ.

    Autodiff gives the divergence, (div S)ᵢ = Σⱼ ∂Sᵢⱼ/∂xⱼ, without which the unadjusted chain would have
    the wrong target. A step costs d derivatives of S and O(d³) more.

    Args:
        logdensity: log π, up to a constant.
        step_size: h.
        covariance: `covariance(position)` is S: a positive definite matrix over the flattened position,
            its diagonal, or one number. Inside `Block`, it is given the block alone.
        adjusted: whether to add the accept step that makes it exact. Without it the bias is O(h).

    >>> kernel = ManifoldLangevin(lambda x: -2 * jnp.log1p(x**2), 0.2, lambda x: 1 + x**2)
    >>> kernel.init(1.0, jax.random.key(0)).drift.tolist()  # S ∇log π + S′ = -4 + 2
    [-2.0]
    """

    logdensity: LogDensity
    step_size: Numeric
    covariance: Callable[[ArrayTree], Any]
    _: KW_ONLY
    adjusted: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        parts.check_function("covariance", self.covariance)

    def _covariance(
        self, x: jax.Array, unravel: Callable[[jax.Array], ArrayTree]
    ) -> tuple[jax.Array, jax.Array]:
        with parts.traceable("covariance"):
            covariance = jnp.asarray(self.covariance(unravel(x)), x.dtype)
        if covariance.shape not in ((), x.shape, x.shape * 2):
            raise ValueError(
                f"covariance must return shape {x.shape * 2}, {x.shape} or (), not {covariance.shape}."
            )
        matrix = covariance if covariance.ndim == 2 else covariance * jnp.eye(x.size, dtype=x.dtype)
        return (matrix + matrix.T) / 2, jnp.asarray(False)


@pytree_dataclass
class StochasticNewton(_Manifold):
    """`ManifoldLangevin` with S = (−∇² log π)⁻¹, which makes it affine invariant: it needs no metric.

    Where −∇² log π is not positive definite, its eigenvalues are replaced by their absolute values.
    The adjusted chain stays exact; the unadjusted one does not, and flags `inexact`. Either is slow to
    cross points where the curvature vanishes, so it suits log-concave targets of a few dimensions.
    It takes third derivatives.

    Args:
        logdensity: log π, up to a constant.
        step_size: h; about 0.5 in a few dimensions, whatever the target's scales.
        adjusted: whether to add the accept step that makes it exact. Without it the bias is O(h).

    >>> kernel = StochasticNewton(lambda x: -0.5 * (x / 100) ** 2, step_size=0.5)
    >>> round(float(kernel.init(0.0, jax.random.key(0)).factor[0, 0]))
    100
    """

    logdensity: LogDensity
    step_size: Numeric
    _: KW_ONLY
    adjusted: bool = static(default=True)

    def _move(self, state: ManifoldState, noise: jax.Array, uniform: jax.Array) -> tuple[ManifoldState, Any]:
        state, info = super()._move(state, noise, uniform)
        return state, info if self.adjusted else NewtonInfo(*info, state.substituted)  # type: ignore[call-arg]

    def _covariance(
        self, x: jax.Array, unravel: Callable[[jax.Array], ArrayTree]
    ) -> tuple[jax.Array, jax.Array]:
        precision = -jax.hessian(lambda x: parts.evaluate(self.logdensity, unravel(x)).logdensity)(x)
        fixed = jax.lax.stop_gradient(precision)  # eigenvectors have no derivative where eigenvalues meet
        definite = jnp.isfinite(jnp.linalg.cholesky(fixed)).all()
        curvatures, axes = jnp.linalg.eigh(fixed)
        largest = jnp.abs(curvatures).max()
        floor = jnp.where(largest > 0, largest * jnp.finfo(x.dtype).eps ** 0.5, 1)
        stand_in = (axes * jnp.maximum(jnp.abs(curvatures), floor)) @ axes.T
        return jnp.linalg.inv(jnp.where(definite, precision, stand_in)), ~definite
