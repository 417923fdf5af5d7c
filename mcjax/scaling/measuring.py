"""Cost per effective sample, from chains that grow until they are long enough to tell it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.core.pytree import PyTree
from mcjax.diagnostics.batch import power_spectrum
from mcjax.scaling.chains import NUM_BATCHES, Batches, Chains, Moments, streams

MIN_STEPS = 4 * NUM_BATCHES
_MIN_TIMES_PER_CHAIN = 16
_MIN_TIMES_IN_ALL = 128
_MAX_SHARE_BETWEEN_CHAINS = 0.4  # of any one quantity's variance; 1/16 is expected, and 1 if it is stuck


class Measurement(NamedTuple):
    cost: float
    standard_error: float
    acceptance: float
    autocorrelation_time: float
    num_steps: int
    too_short: bool
    trouble: dict[str, int]
    positions: PyTree
    moments: Moments


class _Time(NamedTuple):
    steps: float
    jackknife: np.ndarray
    """τ without each chain in turn."""
    share_between_chains: float


def _pooled_time(means: np.ndarray, squares: np.ndarray, batch_size: int) -> _Time:
    """τ averaged over quantities, from batch averages (batch, chain, quantity) of f − mean f and its square.

    Averaging in batches, unlike thinning, leaves the asymptotic variance as it was. The autocovariances are
    about the mean of all chains, and are pooled over quantities before Geyer's rule cuts their sum off.
    """
    num_batches, num_chains, _ = means.shape
    variance = squares.mean((0, 1))
    power, length = power_spectrum(np.moveaxis(means / np.sqrt(variance), 0, -1))
    lags = np.arange(num_batches // 2)
    covariance = np.fft.irfft(power, length)[..., lags] / (num_batches - lags)
    own = squares.mean(0) / variance

    def time(covariance: np.ndarray, variances: np.ndarray) -> float:
        pooled = (covariance / variances[:, None]).mean(0)
        window = 2 * max(1, int(np.argmin(np.append(pooled.reshape(-1, 2).sum(1) > 0, False))))
        # Estimating the mean takes σ²/N from every autocovariance, and so from the variance too.
        spread = (2 * pooled[:window].sum() - pooled[0]) / (1 - (2 * window - 1) / total)
        return max(batch_size * spread / (1 + spread / total), 1 / math.log10(total * batch_size))

    total, covariances, variances = num_batches * num_chains, covariance.sum(0), own.sum(0)
    rests = np.maximum(variances - own, 1e-12)  # one chain may hold all of a rare quantity's variance
    jackknife = np.array([time(covariances - covariance[chain], rests[chain]) for chain in range(num_chains)])
    return _Time(time(covariances, variances), jackknife, np.max((means.mean(0) ** 2).mean(0) / variance))


def _slowest(powers: np.ndarray, batch_size: int, old: Moments) -> tuple[_Time, Moments]:
    """The longer of the times of y and of (y − mean y)², and the moments that the chains show."""
    y1, y2, y3, y4 = np.moveaxis(powers, 2, 0)
    m = y1.mean((0, 1))
    second = y2 - 2 * m * y1 + m**2
    fourth = y4 - 4 * m * y3 + 6 * m**2 * y2 - 4 * m**3 * y1 + m**4
    variance = second.mean((0, 1))
    if not (np.isfinite(powers).all() and np.all(variance > 1e-6 * m**2)):
        return _Time(math.inf, np.full(y1.shape[1], np.nan), 1.0), old
    squares = fourth - 2 * variance * second + variance**2
    moments = standardizing(
        old.mean + old.scale * m, old.scale**2 * variance, squares.mean((0, 1)) / variance**2
    )
    times = [_pooled_time(y1 - m, second, batch_size)]
    if (varies := moments.square_variance > 0).any():
        times.append(_pooled_time((second - variance)[..., varies], squares[..., varies], batch_size))
    share = max(time.share_between_chains for time in times)
    return max(times, key=lambda time: time.steps)._replace(share_between_chains=share), moments


def standardizing(mean: np.ndarray, variance: np.ndarray, square_variance: np.ndarray) -> Moments:
    """The square of a fair coin's toss about its mean is all but constant, and is left out."""
    scale = np.sqrt(np.where(variance > 0, variance, 1))
    return Moments(mean, scale, np.where(square_variance > 0.05, square_variance, 0))


def measure(
    chains: Chains,
    positions: PyTree,
    key: np.ndarray,
    moments: Moments,
    value: float,
    min_effective_size: float,
    max_steps: int,
    *,
    burn_in: bool = False,
) -> Measurement:
    """Run until the chains suffice or reach `max_steps`. Batches merge in pairs, which bounds the memory.

    With `burn_in`, only the later half of the chains is judged.
    """
    start_key, step_key = streams(key, 2)
    states, num_quantities = chains.start(value, positions, start_key), len(moments.mean)
    max_calls = 2 * int(np.clip(1024 // num_quantities, 4, 64))
    kept: list[Batches] = []
    batch_size, num_steps, num_calls, wanted = 1, 0, 0, float(MIN_STEPS)

    def has_room() -> bool:
        return num_steps + NUM_BATCHES * batch_size * (1 + (len(kept) == max_calls)) <= max_steps

    while True:
        while num_steps < wanted and has_room():
            if len(kept) == max_calls:
                kept = [jax.tree.map(_merge, *kept[i : i + 2]) for i in range(0, max_calls, 2)]
                batch_size *= 2
            states, latest = chains.advance(value, states, step_key, num_calls, moments, batch_size)
            kept.append(latest._replace(jumps=None))
            num_steps, num_calls = num_steps + NUM_BATCHES * batch_size, num_calls + 1
        batches = jax.tree.map(lambda *parts: np.concatenate(parts), *kept[burn_in * len(kept) // 2 :])
        time, found = _slowest(batches.powers, batch_size, moments)
        num_chains, judged = len(time.jackknife), len(batches.cost) * batch_size
        needed = time.steps * max(_MIN_TIMES_PER_CHAIN, _MIN_TIMES_IN_ALL / num_chains)
        if time.share_between_chains > _MAX_SHARE_BETWEEN_CHAINS:
            needed = max(needed, 1.5 * judged)
        precise = max(time.steps, 1) * min_effective_size / (num_chains * num_quantities)
        if judged >= max(needed, precise) or not has_room() or not np.isfinite(batches.powers).all():
            break
        wanted = num_steps * min(1.1 * max(needed, precise) / judged, 4)

    costs = batches.cost.mean(0)
    if not np.all((costs > 0) & np.isfinite(costs)):
        raise ValueError(f"A step must cost more than 0 on average, but costs {costs.min():g}. Check cost=.")
    jackknife = time.jackknife * (costs.sum() - costs) / (num_chains - 1)
    return Measurement(
        costs.mean() * time.steps,
        jackknife.std() * math.sqrt(num_chains - 1),
        batches.acceptance.mean(),
        time.steps,
        num_steps,
        judged < needed,
        {kind: round(shares.sum() * batch_size) for kind, shares in batches.trouble.items()},
        chains.positions(states),
        found,
    )


def _merge(first: np.ndarray, second: np.ndarray) -> Any:
    both = np.concatenate([first, second])
    return (both[::2] + both[1::2]) / 2
