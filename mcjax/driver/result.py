"""What a run returns."""

import dataclasses
import html
import os
import warnings
from typing import Any

import jax
import numpy as np

from mcjax import diagnostics
from mcjax.core.optional import require
from mcjax.core.pytree import PyTree, named_leaves, ravel
from mcjax.driver import streaming
from mcjax.driver.checkpoint import Checkpoint


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `run`, `sample` or `load`. Its arrays are NumPy's.

    Attributes:
        draws: the positions, or what `record` returned, each leaf (chain, draw, ...). None if only
            streaming statistics were asked for.
        info: the kernel's info at each kept draw, each leaf (chain, draw, ...). None with `record` or
            `stream`.
        state: the chains' last states.
        counts: for each chain, totals over all `num_steps` steps, kept or not, of the info entries
            `accepted`, `num_gradients`, and the trouble flags, such as `nonfinite` and `diverged`.
        statistics: streaming statistics, if a `Stream` was given.
        kernel: the kernel that ran (from `sample`, as tuned). None after `load`.
        warmup: from `sample`, how the warm-up went: a `WarmupResult`.
        thin: the steps for each kept draw.
        seconds: the wall time of the call, compilation included.
        interrupted: whether the run stopped before it had all its draws.
    """

    draws: PyTree
    info: Any
    state: Any
    counts: dict[str, np.ndarray]
    statistics: streaming.Statistics | None
    kernel: Any
    warmup: Any = None
    thin: int
    num_chains: int
    num_draws: int
    num_steps: int
    seconds: float
    interrupted: bool

    def summary(self) -> "diagnostics.Summary":
        """A table of estimates and diagnostics, one row for each quantity."""
        if jax.tree.leaves(self.draws):
            return diagnostics.summary(self.draws)
        if self.statistics is None:
            raise ValueError("This run kept nothing to summarise. Pass record= or stream= to keep something.")
        mean, variance, mcse, rhat = (
            ravel(getattr(self.statistics, n)) for n in ("mean", "variance", "mcse", "rhat")
        )
        names = [
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, leaf in named_leaves(self.statistics.mean).items()
            for index in np.ndindex(leaf.shape)
        ]
        columns = {
            "mean": mean,
            "sd": variance**0.5,
            "mcse_mean": mcse,
            "ess_mean": variance / mcse**2,
            "rhat": rhat,
        }
        return diagnostics.Summary(names, columns)

    def to_arviz(
        self, *, coords: dict[str, Any] | None = None, dims: dict[str, list[str]] | None = None
    ) -> Any:
        """The draws and sample statistics as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

        `coords` and `dims` name the variables' axes, as in ArviZ.
        """
        arviz = require("arviz", "Result.to_arviz")
        if not jax.tree.leaves(self.draws):
            raise ValueError("This run kept no draws to convert. Run it without stream=, or with record=.")
        groups = {"posterior": named_leaves(self.draws)}
        if statistics := named_leaves(self.info, root="info"):
            groups["sample_stats"] = {_ARVIZ_NAMES.get(name, name): leaf for name, leaf in statistics.items()}
            if flags := [leaf for name, leaf in statistics.items() if name.endswith(".diverged")]:
                each = [leaf.reshape(*leaf.shape[:2], -1).any(-1) for leaf in flags]
                groups["sample_stats"]["diverging"] = np.any(each, axis=0)
        with warnings.catch_warnings():
            # ArviZ takes more chains than draws for swapped axes.
            warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer)")
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(**groups, coords=coords, dims=dims)
            return arviz.from_dict(groups, coords=coords, dims=dims)

    def __repr__(self) -> str:
        leaves = named_leaves(self.draws).items()
        shapes = [f"{name}{list(leaf.shape[2:]) or ''}" for name, leaf in leaves]
        kept = f" of {', '.join(shapes[:8])}{', ...' * (len(shapes) > 8)}" if shapes else ""
        note = ", interrupted" if self.interrupted else ""
        return f"Result({self.num_chains:,} chains × {self.num_draws:,} draws{kept}{note})"

    def _repr_html_(self) -> str:
        heading = f"<p><code>{html.escape(repr(self))}</code></p>"
        has_table = self.num_draws and (jax.tree.leaves(self.draws) or self.statistics)
        return heading + (self.summary()._repr_html_() if has_table else "")


_ARVIZ_NAMES = {
    "acceptance_probability": "acceptance_rate",
    "diverged": "diverging",
    "exhausted": "reached_max_treedepth",
    "num_gradients": "n_steps",
}


def assemble(snapshot: dict[str, Any], stored: dict[str, Any], kernel: Any, seconds: float) -> Result:
    """A result from a run's last snapshot and its stored draws."""
    statistics, num_draws = None, int(snapshot["num_draws"])
    if snapshot["moments"] is not None and num_draws:
        moments = streaming.Moments(*snapshot["moments"])
        statistics = streaming.finish(moments, snapshot["products"], num_draws, snapshot["streamed"])
    return Result(
        **stored,
        state=snapshot["state"],
        counts=snapshot["counts"],
        statistics=statistics,
        kernel=kernel,
        num_chains=len(jax.tree.leaves(snapshot["state"])[0]),
        thin=int(snapshot["thin"]),
        num_draws=num_draws,
        num_steps=int(snapshot["step"]),
        seconds=seconds,
        interrupted=not snapshot["finished"],
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Read a checkpoint, finished or not, after verifying its checksums.

    Dicts, lists and (named) tuples keep their structure; other pytree classes come back as dicts.
    Draws beyond 256 MiB are memory-mapped.
    """
    checkpoint = Checkpoint(path)
    if not checkpoint.path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {checkpoint.path}.")
    snapshot = checkpoint.read()
    if snapshot is None or "state" not in snapshot:
        raise checkpoint.refuse("holds no draws yet", "Repeat the call that made it, to resume.")
    return assemble(snapshot, checkpoint.draws(), kernel=None, seconds=float("nan"))
