"""A figure beside each report. It is drawn from the JSON alone, so it can be redrawn without a rerun."""

import contextlib
import json
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure


def _cells(rows, *fields):
    """Each field of the rows that have them all. A field is a key, a "{key}" template or a function."""

    def read(field, row):
        return field(row) if callable(field) else field.format(**row) if "{" in field else row[field]

    for row in rows:
        with contextlib.suppress(KeyError):
            yield tuple(read(field, row) for field in fields)


def _short(value):
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


class Bars(NamedTuple):
    """A group of bars for each row, named by `label`, with a bar for each field in `values`."""

    title: str
    label: Any
    values: dict
    reference: float | None = None

    def series(self, rows):
        found = {name: dict(_cells(rows, self.label, field)) for name, field in self.values.items()}
        return {name: bars for name, bars in found.items() if bars}

    def height(self, series):
        return max(2.2, 1.2 + 0.24 * sum(map(len, series.values())))

    def draw(self, axes, series):
        labels = list(dict.fromkeys(label for bars in series.values() for label in bars))
        width = 0.8 / len(series)
        for i, (name, bars) in enumerate(series.items()):
            places = [labels.index(label) + (i - (len(series) - 1) / 2) * width for label in bars]
            drawn = axes.barh(places, list(bars.values()), width, label=name)
            axes.bar_label(drawn, list(map(_short, bars.values())), padding=2, fontsize=8)
        if self.reference is not None:
            axes.axvline(self.reference, color="0.3", linestyle=":", linewidth=1)
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(len(labels) - 0.4, -0.6)
        axes.margins(x=0.2)
        axes.locator_params(axis="x", nbins=4)


class Lines(NamedTuple):
    """`y` against `x` on log axes, a line for each `by`, with ± 2 `error` and with `exact` dotted.

    Rows whose `by` is None are left out.
    """

    title: str
    x: str
    y: Any
    by: Any
    error: Any = None
    exact: Any = None
    linear: str = ""
    """The axes, "x" or "y", that are not logarithmic."""

    def series(self, rows):
        def optional(field):
            return lambda row: row.get(field, math.nan)

        found = {}
        for name, *point in _cells(rows, self.by, self.x, self.y, optional(self.error), optional(self.exact)):
            if name is not None:
                found.setdefault(name, []).append(point)
        return found

    def height(self, series):
        return 3.7 + 0.2 * math.ceil(len(series) / 2)

    def draw(self, axes, series):
        for name, points in series.items():
            x, y, error, exact = np.array(points, float).T
            (line,) = axes.plot(x, y, "o-", markersize=3.5, linewidth=1.2, label=name)
            axes.vlines(x, y - 2 * error, y + 2 * error, color=line.get_color(), linewidth=1)
            axes.plot(x, exact, ":", color=line.get_color(), linewidth=1.2)
        if "x" not in self.linear:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
        if "y" not in self.linear:
            axes.set_yscale("log", nonpositive="mask")
        axes.set_xlabel(self.x)
        axes.grid(color="0.92")


def draw(path, *panels):
    """Draw the report at `path` as a PNG beside it. Panels that find no rows are left out."""
    report = json.loads(path.read_text())
    filled = [(panel, series) for panel in panels if (series := panel.series(report["rows"]))]
    if not filled:
        raise ValueError(f"No row of {path} has the fields that its figure needs.")
    height = max(panel.height(series) for panel, series in filled)
    figure = Figure((max(7, 5.2 * len(filled)), height + 0.3), dpi=100, layout="constrained")
    for (panel, series), part in zip(
        filled, figure.subfigures(1, len(filled), squeeze=False)[0], strict=True
    ):
        axes = part.subplots()
        panel.draw(axes, series)
        axes.set_title(panel.title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        if len(series) > 1:
            part.legend(loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    machine = "{processor}, {cores} cores, {devices[0]}; Python {versions[python]}, JAX {versions[jax]}"
    figure.suptitle(
        f"benchmarks.{path.stem}{' --quick (no measurement)' * report['quick']}\n{machine.format(**report)}",
        fontsize=8,
        color="0.4",
    )
    figure.savefig(path.with_suffix(".png"))
    print(f"wrote {path.with_suffix('.png')}")
