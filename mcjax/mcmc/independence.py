"""The independence sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    AcceptInfo,
    Kernel,
    LogDensity,
    pytree_dataclass,
    settle,
)


class IndependenceState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    log_proposal: jax.Array

    def check_start(self) -> None:
        if not np.isfinite(self.log_proposal).all():
            raise ValueError(
                "proposal has no density at the start, so the chain could never leave it. "
                "Use a proposal whose support covers the target's."
            )


@pytree_dataclass
class Independence(Kernel):
    """Propose y ~ q wherever the chain is, and accept with probability min(1, w(y) / w(x)), w = π / q.

    If π ≤ M q, the distance to the target shrinks by the factor 1 − 1/M at every step. If q has lighter
    tails than π, the chain sticks in them.

    Args:
        logdensity: log π, up to a constant. Positions may be discrete.
        proposal: anything with `sample` and `log_prob`, such as a NumPyro or distrax distribution, or
            a dict of them for a dict position.

    >>> from mcjax.targets import Gaussian
    >>> kernel = Independence(lambda x: -0.5 * x**2, Gaussian(0.0, 1.0))
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> round(float(info.acceptance_probability), 6)
    1.0
    """

    logdensity: LogDensity
    proposal: Any

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        settle(self, proposal=parts.as_distribution(self.proposal))

    def init(self, position: ArrayTree, key: PRNGKey) -> IndependenceState:
        return self._at(jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: IndependenceState, key: PRNGKey) -> tuple[IndependenceState, AcceptInfo]:
        proposal_key, accept_key = parts.split(key)
        uniform = random.uniform(accept_key, dtype=state.logdensity.dtype)
        return self._move(state, self.proposal.sample(proposal_key), uniform)

    def ways_to_couple(self) -> parts.Couplings:
        """By one proposal and one uniform for both chains."""
        return parts.couple_common(self)

    def _move(
        self, state: IndependenceState, position: ArrayTree, uniform: jax.Array
    ) -> tuple[IndependenceState, AcceptInfo]:
        proposed = self._at(parts.conform("proposal.sample", position, state.position))
        return parts.accept(state, proposed, state.log_proposal - proposed.log_proposal, uniform)

    def _at(self, position: ArrayTree) -> IndependenceState:
        logdensity = parts.evaluate(self.logdensity, position).logdensity
        return IndependenceState(
            position, logdensity, self.proposal.log_prob(position).astype(logdensity.dtype)
        )
