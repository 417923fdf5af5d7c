"""State that is no cache, and that the target of the extended chain ties to the position.

A pseudo-marginal kernel's key must go wherever the position goes: to another part on the same
estimator, or to another level of a ladder. The hot replicas of parallel tempering cannot follow at all.
"""

from typing import Any

import jax

from mcjax.core import checks
from mcjax.core.kernel import Kernel, nested
from mcjax.mcmc.pseudo_marginal import PseudoMarginal


def estimators(kernel: Kernel) -> list[Any]:
    """The noisy log densities, `(position, key) -> value`, inside a kernel."""
    return [part.kernel.logdensity for part in nested(kernel) if isinstance(part, PseudoMarginal)]


def estimator_key(state: Any) -> jax.Array | None:
    if hasattr(state, "estimator_key"):
        return state.estimator_key
    return estimator_key(state.inner) if hasattr(state, "inner") else None


def with_estimator_key(state: Any, key: jax.Array | None) -> Any:
    """A state that `refresh` will evaluate with this key."""
    if key is None or estimator_key(state) is None:
        return state
    if hasattr(state, "estimator_key"):
        return state._replace(estimator_key=key)
    return state._replace(inner=with_estimator_key(state.inner, key))


def warn_of_replicas(kernel: Kernel, owner: str) -> None:
    if any(getattr(part, "keeps_replicas", False) for part in nested(kernel)):
        checks.warn(
            f"ParallelTempering inside {owner} is biased whenever its target changes between steps, since "
            f"the hot replicas lag behind. Put {owner} inside ParallelTempering, or use SimulatedTempering, "
            "which is exact anywhere."
        )
