"""Pictures of how chains mix."""

from typing import Any

import numpy as np

from mcjax import diagnostics
from mcjax.core import checks
from mcjax.plot import canvas
from mcjax.plot.canvas import Axes, Canvas
from mcjax.plot.choosing import choose, choose_chains
from mcjax.plot.inputs import Names, Sample, match

_STRETCHES = 25


def trace(
    draws: Any, names: Names = None, *, truth: Any = None, max_panels: int = 6, ax: Axes = None
) -> Axes:
    """Each chain's draws in order, with marks where steps diverged or draws are not finite.

    `draws` is a result, or a pytree of (chain, draw, ...) arrays. Of more than eight chains, the first and
    the oddest are drawn over the range of all. A quantity that switches often among a few whole numbers, such
    as an indicator, is drawn as its means over 25 stretches. `truth` marks known values: a number, a
    position, or a dict by name.

    >>> trace({"mu": np.random.default_rng(0).normal(size=(4, 100))}).get_ylabel()
    'mu'
    """
    sample = Sample(draws)
    shown, note = choose(sample, names, max_panels)
    chains, chain_note = choose_chains(shown)
    truths = match("truth", truth, [quantity.name for quantity in shown])
    page = Canvas(ax, len(shown), columns=1 + (len(shown) > 3), size=(5.2 if len(shown) > 3 else 8, 1.9))
    starts = canvas.bucket_starts(sample.shape[1])
    for panel, quantity, true in zip(page.panels, shown, truths, strict=True):
        x, stuck, is_averaged = quantity.values, quantity.stuck, quantity.flickers
        draw_numbers, y = _in_stretches(x) if is_averaged else (np.arange(x.shape[1]), x)
        if chain_note:
            runs = canvas.bucket_starts(len(draw_numbers))
            lower, upper = (end.reduceat(end.reduce(y), runs) for end in (np.fmin, np.fmax))
            page.key("range of all chains", canvas.band(panel, draw_numbers[runs], lower, upper, canvas.GREY))
        for chain, color in zip(chains, page.colors, strict=False):
            steps, is_stuck = canvas.outline(y[chain]), chain in stuck
            style = {"linewidth": 1.6, "zorder": 3} if is_stuck else {"linewidth": 0.7, "alpha": 0.8}
            marker = "." if sample.shape[1] < 20 else ""
            (line,) = panel.plot(draw_numbers[steps], y[chain, steps], color=color, marker=marker, **style)
            if len(chains) > 1:
                page.key(f"chain {chain}", line)
        for text, flags, height, marker in (
            (canvas.counted(sample.diverged.sum(), "divergence"), sample.diverged, 0.02, "|"),
            ("not finite", np.isnan(x), 0.97, "x"),
        ):
            if len(places := starts[np.logical_or.reduceat(flags.any(axis=0), starts)]):
                page.key(text, canvas.rug(panel, places, height, marker=marker, color=canvas.TROUBLE, ms=5))
        if true is not None:
            page.key("truth", panel.axhline(true, color="black", linestyle="--", linewidth=1, zorder=4))
        if quantity.is_discrete and not is_averaged:
            canvas.whole_ticks(panel.yaxis)
        canvas.whole_ticks(panel.xaxis)
        panel.margins(0.01, 0.1)
        canvas.label(panel, "draw", quantity.name)
        averaged = (
            f"means of {x.shape[1] / _STRETCHES:,.0f} draws, overall {np.nanmean(x):.3g}"
            if is_averaged
            else ""
        )
        canvas.title(panel, *quantity.facts(sample.is_chain), averaged)
    return page.finish(note, chain_note)


def _in_stretches(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each stretch, and each chain's mean in it."""
    edges = np.linspace(0, x.shape[1], _STRETCHES + 1).round().astype(int)
    return (edges[:-1] + edges[1:] - 1) / 2, np.add.reduceat(x, edges[:-1], axis=1) / np.diff(edges)


def rank(
    draws: Any, names: Names = None, *, num_bins: int = 20, max_panels: int = 6, ax: Axes = None
) -> Axes:
    """Each chain's histogram of its ranks among all chains' draws: flat at 1 when the chains agree.

    Tied draws share their ranks evenly, so discrete quantities are flat too.

    >>> rank(np.random.default_rng(0).normal(size=(4, 1000, 3))).shape
    (3,)
    """
    sample = Sample(draws)
    if sample.shape[0] < 2:
        raise ValueError("A rank plot compares chains, but draws has one. Run several, or use plot.trace.")
    num_bins = min(checks.count("num_bins", num_bins, minimum=2), max(2, sample.shape[1] // 5))
    shown, note = choose(sample, names, max_panels)
    chains, chain_note = choose_chains(shown)
    page, edges = Canvas(ax, len(shown)), np.linspace(0, 1, num_bins + 1)
    for panel, quantity in zip(page.panels, shown, strict=True):
        heights = _rank_counts(quantity.values, num_bins) * num_bins / sample.shape[1]
        if chain_note:
            lower, upper = (np.append(end, end[-1]) for end in (heights.min(axis=0), heights.max(axis=0)))
            page.key("range of all chains", canvas.band(panel, edges, lower, upper, canvas.GREY, step="post"))
        for chain, color in zip(chains, page.colors, strict=False):
            page.key(f"chain {chain}", panel.stairs(heights[chain], edges, baseline=None, color=color))
        panel.axhline(1, color=canvas.GREY, linestyle="--", linewidth=0.8)
        panel.set(xlim=(0, 1), ylim=(0, max(2, 1.05 * heights.max())))
        canvas.label(panel, "rank, as a fraction", "count / expected")
        canvas.title(panel, canvas.shorten(quantity.name), *quantity.facts())
    return page.finish(note, chain_note)


def _rank_counts(x: np.ndarray, num_bins: int) -> np.ndarray:
    """How many draws of each chain fall in each of `num_bins` equal shares of the pooled ranks."""
    ordered, below = np.sort(x[~np.isnan(x)]), np.zeros((len(x), num_bins + 1))
    for cut in range(1, num_bins + 1) if ordered.size else ():
        wanted = ordered.size * cut / num_bins
        value = ordered[min(int(wanted), ordered.size - 1)]
        under, tied = np.count_nonzero(x < value, axis=1), np.count_nonzero(x == value, axis=1)
        below[:, cut] = under + tied * (wanted - under.sum()) / tied.sum()
    return np.diff(below)


def autocorrelation(
    draws: Any, names: Names = None, *, max_lag: int | None = None, max_panels: int = 6, ax: Axes = None
) -> Axes:
    """The autocorrelation of each chain, and its mean over all chains. A stuck chain stays at 1.

    By default the lags run well past where the slowest quantity's mean dies away.

    >>> autocorrelation(np.random.default_rng(0).normal(size=(4, 1000)), max_lag=10).get_xlabel()
    'lag'
    """
    sample = Sample(draws)
    shown, note = choose(sample, names, max_panels)
    chains, chain_note = choose_chains(shown)
    longest = sample.shape[1] // 2 if max_lag is None else max_lag
    curves = [_correlations(quantity.values, longest) for quantity in shown]
    means = [_mean_of_rows(curve) for curve in curves]
    if max_lag is None:
        longest = min(longest, max(20, *(3 * _decay(mean) for mean in means)))
    page, lags = Canvas(ax, len(shown)), np.unique(np.linspace(0, longest, 1001).astype(int))
    for panel, quantity, curve, mean in zip(page.panels, shown, curves, means, strict=True):
        if chain_note:
            ends = np.fmin.reduce(curve[:, lags]), np.fmax.reduce(curve[:, lags])
            page.key("range of all chains", canvas.band(panel, lags, *ends, canvas.GREY))
        for chain, color in zip(chains if len(chains) > 1 else (), page.colors, strict=False):
            page.key(f"chain {chain}", panel.plot(lags, curve[chain, lags], color=color, linewidth=0.8)[0])
        color, dashes = ("black", page.is_overlay) if len(chains) > 1 else (page.color, False)
        (line,) = panel.plot(lags, mean[lags], "--" if dashes else "-", color=color, linewidth=1.6)
        if len(chains) > 1:
            page.key("mean of all chains", line)
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.set(xlim=(0, max(longest, 1)), ylim=(min(panel.get_ylim()[0], -0.1), 1.05))
        canvas.whole_ticks(panel.xaxis)
        canvas.label(panel, "lag", "autocorrelation")
        canvas.title(panel, canvas.shorten(quantity.name), *quantity.facts(sample.is_chain))
    return page.finish(note, chain_note)


def _correlations(x: np.ndarray, max_lag: int) -> np.ndarray:
    curves = diagnostics.autocorrelation(x.T[None], max_lag=max_lag).T
    if np.fmin.reduce(x, None) < np.fmax.reduce(x, None):
        curves[(x == x[:, :1]).all(axis=1)] = 1
    return curves


def _mean_of_rows(rows: np.ndarray) -> np.ndarray:
    usable = ~np.isnan(rows[:, 0])
    return rows[usable].mean(axis=0) if usable.any() else rows[0]


def _decay(correlation: np.ndarray) -> int:
    """The first lag at which the correlation is small twice running."""
    large = np.abs(correlation) > 0.05
    return int(np.argmin(np.append(large[:-1] | large[1:], False)))
