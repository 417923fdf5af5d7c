"""Metropolis–Hastings with the user's own proposal."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.accept import RULES, AcceptInfo, accept
from mcjax.core.kernel import Kernel, LogDensity, State, evaluate
from mcjax.core.positions import conform
from mcjax.core.pytree import PyTree, pytree_dataclass
from mcjax.core.random import Key


@pytree_dataclass
class MetropolisHastings(Kernel):
    """Propose y ~ q(· | x), and accept by the ratio R = π(y) q(x | y) / (π(x) q(y | x)).

    Args:
        logdensity: log π, up to a constant. Positions may be discrete.
        propose: `propose(x, key)` draws y.
        proposal_logdensity: `proposal_logdensity(y, x)` is log q(y | x). Pass None only when q is
            symmetric.
        rule: "metropolis" accepts with probability min(1, R), "barker" with R / (1 + R).

    >>> from jax.scipy.stats import norm
    >>> kernel = MetropolisHastings(
    ...     lambda x: jnp.log(x) - x,
    ...     propose=lambda x, key: x * jnp.exp(jax.random.normal(key)),
    ...     proposal_logdensity=lambda y, x: norm.logpdf(jnp.log(y / x)) - jnp.log(y),
    ... )
    >>> state, info = kernel(kernel.init(1.0, jax.random.key(0)), jax.random.key(1))
    >>> bool(state.position > 0)
    True
    """

    logdensity: LogDensity
    propose: Callable[[PyTree, Key], PyTree]
    proposal_logdensity: Callable[[PyTree, PyTree], Any] | None
    _: KW_ONLY
    rule: str = "metropolis"

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        checks.function("propose", self.propose)
        if self.proposal_logdensity is not None:
            checks.function("proposal_logdensity", self.proposal_logdensity)
        checks.choice("rule", self.rule, RULES)

    def init(self, position: PyTree, key: Key) -> State:
        return evaluate(self.logdensity, jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: State, key: Key) -> tuple[State, AcceptInfo]:
        proposal_key, accept_key = random.split(key)
        with checks.traceable("propose"):
            proposed = conform("propose", self.propose(state.position, proposal_key), state.position)
        hastings = self._log_q(state.position, proposed) - self._log_q(proposed, state.position)
        uniform = random.uniform(accept_key, dtype=state.logdensity.dtype)
        return accept(state, evaluate(self.logdensity, proposed), hastings, uniform, self.rule)

    def _log_q(self, destination: PyTree, origin: PyTree) -> Any:
        if self.proposal_logdensity is None:
            return 0.0
        with checks.traceable("proposal_logdensity"):
            return checks.log_value("proposal_logdensity", self.proposal_logdensity(destination, origin))
