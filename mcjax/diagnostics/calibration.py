"""Simulation-based calibration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree
from mcjax.diagnostics.quantities import Quantities, fraction

_MIN_REPLICATES = 50  # for the chi-squared approximation
# What a negative and a positive coefficient of each Legendre polynomial say about the posterior draws.
_FAULTS = (
    ("too high", "too low"),
    ("too wide", "too narrow (overconfident), or too autocorrelated"),
    ("wrongly skewed",) * 2,
    ("wrong in the tails",) * 2,
)


@displayed
class Calibration(NamedTuple):
    """The outcome of `simulation_based_calibration`.

    Attributes:
        passed: whether the ranks of every quantity are consistent with a uniform law.
        failures: for each quantity that failed, what is wrong in words.
        p_values: each quantity's own p-value. `passed` allows for how many there are.
        ranks: how many draws fell below the true value, from 0 to `num_draws`; each leaf (replicate, ...).
        num_draws: the posterior draws in each replicate.
    """

    passed: bool
    failures: list[str]
    p_values: PyTree
    ranks: PyTree
    num_draws: int

    @property
    def _displayed(self) -> tuple[str, ...]:
        return "passed", "failures", "num_draws"

    def __bool__(self) -> bool:
        return self.passed


def simulation_based_calibration(
    draw_prior: Callable[[Any], PyTree],
    simulate: Callable[[PyTree, Any], PyTree],
    draw_posterior: Callable[[PyTree, Any], PyTree],
    key: Any,
    *,
    num_replicates: int = 1000,
    statistic: Callable[[PyTree, PyTree], PyTree] | None = None,
    false_alarm_rate: float = 0.001,
) -> Calibration:
    """Test a posterior sampler on data simulated from its own model (Talts et al. 2018).

    Each replicate takes `truth = draw_prior(key)`, `data = simulate(truth, key)` and
    `draws = draw_posterior(data, key)`: nearly independent draws along one leading axis. For a right
    sampler the rank of the truth among the draws is uniform, which Neyman's smooth test of order 4 checks.
    All replicates run at once under `vmap`, so the three functions must be pure.

    `statistic(position, data)` chooses what is ranked, in place of the position. Include the log
    likelihood: a sampler that ignores the data passes on the parameters alone.
    A right sampler fails with probability about `false_alarm_rate`.

    >>> def draw_posterior(y, key):
    ...     return y / 2 + 0.5**0.5 * random.normal(key, (19,))
    >>> simulation_based_calibration(random.normal, lambda x, key: x + random.normal(key), draw_posterior, 0)
    Calibration(passed=True, failures=[], num_draws=19)
    """
    from scipy.special import chdtrc

    functions = {"draw_prior": draw_prior, "simulate": simulate, "draw_posterior": draw_posterior}
    if statistic is not None:
        functions["statistic"] = statistic
    for name, function in functions.items():
        checks.function(name, function)
    num_replicates = checks.count("num_replicates", num_replicates, minimum=_MIN_REPLICATES)
    false_alarm_rate = fraction("false_alarm_rate", false_alarm_rate)
    below, tied, broken, lengths = jax.device_get(
        compiled(_compare, functions, random.key_words(key), num_replicates=num_replicates)
    )
    num_draws = int(lengths[0])

    # Spreading each rank over its cell, and over any ties, makes it exactly uniform on (0, 1).
    rng = np.random.default_rng(np.asarray(random.key_words(key)))
    places = jax.tree.map(lambda low, ties: low + (ties + 1) * rng.random(low.shape), below, tied)
    uniforms = jax.tree.map(lambda x, bad: np.where(bad, np.nan, x / (num_draws + 1))[None], places, broken)
    quantities = Quantities(uniforms)
    scores = quantities.map(_legendre_scores)
    p_values = chdtrc(len(_FAULTS), (scores**2).sum(axis=1))

    failures = []
    if np.isnan(p_values).any():
        names = quantities.list_some(np.isnan(p_values))
        failures.append(f"The truth or the draws of {names} are not finite in some replicates.")
        checks.warn(f"{failures[0]} Check the sampler on extreme draws from the prior.")
    for index in np.argsort(p_values)[: np.sum(p_values < false_alarm_rate / quantities.size)]:
        degree = np.abs(scores[index]).argmax()
        fault = _FAULTS[degree][int(scores[index, degree] > 0)]
        failures.append(f"The draws of {quantities.name(index)} are {fault}: p = {p_values[index]:.1g}.")
    ranks = jax.tree.map(lambda x: x.astype(int), places)
    return Calibration(not failures, failures, quantities.unflatten(p_values), ranks, num_draws)


def _compare(functions: Any, key: Any, num_replicates: int) -> tuple[PyTree, PyTree, PyTree, Any]:
    """For each replicate: the draws below the truth, those tied with it, any non-finite value, all draws."""

    def call(name: str, *arguments: Any) -> PyTree:
        with checks.traceable(name):
            return jax.tree.map(jnp.asarray, functions[name](*arguments))

    def replicate(key: Any) -> tuple[PyTree, PyTree, PyTree, int]:
        prior_key, data_key, posterior_key = random.split(key, 3)
        truth = call("draw_prior", prior_key)
        data = call("simulate", truth, data_key)
        draws = call("draw_posterior", data, posterior_key)
        num_draws = _count_draws(draws, truth)
        if "statistic" in functions:
            truth = call("statistic", truth, data)
            draws = jax.vmap(lambda position: call("statistic", position, data))(draws)
        below = jax.tree.map(lambda x, true: (x < true).sum(axis=0), draws, truth)
        tied = jax.tree.map(lambda x, true: (x == true).sum(axis=0), draws, truth)
        broken = jax.tree.map(
            lambda x, true: ~(jnp.isfinite(x).all(axis=0) & jnp.isfinite(true)), draws, truth
        )
        return below, tied, broken, num_draws

    return jax.vmap(replicate)(random.split(key, num_replicates))


def _count_draws(draws: PyTree, truth: PyTree) -> int:
    expected = jax.tree.map(np.shape, truth)
    has_draws = all(leaf.ndim and len(leaf) for leaf in jax.tree.leaves(draws))
    if not has_draws or jax.tree.map(lambda leaf: leaf.shape[1:], draws) != expected:
        raise ValueError(
            f"draw_posterior must return one leading axis of draws on positions of shape {expected}, but "
            f"returned {jax.tree.map(np.shape, draws)}. Reshape several chains into one axis."
        )
    return leading_size(draws, "draw_posterior's result", "draw")


def _legendre_scores(uniforms: np.ndarray) -> np.ndarray:
    """Independent standard normal scores, if the values are uniform: location, spread, skew and tails."""
    degrees = np.arange(1, len(_FAULTS) + 1)
    polynomials = np.polynomial.legendre.legvander(2 * uniforms[:, 0] - 1, len(_FAULTS))[..., 1:]
    return polynomials.sum(axis=1) * np.sqrt((2 * degrees + 1) / uniforms.shape[2])
