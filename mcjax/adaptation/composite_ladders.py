"""Tuning one kernel apart for each coordinate of a sweep or level of a ladder, and the ladder itself."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.adaptation.composite import UnknownStart, part_tuner, tunes, update_where
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner, median, tuner_for
from mcjax.compose.parallel_tempering import ParallelTempering
from mcjax.compose.simulated_tempering import SimulatedTempering
from mcjax.compose.sweep import Sweep
from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree, evolve, select
from mcjax.core.tunable import Settings, member
from mcjax.mcmc.random_walk import RandomWalk


def _changes(old: Any, new: Any, path: tuple[str, ...] = ()) -> Settings:
    """What a tuner has replaced in a kernel, by path."""
    if new is old:
        return {}
    if isinstance(new, Kernel):
        pairs = {name: (vars(old)[name], value) for name, value in vars(new).items()}
    elif type(new) is tuple:
        pairs = {str(index): pair for index, pair in enumerate(zip(old, new, strict=True))}
    else:
        return {".".join(path): new}
    return {
        key: value for name, pair in pairs.items() for key, value in _changes(*pair, (*path, name)).items()
    }


class Memory(NamedTuple):
    members: PyTree
    """The inner tuner's memories, stacked."""
    ladder: PyTree


@dataclasses.dataclass(frozen=True)
class _MembersTuner(Tuner):
    """Runs the inner kernel's tuner once for each member, and puts what it finds into `settings`."""

    tuner: Tuner

    def _count(self, kernel: Any, states: Any) -> int:
        return len(kernel.betas)

    def _states(self, states: Any, index: jax.Array) -> Any:
        """A member's states. If they are not kept, another's will do, since no metric is fitted then."""
        return states.inner

    def _turn(self, info: Any, index: jax.Array) -> tuple[Any, Any]:
        """A member's info, and the chains in which it ran."""
        raise NotImplementedError

    def _over_members(self, work: Callable[..., Any], kernel: Any, memory: Memory) -> Any:
        def one(index: jax.Array, own: PyTree) -> Any:
            return work(member(kernel.kernel, kernel.settings, index), own, index)

        if not (leaves := jax.tree.leaves(memory.members)):
            return memory.members
        return jax.vmap(one)(jnp.arange(len(leaves[0])), memory.members)

    def _with_settings(self, method: Callable[..., Any], kernel: Any, memory: Memory) -> Any:
        tuned = (
            self._over_members(lambda part, own, _: _changes(part, method(part, own)), kernel, memory) or {}
        )
        inside_tuned = tuple(f"{path}." for path in tuned)
        kept = {path: rows for path, rows in kernel.settings.items() if not path.startswith(inside_tuned)}
        return self._with_ladder(evolve(kernel, settings=kept | tuned), memory.ladder)

    def _with_ladder(self, kernel: Any, ladder: PyTree) -> Any:
        return kernel

    def init(self, kernel: Any, states: Any) -> Memory:
        def one(index: jax.Array) -> PyTree:
            return self.tuner.init(member(kernel.kernel, kernel.settings, index), self._states(states, index))

        return Memory(jax.vmap(one)(jnp.arange(self._count(kernel, states))), ())

    def apply(self, kernel: Any, memory: Memory) -> Any:
        return self._with_settings(self.tuner.apply, kernel, memory)

    def freeze(self, kernel: Any, memory: Memory) -> Any:
        return self._with_settings(self.tuner.freeze, kernel, memory)

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        def one(part: Any, own: PyTree, index: jax.Array) -> PyTree:
            info, ran = self._turn(step.info, index)
            turn = Step(self._states(step.before, index), self._states(step.after, index), info)
            return update_where(ran, self.tuner, part, own, turn, stage)

        return memory._replace(members=self._over_members(one, kernel, memory))

    def is_unsettled(self, memory: Memory) -> Any:
        return tunes(self.tuner) and jax.vmap(self.tuner.is_unsettled)(memory.members).any()


def _column(tree: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:, index], tree)


class _SweepTuner(_MembersTuner):
    def _count(self, kernel: Sweep, states: Any) -> int:
        return kernel._count(jax.tree.map(lambda leaf: leaf[0], states.position))

    def _turn(self, info: Any, index: jax.Array) -> tuple[Any, Any]:
        visits = info.chosen == index
        first = jnp.arange(len(visits)), visits.argmax(1)
        return jax.tree.map(lambda leaf: leaf[first], info.parts), visits.any(1)


class _Rungs(NamedTuple):
    betas: jax.Array
    rejections: jax.Array
    """For each pair of neighbours, summed over this window's steps."""
    num_steps: jax.Array


def _respaced(betas: jax.Array, rejection: jax.Array) -> jax.Array:
    """The ladder with the same ends on which all neighbours would swap equally often (Syed et al. 2022)."""
    # For Gaussian energies, this is the distance between two levels, and distances add up.
    gaps = jax.lax.erf_inv(jnp.clip(rejection, 1e-3, 1 - 1e-4))
    barrier = jnp.concatenate([jnp.zeros(1, gaps.dtype), jnp.cumsum(gaps)])
    offset = jnp.where(betas[-1] > 0, 0, betas[-2] / 10)
    even = jnp.interp(jnp.linspace(0, barrier[-1], len(betas)), barrier, jnp.log(betas + offset))
    new = betas.at[1:-1].set(jnp.exp(even[1:-1]) - offset)
    return jnp.where(jnp.all(jnp.diff(new) < 0), new, betas)


class _ReplicaTuner(_MembersTuner):
    def _states(self, states: Any, index: jax.Array) -> Any:
        return _column(states.replicas, index)

    def _turn(self, info: Any, index: jax.Array) -> tuple[Any, Any]:
        return _column(info.levels, index), None

    def _with_ladder(self, kernel: Any, ladder: _Rungs) -> Any:
        return evolve(kernel, betas=ladder.betas)

    def init(self, kernel: Any, states: Any) -> Memory:
        betas = jnp.asarray(kernel.betas, float)
        return super().init(kernel, states)._replace(ladder=_Rungs(betas, 0 * betas[1:], jnp.zeros(())))

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        betas, rejections, num_steps = memory.ladder
        rungs = _Rungs(betas, rejections + 1 - step.info.swap_probability.mean(0), num_steps + 1)
        fresh = _Rungs(_respaced(betas, rungs.rejections / rungs.num_steps), 0 * rejections, 0 * num_steps)
        return (
            super()
            .update(kernel, memory, step, stage)
            ._replace(ladder=select(stage.ends_window, fresh, rungs))
        )


class _LevelTuner(_MembersTuner):
    """An excursion spends Zₖ exp(wₖ) moves at level k for each at level 0, so occupancies estimate Zₖ.

    The ladder's memory is the log of the sums that estimate Zₖ, up to a factor; the weights undo them.
    """

    def _turn(self, info: Any, index: jax.Array) -> tuple[Any, Any]:
        return _column(info.levels, index), info.visits[:, index] > 0

    def _with_ladder(self, kernel: Any, ladder: jax.Array) -> Any:
        return evolve(kernel, log_weights=ladder[0] - ladder)

    def init(self, kernel: Any, states: Any) -> Memory:
        given = jnp.asarray(kernel.log_weights, float)
        guess = (kernel.betas - 1) * jnp.nan_to_num(median(jnp, states.energy), posinf=0, neginf=0)
        return super().init(kernel, states)._replace(ladder=-jnp.where(jnp.any(given != 0), given, guess))

    def update(self, kernel: Any, memory: Memory, step: Step, stage: Stage) -> Memory:
        log_sums, log_masses = memory.ladder, memory.ladder - memory.ladder[0]
        occupancy = jax.nn.logsumexp(step.info.log_occupancy, axis=0) - jnp.log(len(step.info.visits))
        # At first the weights may be off by thousands, so they move by the logarithm of the error.
        rough = log_masses + (occupancy - occupancy[0]) / 4
        log_sums = jnp.where(stage.exploring, rough, jnp.logaddexp(log_sums, occupancy + log_masses))
        log_sums += jnp.where(
            stage.ends_window, jnp.log(10.0) - log_sums[0], 0
        )  # the past counts as ten steps
        log_sums = jnp.where(jnp.isfinite(log_sums).all(), log_sums, memory.ladder)
        return super().update(kernel, memory, step, stage)._replace(ladder=log_sums)


@tuner_for.register
def _(kernel: Sweep, options: Options) -> Tuner:
    target = options.target_acceptance
    if target is None and kernel.blocks is None and isinstance(kernel.kernel, RandomWalk):
        target = 0.44  # the optimum in one dimension
    tuner = part_tuner(kernel.kernel, UnknownStart("keep", target))
    return _SweepTuner(tuner) if tunes(tuner) else Tuner()


@tuner_for.register
def _(kernel: ParallelTempering, options: Options) -> Tuner:
    return _ReplicaTuner(part_tuner(kernel.kernel, UnknownStart(*options)))


@tuner_for.register
def _(kernel: SimulatedTempering, options: Options) -> Tuner:
    return _LevelTuner(part_tuner(kernel.kernel, UnknownStart("keep", options.target_acceptance)))
