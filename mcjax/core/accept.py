"""The one accept step."""

from typing import NamedTuple, Protocol, TypeVar

import chex
import jax
import jax.numpy as jnp

from mcjax.core import checks
from mcjax.core.pytree import all_finite, is_key, select


class _HasDensity(Protocol):
    @property
    def logdensity(self) -> jax.Array: ...


S = TypeVar("S", bound=_HasDensity)
RULES = ("metropolis", "barker")


class AcceptInfo(NamedTuple):
    """What `accept` did.

    Attributes:
        nonfinite: the proposal's density was NaN or +inf, or its acceptance ratio was NaN. It was rejected.
    """

    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array


class MALAInfo(NamedTuple):  # checkpoints hold this name
    """An `AcceptInfo` with the step's cost, by which results count effective draws for each gradient."""

    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    num_gradients: jax.Array


class ULAInfo(NamedTuple):
    nonfinite: jax.Array
    num_gradients: jax.Array


def accept(
    current: S, proposed: S, log_correction: chex.Numeric, uniform: chex.Numeric, rule: str = "metropolis"
) -> tuple[S, AcceptInfo]:
    """Keep `proposed` or `current`, two states with a `logdensity` field. Returns it, and an `AcceptInfo`.

    Args:
        log_correction: what the log ratio R holds besides the change in log density: the Hastings term, a
            Jacobian, or the fall in kinetic energy.
        uniform: a draw on (0, 1). Taking it as an argument lets coupled chains share it.
        rule: "metropolis" accepts with probability min(1, exp R), "barker" with sigmoid(R).
    """
    checks.choice("rule", rule, RULES)
    logdensity = proposed.logdensity
    log_ratio = logdensity - current.logdensity + log_correction
    chance = jax.nn.sigmoid(log_ratio) if rule == "barker" else jnp.exp(jnp.minimum(log_ratio, 0))
    chance = jnp.where(jnp.isfinite(logdensity) & ~jnp.isnan(log_ratio), chance, 0)
    if is_key(uniform):
        raise TypeError("uniform must be a draw on (0, 1), but is a key. Pass jax.random.uniform(key).")
    accepted = uniform < chance
    chex.assert_shape(  # or each coordinate would be accepted by itself, which is silently wrong
        accepted,
        jnp.shape(logdensity),
        custom_message="log_correction and uniform must each be one number. Add up the terms with .sum().",
        exception_type=ValueError,
    )
    # A density of -inf is no fault: it marks the support's edge.
    broken = (logdensity != -jnp.inf) & (jnp.isnan(log_ratio) | ~jnp.isfinite(logdensity))
    return select(accepted, proposed, current), AcceptInfo(accepted, chance, broken)


def conclude(
    fallback: S, proposed: S, log_correction: chex.Numeric, uniform: chex.Numeric, adjusted: bool = True
) -> tuple[S, tuple[jax.Array, ...]]:
    """`accept` for a step of one gradient. Returns the state, and a `GradientInfo`.

    A proposal that holds anything not finite, such as an infinite gradient, gives way to `fallback`. Unless
    `adjusted`, every other proposal is kept, and the info has only `nonfinite` and `num_gradients`.
    """
    finite = all_finite(proposed)
    if not adjusted:
        return select(finite, proposed, fallback), ULAInfo(~finite, jnp.int32(1))
    state, info = accept(fallback, proposed, jnp.where(finite, log_correction, jnp.nan), uniform)
    return state, MALAInfo(*info, num_gradients=jnp.int32(1))
