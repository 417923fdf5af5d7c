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
    draw_proposal: Callable[[PyTree, Key], PyTree]
    log_proposal: Callable[[PyTree, PyTree], Any] | None
    _: KW_ONLY
    rule: str = "metropolis"

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        checks.function("draw_proposal", self.draw_proposal)
        if self.log_proposal is not None:
            checks.function("log_proposal", self.log_proposal)
        checks.choice("rule", self.rule, RULES)

    def init(self, position: PyTree, key: Key) -> State:
        return evaluate(self.logdensity, jax.tree.map(jnp.asarray, self.cast(position)))

    def __call__(self, state: State, key: Key) -> tuple[State, AcceptInfo]:
        proposal_key, accept_key = random.split(key)
        with checks.traceable("draw_proposal"):
            proposed = conform(
                "draw_proposal", self.draw_proposal(state.position, proposal_key), state.position
            )
        hastings = self._log_q(state.position, proposed) - self._log_q(proposed, state.position)
        uniform = random.uniform(accept_key, dtype=state.logdensity.dtype)
        return accept(state, evaluate(self.logdensity, proposed), hastings, uniform, self.rule)

    def _log_q(self, destination: PyTree, origin: PyTree) -> Any:
        if self.log_proposal is None:
            return 0.0
        with checks.traceable("log_proposal"):
            return checks.log_value("log_proposal", self.log_proposal(destination, origin))
