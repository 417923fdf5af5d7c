"""Couplings of two distributions: pairs of draws, each with its own law."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.display import displayed
from mcjax.core.distributions import as_distribution
from mcjax.core.fence import fenced
from mcjax.core.metric import as_metric
from mcjax.core.overlap import gaussian_log_ratio, maximal_by_rejection, reflect
from mcjax.core.positions import as_arrays, conform
from mcjax.core.pytree import PyTree, all_finite, ravel, select, size, unravel_like
from mcjax.core.random import Key

MAX_PROPOSALS = 2**22


@displayed
class CoupledDraw(NamedTuple):
    """One draw from a coupling. Outside `jit` and `vmap`, a set flag also gives a warning.

    Attributes:
        first, second: the two draws.
        met: whether they are equal.
        exhausted: the rejection loop of `maximal` reached its bound, so `second` does not have its law.
        nonfinite: a density, a weight or a draw was NaN or infinite, so the pair does not have its law.
    """

    first: PyTree
    second: PyTree
    met: jax.Array
    exhausted: jax.Array
    nonfinite: jax.Array


def equal(first: PyTree, second: PyTree) -> jax.Array:
    same = jnp.asarray(True)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        same &= jnp.all(a == b)
    return same


def _alike(first: PyTree, second: PyTree) -> tuple[PyTree, PyTree]:
    shapes = [jax.tree.map(np.shape, draw) for draw in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"first and second must be on one space, but have shapes {shapes[0]} and {shapes[1]}."
        )
    first = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(a, b)), first, second)
    return first, conform("second", second, first)


def _pair(
    first: PyTree, second: PyTree, exhausted: Any = False, nonfinite: Any = False, shared: Any = False
) -> CoupledDraw:
    def compare(first: PyTree, second: PyTree) -> tuple[PyTree, PyTree, jax.Array]:
        second = select(shared, first, second)
        return first, second, equal(first, second)

    first, second, met = fenced(compare, *_alike(first, second))  # so `met` is of the numbers returned
    nonfinite |= ~all_finite((first, second))
    draw = CoupledDraw(first, second, met, jnp.asarray(exhausted), nonfinite)
    if not checks.is_traced(draw):
        if draw.exhausted:
            checks.warn(
                "The maximal coupling ran out of tries, so the second draw is wrong. Raise max_proposals."
            )
        if draw.nonfinite:
            checks.warn("The coupling met a NaN or an infinity. Check the parameters of first and second.")
    return draw


def independent(first: Any, second: Any, key: Key | int) -> CoupledDraw:
    """Independent draws from two distributions, each an object with `sample` and `log_prob`.

    >>> from numpyro.distributions import Normal
    >>> bool(jax.jit(independent)(Normal(), Normal(), 0).met)
    False
    """
    keys = random.split(key)
    return _pair(
        as_distribution(first, "first").sample(keys[0]), as_distribution(second, "second").sample(keys[1])
    )


def common(first: Any, second: Any, key: Key | int) -> CoupledDraw:
    """Common random numbers: both distributions draw with the same key.

    >>> from numpyro.distributions import Normal
    >>> draw = jax.jit(common)(Normal(0.0), Normal(3.0), 0)
    >>> round(float(draw.second - draw.first), 4)
    3.0
    """
    return _pair(as_distribution(first, "first").sample(key), as_distribution(second, "second").sample(key))


def maximal(first: Any, second: Any, key: Key | int, *, max_proposals: int = MAX_PROPOSALS) -> CoupledDraw:
    """Draws from p and q that are equal as often as can be: with probability 1 − TV(p, q).

    X ~ p is shared with probability min(1, q(X) / p(X)). Otherwise the second draw comes from the part
    of q above p, by rejection. That takes one try on average, and more than n with probability below
    1 / (e n). Both `log_prob`s must be normalised.

    >>> from numpyro.distributions import Exponential
    >>> bool(jax.jit(maximal)(Exponential(2.0), Exponential(2.0), 0).met)
    True
    """
    p, q = as_distribution(first, "first"), as_distribution(second, "second")
    pair = maximal_by_rejection(
        lambda key: _alike(p.sample(key), q.sample(key)),
        lambda x: q.log_prob(x) - p.log_prob(x),
        random.as_key(key),
        min(checks.count("max_proposals", max_proposals), 2**31 - 2),
    )
    return _pair(pair.first, pair.second, pair.exhausted, pair.nonfinite)


def invert(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """The category at a quantile of the last axis. Rounding never selects one of weight zero."""
    totals = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, -1), 0), weights.ndim - 1)
    return jnp.vectorize(jnp.searchsorted, signature="(n),()->()")(totals, uniform * totals[..., -1])


def share_categories(p: jax.Array, q: jax.Array, key: Key) -> tuple[jax.Array, jax.Array]:
    """Maximally coupled categories, for normalised laws along the last axis."""
    coin, uniform = random.uniform(key, (2, *p.shape[:-1]), p.dtype)
    overlap = jnp.minimum(p, q)
    rests = jnp.stack([p, q]) - overlap
    apart = coin < rests.sum(-1).min(0)  # the lesser of two equal sums, so that neither rest is empty
    apart |= ~overlap.any(-1)  # the rests of disjoint laws may sum to just under 1
    first, second = invert(jnp.where(apart[..., None], rests, overlap), uniform)
    return first, second


def maximal_categorical(first: Any, second: Any, key: Key | int) -> CoupledDraw:
    """The maximal coupling of two laws on 0, …, n − 1, given as weights, with no loop.

    Leading axes are independent variables, each coupled maximally.

    >>> draw = jax.jit(lambda key: maximal_categorical([1, 0, 0], [0, 0, 2], key))(0)
    >>> int(draw.first), int(draw.second)
    (0, 2)
    """
    laws = []
    for name, value in (("first", first), ("second", second)):
        weights = jnp.asarray(checks.number(name, value, lambda x: x >= 0, "at least 0")) * 1.0
        if not weights.ndim or (not checks.is_traced(weights) and not jnp.all(weights.sum(-1) > 0)):
            raise ValueError(f"{name} must list a weight for each category, and not only zeros.")
        laws.append(jnp.where(weights >= 0, weights, jnp.nan) / weights.sum(-1, keepdims=True))
    p, q = _alike(*laws)
    return _pair(*share_categories(p, q, random.as_key(key)), nonfinite=~all_finite(laws))


def reflection_maximal(
    first: PyTree, second: PyTree, key: Key | int, *, scale: Any = 1.0, metric: Any = None
) -> CoupledDraw:
    """The maximal coupling of two Gaussians with means `first` and `second` and covariance scale² Σ.

    With δ the distance of the means in whitened units, the draws are equal with probability 2 Φ(−δ/2).
    Otherwise their noises are mirror images, so the draws differ only along the line of the means.
    `metric` is Σ; see `Metric`.

    >>> draw = jax.jit(lambda key: reflection_maximal([0.0, 0.0], [50.0, 0.0], key))(0)
    >>> bool(draw.met), draw.first.tolist()[1] == draw.second.tolist()[1]
    (False, True)
    """
    first, second = _alike(
        as_arrays(first, "first", continuous=True), as_arrays(second, "second", continuous=True)
    )
    x, y, metric = ravel(first), ravel(second), as_metric(metric)
    metric.check_fits(size(x))
    checks.single("scale", scale)
    scale = jnp.asarray(checks.positive("scale", scale), x.dtype)
    noise, (uniform,) = random.normal_and_uniform(key, x)
    gap = metric.whiten((x - y) / scale)
    shared = jnp.log(uniform) <= gaussian_log_ratio(noise, gap)
    x = x + scale * metric.color(noise)
    y = y + scale * metric.color(reflect(noise, gap, shared))
    unravel = unravel_like(first)
    return _pair(unravel(x), unravel(y), shared=shared)
