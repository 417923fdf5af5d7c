"""Sequences of targets prior × factor(level) that lead from the prior to the final target.

A bridge computes some `terms` of a position, from which its factor at every level follows, and chooses
the next level from the terms of all particles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from mcjax.core import checks, weights
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree, Scalar, evolve, pytree_dataclass, select
from mcjax.smc.feynman_kac import call

_BISECTIONS = 30


@pytree_dataclass
class Bridged:
    """The log density at one level, by default the last."""

    logprior: LogDensity
    bridge: Any
    level: Any = None

    def __call__(self, position: PyTree) -> jax.Array:
        prior, terms = call("logprior", self.logprior, position), self.bridge.terms(position)
        factor = self.bridge.log_factor(terms, self.bridge.last(terms) if self.level is None else self.level)
        return jnp.where(prior == -jnp.inf, prior, prior + factor)


class Heat(NamedTuple):
    """So many terms are in whole, and the next is raised to a power. One float32 could not hold both."""

    whole: jax.Array
    power: jax.Array


def _powered(terms: jax.Array, powers: jax.Array) -> jax.Array:
    return powers * jnp.where(powers > 0, terms, 0)


@pytree_dataclass
class Tempering:
    """The likelihood's terms enter in order, each as fast as the weights allow. Without data there is one."""

    loglikelihood: Callable[..., Any]
    data: PyTree = None
    betas: Any = None
    target_ess: Scalar = 0.8

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        return evolve(self, loglikelihood=change(self.loglikelihood))

    def terms(self, position: PyTree) -> jax.Array:
        if self.data is None:
            return call("loglikelihood", self.loglikelihood, position)[None]
        return jax.vmap(lambda datum: call("loglikelihood", self.loglikelihood, position, datum))(self.data)

    def first(self, terms: jax.Array) -> Heat:
        return Heat(jnp.int32(0), jnp.zeros((), terms.dtype))

    def last(self, terms: jax.Array) -> Heat:
        return self.first(terms)._replace(whole=jnp.int32(terms.shape[-1]))

    def value(self, level: Heat) -> jax.Array:
        return level.whole + level.power

    def num_whole(self, level: Heat) -> Any:
        return level.whole

    def done(self, terms: jax.Array, level: Heat) -> jax.Array:
        return level.whole >= terms.shape[-1]

    def log_factor(self, terms: jax.Array, level: Heat) -> jax.Array:
        return _powered(terms, self._powers(terms, level)).sum(-1)

    def log_increments(self, terms: jax.Array, old: Heat, new: Heat) -> jax.Array:
        """The change in each term's part of the log factor."""
        return _powered(terms, self._powers(terms, new) - self._powers(terms, old))

    def advance(self, terms: jax.Array, level: Heat, stage: jax.Array) -> Heat:
        if self.betas is not None:
            beta = jnp.asarray(self.betas, terms.dtype)[stage]
            return select(stage == len(self.betas) - 1, self.last(terms), level._replace(power=beta))
        current = terms[:, level.whole]
        # Particles outside the likelihood's support die at any power, so they do not count.
        wanted = self.target_ess * jnp.sum(current > -jnp.inf)
        ahead = jnp.cumsum(self.log_increments(terms, level, self.last(terms)), axis=1)
        fits = (jax.vmap(weights.effective_size, 1)(ahead) >= wanted) | (
            jnp.arange(terms.shape[1]) < level.whole
        )
        whole = jnp.cumprod(fits, dtype=jnp.int32).sum(dtype=jnp.int32)

        def bisect(_: Any, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (bounds[0] + bounds[1]) / 2
            fits = weights.effective_size(jnp.exp(middle) * current) >= wanted
            return select(fits, (middle, bounds[1]), (bounds[0], middle))

        # On a log scale, since a vague prior may need a first power of 1e-20.
        limits = jnp.finfo(terms.dtype)
        least = jnp.log(4 * (limits.tiny + limits.eps * level.power))
        log_step, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (least, jnp.log1p(-level.power)))
        power = jnp.minimum(level.power + jnp.exp(log_step), 1)
        return select(whole > level.whole, Heat(whole, jnp.zeros_like(power)), Heat(level.whole, power))

    def _powers(self, terms: jax.Array, level: Heat) -> jax.Array:
        index = jnp.arange(terms.shape[-1])
        return jnp.where(index == level.whole, level.power, index < level.whole).astype(terms.dtype)


@pytree_dataclass
class Splitting:
    """The factor is 1 where the score exceeds the level or reaches the threshold, and 0 elsewhere."""

    score: Callable[[PyTree], Any]
    threshold: Scalar
    survival: Scalar

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        return evolve(self, score=change(self.score))

    def terms(self, position: PyTree) -> jax.Array:
        return checks.log_value("score", call("score", self.score, position))[None]

    def first(self, terms: jax.Array) -> jax.Array:
        return jnp.asarray(-jnp.inf, terms.dtype)

    def last(self, terms: jax.Array) -> jax.Array:
        return jnp.asarray(self.threshold, terms.dtype)

    def value(self, level: jax.Array) -> jax.Array:
        return level

    def num_whole(self, level: jax.Array) -> Any:
        return 0

    def done(self, terms: jax.Array, level: jax.Array) -> jax.Array:
        return level >= self.last(terms)

    def log_factor(self, terms: jax.Array, level: jax.Array) -> jax.Array:
        return self.log_increments(terms, level, level).sum(-1)

    def log_increments(self, terms: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        alive = (terms > new) | (terms >= self.last(terms))
        return jnp.where(alive, jnp.zeros_like(terms), -jnp.inf)

    def advance(self, terms: jax.Array, level: jax.Array, stage: jax.Array) -> jax.Array:
        scores = jnp.sort(terms[:, 0])
        quantile = scores[jnp.asarray((1 - self.survival) * len(scores), jnp.int32)]
        # With ties at the top, those particles alone survive; if all tie, the level waits for a move.
        below_best = jnp.max(scores, where=scores < scores[-1], initial=-jnp.inf)
        rising = jnp.maximum(jnp.minimum(quantile, below_best), level)
        return jnp.where(quantile >= self.last(terms), self.last(terms), rising)
