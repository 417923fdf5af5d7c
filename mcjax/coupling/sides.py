"""Coupled steps, written for one side of the pair.

Both chains run the plain kernel's code under one `vmap`, with one key. That alone is the coupling by
common random numbers, and it lets `Cycle`, `Mixture` and `Block` serve pairs as they stand. A step
that needs the other chain asks for it with `both`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.compose.gibbs import Gibbs
from mcjax.compose.mixture import ProposalMixture
from mcjax.core import checks, random
from mcjax.core.accept import accept
from mcjax.core.kernel import State, evaluate
from mcjax.core.positions import conform
from mcjax.core.pytree import PyTree, evolve, ravel, select
from mcjax.core.random import Key
from mcjax.coupling.distributions import CoupledDraw, gaussian_log_ratio, maximal_by_rejection, reflect
from mcjax.coupling.errors import NoCouplingError
from mcjax.mcmc.autoregressive import Autoregressive
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.metropolis_hastings import MetropolisHastings
from mcjax.mcmc.random_walk import RandomWalk

PAIR = "mcjax_pair"
Step = tuple[Any, Any]


class Rejection(NamedTuple):
    exhausted: jax.Array


class MaximalInfo(NamedTuple):
    step: Any
    coupling: Rejection


def halves(stacked: PyTree) -> tuple[PyTree, PyTree]:
    return jax.tree.map(lambda leaf: leaf[0], stacked), jax.tree.map(lambda leaf: leaf[1], stacked)


def both(value: PyTree) -> tuple[PyTree, PyTree]:
    """What the first chain and the second chain each have for `value`."""
    return halves(jax.lax.all_gather(value, PAIR))


def own(first: PyTree, second: PyTree) -> PyTree:
    return select(jax.lax.axis_index(PAIR) == 0, first, second)


def difference(value: jax.Array) -> jax.Array:
    first, second = both(value)
    return first - second


def _with_rejection(step: Step, draw: CoupledDraw) -> Step:
    return step[0], MaximalInfo(step[1], Rejection(draw.exhausted | draw.nonfinite))


def common(side: Any, state: Any, key: Key) -> Step:
    return side.kernel(state, key)


def supplied(side: Any, state: Any, key: Key) -> Step:
    """A coupling that the user wrote for whole pairs."""
    kernel = side.unwrapped
    with checks.traceable("The coupling"):
        if callable(side.coupling):
            steps = side.coupling(kernel, *both(state), key)
        else:
            steps = kernel.coupled_step(*both(state), key)
    if not (
        type(steps) is tuple and len(steps) == 2 and all(type(s) is tuple and len(s) == 2 for s in steps)
    ):
        raise TypeError("A coupling must return ((first state, first info), (second state, second info)).")
    return own(*steps)


class _Shifted(NamedTuple):
    """Two proposals that differ by a shift: each is its own centre plus the same kind of noise."""

    gap: jax.Array
    """The first centre minus the second, in units of the noise."""
    noise: Callable[[Key], tuple[jax.Array, jax.Array]]
    """Draws the noise, and the uniform of the accept step."""
    log_ratio: Callable[[jax.Array], jax.Array]
    """The noise's log density at noise + gap, minus that at noise."""
    in_cube: bool = False


def _walk_proposals(kernel: RandomWalk, state: State) -> _Shifted:
    x = ravel(state.position)
    gap = kernel.metric.whiten(difference(x) / jnp.asarray(kernel.scale, x.dtype).ravel())

    def log_ratio(noise: jax.Array) -> jax.Array:
        if kernel.increments == "uniform":
            under_second = jnp.where(jnp.all(abs(noise + gap) <= 1), 0, -jnp.inf)
            return jnp.where(jnp.all(abs(noise) <= 1), under_second, jnp.inf).astype(x.dtype)
        if kernel.increments == "student_t":
            freedom = jnp.asarray(kernel.degrees_of_freedom, x.dtype)
            growth = (freedom + jnp.sum((noise + gap) ** 2)) / (freedom + jnp.sum(noise**2))
            return -(freedom + x.size) / 2 * jnp.log(growth)
        return gaussian_log_ratio(noise, gap)

    return _Shifted(gap, lambda key: kernel._noise(key, x), log_ratio, kernel.increments == "uniform")


def _langevin_proposals(kernel: MALA, state: Any) -> _Shifted:
    x = ravel(state.position)
    h = jnp.asarray(kernel.step_size, x.dtype)
    gap = (kernel.metric.whiten(difference(x)) + h * difference(kernel._force(state))) / jnp.sqrt(2 * h)
    return _gaussian_proposals(gap)


def _autoregressive_proposals(kernel: Autoregressive, state: State) -> _Shifted:
    x = ravel(state.position)
    coefficient = jnp.asarray(kernel.coefficient, x.dtype)
    scale = jnp.sqrt(1 - coefficient**2) if kernel.scale is None else jnp.asarray(kernel.scale, x.dtype)
    return _gaussian_proposals(
        kernel.metric.whiten(jnp.dot(coefficient, difference(x), precision="highest")) / scale
    )


def _gaussian_proposals(gap: jax.Array) -> _Shifted:
    def noise(key: Key) -> tuple[jax.Array, jax.Array]:
        normals, (uniform,) = random.normal_and_uniform(key, gap)
        return normals, uniform

    return _Shifted(gap, noise, lambda noise: gaussian_log_ratio(noise, gap))


def _proposals(kernel: Any, state: Any) -> _Shifted:
    if isinstance(kernel, RandomWalk):
        return _walk_proposals(kernel, state)
    return (_langevin_proposals if isinstance(kernel, MALA) else _autoregressive_proposals)(kernel, state)


def _move(kernel: Any, state: Any, noise: jax.Array, uniform: jax.Array, shared: jax.Array) -> Step:
    state, info = kernel._move(state, noise, uniform)
    # A shared proposal was reached from two centres, so its two copies differ by rounding.
    together = shared & jnp.logical_and(*both(info.accepted))
    return state._replace(position=select(together, both(state.position)[0], state.position)), info


def reflection(side: Any, state: Any, key: Key) -> Step:
    """Maximally coupled proposals, which mirror each other when they differ, and one accept uniform."""
    proposals = _proposals(side.kernel, state)
    noise_key, share_key = random.split(key)
    noise, uniform = proposals.noise(noise_key)
    if proposals.in_cube:  # a cube has no mirror across the gap, but each coordinate has one
        reached = abs(noise + proposals.gap) <= 1
        shared, other = reached.all(), jnp.where(reached, noise + proposals.gap, -noise)
    else:
        shared = jnp.log(random.uniform(share_key, dtype=noise.dtype)) <= proposals.log_ratio(noise)
        other = reflect(noise, proposals.gap, shared)
    return _move(side.kernel, state, own(noise, other), uniform, shared)


def maximal_shift(side: Any, state: Any, key: Key) -> Step:
    """Maximally coupled proposals, which are independent when they differ, and one accept uniform."""
    proposals = _proposals(side.kernel, state)
    noise_key, accept_key = random.split(key)

    def draw(key: Key) -> tuple[jax.Array, jax.Array]:
        noise, _ = proposals.noise(key)
        return noise, noise - proposals.gap

    pair = maximal_by_rejection(draw, proposals.log_ratio, noise_key, side.max_proposals)
    noise, uniform = (
        own(pair.first, pair.second + proposals.gap),
        random.uniform(accept_key, (), pair.first.dtype),
    )
    return _with_rejection(_move(side.kernel, state, noise, uniform, pair.met), pair)


def _reads_position(function: Callable[[PyTree], Any], position: PyTree) -> bool:
    program = jax.make_jaxpr(lambda x: function(x))(position).jaxpr
    used = [*program.outvars, *(variable for equation in program.eqns for variable in equation.invars)]
    return not {*map(id, used)}.isdisjoint(map(id, program.invars))


def maximal_proposal(side: Any, state: State, key: Key) -> Step:
    """The same, for the user's own proposal."""
    kernel: MetropolisHastings = (
        side.kernel._as_one() if isinstance(side.kernel, ProposalMixture) else side.kernel
    )
    proposal_key, key = random.split(key)

    def draw(position: PyTree, key: Key) -> PyTree:
        with checks.traceable("draw_proposal"):
            return conform("draw_proposal", kernel.draw_proposal(position, key), position)

    # A Hastings ratio forgives the loss of a symmetric factor, but here it would bias the second chain.
    if (
        kernel is side.kernel
        and not _reads_position(lambda x: kernel._log_q(state.position, x), state.position)
        and _reads_position(lambda x: draw(x, key), state.position)
    ):
        raise NoCouplingError(
            "draw_proposal reads x, but log_proposal(y, x) does not. A coupling needs the whole of "
            "log q(y | x), with the terms that cancel from the Hastings ratio. If the proposal really "
            "ignores x, use Independence."
        )
    pair = maximal_by_rejection(
        lambda key: both(draw(state.position, key)),
        lambda y: -difference(kernel._log_q(y, state.position)),
        proposal_key,
        side.max_proposals,
    )
    return _with_rejection(
        evolve(kernel, draw_proposal=lambda *_: own(pair.first, pair.second))(state, key), pair
    )


def metropolis(side: Any, state: Any, key: Key) -> Step:
    """Gibbs draws X ~ p and Y ~ q, after which the second chain may take X in place of Y.

    It does so by a Metropolis step with proposal p and target q, which keeps Y's law. The conditionals'
    constants cancel from that ratio, so the joint density is all that it needs.
    """
    kernel: Gibbs = side.kernel
    first_key, second_key, accept_key = random.split(key, 3)
    drawn, info = kernel(state, random.as_key(own(*map(random.key_words, (first_key, second_key)))))

    def weighed(block: PyTree) -> State:
        logdensity = evaluate(side.kernel.logdensity, kernel.block.put(state.position, block)).logdensity
        return State(block, -difference(logdensity))

    offered, held = map(weighed, both(kernel.block.take(drawn.position)))
    uniform = random.uniform(accept_key, dtype=held.logdensity.dtype)
    kept, verdict = accept(held, offered, 0.0, uniform)
    position = kernel.block.put(state.position, own(offered.position, kept.position))
    return drawn._replace(position=position), info._replace(nonfinite=info.nonfinite | verdict.nonfinite)
