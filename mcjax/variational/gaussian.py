"""The Gaussian over a position that fits give, and its Laplace form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random
from mcjax.core.kernel import LogDensity, evaluate
from mcjax.core.metric import Metric
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel, unravel_like
from mcjax.core.random import Key


@pytree_dataclass
class GaussianApproximation:
    """N(mean, L Lᵀ) over the flattened position. It is a proposal, and gives a sampler starts and a metric.

    Attributes:
        mean: a position.
        factor: L, lower triangular, or the vector of its diagonal.
    """

    mean: PyTree
    factor: jax.Array

    def sample(self, key: Key | int, sample_shape: tuple[int, ...] = ()) -> PyTree:
        noise = random.normal(key, (*sample_shape, len(self.factor)), self.factor.dtype)
        return unravel_like(self.mean)(ravel(self.mean) + self._color(noise))

    def log_prob(self, position: PyTree) -> jax.Array:
        position = jax.tree.map(jnp.asarray, as_arrays(position))
        batch_axes = jax.tree.leaves(position)[0].ndim - np.ndim(jax.tree.leaves(self.mean)[0])
        white = self._whiten(ravel(position, batch_axes) - ravel(self.mean))
        return -0.5 * (white**2).sum(-1) - self._log_volume

    def _color(self, white: jax.Array) -> jax.Array:
        if self.factor.ndim == 1:
            return white * self.factor
        return jnp.matmul(white, self.factor.T, precision="highest")

    def _whiten(self, steps: jax.Array) -> jax.Array:
        if self.factor.ndim == 1:
            return steps / self.factor
        columns = steps.reshape(-1, len(self.factor)).T
        return jax.scipy.linalg.solve_triangular(self.factor, columns, lower=True).T.reshape(steps.shape)

    @property
    def _log_volume(self) -> jax.Array:
        """The log of the normalising constant, √det(2π L Lᵀ)."""
        diagonal = self.factor if self.factor.ndim == 1 else jnp.diagonal(self.factor)
        return jnp.log(diagonal).sum() + len(diagonal) * math.log(2 * math.pi) / 2

    @property
    def sd(self) -> PyTree:
        flat = self.factor if self.factor.ndim == 1 else jnp.linalg.norm(self.factor, axis=1)
        return unravel_like(self.mean)(flat)

    @property
    def covariance(self) -> jax.Array:
        return jnp.diag(self.factor**2) if self.factor.ndim == 1 else self._color(self.factor)

    @property
    def metric(self) -> Metric:
        """For a kernel's `metric=`."""
        return Metric.diagonal(self.factor**2) if self.factor.ndim == 1 else Metric.dense(self.covariance)


def expand_around(logdensity: LogDensity, mode: PyTree) -> tuple[GaussianApproximation, jax.Array]:
    """N(mode, H⁻¹), NaN unless H = −∇² log π is positive definite, and how many of its standard
    deviations Newton's step would still move."""
    flat, unravel = jnp.asarray(ravel(mode)), unravel_like(mode)

    def gradient(flat: jax.Array) -> Any:
        slope = jax.grad(lambda flat: evaluate(logdensity, unravel(flat)).logdensity)(flat)
        return slope, slope

    hessian, slope = jax.jacfwd(gradient, has_aux=True)(flat)
    # Reversing the coordinates gives H = U Uᵀ with U upper, so L = U⁻ᵀ without forming H⁻¹.
    upper = jnp.linalg.cholesky(-hessian[::-1, ::-1])[::-1, ::-1]
    factor = jax.scipy.linalg.solve_triangular(upper.T, jnp.eye(len(flat), dtype=flat.dtype), lower=True)
    singular = jnp.any(jnp.diagonal(upper) ** 2 < -16 * jnp.finfo(flat.dtype).eps * jnp.diagonal(hessian))
    factor = jnp.where(singular, jnp.nan, factor)
    return GaussianApproximation(mode, factor), jnp.linalg.norm(slope @ factor)
