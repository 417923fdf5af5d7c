"""A map that carries points down a neck, shrinking the other coordinates as the density does.

At each depth, the coordinates that feel the neck get a Gaussian approximation, diagonal in one basis for all
depths. A point keeps its standard scores as it moves. The map's Jacobian is exact however poor the fit is.
"""

from collections.abc import Callable

import numpy as np

_FELT = 0.02  # the relative change in a coordinate's gradient, over one spacing, that makes it a member
_MOST_ROTATED = 1024  # members, beyond which Hessians cost too much and the basis stays that of the axes
_DIFFERENCE = 0.1  # in conditional standard deviations: short of most bends, and far above rounding
_NUM_PAIRS, _NUM_UPDATES = 32, 2  # of probes at each depth. One update is exact for Gaussian effects
_MOST_CHANGE = 100.0  # of a precision in one update
_LONGEST_STEP = 5.0  # of a mean in one update, in standard deviations: the density never sees absurd values


class Descent:
    """Depth is how far coordinate `axis` has gone from its shallowest value among `points`, (point, d).

    `gradients` maps flat points to flat gradients. The approximation is fitted at multiples of `spacing`,
    whose sign says which way is down.
    """

    def __init__(
        self, gradients: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axis: int, spacing: float
    ) -> None:
        self._gradients, self._axis, self._spacing = gradients, axis, spacing
        self._origin = points.mean(0)
        self._origin[axis] = spacing * np.min(points[:, axis] / spacing)
        some = points[np.linspace(0, len(points) - 1, _NUM_PAIRS).astype(int)]
        here, below = np.split(gradients(np.concatenate([some, self._lowered(some, 1)])), 2)
        sizes = np.sqrt(np.mean(here**2, 0))
        self._members = (np.sqrt(np.mean((below - here) ** 2, 0)) > _FELT * sizes) & (sizes > 0)
        self._members[axis] = False
        self._units, count = 1 / sizes[self._members], self._members.sum()
        self._basis: np.ndarray | None = None  # None stands for the axes
        self._inverse: np.ndarray | None = None
        if 0 < count <= _MOST_ROTATED:
            self._basis, self._inverse = self._common_basis()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_NUM_PAIRS, count))
        self._signs = np.concatenate([signs, -signs])  # the same at all depths, so that their noise cancels
        spread = (
            self._offsets(points).std(0).clip(1e-3, 1)
        )  # where the Hessian is flat, its units are too long
        self._fits = [self._refitted(np.zeros(count), np.log(spread), 0)]

    def __call__(self, points: np.ndarray, num_spacings: int) -> tuple[np.ndarray, np.ndarray]:
        """The points that much further down, and the log Jacobian of each move."""
        depths = np.maximum((points[:, self._axis] - self._origin[self._axis]) / self._spacing, 0)
        (mean, log_sd), (new_mean, new_log_sd) = self._fit_at(depths), self._fit_at(depths + num_spacings)
        offsets = new_mean + (self._offsets(points) - mean) * np.exp(new_log_sd - log_sd)
        return self._placed(self._lowered(points, num_spacings), offsets), np.sum(new_log_sd - log_sd, 1)

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return _times((points - self._origin)[:, self._members] / self._units, self._inverse)

    def _lowered(self, points: np.ndarray, depth: float) -> np.ndarray:
        return points + depth * self._spacing * (np.arange(points.shape[-1]) == self._axis)

    def _placed(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Copies of the points, with their members at these offsets from the origin in the basis."""
        placed = np.array(np.broadcast_to(points, (len(offsets), len(self._origin))))
        placed[:, self._members] = self._origin[self._members] + _times(offsets, self._basis) * self._units
        return placed

    def _slopes(self, depth: float, offsets: np.ndarray) -> np.ndarray:
        """The gradient with respect to the offsets."""
        gradients = self._gradients(self._placed(self._lowered(self._origin, depth), offsets))
        return _times(
            gradients[:, self._members] * self._units, None if self._basis is None else self._basis.T
        )

    def _common_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows that whiten the Hessian at one depth and diagonalise it at another, and their inverse.

        For Gaussian effects they diagonalise it at every depth. They part the directions that shrink, such as
        the effects' deviations, from those that do not, such as their common mean.
        """
        steps = _DIFFERENCE * np.eye(len(self._units))

        def precision(depth: float) -> np.ndarray:
            behind, ahead = np.split(self._slopes(depth, np.concatenate([-steps, steps])), 2)
            change = np.nan_to_num(behind - ahead).clip(-1e100, 1e100)  # eigh raises on overflow
            return (change + change.T) / (4 * _DIFFERENCE)

        values, vectors = np.linalg.eigh(precision(1))
        roots = np.sqrt(np.abs(values).clip(1e-8))
        rotation = np.linalg.eigh((vectors / roots).T @ precision(3) @ (vectors / roots))[1]
        return (vectors / roots @ rotation).T, vectors * roots @ rotation

    def _refitted(self, mean: np.ndarray, log_sd: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method, with the gradient and the curvature averaged over the approximation."""
        for _ in range(_NUM_UPDATES):
            sd = np.exp(log_sd)
            slopes = self._slopes(depth, mean + sd * self._signs) * sd
            curvature = np.abs(np.mean(slopes * self._signs, 0)).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
            step = np.clip(slopes.mean(0) / curvature, -_LONGEST_STEP, _LONGEST_STEP)
            mean, log_sd = mean + sd * step, log_sd - np.log(curvature) / 2
        return mean, log_sd

    def _fit_at(self, depths: np.ndarray) -> np.ndarray:
        """Means and log standard deviations, as (2, point, member)."""
        while len(self._fits) < depths.max() + 1:
            self._fits.append(self._refitted(*self._fits[-1], len(self._fits)))
        fits, above, below = (
            np.stack(self._fits, 1),
            np.floor(depths).astype(int),
            np.ceil(depths).astype(int),
        )
        return fits[:, above] + (depths - above)[:, None] * (fits[:, below] - fits[:, above])


def _times(rows: np.ndarray, matrix: np.ndarray | None) -> np.ndarray:
    return rows if matrix is None else rows @ matrix
