"""Passing a position from one kernel to the next, and collecting what each reports."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.compose.contracts import PartState
from mcjax.core.kernel import GradientState, Kernel, LogDensity, State
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.core.tunable import Part, Tunable, made_of
from mcjax.driver.block import TROUBLE
from mcjax.mcmc.hmc import HMCState


class PartsState(NamedTuple):
    """The state of a `Cycle` or a `Mixture`."""

    position: PyTree
    logdensity: jax.Array | None
    """At `position`, if the parts that have a log density all have the same one."""
    parts: tuple[PartState, ...]
    """Each part's state as that part left it. It is refreshed before the part's next turn."""
    estimator_key: jax.Array | None = None
    """Of the pseudo-marginal parts, if they all have the same estimator."""


class BlockState(NamedTuple):
    """The state of a `Block` or a `Sweep`."""

    position: PyTree
    inner: PartState
    """The inner kernel's state, whose position is the block alone."""

    @property
    def logdensity(self) -> jax.Array:
        return self.inner.logdensity  # type: ignore[attr-defined]  # as far as the inner state has one


class ChoiceInfo(NamedTuple):
    chosen: jax.Array
    parts: Any


# In other states, a field of this name may mean something else, such as an estimate.
_PLAIN_CACHES = (State, GradientState, HMCState, PartsState)


def cached_logdensity(state: PartState) -> jax.Array | None:
    """The kernel's log density at the state's position, if the state is known to hold it."""
    if isinstance(state, BlockState):
        return cached_logdensity(state.inner)
    return state.logdensity if isinstance(state, _PLAIN_CACHES) else None


def with_logdensity(state: Any, value: jax.Array | None) -> Any:
    """A refreshed state that takes its log density from `value`, so that XLA drops the second evaluation."""
    cached = cached_logdensity(state)
    if value is None or cached is None:
        return state
    if isinstance(state, BlockState):
        return state._replace(inner=with_logdensity(state.inner, value))
    return state._replace(logdensity=value.astype(cached.dtype))


def target_of(kernel: Kernel) -> LogDensity | None:
    logdensity = getattr(kernel, "logdensity", None)
    return logdensity if callable(logdensity) else None


def same_function(first: object, second: object) -> bool:
    """Whether two functions, plain or pytrees, are certainly the same."""
    (leaves, structure), (others, other_structure) = map(jax.tree.flatten, (first, second))
    return first is second or (
        structure == other_structure  # type: ignore[operator]
        and all(a is b or (callable(a) and a == b) for a, b in zip(leaves, others, strict=True))
    )


def all_same(functions: Sequence[object]) -> bool:
    """Whether there are any, and they are one function."""
    return bool(functions) and all(same_function(functions[0], other) for other in functions)


def alternatives(
    turn: Callable[[int, Any, Key], tuple[Any, Any]], count: int, state: Any, key: Key
) -> tuple[list[Callable[..., Any]], tuple[Any, ...]]:
    """For `lax.switch`: each part's turn as `(state, infos) -> (state, infos)`, and infos of zeros."""
    steps = [jax.jit(functools.partial(turn, index), inline=True) for index in range(count)]  # traced once
    shapes = tuple(step.eval_shape(state, key)[1] for step in steps)

    def branch(index: int, state: Any, infos: tuple[Any, ...]) -> tuple[Any, Any]:
        state, info = steps[index](state, key)
        return state, (*infos[:index], info, *infos[index + 1 :])

    blanks = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return [functools.partial(branch, index) for index in range(count)], blanks


def tuned_apart(
    field: str, count: int, infos: Callable[[Any], Any], ran: Callable[[int, Any, Any], Any] | None = None
) -> Tunable:
    """For a tuple of kernels with their states in `parts`. `ran(index, states, info)` is as in `Part`."""

    def part(i: int) -> Part:
        took_turn = None if ran is None else functools.partial(ran, i)
        return Part(f"{field}.{i}", states=lambda s: s.parts[i], info=lambda x: infos(x)[i], ran=took_turn)

    return made_of(*map(part, range(count)))


def condense(infos: Any) -> Any:
    """Infos stacked over turns, as one: the last turn's, with the trouble and the costs of them all."""

    def reduce(path: tuple[Any, ...], leaf: jax.Array) -> jax.Array:
        name = jax.tree_util.keystr(path[-1:], simple=True)
        if name in TROUBLE and leaf.dtype == bool:
            return leaf.any(0)
        adds_up = name in (*TROUBLE, "num_gradients", "num_evaluations")
        return leaf.sum(0, dtype=leaf.dtype) if adds_up else leaf[-1]

    return jax.tree.map_with_path(reduce, infos)
