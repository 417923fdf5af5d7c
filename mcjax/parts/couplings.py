"""Ready-made couplings, for a kernel's `ways_to_couple`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.overlap import Overlap, gaussian_log_ratio, maximal_by_rejection, reflect
from mcjax.core.pytree import PyTree, all_finite, select
from mcjax.core.random import Key
from mcjax.parts.pair import Pair

Step = tuple[Any, Any]  # a state and an info
Move = Callable[[Any, PyTree, jax.Array], Step]
Couplings = Mapping[str, Callable[[Pair, Any, Key], Step]]


class Rejection(NamedTuple):
    exhausted: jax.Array


class MaximalInfo(NamedTuple):
    step: Any
    coupling: Rejection


def _joined(pair: Pair, step: Step, shared: jax.Array) -> Step:
    """A shared proposal was reached from two places, so its two copies may differ by rounding."""
    state, info = step
    together = shared & jnp.logical_and(*pair.both(info.accepted))
    return state._replace(position=select(together, pair.both(state.position)[0], state.position)), info


def _after_rejection(pair: Pair, step: Step, overlap: Overlap) -> Step:
    state, info = _joined(pair, step, overlap.shared)
    failed = overlap.exhausted | overlap.nonfinite | ~all_finite((overlap.first, overlap.second))
    return state, MaximalInfo(info, Rejection(failed))


def _gaussian_noise(key: Key, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    noise, (uniform,) = random.normal_and_uniform(key, like)
    return noise, uniform


def couple_common(kernel: Callable[[Any, Key], Step]) -> Couplings:
    """The coupling "common": the kernel's own step, with the same key for both chains."""
    return {"common": lambda pair, state, key: kernel(state, key)}


def couple_shifted(
    centre: Callable[[Any], jax.Array],
    move: Move,
    *,
    draw_noise: Callable[[Key, jax.Array], tuple[jax.Array, jax.Array]] = _gaussian_noise,
    log_density: Callable[[jax.Array], jax.Array] | None = None,
) -> Couplings:
    """The couplings "reflection" and "maximal" of a proposal A (centre(state) + noise), for a fixed matrix A.

    Both share the proposal as often as can be, and accept by one uniform. Otherwise the first mirrors the
    noise, which draws the chains together in any dimension, and the second draws it independently.

    Args:
        centre: `centre(state)` is the proposal's centre as a flat vector, in units of the noise.
        move: `move(state, noise, uniform)` is the kernel's step. It returns a named tuple with a `position`,
            and an info with `accepted`.
        draw_noise: `draw_noise(key, like)` gives the noise, standard normal by default, and the uniform.
        log_density: of any other noise, up to a constant. It is one number for a spherical law, or a term for
            each coordinate if they are independent and symmetric.
    """
    if (log_density is None) != (draw_noise is _gaussian_noise):
        raise TypeError("draw_noise and log_density describe one law. Give both, or neither for a Gaussian.")

    def log_ratio(noise: jax.Array, gap: jax.Array, total: bool = False) -> jax.Array:
        """Of the second chain's proposal to the first's, at the point that the first reaches by `noise`."""
        if log_density is None:
            return gaussian_log_ratio(noise, gap)
        first, second = (log_density(z).sum() if total else log_density(z) for z in (noise, noise + gap))
        return jnp.where(first == -jnp.inf, jnp.inf, second - first).astype(noise.dtype)

    def reflection(pair: Pair, state: Any, key: Key) -> Step:
        gap, (noise_key, share_key) = pair.difference(centre(state)), random.split(key)
        noise, uniform = draw_noise(noise_key, gap)
        ratio = log_ratio(noise, gap)
        shared = jnp.log(random.uniform(share_key, ratio.shape, noise.dtype)) <= ratio
        # Independent coordinates have no mirror across the gap, but each has its own.
        other = jnp.where(shared, noise + gap, -noise) if ratio.ndim else reflect(noise, gap, shared)
        return _joined(pair, move(state, pair.own(noise, other), uniform), shared.all())

    def maximal(pair: Pair, state: Any, key: Key) -> Step:
        gap, (noise_key, accept_key) = pair.difference(centre(state)), random.split(key)

        def draw(key: Key) -> tuple[jax.Array, jax.Array]:
            noise, _ = draw_noise(key, gap)
            return noise, noise - gap

        drawn = maximal_by_rejection(draw, lambda z: log_ratio(z, gap, True), noise_key, pair.max_proposals)
        noise, uniform = pair.own(drawn.first, drawn.second + gap), random.uniform(accept_key, (), gap.dtype)
        return _after_rejection(pair, move(state, noise, uniform), drawn)

    return {"reflection": reflection, "maximal": maximal}


def couple_sampled(
    draw: Callable[[Any, Key], PyTree], log_density: Callable[[Any, PyTree], jax.Array], move: Move
) -> Couplings:
    """The couplings "metropolis" and "maximal" of any proposal that can be drawn and evaluated.

    The first offers one chain's proposal to the other, as in `Pair.offer`. The second shares it somewhat more
    often, by a rejection loop. Both accept by one uniform.

    Args:
        draw: `draw(state, key)` is the proposed point y, in any coordinates that do not depend on the state.
        log_density: `log_density(state, y)` is log q(y | state); "maximal" needs it normalised. If y is a
            vector of independent coordinates, return a term for each. "metropolis" then shares them one by
            one, and so meets in many more dimensions.
        move: `move(state, y, uniform)` accepts or rejects y. It returns a named tuple with a `position` and
            a `logdensity`, and an info with `accepted`.
    """

    def moved(state: Any, y: PyTree, key: Key) -> Step:
        return move(state, y, random.uniform(key, dtype=state.logdensity.dtype))

    def metropolis(pair: Pair, state: Any, key: Key) -> Step:
        first_key, second_key, offer_key, accept_key = map(random.key_words, random.split(key, 4))
        drawn = draw(state, random.as_key(pair.own(first_key, second_key)))
        terms = jax.eval_shape(log_density, state, drawn)
        uniform = random.uniform(offer_key, terms.shape, terms.dtype)
        y, offer = pair.offer(drawn, lambda y: log_density(state, y), uniform)
        return _joined(pair, moved(state, y, accept_key), offer.accepted.all())

    def maximal(pair: Pair, state: Any, key: Key) -> Step:
        proposal_key, key = random.split(key)
        drawn = maximal_by_rejection(
            lambda key: pair.both(draw(state, key)),
            lambda y: -pair.difference(log_density(state, y).sum()),
            proposal_key,
            pair.max_proposals,
        )
        step = moved(state, pair.own(drawn.first, drawn.second), random.fold_in(key, 1))
        return _after_rejection(pair, step, drawn)

    return {"metropolis": metropolis, "maximal": maximal}
