"""Deciding when `sample` has drawn enough for its `min_ess`.

The run looks at its draws at fixed lengths, and a verdict depends on those draws alone. So neither the
clock nor an interruption moves the length at which it stops.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcjax.core import checks
from mcjax.core.pytree import PyTree, named_leaves
from mcjax.diagnostics import batch
from mcjax.diagnostics.health import Symptom, symptoms_of
from mcjax.diagnostics.quantities import Quantities
from mcjax.driver.result import Result

_FIRST_LOOK = 32  # draws a chain: in shorter halves, the sum of autocorrelations has too few terms
_GROWTH = 1.15  # between looks, which overshoots by 7% on average
_MOST_RHAT = 1.05
"""Even chains that agree pass this only at 20 autocorrelation times each. In shorter ones the ESS is
overstated, and a thousand chains that stand still would have an ESS of a thousand."""
_NUM_LAGGARDS = 4


@dataclasses.dataclass
class EnoughDraws:
    """Met when every quantity that varies has `min_ess` in bulk and tail, and the chains agree."""

    min_ess: float
    _laggards: np.ndarray | None = None
    """The quantities that were furthest behind. While they fail, the rest need no ranking."""

    def looks(self, num_draws: int) -> Iterator[int]:
        look = _FIRST_LOOK
        while look < num_draws:
            yield look
            look = math.ceil(look * _GROWTH)

    def is_met(self, draws: PyTree) -> bool:
        if self._laggards is not None:
            precision = Quantities(_numbers(draws)).map(_precision, self._laggards)
            if self._lag(precision).max() > 1:
                return False
        return self._shortfall(draws) is None

    def symptoms(self, result: Result, num_draws: int) -> list[Symptom] | None:
        """What a run still lacked at its cap of `num_draws`. An interrupted run has no verdict."""
        if result.interrupted:
            return None
        if result.num_draws < num_draws or (shortfall := self._shortfall(result.draws)) is None:
            return []
        lack, remedy = shortfall
        finding = f"The run reached num_draws={num_draws:,} before min_ess={self.min_ess:,g} was met: {lack}"
        return [Symptom("capped", finding, remedy)]

    def _shortfall(self, draws: PyTree) -> tuple[str, str] | None:
        """What is lacking, and its remedy."""
        numbers = _numbers(draws)
        precision = Quantities(numbers).map(_precision) if numbers else np.zeros((0, 3))
        if np.isinf(precision[:, 0]).all():
            return "no quantity varies, so none has an ESS", "Raise num_draws, or record= one that varies."
        lag = self._lag(precision)
        self._laggards = np.sort(np.argsort(-lag)[:_NUM_LAGGARDS])
        if lag.max() <= 1:
            others = (symptom for symptom in symptoms_of(numbers) if symptom.kind != "few")
            return next(((s.finding[0].lower() + s.finding[1:], s.remedy) for s in others), None)
        name, (bulk, tail, rhat) = Quantities(numbers).name(int(lag.argmax())), precision[lag.argmax()]
        if np.isinf(lag.max()):
            return (
                f"{name} has no ESS",
                f"That takes {batch.MIN_DRAWS} draws a chain, finite and not all alike.",
            )
        lack = f"{name} has bulk ESS {math.floor(bulk):,}, tail ESS {math.floor(tail):,} and R-hat {rhat:.3f}"
        needed = float(f"{1.25 * lag.max() * next(iter(numbers.values())).shape[1]:.2g}")
        return lack, f"Raise num_draws to {needed:,.0f} or more, or reparameterise the model."

    def _lag(self, precision: np.ndarray) -> np.ndarray:
        """About how many times as long the run must be for each quantity, since R-hat² − 1 falls as 1/n."""
        bulk, tail, rhat = precision.T
        lag = np.maximum(self.min_ess / np.minimum(bulk, tail), (rhat**2 - 1) / (_MOST_RHAT**2 - 1))
        return np.where(np.isnan(lag), np.inf, lag)


def goal_of(min_ess: Any, keeps_draws: bool) -> EnoughDraws | None:
    if min_ess is None:
        return None
    if np.ndim(min_ess) or isinstance(min_ess, bool):
        raise TypeError(f"min_ess must be one number for all quantities, such as 1000, but is {min_ess!r}.")
    min_ess = float(checks.positive("min_ess", min_ess))
    if not keeps_draws:
        raise ValueError(
            "min_ess needs draws to rank, but stream= alone keeps none. Add record= for the quantities that "
            "should decide, or drop min_ess."
        )
    return EnoughDraws(min_ess)


def _numbers(draws: PyTree) -> dict[str, np.ndarray]:
    return {name: x for name, x in named_leaves(draws).items() if x.dtype.kind in "fiub" and x.size}


def _precision(x: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat, as (quantity, 3). A constant is known exactly."""
    is_constant = np.ptp(batch.flat(x), axis=1) == 0
    return np.where(
        is_constant[:, None], [np.inf, np.inf, 1], np.stack(batch.rank_diagnostics(x)[:3], axis=1)
    )
