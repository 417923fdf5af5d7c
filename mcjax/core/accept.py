"""The one accept step."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from mcjax.core.pytree import select

S = TypeVar("S")
RULES = ("metropolis", "barker")


class AcceptInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    """The proposal's density was NaN or +inf, or its acceptance ratio was NaN. It was rejected."""


def is_broken(logdensity: Any, log_ratio: Any) -> jax.Array:
    """Whether a proposal is a numerical fault. A density of -inf is none: it marks the support's edge."""
    return (logdensity != -jnp.inf) & (jnp.isnan(log_ratio) | ~jnp.isfinite(logdensity))


def accept(
    current: S, proposed: S, log_correction: Any, uniform: Any, rule: str = "metropolis"
) -> tuple[S, AcceptInfo]:
    """Keep `proposed` or `current`, two states with a `logdensity` field.

    The log ratio is the change in log density plus `log_correction`: the Hastings term, a Jacobian,
    or the fall in kinetic energy. Taking the uniform as an argument lets coupled chains share it.
    """
    logdensity = proposed.logdensity  # type: ignore[attr-defined]
    log_ratio = logdensity - current.logdensity + log_correction  # type: ignore[attr-defined]
    chance = jax.nn.sigmoid(log_ratio) if rule == "barker" else jnp.exp(jnp.minimum(log_ratio, 0))
    chance = jnp.where(jnp.isfinite(logdensity) & ~jnp.isnan(log_ratio), chance, 0)
    accepted = uniform < chance
    return select(accepted, proposed, current), AcceptInfo(accepted, chance, is_broken(logdensity, log_ratio))
