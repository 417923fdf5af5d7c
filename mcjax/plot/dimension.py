"""The picture of cost against dimension."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax.core import checks
from mcjax.core.estimate import Estimate
from mcjax.diagnostics.quantities import as_names
from mcjax.plot import canvas
from mcjax.plot.canvas import Axes, Canvas
from mcjax.plot.inputs import Names, as_vector
from mcjax.scaling.curves import Scaling, fit_power


class _Points(NamedTuple):
    """As much of a `Curve` as bare arrays can tell."""

    cost: np.ndarray
    standard_error: np.ndarray
    fitted: np.ndarray
    exponent: Estimate
    prefactor: float


def scaling(
    result: Any, names: Names = None, *, dimensions: Any = None, standard_error: Any = None, ax: Axes = None
) -> Axes:
    """Cost against dimension on log axes, with ± 2 standard errors and each curve's fitted power law.

    Takes the result of `mcjax.scaling.sweep`, or a vector of costs (or a dict of them) with `dimensions`
    and any `standard_error`. `names` chooses among the curves. The legend gives 95% intervals.

    >>> axes = scaling({"mine": [2.0, 4.0, 8.0]}, dimensions=[4, 16, 64])
    >>> axes.figure.legends[0].get_texts()[0].get_text()
    'mine: exponent 0.50 ± 0.00'
    """
    curves: Mapping[str, Any]
    if isinstance(result, Scaling):
        if dimensions is not None or standard_error is not None:
            raise ValueError("A sweep's result has its own dimensions and standard_error. Leave them out.")
        dimensions, curves = result.dimensions, result.curves
    else:
        dimensions = as_vector("dimensions", dimensions, "a vector, unless result comes from scaling.sweep")
        curves = _from_arrays(result, checks.positive("dimensions", dimensions), standard_error)
    chosen = list(curves) if names is None else as_names(names, next(iter(curves)))
    chosen = [checks.choice("names", name, curves) for name in chosen]
    page = Canvas(ax, size=(6.4, 4.2))
    panel, styles = page.panels[0], zip(itertools.cycle(page.colors), itertools.cycle("osD"))
    for name, (color, marker) in zip(chosen, styles, strict=False):
        curve = curves[name]
        cost, errors = np.where(_is_drawable(curve.cost), curve.cost, np.nan), 2 * curve.standard_error
        (dots,) = panel.plot(dimensions, cost, marker, color=color, markersize=4)
        panel.vlines(
            dimensions, np.maximum(cost - errors, cost / 10), cost + errors, color=color, linewidth=1
        )
        order, ends = np.argsort(dimensions), np.sort(dimensions[curve.fitted])
        panel.plot(dimensions[order], cost[order], color=color, linewidth=0.8, alpha=0.4)
        text = canvas.shorten(name)
        if np.isfinite(power := curve.exponent.mean):
            panel.plot(ends[[0, -1]], curve.prefactor * ends[[0, -1]] ** power, color=color, linewidth=1.5)
            reach = curve.exponent.interval()[1] - power
            text += f": exponent {power:z.2f}" + f" ± {reach:.2f}" * bool(np.isfinite(reach))
        page.key(text + ", some not drawn" * bool(np.isnan(cost).any()), dots)
    for flag, text, marker in (
        ("too_short", "chains too short: may cost far more", "^"),
        ("at_edge", "tuning at its bound", "s"),
    ):
        marked = [np.where(getattr(curves[name], flag, False), curves[name].cost, np.nan) for name in chosen]
        if _is_drawable(costs := np.concatenate(marked)).any():
            style = {"color": canvas.TROUBLE, "fillstyle": "none", "markersize": 11}
            page.key(text, panel.plot(np.tile(dimensions, len(chosen)), costs, marker, **style)[0])
    canvas.log_scale(panel, "xy" if any(_is_drawable(curves[name].cost).any() for name in chosen) else "")
    canvas.label(panel, "dimension", "cost per effective sample" if isinstance(result, Scaling) else "cost")
    return page.finish()


def _is_drawable(cost: np.ndarray) -> np.ndarray:
    return np.isfinite(cost) & (cost > 0)


def _from_arrays(costs: Any, dimensions: np.ndarray, errors: Any) -> dict[str, _Points]:
    if not isinstance(costs, Mapping):
        costs, errors = {"cost": costs}, None if errors is None else {"cost": errors}
    if not costs or not isinstance(errors, Mapping | None):
        raise ValueError("With a dict of costs, give at least one, and any standard_error as a dict too.")

    def series(name: str, value: Any) -> np.ndarray:
        vector = as_vector(name, value, "a vector with an entry for each dimension, or a dict of them")
        if vector.shape != dimensions.shape:
            raise ValueError(f"{name} has {len(vector)} entries, but dimensions has {len(dimensions)}.")
        return vector

    curves = {}
    for name, values in costs.items():
        cost, has_error = series("result", values), name in (errors or {})
        error = series("standard_error", (errors or {})[name]) if has_error else np.zeros_like(cost)
        used = _is_drawable(cost)
        with np.errstate(all="ignore"):
            fit, prefactor = fit_power(dimensions[used], cost[used], error[used], np.full(used.sum(), np.inf))
        if not has_error:  # Only the scatter about the line tells the error, and two points have none.
            freedom = used.sum() - 2.0
            fit = Estimate(fit.mean, fit.standard_error, used.sum(), degrees_of_freedom=freedom)
        curves[str(name)] = _Points(cost, error, used, fit, prefactor)
    return curves
