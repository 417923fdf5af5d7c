"""Proposing in batches until enough are accepted: the loop under rejection sampling and ABC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.direct.quantiles import blank

_MOST_PROPOSALS = 2 * 10**9  # counts are int32


class Budget(NamedTuple):
    num_draws: int
    max_proposals: int
    chunk_size: int


def budget(num_draws: Any, max_proposals: Any, chunk_size: Any) -> Budget:
    num_draws = checks.count("num_draws", num_draws)
    if max_proposals is None:
        max_proposals = min(max(10**6, 1000 * num_draws), _MOST_PROPOSALS)
    max_proposals = checks.count("max_proposals", max_proposals, minimum=num_draws)
    if max_proposals > _MOST_PROPOSALS:
        raise ValueError(f"max_proposals must be at most {_MOST_PROPOSALS:,}. Make several calls for more.")
    size = min(max(num_draws, 16), 4096) if chunk_size is None else checks.count("chunk_size", chunk_size)
    return Budget(num_draws, max_proposals, min(size, max_proposals))


class Gathered(NamedTuple):
    items: PyTree
    num_accepted: jax.Array
    """May exceed the number kept, as the last batch counts in full."""
    num_proposals: jax.Array
    tallies: dict[str, jax.Array]


def unfilled(batch: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: blank(True, jnp.zeros((size, *leaf.shape[1:]), leaf.dtype)), batch)


def gather(attempt: Callable[[Key], Any], key: Key, plan: Budget, fatal: tuple[str, ...] = ()) -> Gathered:
    """Keep the first accepted items. `attempt(key)` gives a batch, its acceptances and masks to tally."""

    def unfinished(loop: Gathered) -> jax.Array:
        going = (loop.num_accepted < plan.num_draws) & (loop.num_proposals < plan.max_proposals)
        return going & (sum(loop.tallies[name] for name in fatal) == 0)

    def add_batch(loop: Gathered) -> Gathered:
        batch, accepted, masks = attempt(random.fold_in(key, loop.num_proposals))
        allowed = jnp.arange(plan.chunk_size) < plan.max_proposals - loop.num_proposals

        def count(mask: jax.Array) -> jax.Array:
            return (mask & allowed).sum(dtype=jnp.int32)

        places = jnp.where(accepted & allowed, loop.num_accepted + jnp.cumsum(accepted) - 1, plan.num_draws)
        return Gathered(
            jax.tree.map(lambda kept, new: kept.at[places].set(new, mode="drop"), loop.items, batch),
            loop.num_accepted + count(accepted),
            loop.num_proposals + count(allowed),
            {name: loop.tallies[name] + count(mask) for name, mask in masks.items()},
        )

    batch, _, masks = jax.eval_shape(attempt, key)
    zero = jnp.int32(0)
    start = Gathered(unfilled(batch, plan.num_draws), zero, zero, dict.fromkeys(masks, zero))
    return jax.lax.while_loop(unfinished, add_batch, start)


def trim(items: PyTree, num_accepted: Any, plan: Budget, remedy: str) -> PyTree:
    """Report an exhausted budget, and keep only the draws that were found."""
    found = int(num_accepted)
    message = (
        f"The proposal budget was exhausted: max_proposals={plan.max_proposals:,} gave {found:,} of "
        f"{plan.num_draws:,} draws. Raise max_proposals, or {remedy}."
    )
    if not found:
        raise ValueError(message)
    checks.warn(message)
    return jax.tree.map(lambda leaf: leaf[:found], items)
