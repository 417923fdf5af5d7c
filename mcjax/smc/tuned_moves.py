"""A given kernel as the move of an SMC sampler, tuned by warm-up's rules as the particles go."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.adaptation.population import RULES
from mcjax.adaptation.rule import Stage
from mcjax.adaptation.tuner import Memory, Tuner
from mcjax.core import random
from mcjax.core.kernel import Kernel, LogDensity
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, static
from mcjax.core.random import Key
from mcjax.core.tunable import Settings, with_settings
from mcjax.smc.feynman_kac import take
from mcjax.smc.rejuvenation import Population

_FIRST_MOVES = 30  # on the prior, which bring a step that is wrong by a factor of 1,000 into range


def _stage(refits: Any) -> Stage:
    """Every move is like the first of a window, so that the step keeps up with a target that narrows."""
    no = jnp.asarray(False)
    return Stage(jnp.asarray(100), jnp.asarray(4), jnp.asarray(1), no, refits, no, ~refits)


@pytree_dataclass
class TunedMoves:
    """The settings and the rules' memory have a row for each half of the particles."""

    move: Kernel
    settings: Settings
    memory: Memory
    refits: jax.Array
    """The next move is the first of its stage."""
    tuner: Tuner = static()

    @staticmethod
    def start(move: Kernel, acceptance: float, logprior: LogDensity, draws: PyTree, key: Key) -> "TunedMoves":
        halves = jax.tree.map(lambda x: x[: len(x) // 2 * 2].reshape(2, -1, *x.shape[1:]), draws)
        tuner, kernel, yes = (
            Tuner(RULES, "auto", acceptance),
            move.retarget(lambda _: logprior),
            jnp.asarray(True),
        )

        def first(positions: PyTree) -> tuple[Settings, Memory]:
            states = jax.vmap(lambda position: kernel.init(position, key))(positions)
            memory, advice = tuner.init(move, states, _stage(yes))
            return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), (advice.settings, memory))

        moves = TunedMoves(move, *jax.vmap(first)(halves), yes, tuner)  # type: ignore[call-arg]
        population = Population(logprior, jnp.zeros(()), halves, random.fold_in(key, 0))
        return population.repeat(moves, halves, _FIRST_MOVES)[0]

    def fitted(self, target: LogDensity, pools: PyTree) -> "TunedMoves":
        return evolve(self, refits=jnp.asarray(True))

    def kernel(self, target: LogDensity, pool: PyTree, half: jax.Array, level: jax.Array) -> Kernel:
        precision = jnp.result_type(jnp.float32, *jax.tree.leaves(pool))
        own = jax.tree.map(
            lambda x: x.astype(precision) if jnp.issubdtype(x.dtype, jnp.floating) else x,
            take(self.settings, half),
        )
        return with_settings(self.move, own).retarget(lambda _: target)

    def adapted(self, acceptance: jax.Array, states: Any, info: Any) -> "TunedMoves":
        def learn(settings: Settings, memory: Memory, states: Any, info: Any) -> tuple[Settings, Memory]:
            kernel = with_settings(self.move, settings)
            new, advice = self.tuner.update(memory, kernel, states, info, _stage(self.refits))
            return jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype),
                (settings | advice.settings, new),
                (settings, memory),
            )

        # Each half goes on with what the other has shown.
        learned = jax.vmap(learn)(self.settings, self.memory, states, info)
        settings, memory = jax.tree.map(lambda rows: rows[::-1], learned)
        return evolve(self, settings=settings, memory=memory, refits=jnp.asarray(False))
