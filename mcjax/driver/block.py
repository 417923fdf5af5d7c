"""The compiled block: a run of steps for a batch of chains.

Its bounds are arguments, so one program serves warm-up, burn-in, any thinning and any length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.kernel import Kernel, LoopKernel
from mcjax.core.pytree import PyTree, named_leaves, select

TROUBLE = ("nonfinite", "diverged", "exhausted", "collapsed", "inexact", "irreversible")
_TICKS = 2  # loop iterations between restarts: restarting costs every chain, idling only the finished ones


class Span(NamedTuple):
    """Steps `start` to `stop - 1`. The state is kept after `first_kept` steps in all, then every `thin`."""

    start: Any
    stop: Any
    first_kept: Any
    thin: Any

    @property
    def num_kept(self) -> Any:
        return (self.stop - self.first_kept) // self.thin + 1


def counted(info: Any) -> dict[str, jax.Array]:
    """The entries of the chains' info that the driver adds up over every step, kept or not."""
    return {
        name: jnp.sum(leaf, axis=range(1, leaf.ndim), dtype=jnp.int32)
        for name, leaf in named_leaves(info, root="info").items()
        if name.rpartition(".")[2] in (*TROUBLE, "accepted", "num_gradients")
    }


def _zeros(shapes: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def _add(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def _check_stable(kernel: Kernel, before: Any, after: Any) -> None:
    def describe(states: Any) -> dict[str, str]:
        leaves = named_leaves(states, root="state").items()
        return {name: f"{leaf.dtype}{list(leaf.shape[1:])}" for name, leaf in leaves}

    if describe(before) != describe(after):
        raise TypeError(
            f"{type(kernel).__name__} must return a state with the structure, shapes and dtypes that it "
            f"was given: init made {describe(before)}, but a step made {describe(after)}."
        )


def _step_keys(streams: jax.Array, steps: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(random.fold_words(streams, steps), impl="threefry2x32")


def _in_lockstep(
    kernel: Kernel, record: Callable[..., PyTree], capacity: int, states: Any, streams: jax.Array, span: Span
) -> tuple[Any, PyTree, dict[str, jax.Array]]:
    @jax.jit  # so that finding its shapes and running it share one trace
    def step(states: Any, index: jax.Array) -> tuple[Any, Any]:
        result = jax.vmap(kernel.__call__)(states, _step_keys(streams, index))
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{type(kernel).__name__} must return a pair (state, info) from a step.")
        return result

    shapes = step.eval_shape(states, span.start)
    _check_stable(kernel, states, shapes[0])
    blank = _zeros(shapes[1])

    def advance(index: jax.Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        states, info = step(carry[0], index)
        return states, info, _add(carry[2], counted(info))

    def fill(slot: jax.Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        states, kept, counts = carry
        end = span.first_kept + slot * span.thin
        first, last = jnp.maximum(end - span.thin, span.start), jnp.minimum(end, span.stop)
        states, info, counts = jax.lax.fori_loop(first, last, advance, (states, blank, counts))
        values = jax.vmap(record)(states, info)
        kept = jax.tree.map(
            lambda all, new: jax.lax.dynamic_update_index_in_dim(all, new, slot, 0), kept, values
        )
        return states, kept, counts

    kept = _zeros(jax.eval_shape(jax.vmap(record), *shapes), capacity)
    counts = _zeros(jax.eval_shape(counted, blank))
    num_slots = (span.stop - span.first_kept + span.thin - 1) // span.thin + 1
    return jax.lax.fori_loop(jnp.int32(0), num_slots, fill, (states, kept, counts))


class _Paces(NamedTuple):
    states: Any
    loops: Any
    steps: jax.Array  # the step that each chain is taking
    restart: jax.Array
    kept: PyTree
    counts: dict[str, jax.Array]


def _at_own_pace(
    kernel: LoopKernel,
    record: Callable[..., PyTree],
    capacity: int,
    states: Any,
    streams: jax.Array,
    span: Span,
) -> tuple[Any, PyTree, dict[str, jax.Array]]:
    """Advance every chain's inner loop together, and let a chain that ends a step begin its next at once."""
    begin, finish = jax.jit(jax.vmap(kernel.begin)), jax.jit(jax.vmap(kernel.finish))
    where, chains = jax.vmap(select), jnp.arange(len(streams))

    def tick(loop: Any) -> Any:
        return select(kernel.done(loop), loop, kernel.iterate(loop))

    def advance(now: _Paces) -> _Paces:
        loops = where(now.restart, begin(now.states, _step_keys(streams, now.steps)), now.loops)
        loops = jax.lax.fori_loop(0, _TICKS, lambda _, loops: jax.vmap(tick)(loops), loops)
        ended = jax.vmap(kernel.done)(loops) & (now.steps < span.stop)
        states, info = finish(loops)
        steps = now.steps + ended
        slot, remainder = jnp.divmod(steps - span.first_kept, span.thin)
        slot = jnp.where(ended & (remainder == 0), slot, capacity)
        values = jax.vmap(record)(states, info)
        return _Paces(
            states=where(ended, states, now.states),
            loops=loops,
            steps=steps,
            restart=ended & (steps < span.stop),
            kept=jax.tree.map(lambda all, new: all.at[slot, chains].set(new, mode="drop"), now.kept, values),
            counts={name: now.counts[name] + ended * n for name, n in counted(info).items()},
        )

    steps = jnp.full(len(streams), span.start)
    loops = begin.eval_shape(states, jax.eval_shape(_step_keys, streams, steps))
    shapes = finish.eval_shape(loops)
    _check_stable(kernel, states, shapes[0])
    kept = _zeros(jax.eval_shape(jax.vmap(record), *shapes), capacity)
    counts = _zeros(jax.eval_shape(counted, shapes[1]))
    first = _Paces(states, _zeros(loops), steps, steps < span.stop, kept, counts)
    last = jax.lax.while_loop(lambda now: jnp.any(now.steps < span.stop), advance, first)
    return last.states, last.kept, last.counts


def run_block(
    kernel: Kernel, record: Callable[..., PyTree], capacity: int, states: Any, streams: jax.Array, span: Span
) -> tuple[Any, PyTree, dict[str, jax.Array]]:
    """The chains' last states, their records as (capacity, chain, ...), and their counts.

    `streams` holds each chain's key as two words. The span may reach into at most `capacity` draws.
    """
    # A subclass that wraps __call__ has a step that the loop's parts do not describe.
    if isinstance(kernel, LoopKernel) and type(kernel).__call__ is LoopKernel.__call__:
        return _at_own_pace(kernel, record, capacity, states, streams, span)
    return _in_lockstep(kernel, record, capacity, states, streams, span)
