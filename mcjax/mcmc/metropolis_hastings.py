"""Metropolis–Hastings with the user's own proposal."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    AcceptInfo,
    Kernel,
    LogDensity,
    NoCouplingError,
    State,
    pytree_dataclass,
)


@pytree_dataclass
class MetropolisHastings(Kernel):
    """Propose y ~ q(· | x), and accept by the ratio R = π(y) q(x | y) / (π(x) q(y | x)).

    Args:
        logdensity: log π, up to a constant. Positions may be discrete.
        draw_proposal: `draw_proposal(x, key)` draws y.
        log_proposal: `log_proposal(y, x)` is log q(y | x). Pass None only when q is
            symmetric.
        rule: "metropolis" accepts with probability min(1, R), "barker" with R / (1 + R).

    >>> from jax.scipy.stats import norm
    >>> kernel = MetropolisHastings(
    ...     lambda x: jnp.log(x) - x,
    ...     draw_proposal=lambda x, key: x * jnp.exp(jax.random.normal(key)),
    ...     log_proposal=lambda y, x: norm.logpdf(jnp.log(y / x)) - jnp.log(y),
    ... )
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(1.0, 0), jax.random.key(1))
    >>> bool(state.position > 0)
    True
    """

    logdensity: LogDensity
    draw_proposal: Callable[[ArrayTree, PRNGKey], ArrayTree]
    log_proposal: Callable[[ArrayTree, ArrayTree], Any] | None
    _: KW_ONLY
    rule: str = "metropolis"

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        parts.check_function("draw_proposal", self.draw_proposal)
        if self.log_proposal is not None:
            parts.check_function("log_proposal", self.log_proposal)
        parts.check_choice("rule", self.rule, ("metropolis", "barker"))

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        return parts.evaluate(self.logdensity, jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: State, key: PRNGKey) -> tuple[State, AcceptInfo]:
        proposal_key, accept_key = parts.split(key)
        uniform = random.uniform(accept_key, dtype=state.logdensity.dtype)
        return self._move(state, self._draw(state.position, proposal_key), uniform)

    def ways_to_couple(self) -> parts.Couplings:
        """By "maximal" or "metropolis". Both need a `log_proposal`."""
        if self.log_proposal is None:
            raise NoCouplingError(
                "Coupling MetropolisHastings needs a normalised log_proposal, even if symmetric, not None."
            )
        ways = parts.couple_sampled(
            self._checked_draw, lambda state, y: self._log_q(y, state.position), self._move
        )
        return {name: ways[name] for name in ("maximal", "metropolis")}

    def _checked_draw(self, state: State, key: PRNGKey) -> ArrayTree:
        """A Hastings ratio forgives the loss of a symmetric factor, but it would bias a coupled chain."""
        x = state.position
        if not _reads(lambda origin: self._log_q(x, origin), x) and _reads(lambda x: self._draw(x, key), x):
            raise NoCouplingError(
                "draw_proposal reads x, but log_proposal(y, x) does not. A coupling needs the whole of "
                "log q(y | x), with the terms that cancel from the Hastings ratio. If the proposal really "
                "ignores x, use Independence."
            )
        return self._draw(x, key)

    def _draw(self, position: ArrayTree, key: PRNGKey) -> ArrayTree:
        with parts.traceable("draw_proposal"):
            return parts.conform("draw_proposal", self.draw_proposal(position, key), position)

    def _move(self, state: State, y: ArrayTree, uniform: jax.Array) -> tuple[State, AcceptInfo]:
        hastings = self._log_q(state.position, y) - self._log_q(y, state.position)
        return parts.accept(state, parts.evaluate(self.logdensity, y), hastings, uniform, self.rule)

    def _log_q(self, destination: ArrayTree, origin: ArrayTree) -> Any:
        if (log_q := self.log_proposal) is None:
            return 0.0
        return parts.evaluate(lambda y: log_q(y, origin), destination, name="log_proposal").logdensity


def _reads(function: Callable[[ArrayTree], Any], position: ArrayTree) -> bool:
    program = jax.make_jaxpr(lambda x: function(x))(position).jaxpr
    used = [*program.outvars, *(variable for equation in program.eqns for variable in equation.invars)]
    return not {*map(id, used)}.isdisjoint(map(id, program.invars))
