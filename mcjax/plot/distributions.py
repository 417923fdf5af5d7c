"""Pictures of where the draws lie."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.pytree import PyTree, entries, unravel_like
from mcjax.plot import canvas
from mcjax.plot.canvas import Axes, Canvas
from mcjax.plot.choosing import Shown, choose
from mcjax.plot.inputs import Names, Sample, as_vector, find, match

_MAX_POINTS = 4000
_MAX_BARS = 100
_GRID = 200
_MASSES = (0.99, 0.9, 0.75, 0.5, 0.25)


def marginals(
    draws: Any,
    names: Names = None,
    *,
    independent: bool = False,
    log_weights: Any = None,
    truth: Any = None,
    max_panels: int = 12,
    ax: Axes = None,
) -> Axes:
    """A histogram of each quantity over all chains, with a mark at each chain's median.

    Whole numbers get one bar each. Far tails are cut off, and the panel says by how much. With
    `independent=True` or `log_weights`, arrays are (draw, ...). `truth` marks known values: a number, a
    position, or a dict by name.

    >>> marginals(np.random.default_rng(0).poisson(3, size=(4, 100))).get_ylabel()
    'probability'
    """
    sample = Sample(draws, independent, log_weights)
    shown, note = choose(sample, names, max_panels)
    truths = match("truth", truth, [quantity.name for quantity in shown])
    page = Canvas(ax, len(shown), columns=4 if len(shown) > 9 else 3, size=(3.1, 2.2))
    for panel, quantity, true in zip(page.panels, shown, truths, strict=True):
        facts, medians = quantity.facts(sample.is_chain), _chain_medians(quantity.values)
        if not np.isnan(quantity.values).all():
            facts.append(_histogram(panel, quantity, sample.weights, medians, page.color))
        if len(medians) > 1:
            page.key("each chain's median", canvas.rug(panel, np.unique(medians), color="0.25", ms=4))
        if true is not None:
            page.key("truth", panel.axvline(true, color="black", linestyle="--", linewidth=1))
        canvas.label(panel, quantity.name)
        canvas.title(panel, *facts)
    return page.finish(note)


def _chain_medians(x: np.ndarray) -> np.ndarray:
    counts = (~np.isnan(x)).sum(axis=1)
    return np.sort(x, axis=1)[np.arange(len(x)), (counts - 1) // 2][counts > 0]


def _extent(x: np.ndarray, weights: np.ndarray | None, medians: np.ndarray) -> tuple[float, float]:
    """The range of the draws, less any far tails, but with every chain's median."""
    inner = np.quantile(x, [0.01, 0.99], weights=weights, method="inverted_cdf")
    reach = (inner[1] - inner[0]) / 2 or math.inf
    lower, upper = max(x.min(), inner[0] - reach), min(x.max(), inner[1] + reach)
    if 1.5 * (upper - lower) > x.max() - x.min():
        return x.min(), x.max()
    return (min(lower, medians.min()), max(upper, medians.max())) if len(medians) > 1 else (lower, upper)


def _histogram(
    panel: Axes, quantity: Shown, weights: np.ndarray | None, medians: np.ndarray, color: str
) -> str:
    x = quantity.values.ravel()
    kept = ~np.isnan(x) if weights is None else ~np.isnan(x) & (weights > 0)
    if not kept.any():
        return ""
    x, weights = x[kept], None if weights is None else weights[kept] / weights[kept].sum()
    lower, upper = _extent(x, weights, medians)
    if lower == upper:
        panel.vlines(lower, 0, 1, color=color, linewidth=4)
        panel.set(xticks=[lower], ylim=(0, 1.05))
        canvas.label(panel, y="probability")
        return ""
    # Freedman and Diaconis's width, which heavy tails do not spoil.
    size = len(x) if weights is None else 1 / (weights**2).sum()
    width = 2 * np.ptp(np.quantile(x, [0.25, 0.75], weights=weights, method="inverted_cdf")) / size ** (1 / 3)
    num_bins = int(np.clip((upper - lower) / (width or math.inf), 20, _MAX_BARS))
    edges: np.ndarray
    edges, is_exact = np.unique(np.linspace(lower, upper, num_bins + 1)), False
    if quantity.is_discrete:  # Every bar covers equally many whole numbers.
        lower, upper = math.floor(lower), math.ceil(upper)
        is_exact = upper - lower < _MAX_BARS
        width = 1 if is_exact else math.ceil((upper - lower + 1) / num_bins)
        edges = lower - 0.5 + width * np.arange((upper - lower) // width + 2)
        canvas.whole_ticks(panel.xaxis)
    mass = np.histogram(x, edges, weights=weights)[0] / (len(x) if weights is None else 1)
    if is_exact and len(mass) <= 30:
        panel.bar(edges[:-1] + 0.5, mass, 0.8, color=color, alpha=0.6)
    else:
        panel.stairs(mass / np.diff(edges), edges, fill=True, color=color, alpha=0.6)
    canvas.label(panel, y="probability" if is_exact else "density")
    beyond = 1 - mass.sum()
    return f"{100 * beyond:.2g}% off the axis" if beyond > 1e-6 else ""


def pairs(
    draws: Any,
    names: Names = None,
    *,
    truth: Any = None,
    diverged: Any = None,
    independent: bool = False,
    log_weights: Any = None,
    max_quantities: int = 4,
    ax: Axes = None,
) -> Axes:
    """Each quantity against each other, with the draws whose steps diverged in red.

    Two quantities make one panel; k make the lower triangle of a (k − 1, k − 1) array. A result brings its
    own divergences; with arrays, `diverged` is (chain, draw). Whole numbers are jittered, and weighted
    draws resampled. `truth` marks known values: a number, a position, or a dict by name.

    >>> pairs(np.random.default_rng(0).normal(size=(4, 100, 3))).shape
    (2, 2)
    """
    sample = Sample(draws, independent, log_weights)
    shown, note = choose(sample, names, checks.count("max_quantities", max_quantities, minimum=2))
    if len(shown) < 2:
        raise ValueError(f"pairs needs two quantities, but has only {shown[0].name}. Use plot.marginals.")
    flags = sample.diverged if diverged is None else np.atleast_2d(np.asarray(diverged, bool))
    if flags.shape != sample.shape:
        raise ValueError(f"diverged must have the draws' shape {sample.shape}, but has {np.shape(diverged)}.")
    truths = match("truth", truth, [quantity.name for quantity in shown])
    rng, side = np.random.default_rng(0), len(shown) - 1
    layers, notes = _layers(sample, shown, flags, rng)
    points = [
        [q.values.ravel()[at] + q.is_discrete * rng.uniform(-0.25, 0.25, len(at)) for _, at, _ in layers]
        for q in shown
    ]
    page = Canvas(ax, side**2, columns=side, size=(2.4, 2.2) if side > 1 else (5.6, 4))
    grid = page.panels.reshape(side, side)
    for (row, column), panel in np.ndenumerate(grid):
        if column > row:
            panel.set_visible(False)
            continue
        for (text, _, style), x, y in zip(layers, points[column], points[row + 1], strict=True):
            (dots,) = panel.plot(x, y, linestyle="", rasterized=True, **{"color": page.color} | style)
            if text:
                page.key(text, dots)
        for line, true in (panel.axvline, truths[column]), (panel.axhline, truths[row + 1]):
            if true is not None:
                page.key("truth", line(true, color="black", linestyle="--", linewidth=1))
        for axis, quantity in ((panel.xaxis, shown[column]), (panel.yaxis, shown[row + 1])):
            if quantity.is_discrete:
                canvas.whole_ticks(axis)
        panel.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
        canvas.label(panel, shown[column].name * (row == side - 1), shown[row + 1].name * (column == 0))
    if diverged is None and not flags.any():
        counts = getattr(draws, "counts", {}) if hasattr(draws, "draws") else {}
        if unseen := sum(count.sum() for count in entries(counts, "diverged")):
            notes.append(f"Not marked: {canvas.counted(unseen, 'divergence')} whose info was not kept.")
    axes = page.finish(note, *notes)
    return grid if side > 1 else axes


def _layers(
    sample: Sample, shown: list[Shown], diverged: np.ndarray, rng: np.random.Generator
) -> tuple[list[tuple[str, np.ndarray, dict[str, Any]]], list[str]]:
    """The sets of points to draw, as (legend, indices among all draws, style), and notes on them."""
    num_chains, num_draws = sample.shape
    if sample.weights is not None:
        plain, notes = rng.choice(num_draws, _MAX_POINTS, p=sample.weights), ["Resampled by weight."]
    else:
        each = min(num_draws, math.ceil(_MAX_POINTS / num_chains))
        steps = ((np.arange(each) + rng.random((num_chains, 1))) * num_draws / each).astype(int)
        plain = (num_draws * np.arange(num_chains)[:, None] + steps).ravel()
        which = "some from every chain" if num_chains > 1 else "evenly spaced"
        notes = [canvas.some(len(plain), diverged.size, "draws", which)]
    dot = {"marker": "o", "markeredgewidth": 0, "markersize": 2.5}
    layers = [("", plain, dot | {"alpha": 0.35 if len(plain) > 500 else 0.8})]
    if len(red := np.flatnonzero(diverged)):
        text = canvas.counted(len(red), "divergence") + f" ({_MAX_POINTS:,} shown)" * (len(red) > _MAX_POINTS)
        layers.append(
            (text, rng.permutation(red)[:_MAX_POINTS], dot | {"color": canvas.TROUBLE, "markersize": 3.5})
        )
    stuck = sorted({chain for quantity in shown if not quantity.is_discrete for chain in quantity.stuck})
    if stuck and sample.is_chain:
        cross = {"marker": "X", "color": canvas.COLORS[1], "markeredgecolor": "black", "markersize": 8}
        layers.append((canvas.counted(len(stuck), "stuck chain"), np.array(stuck) * num_draws, cross))
    if missing := np.any([np.isnan(quantity.values) for quantity in shown], axis=0).sum():
        notes.append(f"Not finite: {canvas.counted(missing, 'draw')}.")
    return layers, notes


def density_path(
    draws: Any,
    names: Names = None,
    *,
    logdensity: Callable[[PyTree], Any] | None = None,
    chain: int = 0,
    num_steps: int = 100,
    lower: Any = None,
    upper: Any = None,
    ax: Axes = None,
) -> Axes:
    """A density in two dimensions, with the first `num_steps` moves of one chain.

    The density is `logdensity`, for positions of exactly two numbers, or else a smoothed histogram of all
    draws. The contours hold 25, 50, 75, 90 and 99% of the mass in view. `lower` and `upper` are the corners
    of the view, (x, y): set them to see modes that the draws have missed.

    >>> walk = np.random.default_rng(0).normal(size=(1, 50, 2))
    >>> density_path(walk, logdensity=lambda x: -x @ x / 2).get_xlabel()
    'x[0]'
    """
    sample = Sample(draws)
    if sample.weights is not None:
        raise ValueError("density_path is for chains, but these draws are weighted. Use plot.pairs.")
    asked = find(sample.quantities, names, 2)[0]
    if len(asked) != 2:
        found = checks.list_some([sample.quantities.name(index) for index in asked])
        raise ValueError(f"density_path needs exactly two quantities, but has {found}. Choose two by names=.")
    if (chain := checks.count("chain", chain, minimum=0)) >= sample.shape[0]:
        raise ValueError(f"chain must be below {sample.shape[0]}, the number of chains, but is {chain}.")
    num_steps, shown = checks.count("num_steps", num_steps), choose(sample, names, 2)[0]
    points = np.stack([quantity.values for quantity in shown], axis=-1)
    path, finite = points[chain, : num_steps + 1], points[~np.isnan(points).any(axis=-1)]
    lower, upper = _view(finite, path, lower, upper)
    edges = np.linspace(lower, upper, _GRID + 1)
    x, y = ((edges[1:] + edges[:-1]) / 2).T
    if logdensity is None:
        density = _smoothed_histogram(finite, edges)
    else:
        density = _evaluate(logdensity, sample, np.stack(np.meshgrid(x, y), axis=-1)[..., np.argsort(asked)])
    page = Canvas(ax, size=(5.6, 4.2))
    panel, ordered = page.panels[0], np.sort(density, axis=None)[::-1]
    if ordered[0] > 0:
        levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), _MASSES)]
        levels = np.append(np.unique(levels), 2 * ordered[0]) * (1 - 1e-9)
        shades = [(0, 0.45, 0.7, alpha) for alpha in np.linspace(0.1, 0.6, len(levels) - 1)]
        panel.contourf(x, y, density, levels, colors=shades)
    (line,) = panel.plot(*path.T, ".-", color="0.15", linewidth=0.6, markersize=3)
    page.key(f"chain {chain}, first {canvas.counted(len(path) - 1, 'move')}", line)
    page.key("start", panel.plot(*path[0], "o", color=canvas.COLORS[1], markeredgecolor="black")[0])
    panel.set(xlim=edges[[0, -1], 0], ylim=edges[[0, -1], 1])
    canvas.label(panel, shown[0].name, shown[1].name)
    missing = points[..., 0].size - len(finite)
    return page.finish(
        "The density is estimated from the draws." * (logdensity is None),
        "The density is zero throughout the view." * (not ordered[0] > 0),
        f"Not finite: {canvas.counted(missing, 'draw')}." * (missing > 0),
    )


def _view(points: np.ndarray, path: np.ndarray, lower: Any, upper: Any) -> list[np.ndarray]:
    seen = np.concatenate([np.quantile(points, [0.002, 0.998], axis=0), path]) if len(points) else np.eye(2)
    least, most = np.fmin.reduce(seen), np.fmax.reduce(seen)
    margin = np.where(most > least, (most - least) / 6, np.maximum(1, np.abs(most) / 10))
    corners = [least - margin, most + margin]
    for place, (name, given) in enumerate((("lower", lower), ("upper", upper))):
        if given is not None:
            corners[place] = as_vector(
                name, [given] * 2 if np.ndim(given) == 0 else given, "a corner, (x, y)"
            )
            if len(corners[place]) != 2 or not np.isfinite(corners[place]).all():
                raise ValueError(f"{name} must be a finite corner, (x, y), but is {given}.")
    if not (corners[0] < corners[1]).all():
        raise ValueError(f"lower must be below upper, but they are {corners[0]} and {corners[1]}.")
    return corners


def _smoothed_histogram(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    counts = np.histogramdd(points, bins=list(edges.T))[0].T
    if not counts.any():
        return counts
    quartiles = np.quantile(points, [0.25, 0.75], axis=0)
    widths = np.ptp(quartiles, axis=0) / 1.35 * len(points) ** (-1 / 6) / (edges[1] - edges[0])  # Scott's
    smooth = gaussian_filter(counts, widths[::-1].clip(1.5, _GRID / 25), mode="constant")
    # Smoothing must not spill over a bound, such as that of a positive quantity.
    inside = (edges[1:] >= points.min(axis=0)) & (edges[:-1] <= points.max(axis=0))
    return smooth * np.outer(inside[:, 1], inside[:, 0])


def _evaluate(logdensity: Callable[[PyTree], Any], sample: Sample, grid: np.ndarray) -> np.ndarray:
    """The density on a grid of flat positions, scaled to a maximum of 1."""
    quantities = sample.quantities
    checks.function("logdensity", logdensity)
    if quantities.size != 2:
        raise ValueError(
            f"logdensity can be drawn only for positions of two numbers, but these have {quantities.size}. "
            "Leave it out, to see the marginal density of the draws."
        )
    like = [np.zeros(leaf.shape[2:]) for leaf in quantities.leaves]
    unravel = unravel_like(quantities.structure.unflatten(like))

    def at(point: jax.Array) -> jax.Array:
        return checks.log_value("logdensity", logdensity(unravel(point)))

    with checks.traceable("logdensity"):  # A row at a time, since the density may sum over much data.
        logs = np.asarray(compiled(lambda rows: jax.lax.map(jax.vmap(at), rows), jnp.asarray(grid)), float)
    finite = np.isfinite(logs)
    return np.exp(np.where(finite, logs - logs.max(where=finite, initial=-1e300), -np.inf))
