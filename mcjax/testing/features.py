"""Bounded features of draws, and the contrasts that a right kernel leaves at mean zero.

Features are functions of ranks in a separate sample, so they suit any scale, any tails and discrete
variables, and they are fixed before the tested draws are seen.
"""

import itertools

import numpy as np
from scipy.special import ndtri

from mcjax.testing.evidence import Contrast, contrast

_MAX_DIRECTIONS = 6
_MAX_PAIRED = 16


class Ranks:
    """Ranks among `reference`, an array of (quantity, draw). The first `num_coordinates` are coordinates.

    The narrowest principal directions join the quantities: a correlated target's errors hide there.
    """

    def __init__(self, reference: np.ndarray, names: list[str], num_coordinates: int) -> None:
        coordinates = reference[:num_coordinates]
        self._varying = np.flatnonzero(np.ptp(coordinates, axis=1) > 0)
        self._directions = np.zeros((0, len(self._varying)))
        if len(self._varying) > 1:
            varying = coordinates[self._varying]
            self._directions = np.linalg.eigh(np.corrcoef(varying))[1].T[:_MAX_DIRECTIONS] / varying.std(1)
        self.names = names + [f"principal direction {i + 1}" for i in range(len(self._directions))]
        self.num_coordinates = num_coordinates
        self._sorted = np.sort(self._extended(reference), axis=1)

        # A rank takes few values, so features are looked up, not computed.
        count = 2 * reference.shape[1] + 1
        self.uniform = (np.arange(count) + 0.5) / count
        self.score = ndtri(self.uniform)
        self.spread = np.minimum(self.score**2 / 6, 1)

    def _extended(self, values: np.ndarray) -> np.ndarray:
        # Summed term by term, so that equal draws give equal bits, which a matrix product does not promise.
        along = np.zeros((len(self._directions), values.shape[1]))
        for weights, row in zip(self._directions.T, values[self._varying], strict=True):
            along += weights[:, None] * row
        return np.concatenate([values, along])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Twice the mid-rank of each value: an index into `uniform`, `score` and `spread`."""
        rows = zip(self._sorted, self._extended(values), strict=True)
        return np.array([known.searchsorted(row) + known.searchsorted(row, "right") for known, row in rows])


def changes(ranks: Ranks, before: np.ndarray, after: np.ndarray, when: str) -> list[Contrast]:
    """f(after) − f(before) for features f of single quantities and of pairs."""
    u = ranks.uniform
    shape = ("has the wrong shape",) * 2
    tables = [
        (u, "is too high", "is too low"),
        (ranks.spread, "is too spread out", "is too concentrated"),
        (1.0 * (u < 0.05), "is too often in its lower tail", "is too seldom in its lower tail"),
        (1.0 * (u > 0.95), "is too often in its upper tail", "is too seldom in its upper tail"),
        *((np.cos(waves * np.pi * u) / 2, *shape) for waves in (3, 4, 7, 8)),
    ]
    contrasts = [
        contrast(table[new] - table[old], f"{when}, {name} {high}", f"{when}, {name} {low}")
        for name, old, new in zip(ranks.names, before, after, strict=True)
        for table, high, low in tables
    ]
    count = ranks.num_coordinates
    old, new = ranks.score[before[:count]], ranks.score[after[:count]]
    pairs = {*itertools.combinations(spaced(count, _MAX_PAIRED), 2), *itertools.pairwise(range(count))}
    for i, j in sorted(pairs):
        difference = (np.clip(new[i] * new[j], -4, 4) - np.clip(old[i] * old[j], -4, 4)) / 8
        subject = f"{when}, the correlation of {ranks.names[i]} and {ranks.names[j]}"
        contrasts.append(contrast(difference, f"{subject} is too high", f"{subject} is too low"))
    return contrasts


def asymmetries(ranks: Ranks, before: np.ndarray, after: np.ndarray) -> list[Contrast]:
    """f(before, after) − f(after, before), for functions f of the two ends of a step."""
    contrasts = [
        contrast(
            np.sign(new - old),
            f"{name} rises more often than it falls",
            f"{name} falls more often than it rises",
        )
        for name, old, new in zip(ranks.names, before, after, strict=True)
    ]
    chosen = spaced(len(ranks.names), _MAX_PAIRED)
    tables = {"level": 2 * ranks.uniform - 1, "spread": np.cos(2 * np.pi * ranks.uniform)}
    labels = [f"the {kind} of {ranks.names[i]}" for kind in tables for i in chosen]
    old, new = (np.concatenate([table[end[chosen]] for table in tables.values()]) for end in (before, after))
    forward, both = old @ new.T, old * new
    forward_squares = old**2 @ (new**2).T
    totals = (forward - forward.T) / 2
    squares = np.maximum(forward_squares + forward_squares.T - 2 * both @ both.T, 0) / 4
    for i, j in itertools.combinations(range(len(labels)), 2):
        text = f"Steps circulate: time has a direction in {labels[i]} against {labels[j]}"
        contrasts.append(Contrast(totals[i, j], squares[i, j], text, text))
    return contrasts


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` indices below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
