"""How a few scales enter the precision of the effects: through a handful of factors, found by search.

A factor is a product over scales of link(u) to a power. With exp, that covers a log sd, variance or
precision, centred or not; the logistic links cover a scale in an interval, a persistence or a correlation.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.core.pytree import namespace
from mcjax.geometry.regression import RIDGE

NUM_LINKS, _LOGISTIC = 4, (1, 2)
_ATOMS = [
    np.eye(NUM_LINKS)[link] * power
    for link, powers in enumerate([(0, -2, -1, -0.5, 0.5, 1, 2), (-2, -1, 1, 2), (1, 2), (-2, -1, 1, 2)])
    for power in powers
]
_MOST_FACTORS = 6  # besides the constant
_MANY = 5  # effects
_SLIGHT = 0.03  # of the variance of their gradients
_SWEEPS = 3
_WORTHWHILE = 0.9  # of the misfit: a factor must leave less, since repeated draws make noise look like signal
_RIVAL = 1.03  # another link must beat exp by this much: over a narrow range they all look alike
_EXACT = 1e-8  # of the variance of a gradient: what is left is rounding
LARGEST_LOG = 40  # keeps a factor, and its products, inside float32


def log_links(scales: Any, count: int = NUM_LINKS) -> tuple[Any, Any]:
    """The logs of exp(u), or of that, logistic(u), logistic(2u) and softplus(u); and their slopes.

    Both are (link × scale, ...).
    """
    xp = namespace(scales)
    if count == 1:
        return scales, xp.ones_like(scales)
    once, twice = -xp.logaddexp(0, -scales), -xp.logaddexp(0, -2 * scales)
    softplus = xp.log(xp.logaddexp(0, xp.maximum(scales, -LARGEST_LOG)))
    slopes = (
        xp.ones_like(scales),
        -xp.expm1(once),
        -2 * xp.expm1(twice),
        xp.exp(once - softplus) * (scales > -LARGEST_LOG),
    )
    return xp.concatenate([scales, once, twice, softplus]), xp.concatenate(slopes)


def from_logs(logs: Any) -> Any:
    xp = namespace(logs)
    return xp.exp(xp.clip(logs, -LARGEST_LOG, LARGEST_LOG))


class _Problem(NamedTuple):
    """Factors are powers as (link, scale)."""

    links: np.ndarray
    columns: np.ndarray
    scores: np.ndarray

    def blocks(self, factors: Any) -> np.ndarray:
        """As (effect, factor, column, point), each column of unit length."""
        values = from_logs(np.reshape(factors, (len(factors), -1)) @ self.links)
        rows = values[:, None] * self.columns[:, None]
        return rows / (np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + 1e-300)

    def best(self, kept: Sequence[np.ndarray], candidates: Any) -> tuple[float, np.ndarray]:
        """The least share of the scores that is left by the kept factors and one candidate, and that one."""
        fixed = self.blocks(kept).reshape(len(self.columns), -1, self.columns.shape[2])
        lengths, axes = np.linalg.eigh(fixed @ fixed.mT)
        basis = (axes / np.sqrt(np.abs(lengths) + RIDGE)[:, None]).mT @ fixed
        rest = self.scores[..., None] - basis.mT @ (basis @ self.scores[..., None])
        trial = self.blocks(candidates)
        overlap, pull = trial @ basis.mT[:, None], trial @ rest[:, None]
        gram = trial @ trial.mT - overlap @ overlap.mT + 1e3 * RIDGE * np.eye(trial.shape[2])
        left = (rest**2).sum((1, 2))[:, None] - (pull * np.linalg.solve(gram, pull)).sum((2, 3))
        misfits = np.exp(np.log(np.maximum(left, 0) + _EXACT).mean(0))
        misfits *= _RIVAL ** np.count_nonzero(np.array(candidates)[:, 1:], axis=(1, 2))
        return misfits.min(), candidates[misfits.argmin()]


def search(
    links: np.ndarray, allowed: Sequence[int], columns: np.ndarray, scores: np.ndarray, num_effects: int
) -> np.ndarray:
    """The factors, as powers (factor, link × scale), whose products with the columns best explain the scores.

    It adds one factor at a time, and after each it tries every change of one scale's part in any of them.

    Args:
        links: `log_links` less their values at the centre, as (link × scale, point).
        allowed: the scales that may take part.
        columns, scores: of a few effects, as (effect, column, point) and (effect, point), weighted.
        num_effects: that these stand for. A few are not worth the other links, nor a slight gain.
    """
    is_thorough = num_effects >= _MANY
    atoms = [atom for atom in _ATOMS if is_thorough or not atom[1:].any()]
    problem = _Problem(links, columns, scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300))

    def variants(bases: Sequence[np.ndarray]) -> np.ndarray:
        return np.unique(
            [_with(base, scale, atom) for base in bases for scale in allowed for atom in atoms], axis=0
        )

    chosen = [np.zeros((NUM_LINKS, len(links) // NUM_LINKS))]
    misfit = problem.best(chosen, chosen)[0]
    while len(chosen) <= _MOST_FACTORS and misfit > 10 * _EXACT:
        least, added = problem.best(chosen, variants(chosen))
        if least > _WORTHWHILE * misfit or (not is_thorough and least > max(misfit - _SLIGHT, misfit / 2)):
            break
        chosen, misfit = [*chosen, added], least
        for _ in range(_SWEEPS):
            before = misfit
            for index in reversed(range(1, len(chosen))):
                others = chosen[:index] + chosen[index + 1 :]
                misfit, chosen[index] = problem.best(others, variants([chosen[index]]))
            if misfit > _WORTHWHILE * before:
                break
    for scale, link in itertools.product(allowed, _LOGISTIC) if is_thorough and misfit > 10 * _EXACT else ():
        if trial := _as_quadratic(chosen, scale, link):
            least = problem.best(trial[:-1], trial[-1:])[0]
            chosen, misfit = (trial, least) if least < misfit / _RIVAL else (chosen, misfit)
    return np.reshape(chosen, (len(chosen), -1))


def _with(factor: np.ndarray, scale: int, atom: Any) -> np.ndarray:
    changed = factor.copy()
    changed[:, scale] = atom
    return changed


def _as_quadratic(factors: list[np.ndarray], scale: int, link: int) -> list[np.ndarray]:
    """With 1, s and s² for this scale's parts, as a persistence enters. No single change leads there."""
    acted = [factor for factor in factors if factor[:, scale].any()]
    if not acted:
        return []
    whole = [_with(factor, scale, power * np.eye(NUM_LINKS)[link]) for factor in acted for power in (0, 1, 2)]
    found = np.unique([*whole, *(factor for factor in factors if not factor[:, scale].any())], axis=0)
    return list(found) if len(found) <= _MOST_FACTORS + 1 else []
