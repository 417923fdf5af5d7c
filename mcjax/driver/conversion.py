"""A result in ArviZ's terms."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mcjax.core import checks
from mcjax.core.host import is_host_density
from mcjax.core.kernel import Kernel
from mcjax.core.model import Model
from mcjax.core.optional import require
from mcjax.core.pytree import PyTree, entries, named_leaves
from mcjax.core.transforms import Unconstrained
from mcjax.driver.batches import Batched
from mcjax.driver.groups import Asked

_RENAMED = {"acceptance_probability": "acceptance_rate", "diverged": "diverging", "num_gradients": "n_steps"}


def to_arviz(
    result: Any, asked: Asked, model: Any, thin: int, coords: dict[str, Any], dims: dict[str, Any]
) -> Any:
    """`Result.to_arviz`."""
    arviz = require("arviz", "Result.to_arviz")
    if not isinstance(model, Model | None):
        raise TypeError(
            f"model must be a NumPyroModel or a PyMCModel of mcjax.interop, but is a {type(model).__name__}. "
            "Pass the one that was sampled."
        )
    draws, info = jax.tree.map(lambda leaf: leaf[:, thin - 1 :: thin], (result.draws, result.info))
    if thin > result.num_draws:
        raise ValueError(f"thin must be at most the number of draws, {result.num_draws}, but is {thin}.")
    groups, density = {"posterior": named_leaves(draws)}, None
    if jax.tree.leaves(info):  # With record= there is none, and the draws need not be positions.
        groups["sample_stats"] = _sample_statistics(info, result.kernel)
        density = _density_of(result)
    is_given = model is not None
    if not is_given and isinstance(density, Model):
        model = density
    # Those of `sample` are on the natural scale, and those of `run` are not.
    are_positions = result.warmup is None and (density is not None or _ends_in_its_state(result))
    if density is not None:
        if isinstance(density, Unconstrained | Model) and not are_positions:
            density = Partial(type(density)._on_natural_scale, density)
        groups["sample_stats"]["lp"] = Batched(density, draws)()
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(draws))  # as a black box's are
    with jax.enable_x64(is_double or jax.config.read("jax_enable_x64")):
        groups |= asked.groups(draws, model, are_positions)
    # With record= the draws may hold anything. A model with other data is welcome, for predictions.
    if (
        is_given
        and "sample_stats" in groups
        and (foreign := sorted(groups["posterior"].keys() - model._names()))
    ):
        checks.warn(
            f"The draws have {foreign}, but model does not, so its groups ignore them. For LOO, pass the "
            "model that was sampled."
        )
    groups = {group: _variables(variables) for group, variables in groups.items() if variables}
    if unknown := set(dims).difference(*groups.values()):
        raise ValueError(f"dims names {sorted(unknown)}, but the variables are {list(groups['posterior'])}.")

    known_coords, known_dims = ({}, {}) if model is None else model._axes()
    coords = known_coords | coords
    axes = {"coords": coords, "dims": _fitting(_variables(known_dims), coords, groups["posterior"]) | dims}
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for swapped axes.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer)")
        if arviz.__version__.startswith("0."):
            converted = arviz.from_dict(**groups, **axes)
        else:
            converted = arviz.from_dict(groups, **axes)
    for group in groups:
        converted[group].attrs.update(inference_library="mcjax", thin=result.thin * thin)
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


def _fitting(dims: dict[str, Any], coords: dict[str, Any], draws: dict[str, Any]) -> dict[str, Any]:
    """A model's dims, but for those that its draws lack: an unconstrained simplex is an entry short."""

    def fit(axes: list[str], shape: tuple[int, ...]) -> bool:
        sizes = zip(axes, shape, strict=False)
        return len(axes) == len(shape) and all(len(coords[a]) == size for a, size in sizes if a in coords)

    return {
        name: axes for name, axes in dims.items() if name not in draws or fit(axes, draws[name].shape[2:])
    }


def _sample_statistics(info: Any, kernel: Kernel | None) -> dict[str, np.ndarray]:
    """The info, with ArviZ's standard entries gathered from a composed kernel's parts."""
    leaves = named_leaves(info, root="info")
    shape = next(iter(leaves.values())).shape[:2]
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
    step_size = getattr(kernel, "step_size", None)
    if step_size is not None and not callable(step_size) and not np.ndim(step_size):  # not a schedule
        statistics["step_size"] = np.full(shape, step_size)
    return statistics


def _density_of(result: Any) -> Any:
    """The log density of which the draws are points, or None. A run does not store its values.

    It must reproduce what the last states cached. That rules out states that are not one point of this
    density (ensembles, estimates), and a function whose data has changed since the run.
    """
    logdensity, position = getattr(result.kernel, "logdensity", None), getattr(result.state, "position", None)
    cached = np.asarray(getattr(result.state, "logdensity", None))
    if not callable(logdensity) or position is None or cached.shape != (result.num_chains,):
        return None
    if is_host_density(logdensity):  # which would take as long as the run did
        return None
    last = jax.tree.map(lambda leaf: leaf[:, None], position)
    fresh = Batched(logdensity, last)()[:, 0]
    digits = np.finfo(fresh.dtype).eps ** 0.5
    if not np.allclose(fresh, cached, rtol=digits, atol=digits):
        return None
    is_constrained = result.warmup is not None and isinstance(logdensity, Unconstrained | Model)
    return logdensity if is_constrained or _shapes(last) == _shapes(result.draws) else None


def _shapes(draws: PyTree) -> dict[str, tuple[int, ...]]:
    return {name: leaf.shape[2:] for name, leaf in named_leaves(draws).items()}


def _ends_in_its_state(result: Any) -> bool:
    """Whether the last draws are the chains' positions, which tells their scale when nothing else does."""
    last = {name: leaf[:, -1] for name, leaf in named_leaves(result.draws).items()}
    position = named_leaves(getattr(result.state, "position", None))
    return last.keys() == position.keys() and all(np.array_equal(last[name], position[name]) for name in last)
