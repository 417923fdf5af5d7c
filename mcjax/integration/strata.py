"""Stratified sampling."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.estimate import Estimate
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.direct.calls import reals
from mcjax.direct.quantiles import blank
from mcjax.integration.moments import (
    along_draws,
    broken_draws,
    real_values,
    report,
    size_from_spreads,
    spread,
    unit_of,
)
from mcjax.integration.plain import Integrand

_BLOCK = 4096
_LEAST_FREEDOM = 8  # with fewer degrees, a 95% interval that assumes many covers at most 91%


@pytree_dataclass
class StratifiedEstimate(Estimate):
    """An `Estimate` by stratification.

    Attributes:
        counts: the draws in each stratum.
        empty: for each stratum, whether it has no mass or gave no finite value. The mean is then NaN.
        unstable: the error comes mostly from strata with very few draws, so the interval is too narrow.
    """

    _: KW_ONLY
    counts: Any
    empty: Any
    unstable: Any


def stratified(
    integrand: Integrand,
    draw_within: Callable[[Any, Key], PyTree],
    masses: Any,
    key: Key | int,
    *,
    num_draws: int | None = None,
    allocation: Any = "proportional",
    num_pilot: int = 100,
) -> StratifiedEstimate:
    """Σ pₖ × (the mean of f over nₖ draws within stratum k), with variance Σ pₖ² σₖ² / nₖ.

    Args:
        integrand: f, from one draw to a number, an array or a pytree.
        draw_within: `draw_within(k, key)` draws X given that it lies in stratum k.
        masses: the strata's probabilities pₖ.
        key: a JAX key or an integer seed.
        num_draws: in all strata, by default 100,000. Each gets at least two. All values are held at once.
        allocation: "proportional" for nₖ ∝ pₖ, "neyman" for the optimal nₖ ∝ pₖ σₖ, or the counts nₖ.
        num_pilot: extra draws in each stratum, from which "neyman" estimates σₖ.

    >>> tenth = lambda k, key: (k + jax.random.uniform(key)) / 10
    >>> estimate = stratified(lambda u: u, tenth, np.full(10, 0.1), 0)
    >>> round(float(estimate.effective_size) / 1e5, -1)  # as good as a hundred times the draws
    100.0
    """
    functions = checks.function("integrand", integrand), checks.function("draw_within", draw_within)
    masses = _as_masses(masses)
    if isinstance(allocation, str):
        checks.choice("allocation", allocation, ("proportional", "neyman"))
        num_draws = checks.count("num_draws", 100_000 if num_draws is None else num_draws)
        if num_draws < 2 * len(masses):
            raise ValueError(
                f"num_draws={num_draws} leaves an empty stratum: each of {len(masses)} needs two draws for "
                "its variance. Raise num_draws, or merge strata."
            )
    else:
        allocation = _as_counts(allocation, len(masses), num_draws)
        num_draws = int(allocation.sum())
    sizes = {"num_draws": num_draws, "num_pilot": checks.count("num_pilot", num_pilot, minimum=2)}
    result = compiled(_stratify, *functions, masses, allocation, random.key_words(key), **sizes)
    if not checks.is_traced(result) and np.any(result.empty):
        raise ValueError(
            f"Stratum {checks.list_some(np.flatnonzero(result.empty))} is empty: every draw or value "
            "there is NaN or infinite. Check draw_within and the integrand, or leave that stratum out."
        )
    if report(result) and result.unstable:
        checks.warn(
            "The standard error rests on strata with very few draws, so the interval is unreliable. "
            'Raise num_draws, or use allocation="neyman".'
        )
    return result


def _as_masses(masses: Any) -> Any:
    masses = reals(masses, "masses")
    if masses.ndim != 1:
        raise ValueError(
            f"masses must be a vector, one probability for each stratum, not of shape {masses.shape}."
        )
    if not checks.is_traced(masses):
        given = np.asarray(masses, float)
        if (given == 0).any():
            empty = checks.list_some(np.flatnonzero(given == 0))
            raise ValueError(f"Stratum {empty} is empty: its mass is zero. Leave it out of masses.")
        if not ((given > 0).all() and abs(given.sum() - 1) < 1e-5):
            raise ValueError(f"masses must be positive and add up to 1, but add up to {given.sum():g}.")
    return masses


def _as_counts(allocation: Any, num_strata: int, num_draws: Any) -> np.ndarray:
    if checks.is_traced(allocation):
        raise TypeError("allocation sets the number of draws, so it cannot be traced. Pass a list of ints.")
    counts = np.array([checks.count("Each of allocation", count, 0) for count in np.ravel(allocation)])
    if len(counts) != num_strata or num_draws not in (None, counts.sum()):
        raise ValueError(
            f"allocation must hold {num_strata} counts, which add up to num_draws if that is given."
        )
    if (counts < 2).any():
        raise ValueError(
            f"Stratum {checks.list_some(np.flatnonzero(counts < 2))} is empty or has one draw. "
            "allocation must give each at least two, for its variance."
        )
    return counts


def _apportion(shares: jax.Array, total: int) -> jax.Array:
    """Whole numbers near total × shares, none below two, that add up to total."""
    spare = total - 2 * len(shares)
    claims = jnp.cumsum(jnp.maximum(total * shares / shares.sum() - 2, 1e-6))
    ends = jax.lax.cummax(jnp.clip(jnp.round(spare * (claims / claims[-1])).astype(int), 0, spare))
    return 2 + jnp.diff(ends.at[-1].set(spare), prepend=0)


def _stratify(
    integrand: Any, draw_within: Any, masses: Any, allocation: Any, key: Key, num_draws: int, num_pilot: int
) -> StratifiedEstimate:
    def evaluate(strata: Any, key: Key) -> PyTree:
        with checks.traceable("draw_within"):
            points = jax.vmap(draw_within)(strata, random.split(key, len(strata)))
        return real_values("integrand", integrand, points)

    num_strata, (pilot_key, key) = len(masses), random.split(key)
    if not isinstance(allocation, str):
        counts = allocation
    elif allocation == "proportional":
        counts = _apportion(masses, num_draws)
    else:
        pilot = ravel(evaluate(jnp.tile(jnp.arange(num_strata), num_pilot), pilot_key), 1)
        pilot = jnp.nan_to_num(pilot, posinf=0, neginf=0).reshape(num_pilot, num_strata, -1)
        spreads = spread(pilot - pilot.mean(0), num_pilot - 1)
        spreads = jnp.linalg.norm(spreads / unit_of(spreads.max(0)), axis=1)  # entries count alike
        # A stratum in which the pilot saw no variation may still have some.
        counts = _apportion(masses * jnp.maximum(spreads, 0.05 * (masses @ spreads) + 1e-20), num_draws)

    # Not jnp.repeat: when the counts are constants, XLA takes long evaluating that while it compiles.
    strata = jnp.searchsorted(jnp.cumsum(counts), jnp.arange(num_draws), side="right")
    values = evaluate(strata, key)

    def average(leaf: jax.Array) -> jax.Array:
        """Within each stratum. Blocks are summed apart, since one long float32 sum would stall."""
        blocks = (strata + jnp.arange(num_draws) // _BLOCK, num_strata + num_draws // _BLOCK)
        owners = jnp.zeros(blocks[1], strata.dtype).at[blocks[0]].set(strata)
        totals = jax.ops.segment_sum(jax.ops.segment_sum(leaf, *blocks), owners, num_strata)
        return totals / along_draws(counts, totals).astype(leaf.dtype)

    def summarise(leaf: jax.Array) -> jax.Array:
        origins = leaf[jnp.cumsum(counts) - 1]
        means = origins + average(leaf - origins[strata])
        unit = unit_of(jnp.abs(leaf - means[strata]).max(0))
        deviations = unit * jnp.sqrt(average(((leaf - means[strata]) / unit) ** 2))
        mass, count = (along_draws(vector, means).astype(leaf.dtype) for vector in (masses, counts))
        mass /= mass.sum()  # masses typed to six digits would bias a mean that is far from zero
        mean = (mass * means).sum(0)
        plain = spread(jnp.sqrt(mass) * jnp.hypot(deviations, means - mean), 1)
        errors = mass * deviations / jnp.sqrt(count - 1)
        error = spread(errors, 1)
        freedom = 1 / ((errors / unit_of(error)) ** 4 / (count - 1)).sum(0)  # Satterthwaite's
        return jnp.stack([blank(unusable, mean), error, plain, freedom])

    broken = broken_draws(values)
    empty = (average(~broken * 1.0) == 0) | ~(masses > 0)
    unusable = empty.any() | (jnp.abs(masses.sum() - 1) > 1e-4)
    summaries = jax.tree.map(summarise, values)
    mean, error, plain, freedom = (
        jax.tree.map(lambda leaf, row=row: leaf[row], summaries) for row in range(4)
    )
    return StratifiedEstimate(
        mean,
        error,
        size_from_spreads(plain, error, num_draws),
        nonfinite=broken.sum(),
        degrees_of_freedom=num_draws - num_strata,
        counts=counts,
        empty=empty,
        unstable=jnp.any(ravel(freedom) < min(_LEAST_FREEDOM, (num_draws - num_strata) / 4)),
    )
