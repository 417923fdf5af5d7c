"""The last layer of a learned map, which takes the skew out of the scales themselves.

A log scale has a long tail towards zero and a steep wall the other way, and no one step size suits both.
The transformation is Yeo and Johnson's, about a centre and with a width of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.pytree import namespace
from mcjax.geometry.profiles import Profile
from mcjax.geometry.sparse_normal import taken

_BENDS = np.linspace(-0.9, 0.9, 13)  # at ±1 one tail is a logarithm, and its inverse overflows
_CENTRES = np.linspace(-3, 3, 9)  # these and the widths are in standard deviations
_WIDTHS = np.array([0.5, 1, 2, 4])
_CAUTION = 0.5  # the power of the density that weighs the fit: it is the tails that make trajectories diverge
_RELUCTANCE = 0.01  # a bend must gain this much


class Skew(NamedTuple):
    """x = centre + width × ((1 + v)ᵖ − 1) / p, where v = (z − centre) / width and p = 1 + bend.

    For v < 0 it is the mirror image, with p = 1 − bend. Arrays are (coordinate, point).
    """

    scales: Any
    centre: Any
    width: Any
    bend: Any

    def __call__(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        point, log_jacobian = self.forward(free[:, None])
        return point[:, 0], log_jacobian[0]

    def forward(self, free: Any) -> tuple[Any, Any]:
        xp, (centre, width, sign, distance, power) = namespace(free), self._parts(free)
        logs = xp.log1p(distance)
        return self._placed(free, centre + width * sign * xp.expm1(power * logs) / power), (
            (power - 1) * logs
        ).sum(0)

    def inverse(self, point: Any) -> Any:
        xp, (centre, width, sign, distance, power) = namespace(point), self._parts(point)
        return self._placed(point, centre + width * sign * xp.expm1(xp.log1p(power * distance) / power))

    def _parts(self, point: Any) -> tuple[Any, ...]:
        xp = namespace(point)
        centre, width, bend = (xp.asarray(part, point.dtype)[:, None] for part in self[1:])
        offsets = (taken(point, self.scales) - centre) / width
        sign = xp.where(offsets < 0, -1, 1).astype(point.dtype)
        return centre, width, sign, sign * offsets, 1 + sign * bend

    def _placed(self, point: Any, values: Any) -> Any:
        if not isinstance(point, np.ndarray):
            return jnp.asarray(point).at[self.scales].set(values, unique_indices=True)
        point = point.copy()
        point[self.scales] = values
        return point


def fit(scales: np.ndarray, profiles: list[Profile]) -> Skew:
    """For each scale, the one of a grid of bends after which its gradient is most nearly linear."""
    grid = np.stack([axis.ravel() for axis in np.meshgrid(_CENTRES, _WIDTHS, _BENDS, indexing="ij")])
    found = np.zeros((3, len(scales)))
    for index, profile in enumerate(profiles):
        mean = profile.weights(1) @ profile.values
        sd = (profile.weights(1) @ (profile.values - mean) ** 2) ** 0.5 + np.diff(profile.values).min()
        options = Skew(np.arange(grid.shape[1]), mean + sd * grid[0], sd * grid[1], grid[2])
        free, weights = (
            options.inverse(np.tile(profile.values, (grid.shape[1], 1))),
            profile.weights(_CAUTION),
        )
        _, width, sign, distance, power = options._parts(free)
        scores = profile.slopes * (1 + distance) ** (power - 1) + sign * (power - 1) / (
            width * (1 + distance)
        )
        free, scores = (rows - (rows @ weights)[:, None] for rows in (free, scores))
        misfits = (free**2 @ weights) * (scores**2 @ weights) / (free * scores @ weights) ** 2
        best = np.argmin(np.nan_to_num(misfits, nan=1e30) * (1 + _RELUCTANCE * np.abs(grid[2])))
        found[:, index] = [part[best] for part in options[1:]]
    return Skew(scales.astype(np.int32), *found)
