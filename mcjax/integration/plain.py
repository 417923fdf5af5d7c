"""Plain Monte Carlo: expectations, integrals over a box, and ratios."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.distributions import as_sampler
from mcjax.core.estimate import Estimate
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.calls import as_box
from mcjax.integration.moments import Chunk, Moments, accumulate, chunking, real_values, report

Integrand = Callable[[PyTree], PyTree]


@pytree_dataclass
class PlainEstimate(Estimate):
    """An `Estimate` that may have stopped early.

    Attributes:
        num_draws: how many draws were made.
        exhausted: the requested precision was not reached.
    """

    _: KW_ONLY
    num_draws: Any
    exhausted: Any


def draw(sampler: Callable[[Key], PyTree], key: Key, count: int) -> PyTree:
    with checks.traceable("distribution"):
        return jax.vmap(sampler)(random.split(key, count))


def expectation(
    integrand: Integrand,
    distribution: Any,
    key: Key | int,
    *,
    num_draws: int | None = None,
    absolute_error: Any = None,
    relative_error: Any = None,
    chunk_size: int | None = None,
) -> PlainEstimate:
    """E f(X), as the mean of f over independent draws, in constant memory.

    Args:
        integrand: f, from one draw to a number, an array or a pytree.
        distribution: anything with `sample` and `log_prob`, or a function `key -> one draw`.
        key: a JAX key or an integer seed.
        num_draws: by default 100,000. With a requested precision it is the budget, by default 10⁸.
        absolute_error, relative_error: stop after the first chunk at which every standard error is above
            zero and at most `absolute_error + relative_error * |mean|`.
        chunk_size: draws made at once, by default up to 16,384. Lower it if one draw is large.

    >>> estimate = expectation(jnp.square, jax.random.normal, 0, relative_error=0.002)
    >>> round(float(estimate.mean), 1), bool(estimate.standard_error <= 0.002 * estimate.mean)
    (1.0, True)
    """
    sampler = as_sampler(distribution, "distribution")
    chunk = jax.tree_util.Partial(_from_sampler, checks.function("integrand", integrand), sampler)
    return _average(chunk, key, num_draws, absolute_error, relative_error, chunk_size)


def integrate(
    integrand: Integrand,
    lower: Any,
    upper: Any,
    key: Key | int,
    *,
    num_draws: int | None = None,
    absolute_error: Any = None,
    relative_error: Any = None,
    chunk_size: int | None = None,
) -> PlainEstimate:
    """∫ f(x) dx over the box from `lower` to `upper`: its volume times the mean of f at uniform points.

    x has the shape of the corners. The options are those of `expectation`.

    >>> disc = integrate(lambda x: x @ x < 1, [-1, -1], [1, 1], 0, num_draws=1e6)
    >>> round(float(disc.mean), 2)
    3.14
    """
    chunk = jax.tree_util.Partial(_from_box, checks.function("integrand", integrand), *as_box(lower, upper))
    return _average(chunk, key, num_draws, absolute_error, relative_error, chunk_size)


def _from_sampler(integrand: Integrand, sampler: Any, key: Key, count: int) -> PyTree:
    return real_values("integrand", integrand, draw(sampler, key, count))


def _from_box(integrand: Integrand, lower: jax.Array, upper: jax.Array, key: Key, count: int) -> PyTree:
    return over_box(integrand, lower, upper, random.uniform(key, (count, *lower.shape), lower.dtype))


def over_box(integrand: Integrand, lower: jax.Array, upper: jax.Array, uniforms: jax.Array) -> PyTree:
    """Volume × f, at points of the unit cube carried into the box."""
    values = real_values("integrand", integrand, lower + (upper - lower) * uniforms)
    return jax.tree.map(lambda leaf: leaf * jnp.prod(upper - lower).astype(leaf.dtype), values)


def _average(
    chunk: Chunk, key: Any, num_draws: Any, absolute: Any, relative: Any, chunk_size: Any
) -> PlainEstimate:
    precision = None
    if absolute is not None or relative is not None:
        precision = (
            0.0 if absolute is None else checks.positive("absolute_error", absolute),
            0.0 if relative is None else checks.positive("relative_error", relative),
        )
    if num_draws is None:
        num_draws = 10**5 if precision is None else 10**8
    result = compiled(_run, chunk, precision, random.key_words(key), **chunking(num_draws, chunk_size))
    if report(result) and result.exhausted:
        checks.warn(
            f"The budget of {int(num_draws):,} draws was exhausted short of the requested precision. "
            "Raise num_draws (half the error takes four times the draws), or reduce the variance."
        )
    return result


def _run(chunk: Chunk, precision: Any, key: Key, num_draws: int, chunk_size: int | None) -> PlainEstimate:
    def precise(moments: Moments, least: float) -> jax.Array:
        pairs = zip(jax.tree.leaves(moments.mean), jax.tree.leaves(moments.error), strict=True)
        met = [
            (error > least) & (error <= precision[0] + precision[1] * jnp.abs(mean)) for mean, error in pairs
        ]
        return jnp.stack([entries.all() for entries in met]).all()

    # An error of zero may only mean that a rare event has not happened yet.
    enough = None if precision is None else lambda moments: precise(moments, 0)
    moments = accumulate(chunk, key, num_draws, chunk_size, enough)
    exhausted = jnp.asarray(False) if precision is None else ~precise(moments, -1)
    return PlainEstimate(
        **vars(moments.estimate(num_draws)), num_draws=moments.num_draws, exhausted=exhausted
    )


@pytree_dataclass
class RatioEstimate(Estimate):
    """An `Estimate` of a ratio.

    Attributes:
        unstable: the denominator is within four standard errors of zero, so the interval is unreliable.
    """

    _: KW_ONLY
    unstable: Any


def ratio(
    numerator: Integrand,
    denominator: Callable[[PyTree], Any],
    distribution: Any,
    key: Key | int,
    *,
    num_draws: int = 100_000,
    chunk_size: int | None = None,
) -> RatioEstimate:
    """θ = E A(X) / E B(X) from shared draws, with the delta method's variance Var(A − θB) / (n (E B)²).

    The draws are made twice, from one key, to stay in constant memory.

    Args:
        numerator: A, from one draw to a number, an array or a pytree.
        denominator: B, from one draw to a number.
        distribution, key, num_draws, chunk_size: as in `expectation`.

    >>> above = ratio(lambda x: x * (x > 0), lambda x: x > 0, jax.random.normal, 0)  # E[X | X > 0]
    >>> round(float(above.mean), 1)
    0.8
    """
    functions = checks.function("numerator", numerator), checks.function("denominator", denominator)
    sampler, sizes = as_sampler(distribution, "distribution"), chunking(num_draws, chunk_size)
    result = compiled(_ratio, *functions, sampler, random.key_words(key), **sizes)
    if report(result, "numerator or denominator") and result.unstable:
        checks.warn(
            "The denominator is within four standard errors of zero, so the ratio and its interval are "
            "unreliable. Raise num_draws."
        )
    return result


def _ratio(
    numerator: Any, denominator: Any, sampler: Any, key: Key, num_draws: int, chunk_size: Any
) -> RatioEstimate:
    def pairs(key: Key, count: int) -> tuple[PyTree, jax.Array]:
        points = draw(sampler, key, count)
        below = real_values("denominator", denominator, points)
        if getattr(below, "shape", None) != (count,):
            raise ValueError("denominator must return a scalar. For several ratios, make several calls.")
        return real_values("numerator", numerator, points), below

    def residuals(key: Key, count: int) -> PyTree:
        above, below = pairs(key, count)
        scaled = jax.vmap(lambda a, b: jax.tree.map(lambda a, r: (a - r * b) / mean_below, a, quotient))
        return scaled(above, below), below  # of the same size as `pairs`, so chunked alike

    first = accumulate(pairs, key, num_draws, chunk_size)
    mean_above, mean_below = first.mean
    quotient = jax.tree.map(lambda mean: mean / mean_below, mean_above)
    estimate = accumulate(residuals, key, num_draws, chunk_size).part(0).estimate(num_draws)
    estimate = evolve(estimate, mean=quotient, nonfinite=first.nonfinite)
    return RatioEstimate(**vars(estimate), unstable=~(4 * first.error[1] < jnp.abs(mean_below)))
