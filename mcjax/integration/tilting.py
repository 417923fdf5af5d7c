"""Rare events by exponential tilting."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.pytree import pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.search import first_float
from mcjax.integration.moments import accumulate, chunking, real_values, report
from mcjax.integration.reduction import CheckedEstimate, contradicts


@pytree_dataclass
class TailEstimate(CheckedEstimate):
    """An `Estimate` of a tail probability.

    Attributes:
        tilt: the λ that was used.
        log_mean: the log of `mean`, for when that is too small for a float.
    """

    _: KW_ONLY
    tilt: Any
    log_mean: Any


def tail_probability(
    cumulant: Callable[[Any], Any],
    draw_tilted: Callable[[Any, Key], Any],
    key: Key | int,
    *,
    threshold: Any,
    num_terms: int = 1,
    below: bool = False,
    num_draws: int = 100_000,
    chunk_size: int | None = None,
) -> TailEstimate:
    """P(S ≥ threshold), for a sum S of n independent terms, by exponential tilting.

    The terms are drawn with their density times exp(λx − Λ(λ)), where λ solves n Λ′(λ) = threshold, so
    that the event is typical. Each hit is weighted by exp(n Λ(λ) − λS). The relative error then grows
    only slowly as the event gets rarer. An event that is not rare gets λ = 0.

    Args:
        cumulant: Λ(λ) = log E exp(λX), for one term.
        draw_tilted: `draw_tilted(λ, key)` draws one tilted term.
        key: a JAX key or an integer seed.
        threshold: for the sum.
        num_terms: n.
        below: estimate P(S ≤ threshold) instead.
        num_draws, chunk_size: as in `expectation`.

    >>> shifted = lambda tilt, key: tilt + jax.random.normal(key)
    >>> f"{tail_probability(lambda tilt: tilt**2 / 2, shifted, 0, threshold=4.0).mean:.1e}"
    '3.2e-05'
    """
    num_terms = checks.count("num_terms", num_terms)
    result = compiled(
        _estimate,
        checks.function("cumulant", cumulant),
        checks.function("draw_tilted", draw_tilted),
        checks.number("threshold", threshold, lambda x: x.ndim == 0, "a scalar"),
        random.key_words(key),
        sign=-1 if checks.choice("below", below, (False, True)) else 1,
        num_terms=num_terms,
        **chunking(num_draws, chunk_size or int(np.clip(2**18 // num_terms, 16, 2**14))),
    )
    if checks.is_traced(result):
        return result
    if result.nonfinite:
        report(result, "cumulant or tilted draw")
    elif result.biased:
        checks.warn(
            "draw_tilted does not match cumulant, so the estimate is biased: cumulant(0) must be 0, and the "
            f"draws at the tilt {float(result.tilt):.4g} must average to its slope there."
        )
    elif result.log_mean == -np.inf:
        checks.warn("No draw reached the threshold, even tilted. It may lie beyond the support of the sum.")
    return result


def _estimate(
    cumulant: Any,
    draw_tilted: Any,
    threshold: Any,
    key: Key,
    sign: int,
    num_terms: int,
    num_draws: int,
    chunk_size: int,
) -> TailEstimate:
    threshold = jnp.asarray(threshold * 1.0, jnp.result_type(threshold * 1.0))
    curve = jax.value_and_grad(lambda tilt: checks.log_value("cumulant", cumulant(tilt)))
    zero = jnp.zeros_like(threshold)
    at_zero, natural_mean = curve(zero)

    def too_far(size: jax.Array) -> jax.Array:
        """Past the root, or past the end of Λ's domain, where its formula is not finite or not convex."""
        value, slope = curve(sign * size)
        short = (sign * slope < sign * threshold / num_terms) & jnp.isfinite(value)
        return ~(short & (sign * slope >= sign * natural_mean) & (value >= sign * size * natural_mean - 1e-3))

    ladder = 2.0 ** np.arange(-40, 41, dtype=threshold.dtype)
    size = first_float(too_far, zero, jnp.where(jax.vmap(too_far)(ladder), ladder, ladder[-1]).min())
    tilt = jax.lax.stop_gradient(sign * jnp.where(too_far(zero), 0, size * (1 - 1e-6)))
    value, slope = curve(tilt)

    def hits(key: Key, count: int) -> Any:
        terms = real_values(
            "draw_tilted", lambda key: draw_tilted(tilt, key), random.split(key, count * num_terms)
        )
        if getattr(terms, "ndim", None) != 1:
            raise ValueError("draw_tilted must return one number: a single term of the sum.")
        overshoot = terms.reshape(count, num_terms).sum(1) - threshold
        return jnp.where(sign * overshoot < 0, 0, jnp.exp(-tilt * overshoot)), overshoot

    # Chernoff's bound is kept apart, so that what is averaged lies between 0 and 1.
    moments, log_bound = accumulate(hits, key, num_draws, chunk_size), num_terms * value - tilt * threshold
    (scaled, overshoot), (error, overshoot_error) = moments.mean, moments.error
    log_mean = log_bound + jnp.log(scaled)
    mean, relative = jnp.exp(log_mean), jnp.where(scaled == 0, 0, error / scaled)
    mismatch = overshoot - (num_terms * slope - threshold)
    return TailEstimate(
        mean,
        mean * relative,
        (1 - mean) / (mean * relative**2),
        nonfinite=moments.nonfinite + jnp.isnan(log_bound) * float(num_draws),
        degrees_of_freedom=num_draws - 1,
        biased=contradicts(mismatch, overshoot_error, threshold, num_draws - 1) | (jnp.abs(at_zero) > 1e-5),
        tilt=tilt,
        log_mean=log_mean,
    )
