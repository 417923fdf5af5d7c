"""An estimate as it develops, draw by draw."""

import jax
import jax.numpy as jnp

from mcjax.core.compilation import compiled
from mcjax.core.estimate import Estimate
from mcjax.core.positions import as_arrays, leading_size
from mcjax.core.pytree import PyTree
from mcjax.integration.moments import along_draws, broken_draws, real_values, report, unit_of


def running_mean(values: PyTree) -> Estimate:
    """The mean of the first n independent values and its standard error sₙ / √n, for every n.

    `interval(0.9973)` is the band of three standard errors. It holds at each large n, not at all n at
    once. The first error is NaN, since one value has no spread.

    Args:
        values: independent, along the leading axis of an array or a pytree. The result keeps that axis.

    >>> estimate = running_mean([1, 3, 8])
    >>> estimate.mean.round(6).tolist(), round(float(estimate.standard_error[1]), 6)
    ([1.0, 2.0, 4.0], 1.0)
    """
    values = as_arrays(values, "values")
    leading_size(values, "values", axis="draw")
    estimate = compiled(_run, values)
    report(estimate, "value")
    return estimate


def _run(values: PyTree) -> Estimate:
    values = real_values("values", lambda row: row, values)

    def counts(leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(along_draws(jnp.arange(1, len(leaf) + 1, dtype=leaf.dtype), leaf), leaf.shape)

    def mean(leaf: jax.Array) -> jax.Array:
        return leaf[0] + jnp.cumsum(leaf - leaf[0], 0) / counts(leaf)

    def error(leaf: jax.Array) -> jax.Array:
        """Welford's terms are never negative, so their sums lose no digits."""
        n, offsets = counts(leaf), leaf - leaf[0]
        surprises = (offsets - jnp.roll(mean(offsets), 1, 0)).at[0].set(0)
        unit = unit_of(jnp.abs(jnp.nan_to_num(surprises, posinf=0, neginf=0)).max(0))
        return unit * jnp.sqrt(jnp.cumsum((surprises / unit) ** 2 * (n - 1) / n, 0) / n / (n - 1))

    parts = (jax.tree.map(part, values) for part in (mean, error, counts))
    return Estimate(*parts, nonfinite=broken_draws(values).sum())
