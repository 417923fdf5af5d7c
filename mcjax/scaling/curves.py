"""The result of a sweep, and its fitted exponents."""

import math
from dataclasses import dataclass

import numpy as np

from mcjax.core.display import displayed, html_table
from mcjax.core.estimate import Estimate


@displayed
@dataclass(frozen=True, eq=False)
class Curve:
    """One kernel's measurements. Each array has an entry for each dimension.

    Attributes:
        cost, standard_error: evaluations per effective sample.
        tuning: the best value found.
        acceptance_probability: the mean acceptance probability there, or NaN if the info reports none.
        autocorrelation_time: in steps, of first or second moments, whichever is the longer.
        num_steps: the length of each measured chain.
        too_short: the chains reached `max_steps` first, so the true cost may be far higher.
        at_edge: the best tuning lies at `lower` or `upper`, so a better one may lie beyond.
        fitted: the points behind the fit: those from `fit_from` up that are not too short.
        exponent, prefactor: cost ≈ prefactor · d ** exponent.mean. NaN with under two fitted points.
    """

    cost: np.ndarray
    standard_error: np.ndarray
    tuning: np.ndarray
    acceptance_probability: np.ndarray
    autocorrelation_time: np.ndarray
    num_steps: np.ndarray
    too_short: np.ndarray
    at_edge: np.ndarray
    fitted: np.ndarray
    exponent: Estimate
    prefactor: float


@dataclass(frozen=True, eq=False, repr=False)
class Scaling:
    """What `sweep` found: the `dimensions`, and in `curves` a `Curve` for each kernel's name."""

    dimensions: np.ndarray
    curves: dict[str, Curve]

    def __repr__(self) -> str:
        tables = []
        for name, curve in self.curves.items():
            rows = self._cells(curve)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines = ("  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows)
            tables.append("\n".join([self._caption(name), *lines]))
        return "\n\n".join(tables)

    def _repr_html_(self) -> str:
        cells = {name: self._cells(curve) for name, curve in self.curves.items()}
        return "".join(html_table(rows[1:], rows[0], self._caption(name)) for name, rows in cells.items())

    def _caption(self, name: str) -> str:
        curve = self.curves[name]
        used = self.dimensions[curve.fitted]
        if len(used) < 2:
            return f"{name}: too few points for an exponent"
        lower, upper = curve.exponent.interval()
        return (
            f"{name}: exponent {curve.exponent.mean:z.2f} (95%: {lower:z.2f} to {upper:z.2f}) "
            f"over d = {used[0]:,} to {used[-1]:,}"
        )

    def _cells(self, curve: Curve) -> list[list[str]]:
        rows = [["d", "cost", "error", "tuning", "acceptance", "steps", ""]]
        for i, dimension in enumerate(self.dimensions):
            notes = ["too short"] * int(curve.too_short[i]) + ["tuning at edge"] * int(curve.at_edge[i])
            rows.append(
                [
                    f"{dimension:,}",
                    _digits(curve.cost[i], 3),
                    _digits(curve.standard_error[i], 2),
                    _digits(curve.tuning[i], 3),
                    "-"
                    if np.isnan(curve.acceptance_probability[i])
                    else f"{curve.acceptance_probability[i]:.3f}",
                    f"{curve.num_steps[i]:,}",
                    ", ".join(notes),
                ]
            )
        return rows


def _digits(value: float, count: int) -> str:
    return f"{value:,.0f}" if value >= 10 ** (count - 1) - 0.05 else f"{value:#.{count}g}"


def fit_power(
    dimensions: np.ndarray, cost: np.ndarray, standard_error: np.ndarray, freedom: np.ndarray
) -> tuple[Estimate, float]:
    """The exponent and prefactor, by least squares on logarithms.

    The error is the larger of what the points' own errors imply and what their scatter about the line
    does, so a curve that is no power law gets a wide interval. Points count equally, since their errors
    are alike and too roughly known to be weights.
    """
    count = len(dimensions)
    if count < 2:
        return Estimate(math.nan, math.nan, count), math.nan
    x, y = np.log(dimensions), np.log(cost)
    centred = x - x.mean()
    weights = centred / (centred @ centred)
    slope = weights @ y
    terms = (weights * standard_error / cost) ** 2
    variance, degrees = terms.sum(), terms.sum() ** 2 / np.sum(terms**2 / freedom)  # Satterthwaite
    if count > 2:
        scatter = np.sum((y - y.mean() - slope * centred) ** 2) / (count - 2) * (weights @ weights)
        if scatter > variance:
            variance, degrees = scatter, count - 2
    exponent = Estimate(float(slope), math.sqrt(variance), count, degrees_of_freedom=float(degrees))
    return exponent, math.exp(y.mean() - slope * x.mean())
