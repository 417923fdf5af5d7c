"""Finding mass that the chains never reached, in a neck too narrow for their steps.

Chains that all stay out of a neck agree with each other, and need not diverge. So the density is asked
instead. If an invertible map T carries a set A elsewhere, then π(TA) ≥ E[min(1, r(x)); x ∈ A], where r is the
Metropolis ratio of the move. Carrying a band of the chains' positions ever further down a neck thus bounds
the mass that lies there, to be set beside the share of positions that do. Unlike Stein's identities, of which
this is a finite form, the bound holds at walls and in heavy tails. A poor map can only weaken it.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcjax.driver.descent import Descent
from mcjax.driver.evidence import Evidence
from mcjax.driver.trail import NARROWING, rises

Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Flat points to their log densities and flat gradients."""

_FEWEST_POINTS = 64
_MOST_SUSPECTS = 3
_BAND = 0.02, 0.2  # shares of the positions, from the deepest: near the neck, yet well sampled
_MOST_MOVED, _MOST_MOVES, _SPACINGS = 256, 8, 2  # positions; moves by the band's width; fits in that width
_NEGLIGIBLE = 3e-4  # mass, at which the descent ends
_NOISY = 0.1  # a log density that repeats no better than this is an estimate, whose luck would pass for mass
_SURE = 4.0  # standard errors
_MATERIAL = 0.05  # the error in the coordinate's mean or standard deviation, in standard deviations


class Gap(NamedTuple):
    """What the positions lack in one tail of a coordinate."""

    mass: float
    score: float  # in standard errors
    error: float


def missed_neck(evidence: Evidence) -> str | None:
    if evidence.trail is None or not evidence.result.kernel.continuous:
        return None
    if evidence.shows("unsettled", "drift"):  # chains that are still on their way may yet get there
        return None
    points, levels = evidence.trail.gathered()
    if levels.size < _FEWEST_POINTS:
        return None
    for axis, side in suspects(points, levels):
        gap = gap_in(
            evidence.levels_and_gradients,
            points,
            levels,
            axis,
            side,
        )
        if gap.score > _SURE and gap.error > _MATERIAL:
            name = evidence.names(np.arange(points.shape[-1]) == axis)
            return (
                f"The draws miss a neck in the {'upper' if side > 0 else 'lower'} tail of {name}, where "
                f"other coordinates narrow too much for the chains to enter. It holds about {gap.mass:.1%} "
                f"of the mass or more, so estimates for {name} are biased, whatever the ESS. Reparameterise "
                "(non-centred, for a hierarchy), or use a higher target_acceptance."
            )
    return None


def suspects(points: np.ndarray, levels: np.ndarray) -> Iterator[tuple[int, float]]:
    """Coordinates along which the log density climbs, each with the side on which it does."""
    rest = levels.astype(float)
    for _ in range(_MOST_SUSPECTS):
        found = rises(points, rest)
        axis = int(np.abs(found).argmax())
        chance = rest.std() * math.sqrt(2 * math.log(20 * len(found)) / rest.size)  # passed one time in 50
        if not abs(found[axis]) > max(NARROWING, chance):
            return
        yield axis, np.sign(found[axis])
        rest = rest - found[axis] * points[..., axis].astype(float) / points[..., axis].std(dtype=float)


def gap_in(probe: Probe, points: np.ndarray, levels: np.ndarray, axis: int, side: float) -> Gap:
    """The surest lack in that tail, for `points` as (visit, chain, d) with their `levels`."""
    chains = np.arange(levels.size) % levels.shape[1]
    points, levels = points.reshape(levels.size, -1), levels.ravel()
    depths = side * points[:, axis].astype(float)
    bottom, top = np.quantile(depths, 1 - np.array(_BAND))
    band = np.flatnonzero((depths > top) & (depths <= bottom))
    if len(band) < 2:
        return Gap(0, 0, 0)
    moved = band[np.linspace(0, len(band) - 1, min(len(band), _MOST_MOVED)).astype(int)]
    starts, weight = points[moved].astype(float), len(band) / len(moved)
    if not np.median(np.abs(probe(starts[:_FEWEST_POINTS])[0] - levels[moved[:_FEWEST_POINTS]])) < _NOISY:
        return Gap(0, 0, 0)
    descent = Descent(lambda x: _finite(probe(x)[1]), starts, axis, side * (bottom - top) / _SPACINGS)
    reached, counts = [], []  # for each move and position: its depth, and the positions due there
    for move in range(1, _MOST_MOVES + 1):
        ends, log_jacobians = descent(starts, move * _SPACINGS)
        log_ratios = probe(ends)[0] - levels[moved] + log_jacobians
        reached.append(side * ends[:, axis])
        counts.append(weight * np.where(np.isfinite(log_ratios), np.exp(np.minimum(log_ratios, 0)), 0))
        if counts[-1].sum() < _NEGLIGIBLE * len(depths):
            break
    edges = np.quantile(depths, 1 - _BAND[0] * np.array([0, 1 / 8, 1 / 2, 1]))
    gaps = [_beyond(edge, depths, np.array(reached), np.array(counts), chains[moved]) for edge in edges]
    return max(gaps, key=lambda gap: (gap.error > _MATERIAL, gap.score))


def _beyond(
    edge: float, depths: np.ndarray, reached: np.ndarray, counts: np.ndarray, chains: np.ndarray
) -> Gap:
    """Compare the positions that are due beyond an edge with those that are there."""
    counts, inside = counts * (reached > edge), depths[depths <= edge]
    shares, found = counts.sum(0), len(depths) - len(inside)
    if not (due := shares.sum()) > found:
        return Gap(0, 0, 0)
    # The count found is Poisson, as a thin sample of the run. The count due has the noise of its terms,
    # which is greater if they cluster in chains.
    by_chain = np.bincount(chains, shares)
    variance = max(len(by_chain) * by_chain.var(), np.sum(shares**2))
    deviance = 2 * (due - found + found * math.log(max(found, 1) / due))
    score = (1 / deviance + variance / (due - found) ** 2) ** -0.5
    values, weights = np.append(inside, reached), np.append(np.ones(len(inside)), counts)
    mean = np.average(values, weights=weights)
    sd = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    return Gap((due - found) / weights.sum(), score, max(mean - depths.mean(), sd - depths.std()) / sd)


def _finite(gradients: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(gradients), gradients, 0)
