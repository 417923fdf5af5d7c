"""The check for a tail that the proposal of `method="gradient_free"` covers too thinly.

Chains seldom reach such a tail, and then stay. Ranks hide that, since the tail holds few of the draws, but it
can hold much of a variance, and what lies beyond it has not been seen at all.
"""

import numpy as np

from mcjax.diagnostics.health import Symptom
from mcjax.diagnostics.quantities import Quantities

_SHARE = 0.1  # of the variance: the outermost draws that hold it are the tail
_ENOUGH_VISITS = 30
# The tail is compared with the outer half of the draws. For independent normal draws, a stay in it is half as
# long, and there is a visit to it for every 25 to that half.
_LINGERING, _RARE = 2.5, 1 / 200
_STICKY = 3  # draws in a stay. A heavy tail that the proposal covers is rare too, but soon left
_REMEDY = (
    "The proposal fits that tail poorly, so the sd and far quantiles are unreliable. Take more draws, or "
    "change variables to straighten the posterior."
)


def symptoms(draws: dict[str, np.ndarray]) -> list[Symptom]:
    quantities = Quantities(draws)
    visits = quantities.map(lambda x: np.array([_doubtful_visits(chains) for chains in x]))
    if visits[worst := int(visits.argmin())] >= _ENOUGH_VISITS:
        return []
    finding = (
        f"Chains stick in a tail of {quantities.name(worst)}: a tenth of its variance comes from "
        f"{visits[worst]:.0f} visit{'s' * bool(visits[worst] > 1)}"
    )
    return [Symptom("tail", finding, _REMEDY)]


def _doubtful_visits(x: np.ndarray) -> float:
    """For (chain, draw): the number of visits to the tail, or infinity if they look sound."""
    squares = (x - x.mean()) ** 2
    ordered = np.sort(squares, None)[::-1]
    totals = ordered.cumsum()
    if not 0 < totals[-1] < np.inf:
        return np.inf
    tail = squares >= ordered[np.searchsorted(totals, _SHARE * totals[-1])]
    half = squares >= ordered[len(ordered) // 2]
    visits, usual = _visits(tail), _visits(half)
    stay = tail.sum() / visits
    is_doubtful = stay > _LINGERING * half.sum() / usual or (stay > _STICKY and visits < _RARE * usual)
    return float(visits) if is_doubtful else np.inf


def _visits(inside: np.ndarray) -> int:
    return inside[:, 0].sum() + (inside[:, 1:] & ~inside[:, :-1]).sum()
