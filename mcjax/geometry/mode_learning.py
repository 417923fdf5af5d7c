"""Finding the hubs and the stiffest modes of densely tied effects, and judging a layer along them."""

import numpy as np

from mcjax.geometry import mode_fitting
from mcjax.geometry.fitting import Draws
from mcjax.geometry.layer import Layer
from mcjax.geometry.modes import Modes
from mcjax.geometry.problem import PAYS, Problem, draws_at, misfit, places, telling_axes
from mcjax.geometry.structure import LEAST_SWAY, Gradient, Probe, glimpse

_MOST_SCALES, _MOST_LOCATIONS = 4, 12
# An axis is no effect of a scale whose usual sway is so many times that on it, if it is stiff or if not.
_UNLIKE, _APART = 4.0, 100.0
_STIFF = 1.5  # times the usual sd(gradient) × sd(position)
_IDLE = 0.1  # the sway on the stiffest modes under which a hub is no scale of theirs
_MOST_NUMBERS, _FEWEST_MODES = 2**16, 64  # of a basis. Beyond, its products cost more than most densities
_SPARE, _ITERATIONS = 16, 3  # of subspace iteration
_STEP = 0.05  # along a mode, in the effects' sds
_SHIFT, _ISOTROPIC = 0.5, 0.2  # of a scale, and how alike its effects on three directions must be
_LEAST_GUESS = 0.01  # of the data's precision. From nearer 0, a fit of its logarithm is slow to leave
_ALIKE = 4.0  # the ratio of sds within which effects share a unit, and so keep a prior that is round
_FAR = 30.0  # sds from 0. Nearer effects are not centred, so that a prior's mean of 0 stays exact
_REACH, _ENDLESS = 4.0, 1e6  # sds of a scale, over which a fit is to hold
_MOST_LEFT = 0.6  # of a linear layer's misfit. The modes that are left out add the same noise to both
_FAILS, _FEW = 20.0, 0.01  # times the usual misfit, and a share of the points
_WIDER_COSTS = 1.3  # of the misfit at the draws

Found = tuple[Modes, float] | None
"""A layer that pays, and the misfit that it leaves."""


def for_effects(problem: Problem, probed: Probe, axes: np.ndarray) -> Found:
    """`probed` has a row for each of the axes."""
    scales, locations = _hubs(probed, axes, draws_at(problem.gradient, problem.points))
    return _along_modes(problem, np.setdiff1d(problem.active, [*scales, *locations]), scales, locations)


def for_many_effects(problem: Problem) -> Found:
    """Without probing every axis: only a stiff location would do harm among the effects."""
    gradient, points, _, active, _ = problem
    stiffest = np.argsort(_stiffness(draws_at(gradient, points)))[-_MOST_LOCATIONS:]
    axes = np.union1d(telling_axes(gradient, points, active), stiffest)
    some, steps, sds = places(gradient, points, active)
    return for_effects(problem, glimpse(gradient, some, axes, steps, sds), axes)


def for_levels(problem: Problem, first: Modes) -> Found:
    """Once its innovations follow it, a series' level has a funnel of its own with the persistence.

    Under an exponential link a level passes for a scale, until it is seen to leave the modes alone.
    """
    sways = np.median(first.rates[1 : 1 + len(first.hubs), :_SPARE], 1)
    levels = first.hubs[np.abs(sways) < _IDLE]
    return _along_modes(problem, levels, np.setdiff1d(first.scales, levels), levels[:0])


def holds(layer: Layer | Modes, gradient: Gradient, points: np.ndarray) -> np.ndarray:
    """The points on which a layer is judged. Modes may hold only near the scales at which they were found."""
    if isinstance(layer, Layer):
        return np.ones(points.shape[1], bool)
    usual, misfits = is_usual(points[layer.hubs]), layer.misfits(*draws_at(gradient, points)).sum(0)
    return usual | (misfits < misfits[usual].max(initial=1))


def _along_modes(problem: Problem, effects: np.ndarray, scales: np.ndarray, locations: np.ndarray) -> Found:
    gradient, points, held, active, is_first = problem
    hubs, count = np.append(scales, locations), len(scales)
    if not (count and len(effects) and np.isfinite((draws := draws_at(gradient, points)).gradients).all()):
        return None
    usual = is_usual(points[hubs])
    fitted, judged = draws.where(usual & ~held), draws.where(usual & held)
    if is_first:
        blank = _stiffest(gradient, places(gradient, fitted.points, active)[0], fitted.points, effects, hubs)
    else:
        blank = _levels(fitted.points, effects, hubs)
    layer = mode_fitting.fit(mode_fitting.started(blank, fitted, count), fitted, count)
    linear = mode_fitting.fit(blank._replace(stretch=0 * blank.stretch), fitted, 0)
    left, linear_left = misfit(layer, judged), misfit(linear, judged)
    if not left < min(linear_left - PAYS * is_first, linear_left * _MOST_LEFT):
        return None
    # Where the modes fail, a chain is slower than it was without them. So let it come in first.
    if is_first and (~usual & (layer.misfits(*draws).sum(0) > _FAILS * (left + 1))).mean() > _FEW:
        return None
    moved = draws_at(gradient, _spread_out(layer, fitted.points))
    wider = mode_fitting.fit(
        layer, Draws(*np.where(np.isfinite(moved.gradients).all(0), moved, fitted)), count
    )
    return (wider, near) if (near := misfit(wider, judged)) < _WIDER_COSTS * left else (layer, left)


def _hubs(seen: Probe, axes: np.ndarray, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The scales, which act on most axes; and the locations: those that half of them spare, or of odd size.

    Among the effects, a location would turn the modes as a scale moves.
    """
    stiffness, columns = _stiffness(draws), np.unique(seen.sways.columns)
    sways = seen.sways.at(columns)
    usual = np.abs(np.median(sways, 0))
    found = np.argsort(-usual)[: min(_MOST_SCALES, (usual > LEAST_SWAY).sum())]
    # A row keeps only its largest entries, so a missing one may be as large as the least of those.
    most = np.maximum(np.abs(sways[:, found]), np.abs(seen.sways.values).min(1)[:, None])
    ratios = np.where(stiffness[axes] > _STIFF * np.median(stiffness), _UNLIKE, _APART)
    is_apart = 2 * (most * ratios[:, None] < usual[found]).sum(1) >= len(found)
    locations = np.union1d(axes[is_apart], np.flatnonzero(~_is_alike(_spreads(draws.points))))
    locations = np.setdiff1d(locations, columns[found])
    return columns[found], locations[np.argsort(-stiffness[locations])[:_MOST_LOCATIONS]]


def _stiffest(
    gradient: Gradient, some: np.ndarray, points: np.ndarray, effects: np.ndarray, hubs: np.ndarray
) -> Modes:
    """The modes of the mean precision at `some` rows, by subspace iteration on gradients' differences."""
    middle, sds, is_effect = np.median(points, 1), _spreads(points), np.isin(np.arange(len(points)), effects)
    unit = np.where(is_effect, np.where(_is_alike(sds), np.median(sds), sds), 1)
    count = min(len(effects), max(_FEWEST_MODES, _MOST_NUMBERS // len(points)))
    trial = np.zeros((len(points), min(count + _SPARE, len(effects))))
    image = np.random.default_rng(0).normal(size=trial.shape)
    for _ in range(_ITERATIONS if trial.shape[1] < len(effects) else 1):
        trial[effects] = np.linalg.qr(image[effects])[0]
        moves = _STEP * trial.T * unit
        changes = np.mean([gradient(row - moves) - gradient(row + moves) for row in some], 0)
        image = (changes * unit).T / (2 * _STEP) - trial  # less I, so that the other modes die out
    data, turn = (x[..., : -count - 1 : -1] for x in np.linalg.eigh((trial.T @ image + image.T @ trial) / 2))
    centre = np.where(is_effect & (np.abs(middle) > _FAR * sds), middle, 0)
    layer = _unfitted(centre, unit, trial @ turn, points, hubs, _ENDLESS, data)
    return layer._replace(stretch=_stretch(gradient, some, layer))


def _stretch(gradient: Gradient, some: np.ndarray, layer: Modes) -> np.ndarray:
    """A centred prior's scale adds the same precision in every direction, and no other hub does."""
    anywhere = np.random.default_rng(0).normal(size=len(layer.unit)) * layer.is_effect
    modes = layer.basis[:, [len(layer.prior) // 8, -1]].T
    moves = _STEP * np.vstack([modes, anywhere / np.linalg.norm(anywhere)]) * layer.unit

    def precisions(hub: int, shift: float) -> np.ndarray:
        rows = some + shift * (np.arange(len(layer.unit)) == hub)
        return np.median(
            [((gradient(row - moves) - gradient(row + moves)) * moves).sum(1) for row in rows], 0
        )

    stretch = np.zeros(len(layer.rates))
    for index, hub in enumerate(layer.hubs[:_MOST_SCALES]):
        below, above = np.diff([precisions(hub, shift) for shift in (-_SHIFT, 0, _SHIFT)], axis=0)
        rate = (
            np.log(above[1] / below[1]) / _SHIFT
        )  # -2 for a log sd, -1 for a log variance, 1 for a precision
        if abs(rate) < 2.5 and np.allclose(above, above[1], _ISOTROPIC, 0):
            stretch[1 + index] = -np.round(rate) / 2 * layer.hub_unit[index]
    return stretch


def _levels(points: np.ndarray, effects: np.ndarray, hubs: np.ndarray) -> Modes:
    """Levels are about as stiff as each other, so their modes would be arbitrary: they keep their axes.

    Their form is never exact, and one that went on squeezing them down a neck would keep the chains out.
    """
    axes = np.arange(len(points))[:, None] == effects
    centre, unit = np.median(points, 1) * axes.any(1), np.where(axes.any(1), _spreads(points), 1)
    return _unfitted(centre, unit, 1.0 * axes, points, hubs, _REACH, np.full(len(effects), 0.5))


def _unfitted(
    centre: np.ndarray,
    unit: np.ndarray,
    basis: np.ndarray,
    points: np.ndarray,
    hubs: np.ndarray,
    reach: float,
    data: np.ndarray,
) -> Modes:
    rates, weights = (np.zeros((rows + 2 * len(hubs), len(data))) for rows in (1, 3))
    rates[0] = np.log(np.maximum(data, _LEAST_GUESS))
    of_hubs = hubs.astype(np.int32), np.median(points[hubs], 1), _spreads(points[hubs]), np.array(reach)
    of_features = np.full(len(rates), 0.5), np.zeros(len(rates))
    return Modes(
        centre, unit, basis.any(1), basis, *of_hubs, *of_features, np.ones(len(data)), rates, weights
    )


def _spread_out(layer: Modes, points: np.ndarray) -> np.ndarray:
    """The points, every other one carried by the layer to somewhere within reach along one scale."""
    generator, free, some = np.random.default_rng(0), layer.inverse(points), np.arange(0, points.shape[1], 2)
    which = generator.choice(np.flatnonzero(np.isin(layer.hubs, layer.scales)), len(some))
    offsets = layer.hub_unit[which] * generator.uniform(-_REACH, _REACH, len(some))
    free[layer.hubs[which], some] = layer.hub_centre[which] + offsets
    return layer.forward(free)[0]


def _spreads(rows: np.ndarray) -> np.ndarray:
    """Standard deviations that a few stray chains do not widen."""
    low, high = np.quantile(rows, [0.16, 0.84], axis=1)
    return np.where(high > low, (high - low) / 2, rows.std(1))


def _stiffness(draws: Draws) -> np.ndarray:
    return _spreads(draws.points) * _spreads(draws.gradients)


def _is_alike(sds: np.ndarray) -> np.ndarray:
    return np.abs(np.log(sds / np.median(sds))) < np.log(_ALIKE)


def is_usual(rows: np.ndarray) -> np.ndarray:
    """Whether each point is within reach of the middle. A few chains may be far out on a slow ridge."""
    return (np.abs(rows.T - np.median(rows, 1)) <= _REACH * _spreads(rows)).all(1)
