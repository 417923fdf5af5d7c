"""The end of a Langevin step, with or without the accept step."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from mcjax.core.accept import accept
from mcjax.core.pytree import all_finite, select

S = TypeVar("S", bound=NamedTuple)


class ULAInfo(NamedTuple):
    nonfinite: jax.Array
    num_gradients: jax.Array


class MALAInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    num_gradients: jax.Array


LangevinInfo = MALAInfo | ULAInfo


def unadjusted(fallback: S, proposed: S) -> tuple[S, ULAInfo]:
    finite = all_finite(proposed)
    return select(finite, proposed, fallback), ULAInfo(~finite, jnp.int32(1))


def conclude(
    fallback: S, proposed: S, log_correction: jax.Array, uniform: jax.Array, adjusted: bool
) -> tuple[S, LangevinInfo]:
    """Either way, a proposal that holds anything not finite gives way to `fallback`."""
    if not adjusted:
        return unadjusted(fallback, proposed)
    finite = all_finite(proposed)
    state, info = accept(fallback, proposed, jnp.where(finite, log_correction, jnp.nan), uniform)
    return state, MALAInfo(*info, num_gradients=jnp.int32(1))
