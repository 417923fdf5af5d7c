"""The end of a Langevin step, with or without the accept step."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from mcjax.core.accept import accept
from mcjax.core.pytree import all_finite, select
from mcjax.mcmc.langevin import MALAInfo, ULAInfo

S = TypeVar("S", bound=NamedTuple)
LangevinInfo = MALAInfo | ULAInfo


def conclude(
    fallback: S, proposed: S, log_correction: jax.Array, uniform: jax.Array, adjusted: bool
) -> tuple[S, LangevinInfo]:
    """Either way, a proposal that holds anything not finite gives way to `fallback`."""
    finite = all_finite(proposed)
    if not adjusted:
        return select(finite, proposed, fallback), ULAInfo(~finite, jnp.int32(1))
    state, info = accept(fallback, proposed, jnp.where(finite, log_correction, jnp.nan), uniform)
    return state, MALAInfo(*info, num_gradients=jnp.int32(1))
