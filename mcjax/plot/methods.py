"""Pictures that belong to one method each: tempering, couplings and calibration."""

from typing import Any

import numpy as np

from mcjax.core import checks
from mcjax.core.pytree import last_name, named_leaves, ravel
from mcjax.diagnostics.calibration import Calibration
from mcjax.diagnostics.quantities import fraction, host_array
from mcjax.plot import canvas
from mcjax.plot.canvas import Axes, Canvas
from mcjax.plot.inputs import Names, as_vector, find, read, with_axes


def swaps(result: Any, *, betas: Any = None, ax: Axes = None) -> Axes:
    """The chance that neighbouring levels of parallel tempering swap. A low bar blocks the ladder.

    Takes a result, its info, or swap probabilities as (pair,), (draw, pair) or (chain, draw, pair).
    `betas` labels the levels; a result of `run` brings its own.

    >>> swaps([0.5, 0.1, 0.6], betas=[1, 0.5, 0.1, 0.05]).get_title("left")
    'lowest 0.1'
    """
    chances, trips = _swap_records(result)
    by_chain = chances.reshape((1,) * (3 - chances.ndim) + chances.shape).mean(axis=1, dtype=float)
    mean, levels = by_chain.mean(axis=0), np.arange(chances.shape[-1] + 1)
    if (
        betas is None
        and np.shape(own := getattr(getattr(result, "kernel", None), "betas", 0)) == levels.shape
    ):
        betas = own
    if betas is not None and len(betas := as_vector("betas", betas, "a vector")) != len(levels):
        raise ValueError(f"betas must have {len(levels)} levels for {len(mean)} pairs, but has {len(betas)}.")
    page, middles = Canvas(ax), levels[:-1] + 0.5
    panel = page.panels[0]
    panel.bar(middles, mean, 0.85, color=page.color, alpha=0.6)
    if len(by_chain) > 1:
        ranges = panel.vlines(middles, by_chain.min(axis=0), by_chain.max(axis=0), color="0.3", linewidth=0.8)
        page.key(f"range of {len(by_chain):,} chains", ranges)
    ticks = levels[:: -(-len(levels) // 9)]
    panel.set_xticks(ticks, [str(level) if betas is None else f"{betas[level]:.3g}" for level in ticks])
    panel.set(xlim=(0, levels[-1]), ylim=(0, 1))
    canvas.label(
        panel, "level, from the cold one" if betas is None else "inverse temperature", "swap probability"
    )
    facts = [f"lowest {np.fmin.reduce(mean):.2g}"]
    if trips is not None:
        facts.append(canvas.counted(int(trips.sum()), "round trip"))
        if len(by_chain) > 1 and (idle := (trips.reshape(len(by_chain), -1).sum(axis=1) == 0).sum()):
            facts.append(f"none in {canvas.counted(idle, 'chain')}")
    if missing := np.isnan(mean).sum():
        facts.append(f"NaN for {canvas.counted(missing, 'pair')}")
    canvas.title(panel, *facts)
    return page.finish()


def _swap_records(result: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The swap probabilities, and the round trips if they are known."""
    trips = None
    if hasattr(result, "draws") or hasattr(result, "_fields"):
        entries = named_leaves(getattr(result, "info", result))
        found = [name for name in entries if last_name(name) == "swap_probability"]
        if len(found) != 1:
            raise ValueError(
                f"result must hold the info of one ParallelTempering, but holds {len(found)}. Run it without "
                "record= or stream=, or pass the swap probabilities themselves."
            )
        if getattr(result, "thin", 1) == 1:
            trips = entries.get(found[0].removesuffix("swap_probability") + "round_trip")
        else:  # Thinned info misses most trips.
            trips = getattr(result.state, "round_trips", None)
        result = entries[found[0]]
    chances = host_array("result", result)
    if not 1 <= chances.ndim <= 3 or not chances.size or ((chances < 0) | (chances > 1)).any():
        raise ValueError(
            "result must hold probabilities from 0 to 1, as (pair,), (draw, pair) or (chain, draw, pair). "
            f"It has shape {chances.shape}."
        )
    return chances, None if trips is None else np.asarray(trips)


def meeting_times(result: Any, *, ax: Axes = None) -> Axes:
    """The fraction of coupled pairs still apart, on a log scale. A straight line is a geometric tail.

    Takes a result with `.meeting_times`, from which it subtracts the lag, or a vector of times.

    >>> meeting_times([1, 2, 2, 7]).get_title("left")
    '4 pairs: median 2, longest 7'
    """
    expected = "a result of coupling.unbiased or a vector of meeting times"
    times = as_vector("result", getattr(result, "meeting_times", result), expected)
    if (times < 0).any():
        raise ValueError(f"Meeting times cannot be negative, but result holds {times.min():g}.")
    unmet = ~np.isfinite(times) | np.asarray(getattr(result, "exhausted", False))
    times = np.where(unmet, np.inf, times - int(getattr(result, "lag", 0)))
    steps = np.union1d(0, times[~unmet])
    apart = 1 - np.searchsorted(np.sort(times), steps, side="right") / len(times)
    page = Canvas(ax)
    panel = page.panels[0]
    panel.set_ylim(0.5 / len(times), 1.2)
    canvas.log_scale(panel, "y")
    panel.step(steps, apart, where="post", color=page.color)
    panel.set_xlim(left=0)
    canvas.whole_ticks(panel.xaxis)
    canvas.label(panel, "coupled steps", "fraction still apart")
    ending = f"{unmet.sum():,} never met" if unmet.any() else f"longest {times.max():,.10g}"
    canvas.title(panel, f"{canvas.counted(len(times), 'pair')}: median {np.median(times):,.10g}, {ending}")
    return page.finish()


def calibration(
    result: Any,
    names: Names = None,
    *,
    num_draws: int | None = None,
    num_bins: int = 20,
    level: float = 0.99,
    max_panels: int = 6,
    ax: Axes = None,
) -> Axes:
    """Histograms of the truth's rank among posterior draws: flat if right, a U if overconfident.

    Takes a `Calibration`, or (replicate, ...) arrays of ranks from 0 to `num_draws`. For a right sampler
    the histograms of all quantities lie wholly within the band with probability at least `level`.

    >>> calibration(np.arange(200) % 10, num_draws=9).get_xlabel()
    'rank of the truth'
    """
    from scipy.stats import binom

    p_values = None
    if isinstance(result, Calibration):
        result, num_draws, p_values = result.ranks, result.num_draws, ravel(result.p_values)
    elif num_draws is None:
        raise TypeError("With arrays of ranks, pass num_draws: the posterior draws in each replicate.")
    num_ranks, level = checks.count("num_draws", num_draws) + 1, fraction("level", level)
    quantities = with_axes("result", result)
    total = quantities.num_draws
    num_bins = min(checks.count("num_bins", num_bins, minimum=2), num_ranks, max(2, total // 10))
    num_bins = next((n for n in range(num_bins, num_bins // 2, -1) if num_ranks % n == 0), num_bins)
    edges = np.linspace(0, num_ranks, num_bins + 1).round() - 0.5
    shares = np.diff(edges) / num_ranks  # Bins may differ by one rank, so each has its own expectation.
    asked, limit = find(quantities, names, max_panels)
    counts = {}
    for index in asked:
        ranks = read(quantities, index)[0]
        is_broken = p_values is not None and np.isnan(p_values[index])
        if not is_broken and not ((ranks >= 0) & (ranks < num_ranks) & (ranks % 1 == 0)).all():
            raise ValueError(f"The ranks of {quantities.name(index)} must be whole, from 0 to {num_draws}.")
        counts[index] = np.histogram(ranks, edges)[0]
    if p_values is None:
        misfit = np.array([((counts[index] - total * shares) ** 2 / shares).sum() for index in asked])
    else:
        misfit = -np.nan_to_num(p_values[asked], nan=-1)
    chosen = asked[np.sort(np.argsort(-misfit, kind="stable")[:limit])]
    # Bonferroni's allowance covers the quantities left out too, since the worst are the ones shown.
    confidence = 1 - (1 - level) / (num_bins * len(asked))
    ends = [end / (total * shares) for end in binom.interval(confidence, total, shares)]
    lower, upper = (np.append(end, end[-1]) for end in ends)
    page = Canvas(ax, len(chosen))
    for panel, index in zip(page.panels, chosen, strict=True):
        key = canvas.band(panel, edges, lower, upper, canvas.GREY, step="post")
        page.key(f"{100 * level:g}% band of a right sampler", key)
        panel.stairs(counts[index] / (total * shares), edges, baseline=None, color=page.color, linewidth=1.6)
        panel.set(xlim=edges[[0, -1]], ylim=(0, None))
        canvas.whole_ticks(panel.xaxis)
        canvas.label(panel, "rank of the truth", "count / expected")
        verdict = ""
        if p_values is not None:
            verdict = (
                "not finite in some replicates" if np.isnan(p_values[index]) else f"p = {p_values[index]:.2g}"
            )
        canvas.title(panel, canvas.shorten(quantities.name(index)), verdict)
    return page.finish(canvas.some(len(chosen), len(asked), "quantities", "the least uniform"))
