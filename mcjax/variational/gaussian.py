"""The Gaussian over a position that fits give, and its Laplace form."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random
from mcjax.core.display import displayed
from mcjax.core.kernel import LogDensity, evaluate
from mcjax.core.metric import Metric
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel, unravel_like
from mcjax.core.random import Key
from mcjax.core.transforms import Constrain


@displayed
@pytree_dataclass
class GaussianApproximation:
    """N(mean, L Lᵀ) over the flattened position. It is a proposal, and gives a sampler starts and a metric.

    With constraints, the Gaussian is over the unconstrained coordinates, such as the logarithm of a
    positive variable. So are `mean`, `sd`, `covariance` and `metric`, which suits a kernel inside
    `Transformed`. `position`, `sample` and `log_prob` are on the natural scale.

    Attributes:
        mean: a pytree like the position.
        factor: L, lower triangular, or the vector of its diagonal.
        constraints: one for each leaf, or None.

    >>> q = GaussianApproximation(np.zeros(2), np.array([[1.0, 0.0], [3.0, 4.0]]))
    >>> q.sd.tolist()
    [1.0, 5.0]
    """

    mean: PyTree
    factor: jax.Array
    _: KW_ONLY
    constraints: Any = None

    @property
    def position(self) -> PyTree:
        """The centre on the natural scale. Without constraints, it is `mean`."""
        return self._constrained(self.mean)

    def sample(self, key: Key | int, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """A draw, or draws along leading axes of shape `sample_shape`."""
        noise = random.normal(key, (*sample_shape, len(self.factor)), self.factor.dtype)
        return self._constrained(unravel_like(self.mean)(ravel(self.mean) + self._color(noise)))

    def log_prob(self, position: PyTree) -> jax.Array:
        """The normalised log density. Leading axes of the position are kept."""
        free = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, as_arrays(position))
        if self.constraints is not None:
            free = Constrain(self.constraints).inverse(free)
        batch_axes = jax.tree.leaves(free)[0].ndim - np.ndim(jax.tree.leaves(self.mean)[0])
        flat = ravel(free, batch_axes)
        value = -0.5 * (self._whiten(flat - ravel(self.mean)) ** 2).sum(-1) - self._log_volume
        if self.constraints is None:
            return value
        log_jacobian = jnp.vectorize(
            lambda row: Constrain(self.constraints).with_jacobian(unravel_like(self.mean)(row))[1],
            signature="(n)->()",
        )
        return jnp.where(jnp.isfinite(flat).all(-1), value - log_jacobian(flat), -jnp.inf)

    def _constrained(self, free: PyTree) -> PyTree:
        return free if self.constraints is None else Constrain(self.constraints)(free)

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
        """The standard deviations, as a pytree like `mean`."""
        flat = self.factor if self.factor.ndim == 1 else jnp.linalg.norm(self.factor, axis=1)
        return unravel_like(self.mean)(flat)

    @property
    def covariance(self) -> jax.Array:
        """L Lᵀ, over the flattened position."""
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
