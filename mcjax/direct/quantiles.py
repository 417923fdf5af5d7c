"""Inversion, X = F⁻(U), and the quantile functions of a CDF and of a finite law."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.positions import as_arrays, leading_size
from mcjax.core.pytree import PyTree, all_finite, pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.calls import as_support, reals
from mcjax.direct.search import first_float, locate, running_total

_LADDER = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 62, 96, 126, 256, 500)  # powers of two


@displayed
class Draws(NamedTuple):
    """What `inversion`, `box_muller` and `erlang` return.

    Attributes:
        draws: independent, along a leading axis.
        nonfinite: how many of them are NaN or infinite.
    """

    draws: PyTree
    nonfinite: jax.Array


def as_draws(draws: PyTree) -> Draws:
    return Draws(draws, (~jax.vmap(all_finite)(draws)).sum())


def inversion(
    quantile: Callable[[Any], PyTree], key: Key | int, *, num_draws: int = 1000, dimension: int | None = None
) -> Draws:
    """Draw `quantile(U)`, for U uniform on the open interval (0, 1).

    Args:
        quantile: the inverse CDF at one u: your own, or one from `quantile_from_cdf`,
            `quantile_from_density`, `quantile_from_weights` or a Knothe–Rosenblatt map.
        key: a JAX key or an integer seed.
        num_draws: how many draws.
        dimension: makes u a vector of this length. Knothe–Rosenblatt maps know their own.

    >>> draws = inversion(lambda u: -jnp.log(u) / 2, 0, num_draws=10_000).draws
    >>> float(draws.mean().round(1))
    0.5
    """
    checks.function("quantile", quantile)
    dimension = getattr(quantile, "dimension", None) if dimension is None else dimension
    shape = (checks.count("num_draws", num_draws),)
    shape += () if dimension is None else (checks.count("dimension", dimension),)  # type: ignore[assignment]
    result = compiled(_invert, quantile, random.key_words(key), shape=shape)
    if not checks.is_traced(result) and result.nonfinite:
        checks.warn(
            f"quantile gave NaN or infinite values for {int(result.nonfinite):,} of {shape[0]:,} draws. "
            "It must be finite on (0, 1), and a CDF behind it must rise from 0 to 1 on its support."
        )
    return result


def _invert(quantile: Any, key: Key, shape: tuple[int, ...]) -> Draws:
    return as_draws(jax.vmap(quantile)(random.uniform(key, shape, getattr(quantile, "_dtype", float))))


@displayed
@pytree_dataclass
class GeneralizedInverse:
    """The function u ↦ inf {x : F(x) ≥ u}, entry by entry, that `quantile_from_cdf` returns.

    Attributes:
        cdf: F.
        invalid: F is no distribution function, and every quantile is NaN.
    """

    cdf: Callable[[Any], Any]
    _points: jax.Array
    _levels: jax.Array
    """F at `_points`, which bracket every quantile."""
    invalid: jax.Array

    @property
    def _dtype(self) -> Any:
        return self._points.dtype

    def __call__(self, u: Any) -> jax.Array:
        return compiled(_elementwise, Partial(GeneralizedInverse._solve, self), jnp.asarray(u, self._dtype))

    def _solve(self, u: jax.Array) -> jax.Array:
        level = jnp.minimum(u, self._levels[-1])
        rung = locate(self._levels, level)
        x = first_float(lambda x: ~(self.cdf(x) < level), self._points[rung], self._points[rung + 1])
        return jnp.where(self.invalid | jnp.isnan(self.cdf(x)) | ~((u >= 0) & (u <= 1)), jnp.nan, x)


def _elementwise(function: Any, u: jax.Array) -> jax.Array:
    return jnp.vectorize(function)(u)


def bracket(cdf: Callable[[Any], Any], support: jax.Array, num_probes: int = 0) -> GeneralizedInverse:
    """Evaluate F on a ladder of points, and trust it only between where it leaves 0 and reaches 1.

    Formulas such as x / sqrt(1 + x²) overflow further out.
    """
    (lower, upper), precision = support, jnp.finfo(support.dtype)
    rungs = 2.0 ** np.array([power for power in _LADDER if 2 * power < precision.maxexp])
    ladder = np.concatenate([-rungs[::-1], [0], rungs]).astype(support.dtype)
    points = jnp.clip(jnp.concatenate([ladder[:1], ladder]), lower, upper)
    points = points.at[0].set(jnp.where(lower > -jnp.inf, lower, points[0]))
    points = points.at[-1].set(jnp.where(upper < jnp.inf, upper, points[-1]))

    def evaluate(points: jax.Array) -> jax.Array:
        with checks.traceable("cdf"):
            return jax.vmap(lambda x: checks.log_value("cdf", cdf(x) * 1.0))(points).astype(support.dtype)

    # Just below a finite lower end F is 0, which leaves room for an atom there.
    levels = evaluate(points).at[0].multiply(lower == -jnp.inf)
    points = points.at[0].add(-jnp.maximum(jnp.abs(points[0]) * precision.eps, precision.tiny))
    levels = jnp.where((points <= lower) & jnp.isnan(levels), 0, levels)  # as exp(-1 / x) may be
    index, slack = jnp.arange(len(points)), 100 * precision.eps
    top = jnp.argmax(levels >= jnp.minimum(1, jnp.nanmax(levels)))
    least = jnp.maximum(0, jnp.nanmin(jnp.where(index < top, levels, 1)))
    bottom = jnp.where((index < top) & (levels <= least), index, 0).max()
    overshoots = jnp.any((index == top + 1) & (levels > 1 + slack))
    kept = jnp.clip(index, bottom, top)
    points, levels = points[kept], levels[kept]
    valid = (jnp.abs(levels[0]) <= slack) & (jnp.abs(levels[-1] - 1) <= slack)
    valid &= jnp.all(jnp.diff(levels) >= -slack) & ~overshoots
    if num_probes:
        shares = np.arange(1, num_probes + 1, dtype=support.dtype) / num_probes
        between = points[:-1, None] + jnp.diff(points)[:, None] * shares
        found = evaluate(jnp.clip(between, lower, upper).ravel())
        found = jnp.where(between.ravel() <= jnp.maximum(points[0], lower), 0, found)
        valid &= jnp.all(jnp.diff(found) >= -(precision.eps**0.5))
    return GeneralizedInverse(cdf, points, levels.at[0].set(0), ~valid)


def quantile_from_cdf(
    cdf: Callable[[Any], Any], *, lower: Any = -np.inf, upper: Any = np.inf
) -> GeneralizedInverse:
    """The generalised inverse F⁻(u) = inf {x : F(x) ≥ u}, exact to the last bit, so that atoms are hit.

    A call costs one evaluation of F for each bit of the float. A function that does not rise from 0
    to 1 is an error; under `jit` it sets the result's `invalid`, and every quantile is NaN.

    Args:
        cdf: F, right-continuous, at one point.
        lower, upper: the ends of the closed interval on which the formula for F holds.

    >>> quantile = quantile_from_cdf(lambda x: 1 - 0.7 * jnp.exp(-x), lower=0)
    >>> quantile(np.array([0.2, 0.65])).round(4).tolist()  # an atom of 0.3 at zero
    [0.0, 0.6931]
    """
    inverse = compiled(bracket, checks.function("cdf", cdf), as_support(lower, upper), num_probes=32)
    if not checks.is_traced(inverse) and inverse.invalid:
        raise ValueError(
            f"cdf is not a distribution function on [{lower}, {upper}]: it must rise from 0 to 1, never "
            "fall and never be NaN. Normalise it, or pass lower= and upper=, between which it holds."
        )
    return inverse


@displayed
@pytree_dataclass
class FiniteQuantile:
    """What `quantile_from_weights` returns: u ↦ the first outcome whose cumulative probability reaches u.

    Attributes:
        values: the outcomes, or None for their indices.
        invalid: the weights were unusable, and every quantile is NaN, or the index -1.
    """

    _totals: jax.Array
    values: PyTree
    invalid: jax.Array

    @property
    def _dtype(self) -> Any:
        return self._totals.dtype

    def __call__(self, u: Any) -> PyTree:
        return compiled(FiniteQuantile._evaluate, self, jnp.asarray(u, self._dtype))

    def _evaluate(self, u: jax.Array) -> PyTree:
        target = jnp.maximum(u * self._totals[-1], jnp.finfo(self._dtype).tiny)
        index, unusable = locate(self._totals, target), self.invalid | ~((u >= 0) & (u <= 1))
        if self.values is None:
            return jnp.where(unusable, -1, index)
        return jax.tree.map(
            lambda leaf: blank(unusable.reshape(u.shape + (1,) * (leaf.ndim - 1)), leaf[index]), self.values
        )


def blank(where: Any, leaf: jax.Array) -> jax.Array:
    """`leaf`, with NaN in place of what must not be used. Other dtypes have no such mark."""
    return jnp.where(where, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def quantile_from_weights(weights: Any, *, values: PyTree = None) -> FiniteQuantile:
    """The quantile function of a finite law, by binary search.

    Args:
        weights: a vector proportional to the probabilities. Negative, NaN or all-zero weights are an
            error; under `jit` they set the result's `invalid`, and give the index -1 or NaN values.
        values: the outcomes, along the leading axis of an array or pytree. By default 0, 1, 2, ...

    >>> quantile_from_weights([1, 0, 3])(np.array([0.25, 0.26])).tolist()
    [0, 2]
    """
    weights = reals(weights, "weights")
    if weights.ndim != 1:
        raise ValueError(f"weights must be a vector, but has shape {weights.shape}. For several, use vmap.")
    if values is not None:
        values = as_arrays(values, "values")
        if leading_size(values, "values", "outcome") != len(weights):
            raise ValueError(f"values must have one row for each of the {len(weights)} weights.")
    quantile = compiled(_tabulate, weights, values)
    if not checks.is_traced(quantile) and quantile.invalid:
        raise ValueError("weights must be finite, not negative and not all zero. Pass them, not their logs.")
    return quantile


def _tabulate(weights: jax.Array, values: PyTree) -> FiniteQuantile:
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & (weights.max() > 0)
    return FiniteQuantile(running_total(weights / weights.max()), values, ~valid)
