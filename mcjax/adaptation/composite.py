"""Tuning the parts of composed kernels, each by the tuner of its own kind."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.adaptation.trajectory import TrajectoryTuner
from mcjax.adaptation.tuner import Options, Stage, Step, Tuner, tuner_for
from mcjax.compose.block import Block
from mcjax.compose.cycle import Cycle
from mcjax.compose.mixture import Mixture
from mcjax.compose.repeat import Repeat
from mcjax.compose.reversible_jump import ReversibleJump
from mcjax.compose.transformed import Transformed, bijection_of
from mcjax.core.pytree import PyTree, evolve, select
from mcjax.mcmc.hmc import HMC


class UnknownStart(Options):
    """Options for a part whose state before its last move is not on record."""


@dataclasses.dataclass(frozen=True)
class _FixedLengthTuner(TrajectoryTuner):
    """HMC's length is learned from both ends of a trajectory. With one end only, it keeps its first guess."""

    def _learn(self, kernel: Any, memory: Any, step: Step, stage: Stage) -> Any:
        # That guess is a quarter turn along the widest direction, which the draws alone show.
        length = super()._learn(kernel, memory, step, stage)._replace(log_ratio=memory.extra.length.log_ratio)
        return length._replace(log_duration=jnp.log(self._duration(length)))


def part_tuner(kernel: Any, options: Options) -> Tuner:
    if isinstance(options, UnknownStart) and isinstance(kernel, HMC):
        return _FixedLengthTuner(options)
    return tuner_for(kernel, options)


def tunes(tuner: Tuner) -> bool:
    return type(tuner) is not Tuner


def update_where(ran: Any, tuner: Tuner, kernel: Any, memory: PyTree, step: Step, stage: Stage) -> PyTree:
    """Update from the chains in which the part ran (all, for None). They stand in for the others."""
    if ran is None or not tunes(tuner):
        return tuner.update(kernel, memory, step, stage)
    chains, num_ran = jnp.arange(len(ran)), ran.sum()
    donors = jnp.argsort(~ran, stable=True)[chains % jnp.maximum(num_ran, 1)]
    step = jax.tree.map(lambda leaf: leaf[donors], step)

    def count_once(path: tuple[Any, ...], leaf: jax.Array) -> jax.Array:
        """A metric's estimate is trusted by the number of moves behind it."""
        is_move = path[-1:] == (jax.tree_util.GetAttrKey("accepted"),)
        return (leaf.T * (chains < num_ran)).T if is_move else leaf

    step = step._replace(info=jax.tree.map_with_path(count_once, step.info))
    return select(num_ran > 0, tuner.update(kernel, memory, step, stage), memory)


def _at(state: Any, position: PyTree) -> Any:
    return state._replace(position=position) if hasattr(state, "_replace") else state


@dataclasses.dataclass(frozen=True)
class _PartsTuner(Tuner):
    """Subclasses say where the parts are in the kernel and in its state, and what each did in a step."""

    tuners: tuple[Tuner, ...]

    def _kernels(self, kernel: Any) -> tuple[Any, ...]:
        return kernel.kernels

    def _rebuilt(self, kernel: Any, parts: tuple[Any, ...]) -> Any:
        return evolve(kernel, kernels=parts)

    def _states(self, states: Any) -> tuple[Any, ...]:
        return states.parts

    def _turn(self, kernel: Any, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        """The position from which a part set out, its info, and the chains in which it ran."""
        raise NotImplementedError

    def _each(self, kernel: Any, values: tuple[Any, ...]) -> Any:
        return zip(self.tuners, self._kernels(kernel), values, strict=True)

    def init(self, kernel: Any, states: Any) -> PyTree:
        return tuple(tuner.init(*given) for tuner, *given in self._each(kernel, self._states(states)))

    def apply(self, kernel: Any, memory: PyTree) -> Any:
        return self._rebuilt(
            kernel, tuple(tuner.apply(*given) for tuner, *given in self._each(kernel, memory))
        )

    def freeze(self, kernel: Any, memory: PyTree) -> Any:
        return self._rebuilt(
            kernel, tuple(tuner.freeze(*given) for tuner, *given in self._each(kernel, memory))
        )

    def update(self, kernel: Any, memory: PyTree, step: Step, stage: Stage) -> PyTree:
        memories = []
        for index, (tuner, part, own) in enumerate(self._each(kernel, memory)):
            start, info, ran = self._turn(kernel, index, step)
            turn = Step(_at(self._states(step.before)[index], start), self._states(step.after)[index], info)
            memories.append(update_where(ran, tuner, part, own, turn, stage))
        return tuple(memories)

    def is_unsettled(self, memory: PyTree) -> Any:
        return jnp.array(
            [tuner.is_unsettled(own) for tuner, own in zip(self.tuners, memory, strict=True)]
        ).any()


class _CycleTuner(_PartsTuner):
    def _turn(self, kernel: Cycle, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        return (step.after.parts[index - 1] if index else step.before).position, step.info[index], None


class _MixtureTuner(_PartsTuner):
    def _turn(self, kernel: Mixture, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        return step.before.position, step.info.parts[index], step.info.chosen == index


class _JumpTuner(_PartsTuner):
    def _kernels(self, kernel: ReversibleJump) -> tuple[Any, ...]:
        return tuple(kernel.models)

    def _rebuilt(self, kernel: ReversibleJump, parts: tuple[Any, ...]) -> Any:
        return evolve(kernel, models=parts)

    def _turn(self, kernel: ReversibleJump, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        start, info = step.before.position, step.info
        return (
            start["parameters"][index],
            info.parts[index],
            (start["model"] == index) & ~info.birth & ~info.death,
        )


class _WrapperTuner(_PartsTuner):
    def _kernels(self, kernel: Any) -> tuple[Any, ...]:
        return (kernel.kernel,)

    def _rebuilt(self, kernel: Any, parts: tuple[Any, ...]) -> Any:
        return evolve(kernel, kernel=parts[0])

    def _states(self, states: Any) -> tuple[Any, ...]:
        return (states.inner,)

    def _turn(self, kernel: Any, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        inward = (
            kernel.block.take if isinstance(kernel, Block) else lambda x: bijection_of(kernel, x).inverse(x)
        )
        return jax.tree.map(jnp.nan_to_num, jax.vmap(inward)(step.before.position)), step.info, None


class _RepeatTuner(_WrapperTuner):
    def _states(self, states: Any) -> tuple[Any, ...]:
        return (states,)

    def _turn(self, kernel: Repeat, index: int, step: Step) -> tuple[PyTree, Any, Any]:
        return step.before.position, step.info, None


def _of_parts(kind: type[_PartsTuner], kernels: Any, options: Options) -> Tuner:
    tuners = tuple(part_tuner(kernel, options) for kernel in kernels)
    return kind(tuners) if any(map(tunes, tuners)) else Tuner()


@tuner_for.register
def _(kernel: Cycle, options: Options) -> Tuner:
    return _of_parts(
        _CycleTuner, kernel.kernels, options if kernel.order == "fixed" else UnknownStart(*options)
    )


@tuner_for.register
def _(kernel: Mixture, options: Options) -> Tuner:
    return _of_parts(_MixtureTuner, kernel.kernels, options)


@tuner_for.register
def _(kernel: ReversibleJump, options: Options) -> Tuner:
    return _of_parts(_JumpTuner, kernel.models, options)


@tuner_for.register
def _(kernel: Block | Transformed, options: Options) -> Tuner:
    return _of_parts(_WrapperTuner, [kernel.kernel], options)


@tuner_for.register
def _(kernel: Repeat, options: Options) -> Tuner:
    return _of_parts(_RepeatTuner, [kernel.kernel], UnknownStart(*options))
