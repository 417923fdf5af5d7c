"""The draws of adaptive rejection: proposals from a finished hull, thinned to the density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random
from mcjax.core.pytree import select
from mcjax.core.random import Key
from mcjax.direct.calls import exceeds, log_values
from mcjax.direct.hull import Hull
from mcjax.direct.search import pick

_ROW = 32  # draws whose rejections fit in one word
_AUDITED = 2**14


def draw_under(
    logdensity: Any, hull: Hull, depths: jax.Array | None, key: Key, num_draws: int, max_steps: Any
) -> tuple[jax.Array, jax.Array]:
    """Draws and the acceptance rate. A draw is NaN if none was found, +inf if the density left its bounds,
    and -inf if the density was NaN.

    It proposes once for every draw, then replaces the rejected, one in each row of 32 at a time. That
    spares a compaction of the whole array, which on a CPU would cost more than the proposals.

    The hull lowered by `depths` is a squeeze. With it, the first proposals take one uniform and no density:
    they come from under the squeeze, or are put off, to be drawn later from the gap above it.
    """
    dtype, width = hull.tops.dtype, min(num_draws, _ROW)
    num_rows = -(-num_draws // width)

    def judge(x: jax.Array, height: jax.Array, piece: jax.Array, level: Any) -> jax.Array:
        """The points above `level` times the hull, else NaN. One output makes one fused loop."""
        value = log_values("logdensity", logdensity, x.ravel()).reshape(x.shape).astype(dtype)
        value = jnp.where((x > hull.edges[0]) & (x < hull.edges[-1]), value, -jnp.inf)
        x, violated = jnp.where(level < jnp.exp(value - height), x, jnp.nan), exceeds(value, height)
        if depths is not None:
            violated |= exceeds(height - pick(depths, piece), value)
        return jnp.where(jnp.isnan(value), -jnp.inf, jnp.where(violated, jnp.inf, x))

    def attempt(number: Any, shape: tuple[int, ...], put_off: Any = None) -> jax.Array:
        u, level = (random.uniform(key, shape, dtype) for key in random.split(random.fold_in(key, number)))
        proposal = hull.quantile(u)
        if depths is not None:
            proposal = select(put_off, gap.quantile(u), proposal)
            level = jnp.where(put_off, 1 - level * pick(uncovered, proposal[2]), level)
        return judge(*proposal, level)

    def retry(loop: Any) -> Any:
        draws, pending, put_off, rounds, proposals = loop
        lowest = pending & -pending
        column = jnp.where(pending > 0, jax.lax.population_count(lowest - 1), width).astype(jnp.int32)
        x = attempt(rounds + 1, (num_rows,), (put_off & lowest) > 0)
        return (
            draws.at[np.arange(num_rows), column].set(x, mode="drop", unique_indices=True),
            jnp.where(jnp.isnan(x), pending, pending - lowest),
            put_off & ~lowest,
            rounds + 1,
            proposals + ((lowest & ~put_off) > 0).sum(),
        )

    if depths is None:
        draws = attempt(0, (num_rows, width))
    else:
        uncovered = -jnp.expm1(-depths)
        gap = hull.with_masses(hull.masses * uncovered)
        # The last piece has no squeeze, so it can stand for the whole gap.
        squeeze = hull.with_masses((hull.masses * jnp.exp(-depths)).at[-1].set(gap.totals[-1]))
        squeeze = squeeze._replace(anchors=hull.anchors.at[-1].set(jnp.nan))
        draws = squeeze.quantile(random.uniform(random.fold_in(key, 0), (num_rows, width), dtype))[0]

    pending = jnp.where(jnp.isnan(draws), 1 << np.arange(width, dtype=np.uint32), 0).sum(1, dtype=jnp.uint32)
    start = draws, pending, jnp.zeros_like(pending) if depths is None else pending, 0, draws.size
    draws, *_, proposals = jax.lax.while_loop(
        lambda loop: jnp.any(loop[1] > 0) & (loop[3] < max_steps), retry, start
    )
    if depths is not None:  # the squeeze would hide a density that is not log-concave between the knots
        audit = judge(*hull.quantile((jnp.arange(_AUDITED, dtype=dtype) + 0.5) / _AUDITED), 0)
        faults = jnp.isinf(audit)
        draws = draws.at[0, 0].set(jnp.where(faults.any(), audit[faults.argmax()], draws[0, 0]))
    return draws.ravel()[:num_draws], jnp.asarray(draws.size / proposals, dtype)
