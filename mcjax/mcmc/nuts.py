"""The No-U-Turn sampler, built one leapfrog step at a time."""

from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric, PRNGKey

from mcjax import parts, random
from mcjax.mcmc.hmc import MEETING_STEP
from mcjax.mcmc.integrators import Leapfrog
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.parts import (
    GradientKernel,
    GradientState,
    Hamiltonian,
    LogDensity,
    LoopKernel,
    PhasePoint,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
    static,
)


class NUTSInfo(NamedTuple):
    accepted: jax.Array
    """The chain left its starting point."""
    acceptance_probability: jax.Array
    """The mean of min(1, exp(−ΔH)) over the trajectory."""
    nonfinite: jax.Array
    diverged: jax.Array
    exhausted: jax.Array
    """The tree reached `max_depth` before it turned."""
    energy: jax.Array
    tree_depth: jax.Array
    num_gradients: jax.Array
    left_support: Any = None  # the default lets an earlier release's pickles load


class _Candidate(NamedTuple):
    """A point drawn from a stretch of the trajectory, and that stretch's total weight."""

    state: GradientState
    energy: jax.Array
    log_weight: jax.Array


class _Marks(NamedTuple):
    """Row k describes the open subtree of 2**k points."""

    first: jax.Array  # the momentum at its first point
    previous: jax.Array  # the momentum one point earlier
    total: jax.Array  # the sum of its momenta so far


class _Tree(NamedTuple):
    key: jax.Array  # point i draws from its stream i
    initial_energy: jax.Array
    initial_kinetic: jax.Array
    head: PhasePoint  # the end that grows
    tail: PhasePoint
    step_size: jax.Array  # negative when growing back in time
    is_last: jax.Array  # the doubling under way
    marks: _Marks
    chosen: _Candidate  # from the finished doublings
    pending: _Candidate  # from the doubling under way
    done: jax.Array
    info: NUTSInfo  # until the end, acceptance_probability holds a sum, and diverged any failure


def _turned(marks: _Marks, momentum: jax.Array, index: jax.Array) -> jax.Array:
    """For each k, whether point `index` shows a U-turn in the open subtree of 2**k points.

    As in Stan, each half is also tested with the nearest point of the other half, because a turn
    that falls between the halves would go unseen on a nearly Gaussian target.
    """

    def turns(total: jax.Array, first: jax.Array) -> jax.Array:
        return (jnp.sum(total * first, -1) <= 0) | (jnp.sum(total * momentum, -1) <= 0)

    sizes = 2 ** np.arange(len(marks.first), dtype=np.int32)
    num_points = (index & (sizes - 1)) + 1
    complete, past_half = (num_points == sizes) & (sizes > 1), (num_points == sizes // 2 + 1) & (sizes > 1)
    so_far, from_previous = (
        turns(marks.total, marks.first),
        turns(marks.total + marks.previous, marks.previous),
    )
    second_half = jnp.concatenate([from_previous[:1], from_previous[:-1]])
    return (complete | past_half) & so_far | complete & second_half


@pytree_dataclass
class NUTS(GradientKernel, LoopKernel):
    """Double a trajectory until it turns back, and draw a point from it with weight exp(−H).

    This is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017). Under `mcjax.run`,
    chains do not wait for one another's trees.

    Args:
        logdensity: log π, up to a constant.
        step_size: the integrator's step ε.
        metric: the inverse mass matrix; see `Metric`.
        max_depth: the most doublings, so a step costs under 2**max_depth gradients.
        integrator: as for `HMC`.

    >>> kernel = NUTS(lambda x: -0.5 * x @ x, step_size=0.5)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> bool(info.diverged)
    False
    """

    logdensity: LogDensity
    step_size: Numeric
    _: KW_ONLY
    metric: Any = None
    max_depth: int = static(default=10)
    integrator: Any = field(default_factory=Leapfrog)

    tunable = Tunable(acceptance=0.8, fields=("integrator.frequency",))

    def __post_init__(self) -> None:
        super().__post_init__()
        parts.check_function("integrator", self.integrator)
        settle(self, max_depth=parts.check_count("max_depth", self.max_depth))
        if self.max_depth > 30:
            raise ValueError(f"max_depth counts doublings and must be at most 30, but is {self.max_depth}.")

    def ways_to_couple(self) -> parts.Couplings:
        """By the same random numbers, which draw the chains together, but never to one point."""
        return parts.couple_common(self)

    def meeting_kernel(self) -> RandomWalk:
        """The short walk that follows each coupled trajectory, in which the chains can meet."""
        return RandomWalk(self.logdensity, self.step_size * MEETING_STEP, metric=self.metric)

    def begin(self, state: GradientState, key: PRNGKey) -> _Tree:
        x = ravel(state.position)
        momentum = random.normal(random.fold_in(key, 0), x.shape, x.dtype)
        point = Hamiltonian(self.logdensity, self.metric, state.position).enter(state, momentum)
        energy, zero, no = point.energy, jnp.zeros_like(point.energy), jnp.asarray(False)
        start = _Candidate(state, energy, log_weight=zero)
        rows = jnp.broadcast_to(momentum, (self.max_depth + 1, x.size))
        return _Tree(
            key=parts.key_words(key),
            initial_energy=energy,
            initial_kinetic=jnp.sum(momentum**2) / 2,
            head=point,
            tail=point,
            step_size=jnp.asarray(self.step_size, x.dtype),
            is_last=no,
            marks=_Marks(rows, rows, rows),
            chosen=start,
            pending=start,
            done=no,
            info=NUTSInfo(no, zero, no, no, no, energy, jnp.int32(0), jnp.int32(0), no),
        )

    def iterate(self, tree: _Tree) -> _Tree:
        info = tree.info
        index = info.num_gradients + 1  # of the new point; the start is point 0
        opens, closes = index & (index - 1) == 0, index & (index + 1) == 0  # a doubling
        depth = info.tree_depth + opens
        coin, pick, merge = random.uniform(random.fold_in(tree.key, index), (3,), tree.step_size.dtype)

        # A new doubling grows from either end with equal chance.
        reverse = opens & (coin < 0.5)
        head, tail = parts.select(reverse, (tree.tail, tree.head), (tree.head, tree.tail))
        step_size = jnp.where(reverse, -tree.step_size, tree.step_size)
        hamiltonian = Hamiltonian(self.logdensity, self.metric, tree.chosen.state.position)
        point = self.integrator(hamiltonian, head, step_size)
        energy = point.energy
        error = energy - tree.initial_energy
        diverged = ~(jnp.isfinite(error) & (error < hamiltonian.divergence))
        log_weight = jnp.where(diverged, -jnp.inf, -error)

        # Within a doubling, points are drawn in proportion to their weights.
        log_total = jnp.logaddexp(jnp.where(opens, -jnp.inf, tree.pending.log_weight), log_weight)
        new = _Candidate(hamiltonian.leave(point), energy, log_total)
        pending = parts.select(
            pick < jnp.exp(log_weight - log_total), new, tree.pending._replace(log_weight=log_total)
        )

        # The subtree that spans the whole trajectory begins at the tail.
        levels = np.arange(self.max_depth + 1, dtype=np.int32)
        begins, whole = (index & (2**levels - 1) == 0)[:, None], (levels == depth)[:, None]
        marks = _Marks(
            jnp.where(whole, tail.momentum, jnp.where(begins, point.momentum, tree.marks.first)),
            jnp.where(begins, head.momentum, tree.marks.previous),
            jnp.where(begins, 0, tree.marks.total) + point.momentum,
        )
        turned = _turned(marks, point.momentum, index)
        discarded = diverged | jnp.any(turned & (levels < depth))
        is_last = tree.is_last | jnp.any(turned)  # a turn of the whole trajectory lets its doubling finish
        stopped = discarded | (closes & is_last)

        # A sound doubling is favoured over all before it, which carries the chain further.
        jumps = closes & ~discarded & (merge < jnp.exp(log_total - tree.chosen.log_weight))
        merged = jnp.where(closes, jnp.logaddexp(tree.chosen.log_weight, log_total), tree.chosen.log_weight)
        chosen = parts.select(jumps, pending, tree.chosen)._replace(log_weight=merged)
        exhausted = closes & (depth == self.max_depth) & ~stopped
        info = info._replace(
            accepted=info.accepted | jumps,
            acceptance_probability=info.acceptance_probability + jnp.exp(jnp.minimum(log_weight, 0)),
            diverged=diverged,
            exhausted=exhausted,
            energy=chosen.energy,
            tree_depth=depth,
            num_gradients=index,
        )
        return tree._replace(
            head=point,
            tail=tail,
            step_size=step_size,
            is_last=is_last,
            marks=marks,
            chosen=chosen,
            pending=pending,
            done=stopped | exhausted,
            info=info,
        )

    def done(self, tree: _Tree) -> jax.Array:
        return tree.done

    def finish(self, tree: _Tree) -> tuple[GradientState, NUTSInfo]:
        total = tree.info.acceptance_probability
        mean = total / tree.info.num_gradients.astype(total.dtype)
        failure = tree.head.explain(tree.info.diverged, tree.initial_kinetic)
        return tree.chosen.state, tree.info._replace(acceptance_probability=mean, **failure._asdict())
