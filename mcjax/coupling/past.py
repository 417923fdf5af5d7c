"""Coupling from the past (Propp and Wilson): exact draws from a chain's stationary law."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.display import displayed
from mcjax.core.kernel import as_kernel
from mcjax.core.positions import as_arrays, conform, leading_size
from mcjax.core.pytree import PyTree, last_name, size
from mcjax.core.random import Key
from mcjax.coupling.distributions import equal
from mcjax.coupling.errors import MonotonicityError, NotMetError
from mcjax.coupling.replicates import count_true, is_staged, replicate, steps, streams
from mcjax.driver.block import TROUBLE, counted


@displayed
class ExactDraws(NamedTuple):
    """Draws by coupling from the past. Each field has a leading draw axis.

    A draw with a flag set is not exact. Outside `jit` and `vmap`, that raises an error.

    Attributes:
        draws: independent positions from the stationary law.
        horizons: how many steps back each draw's last run began.
        exhausted: the chains had not coalesced from `max_steps` back.
        disordered: the update broke the order.
        nonfinite: the update made a NaN, or its kernel flagged trouble.
    """

    draws: PyTree
    horizons: Any
    exhausted: Any
    disordered: Any
    nonfinite: Any


def _apply(update: Any, position: PyTree, key: Key) -> tuple[PyTree, jax.Array]:
    """The next position, and whether the step was in trouble."""
    trouble = jnp.asarray(False)
    with checks.traceable("update"):
        if hasattr(update, "init"):
            init_key, key = random.split(key)
            state, info = update(update.init(position, init_key), key)
            moved = getattr(state, "position", state)
            for name, count in counted(jax.tree.map(jnp.asarray, info)).items():
                trouble |= (last_name(name) in TROUBLE) & (count > 0)
        else:
            moved = update(position, key)
    moved = conform("update", moved, position)
    return moved, trouble | ~equal(moved, moved)


def _entrywise(lower: PyTree, upper: PyTree) -> jax.Array:
    below = (jnp.all(a <= b) for a, b in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True))
    return functools.reduce(operator.and_, below)


def _row(states: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], states)


def _attempt(update: Any, starts: PyTree, precedes: Any, horizon: Any, key: Key) -> ExactDraws:
    """Run every start from time −horizon to 0. Time −t always has the key `fold_in(key, t)`."""

    def advance(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, disordered, broken = carry
        step_key = random.fold_in(key, horizon - index)
        states, trouble = jax.vmap(lambda position: _apply(update, position, step_key))(states)
        if precedes is not None:
            lower, first, second, upper = _row(starts, 0), _row(states, 0), _row(states, 1), _row(starts, 1)
            disordered |= ~jnp.all(precedes(lower, first) & precedes(first, second) & precedes(second, upper))
        return states, disordered, broken | trouble.any()

    no = jnp.asarray(False)
    states, disordered, broken = jax.lax.fori_loop(jnp.int32(0), horizon, advance, (starts, no, no))
    draw = _row(states, 0)
    return ExactDraws(draw, jnp.asarray(horizon), ~equal(states, draw), disordered, broken)


def _double(
    update: Any, starts: PyTree, precedes: Any, min_steps: int, max_steps: int, key: Key
) -> ExactDraws:
    def again(last: ExactDraws) -> ExactDraws:
        return _attempt(update, starts, precedes, jnp.clip(2 * last.horizons, min_steps, max_steps), key)

    def unfinished(last: ExactDraws) -> jax.Array:
        return last.exhausted & ~last.disordered & ~last.nonfinite & (last.horizons < max_steps)

    no = jnp.asarray(False)
    return jax.lax.while_loop(unfinished, again, ExactDraws(_row(starts, 0), jnp.int32(0), ~no, no, no))


def _check(result: ExactDraws) -> None:
    if count_true(result.nonfinite):
        raise ValueError(
            "update returned NaN, or flagged trouble in its info, so the draws would not be exact. "
            "Check it on every state."
        )
    if count_true(result.disordered):
        raise MonotonicityError(
            "update broke the order: with one key, it took the lower chain above the upper one, or a chain "
            "beyond lower or upper. Make it monotone (a lazy chain often is), pass the order that it keeps "
            "as precedes=, or use from_the_past on all states."
        )


def _draw(
    update: Any, starts: PyTree, precedes: Any, key: Any, num_draws: int, min_steps: int, max_steps: int
) -> ExactDraws:
    num_draws = checks.count("num_draws", num_draws)
    horizon = steps("min_steps", min_steps)
    max_steps = steps("max_steps", max_steps, minimum=horizon)
    words, model = streams(key, num_draws), (update, starts, precedes)
    if is_staged(model, words):
        return replicate(_double, (*model, horizon, max_steps), words)

    # On the host, each round takes only the draws that still need it.
    pending, result = np.arange(num_draws), None
    while True:
        found = replicate(_attempt, (*model, np.int32(horizon)), words[pending], size(starts))
        _check(found)
        result = found if result is None else result
        for target, values in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
            target[pending] = values
        pending = pending[found.exhausted]
        if not pending.size:
            return result
        if horizon == max_steps:
            raise NotMetError(
                f"{pending.size:,} of {num_draws:,} draws had not coalesced from max_steps={max_steps:,} "
                "steps back, and the others alone would be biased. Raise max_steps, with the same key. A "
                "periodic or reducible chain never coalesces, nor does an update that only permutes states."
            )
        horizon = min(2 * horizon, max_steps)


def _prepare(update: Any, states: PyTree, name: str) -> tuple[Any, PyTree]:
    if hasattr(checks.function("update", update), "init"):
        update = as_kernel(update, "update")
        return update, update.cast(states)
    return update, as_arrays(states, name)


def from_the_past(
    update: Any,
    states: PyTree,
    key: Key | int,
    *,
    num_draws: int = 1000,
    min_steps: int = 1,
    max_steps: int = 2**16,
) -> ExactDraws:
    """Exact, independent draws from the stationary law of a finite chain.

    Chains from every state run from time −T to 0 on the same randomness. If they end in one state, that
    is the draw; if not, T doubles. Each step's randomness is rebuilt from the key and the time, so
    memory does not grow with T.

    Args:
        update: `update(position, key)` is the next position. A kernel will do, if its position is all
            that it remembers.
        states: every state of the chain, along a leading axis.
        key: a JAX key or an integer seed.
        num_draws: how many draws.
        min_steps: the first T. It changes the cost, and never the draws.
        max_steps: the largest T. If any draw needs more, `NotMetError` is raised.

    >>> step = lambda x, key: jnp.clip(x + jax.random.choice(key, jnp.array([-1, 1])), 0, 2)
    >>> from_the_past(step, [0, 1, 2], 0, num_draws=5).draws.shape
    (5,)
    """
    update, states = _prepare(update, states, "states")
    leading_size(states, "states", "state")
    if not is_staged(update, states, key):
        _check_closed(update, states, key)
    return _draw(update, states, None, key, num_draws, min_steps, max_steps)


def _step_all(update: Any, states: PyTree, key: Key) -> PyTree:
    return jax.vmap(lambda position: _apply(update, position, key)[0])(states)


def _check_closed(update: Any, states: PyTree, key: Any) -> None:
    """Chains from only some of the states coalesce too soon, which would bias the draws in silence."""

    def rows(tree: PyTree, axes: int) -> set[tuple[Any, ...]]:
        leaves = [np.reshape(x, (np.prod(np.shape(x)[:axes]), -1)).tolist() for x in jax.tree.leaves(tree)]
        return {tuple(map(tuple, parts)) for parts in zip(*leaves, strict=True)}

    reached = replicate(_step_all, (update, states), streams(key, 16), size(states))
    missing = rows(reached, 2) - rows(jax.tree.map(np.asarray, states), 1)
    if missing:
        raise ValueError(
            f"states must list every state, but update also reaches {[*map(list, min(missing))]}. Add the "
            "missing ones, or use monotone_from_the_past, which needs only the least and the greatest."
        )


def monotone_from_the_past(
    update: Any,
    lower: PyTree,
    upper: PyTree,
    key: Key | int,
    *,
    num_draws: int = 1000,
    precedes: Callable[[PyTree, PyTree], Any] | None = None,
    min_steps: int = 1,
    max_steps: int = 2**16,
) -> ExactDraws:
    """`from_the_past` for an update that keeps an order: x ≼ y implies update(x, key) ≼ update(y, key).

    The chains from the least state `lower` and the greatest state `upper` then enclose all the others,
    so only these two run. `precedes(x, y)` is the order, by default ≤ in every entry. It is checked on
    the two chains at every step, and a breach raises `MonotonicityError`; no check can see the states
    that they do not visit.

    >>> step = lambda x, key: jnp.clip(x + jax.random.choice(key, jnp.array([-1, 1])), 0, 9)
    >>> monotone_from_the_past(step, 0, 9, 0, num_draws=5).draws.shape
    (5,)
    """
    precedes = _entrywise if precedes is None else checks.function("precedes", precedes)
    (update, lower), (_, upper) = _prepare(update, lower, "lower"), _prepare(update, upper, "upper")
    shapes = [jax.tree.map(np.shape, state) for state in (lower, upper)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"lower and upper must be two states of one chain, but have shapes {shapes}.")
    starts = jax.tree.map(lambda *ends: jnp.stack(ends), lower, upper)
    if count_true(~jnp.all(precedes(_row(starts, 0), _row(starts, 1)))):
        raise ValueError("lower must precede upper. Swap them, or pass their order as precedes=.")
    return _draw(update, starts, precedes, key, num_draws, min_steps, max_steps)
