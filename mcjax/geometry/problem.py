"""What a layer is fitted to, where to probe it, and how a layer is judged. Points are (coordinate, point)."""

from typing import NamedTuple

import numpy as np

from mcjax.geometry.fitting import Draws
from mcjax.geometry.layer import Layer
from mcjax.geometry.modes import Modes
from mcjax.geometry.structure import Gradient

PAYS = 2.0  # the fall in Fisher divergence, beyond any linear map's, that is worth a new program
_SCREEN = 16  # axes


class Problem(NamedTuple):
    gradient: Gradient
    points: np.ndarray
    held: np.ndarray
    active: np.ndarray
    is_first: bool


def draws_at(gradient: Gradient, points: np.ndarray) -> Draws:
    return Draws(points, gradient(points.T).T)


def _sizes(gradient: Gradient, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some points, as rows; their gradients' sizes, relative to each coordinate's typical one; and that."""
    some = points.T[np.linspace(0, points.shape[1] - 1, 64).astype(int)]
    sizes = np.abs(gradient(some))
    typical = np.median(sizes, 0) + 1e-300
    return some, sizes / typical, typical


def places(
    gradient: Gradient, points: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points to probe at, from the mouth of any funnel to its neck; the steps to take; and the sds."""
    (some, sizes, typical), sds = _sizes(gradient, points), points.std(1)
    some = some[np.argsort(np.linalg.norm(sizes[:, active], axis=1))[8::16]]
    # A power of two, no finer than float32's grid, is a step that rounding does not bend.
    grid = np.spacing(np.abs(some).max(0).astype(np.float32)) * np.all(some == some.astype(np.float32))
    return some, 2 ** np.round(np.log2(np.maximum(np.minimum(0.5 / typical, sds), 2 * grid))), sds


def telling_axes(gradient: Gradient, points: np.ndarray, active: np.ndarray) -> np.ndarray:
    """A few from all over, and those whose gradients have the heaviest tails, as a funnel's effects do."""
    heaviest = active[np.argsort(_sizes(gradient, points)[1].std(0)[active])[-_SCREEN:]]
    return np.union1d(heaviest, active[:: len(active) // _SCREEN])


def misfit(layer: Layer | Modes, draws: Draws) -> float:
    """The Fisher divergence of the effects' z from a standard normal."""
    squares = np.sort(layer.misfits(*draws).sum(0))
    return float(squares[:-1].mean())  # so that no one stray point decides
