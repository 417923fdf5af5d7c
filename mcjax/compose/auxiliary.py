"""State that is no cache, and that the target of the extended chain ties to the position.

A pseudo-marginal kernel's key must go wherever the position goes: to another part on the same
estimator, or to another level of a ladder.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from mcjax.compose.contracts import (
    Keyed,
    Layered,
    PartState,
    Replicated,
)
from mcjax.compose.handover import all_same
from mcjax.core.kernel import Kernel, nested
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.mcmc.pseudo_marginal import PseudoMarginal


def estimators(kernel: Kernel) -> list[Callable[[PyTree, Key], jax.Array]]:
    """The noisy log densities, `(position, key) -> value`, inside a kernel."""
    return [part.kernel.logdensity for part in nested(kernel) if isinstance(part, PseudoMarginal)]


def share_estimator(kernels: Sequence[Kernel], owner: str) -> bool:
    """Whether any part is pseudo-marginal. Several are exact only if they carry one estimate between them."""
    noisy = [kernel for kernel in kernels if estimators(kernel)]
    if len(noisy) > 1 and not all_same([each for kernel in noisy for each in estimators(kernel)]):
        raise ValueError(
            f"{owner} has PseudoMarginal or PMMH parts with different estimators, which would bias the "
            "draws. Build them all from the same function object; for PMMH, from one logprior and one "
            "ParticleFilter."
        )
    return bool(noisy)


def estimator_key(state: PartState) -> jax.Array | None:
    if isinstance(state, Keyed):
        return state.estimator_key
    if isinstance(state, Replicated):  # the position is the cold level's
        keys = estimator_key(state.replicas)
        return None if keys is None else keys[..., 0, :]
    return estimator_key(state.inner) if isinstance(state, Layered) else None


def with_estimator_key(state: PartState, key: jax.Array | None) -> PartState:
    """A state that `refresh` will evaluate with this key."""
    if key is None or estimator_key(state) is None:
        return state
    if isinstance(state, Keyed):
        return state._replace(estimator_key=key)
    if isinstance(state, Replicated):
        keys = jnp.asarray(estimator_key(state.replicas)).at[..., 0, :].set(key)
        return state._replace(replicas=with_estimator_key(state.replicas, keys))
    assert isinstance(state, Layered)
    return state._replace(inner=with_estimator_key(state.inner, key))
