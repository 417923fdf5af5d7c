"""MCMC on a density that can only be estimated."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.accept import AcceptInfo, accept
from mcjax.core.checks import takes
from mcjax.core.dependence import dependence
from mcjax.core.kernel import Footprint, Kernel, LogDensity, State, as_kernel, evaluate, nested
from mcjax.core.pytree import PyTree, evolve, named_leaves, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable
from mcjax.mcmc.autoregressive import Autoregressive
from mcjax.mcmc.independence import Independence
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.metropolis_hastings import MetropolisHastings
from mcjax.mcmc.random_walk import RandomWalk

# They evaluate the density once a step, at the proposal, and take the current value from the state.
_ONE_EVALUATION = (RandomWalk, MetropolisHastings, Independence, Autoregressive, MALA)


class LegibleEstimator:
    """An estimator whose trace shows for certain what its noise reads and what it has integrated out."""


class PseudoMarginalState(NamedTuple):
    position: PyTree
    logdensity: jax.Array
    """The estimate at the position, with `estimator_key`."""
    estimator_key: jax.Array
    """A key as two words. It is a variable of the Markov chain, not a cache."""
    inner: Any


class AlternatingInfo(NamedTuple):
    estimator: AcceptInfo
    kernel: Any


@pytree_dataclass
class PseudoMarginal(Kernel):
    """Run a kernel on a noisy log density, `logdensity(position, key)`.

    If exp(logdensity) is an unbiased estimate of π, the positions follow π exactly, however noisy it is:
    the chain lives on pairs (position, key). Aim for a standard deviation of 1 to 1.7 in the log
    estimate; with more, the chain sticks.

    Around `RandomWalk`, `MetropolisHastings`, `Independence`, `Autoregressive` or `MALA`, each proposal
    comes with a new key, and both are accepted or rejected together. The info is the kernel's own.
    Around any other kernel (`Slice`, `HMC`, a `Cycle` of blocks), a step proposes a new key alone and
    then runs the kernel with the key fixed (Murray and Graham 2016). The info is `(estimator, kernel)`.

    In a `Cycle` or `Mixture`, such parts must wrap the same estimator, and share the key. Other parts do
    not see it, so they may only move variables on which the estimate's relative error does not depend.
    They are checked against `footprint`.

    Args:
        kernel: a kernel built on `logdensity(position, key)`, the log of the estimate.

    >>> def logdensity(x, key):  # the noise has mean 1 after exp
    ...     return -0.5 * x**2 + jax.random.normal(key) - 0.5
    >>> kernel = PseudoMarginal(RandomWalk(logdensity, scale=2.4))
    >>> state = kernel.init(0.0, jax.random.key(0))
    >>> bool(kernel.refresh(state, 0.0, jax.random.key(1)).logdensity == state.logdensity)
    True
    """

    kernel: Any

    @property
    def tunable(self) -> Tunable | None:
        # Noise caps the acceptance rate, so steering that to 0.234 could shrink the step to nothing. The best
        # step hardly depends on the noise. Under 7% is accepted only while the metric is far too wide.
        walk = Tunable("kernel.scale", acceptance=0.07, metric="kernel.metric", best=2.5)
        return walk if isinstance(self.kernel, RandomWalk) else None

    def __post_init__(self) -> None:
        settle(self, kernel=as_kernel(self.kernel))
        own, *inside = (getattr(part, "logdensity", None) for part in nested(self.kernel))
        if not all(takes(function, 2) for function in (own, *filter(callable, inside))):
            raise TypeError(
                "kernel must be built on one log density of two arguments: (position, key). "
                "A surrogate must take the key too."
            )

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def footprint(self, position: PyTree) -> Footprint:
        """From a trace of the estimator: what its noisy terms read, and what it does not read at all."""
        found = dependence(self.kernel.logdensity, position)
        unread = named_leaves(position).keys() - found.reads
        return Footprint(found.noisy_terms, unread, isinstance(self.kernel.logdensity, LegibleEstimator))

    def init(self, position: PyTree, key: Key) -> PseudoMarginalState:
        estimator_key, init_key = random.split(key)
        words = random.key_words(estimator_key)
        return self._wrap(self._with_key(words).init(position, init_key), words)

    def refresh(self, state: PseudoMarginalState, position: PyTree, key: Key) -> PseudoMarginalState:
        words = state.estimator_key
        return self._wrap(self._with_key(words).refresh(state.inner, position, key), words)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        def for_each_key(estimate: Any) -> Any:
            return lambda position, key, **options: transform(lambda x: estimate(x, key, **options))(position)

        return evolve(self, kernel=self.kernel.retarget(for_each_key))

    def __call__(self, state: PseudoMarginalState, key: Key) -> tuple[PseudoMarginalState, Any]:
        estimator_key, move_key, accept_key, refresh_key = random.split(key, 4)
        words = random.key_words(estimator_key)
        if isinstance(self.kernel, _ONE_EVALUATION):
            inner, info = self._with_key(words)(state.inner, move_key)
            return self._wrap(inner, jnp.where(info.accepted, words, state.estimator_key)), info

        estimate = evaluate(self._with_key(words).logdensity, state.position).logdensity
        uniform = random.uniform(accept_key, dtype=estimate.dtype)
        (words, _), renewal = accept(
            State(state.estimator_key, state.logdensity), State(words, estimate), 0.0, uniform
        )
        kernel = self._with_key(words)
        inner, info = kernel(kernel.refresh(state.inner, state.position, refresh_key), move_key)
        return self._wrap(inner, words), AlternatingInfo(renewal, info)

    def _with_key(self, words: jax.Array) -> Any:
        return self.kernel.retarget(
            lambda estimate: lambda position: estimate(position, random.as_key(words))
        )

    def _wrap(self, inner: Any, words: jax.Array) -> PseudoMarginalState:
        if isinstance(self.kernel, _ONE_EVALUATION):
            return PseudoMarginalState(inner.position, inner.logdensity, words, inner)
        return PseudoMarginalState(*evaluate(self._with_key(words).logdensity, inner.position), words, inner)
