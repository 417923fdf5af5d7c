"""How a few scales enter the precision of the effects: through a handful of factors, found by search.

A factor is a product over scales of link(u) to a power. With exp, that covers a log sd, variance or
precision, centred or not; the logistic links cover a scale in an interval, a persistence or a correlation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax.core.pytree import namespace

NUM_LINKS = 4
_ATOMS = [
    np.eye(NUM_LINKS)[link] * power
    for link, powers in enumerate([(0, -2, -1, -0.5, 0.5, 1, 2), (-2, -1, 1, 2), (1, 2), (-2, -1, 1, 2)])
    for power in powers
]
_MOST_FACTORS = 6  # besides the constant
_MANY = 5
_SLIGHT = 0.05  # a fall in Fisher divergence, over all effects
_SWEEPS = 3
_WORTHWHILE = 0.9  # of the misfit: a factor must leave less, since repeated draws make noise look like signal
_RIVAL = 1.03  # another link must beat exp by this much: over a narrow range they all look alike
_EXACT = 1e-8  # of the variance of a gradient: what is left is rounding
RIDGE = 1e-13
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


def search(
    links: np.ndarray,
    allowed: Sequence[int],
    columns: np.ndarray,
    scores: np.ndarray,
    num_effects: int,
) -> np.ndarray:
    """The factors, as powers (factor, link × scale), whose products with the columns best explain the scores.

    It adds one factor at a time, and after each it tries every change of one scale's part in any of them.

    Args:
        links: `log_links` less their values at the centre, as (link × scale, point).
        allowed: the scales that may take part.
        columns, scores: of a few effects, as (effect, column, point) and (effect, point), weighted.
        num_effects: that these stand for. A few are not worth the other links, nor a slight gain.
    """
    atoms = [atom for atom in _ATOMS if num_effects >= _MANY or not atom[1:].any()]
    scores = scores / np.linalg.norm(scores, axis=1, keepdims=True)

    def variants(bases: Sequence[np.ndarray]) -> np.ndarray:
        found = np.repeat(np.array(bases)[:, None, None], len(allowed), 1).repeat(len(atoms), 2)
        for index, scale in enumerate(allowed):
            found[:, index, :, :, scale] = atoms
        return np.unique(found.reshape(-1, *bases[0].shape), axis=0)

    def blocks(powers: Any) -> np.ndarray:
        """As (effect, factor, column, point), each column of unit length."""
        rows = from_logs(np.reshape(powers, (len(powers), -1)) @ links)[:, None] * columns[:, None]
        return rows / (np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + 1e-300)

    def best(kept: Sequence[np.ndarray], candidates: np.ndarray) -> tuple[float, np.ndarray]:
        fixed = blocks(kept).reshape(len(columns), -1, columns.shape[2])
        lengths, axes = np.linalg.eigh(fixed @ fixed.mT)
        basis = (axes / np.sqrt(np.abs(lengths) + RIDGE)[:, None]).mT @ fixed
        rest = scores[..., None] - basis.mT @ (basis @ scores[..., None])
        trial = blocks(candidates)
        overlap, pull = trial @ basis.mT[:, None], trial @ rest[:, None]
        gram = trial @ trial.mT - overlap @ overlap.mT + 1e3 * RIDGE * np.eye(trial.shape[2])
        left = (rest**2).sum((1, 2))[:, None] - (pull * np.linalg.solve(gram, pull)).sum((2, 3))
        misfits = np.exp(np.log(np.maximum(left, 0) + _EXACT).mean(0))
        misfits *= _RIVAL ** np.count_nonzero(candidates[:, 1:], axis=(1, 2))
        return misfits.min(), candidates[misfits.argmin()]

    chosen = [np.zeros((NUM_LINKS, len(links) // NUM_LINKS))]
    misfit = best(chosen, np.array(chosen))[0]
    while len(chosen) <= _MOST_FACTORS and misfit > 10 * _EXACT:
        least, added = best(chosen, variants(chosen))
        if least > _WORTHWHILE * misfit or ((misfit - least) * num_effects < _SLIGHT and least > misfit / 2):
            break
        trial = [*chosen, added]
        for _ in range(_SWEEPS):
            before = least
            for index in reversed(range(1, len(trial))):
                least, trial[index] = best(trial[:index] + trial[index + 1 :], variants([trial[index]]))
            if least > _WORTHWHILE * before:
                break
        chosen, misfit = trial, least
    return np.reshape(chosen, (len(chosen), -1))
