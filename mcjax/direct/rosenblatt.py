"""The Knothe–Rosenblatt map: inversion, one conditional law after another."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.tree_util import Partial

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.pytree import namespace, pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.calls import as_box, as_support, log_values, reals
from mcjax.direct.quantiles import bracket

_GRID_POINTS = {1: 4097, 2: 513, 3: 97, 4: 41}


@pytree_dataclass
class KnotheRosenblatt:
    """The increasing, lower-triangular map from the unit cube: xᵢ = F⁻(uᵢ | x₁, ..., xᵢ₋₁).

    Build it with `from_cdfs` or `from_density`. Call it on u, or pass it to `inversion`. `inverse` gives
    back u, so `second(first.inverse(x))` carries one continuous law to another.
    With `sample` and `log_prob` it is a proposal.

    Attributes:
        error: from a density, the estimated total variation distance from it. NaN if it was unusable.
    """

    _cdfs: tuple[Callable[[Any, jax.Array], Any], ...]
    _supports: jax.Array
    error: Any = 0.0

    @staticmethod
    def from_cdfs(
        cdfs: Sequence[Callable[[Any, Any], Any]], *, lower: Any = -np.inf, upper: Any = np.inf
    ) -> "KnotheRosenblatt":
        """From conditional CDFs. `cdfs[i](x, earlier)` is P(Xᵢ ≤ x | the vector of earlier coordinates).

        `lower` and `upper` bound the support: one number, or one for each coordinate. Where a
        conditional does not rise from 0 to 1, the map gives NaN.

        >>> cdfs = [lambda x, _: x**2, lambda y, earlier: jnp.minimum(y / earlier[0], 1)]
        >>> triangle = KnotheRosenblatt.from_cdfs(cdfs, lower=0, upper=1)
        >>> np.round(triangle([0.25, 0.5]).tolist(), 6).tolist()
        [0.5, 0.25]
        """
        if callable(cdfs) or not len(cdfs):
            raise TypeError("cdfs must be a list of functions cdf(x, earlier), one for each coordinate.")
        ends = reals(lower, "lower"), reals(upper, "upper")
        if any(end.shape not in ((), (len(cdfs),)) for end in ends):
            raise ValueError(
                f"lower and upper must be numbers, or have an entry for each of {len(cdfs)} cdfs."
            )
        pairs = zip(*(namespace(end).broadcast_to(end, len(cdfs)) for end in ends), strict=True)
        return KnotheRosenblatt(
            tuple(checks.function("Each of cdfs", cdf) for cdf in cdfs),
            jnp.stack([as_support(*pair) for pair in pairs]),
        )

    @staticmethod
    def from_density(
        logdensity: Callable[[Any], Any],
        lower: Any,
        upper: Any,
        *,
        num_points: int | None = None,
        tolerance: float = 0.01,
    ) -> "KnotheRosenblatt":
        """From an unnormalised density on a box of up to four dimensions.

        The map is exact for the density's multilinear interpolant on a grid of `num_points` a side (by
        default 4097, 513, 97 or 41), whose error falls with the square of the spacing. An estimated
        total variation distance above `tolerance` gives a warning.
        """
        checks.function("logdensity", logdensity)
        lower, upper = as_box(lower, upper)
        if lower.ndim != 1 or len(lower) not in _GRID_POINTS:
            raise ValueError(
                f"lower and upper must be vectors of 1 to 4 entries, but have shape {lower.shape}. "
                "For more dimensions use from_cdfs, or MCMC."
            )
        num_points = _GRID_POINTS[len(lower)] if num_points is None else num_points
        tolerance, num_points = (
            checks.positive("tolerance", tolerance),
            checks.count("num_points", num_points, 3),
        )
        transport = compiled(_from_grid, logdensity, lower, upper, num_points=num_points)
        if checks.is_traced(transport):
            return transport
        if np.isnan(transport.error):
            raise ValueError("logdensity is NaN or +inf somewhere in the closed box, or -inf all over it.")
        if transport.error > tolerance:
            checks.warn(
                f"The grid misses the density by about {float(transport.error):.2g} in total variation. "
                "Raise num_points, or shrink the box to where the mass lies."
            )
        return transport

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self._cdfs)

    @property
    def _dtype(self) -> Any:
        return self._supports.dtype

    def __call__(self, u: Any) -> jax.Array:
        return compiled(KnotheRosenblatt._forward, self, self._points(u))

    def _forward(self, u: jax.Array) -> jax.Array:
        def forward(u: jax.Array) -> jax.Array:
            x = u[:0]
            for cdf, support, level in zip(self._cdfs, self._supports, u, strict=True):
                x = jnp.append(x, bracket(Partial(_given, cdf=cdf, earlier=x), support)(level))
            return x

        return jnp.vectorize(forward, signature="(d)->(d)")(u)

    def inverse(self, x: Any) -> jax.Array:
        """uᵢ = F(xᵢ | x₁, ..., xᵢ₋₁): independent uniforms, if x has this (continuous) law."""

        def backward(x: jax.Array) -> jax.Array:
            x = jnp.clip(x, *self._supports.T)
            return jnp.stack([cdf(x[i], x[:i]) for i, cdf in enumerate(self._cdfs)])

        return jnp.vectorize(backward, signature="(d)->(d)")(self._points(x))

    def sample(self, key: Key | int, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draws, of shape `(*sample_shape, dimension)`."""
        return self(random.uniform(key, (*sample_shape, self.dimension), self._dtype))

    def log_prob(self, x: Any) -> jax.Array:
        """Σ log ∂F(xᵢ | earlier) / ∂xᵢ, for a law without atoms."""

        def log_prob(x: jax.Array) -> jax.Array:
            slopes = jnp.stack([jax.grad(cdf)(x[i], x[:i]) for i, cdf in enumerate(self._cdfs)])
            outside = (x < self._supports[:, 0]) | (x > self._supports[:, 1]) | (slopes == 0)
            return jnp.where(outside.any(), -jnp.inf, jnp.log(slopes).sum())

        return jnp.vectorize(log_prob, signature="(d)->()")(self._points(x))

    def _points(self, points: Any) -> jax.Array:
        points = jnp.asarray(points, self._dtype)
        if points.shape[-1:] != (self.dimension,):
            raise ValueError(
                f"Points must have a last axis of {self.dimension}, but have shape {points.shape}."
            )
        return points


def _given(x: jax.Array, cdf: Any, earlier: jax.Array) -> Any:
    return cdf(x, earlier)


def _from_grid(logdensity: Any, lower: jax.Array, upper: jax.Array, num_points: int) -> KnotheRosenblatt:
    axes = jnp.linspace(lower, upper, num_points, axis=1)
    grid = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    logs = log_values("logdensity", logdensity, grid.reshape(-1, len(lower))).reshape(grid.shape[:-1])
    density = jnp.exp(logs - logs.max()).astype(lower.dtype)
    # Linear interpolation is off by a twelfth of the second difference, on average over a cell.
    bends = sum(jnp.abs(jnp.diff(density, 2, axis)).sum() for axis in range(density.ndim))
    error = bends / (24 * density.sum())

    spacing, cdfs = (upper - lower) / (num_points - 1), []
    for _ in lower:
        totals = jnp.cumsum(density, axis=-1) - (density + density[..., :1]) / 2  # the trapezoid rule
        cdfs.append(Partial(_grid_cdf, density, totals, lower, spacing))
        density = totals[..., -1]
    return KnotheRosenblatt(tuple(cdfs[::-1]), jnp.stack([lower, upper], axis=1), error)


def _grid_cdf(density: Any, totals: Any, lower: Any, spacing: Any, x: Any, earlier: Any) -> jax.Array:
    axis, last = len(earlier), density.shape[-1] - 1
    place = (x - lower[axis]) / spacing[axis]
    cell = jnp.clip(jnp.floor(place), 0, last - 1)
    row = list((earlier - lower[:axis]) / spacing[:axis])
    at = functools.partial(map_coordinates, order=1, mode="nearest")
    left, right, into = at(density, [*row, cell]), at(density, [*row, cell + 1]), place - cell
    passed = at(totals, [*row, cell]) + into * (left + into * (right - left) / 2)
    return passed / at(totals, [*row, jnp.full_like(cell, last)])
