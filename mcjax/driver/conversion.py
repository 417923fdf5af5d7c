"""A result in ArviZ's terms."""

import math
import warnings
from collections.abc import Callable
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mcjax.core.compilation import reusable
from mcjax.core.kernel import LogDensity
from mcjax.core.optional import require
from mcjax.core.pytree import PyTree, named_leaves
from mcjax.core.transforms import SelfConstrained, Unconstrained

if TYPE_CHECKING:
    from mcjax.driver.result import Result

_RENAMED = {"acceptance_probability": "acceptance_rate", "diverged": "diverging", "num_gradients": "n_steps"}
_CHUNK_SIZE = 256  # draws whose densities are evaluated at once


def entries(tree: PyTree, field: str) -> list[np.ndarray]:
    """The leaves of this name, at any depth of an info or of its counts."""
    return [leaf for name, leaf in named_leaves(tree).items() if name.rpartition(".")[2] == field]


def to_arviz(result: "Result", coords: dict[str, Any] | None, dims: dict[str, list[str]] | None) -> Any:
    arviz = require("arviz", "Result.to_arviz")
    if not jax.tree.leaves(result.draws):
        raise ValueError("This run kept no draws to convert. Run it without stream=, or with record=.")
    groups = {"posterior": _variables(named_leaves(result.draws))}
    if unknown := set(dims or ()) - set(groups["posterior"]) - set(named_leaves(result.info, root="info")):
        raise ValueError(f"dims names {sorted(unknown)}, but the variables are {list(groups['posterior'])}.")
    if statistics := _sample_statistics(result):
        groups["sample_stats"] = _variables(statistics)
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for swapped axes.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer)")
        if arviz.__version__.startswith("0."):
            converted = arviz.from_dict(**groups, coords=coords, dims=dims)
        else:
            converted = arviz.from_dict(groups, coords=coords, dims=dims)
    for group in groups:
        converted[group].attrs.update(inference_library="mcjax", thin=result.thin)
    return converted


def _variables(leaves: dict[str, Any]) -> dict[str, Any]:
    """Under names that xarray takes: a slash would mean a group, and chain and draw are its axes."""
    named = {}
    for name, leaf in leaves.items():
        name = name.replace("/", ".")
        while name in ("chain", "draw") or name in named:
            name += "_"
        named[name] = leaf
    return named


def _sample_statistics(result: "Result") -> dict[str, np.ndarray]:
    """The info, with ArviZ's standard entries gathered from a composed kernel's parts."""
    leaves, shape = named_leaves(result.info, root="info"), (result.num_chains, result.num_draws)
    if not leaves:
        return {}  # With record=, the draws need not be positions.
    statistics = {name: leaf for name, leaf in leaves.items() if name not in _RENAMED}
    for field, reduce in ("diverged", np.any), ("num_gradients", np.sum):
        if parts := [leaf.reshape(*shape, -1) for leaf in entries(leaves, field)]:
            statistics[_RENAMED[field]] = reduce(np.concatenate(parts, axis=-1), axis=-1)
    for field in "acceptance_probability", "energy", "tree_depth":
        parts = [leaves[field]] if field in leaves else entries(leaves, field)
        if len(parts) == 1:
            statistics[_RENAMED.get(field, field)] = parts[0]
    if "tree_depth" in leaves and "exhausted" in leaves:
        statistics["reached_max_treedepth"] = statistics.pop("exhausted")
    step_size = getattr(result.kernel, "step_size", None)
    if step_size is not None and not callable(step_size) and not np.ndim(step_size):  # not a schedule
        statistics["step_size"] = np.full(shape, step_size)
    if (levels := _log_densities(result)) is not None:
        statistics["lp"] = levels
    return statistics


def _log_densities(result: "Result") -> np.ndarray | None:
    """The log density at each draw. A run does not store it, so it is evaluated again.

    It must first reproduce what the last states cached. That rules out states that are not one point
    of this density (ensembles, estimates), and a function whose data has changed since the run.
    """
    logdensity, position = getattr(result.kernel, "logdensity", None), getattr(result.state, "position", None)
    cached = np.asarray(getattr(result.state, "logdensity", None))
    if not callable(logdensity) or position is None or cached.shape != (result.num_chains,):
        return None
    evaluate = _in_chunks(logdensity)
    fresh = evaluate(position, 1)
    digits = np.finfo(fresh.dtype).eps ** 0.5
    if not np.allclose(fresh, cached, rtol=digits, atol=digits):
        return None
    if result.warmup is not None and isinstance(logdensity, Unconstrained | SelfConstrained):
        natural = jax.tree_util.Partial(type(logdensity)._on_natural_scale, logdensity)
        return _in_chunks(natural)(result.draws, 2)
    are_positions = _shapes(position, 1) == _shapes(result.draws, 2)
    return evaluate(result.draws, 2) if are_positions else None


def _shapes(positions: PyTree, num_axes: int) -> dict[str, tuple[int, ...]]:
    return {name: leaf.shape[num_axes:] for name, leaf in named_leaves(positions).items()}


def _at_rows(logdensity: LogDensity, rows: PyTree) -> jax.Array:
    return jax.vmap(logdensity)(rows)


def _in_chunks(logdensity: LogDensity) -> Callable[[PyTree, int], np.ndarray]:
    """The density over some leading axes."""
    at_rows = reusable(_at_rows)

    def evaluate(positions: PyTree, num_axes: int) -> np.ndarray:
        leading = jax.tree.leaves(positions)[0].shape[:num_axes]
        total, values = math.prod(leading), []
        for start in range(0, total, _CHUNK_SIZE):
            rows = np.unravel_index(np.arange(start, start + _CHUNK_SIZE) % total, leading)
            values.append(np.asarray(at_rows(logdensity, jax.tree.map(itemgetter(rows), positions))))
        return np.concatenate(values)[:total].reshape(leading)

    return evaluate
