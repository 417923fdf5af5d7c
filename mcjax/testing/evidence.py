"""Evidence that differences in [−1, 1] do not have mean zero, valid at every sample size.

For d ≥ −1 and 0 ≤ λ < 1, exp(λd − ψ(λ)d²) ≤ 1 + λd, where ψ(λ) = −log(1 − λ) − λ. So if independent
differences have mean zero, exp(λΣd − ψ(λ)Σd²) has mean at most 1: it is an e-value. Any average of
e-values is one too, however they depend on each other, and by Markov's inequality it passes 1/α with
probability at most α. A t-test would need a normal limit, which fails when moves are rare or lopsided.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_BETS = np.geomspace(0.005, 0.9, 12)


class Contrast(NamedTuple):
    """Σd and Σd² for one quantity, and what to say if Σd is too high or too low."""

    total: float
    squares: float
    if_high: str
    if_low: str


def contrast(differences: np.ndarray, if_high: str, if_low: str) -> Contrast:
    return Contrast(differences.sum(), np.square(differences).sum(), if_high, if_low)


def weigh(contrasts: list[Contrast], false_alarm_rate: float, limit: int = 5) -> tuple[float, list[str]]:
    """One p-value for all the contrasts and, if it is small enough, the clearest departures in words."""
    totals, squares = np.array([each[:2] for each in contrasts]).T[..., None]
    penalty = (-np.log1p(-_BETS) - _BETS) * squares
    bets = np.concatenate([_BETS * totals - penalty, -_BETS * totals - penalty], axis=1)
    shares = logsumexp(bets, axis=1) - np.log(bets.size)
    p_value = float(np.exp(-max(logsumexp(shares), 0)))
    if p_value > false_alarm_rate:
        return p_value, []
    order = np.argsort(-shares)
    found: dict[str, float] = {}
    for index in order[: max(np.sum(shares >= -np.log(false_alarm_rate)), 1)]:
        total, square, if_high, if_low = contrasts[index]
        found.setdefault(if_high if total > 0 else if_low, abs(total) / np.sqrt(square))
    return p_value, [f"{text} ({z:.1f} standard errors)." for text, z in found.items()][:limit]
