"""Preconditioning. A metric is a covariance Σ = L Lᵀ that resembles the target's.

Kernels work with standard normal noise and momenta, and reach the position's space through L. That
keeps float32 accurate when scales differ widely, since Σ itself is never formed.
"""

from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import namespace, pytree_dataclass, ravel


class Metric:
    """A covariance over the flattened position (in HMC's terms, the inverse mass matrix).

    Every `metric=` argument also takes variances (a vector, or a pytree like the position) or a
    covariance matrix. The methods act on the last axis of NumPy or JAX arrays.

    >>> metric = Metric.low_rank([1.0, 4.0], directions=[[1.0], [0.0]], eigenvalues=[9.0])
    >>> metric.covariance.tolist()
    [[9.0, 0.0], [0.0, 4.0]]
    """

    @staticmethod
    def diagonal(variances: Any) -> "Metric":
        """Σ = diag(variances)."""
        variances = ravel(as_arrays(variances, "metric", continuous=False))
        if not checks.is_traced(variances):
            variances = np.asarray(variances, float)
            _require_positive(variances, "variance")
        return Diagonal(variances**0.5)

    @staticmethod
    def dense(covariance: Any) -> "Metric":
        """Σ = covariance."""
        covariance = as_arrays(covariance, "metric")
        if np.ndim(covariance) != 2 or covariance.shape[0] != covariance.shape[1]:
            raise ValueError(f"metric must be a square matrix, but has shape {np.shape(covariance)}.")
        if not checks.is_traced(covariance):
            covariance = np.asarray(covariance, float)
            _require_positive(np.diag(covariance), "variance")
            scale = np.sqrt(np.diag(covariance))
            correlation = covariance / np.outer(scale, scale)
            if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-4):
                raise ValueError("metric must be finite and symmetric. Pass a covariance, not its factor.")
            _require_positive(np.linalg.eigvalsh(correlation), "eigenvalue of its correlation matrix")
        xp = namespace(covariance)
        factor = xp.linalg.cholesky((covariance + covariance.T) / 2)
        return Dense(factor, xp.linalg.inv(factor))

    @staticmethod
    def low_rank(variances: Any, directions: Any, eigenvalues: Any) -> "Metric":
        """Σ = D (I + U (diag(eigenvalues) − I) Uᵀ) D, with D² = diag(variances).

        The columns of U = `directions`, of shape (d, rank), must be orthonormal.
        """
        scale = Metric.diagonal(variances).scale  # type: ignore[attr-defined]
        stretch = Metric.diagonal(eigenvalues).scale  # type: ignore[attr-defined]
        directions = as_arrays(directions, "directions") * 1.0
        if np.shape(directions) != (scale.size, stretch.size):
            raise ValueError(
                f"directions must have shape {(scale.size, stretch.size)}, a column for each eigenvalue, "
                f"but has shape {np.shape(directions)}."
            )
        if not checks.is_traced(directions):
            directions = np.asarray(directions, float)
            if not np.allclose(directions.T @ directions, np.eye(stretch.size), atol=1e-4):
                raise ValueError("directions must have orthonormal columns. Use np.linalg.qr(directions)[0].")
        return LowRank(scale, directions, stretch)

    @property
    def dimension(self) -> int | None:
        """The number of coordinates; None for the identity, which fits any."""
        return None

    def color(self, white: Any, /) -> Any:
        """L z: a standard normal vector as a step in the position's space."""
        raise NotImplementedError

    def whiten(self, step: Any, /) -> Any:
        """L⁻¹ x: the inverse of `color`."""
        raise NotImplementedError

    def force(self, gradient: Any, /) -> Any:
        """Lᵀ g: a gradient with respect to the whitened coordinates."""
        raise NotImplementedError

    @property
    def covariance(self) -> Any:
        """Σ as a matrix."""
        if self.dimension is None:
            raise ValueError("The identity metric has no fixed size: its covariance is np.eye(d).")
        transposed = self.color(namespace(self).eye(self.dimension))
        return transposed.T @ transposed

    def check_fits(self, dimension: int) -> None:
        """Raise a ValueError unless the metric suits a position of this many numbers."""
        if self.dimension not in (None, dimension):
            raise ValueError(
                f"metric is for {self.dimension} coordinates, but the position has {dimension}. "
                "Give it one entry for each number that the kernel moves."
            )


def _require_positive(values: np.ndarray, what: str) -> None:
    if not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"metric must be finite and positive definite, but its least {what} is {np.min(values):.3g}. "
            "Pass a covariance; if it is singular, add a small amount to its diagonal."
        )


def _like(vector: Any, array: Any) -> Any:
    return array.astype(vector.dtype)


def _times(vector: Any, matrix: Any) -> Any:
    """vector @ matrix in full precision: a GPU's default rounding would break reversibility."""
    if namespace(vector, matrix) is np:
        return vector @ _like(vector, matrix)
    return jax.numpy.matmul(vector, _like(vector, matrix), precision="highest")


@pytree_dataclass
class Identity(Metric):
    def color(self, white: Any, /) -> Any:
        return white

    whiten = force = color


@pytree_dataclass
class Diagonal(Metric):
    scale: Any

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    def color(self, white: Any, /) -> Any:
        return white * _like(white, self.scale)

    def whiten(self, step: Any, /) -> Any:
        return step / _like(step, self.scale)

    force = color


@pytree_dataclass
class Dense(Metric):
    factor: Any
    inverse_factor: Any

    @property
    def dimension(self) -> int:
        return self.factor.shape[-1]

    def color(self, white: Any, /) -> Any:
        return _times(white, self.factor.T)

    def whiten(self, step: Any, /) -> Any:
        return _times(step, self.inverse_factor.T)

    def force(self, gradient: Any, /) -> Any:
        return _times(gradient, self.factor)


@pytree_dataclass
class LowRank(Metric):
    """L = diag(scale) (I + U (diag(stretch) − I) Uᵀ), at O(d × rank) a product."""

    scale: Any
    directions: Any
    stretch: Any

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    def _stretched(self, vector: Any, stretch: Any) -> Any:
        along = _times(vector, self.directions) * _like(vector, stretch - 1)
        return vector + _times(along, self.directions.T)

    def color(self, white: Any, /) -> Any:
        return self._stretched(white, self.stretch) * _like(white, self.scale)

    def whiten(self, step: Any, /) -> Any:
        return self._stretched(step / _like(step, self.scale), 1 / self.stretch)

    def force(self, gradient: Any, /) -> Any:
        return self._stretched(gradient * _like(gradient, self.scale), self.stretch)


def as_metric(metric: Any) -> Metric:
    """None, variances, a covariance matrix or a `Metric`, as a `Metric`."""
    if metric is None:
        return Identity()
    if isinstance(metric, Metric):
        return metric
    metric = as_arrays(metric, "metric")
    return Metric.dense(metric) if getattr(metric, "ndim", 0) >= 2 else Metric.diagonal(metric)
