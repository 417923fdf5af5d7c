"""Moving resampled particles until they have forgotten where they were."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.compose.handover import cached_logdensity
from mcjax.core import random
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree, entries, ravel
from mcjax.core.random import Key
from mcjax.smc.moves import centre_and_spread

MAX_MOVES = 64
_CORRELATION = 0.2
_PLATEAU = 1.25  # doubling the moves doubles a diffusion's squared distance; within a mode it levels off


class Tally(NamedTuple):
    """What the moves of one stage did."""

    num_moves: jax.Array
    acceptance_probability: jax.Array
    """The mean over particles in the last move; NaN if the kernel reports none."""
    moved: jax.Array
    """The fraction of particles that ended somewhere else."""
    nonfinite: jax.Array


def any_nonfinite(info: Any) -> jax.Array:
    return jnp.array([False, *map(jnp.any, entries(info, "nonfinite"))]).any()


class Population:
    """Particles as (half, particle, ...), and the moves at one level."""

    def __init__(self, target: LogDensity, level: jax.Array, pools: PyTree, key: Key) -> None:
        self.target, self.level, self.pools, self.key = target, level, pools, key

    def _each(self, method: str, moves: Any, values: PyTree, turn: Any) -> Any:
        def half(index: jax.Array, pool: PyTree, values: PyTree, key: Key) -> Any:
            kernel = moves.kernel(self.target, pool, index, self.level)
            return jax.vmap(getattr(kernel, method))(
                values, random.split(key, len(jax.tree.leaves(values)[0]))
            )

        return jax.vmap(half)(jnp.arange(2), self.pools, values, random.split(random.fold_in(self.key, turn)))

    def _begin(self, moves: Any, positions: PyTree) -> tuple[Any, Any, Tally]:
        zero = jnp.zeros((), self.level.dtype)
        return (
            moves,
            self._each("init", moves, positions, 0),
            Tally(jnp.int32(0), zero, zero, jnp.asarray(False)),
        )

    def _move(self, moves: Any, states: Any, tally: Tally) -> tuple[Any, Any, Tally]:
        states, info = self._each("__call__", moves, states, tally.num_moves + 1)
        chances: list[Any] = [leaf.mean() for leaf in entries(info, "acceptance_probability")] or [jnp.nan]
        acceptance = jnp.asarray(sum(chances) / len(chances), self.level.dtype)
        nonfinite = tally.nonfinite | any_nonfinite(info)
        return (
            moves.adapted(acceptance, states, info),
            states,
            Tally(tally.num_moves + 1, acceptance, tally.moved, nonfinite),
        )

    def _end(self, tally: Tally, before: PyTree, after: PyTree) -> Tally:
        moved = (ravel(before, batch_axes=2) != ravel(after, batch_axes=2)).any(-1)
        return tally._replace(moved=moved.mean(dtype=self.level.dtype))

    def repeat(self, moves: Any, positions: PyTree, num_moves: int) -> tuple[Any, PyTree, Tally]:
        """The tuned moves, the last positions and the tally."""
        begun = self._begin(moves, positions)
        moves, states, tally = jax.lax.fori_loop(0, num_moves, lambda _, now: self._move(*now), begun)
        return moves, states.position, self._end(tally, positions, states.position)

    def chains(self, moves: Any, positions: PyTree, length: int) -> tuple[Any, PyTree, Tally]:
        """As `repeat`, but every state of each chain is kept, as (half, particle, state, ...)."""

        def step(now: Any, _: None) -> tuple[Any, PyTree]:
            now = self._move(*now)
            return now, now[1].position

        (moves, states, tally), later = jax.lax.scan(step, self._begin(moves, positions), length=length - 1)
        kept = jax.tree.map(
            lambda x, rest: jnp.moveaxis(jnp.concatenate([x[None], rest]), 0, 2), positions, later
        )
        return moves, kept, self._end(tally, positions, states.position)

    def decorrelate(self, moves: Any, positions: PyTree) -> tuple[Any, PyTree, Tally]:
        """As `repeat`, until each coordinate and the log density have decorrelated or levelled off."""

        def features(states: Any) -> jax.Array:
            rows = ravel((states.position, cached_logdensity(states)), batch_axes=2).astype(self.level.dtype)
            return rows.reshape(-1, rows.shape[-1])

        begun = self._begin(moves, positions)
        centre, spread = centre_and_spread(features(begun[1]))

        def bounded(states: Any) -> jax.Array:
            return jnp.nan_to_num(jnp.tanh((features(states) - centre) / (3 * spread)))

        first = bounded(begun[1])
        variance, enough = first.var(0), 1 - _CORRELATION - 2 / len(first) ** 0.5

        def step(loop: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
            now, earlier, settled = self._move(*loop[0]), *loop[1:]
            distance, count = jnp.mean((bounded(now[1]) - first) ** 2, axis=0) / 2, now[2].num_moves
            doubled = count & (count - 1) == 0
            settled |= (distance >= enough * variance) | (
                doubled & (count > 2) & (distance < _PLATEAU * earlier)
            )
            return now, jnp.where(doubled, distance, earlier), settled

        (moves, states, tally), _, _ = jax.lax.while_loop(
            lambda loop: ~loop[2].all() & (loop[0][2].num_moves < MAX_MOVES),
            step,
            (begun, jnp.zeros_like(variance), jnp.zeros(variance.shape, bool)),
        )
        return moves, states.position, self._end(tally, positions, states.position)
