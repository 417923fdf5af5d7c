"""Small targets on which local samplers get trapped: the double well, Orion, and two disks."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.pytree import pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.targets.target import Target


class _Grid(NamedTuple):
    """Quadrature by the midpoint rule."""

    points: np.ndarray
    masses: np.ndarray
    log_evidence: float

    @staticmethod
    def of(points: np.ndarray, logdensity: np.ndarray, cell: float) -> "_Grid":
        heights = np.exp(logdensity - logdensity.max())
        return _Grid(points, heights / heights.sum(), logdensity.max() + math.log(heights.sum() * cell))


class _ByQuadrature(Target):
    @property
    def mean(self) -> Any:
        """The mean, by quadrature."""
        return self._grid.masses @ self._grid.points

    @property
    def covariance(self) -> Any:
        """The covariance, by quadrature."""
        return np.cov(self._grid.points.T, aweights=self._grid.masses, ddof=0)

    @property
    def log_evidence(self) -> float:
        """log ∫ exp(logdensity), by quadrature."""
        return self._grid.log_evidence


@pytree_dataclass
class DoubleWell(_ByQuadrature):
    """exp(−V) on the line, with V(x) = x⁴ − depth · x² − tilt · x.

    Draws invert the distribution function on a grid of 16,384 cells, each taken as flat.

    >>> round(float(DoubleWell().mean), 6)
    0.205196
    """

    depth: float = static(default=1.0)
    tilt: float = static(default=0.4)

    shape = ()

    def __post_init__(self) -> None:
        for name in ("depth", "tilt"):
            if checks.is_traced(getattr(self, name)):
                raise TypeError(f"{name} sets the quadrature grid, so it cannot be traced. Pass a number.")
            settle(self, **{name: checks.number(name, getattr(self, name), np.isfinite, "real")})

    def logdensity(self, position: Any) -> jax.Array:
        return -self._potential(self._point(position))

    def sample(self, key: Key | int) -> jax.Array:
        points, masses, _ = self._grid
        return jnp.interp(random.uniform(key), np.cumsum(masses), points + (points[1] - points[0]) / 2)

    def _potential(self, x: Any) -> Any:
        return x**4 - self.depth * x**2 - self.tilt * x

    @functools.cached_property
    def _grid(self) -> _Grid:
        reach = 3 + math.sqrt(max(self.depth, 0)) + abs(self.tilt) ** (1 / 3)
        points, cell = np.linspace(-reach, reach, 2**14, retstep=True)
        return _Grid.of(points, -self._potential(points), float(cell))


@pytree_dataclass
class Orion(_ByQuadrature):
    """max over j of exp(−|x − starⱼ|² / 2), for eight stars in the plane, most of them far apart.

    The example is from Art Owen's "Monte Carlo theory, methods and examples".

    >>> round(math.exp(Orion().log_evidence), 2)
    43.72
    """

    shape = (2,)
    stars = np.array(
        [
            [9.11, 7.89, -0.24, 0.50, 1.41, -7.97, -6.50, -4.21],
            [4.82, -2.69, 1.22, 0.08, -0.97, 2.97, -5.33, -0.11],
        ]
    ).T

    @property
    def masses(self) -> np.ndarray:
        """For each star, the probability that it is the nearest."""
        return np.bincount(self._squares(self._grid.points).argmin(-1), self._grid.masses)

    def nearest(self, positions: Any) -> Any:
        """The index of the nearest star, for positions with any leading axes."""
        return self._squares(positions if isinstance(positions, jax.Array) else np.asarray(positions)).argmin(
            -1
        )

    def logdensity(self, position: Any) -> jax.Array:
        return -self._squares(self._point(position)).min() / 2

    def sample(self, key: Key | int) -> jax.Array:
        # A draw around a star is kept if that star is its nearest. All 16 tries fail with chance 1e-14.
        star_key, noise_key = random.split(key)
        stars = (len(self.stars) * random.uniform(star_key, (16,))).astype(int)
        tries = jnp.asarray(self.stars)[stars] + random.normal(noise_key, (16, 2))
        return tries[jnp.argmax(self.nearest(tries) == stars)]

    def _squares(self, x: Any) -> Any:
        return ((x[..., None, :] - self.stars.astype(np.result_type(x.dtype, np.float32))) ** 2).sum(-1)

    @functools.cached_property
    def _grid(self) -> _Grid:
        cell = 0.04
        points = np.mgrid[-15:16:cell, -12:12:cell].reshape(2, -1).T
        return _Grid.of(points, -self._squares(points).min(-1) / 2, cell**2)


@pytree_dataclass
class TwoDisks(Target):
    """Uniform on two disks that no horizontal or vertical line joins, so coordinate Gibbs never crosses.

    The example is from Art Owen's "Monte Carlo theory, methods and examples".

    >>> TwoDisks().masses.round(5).tolist()
    [0.93205, 0.06795]
    """

    shape = (2,)
    centers = np.array([[1.0, 1.0], [2.3, 2.3]])
    radii = np.array([1.0, 0.27])
    masses = radii**2 / np.sum(radii**2)
    mean = masses @ centers
    covariance = np.cov(centers.T, aweights=masses, ddof=0) + masses @ radii**2 / 4 * np.eye(2)
    log_evidence = math.log(math.pi * np.sum(radii**2))

    def logdensity(self, position: Any) -> jax.Array:
        x = self._point(position)
        inside = jnp.any(jnp.sum((x - self.centers) ** 2, -1) <= self.radii**2)
        return jnp.where(inside, 0, -jnp.inf).astype(x.dtype)

    def sample(self, key: Key | int) -> jax.Array:
        choice, area, turn = random.uniform(key, (3,))
        disk = (choice > self.masses[0]).astype(int)
        offset = jnp.sqrt(area) * jnp.stack([jnp.cos(2 * math.pi * turn), jnp.sin(2 * math.pi * turn)])
        return jnp.asarray(self.centers)[disk] + jnp.asarray(self.radii)[disk] * offset
