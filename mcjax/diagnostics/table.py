"""The summary table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcjax.core.display import html_table, printable
from mcjax.core.optional import require
from mcjax.core.pytree import PyTree
from mcjax.diagnostics import batch
from mcjax.diagnostics.quantities import Quantities, locate

_COLUMNS = ("mean", "sd", "5%", "50%", "95%", "mcse_mean", "ess_bulk", "ess_tail", "rhat")
_MAX_ROWS = 40
_HEAD, _TAIL, _WORST = 15, 5, 3


class Summary:
    """A table with one row for each scalar quantity.

    `table.names` are the rows, `table.columns` maps each heading to an array, and `table["rhat"]` is one
    column. A long table prints its first, last and worst rows; `table.to_string(max_rows=None)` has all.

    >>> Summary(["mu", "tau"], {"mean": [4.4123, 0.0036123], "sd": [3.3, 0.00032], "rhat": [1.0012, 1.02]})
             mean        sd   rhat
    mu       4.41      3.30  1.001
    tau  0.003612  0.000320  1.020
    """

    def __init__(self, names: Sequence[str], columns: Mapping[str, Any]) -> None:
        self.names = [str(name) for name in names]
        self.columns = {heading: np.asarray(values, float) for heading, values in columns.items()}
        for heading, values in self.columns.items():
            if values.shape != (len(self),):
                raise ValueError(
                    f"Column {heading!r} needs one value for each of the {len(self)} names, "
                    f"but has shape {values.shape}."
                )

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, heading: object) -> bool:
        return heading in self.columns

    def __getitem__(self, heading: str) -> np.ndarray:
        if heading not in self.columns:
            raise KeyError(
                f"No column {heading!r}. The columns are {', '.join(self.columns)}; "
                "for a row, use summary(name) or .to_pandas().loc[name]."
            )
        return self.columns[heading]

    def to_pandas(self) -> Any:
        """A `DataFrame` indexed by name."""
        return require("pandas", "Summary.to_pandas").DataFrame(self.columns, index=self.names)

    def to_string(self, *, max_rows: int | None = _MAX_ROWS) -> str:
        """The aligned table. With more than `max_rows` rows it keeps the first, the last and the worst."""
        rows, note = self._cells(max_rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        ]
        return "\n".join([*lines, note] if note else lines)

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        (headings, *rows), note = self._cells(_MAX_ROWS)
        return html_table(rows, headings) + (f"<p>{note}</p>" if note else "")

    def _cells(self, max_rows: int | None) -> tuple[list[list[str]], str]:
        shown = list(range(len(self))) if max_rows is None or len(self) <= max_rows else self._notable_rows()
        rows = [["", *self.columns]]
        for previous, row in zip([-1, *shown], shown, strict=False):
            if row > previous + 1:
                rows.append(["...", *[""] * len(self.columns)])
            rows.append(self._row(row))
        note = f"{len(shown)} of {len(self):,} rows: the first, the last and the worst."
        return rows, note if len(shown) < len(self) else ""

    def _notable_rows(self) -> list[int]:
        everything = range(len(self))
        shown = {*everything[:_HEAD], *everything[-_TAIL:]}
        constant = self.columns.get("sd", np.ones(len(self))) == 0
        for heading, values in self.columns.items():
            if "rhat" in heading or heading.startswith("ess"):
                # Undefined rows get places of their own, so that they cannot crowd out the worst numbers.
                shown.update(np.argsort(-values if "rhat" in heading else values)[:_WORST].tolist())
                shown.update(np.flatnonzero(np.isnan(values) & ~constant)[:_WORST].tolist())
        if "mean" in self:
            shown.update(np.flatnonzero(~np.isfinite(self["mean"]))[:_WORST].tolist())
        return sorted(shown)

    def _row(self, row: int) -> list[str]:
        values = {heading: float(column[row]) for heading, column in self.columns.items()}
        # An outlier can make the sd far larger than the bulk of the draws.
        spreads = values.get("sd", math.nan), values.get("95%", math.nan) - values.get("5%", math.nan)
        scale = min((spread for spread in spreads if 0 < spread < math.inf), default=None)
        name = printable(self.names[row])
        return [name, *(_format(heading, value, scale) for heading, value in values.items())]


def _format(heading: str, value: float, scale: float | None) -> str:
    """A number to the digits that matter: those that give three of the row's spread."""
    if not math.isfinite(value):
        return str(value)
    if "rhat" in heading:
        return f"{value:.3f}" if value < 1000 else f"{value:.1e}"
    if heading.startswith("ess"):
        return f"{value:.3g}" if "_per_" in heading and value < 100 else f"{value:,.0f}"
    if heading.startswith("mcse"):
        return f"{value:.0f}" if 9.95 <= value < 1e6 else f"{value:#.2g}"
    if scale is None:
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(scale))
    if -4 <= decimals <= 6 and abs(value) < 1e9:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"


def _summarize(x: np.ndarray) -> np.ndarray:
    bulk, tail, rhat, ordered = batch.rank_diagnostics(x)[:4]
    deviations, mean, unit = batch.standardize(x)
    sd = unit * batch.standard_deviation(deviations)
    constant = (ordered[:, 0] == ordered[:, -1]) & np.isfinite(mean) & (x[0].size > 1)
    mean[constant], sd[constant] = ordered[constant, 0], 0  # exactly, whatever the rounding of the sum
    error = unit * batch.mean_error(deviations) if x.shape[2] > 1 else bulk
    has_nan = batch.flat(np.isnan(x)).any(axis=1)
    quantiles = [np.where(has_nan, np.nan, batch.quantile(ordered, level)) for level in (0.05, 0.5, 0.95)]
    return np.stack([mean, sd, *quantiles, np.where(np.isnan(bulk), np.nan, error), bulk, tail, rhat], axis=1)


def summary(draws: PyTree, names: str | Sequence[str] | None = None) -> Summary:
    """The mean, sd, 5%, 50% and 95% quantiles, mcse_mean, ess_bulk, ess_tail and rhat of every quantity.

    `names` chooses rows, as in the plots: "mu", "theta[2]", "theta" for all its entries, or a list.

    >>> rng = np.random.default_rng(0)
    >>> table = summary({"mu": rng.normal(size=(4, 1000)), "theta": rng.normal(size=(4, 1000, 1, 2))})
    >>> table.names
    ['mu', 'theta[0,0]', 'theta[0,1]']
    >>> bool(table["rhat"].max() < 1.01)
    True
    """
    quantities = Quantities(draws)
    known = quantities.names()
    rows = np.arange(len(known)) if names is None else locate(known, names)
    ordered, places = np.unique(rows, return_inverse=True)
    columns = quantities.map(_summarize, ordered)[places].T
    return Summary([known[row] for row in rows], dict(zip(_COLUMNS, columns, strict=True)))
