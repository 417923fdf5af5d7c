"""Metropolis–Hastings by walks and jumps that a mixture of Student's t laws shapes. It needs no gradient."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey

from mcjax import parts
from mcjax.mcmc.students import Students
from mcjax.parts import Kernel, LogDensity, State, Tunable, pytree_dataclass, ravel, settle, unravel_like

_FEWEST_DEGREES = 4  # of freedom. One more for each dimension keeps the radius about as spread as a normal's


class Proposal(NamedTuple):
    """A mixture q, and the chance of a jump to a draw of it."""

    mixture: Students
    jump_probability: Any

    @classmethod
    def standard(cls, dimension: int, num_components: int = 1) -> "Proposal":
        identity = np.tile(np.eye(dimension), (num_components, 1, 1))
        return cls(Students(np.eye(num_components)[0], 0 * identity[:, 0], identity, identity), np.zeros(()))


def log_terms(xp: Any, q: Students, rows: Any) -> Any:
    """The log of weight × density, as (component, row)."""
    return q.log_terms(xp, q.whitened(rows), _FEWEST_DEGREES + rows.shape[1])


class FittedInfo(NamedTuple):
    """An `AcceptInfo`, with the kind of move and the component that shaped it."""

    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    jumped: jax.Array
    component: jax.Array


@pytree_dataclass
class FittedMetropolis(Kernel):
    """Either jump to y ~ q, or walk with the covariance of a component that is near. One evaluation a step.

    A walk picks component k with its share r_k(x) of q(x), proposes y = x + scale · L_k ξ, and has the
    Hastings term r_k(y) / r_k(x). Jumps give independent draws where q fits, and walks go on where it does
    not. `ProposalFit` sets both fields.
    """

    logdensity: LogDensity
    scale: Numeric
    _: KW_ONLY
    proposal: Any = ()

    continuous = True

    tunable = Tunable("scale", acceptance=0.234, metric=None, fields=("proposal",))

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        settle(self, scale=parts.check_positive("scale", self.scale))

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        return parts.evaluate(self.logdensity, jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, FittedInfo]:
        y, hastings, uniform, move = self._propose(ravel(state.position), key)
        proposed = parts.evaluate(self.logdensity, unravel_like(state.position)(y))
        state, info = parts.accept(state, proposed, hastings, uniform)
        return state, FittedInfo(*info, *move)

    def _propose(self, x: jax.Array, key: PRNGKey) -> tuple[Any, Any, Any, tuple[Any, Any]]:
        proposal = self.proposal or Proposal.standard(x.size)
        q, jump_probability = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), proposal)
        normals, (kind, choice, uniform) = parts.normal_and_uniform(
            key, jnp.zeros(2 * x.size + _FEWEST_DEGREES, x.dtype), 3
        )
        noise, spread = normals[: x.size], jax.lax.rsqrt(jnp.mean(normals[x.size :] ** 2))

        jumps, here = kind < jump_probability, log_terms(jnp, q, x[None])[:, 0]
        totals = jnp.cumsum(jnp.where(jumps, q.weights, jax.nn.softmax(here)))
        k = jnp.argmax(totals >= choice * totals[-1])
        step = jnp.where(jumps, spread, jnp.asarray(self.scale, x.dtype)) * (q.factors[k] @ noise)
        y = jnp.where(jumps, q.means[k], x) + step

        there = log_terms(jnp, q, y[None])[:, 0]
        hastings = jax.nn.logsumexp(here) - jax.nn.logsumexp(there) + jnp.where(jumps, 0, there[k] - here[k])
        return y, hastings, uniform, (jumps, k.astype(jnp.int32))
