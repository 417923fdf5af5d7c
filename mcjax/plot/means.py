"""The running mean, and the error that belongs to each kind of draws."""

from typing import Any, NamedTuple

import numpy as np

from mcjax import diagnostics
from mcjax.diagnostics.quantities import fraction
from mcjax.integration import ResamplingResult
from mcjax.plot import canvas
from mcjax.plot.canvas import Axes, Canvas
from mcjax.plot.choosing import choose
from mcjax.plot.inputs import Names, Sample, match
from mcjax.smc import SMCResult, SmoothResult, SplittingEstimate

_MANY_CHAINS = 16  # From here on, the spread of the chains' means gives the error by itself.
_LEAST_SIZE = 100  # effective draws behind a band that can be trusted


class _Running(NamedTuple):
    """Each has an entry for each count of draws. The error is NaN where it was not computed."""

    mean: np.ndarray
    error: np.ndarray
    freedom: np.ndarray
    caution: str = ""


def running_mean(
    draws: Any,
    names: Names = None,
    *,
    independent: bool = False,
    log_weights: Any = None,
    level: float = 0.95,
    truth: Any = None,
    max_panels: int = 6,
    ax: Axes = None,
) -> Axes:
    """The mean of all draws so far, in a pointwise confidence band.

    For chains the band allows for autocorrelation and for disagreement: it comes from the spread of the
    chains' means if there are 16 or more, and otherwise from `mcse_mean` of the draws so far. For a direct
    sampler's result, or for (draw, ...) arrays with `independent=True`, it is ± t · sd / √n. With
    `log_weights` the mean is self-normalised, and its squared error is Σ w² (x − mean)² / (Σ w)².
    `truth` marks known values: a number, a position, or a dict by name.

    >>> running_mean(np.random.default_rng(0).random(1000), independent=True, truth=0.5).get_xlabel()
    'draws'
    """
    from scipy.special import stdtrit

    if isinstance(draws, SMCResult | SplittingEstimate | SmoothResult | ResamplingResult):
        raise ValueError(
            "These draws are resampled, so a band for independent draws would be too narrow. "
            "Use the result's own standard error, or plot.marginals."
        )
    sample, level = Sample(draws, independent, log_weights), fraction("level", level)
    shown, note = choose(sample, names, max_panels)
    truths = match("truth", truth, [quantity.name for quantity in shown])
    page, (num_chains, num_draws) = Canvas(ax, len(shown)), sample.shape
    counts = np.unique(np.linspace(1, num_draws, 300).round().astype(int))
    for panel, quantity, true in zip(page.panels, shown, truths, strict=True):
        x = quantity.values
        origin = np.nan_to_num(x[0, 0 if sample.weights is None else sample.weights.argmax()])
        with np.errstate(all="ignore"):  # Sums about a draw keep their digits, however far it is from 0.
            if sample.is_chain:
                running = _of_chains(x - origin, counts)
            else:
                running = _of_independent(x[0] - origin, sample.weights, counts)
        mean, reach = origin + running.mean, stdtrit(running.freedom, (1 + level) / 2) * running.error
        known, lower, upper = np.isfinite(reach), mean - reach, mean + reach
        page.key("mean so far", panel.plot(counts, mean, color=page.color, marker="." * (num_draws < 20))[0])
        band = canvas.band(panel, counts[known], lower[known], upper[known], page.color)
        page.key(f"{100 * level:g}% band", band)
        if true is not None:
            page.key("truth", panel.axhline(true, color="black", linestyle="--", linewidth=1))
        late = counts >= num_draws / 20  # The first few draws would set the scale, and flatten the rest.
        _frame(panel, np.concatenate([lower[late], upper[late], mean[late], [] if true is None else [true]]))
        panel.set_xlim(0, 1.02 * num_draws)
        canvas.whole_ticks(panel.xaxis)
        canvas.label(panel, "draws in each chain" if num_chains > 1 else "draws", quantity.name)
        canvas.title(panel, *quantity.facts(sample.is_chain), running.caution)
    return page.finish(note)


def _of_independent(x: np.ndarray, weights: np.ndarray | None, counts: np.ndarray) -> _Running:
    w = np.ones_like(x) if weights is None else weights
    x = np.where(w > 0, x, 0)
    terms = w, w * x, w**2, w**2 * x, (w * x) ** 2
    total, first, squares, cross, second = (np.cumsum(term)[counts - 1] for term in terms)
    mean, size = first / total, total**2 / squares
    variance = (second - 2 * mean * cross + mean**2 * squares).clip(0) / total**2 * size / (size - 1)
    freedom = np.maximum(size - 1, 1)
    return _Running(mean, np.sqrt(variance), freedom, "" if weights is None else _caution(size[-1]))


def _of_chains(x: np.ndarray, counts: np.ndarray) -> _Running:
    means = np.cumsum(x, axis=1)[:, counts - 1] / counts
    if len(x) >= _MANY_CHAINS:
        error = means.std(axis=0, ddof=1) / len(x) ** 0.5
        return _Running(means.mean(axis=0), error, np.full(len(counts), len(x) - 1))
    error, size = np.full((2, len(counts)), np.nan)
    for place in np.unique(np.geomspace(max(1, len(counts) // 50), len(counts), 30).round().astype(int) - 1):
        so_far = x[:, : counts[place]]
        size[place] = diagnostics.ess_mean(so_far)
        error[place] = so_far.std(ddof=min(1, so_far.size - 1)) / np.sqrt(size[place])
    # The error is itself estimated, from about as few draws as are effective.
    return _Running(means.mean(axis=0), error, np.maximum(size / 2, 1), _caution(size[-1]))


def _caution(size: float) -> str:
    return f"ESS {size:.0f}: too few to trust the band" if size < _LEAST_SIZE else ""


def _frame(panel: Axes, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if values.size and (margin := np.ptp(values) / 10):
        panel.set_ylim(values.min() - margin, values.max() + margin)
