"""Fitting a layer, by regressing each effect's gradient on itself, its neighbours and the locations.

The gradient of a normal is P m − P x at every point, so the fit needs no converged draws where the form is
exact. Elsewhere it minimises the Fisher divergence. Points and gradients are (coordinate, point).
"""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcjax.geometry import factors
from mcjax.geometry.elimination import components
from mcjax.geometry.layer import Layer, Term, assembled
from mcjax.geometry.structure import Group, Structure

_SEARCH_POINTS, _SEARCH_EFFECTS, _SEARCH_LOCATIONS = 256, 3, 8
_SIGNIFICANT = 12.0  # a squared t statistic. A chance coefficient would do harm far into a neck
_OUTLIER = 16.0  # in median squared norms of the gradient
_NEARLY_EXACT = 0.003  # the Fisher divergence of one effect
_WIDEST, _WIDEST_EXACT = 2.0, 100.0  # conditional sds, in marginal ones
_ALIKE = 30.0  # the ratio of sds, and the root of the distance between centres in sds, that float32 bears
_DOWNDATES = 16  # of an inverse, before their rounding is cleared by inverting again
_CHUNK_NUMBERS = 2**21


class _Data(NamedTuple):
    centred: np.ndarray
    gradients: np.ndarray
    links: np.ndarray

    def columns(self, group: Group, effects: Iterable[int], neighbours: list[list[int]]) -> np.ndarray:
        """As (effect, column, point): −x, x less each neighbour, 1 and the locations."""
        width = max(map(len, neighbours))
        rows = [[i, *row, *[i] * (width - len(row))] for i, row in zip(effects, neighbours, strict=True)]
        own = -self.centred[rows]
        own[:, 1:] -= own[:, :1]
        shared = np.vstack([np.ones(own.shape[2]), self.centred[group.locations]])
        return np.concatenate([own, np.broadcast_to(shared, (len(own), *shared.shape))], 1)


class Draws(NamedTuple):
    points: np.ndarray
    gradients: np.ndarray

    def where(self, chosen: np.ndarray) -> "Draws":
        return Draws(self.points[:, chosen], self.gradients[:, chosen])


def fit(structure: Structure, draws: Draws, moved: Draws | None = None) -> Layer:
    """To the draws; or to them as `moved` into a neck, where their old weights pin the prior's terms."""
    (points, gradients), plan, scales, groups = (
        moved or draws,
        structure.plan,
        structure.scales,
        structure.groups,
    )
    middle, unit = _units(structure, draws.points)
    roots = [
        _root_weights(group.rates @ draws.points[scales], draws.gradients[group.effects]) for group in groups
    ]
    links = factors.log_links(points[scales])[0] - factors.log_links(middle[scales, None])[0]
    data = _Data((points - middle[:, None]) / unit[:, None], gradients * unit[:, None], links)
    powers: dict[int, np.ndarray] = {}
    size = plan.chunks.effects.size * (2 + plan.chunks.neighbours.shape[1])
    terms: dict[Term, np.ndarray] = collections.defaultdict(lambda: np.zeros(size))
    for level in plan.levels:
        for index, (group, root) in enumerate(zip(groups, roots, strict=True)):
            later = {
                i: [j for j in level[i] if j in structure.graph[i]]
                for i in group.effects.tolist()
                if i in level
            }
            if not later:
                continue
            if index not in powers:
                powers[index] = _factors(group, root, later, data)
            count = max(_CHUNK_NUMBERS // (len(powers[index]) * (4 + len(group.locations)) * len(root)), 1)
            for start in range(0, len(later), count):
                some = dict(itertools.islice(later.items(), start, start + count))
                for term, entries, coefficients in _fit_effects(
                    structure, group, root, powers[index], some, data
                ):
                    terms[term][entries] = coefficients
    layer = assembled(
        plan.chunks, scales, middle, unit, {term: row for term, row in terms.items() if row.any()}
    )
    return _floored(layer, *draws)


def _fit_effects(
    structure: Structure,
    group: Group,
    root: np.ndarray,
    powers: np.ndarray,
    later: dict[int, list[int]],
    data: _Data,
) -> Iterator[tuple[Term, list[int], np.ndarray]]:
    """Terms, entries of the table and coefficients, for effects of one level and their later neighbours.

    A coupling is fitted at its earlier end, and taken out of the gradient at its later one. So a parent is
    not regressed on its many children.
    """
    effects, values, entries = list(later), factors.from_logs(powers @ data.links), structure.plan.entries
    columns = data.columns(group, effects, list(later.values())) * root
    design = (values[:, None] * columns[:, None]).reshape(len(effects), -1, len(root))
    is_lone = np.array([not structure.graph[i] for i in effects])[:, None]
    is_pivot = np.arange(design.shape[1]) % columns.shape[1] == 0
    fitted = _regress(design, data.gradients[effects] * root, is_lone & is_pivot).reshape(
        len(effects), len(powers), -1
    )
    rows, places, nodes = np.array(
        [(row, place, j) for row, i in enumerate(effects) for place, j in enumerate([i, *later[i]])]
    ).T
    for row, place, j in zip(rows, places, nodes, strict=True):
        if place:
            data.gradients[j] += (
                fitted[row, :, place] @ values * (data.centred[effects[row]] - data.centred[j])
            )
    multipliers = [None, *group.locations.tolist()]
    for factor, own in zip(map(tuple, powers), fitted.swapaxes(0, 1), strict=True):
        yield (
            (factor, None),
            [entries[effects[row], j] for row, j in zip(rows, nodes, strict=True)],
            own[rows, places],
        )
        for multiplier, column in zip(multipliers, own.T[-len(multipliers) :], strict=True):
            yield (factor, multiplier), [entries[i, None] for i in effects], column


def _units(structure: Structure, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and units. Coupled effects that are alike share theirs, so that their differences stay such."""
    middle, sds, unit = np.median(points, 1), points.std(1), np.ones(len(points))
    for nodes in components(structure.graph):
        centre, typical, least = np.median(middle[nodes]), np.median(sds[nodes]), sds[nodes].min()
        is_alike = max(sds[nodes].max(), np.abs(middle[nodes] - centre).max() / _ALIKE) < _ALIKE * least
        middle[nodes], unit[nodes] = (centre, typical) if is_alike else (middle[nodes], sds[nodes])
    return middle, unit


def _root_weights(log_precisions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """About 1/√P for each point, up to a factor, and less for a point far from the rest."""
    root = factors.from_logs((np.median(log_precisions) - log_precisions) / 2)
    squares = (gradients * root) ** 2
    norms = (squares / (squares.mean(1, keepdims=True) + 1e-300)).mean(0) + 1e-300
    return root * np.sqrt(np.minimum(1, _OUTLIER * np.quantile(norms, 0.75) / norms))


def _factors(group: Group, root: np.ndarray, later: dict[int, list[int]], data: _Data) -> np.ndarray:
    """From a few of the effects that have the most neighbours."""
    if not group.scales:
        return np.zeros((1, len(data.links)))
    ranked = sorted(later, key=lambda i: -len(later[i]))
    effects = [
        ranked[row] for row in np.unique(np.linspace(0, len(ranked) // 2, _SEARCH_EFFECTS).astype(int))
    ]
    some = np.unique(np.linspace(0, len(root) - 1, _SEARCH_POINTS).astype(int))
    group = group._replace(locations=group.locations[:_SEARCH_LOCATIONS])
    columns = (data.columns(group, effects, [later[i] for i in effects]) * root)[..., some]
    scores = (data.gradients[effects] * root)[:, some]
    return factors.search(data.links[:, some], group.scales, columns, scores, len(group.effects))


def _regress(design: np.ndarray, scores: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Least squares for each effect, dropping one column at a time: insignificant, or of the wrong sign."""
    (count, width, num_points), each = design.shape, np.arange(len(design))
    gram = design @ design.mT
    lengths = np.sqrt(gram.diagonal(0, 1, 2)) + 1e-150
    gram, pull = gram / lengths[..., None] / lengths[:, None], design @ scores[..., None] / lengths[..., None]
    total, kept = (scores**2).sum(1), np.ones((count, width), bool)

    def inverted() -> np.ndarray:
        both = kept[:, None] & kept[..., None]
        return np.linalg.inv(gram * both + (~kept + factors.RIDGE)[..., None] * np.eye(width)) * both

    for turn in range(width + 1):
        if turn % _DOWNDATES == 0:
            inverse = inverted()
        fitted = (inverse @ pull)[..., 0]
        noise = np.maximum(total - (fitted * pull[..., 0]).sum(1), 1e-10 * total) / max(num_points - width, 1)
        evidence = np.where(kept, fitted**2 / (np.abs(inverse.diagonal(0, 1, 2)) + 1e-300), np.inf)
        evidence = np.where(kept & positive & (fitted < 0), -evidence, evidence)
        weakest = evidence.argmin(1)
        if not len(rows := np.flatnonzero(evidence[each, weakest] < _SIGNIFICANT * noise)):
            break
        kept[rows, weakest[rows]], column = False, inverse[rows, weakest[rows]]
        inverse[rows] -= (
            column[..., None] * (column / column[np.arange(len(rows)), weakest[rows], None])[:, None]
        )
    return (inverted() @ pull)[..., 0] / lengths


def _floored(layer: Layer, points: np.ndarray, gradients: np.ndarray) -> Layer:
    """Only a fit that is all but exact may make an effect much wider than it has been seen to be."""
    variances, effects = np.append(points.var(1) / layer.unit**2, 1), layer.chunks.effects
    loose = layer._replace(
        floor=np.where(effects < len(points), 1 / (_WIDEST_EXACT**2 * variances[effects]), 1)
    )
    is_exact = np.append(misfits(loose, points, gradients).mean(1) < _NEARLY_EXACT, True)[effects]
    return loose._replace(floor=loose.floor * np.where(is_exact, 1, (_WIDEST_EXACT / _WIDEST) ** 2))


def misfits(layer: Layer, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """(z + the gradient in z)², as (coordinate, point): 0 for a standard normal, and for all but effects."""
    free, pulled = layer.pull_back(points, gradients)
    return (free + pulled) ** 2 * np.isin(np.arange(len(points)), layer.effects)[:, None]
