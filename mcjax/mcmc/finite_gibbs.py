"""Gibbs updates of variables with finitely many values, from the joint density alone."""

import numbers
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    AcceptInfo,
    Kernel,
    LogDensity,
    State,
    pytree_dataclass,
    ravel,
    settle,
    static,
    unravel_like,
)


@pytree_dataclass
class FiniteGibbs(Kernel):
    """Evaluate the density at every value of a variable, and draw from the resulting conditional p.

    A position with several entries is swept in order, at one evaluation for each entry and value.
    In the info, `accepted` says that something changed, and `acceptance_probability` is the chance
    of a change, averaged over the entries.

    Args:
        logdensity: log π, up to a constant; -inf rules a value out.
        values: a number n, for 0, …, n − 1; or the values themselves, such as [-1, 1].
        metropolized: Liu's (1996) form. From value i it proposes k ≠ i with probability pₖ / (1 − pᵢ), and
            accepts with min(1, (1 − pᵢ) / (1 − pₖ)). It moves more often at the same cost. Between two
            equally likely values it always moves, so a sweep may be periodic.

    >>> kernel = FiniteGibbs(lambda k: jnp.log(jnp.array([0.0, 0.5, 0.5]))[k], 3, metropolized=True)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(1, 0), jax.random.key(1))
    >>> int(state.position)
    2
    """

    logdensity: LogDensity
    values: Any
    _: KW_ONLY
    metropolized: bool = static(default=False)

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        parts.check_choice("metropolized", self.metropolized, (False, True))
        if isinstance(self.values, numbers.Real) or getattr(self.values, "shape", None) == ():
            values = np.arange(parts.check_count("values", self.values))
        else:
            values = parts.as_arrays(
                self.values if hasattr(self.values, "shape") else list(self.values), "values"
            )
        if np.ndim(values) != 1:
            raise ValueError(f"values must be a count or a vector, but has shape {np.shape(values)}.")
        if not parts.is_traced(values) and len(np.unique(values)) < len(values):
            raise ValueError("values must be distinct: a repeated value would be drawn too often.")
        if not parts.is_traced(values) and np.array_equal(values, np.round(np.asarray(values, float))):
            values = np.asarray(values, np.int32)
        settle(self, values=values)

    def cast(self, position: ArrayTree) -> ArrayTree:
        position = parts.as_arrays(position)
        for leaf in jax.tree.leaves(position):
            if not _can_hold(leaf.dtype, self.values):
                raise TypeError(
                    f"position has dtype {leaf.dtype}, which cannot hold all of values. Convert it."
                )
        return position

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        return parts.evaluate(self.logdensity, jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, AcceptInfo]:
        count = ravel(state.position).size
        return self._move(state, random.uniform(key, (count, 2), state.logdensity.dtype))

    def ways_to_couple(self) -> parts.Couplings:
        """By the same uniforms for both chains."""
        return parts.couple_common(self)

    def _move(self, state: State, uniforms: jax.Array, backwards: Any = False) -> tuple[State, AcceptInfo]:
        indices = jnp.arange(len(uniforms))
        indices = jnp.where(backwards, indices[::-1], indices)
        state, infos = jax.lax.scan(
            lambda state, each: self._update(state, *each), state, (indices, uniforms)
        )
        return state, AcceptInfo(
            infos.accepted.any(), infos.acceptance_probability.mean(), infos.nonfinite.any()
        )

    def _update(self, state: State, index: jax.Array, uniforms: jax.Array) -> tuple[State, AcceptInfo]:
        x, unravel = ravel(state.position), unravel_like(state.position)
        values = jnp.asarray(self.values).astype(x.dtype)

        def with_value(value: jax.Array) -> ArrayTree:
            return unravel(jnp.where(jnp.arange(x.size) == index, value, x))

        log_joint = jax.vmap(lambda value: parts.evaluate(self.logdensity, with_value(value)).logdensity)(
            values
        )
        broken = ~(log_joint < jnp.inf)
        log_joint = jnp.where(broken, -jnp.inf, log_joint)
        is_current = values == x[index]
        log_others = jnp.where(is_current, -jnp.inf, log_joint)
        log_weights = log_others if self.metropolized else log_joint
        log_total = jax.nn.logsumexp(log_weights)
        possible = log_total > -jnp.inf
        log_offered = jax.nn.log_softmax(jnp.where(possible, log_weights, 0))
        cumulative = jnp.cumsum(jnp.exp(log_offered))
        chosen = jnp.argmax((cumulative >= uniforms[0] * cumulative[-1]) & (log_offered > -jnp.inf))
        proposed = State(with_value(values[chosen]), log_joint[chosen])

        if self.metropolized:
            log_total_back = jax.nn.logsumexp(jnp.where(values == values[chosen], -jnp.inf, log_joint))
            hastings = (state.logdensity - log_total_back) - (proposed.logdensity - log_total)
            state, info = parts.accept(state, proposed, jnp.where(possible, hastings, -jnp.inf), uniforms[1])
            return state, info._replace(nonfinite=broken.any())
        chance = jnp.where(possible, jnp.sum(jnp.exp(log_offered), where=~is_current), 0)
        return parts.select(possible, proposed, state), AcceptInfo(
            possible & ~is_current[chosen], chance, broken.any()
        )


@pytree_dataclass
class EitherWayGibbs(FiniteGibbs):
    """Sweeps forwards or backwards at random, which is reversible."""

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, AcceptInfo]:
        uniforms = random.uniform(key, (ravel(state.position).size + 1, 2), state.logdensity.dtype)
        return self._move(state, uniforms[1:], backwards=uniforms[0, 0] < 0.5)


def _can_hold(dtype: Any, values: Any) -> bool:
    if jnp.issubdtype(dtype, jnp.floating):
        return True
    if parts.is_traced(values):
        return not jnp.issubdtype(values.dtype, jnp.floating)
    return np.array_equal(np.asarray(values).astype(dtype), values)
