"""Locating a point in the plane from noisy distances to sensors."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.pytree import Scalar, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.targets.observations import as_data, bound, settle_positive

_MAX_CELLS = 4_000_000


@pytree_dataclass
class RangeLocalization:
    """ranges[j] ~ N(|x − sensors[j]|, noise_scale²), with a flat prior on the point x.

    One sensor leaves a ring, two leave a pair of mirror images, and three in general fix the point.

    >>> model = RangeLocalization([[0, 0], [6, 0], [0, 8]], [5, 5, 5], noise_scale=0.05)
    >>> model.posterior_mean.round(2)
    array([3., 4.])
    """

    sensors: Any
    ranges: Any
    noise_scale: Scalar

    def __post_init__(self) -> None:
        sensors, ranges = as_data("sensors", self.sensors, ndim=2), as_data("ranges", self.ranges)
        if sensors.shape != (len(ranges), 2):
            raise ValueError(
                f"sensors must have shape {(len(ranges), 2)}, a row for each range, but has shape "
                f"{sensors.shape}."
            )
        settle(self, sensors=sensors, ranges=ranges)
        settle_positive(self, "noise_scale")

    def logdensity(self, position: jax.Array) -> jax.Array:
        """The log posterior density, up to a constant."""
        return -self._misfit(position) / 2

    def kernel(self) -> RandomWalk:
        """A random walk on the scale of the noise. For mirror images, put it in `ParallelTempering`."""
        return RandomWalk(bound(self.logdensity), 2.4 * self.noise_scale / len(self.ranges) ** 0.5)

    def starts(self, key: Key | int, num_chains: int) -> jax.Array:
        """Points at random on the circle that the first sensor allows."""
        angles = 2 * math.pi * random.uniform(key, (checks.count("num_chains", num_chains),))
        return self.sensors[0] + self.ranges[0] * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)

    @property
    def posterior_mean(self) -> np.ndarray:
        """The mean of the point, by quadrature."""
        points, masses = self._cells
        return masses @ points

    @property
    def posterior_covariance(self) -> np.ndarray:
        """The covariance of the point, by quadrature."""
        points, masses = self._cells
        return np.cov(points.T, aweights=masses, ddof=0)

    def _misfit(self, points: Any) -> Any:
        distances = ((points[..., None, :] - self.sensors) ** 2).sum(-1) ** 0.5
        return (((distances - self.ranges) / self.noise_scale) ** 2).sum(-1)

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Midpoints and masses of small squares. Squares are quartered, and those without mass dropped."""
        slope = len(self.ranges) ** 0.5 / self.noise_scale  # bounds the gradient of √misfit
        points = self.sensors.mean(0, keepdims=True)
        half = 2 * (np.ptp(self.sensors) + np.abs(self.ranges).max()) + 10 * self.noise_scale
        while half * slope > 0.05:
            root = np.sqrt(self._misfit(points))
            points, half = points[root - 2**0.5 * half * slope < np.hypot(root.min(), 8)], half / 2
            if 4 * len(points) > _MAX_CELLS:
                raise ValueError(
                    "The posterior is too thin and long for quadrature. Raise noise_scale, or add a sensor."
                )
            points = (points[:, None] + half * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])).reshape(-1, 2)
        misfit = self._misfit(points)
        masses = np.exp((misfit.min() - misfit) / 2)
        return points, masses / masses.sum()
