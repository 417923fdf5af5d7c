"""Smooth densities with closed forms: Gaussians, the banana, the funnel, and mixtures."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.metric import Metric
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import Scalar, namespace, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.targets.target import Target

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


@pytree_dataclass
class Gaussian(Target):
    """N(mean, covariance).

    Args:
        mean: a number or a vector.
        covariance: one variance for all coordinates, one for each, or a matrix.

    >>> target = Gaussian([0.0, 0.0], [[1.0, 0.9], [0.9, 1.0]])
    >>> round(float(target.logdensity([1.0, 1.0])), 4)
    -0.5263
    """

    mean: Any
    metric: Any

    def __init__(self, mean: Any, covariance: Any = 1.0) -> None:
        mean = checks.number("mean", as_arrays(mean, "mean") * 1.0, np.isfinite, "real")
        covariance = as_arrays(covariance, "covariance")
        shape, count = np.shape(mean), np.size(mean)
        if len(shape) > 1 or covariance.shape not in ((), shape, shape * 2):
            raise ValueError(
                "mean must be a number or a vector, and covariance a number, a vector or a matrix to match, "
                f"but their shapes are {shape} and {covariance.shape}."
            )
        try:
            is_dense = covariance.ndim == 2
            metric = Metric.dense(covariance) if is_dense else Metric.diagonal(covariance * np.ones(count))
        except ValueError as error:
            raise ValueError(str(error).replace("metric", "covariance", 1)) from None
        settle(self, mean=mean, metric=metric)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a position."""
        return np.shape(self.mean)

    @property
    def covariance(self) -> Any:
        """The exact covariance."""
        return self.metric.covariance.reshape(self.shape * 2)

    @property
    def log_evidence(self) -> Any:
        """log ∫ exp(logdensity)."""
        scales = self.metric.factor.diagonal() if hasattr(self.metric, "factor") else self.metric.scale
        return (namespace(scales).log(scales) + _LOG_ROOT_TAU).sum()

    def logdensity(self, position: Any) -> jax.Array:
        x = self._point(position)
        return -jnp.sum(self.metric.whiten((x - jnp.asarray(self.mean, x.dtype)).ravel()) ** 2) / 2

    def sample(self, key: Key | int) -> jax.Array:
        return self.mean + self.metric.color(random.normal(key, (np.size(self.mean),))).reshape(self.shape)


@pytree_dataclass
class Banana(Target):
    """A bent Gaussian in the plane: x₀ ~ N(0, scale²), and x₁ | x₀ ~ N(curvature · (x₀² − scale²), 1).

    >>> Banana(curvature=0.5, scale=2.0).covariance.tolist()
    [[4.0, 0.0], [0.0, 9.0]]
    """

    curvature: Scalar = 0.5
    scale: Scalar = 2.0

    shape = (2,)

    def __post_init__(self) -> None:
        curvature = checks.number("curvature", self.curvature, np.isfinite, "real")
        settle(self, curvature=curvature, scale=checks.positive("scale", self.scale))

    @property
    def mean(self) -> Any:
        """The exact mean."""
        return np.zeros(2)

    @property
    def covariance(self) -> Any:
        """The exact covariance."""
        return np.diag([self.scale**2, 1 + 2 * self.curvature**2 * self.scale**4])

    @property
    def log_evidence(self) -> Any:
        """log ∫ exp(logdensity)."""
        return 2 * _LOG_ROOT_TAU + namespace(self).log(self.scale)

    def logdensity(self, position: Any) -> jax.Array:
        x, y = self._point(position)
        return -((x / self.scale) ** 2 + (y - self._ridge(x)) ** 2) / 2

    def sample(self, key: Key | int) -> jax.Array:
        x, y = random.normal(key, (2,))
        return jnp.stack([self.scale * x, y + self._ridge(self.scale * x)])

    def _ridge(self, x: jax.Array) -> jax.Array:
        return self.curvature * (x**2 - self.scale**2)


@pytree_dataclass
class Funnel(Target):
    """Neal's funnel: x₀ ~ N(0, scale²), and each other coordinate is N(0, variance exp(x₀)).

    No one step size suits both its neck and its mouth.

    >>> Funnel(dimension=10).sample(0).shape
    (10,)
    """

    dimension: int = static(default=10)
    scale: Scalar = 3.0

    def __post_init__(self) -> None:
        dimension = checks.count("dimension", self.dimension, minimum=2)
        settle(self, dimension=dimension, scale=checks.positive("scale", self.scale))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a position."""
        return (self.dimension,)

    @property
    def mean(self) -> Any:
        """The exact mean."""
        return np.zeros(self.dimension)

    @property
    def covariance(self) -> Any:
        """The exact covariance."""
        return np.diag([self.scale**2] + [np.exp(self.scale**2 / 2)] * (self.dimension - 1))

    @property
    def log_evidence(self) -> Any:
        """log ∫ exp(logdensity)."""
        return self.dimension * _LOG_ROOT_TAU + namespace(self).log(self.scale)

    def logdensity(self, position: Any) -> jax.Array:
        x = self._point(position)
        return (
            -((x[0] / self.scale) ** 2 + (self.dimension - 1) * x[0] + jnp.exp(-x[0]) * jnp.sum(x[1:] ** 2))
            / 2
        )

    def sample(self, key: Key | int) -> jax.Array:
        noise = random.normal(key, self.shape)
        log_variance = self.scale * noise[:1]
        return jnp.concatenate([log_variance, jnp.exp(log_variance / 2) * noise[1:]])


@pytree_dataclass
class MixtureDensity(Target):
    """Σ weights[k] · components[k], for targets of one shape.

    >>> bimodal = MixtureDensity([5 / 6, 1 / 6], [Gaussian(0.0, 1.0), Gaussian(5.0, 1 / 9)])
    >>> round(float(bimodal.mean), 3), round(float(bimodal.covariance), 3)
    (0.833, 4.324)
    """

    weights: Any
    components: Sequence[Target]

    log_evidence = 0.0

    def __post_init__(self) -> None:
        components = tuple(self.components)
        if not components or not all(isinstance(each, Target) for each in components):
            raise TypeError("components must be a list of targets, such as mcjax.targets.Gaussian.")
        if len(shapes := {each.shape for each in components}) > 1:
            raise ValueError(f"components must share one shape, but have {sorted(shapes)}.")
        weights = checks.number("weights", self.weights, lambda x: x >= 0, "at least 0")
        if np.shape(weights) != (len(components),):
            raise ValueError(f"weights must have one entry for each of the {len(components)} components.")
        if not checks.is_traced(weights) and not np.isclose(weights.sum(), 1):
            raise ValueError(f"weights must add up to 1, but add up to {weights.sum():g}. Divide by the sum.")
        settle(self, weights=weights, components=components)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a position."""
        return self.components[0].shape

    @property
    def mean(self) -> Any:
        """The exact mean."""
        return np.tensordot(self.weights, [each.mean for each in self.components], 1)

    @property
    def covariance(self) -> Any:
        """The exact covariance."""
        offsets = [each.mean - self.mean for each in self.components]
        moments = [
            each.covariance + np.multiply.outer(o, o)
            for each, o in zip(self.components, offsets, strict=True)
        ]
        return np.tensordot(self.weights, moments, 1)

    def logdensity(self, position: Any) -> jax.Array:
        terms = jnp.stack([each.log_prob(position) for each in self.components])
        return jax.nn.logsumexp(terms + jnp.log(jnp.asarray(self.weights, terms.dtype)))

    def sample(self, key: Key | int) -> jax.Array:
        choice_key, draw_key = random.split(key)
        chosen = jnp.sum(jnp.cumsum(jnp.asarray(self.weights))[:-1] < random.uniform(choice_key))
        return jnp.stack([each.sample(draw_key) for each in self.components])[chosen]
