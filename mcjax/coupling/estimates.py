"""What lagged pairs estimate: expectations without bias, and the distance from stationarity."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.estimate import Estimate, effective_size, from_independent
from mcjax.core.pytree import PyTree, namespace, pytree_dataclass
from mcjax.core.random import Key
from mcjax.coupling import lagged
from mcjax.coupling.pairs import Coupled
from mcjax.coupling.replicates import MAX_STEPS, count_true, is_staged, steps

_LENGTH_FACTOR = 10  # draws per step of burn-in, so that burn-in and coupling take about a fifth of the work


@pytree_dataclass
class UnbiasedEstimate(Estimate):
    """An `Estimate` from independent pairs of chains.

    Attributes:
        replicates: each pair's unbiased estimate, along a leading axis.
        correction: the part of `mean` that cancels the bias of the plain average.
        meeting_times: for each pair, the first t with X_t = Y_{t − lag}.
        exhausted: which pairs gave no valid estimate. Under `jit` or `vmap` that makes `mean` NaN;
            otherwise it raises an error.
        trouble: for each flag of the kernel's info, such as "diverged", how often each pair set it.
        cost: steps of the plain kernel over all pairs, with two for a coupled step.
        pilot_cost: the same, for the pilot run.
        lag, burn_in, num_draws: as given, or as the pilot chose them.
    """

    _: KW_ONLY
    replicates: PyTree
    correction: PyTree
    meeting_times: Any
    exhausted: Any
    trouble: dict[str, Any]
    cost: Any
    pilot_cost: int
    lag: int
    burn_in: int
    num_draws: int


def unbiased(
    kernel: Any,
    draw_initial: Any,
    statistic: Callable[[PyTree], PyTree],
    key: Key | int,
    *,
    num_pairs: int = 1000,
    lag: int | None = None,
    burn_in: int | None = None,
    num_draws: int | None = None,
    max_steps: int = 100_000,
) -> UnbiasedEstimate:
    """Estimate E h(X) under a kernel's target with no burn-in bias, from any start.

    X runs L = `lag` steps ahead of a coupled copy Y, until X_τ = Y_{τ−L}. For every s,

        H_s = h(X_s) + Σ_{j ≥ 1, s + jL < τ} [h(X_{s+jL}) − h(Y_{s+(j−1)L})]

    has the mean E h(X) (Jacob, O'Leary and Atchadé 2020). Each pair averages H_s over the `num_draws`
    steps after `burn_in`. The pairs are independent, which gives the standard error.

    Args:
        kernel: a plain kernel that `Coupled` accepts, such as `RandomWalk`, `HMC` or a `Cycle` of them.
        draw_initial: `draw_initial(key)` is a start; or a distribution of starts.
        statistic: h, from a position to an array or a pytree of arrays.
        key: a JAX key or an integer seed.
        num_pairs: how many pairs.
        lag, burn_in, num_draws: any values are unbiased, but poor ones have a huge variance. Those left
            out come from a separate pilot run: the lag and the burn-in are the coupled steps in which
            99% of pairs meet, and `num_draws` is ten times that.
        max_steps: the coupled steps that a pair may take. If any needs more, `NotMetError` is raised.

    >>> import mcjax
    >>> kernel = mcjax.RandomWalk(lambda x: -0.5 * x**2, scale=2.0)
    >>> estimate = unbiased(kernel, lambda key: 20.0, lambda x: x**2, 0, num_pairs=200)
    >>> bool(abs(estimate.mean - 1) < 4 * estimate.standard_error)
    True
    """
    model = (Coupled(kernel), lagged.as_initial(draw_initial), checks.function("statistic", statistic))
    num_pairs, max_steps = checks.count("num_pairs", num_pairs, minimum=2), steps("max_steps", max_steps)
    lag = None if lag is None else steps("lag", lag)
    burn_in = None if burn_in is None else steps("burn_in", burn_in, minimum=0)
    num_draws = None if num_draws is None else steps("num_draws", num_draws)
    pilot_key, key = random.split(key)
    pilot_cost = 0
    if lag is None or burn_in is None or num_draws is None:
        reach, pilot_cost = lagged.pilot(model, pilot_key, max_steps)
        lag, burn_in = lag or reach, reach if burn_in is None else burn_in
        num_draws = num_draws or min(_LENGTH_FACTOR * reach, MAX_STEPS)
    plan = lagged.Plan(lag, burn_in, num_draws, max_steps)
    pairs = lagged.run_pairs(model, plan, key, num_pairs)
    lagged.report_trouble(pairs)

    xp = namespace(pairs)
    failed = ~pairs.met | pairs.bad_start | (pairs.trouble[lagged.OUT_OF_TRIES] > 0)
    with np.errstate(invalid="ignore"):
        replicates = jax.tree.map(
            lambda plain, extra: xp.where(failed, np.nan, (plain + extra).T).T,
            pairs.average,
            pairs.correction,
        )
        # NumPy sums a leading axis term by term, which float32 cannot afford.
        wide = jax.tree.map(lambda leaf: leaf.astype(float) if xp is np else leaf, (replicates, pairs))
        estimate = from_independent(wide[0])
        variance = jax.tree.map(
            lambda within, mean: within.mean(0) + mean.var(0), wide[1].spread, wide[1].average
        )
        size = effective_size(variance, estimate.standard_error, num_pairs * num_draws)
        correction = jax.tree.map(lambda leaf: leaf.mean(0), wide[1].correction)
    if broken := count_true(estimate.nonfinite):
        checks.warn(
            f"statistic was NaN or infinite in {broken:,} of {num_pairs:,} pairs. Check it on the support."
        )

    def narrow(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, replicates)

    return UnbiasedEstimate(
        *map(narrow, (estimate.mean, estimate.standard_error, size)),
        nonfinite=estimate.nonfinite,
        degrees_of_freedom=num_pairs - 1,
        replicates=replicates,
        correction=narrow(correction),
        meeting_times=pairs.meeting_times,
        exhausted=failed,
        trouble={kind: counts for kind, counts in pairs.trouble.items() if kind != lagged.OUT_OF_TRIES},
        cost=lagged.cost(pairs, plan),
        pilot_cost=pilot_cost,
        lag=lag,
        burn_in=burn_in,
        num_draws=num_draws,
    )


@pytree_dataclass
class TotalVariationBound(Estimate):
    """An `Estimate` of an upper bound on the distance from the target: `mean[t]` is for step t.

    It ends at the first step where it is 0. Values above 1 are true but say nothing.

    Attributes:
        meeting_times: for each pair, the first t with X_t = Y_{t − lag}.
        lag: as given, or as the pilot chose it.
    """

    _: KW_ONLY
    meeting_times: Any
    lag: int

    def burn_in(self, tolerance: float = 0.01) -> int:
        """The first step from which the bound stays within `tolerance`, allowing for its Monte Carlo error.

        The allowance is two standard errors, in the manner of Wilson's interval: it does not vanish where
        no pair was left apart. At a long lag, n pairs can vouch for a tolerance down to 4 / n.
        """
        tolerance, count = checks.probability("tolerance", tolerance), len(self.meeting_times)
        upper = self._upper()
        above = np.flatnonzero(upper > tolerance * (1 + 1e-9))
        if len(upper) - 1 in above:
            raise ValueError(
                f"{count:,} pairs cannot vouch for a tolerance of {tolerance:g}. Raise num_pairs to at "
                f"least {math.ceil(count * upper[-1] / tolerance):,}, or use a longer lag."
            )
        return int(above[-1]) + 1 if above.size else 0

    def _upper(self) -> np.ndarray:
        terms = np.ceil(self.meeting_times / self.lag - 1)
        one_pair = max((terms**2).sum() / max(terms.sum(), 1), 1) / len(terms)  # what a late pair adds
        return self.mean + 2 * one_pair + 2 * np.sqrt(self.standard_error**2 + one_pair**2)


def bound_from_meetings(meeting_times: np.ndarray, lag: int) -> TotalVariationBound:
    """The mean of J = max(0, ⌈(τ − lag − t) / lag⌉) for each t, through P(J > j) = P(τ − lag > t + j lag)."""
    count, waits = len(meeting_times), meeting_times - lag
    length = int(waits.max()) + 1
    width = min(lag, length)
    apart = count - np.cumsum(np.bincount(waits, minlength=-(-length // width) * width))
    once = np.cumsum(apart.reshape(-1, width)[::-1], axis=0)
    twice = np.cumsum(once, axis=0)
    mean, square = (sums[::-1].ravel()[:length] / count for sums in (once, 2 * twice - once))
    return TotalVariationBound(
        mean,
        np.sqrt(np.maximum(square - mean**2, 0) / (count - 1)),
        np.full(length, float(count)),
        degrees_of_freedom=count - 1,
        meeting_times=meeting_times,
        lag=lag,
    )


def total_variation_bound(
    kernel: Any,
    draw_initial: Any,
    key: Key | int,
    *,
    num_pairs: int = 1000,
    lag: int | None = None,
    max_steps: int = 100_000,
) -> TotalVariationBound:
    """Bound the total-variation distance between a chain's law at each step and its target.

    With τ the meeting time at lag L, the distance at step t is at most E max(0, ⌈(τ − L − t) / L⌉)
    (Biswas, Jacob and Vanetti 2019). A longer lag gives a tighter bound; by default it is twice the
    coupled steps in which 99% of a pilot run's pairs meet. The other arguments are those of `unbiased`.

    >>> import mcjax
    >>> kernel = mcjax.RandomWalk(lambda x: -0.5 * x**2, scale=2.0)
    >>> 20 < total_variation_bound(kernel, lambda key: 20.0, 0).burn_in(0.01) < 100
    True
    """
    model = (Coupled(kernel), lagged.as_initial(draw_initial), None)
    num_pairs, max_steps = checks.count("num_pairs", num_pairs, minimum=2), steps("max_steps", max_steps)
    if is_staged(model, key):
        raise TypeError(
            "total_variation_bound returns a curve of unknown length. Call it outside jit and vmap."
        )
    pilot_key, key = random.split(key)
    lag = (
        min(2 * lagged.pilot(model, pilot_key, max_steps)[0], MAX_STEPS) if lag is None else steps("lag", lag)
    )
    pairs = lagged.run_pairs(model, lagged.Plan(lag, 0, 0, max_steps), key, num_pairs)
    lagged.report_trouble(pairs)
    return bound_from_meetings(pairs.meeting_times, lag)
