"""Autocorrelation, and the asymptotic variance of a mean with its confidence interval."""

import math

import numpy as np

from mcjax.core import checks
from mcjax.core.estimate import Estimate
from mcjax.core.pytree import PyTree, pytree_dataclass
from mcjax.diagnostics import batch
from mcjax.diagnostics.quantities import Quantities, Statistic

_MIN_TIMES_PER_CHAIN = 50
_MIN_TIMES_PER_BATCH = 3

# Each lag window on [0, 1], and the integral of its square over [-1, 1]. Both give a variance of at least 0.
_WINDOWS = {
    "bartlett": (lambda u: 1 - u, 2 / 3),
    "parzen": (lambda u: np.where(u < 0.5, 1 - 6 * u**2 * (1 - u), 2 * (1 - u) ** 3), 151 / 280),
}


@pytree_dataclass
class ChainEstimate(Estimate):
    """A mean of N correlated draws, with the σ² = N standard_error² of its central limit theorem."""

    asymptotic_variance: PyTree


def _autocorrelation(x: np.ndarray) -> np.ndarray:
    centred = batch.standardize(x)[0]
    centred -= centred.mean(axis=2, keepdims=True)
    moves = (x != x[..., :1]).any(axis=2, keepdims=True)
    power, length = batch.power_spectrum(
        np.where(moves, centred / np.linalg.norm(centred, axis=2)[..., None], 0)
    )
    # A chain that never moves is perfectly correlated at every lag.
    correlation = np.fft.irfft(power.mean(axis=1), length)[:, : x.shape[2]] + (~moves).mean(axis=1)
    return np.where(batch.is_usable(x)[:, None], correlation, np.nan)


def autocorrelation(draws: PyTree, *, max_lag: int | None = None) -> PyTree:
    """Each chain's autocorrelation at lags 0 to `max_lag`, by FFT, averaged over chains: (lag, ...).

    >>> noise = np.random.default_rng(0).normal(size=(4, 10_000))
    >>> abs(autocorrelation(noise[:, 1:] + noise[:, :-1], max_lag=2).round(1))
    array([1. , 0.5, 0. ])
    """
    quantities = Quantities(draws)
    num_lags = quantities.num_draws if max_lag is None else checks.count("max_lag", max_lag, minimum=0) + 1
    if num_lags > quantities.num_draws:
        raise ValueError(f"max_lag must be less than the {quantities.num_draws} draws, but is {max_lag}.")
    return quantities.unflatten(quantities.map(lambda x: _autocorrelation(x)[:, :num_lags].copy()))


def autocorrelation_time(draws: PyTree) -> PyTree:
    """The integrated autocorrelation time τ = 1 + 2 Σ ρ_k, summed to the first lag beyond 5 τ (Sokal).

    Warns when chains are shorter than 50 τ, where the estimate is too low. Each chain is centred on its own
    mean, so unlike `ess_mean` it does not see chains that disagree.

    >>> noise = np.random.default_rng(0).normal(size=(4, 10_000))
    >>> float(autocorrelation_time(noise[:, 1:] + noise[:, :-1]).round())
    2.0
    """
    quantities = Quantities(draws)
    lags = np.arange(quantities.num_draws)

    def statistic(x: np.ndarray) -> np.ndarray:
        correlation = _autocorrelation(x)
        times = 2 * correlation.cumsum(axis=1) - 1
        # An antithetic chain has a small τ but a long memory, which the alternating sum measures.
        memory = np.maximum(times, 2 * (correlation * (-1) ** lags).cumsum(axis=1) - 1)
        ends = lags >= 5 * memory
        ends[:, -1] = True
        end = np.arange(len(x)), ends.argmax(axis=1)
        floor = 1 / math.log10(max(x[0].size, 10))
        # Only a chain far too short reaches the last lag, where the centred sum has fallen back to 0.
        longest = np.where(end[1] < lags[-1], memory[end], memory.max(axis=1))
        return np.stack([np.maximum(times[end], floor), longest], axis=1)

    time, memory = quantities.map(statistic).T
    if (too_short := _MIN_TIMES_PER_CHAIN * memory > quantities.num_draws).any():
        checks.warn(
            f"Chains of {quantities.num_draws:,} draws are too short to estimate the autocorrelation time of "
            f"{quantities.list_some(too_short)}; the true value may be far larger. Run at least "
            f"{math.ceil(_MIN_TIMES_PER_CHAIN * np.nanmax(memory)):,} draws per chain, "
            "or use ess_mean, which also works for many short chains."
        )
    return quantities.unflatten(time)


def batch_means(draws: PyTree, *, batch_size: int | None = None) -> ChainEstimate:
    """The mean and its error, from σ² = batch_size × the variance of all chains' batch means.

    By default N draws make about max(20, N^(1/3)) batches, or one per chain if that is more.
    Draws left over at the start of each chain count towards the mean only.

    >>> lower, upper = batch_means(np.random.default_rng(0).normal(size=(4, 10_000))).interval(0.95)
    >>> bool(lower < 0 < upper)
    True
    """
    quantities = Quantities(draws)
    num_chains, num_draws = quantities.num_chains, quantities.num_draws
    if batch_size is None:
        batch_size = max(1, num_draws // math.ceil(num_draws / _default_span(quantities)))
    size = checks.count("batch_size", batch_size)
    per_chain = num_draws // size
    if num_chains * per_chain < 2:
        raise ValueError(
            f"batch_size={size} leaves under two batches in {num_chains} chains of {num_draws} draws. "
            "Lower it, or take more draws."
        )

    def variance(x: np.ndarray) -> np.ndarray:
        means = x[..., -per_chain * size :].reshape(len(x), -1, size).mean(axis=2)
        return size * means.var(axis=1, ddof=1)

    span = size if per_chain > 1 else math.inf  # Whole chains are independent, however short.
    return _estimate(quantities, variance, num_chains * per_chain - 1, "batch_size", size, span)


def spectral_variance(
    draws: PyTree, *, bandwidth: int | None = None, window: str = "parzen"
) -> ChainEstimate:
    """The mean and its error, from σ² = γ_0 + 2 Σ w(k / bandwidth) γ_k.

    The autocovariances γ_k are taken about the mean of all chains, so chains that disagree widen the
    interval. `window` is "parzen" or "bartlett". The default bandwidth is N / max(20, N^(1/3)) for N draws.

    >>> estimate = spectral_variance(np.random.default_rng(0).normal(size=(4, 10_000)), bandwidth=20)
    >>> float(estimate.asymptotic_variance.round(1))
    1.0
    """
    quantities = Quantities(draws)
    num_chains, num_draws = quantities.num_chains, quantities.num_draws
    shape, squared_area = _WINDOWS[checks.choice("window", window, _WINDOWS)]
    width = _default_span(quantities) if bandwidth is None else checks.count("bandwidth", bandwidth)
    if 2 * width > num_chains * num_draws:
        raise ValueError(
            f"bandwidth={width} exceeds half of the {num_chains * num_draws} draws. Lower it, or take more."
        )
    weights = 2 * shape(np.minimum(np.arange(num_draws) / width, 1))
    weights[0] = 1
    freedom = max(num_chains * num_draws / (width * squared_area), num_chains) - 1

    def variance(x: np.ndarray) -> np.ndarray:
        return (batch.autocovariance(x) * weights).sum(axis=1).clip(0)

    span = width * squared_area if width < 2 * num_draws else math.inf
    return _estimate(quantities, variance, freedom, "bandwidth", width, span)


def _default_span(quantities: Quantities) -> int:
    total = quantities.num_chains * quantities.num_draws
    return max(1, int(total / max(20, total ** (1 / 3))))


def _estimate(
    quantities: Quantities, variance_of: Statistic, freedom: float, option: str, value: int, span: float
) -> ChainEstimate:
    """The estimate from an estimator of σ² that sees correlations over `span` draws."""
    total = quantities.num_chains * quantities.num_draws

    def statistic(x: np.ndarray) -> np.ndarray:
        deviations, mean, unit = batch.standardize(x)
        usable = batch.is_usable(x if x.shape[2] > 1 else x.swapaxes(1, 2))
        variance = np.where(usable, variance_of(deviations), np.nan)
        size = total * batch.standard_deviation(deviations) ** 2 / variance
        nonfinite = batch.flat(~np.isfinite(x)).sum(axis=1)
        return np.stack([mean, unit * np.sqrt(variance / total), size, unit**2 * variance, nonfinite], axis=1)

    mean, error, size, variance, nonfinite = quantities.map(statistic).T
    if nonfinite.any():
        checks.warn(
            f"Some draws of {quantities.list_some(nonfinite)} are NaN or infinite, and so is the mean."
        )
    if (too_short := _MIN_TIMES_PER_BATCH * total > span * size).any():
        checks.warn(
            f"The {option} is short beside the autocorrelation time of {quantities.list_some(too_short)}, so "
            f"the interval may be too narrow. Raise {option} above {value:,}, or take more draws."
        )
    fields = map(quantities.unflatten, (mean, error, size, variance))
    return ChainEstimate(*fields, nonfinite=int(nonfinite.max()), degrees_of_freedom=freedom)
