"""Each scale's own density, read off its gradient along a line while the effects' z stay fixed.

Under a good map that is nearly its marginal, into tails that no chain has visited.
"""

from typing import NamedTuple

import numpy as np

from mcjax.geometry.structure import Gradient

_REACH = np.sinh(np.linspace(-4, 4, 49))  # in the standard deviations that the draws show
_NUM_LINES = 5
_DEEPEST = 12.0  # below the peak. A run of a hundred thousand draws goes about so far


class Profile(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray
    logs: np.ndarray
    """The log density, less its peak."""

    def weights(self, power: float) -> np.ndarray:
        """Of the values, under the density to a power."""
        masses = np.exp(power * self.logs) * np.gradient(self.values)
        return masses / masses.sum()


def of(gradient: Gradient, free: np.ndarray, scales: np.ndarray) -> list[Profile]:
    """Through a few of the points, which are (coordinate, point)."""
    bases, found = free.T[np.linspace(0, free.shape[1] - 1, _NUM_LINES).astype(int)], []
    for scale in scales:
        values = np.median(free[scale]) + free[scale].std() * _REACH
        lines = np.repeat(bases[:, None], len(values), 1)
        lines[..., scale] = values
        slopes = np.median(gradient(lines.reshape(-1, len(free)))[:, scale].reshape(lines.shape[:2]), 0)
        rises, middle = np.diff(values) * (slopes[1:] + slopes[:-1]) / 2, len(values) // 2
        logs = np.concatenate([-np.cumsum(rises[:middle][::-1])[::-1], [0], np.cumsum(rises[middle:])])
        # Rounding can make a far slope of any size, so each side ends where it first falls too low.
        left, right = (
            np.logical_and.accumulate(side > np.maximum.accumulate(side) - _DEEPEST)
            for side in (logs[middle::-1], logs[middle:])
        )
        kept = np.concatenate([left[:0:-1], right]) | (np.abs(np.arange(len(values)) - middle) <= 1)
        logs = np.nan_to_num(logs[kept], posinf=0, neginf=0)
        found.append(Profile(values[kept], slopes[kept], logs - logs.max()))
    return found
