"""Fitting a layer, by regressing each effect's gradient on itself, its neighbours and the locations.

The gradient of a normal is P m − P x at every point, so the fit needs no converged draws where the form is
exact. Elsewhere it minimises the Fisher divergence. Points and gradients are (coordinate, point).
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from mcjax.geometry import factors
from mcjax.geometry.elimination import components
from mcjax.geometry.layer import Layer, Term, assembled
from mcjax.geometry.regression import pruned_fit
from mcjax.geometry.structure import Group, Structure

_SEARCH_POINTS, _SEARCH_EFFECTS, _SEARCH_LOCATIONS = 256, 3, 8
_OUTLIER = 16.0  # times the upper quartile of the gradient's squared norm
_NEARLY_EXACT = 0.003  # the Fisher divergence of one effect
_WIDEST, _WIDEST_EXACT = 2.0, 1e6  # conditional sds, in those of the draws, which may be far too narrow
_ALIKE = 30.0  # the ratio of sds, and the root of the distance between centres in sds, that float32 bears
_CHUNK_NUMBERS = 2**21

Later = list[tuple[int, list[int]]]


class Draws(NamedTuple):
    points: np.ndarray
    gradients: np.ndarray

    def where(self, chosen: np.ndarray) -> "Draws":
        return Draws(self.points[:, chosen], self.gradients[:, chosen])


def fit(structure: Structure, draws: Draws, moved: Draws | None = None) -> Layer:
    """To the draws; or to them as `moved` into a neck, where their old weights pin the prior's terms."""
    middle, unit = _units(structure, draws.points)
    fitter, scales = _Fitter(structure, moved or draws, middle, unit), draws.points[structure.scales]
    roots = [
        _root_weights(group.rates @ scales, draws.gradients[group.effects]) for group in structure.groups
    ]
    powers: dict[int, np.ndarray] = {}
    for level, (index, group) in itertools.product(structure.plan.levels, enumerate(structure.groups)):
        effects = [i for i in group.effects.tolist() if i in level]
        later = [(i, [j for j in level[i] if j in structure.graph[i]]) for i in effects]
        if not later:
            continue
        if index not in powers:
            powers[index] = fitter.search(group, roots[index], later)
        count = _CHUNK_NUMBERS // (len(powers[index]) * (4 + len(group.locations)) * len(roots[index])) + 1
        for start in range(0, len(later), count):
            fitter.regress(group, roots[index], later[start : start + count], powers[index])
    terms = {term: row for term, row in fitter.terms.items() if row.any()}
    return _floored(assembled(structure.plan.chunks, structure.scales, middle, unit, terms), *draws)


class _Fitter:
    """Takes effects in the order of elimination, each with its later neighbours. `root` weighs the points.

    A coupling is fitted at its earlier end, and taken out of the gradient at its later one. So a parent is
    not regressed on its many children.
    """

    def __init__(self, structure: Structure, draws: Draws, middle: np.ndarray, unit: np.ndarray) -> None:
        self._graph, self._entries, scales = structure.graph, structure.plan.entries, structure.scales
        self._centred = (draws.points - middle[:, None]) / unit[:, None]
        self._scales, self._middle, self._unit = scales, middle, unit
        self._unexplained = draws.gradients * unit[:, None]
        self._links = factors.log_links(draws.points[scales])[0] - factors.log_links(middle[scales, None])[0]
        size = structure.plan.chunks.table_size
        self.terms: dict[Term, np.ndarray] = collections.defaultdict(lambda: np.zeros(size))

    def search(self, group: Group, root: np.ndarray, later: Later) -> np.ndarray:
        """The group's factors, from a few of the effects that have the most neighbours."""
        if not group.scales:
            return np.zeros((1, len(self._links)))
        ranked = sorted(later, key=lambda item: -len(item[1]))
        few = [ranked[row] for row in np.unique(np.linspace(0, len(ranked) // 2, _SEARCH_EFFECTS, dtype=int))]
        some = np.unique(np.linspace(0, len(root) - 1, _SEARCH_POINTS, dtype=int))
        columns, scores = (
            part[..., some] for part in self._weighted(few, group.locations[:_SEARCH_LOCATIONS], root)
        )
        return factors.search(self._links[:, some], group.scales, columns, scores, len(group.effects))

    def regress(self, group: Group, root: np.ndarray, later: Later, powers: np.ndarray) -> None:
        values, (columns, scores) = (
            factors.from_logs(powers @ self._links),
            self._weighted(later, group.locations, root),
        )
        # A mean that is linear in a scale, under that scale's own factor, would run away down its neck.
        runs_away = (powers[:, : len(self._scales), None] != 0) & (self._scales[:, None] == group.locations)
        allowed = np.pad(
            ~runs_away.any(1), [(0, 0), (columns.shape[1] - len(group.locations), 0)], constant_values=1
        )
        design = (values[:, None] * allowed[..., None] * columns[:, None]).reshape(len(later), -1, len(root))
        effects, first = [i for i, _ in later], columns.shape[1] - len(group.locations)
        # From the columns' coefficients to those of plain x, 1 and locations.
        plain = np.tile(np.eye(columns.shape[1]), (len(later), 1, 1))
        if len(group.locations):
            plain[:, 0, first] = self._unit[effects]
            plain[:, first - 1, first] = self._middle[group.locations[0]] - self._middle[effects]
        is_lone = np.array([[not self._graph[i]] for i in effects])
        precisions = np.kron(np.eye(len(powers)), (plain[:, 0] * is_lone)[:, None])
        fitted = pruned_fit(design, scores, precisions).reshape(len(later), len(powers), -1) @ plain.mT
        multipliers = [None, *group.locations.tolist()]
        couplings = [
            (row, 1 + place, i, j) for row, (i, others) in enumerate(later) for place, j in enumerate(others)
        ]
        for row, column, i, j in couplings:
            self._unexplained[j] += fitted[row, :, column] @ values * (self._centred[i] - self._centred[j])
        rows, places, *ends = zip(
            *couplings, *((row, 0, i, i) for row, (i, _) in enumerate(later)), strict=True
        )
        entries = [self._entries[pair] for pair in zip(*ends, strict=True)]
        shifts = [self._entries[i, None] for i in effects]
        for factor, own in zip(map(tuple, powers), fitted.swapaxes(0, 1), strict=True):
            self.terms[factor, None][entries] = own[rows, places]
            for multiplier, coefficients in zip(multipliers, own.T[-len(multipliers) :], strict=True):
                self.terms[factor, multiplier][shifts] = coefficients

    def _weighted(
        self, later: Later, locations: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each effect's columns (−x, x less each neighbour, 1 and the locations), and its gradient.

        The first location comes less x. A prior around it is then one column, and so is centred on it
        exactly, as it must be in a neck, however noisy the fit.
        """
        width = max(len(others) for _, others in later)
        own = -self._centred[[[i, *others, *[i] * (width - len(others))] for i, others in later]]
        own[:, 1:] -= own[:, :1]
        shared = np.vstack([np.ones(len(root)), self._centred[locations]])
        columns = np.concatenate([own, np.broadcast_to(shared, (len(own), *shared.shape))], 1)
        effects = [i for i, _ in later]
        if len(locations):
            gaps = self._middle[locations[0]] - self._middle[effects]
            columns[:, -len(locations)] += gaps[:, None] + self._unit[effects, None] * own[:, 0]
        return columns * root, self._unexplained[effects] * root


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


def _floored(layer: Layer, points: np.ndarray, gradients: np.ndarray) -> Layer:
    """Only a fit that is all but exact may make an effect much wider than it has been seen to be."""
    variances, effects = np.append(points.var(1) / layer.unit**2, 1), layer.chunks.effects
    loose = layer._replace(
        floor=np.where(effects < len(points), 1 / (_WIDEST_EXACT**2 * variances[effects]), 1)
    )
    is_exact = np.append(loose.misfits(points, gradients).mean(1) < _NEARLY_EXACT, True)[effects]
    return loose._replace(floor=loose.floor * np.where(is_exact, 1, (_WIDEST_EXACT / _WIDEST) ** 2))
