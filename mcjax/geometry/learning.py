"""Learning a map from draws, and judging it on chains that took no part in the fit."""

import functools

import numpy as np

from mcjax.core.pytree import PyTree
from mcjax.geometry import fitting, mode_learning, priors, skews
from mcjax.geometry.fitting import Draws
from mcjax.geometry.layer import Layer
from mcjax.geometry.learned_map import LearnedMap, summary
from mcjax.geometry.modes import Modes
from mcjax.geometry.problem import PAYS, Problem, draws_at, misfit, places, telling_axes
from mcjax.geometry.structure import (
    FUNNEL,
    LEAST_SWAY,
    Gradient,
    Probe,
    Structure,
    glimpse,
    probe,
    scales_of,
    structure_of,
)

NUM_POINTS, FEWEST_POINTS = 1200, 200  # that serve a fit well, and at all
_MOST_NUMBERS, _ENOUGH_POINTS = 2**20, 400  # with many effects, their errors average out
LARGEST = 20_000  # dimension. Reading the structure takes 8 d gradients
_SCREENED = 512  # beyond so many dimensions, a few axes are tried first
_MOST_LAYERS = 2  # effects, and those of their scales that have a scale themselves
_HELD_OUT = 4  # every so many chains
_MOST_LEFT = 0.3  # of that divergence. A rougher map has been seen to add more curvature than it removes
_SURPRISE = 2.0  # times the misfit that a map had when it was learned: then it is learned again
_SOUND = 0.001  # a Fisher divergence that is not worth another fit
_ROUGH = 0.08  # for each effect. Then its prior is not normal, and the map would lie beside the neck
_BANDS_FROM = 64  # dimensions. Below, a dense metric does their work
_BLOCK_LEVELS = 3  # more levels of elimination mean a series or a graph, and not small blocks
_MANY_LONE = 8  # scales that act on one effect each. They are slow to fit, and seldom fit well
_FEW_LOCATIONS = 2
_DEPTH, _DEEPEST = 12.0, 8.0  # how far into a neck to look, in the scale's sds and in log precision


def _or_nan(gradient: Gradient, points: np.ndarray) -> np.ndarray:
    try:
        return gradient(points)
    except Exception:  # a density may refuse points that no chain proposed
        return np.full(points.shape, np.nan)


@np.errstate(all="ignore")
def learn(gradient: Gradient, draws: np.ndarray, like: PyTree, incumbent: LearnedMap) -> LearnedMap:
    """A map that pays on draws of shape (chain, draw, d), and beats the incumbent; or else the incumbent."""
    if not 1 < draws.shape[2] <= LARGEST:
        return incumbent
    points, held = _some(np.asarray(draws, float))
    gradient(points.T[:1])  # at a draw, an error is the caller's to see
    gradient, to_beat = functools.partial(_or_nan, gradient), np.inf
    if incumbent:
        first, judged = incumbent.layers[0], points[:, held]
        to_beat = misfit(first, draws_at(gradient, judged[:, mode_learning.holds(first, gradient, judged)]))
    if not to_beat > _SURPRISE * incumbent.misfit + PAYS:  # the new draws hold no surprise
        return incumbent
    layers: list[Layer | Modes] = []
    left, active = np.inf, np.flatnonzero(np.ptp(points[:, ~held], axis=1) > 0)
    while len(layers) < _MOST_LAYERS and len(active) > 1:
        try:
            pulled = functools.partial(_pulled, gradient, tuple(layers))
            problem, first = Problem(pulled, points, held, active, not layers), next(iter(layers), None)
            found = mode_learning.for_levels(problem, first) if isinstance(first, Modes) else _layer(problem)
        except np.linalg.LinAlgError:  # the draws are degenerate, or their squares overflow
            break
        if found is None:
            break
        layers, left = [*layers, found[0]], left if layers else found[1]
        counts = mode_learning.holds(layers[-1], pulled, points)
        points, active = layers[-1].inverse(points), np.setdiff1d(active, layers[-1].effects)
        points, held = points[:, counts], held[counts]
    if not left < to_beat - PAYS:
        return incumbent
    scales = np.intersect1d(active, np.concatenate([layer.scales for layer in layers]))
    pulled = functools.partial(_pulled, gradient, tuple(layers))
    skew = skews.fit(pulled, points, held, scales, np.setdiff1d(active, scales))
    return LearnedMap((*layers, *[skew] * bool(len(skew.bend))), summary(layers, like), misfit=left)


def _some(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points as (coordinate, point), and which are held out: whole chains, or the ends of a few."""
    chains, times = np.indices(draws.shape[:2]).reshape(2, -1)
    held = (
        chains % _HELD_OUT == 0 if len(draws) >= _HELD_OUT else times >= draws.shape[1] * (1 - 1 / _HELD_OUT)
    )
    count = min(len(held), NUM_POINTS, max(_MOST_NUMBERS // draws.shape[2], _ENOUGH_POINTS))
    some = np.sort(np.random.default_rng(0).choice(len(held), count, replace=False))
    return np.ascontiguousarray(draws[chains[some], times[some]].T), held[some]


def _layer(problem: Problem) -> tuple[Layer | Modes, float] | None:
    """A layer for the posterior, for its priors or for its stiffest modes; and the misfit that it leaves."""
    gradient, points, _, active, is_first = problem
    some, steps, sds = places(gradient, points, active)
    sees_all = is_first and len(active) == len(points)
    if len(active) > _SCREENED:
        seen = glimpse(gradient, some, telling_axes(gradient, points, active), steps, sds)
        if seen.is_dense and sees_all:
            return _for_priors(problem, seen) or mode_learning.for_many_effects(problem)
        if seen.is_plain or seen.is_dense:
            return None
    probed = probe(gradient, some, active, steps, sds)
    if not sees_all:
        return _for_posterior(problem, probed)
    found = _for_either(problem, probed)
    return mode_learning.for_effects(problem, probed, active) if found is None and probed.is_dense else found


def _for_either(problem: Problem, probed: Probe) -> tuple[Layer, float] | None:
    """A layer for the posterior, or failing that for its priors."""
    shared = priors.shared_scales(probed.sways)
    if len(scales_of(probed.sways)) - len(shared) > _MANY_LONE:
        return _for_priors(problem, probed) or _for_posterior(problem, probed)
    if (found := _for_posterior(problem, probed)) is None:
        return _for_priors(problem, probed)
    # Densely tied effects pass for locations. Left as they are, they would keep the neck closed.
    swayed = np.flatnonzero((np.abs(probed.sways.at(shared)) > LEAST_SWAY).any(1))
    left_out = np.setdiff1d(swayed, [*found[0].effects, *found[0].scales])
    other = _for_priors(problem, probed) if len(left_out) > _FEW_LOCATIONS else None
    return other if other and np.isin(left_out, other[0].effects).sum() > _FEW_LOCATIONS else found


def _for_priors(problem: Problem, probed: Probe) -> tuple[Layer, float] | None:
    gradient, points, held, active, _ = problem
    if (simpler := priors.stand_in(gradient, probed.sways, points[:, ~held])) is None:
        return None
    some, steps, sds = places(simpler, points, active)
    found = _for_posterior(problem._replace(gradient=simpler), probe(simpler, some, active, steps, sds))
    if found is None:
        return None
    layer, judged = found[0], draws_at(gradient, points[:, held])
    return (layer, left) if (left := misfit(layer, judged)) < _diagonal_misfit(layer, judged) else None


def _for_posterior(problem: Problem, probed: Probe) -> tuple[Layer, float] | None:
    """A layer that does what no metric could, or that saves a costly one."""
    gradient, points, held, active, is_first = problem
    takes_bands, pays = is_first and len(points) > _BANDS_FROM, PAYS if is_first else PAYS / 4
    structure = structure_of(probed, active, points.std(1), takes_bands)
    if structure is None:
        return None
    takes_bands &= len(structure.plan.levels) > _BLOCK_LEVELS and structure.neglect < 1
    if structure.influence < max(pays / 2, structure.neglect) and not takes_bands:
        return None
    draws = draws_at(gradient, points)
    if not np.isfinite(draws.gradients).all():
        return None
    fitted, judged = draws.where(~held), draws.where(held)
    layer, linear = fitting.fit(structure, fitted), fitting.fit(structure.without_scales(), fitted)
    left, linear_left, diagonal_left = (
        misfit(layer, judged),
        misfit(linear, judged),
        _diagonal_misfit(layer, judged),
    )
    metric_left = min(linear_left, diagonal_left)
    if left < min(metric_left - pays, metric_left * _MOST_LEFT):
        wider = _widened(gradient, structure, layer, draws, held)
        return wider and (wider, misfit(wider, judged))
    if takes_bands and linear_left < diagonal_left * _MOST_LEFT and diagonal_left > len(layer.effects):
        return linear, linear_left
    return None


def _widened(
    gradient: Gradient, structure: Structure, layer: Layer, draws: Draws, held: np.ndarray
) -> Layer | None:
    """Fit again where the chains have not been. None if it is rough both there and here."""
    if (points := _down_the_necks(layer, draws.points)) is None:
        return layer
    moved = draws_at(gradient, points)
    moved = Draws(*np.where(np.isfinite(moved.gradients).all(0), moved, draws))
    near, far = misfit(layer, draws.where(held)), misfit(layer, moved.where(held))
    if far > _SURPRISE * near + _SOUND:
        wider = fitting.fit(structure, draws.where(~held), moved.where(~held))
        if (mended := misfit(wider, moved.where(held))) < far:
            layer, far = wider, mended
    return None if min(near, far) > _ROUGH * len(layer.effects) else layer


def _down_the_necks(layer: Layer, points: np.ndarray) -> np.ndarray | None:
    """The points, half of them carried by the layer into a neck, if it has one."""
    sds, free = points.std(1), layer.inverse(points)
    nudged = np.repeat(np.median(points, 1)[:, None], 1 + len(layer.scales), 1)
    nudged[layer.scales, 1 + np.arange(len(layer.scales))] += sds[layer.scales]
    is_effect = np.isin(np.arange(len(points)), layer.effects)[:, None]
    ones, zeros = (layer.forward(np.where(is_effect, z, nudged))[0][layer.effects] for z in (1.0, 0.0))
    sways = -2 * np.log(np.abs((ones - zeros)[:, 1:] / (ones - zeros)[:, :1]))
    sways = np.take_along_axis(sways, np.abs(sways).argmax(0)[None], 0)[0]
    if not len(necks := np.flatnonzero(np.abs(sways) > FUNNEL)):
        return None
    reaches = np.sign(sways) * sds[layer.scales] * np.minimum(_DEPTH, _DEEPEST / np.abs(sways))
    generator, some = np.random.default_rng(0), np.arange(0, points.shape[1], 2)
    which = generator.choice(necks, len(some))
    free[layer.scales[which], some] += reaches[which] * generator.random(len(some))
    moved = layer.forward(free)[0]
    is_near = (points.min(1) - sds < moved.T) & (points.max(1) + sds > moved.T)
    return np.where(is_near[:, layer.effects].all(1), moved, points)


def _diagonal_misfit(layer: Layer, draws: Draws) -> float:
    """That which the best diagonal metric leaves on the same effects."""
    return 2 * (np.prod([part[layer.effects].std(1) for part in draws], 0) - 1).sum()


def _pulled(gradient: Gradient, layers: tuple[Layer | Modes, ...], rows: np.ndarray) -> np.ndarray:
    """The gradient in the coordinates that these layers take."""
    if not layers:
        return gradient(rows)
    points = layers[-1].forward(np.ascontiguousarray(rows.T))[0]
    return layers[-1].pull_back(points, _pulled(gradient, layers[:-1], points.T).T)[1].T
