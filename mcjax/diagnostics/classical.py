"""The classical convergence tests, and two measures of how well a sampler moves."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.core import checks
from mcjax.core.display import displayed
from mcjax.core.pytree import PyTree
from mcjax.diagnostics import batch
from mcjax.diagnostics.quantities import Quantities, Statistic, fraction

_MIN_SEGMENT = 10
_BURN_IN_ERROR = 1e-3  # Raftery and Lewis's ε: the distance from stationarity at the end of burn-in
_MAX_THIN = 1000


def gelman_rubin(draws: PyTree, *, probability: float | None = None) -> PyTree:
    """The classical R-hat, sqrt((n - 1) / n + var(chain means) / mean(chain variances)).

    It neither splits nor ranks, so it misses drift, unequal scales and heavy tails, which `rhat` finds.
    With a `probability` such as 0.975, it gives that quantile of R-hat instead, by Gelman and Rubin's F
    approximation to the ratio of variances. The classical rule asks for that to be under 1.2.

    >>> float(gelman_rubin([[0, 1, 2], [2, 3, 4]]).round(3))
    1.633
    """
    quantities = Quantities(draws)
    if quantities.num_chains < 2:
        raise ValueError("gelman_rubin needs at least two chains. For a single chain, use rhat or geweke.")
    _need_two_draws("gelman_rubin", quantities)

    probability = None if probability is None else fraction("probability", probability)

    def statistic(x: np.ndarray) -> np.ndarray:
        scaled = batch.standardize(x)[0]
        value = batch.scale_reduction(scaled) if probability is None else _rhat_quantile(scaled, probability)
        return np.where(batch.is_usable(x), value, np.nan)

    return quantities.unflatten(quantities.map(statistic))


def _rhat_quantile(x: np.ndarray, probability: float) -> np.ndarray:
    from scipy.special import fdtri

    _, num_chains, num_draws = x.shape
    variances = x.var(axis=2, ddof=1)
    within = variances.mean(axis=1)
    # The degrees of freedom of a χ² that scatters as the mean of the chains' variances does.
    freedom = np.minimum(2 * num_chains * within**2 / variances.var(axis=1, ddof=1), 1e9)
    ratio = x.mean(axis=2).var(axis=1, ddof=1) / within
    return np.sqrt((num_draws - 1) / num_draws + fdtri(num_chains - 1, freedom, probability) * ratio)


def geweke(draws: PyTree, *, first: float = 0.1, last: float = 0.5) -> PyTree:
    """Each chain's z score for equal means in its `first` and `last` fractions: (chain, ...).

    z = (mean_A - mean_B) / sqrt(σ²_A / n_A + σ²_B / n_B), with each part's asymptotic variance σ² from
    Geyer's initial sequence. At stationarity z is standard normal, once both parts are much longer than τ.

    >>> draws = np.random.default_rng(0).normal(size=(2, 1000))
    >>> draws[1, :100] += 1
    >>> abs(geweke(draws)) > 3
    array([False,  True])
    """
    quantities = Quantities(draws)
    if fraction("first", first) + fraction("last", last) > 1:
        raise ValueError(f"first and last must not overlap, but add up to {first + last}.")
    num_first, num_last = int(first * quantities.num_draws), int(last * quantities.num_draws)
    if min(num_first, num_last) < _MIN_SEGMENT:
        raise ValueError(
            f"geweke needs {_MIN_SEGMENT} draws in each part, but has {num_first} and {num_last}. "
            "Take more draws, or raise first or last."
        )

    def score(chains: np.ndarray) -> np.ndarray:
        early, late = chains[..., :num_first], chains[..., -num_last:]
        variance = sum(part.var(axis=(1, 2), ddof=1) / batch.effective_size(part) for part in (early, late))
        return (early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))) / np.sqrt(variance)

    return _for_each_chain(score, quantities)


@displayed
class RunLength(NamedTuple):
    """What `raftery_lewis` asks for. Counts are floats, so that they can be NaN.

    Attributes:
        burn_in: draws to discard from each chain.
        num_draws: draws to keep after that, in all chains together, before any thinning.
        thin: the spacing at which the quantile's indicator is close to a first-order Markov chain.
        dependence: burn_in + num_draws, over the number of independent draws that would do. Over 5 is poor.
    """

    burn_in: PyTree
    num_draws: PyTree
    thin: PyTree
    dependence: PyTree


def raftery_lewis(
    draws: PyTree, *, probability: float = 0.025, tolerance: float = 0.005, level: float = 0.95
) -> RunLength:
    """The run length that finds a quantile to within ± `tolerance` in probability, with confidence `level`.

    The pilot run's indicator of lying below the quantile is thinned until BIC prefers a first-order Markov
    chain. If that switches at rates α and β, it needs αβ (2 - α - β) / (α + β)³ × (z / tolerance)² steps.

    >>> needed = raftery_lewis(np.random.default_rng(0).normal(size=(4, 10_000)))
    >>> float(needed.dependence.round(1))
    1.0
    """
    quantities = Quantities(draws)
    probability = fraction("probability", probability)
    precision = (
        NormalDist().inv_cdf((1 + fraction("level", level)) / 2) / fraction("tolerance", tolerance)
    ) ** 2
    num_independent = math.ceil(probability * (1 - probability) * precision)

    def run_length(below: np.ndarray) -> tuple[float, float, float]:
        thin, (up, down) = _two_state_chain(below)
        if not (up > 0 and down > 0 and up + down < 2):
            return math.nan, math.nan, math.nan
        steps = np.log(_BURN_IN_ERROR * (up + down) / max(up, down)) / np.log(abs(1 - up - down))
        kept = up * down * (2 - up - down) / (up + down) ** 3 * precision
        return thin * max(1, math.ceil(steps)), thin * math.ceil(kept), thin

    def statistic(x: np.ndarray) -> np.ndarray:
        below = x <= batch.quantile(np.sort(batch.flat(x)), probability)[:, None, None]
        return np.where(batch.is_usable(x)[:, None], [run_length(chains) for chains in below], np.nan)

    burn_in, num_draws, thin = quantities.map(statistic).T
    if quantities.num_chains * quantities.num_draws < num_independent:
        checks.warn(
            f"This pilot run is too short for raftery_lewis: even independent draws would need "
            f"{num_independent:,}. Take at least that many, or raise tolerance."
        )
    elif np.isnan(thin).any():
        checks.warn(
            f"No run length was found for {quantities.list_some(np.isnan(thin))}: the draws are not finite, "
            "or cross the quantile too rarely. Run longer chains, or choose another probability."
        )
    fields = burn_in, num_draws, thin, (burn_in + num_draws) / num_independent
    return RunLength(*map(quantities.unflatten, fields))


def _two_state_chain(states: np.ndarray) -> tuple[int, np.ndarray]:
    """The least thinning that makes binary chains first-order Markov, and their two switching rates."""
    for thin in range(1, min(_MAX_THIN, (states.shape[1] - 1) // 2) + 1):
        kept = states[:, ::thin].astype(np.uint8)
        codes = 4 * kept[:, :-2] + 2 * kept[:, 1:-1] + kept[:, 2:]
        triples = np.bincount(codes.ravel(), minlength=8).reshape(2, 2, 2).astype(float)
        fitted = triples.sum(axis=2)[..., None] * triples.sum(axis=0) / triples.sum(axis=(0, 2))[:, None]
        deviance = 2 * np.nansum(triples * np.log(triples / fitted))
        if deviance < 2 * math.log(codes.size):
            pairs = np.bincount((2 * kept[:, :-1] + kept[:, 1:]).ravel(), minlength=4).reshape(2, 2)
            return thin, np.array([pairs[0, 1], pairs[1, 0]]) / pairs.sum(axis=1)
    return 0, np.full(2, np.nan)


def ebfmi(energy: PyTree) -> PyTree:
    """Each chain's energy Bayesian fraction of missing information, mean((E_t - E_{t-1})²) / var(E).

    `energy` is the Hamiltonian at consecutive draws, (chain, draw). Under 0.3, fresh momenta change the
    energy too little to explore the target's tails: reparameterise. For thinned draws, use `Result.ebfmi`.

    >>> ebfmi(np.random.default_rng(0).normal(size=(2, 5000))).round()
    array([2., 2.])
    """
    quantities = Quantities(energy, "energy")
    _need_two_draws("ebfmi", quantities)
    return _for_each_chain(lambda x: _mean_squared_step(x) / x.var(axis=(1, 2), ddof=1), quantities)


def expected_squared_jump(draws: PyTree) -> PyTree:
    """The mean of (x_t - x_{t-1})² for each quantity, which is 2 var(x) (1 - ρ_1) at stationarity.

    Their sum is the expected squared Euclidean jump distance.

    >>> float(expected_squared_jump([[0, 0, 3, 3]]))
    3.0
    """
    quantities = Quantities(draws)
    _need_two_draws("expected_squared_jump", quantities)
    return quantities.unflatten(quantities.map(_mean_squared_step))


def _mean_squared_step(x: np.ndarray) -> np.ndarray:
    return (np.diff(x) ** 2).mean(axis=(1, 2))


def _for_each_chain(statistic: Statistic, quantities: Quantities) -> PyTree:
    """A statistic that ignores location and scale, with each chain taken as a quantity: (chain, ...)."""

    def apart(x: np.ndarray) -> np.ndarray:
        chains = x.reshape(-1, 1, x.shape[2])
        values = statistic(batch.standardize(chains)[0])
        return np.where(batch.is_usable(chains), values, np.nan).reshape(x.shape[:2])

    return quantities.unflatten(quantities.map(apart))


def _need_two_draws(function: str, quantities: Quantities) -> None:
    if quantities.num_draws < 2:
        raise ValueError(f"{function} needs at least two draws per chain. The axes are (chain, draw, ...).")
