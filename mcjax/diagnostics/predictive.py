"""Posterior predictive draws and p-values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.estimate import Estimate
from mcjax.core.positions import as_arrays, leading_size
from mcjax.core.pytree import PyTree
from mcjax.diagnostics import batch
from mcjax.diagnostics.quantities import Quantities, draw_axes


def posterior_predictive(simulate: Callable[[PyTree, Any], PyTree], draws: PyTree, key: Any) -> PyTree:
    """One replicated data set, `simulate(position, key)`, for each draw: (chain, draw, ...).

    >>> simulate = lambda mean, key: mean + jax.random.normal(key, (3,))
    >>> posterior_predictive(simulate, np.zeros((4, 100)), 0).shape
    (4, 100, 3)
    """
    checks.function("simulate", simulate)
    draws = as_arrays(draws, "draws")
    draw_axes(draws, "draws")
    return compiled(_replicate, simulate, draws, random.key_words(key))


def _replicate(simulate: Any, draws: PyTree, key: Any) -> PyTree:
    def chain(positions: PyTree, key: Any) -> PyTree:
        return jax.vmap(simulate)(positions, random.split(key, leading_size(positions)))

    with checks.traceable("simulate", "position, key"):
        return jax.vmap(chain)(draws, random.split(key, leading_size(draws)))


def predictive_p_value(
    statistic: Callable[..., PyTree], observed: PyTree, replicates: PyTree, *, draws: PyTree = None
) -> Estimate:
    """The probability that `statistic(replicate) >= statistic(observed)`. Near 0 or 1, the model misfits.

    `replicates` come from `posterior_predictive`. With `draws`, the statistic may depend on the parameters
    too, as `statistic(data, position)`. It may return an array or a pytree, for many checks at once.

    >>> replicates = np.random.default_rng(0).normal(size=(4, 500, 10))
    >>> float(predictive_p_value(jnp.mean, np.zeros(10), replicates).mean.round(1))
    0.5
    """
    checks.function("statistic", statistic)
    observed, replicates = as_arrays(observed, "observed"), as_arrays(replicates, "replicates")
    axes = draw_axes(replicates, "replicates")
    expected, found = jax.tree.map(lambda x: x.shape[2:], replicates), jax.tree.map(np.shape, observed)
    if found != expected:
        raise ValueError(f"observed must be shaped like one replicate, {expected}, but is {found}.")
    parameters = () if draws is None else (as_arrays(draws, "draws"),)
    if parameters and (other := draw_axes(parameters[0], "draws")) != axes:
        raise ValueError(
            f"draws has (chain, draw) axes {other}, but replicates has {axes}. Pass their source."
        )
    exceedances = Quantities(compiled(_exceeds, statistic, observed, replicates, parameters))
    mean, error, size, missing = exceedances.map(_proportion).T
    if np.isnan(mean).any():
        checks.warn(
            f"The statistic is NaN for the observed data or a replicate, so the p-value of "
            f"{exceedances.list_some(np.isnan(mean))} is NaN. Check the simulator, and for missing data."
        )
    return Estimate(*map(exceedances.unflatten, (mean, error, size)), nonfinite=int(missing.max()))


def _exceeds(statistic: Any, observed: PyTree, replicates: PyTree, parameters: tuple[PyTree, ...]) -> PyTree:
    def compare(new: Any, old: Any) -> jax.Array:
        return jnp.where(jnp.isnan(new) | jnp.isnan(old), jnp.nan, jnp.asarray(new >= old, jnp.float32))

    def one(replicate: PyTree, *position: PyTree) -> PyTree:
        return jax.tree.map(compare, *(statistic(data, *position) for data in (replicate, observed)))

    with checks.traceable("statistic", "data, position" if parameters else "data"):
        return jax.vmap(jax.vmap(one))(replicates, *parameters)


def _proportion(x: np.ndarray) -> np.ndarray:
    _, num_chains, num_draws = x.shape
    mean = batch.flat(x).mean(axis=1)
    if num_chains >= 20 or num_draws < batch.MIN_DRAWS:  # Chains are independent, however short.
        variance = np.var(x.mean(axis=2), axis=1) / (num_chains - 1)
    else:
        variance = mean * (1 - mean) / batch.effective_size(batch.split(x))
    size = np.where(variance == 0, num_chains * num_draws, mean * (1 - mean) / variance)
    return np.stack([mean, np.sqrt(variance), size, batch.flat(np.isnan(x)).sum(axis=1)], axis=1)
