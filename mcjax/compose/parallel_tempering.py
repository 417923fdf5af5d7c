"""Parallel tempering (replica exchange)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from mcjax.compose.auxiliary import estimator_key, with_estimator_key
from mcjax.compose.contracts import PartState
from mcjax.compose.temperature import Ladder, Temper
from mcjax.compose.transformed import Pullback
from mcjax.core import checks, random
from mcjax.core.accept import accept
from mcjax.core.kernel import Kernel, LogDensity, State, nested
from mcjax.core.pytree import PyTree, pytree_dataclass
from mcjax.core.random import Key
from mcjax.core.tunable import Part, Tunable, made_of

_UNSEEN, _OUTWARD, _HOMEWARD = 0, 1, 2

_MOVING_TARGET = (
    "ParallelTempering cannot follow a target that changes between steps, as in a Block, a Sweep, "
    "SimulatedTempering or SMC: its hot replicas would lag behind and bias the draws. Put those kernels "
    "inside ParallelTempering, or use SimulatedTempering in its place."
)


class ReplicaState(NamedTuple):
    position: PyTree
    """The cold chain's."""
    replicas: PartState
    """The inner kernel's states, stacked over the levels."""
    energies: jax.Array
    parity: jax.Array
    """Whether the next swaps are among the even pairs (0) or the odd ones (1)."""
    legs: jax.Array
    """The leg of a round trip that each level's replica is on."""
    round_trips: jax.Array
    """How many times a replica has gone from the cold level to the hottest and back."""


class ReplicaInfo(NamedTuple):
    levels: Any
    """The inner kernel's info, stacked over the levels."""
    swapped: jax.Array
    """For each level, whether it received another level's replica."""
    swap_probability: jax.Array
    """For each pair of neighbours, the chance that a swap would be accepted, proposed or not."""
    round_trip: jax.Array
    """Whether a replica completed a round trip in this step."""


@pytree_dataclass
class ParallelTempering(Ladder):
    """One replica at each inverse temperature, on π^β. Swaps bring the hot ones' travels to the cold one.

    A step swaps replicas i and j with probability min(1, exp[(βᵢ − βⱼ)(Eᵢ − Eⱼ)]), where E = −log π, and
    then moves each by the kernel. Every replica starts at the given position, and the draws are the
    cold chain's. `state.round_trips` counts the journeys from cold to hottest and back: few of them mean
    that the modes' masses are not to be trusted, but many do not prove them right. `run` checks the masses
    against the density, and warns. The target must stay fixed, so it cannot lie inside a `Block`, a `Sweep`
    or `SimulatedTempering`, nor be a move of SMC: put those inside it.

    Args:
        kernel: a kernel on π.
        betas: the ladder, strictly decreasing from 1.
        swaps: "even_odd" tries all even pairs of neighbours, then at the next step all odd ones, so that
            replicas keep their direction (Syed et al. 2022). "random_pair" tries one pair of any two levels.
        reference: log π₀, such as the prior. The levels are then π^β π₀^(1−β), and β may reach 0.
        settings: fields of the kernel that differ between levels: `{"scale": 1 / np.sqrt(betas)}`.

    >>> import mcjax
    >>> wells = lambda x: -20 * (x**2 - 1) ** 2
    >>> kernel = ParallelTempering(mcjax.RandomWalk(wells, 0.4), [1, 0.3, 0.1, 0.03])
    >>> state, (draws, info) = mcjax.scan(kernel, kernel.init(1.0, 0), 1, 2000)
    >>> bool(0.3 < (draws < 0).mean() < 0.7), bool(state.round_trips > 100)
    (True, True)
    """

    kernel: Kernel
    betas: Any
    _: KW_ONLY
    swaps: str = "even_odd"
    reference: LogDensity | None = None
    settings: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("swaps", self.swaps, ("even_odd", "random_pair"))

    @property
    def tunable(self) -> Tunable | None:
        levels = Part(
            "kernel",
            states=lambda states: states.replicas,
            info=lambda info: info.levels,
            members=lambda _: len(self.betas),
        )
        return made_of(levels, fields=("betas",))

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        if not isinstance(transform, Temper | Pullback):
            raise TypeError(_MOVING_TARGET)
        return super().retarget(transform)

    def init(self, position: PyTree, key: Key) -> ReplicaState:
        position, levels = self.cast(position), self._levels
        replicas = jax.vmap(lambda level, key: self._at(level).init(position, key))(
            levels, random.split(key, len(levels))
        )
        legs = jnp.where(levels == 0, _OUTWARD, _UNSEEN).astype(jnp.int32)
        return self._state(replicas, jnp.int32(0), legs, jnp.int32(0))

    def refresh(self, state: ReplicaState, position: PyTree, key: Key) -> ReplicaState:
        positions = jax.tree.map(
            lambda all, cold: jnp.asarray(all).at[0].set(cold), state.replicas.position, position
        )
        replicas = jax.vmap(lambda level, *arguments: self._at(level).refresh(*arguments))(
            self._levels, state.replicas, positions, random.split(key, len(self.betas))
        )
        return self._state(replicas, state.parity, state.legs, state.round_trips)

    def __call__(self, state: ReplicaState, key: Key) -> tuple[ReplicaState, ReplicaInfo]:
        levels, (pair_key, swap_key, move_key) = self._levels, random.split(key, 3)
        partners = self._partners(state.parity, pair_key)
        uniforms = random.uniform(swap_key, levels.shape, state.energies.dtype)[jnp.minimum(levels, partners)]
        sources, _ = self._swap(state.energies, levels, partners, uniforms)
        _, neighbours = self._swap(state.energies, levels[:-1], levels[1:], uniforms[:-1])

        def move(
            level: jax.Array, replica: PartState, position: PyTree, energy: jax.Array, key: Key
        ) -> tuple[PartState, Any]:
            replica = self._enter(level, replica, position, energy, random.fold_in(key, 1))
            return self._at(level)(replica, random.fold_in(key, 0))

        # What the energy depends on changes levels. The rest of a state, such as a momentum, stays.
        travellers = (state.replicas.position, estimator_key(state.replicas), state.energies, state.legs)
        positions, noise, energies, legs = jax.tree.map(lambda leaf: jnp.asarray(leaf)[sources], travellers)
        replicas = with_estimator_key(state.replicas, noise)
        replicas, infos = jax.vmap(move)(
            levels, replicas, positions, energies, random.split(move_key, len(levels))
        )
        home = legs[0] == _HOMEWARD
        legs = jnp.where((levels == levels[-1]) & (legs == _OUTWARD), _HOMEWARD, legs).at[0].set(_OUTWARD)
        state = self._state(replicas, 1 - state.parity, legs, state.round_trips + home)
        return state, ReplicaInfo(infos, sources != levels, neighbours.acceptance_probability, home)

    @property
    def _levels(self) -> jax.Array:
        return jnp.arange(len(self.betas), dtype=jnp.int32)

    def _state(self, replicas: PartState, *travels: jax.Array) -> ReplicaState:
        cold = jax.tree.map(lambda leaf: leaf[0], replicas.position)
        return ReplicaState(cold, replicas, jax.vmap(self._energy)(self._levels, replicas), *travels)

    def _partners(self, parity: jax.Array, key: Key) -> jax.Array:
        """The level with which each level would swap; itself for one that sits out."""
        levels, count = self._levels, len(self.betas)
        if self.swaps == "even_odd":
            return jnp.clip(jnp.where(levels % 2 == parity, levels + 1, levels - 1), 0, count - 1)
        first, second = jnp.argsort(random.uniform(key, (count,)))[:2].astype(levels.dtype)
        return jnp.where(levels == first, second, jnp.where(levels == second, first, levels))

    def _swap(
        self, energies: jax.Array, own: jax.Array, other: jax.Array, uniforms: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The level whose replica each of `own` ends up with."""
        betas, energies = jnp.asarray(self.betas, energies.dtype), jnp.asarray(energies)
        log_ratio = (betas[own] - betas[other]) * (energies[own] - energies[other])
        zero = jnp.zeros_like(log_ratio)
        kept, info = accept(State(own, zero), State(other, zero), log_ratio, uniforms)
        return kept.position, info


def refuse_replicas(kernel: Kernel) -> None:
    """For a kernel whose target will change between steps."""
    if any(isinstance(part, ParallelTempering) for part in nested(kernel)):
        raise TypeError(_MOVING_TARGET)
