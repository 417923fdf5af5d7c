"""A random choice among kernels, or among proposals."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.handover import ChoiceInfo, PartsState, alternatives, tuned_apart
from mcjax.compose.parts import Parts, replaceable
from mcjax.core import checks, random
from mcjax.core.accept import AcceptInfo
from mcjax.core.kernel import Kernel, LogDensity, State
from mcjax.core.positions import conform
from mcjax.core.pytree import PyTree, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable
from mcjax.mcmc.metropolis_hastings import MetropolisHastings
from mcjax.parts import Couplings


def as_probabilities(weights: Any, count: int, what: str) -> Any:
    """`count` probabilities that sum to one; equal ones for None."""
    if weights is None:
        return np.full(count, 1 / count)
    weights = checks.number("weights", weights, lambda w: w >= 0, "at least 0")
    weights = jnp.asarray(weights) if checks.is_traced(weights) else np.asarray(weights)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have one entry for each of the {count} {what}, but has shape {weights.shape}."
        )
    if not checks.is_traced(weights) and abs(weights.sum() - 1) > 1e-5:
        raise ValueError(f"weights must sum to 1, but sums to {weights.sum():g}. Divide it by its sum.")
    return weights


def pick(probabilities: Any, key: Key) -> jax.Array:
    """An index drawn with these probabilities."""
    cumulative = jnp.cumsum(jnp.asarray(probabilities))
    point = random.uniform(key, dtype=cumulative.dtype) * cumulative[-1]
    return jnp.sum(point > cumulative[:-1], dtype=jnp.int32)


@pytree_dataclass
class Mixture(Parts):
    """Apply one kernel, chosen at random: P = Σ wᵢ Pᵢ. Over `Block`s, that is a random scan.

    `info.chosen` is the index of the kernel that ran, and `info.parts` holds each part's info, all
    zeros for those that did not run. Vectorised chains choose differently, so a step costs as much as
    all the parts together.

    Args:
        kernels: the parts.
        weights: their probabilities, which must sum to 1. Equal by default.

    >>> import mcjax
    >>> logdensity = lambda x: -0.5 * x**2
    >>> kernel = Mixture(mcjax.RandomWalk(logdensity, 0.5), mcjax.RandomWalk(logdensity, 9), weights=[0, 1])
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> int(info.chosen), bool(info.parts[0].accepted)
    (1, False)
    """

    weights: Any

    coupled_parts = "kernels"

    @replaceable
    def __init__(self, *kernels: Any, weights: Any = None) -> None:
        self._adopt(kernels)
        settle(self, weights=as_probabilities(weights, len(self.kernels), "kernels"))

    @property
    def tunable(self) -> Tunable | None:
        count = len(self.kernels)
        return tuned_apart("kernels", count, lambda info: info.parts, lambda i, _, info: info.chosen == i)

    def __call__(self, state: PartsState, key: Key) -> tuple[PartsState, ChoiceInfo]:
        choice_key, key = random.split(key)
        chosen = pick(self.weights, choice_key)
        branches, blanks = alternatives(self._turn, len(self.kernels), state, key)
        state, infos = jax.lax.switch(chosen, branches, state, blanks)
        return state, ChoiceInfo(chosen, infos)


@pytree_dataclass
class ProposalMixture(Kernel):
    """Metropolis–Hastings with the proposal q = Σ wᵢ qᵢ, in both directions of the ratio.

    It moves at least as often as the `Mixture` of one Metropolis–Hastings kernel for each proposal, and
    evaluates the target once a step, however many proposals there are.

    Args:
        logdensity: log π, up to a constant.
        proposals: pairs `(draw_proposal, log_proposal)`, as in `MetropolisHastings`. Each density must
            be normalised, even a symmetric one, since they are added up.
        weights: the proposals' probabilities, which must sum to 1. Equal by default.

    >>> from jax.scipy.stats import norm
    >>> local = (lambda x, key: x + jax.random.normal(key), lambda y, x: norm.logpdf(y, x))
    >>> wide = (lambda x, key: 9 * jax.random.normal(key), lambda y, x: norm.logpdf(y, 0, 9))
    >>> kernel = ProposalMixture(lambda x: -jnp.abs(x), [local, wide], weights=[0.8, 0.2])
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> bool(info.acceptance_probability > 0)
    True
    """

    logdensity: LogDensity
    proposals: Sequence[tuple[Callable[[PyTree, Key], PyTree], Callable[[PyTree, PyTree], Any]]]
    _: KW_ONLY
    weights: Any = None

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        pairs = self.proposals if isinstance(self.proposals, list | tuple) else ()
        if not pairs or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 and all(map(callable, pair)) for pair in pairs
        ):
            raise TypeError(
                "proposals must be a list of pairs (draw_proposal, log_proposal). Give a symmetric "
                "proposal its normalised density too: the mixture needs it."
            )
        weights = as_probabilities(self.weights, len(pairs), "proposals")
        settle(self, proposals=tuple(map(tuple, pairs)), weights=weights)

    def init(self, position: PyTree, key: Key) -> State:
        return self._as_one().init(position, key)

    def __call__(self, state: State, key: Key) -> tuple[State, AcceptInfo]:
        return self._as_one()(state, key)

    def ways_to_couple(self) -> Couplings:
        """By "maximal" or "metropolis"."""
        return self._as_one().ways_to_couple()

    def _as_one(self) -> MetropolisHastings:
        return MetropolisHastings(self.logdensity, self._propose, self._log_proposal)

    def _propose(self, position: PyTree, key: Key) -> PyTree:
        choice_key, key = random.split(key)
        branches = [
            lambda draw=draw: conform("draw_proposal", draw(position, key), position)
            for draw, _ in self.proposals
        ]
        return jax.lax.switch(pick(self.weights, choice_key), branches)

    def _log_proposal(self, destination: PyTree, origin: PyTree) -> jax.Array:
        terms = jnp.stack(
            [checks.log_value("log_proposal", log_q(destination, origin)) for _, log_q in self.proposals]
        )
        return jax.nn.logsumexp(terms + jnp.log(self.weights).astype(terms.dtype))
