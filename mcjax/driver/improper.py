"""Finding a direction in which the density does not fall away.

Large draws prove nothing, since a proper density may be wide or heavy-tailed. But if its integral along
one direction is infinite from arbitrary points, so is the whole (Fubini). So the chains only suggest
directions, and the density itself is followed along them, in float64 and far beyond any draw.
"""

import numpy as np

from mcjax.driver.block import TROUBLE
from mcjax.driver.evidence import Evidence

_TIMES = np.concatenate([[0], 2.0 ** np.arange(12), 2.0 ** np.arange(12, 400, 3)])  # squares stay finite
_DEPTH = 30.0  # beyond a valley this deep, whatever lies there has not troubled the chains
_FAR = 15.0  # the least journey that takes exp(x) anywhere near the limits of float32
_NUM_AXES = 6
_SHARP_RIDGE = 1e8  # the fall across it over the fall along it: few proper densities have such a one
_WIDEST_RIDGE = 256  # coordinates searched for a ridge, which takes twice as many gradients
_RIDGE_LENGTH = 1e9  # as far as a direction that is known to 15 digits stays on a ridge


def improper(evidence: Evidence) -> str | None:
    if not evidence.can_probe:
        return None
    journeys = np.nan_to_num(evidence.last - evidence.first, posinf=1e300, neginf=-1e300)
    travel = np.median(np.abs(journeys), axis=0)
    if not _is_suspect(evidence, journeys, travel):
        return None
    near = _ordinary_points(evidence, journeys)
    bases = near[[0, -1]]
    ridge = _ridge(evidence, near, travel)
    directions = np.concatenate([_axes(travel), ridge, -ridge, _escapes(journeys, travel)])
    found = directions[_never_falls(evidence, bases, directions)]
    if not len(found) and len(ridge) and _is_level(evidence, bases, ridge):
        found = np.concatenate([ridge, -ridge])
    if not len(found):
        return None
    involved = np.abs(found[0]) > 1e-3
    if involved.sum() > 1:
        where = f"along a combination of {evidence.names(involved)}"
    elif (found == -found[0]).all(1).any():
        where = f"as {evidence.names(involved)} moves either way"
    else:
        where = f"as {evidence.names(involved)} {'grows' if found[0].sum() > 0 else 'shrinks'}"
    return (
        f"The density seems improper: it does not fall away {where}, so the draws mean nothing. Give every "
        "parameter a proper prior, and look for one that is unused, redundant or not bounded by the data."
    )


def _is_suspect(evidence: Evidence, journeys: np.ndarray, travel: np.ndarray) -> bool:
    warmup = evidence.result.warmup
    if any(symptom.kind not in TROUBLE for symptom in evidence.symptoms) or (warmup and not warmup.settled):
        return True
    if not (far := travel > _FAR).any() or not evidence.is_long:
        return False
    # Chains can mix well and flag nothing where overflow stops them, and a record can hide a runaway.
    # So send a few further on, in no coordinate, in all that went far, and in each of those alone.
    axes = _axes(travel)
    masks = np.concatenate([[np.zeros_like(far), far], axes[axes @ far > 0]])
    levels = evidence.levels(evidence.last[:4] + 3 * masks[:, None] * journeys[:4])
    falls = np.where(np.isfinite(levels[1:]), levels[0] - levels[1:], 0).max(1)
    is_ridge = falls[1:].max() > _SHARP_RIDGE * falls[0]
    return bool(evidence.symptoms or is_ridge or not np.all(falls > 1e-3))


def _ordinary_points(evidence: Evidence, journeys: np.ndarray) -> np.ndarray:
    """The last states may be too far out to compute with, and the starts may be special points."""
    near = evidence.first + 0.37 * np.clip(journeys, -1, 1)
    inside = np.isfinite(evidence.levels(near))
    return near[inside] if inside.any() else evidence.last


def _axes(travel: np.ndarray) -> np.ndarray:
    """Both ways along the coordinates that travelled furthest."""
    axes = np.argsort(-travel)[:_NUM_AXES, None] == np.arange(len(travel))
    return np.concatenate([axes, -1.0 * axes])


def _escapes(journeys: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """The ways that some chains went, less the coordinates that were left behind."""
    ways = np.concatenate([journeys[:3] * (travel >= share * travel.max()) for share in (1e-8, 1e-3, 0.1)])
    ways = ways[ways.any(1)]
    return ways / np.abs(ways).max(1, keepdims=True)


def _ridge(evidence: Evidence, near: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """One row or none: a combination of coordinates in which the gradient is zero wherever it is taken."""
    moving, none = np.argsort(-travel)[:_WIDEST_RIDGE], near[:0]
    points = near[np.arange(2 * len(moving) + 8) % len(near)]
    points[:, moving] += 0.1 * np.random.default_rng(0).normal(size=(len(points), len(moving)))
    if len(moving) < 2 or (gradients := evidence.gradients(points)) is None:
        return none
    gradients = gradients[np.isfinite(gradients).all(1)][:, moving]
    sizes = np.abs(gradients).max(0, initial=0)
    if len(gradients) <= len(moving) or not sizes.all():
        return none
    _, values, vectors = np.linalg.svd(gradients / sizes, full_matrices=False)
    ridge = np.zeros_like(near[:1])
    ridge[0, moving] = np.where(np.abs(vectors[-1]) > 1e-10, vectors[-1] / sizes, 0)
    return ridge / np.abs(ridge).max() if values[-1] < 1e-11 * values[0] else none


def _is_level(evidence: Evidence, bases: np.ndarray, ridge: np.ndarray) -> bool:
    times = _RIDGE_LENGTH * np.array([0, -1, 1])
    levels = evidence.along(bases, ridge[[0, 0]], times, np.float64)
    return levels is not None and bool(np.all(np.ptp(levels, axis=1) < 1 + 1e-6 * np.abs(levels[:, 0])))


def _never_falls(evidence: Evidence, bases: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each direction, whether the density's integral along it is infinite from both bases."""
    lines = np.tile(bases, (len(directions), 1)), np.repeat(directions, len(bases), axis=0)
    times, levels = _TIMES, evidence.along(*lines, _TIMES, np.float64, _DEPTH)
    is_double = levels is not None
    if not is_double:
        times = _TIMES[float(np.finfo(np.float32).max) > _TIMES]
        levels = evidence.along(*lines, times, np.float32, _DEPTH)
    if levels is None:
        return np.zeros(len(directions), bool)
    reach, masses = np.isfinite(levels).sum(1), levels + np.log1p(times)  # for each doubling of time
    ends = np.maximum(reach[:, None] - [2, 1], 0)
    before, final = np.take_along_axis(levels, ends, 1).T
    has_fallen = np.maximum.accumulate(masses, axis=1) - masses >= _DEPTH
    holds = (reach > 3) & ~(has_fallen & np.isfinite(levels)).any(1)
    endless = holds & (reach == len(times)) & (masses[:, -1] > masses[:, -2] - 1e-3)  # as 1/x is
    # A line may also end, still level or rising, where a scale overflows. That moves with the precision,
    # which a wall does not.
    cut = holds & (reach < len(times)) & (final >= before - 1e-9 * (1 + np.abs(before)))
    if is_double and cut.any() and (single := evidence.along(*lines, times, np.float32, _DEPTH)) is not None:
        single_reach = np.isfinite(single).sum(1)
        endless |= cut & (single_reach > 0) & (single_reach < reach)
    return endless.reshape(len(directions), -1).all(1)
