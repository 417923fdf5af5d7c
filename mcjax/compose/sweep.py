"""A kernel on each coordinate in turn, as one loop."""

from dataclasses import KW_ONLY
from operator import getitem
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.block import Block, Wrapper
from mcjax.compose.bounds import within_bounds
from mcjax.compose.gibbs import Gibbs, conditional
from mcjax.compose.handover import BlockState, ChoiceInfo, cached_logdensity, with_logdensity
from mcjax.compose.selection import Selection
from mcjax.compose.settings import as_settings, check_rows
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, as_kernel, nested
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel, settle, size, static, unravel_like
from mcjax.core.random import Key
from mcjax.core.tunable import Part, Tunable, made_of, member
from mcjax.mcmc.ensemble import EnsembleKernel
from mcjax.mcmc.random_walk import RandomWalk

ORDERS = ("fixed", "palindromic", "permuted", "random")


@pytree_dataclass
class _Coordinates(Selection):
    """Entries of the flattened position. The indices may be traced."""

    index: jax.Array

    @property
    def turn(self) -> tuple[jax.Array, ...]:
        return (self.index,)

    def take(self, position: PyTree) -> PyTree:
        return ravel(position)[self.index]

    def put(self, position: PyTree, block: PyTree) -> PyTree:
        return unravel_like(position)(ravel(position).at[self.index].set(block))


@pytree_dataclass
class Sweep(Wrapper):
    """Apply a kernel to each coordinate in turn. Compile time does not grow with the dimension.

    The kernel is built on the joint density, and sees one coordinate as its position. Both
    `info.chosen`, the coordinate, and `info.parts`, the kernel's info, have one row for each update.

    Args:
        kernel: a kernel on the joint density, or `Gibbs(draw_conditional)` with
            `draw_conditional(position, index, key)`.
        order: "fixed"; "palindromic" (there and back); "permuted" (a new order at every step); or
            "random" (as many updates as coordinates, each drawn uniformly).
        blocks: an integer array whose rows are the sets of coordinates to visit, in place of single
            ones. Indices count through the flattened position, dicts by sorted key.
        settings: fields of the kernel that differ between coordinates: `{"scale": [0.1, 5.0]}`.

    >>> import mcjax
    >>> kernel = Sweep(mcjax.RandomWalk(lambda x: -0.5 * x @ x, scale=2.4))
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(jnp.zeros(500), 0), jax.random.key(1))
    >>> info.parts.accepted.shape
    (500,)
    """

    kernel: Kernel
    _: KW_ONLY
    order: str = "fixed"
    blocks: Any = None
    settings: Any = None
    _reach: int = static(init=False, repr=False)

    def __post_init__(self) -> None:
        kernel = as_kernel(self.kernel)
        if any(isinstance(part, EnsembleKernel) for part in nested(kernel)):
            raise TypeError("Sweep would split an ensemble's walkers. Move named entries with Block instead.")
        checks.choice("order", self.order, ORDERS)
        settle(
            self, kernel=kernel, blocks=_as_blocks(self.blocks), settings=as_settings(kernel, self.settings)
        )
        # Inside jit the indices are traced, so their range is noted now.
        settle(
            self, _reach=0 if self.blocks is None or checks.is_traced(self.blocks) else int(self.blocks.max())
        )

    @property
    def coupled_parts(self) -> str | None:
        """The field whose kernel couples for it. With `settings`, which name that kernel's fields, none."""
        return None if self.settings else "kernel"

    @property
    def tunable(self) -> Tunable | None:
        def count(states: BlockState) -> int:
            return self._count(jax.tree.map(lambda leaf: leaf[0], states.position))

        def turns(info: ChoiceInfo) -> jax.Array:
            """A turn that each block took, or -1."""
            num_turns = info.chosen.shape[1]
            none = jnp.full((num_turns + 1) // 2 if self.order == "palindromic" else num_turns, -1)
            return jax.vmap(lambda chosen: none.at[chosen].max(jnp.arange(num_turns)))(info.chosen)

        is_walk = self.blocks is None and isinstance(self.kernel, RandomWalk)
        blocks = Part(
            "kernel",
            states=lambda states: states.inner,
            info=lambda info: jax.tree.map(lambda leaf: jax.vmap(getitem)(leaf, turns(info)), info.parts),
            ran=lambda _, info: turns(info) >= 0,
            members=count,
            shares_state=True,
            acceptance=0.44 if is_walk else None,  # the optimum in one dimension
        )
        return made_of(blocks)

    def cast(self, position: PyTree) -> PyTree:
        if not isinstance(gibbs := self.kernel, Gibbs):
            return self.kernel.cast(position)

        def fill(position: PyTree, key: Key) -> PyTree:
            first = jnp.asarray(0 if self.blocks is None else self.blocks[0])
            drawn = conditional(gibbs, first)(position, key)
            return jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.ravel(drawn)[0]), position)

        return Gibbs(fill).cast(position)

    def init(self, position: PyTree, key: Key) -> BlockState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        if len(dtypes := {str(leaf.dtype) for leaf in jax.tree.leaves(position)}) > 1:
            raise TypeError(
                f"Sweep needs coordinates of one dtype, but the position has {', '.join(sorted(dtypes))}. "
                "Sweep over each kind in its own block: Block(Sweep(kernel), name)."
            )
        if self._reach >= size(position):
            raise ValueError(
                f"Unknown block: blocks holds {self._reach}, but the position has {size(position)} "
                "coordinates."
            )
        check_rows(self.settings, self._count(position), "blocks of the sweep")
        return self._block(0).init(position, key)

    def refresh(self, state: BlockState, position: PyTree, key: Key) -> BlockState:
        return self._block(0).refresh(state, position, key)

    def __call__(self, state: BlockState, key: Key) -> tuple[BlockState, ChoiceInfo]:
        order_key, turns_key, last_key = random.split(key, 3)
        chosen = self._order(self._count(state.position), order_key)
        state, infos = jax.lax.scan(self._turn, state, (chosen, random.split(turns_key, len(chosen))))
        # Between steps, the inner state is always the first block's.
        state = with_logdensity(self.refresh(state, state.position, last_key), cached_logdensity(state))
        return state, ChoiceInfo(chosen, infos)

    def _turn(self, state: BlockState, turn: tuple[jax.Array, Key]) -> tuple[BlockState, Any]:
        block, key = self._block(turn[0]), turn[1]
        entered = block.refresh(state, state.position, random.fold_in(key, 1))
        return block(with_logdensity(entered, cached_logdensity(state)), random.fold_in(key, 0))

    def _contains(self, position: PyTree) -> jax.Array:
        indices = jnp.arange(self._count(position))
        return jax.vmap(lambda index: within_bounds(self._block(index), position))(indices).all()

    def _count(self, position: PyTree) -> int:
        return size(position) if self.blocks is None else len(self.blocks)

    def _block(self, index: Any) -> Block:
        selection = _Coordinates(index if self.blocks is None else jnp.asarray(self.blocks)[index])
        return Block(member(self.kernel, self.settings, index), selection)

    def _order(self, count: int, key: Key) -> jax.Array:
        if self.order == "random":
            return jax.random.randint(key, (count,), 0, count, jnp.int32)
        if self.order == "permuted":
            return jnp.argsort(random.uniform(key, (count,))).astype(jnp.int32)
        there = jnp.arange(count, dtype=jnp.int32)
        return there if self.order == "fixed" else jnp.concatenate([there, there[:-1][::-1]])


def _as_blocks(blocks: Any) -> Any:
    if blocks is None or checks.is_traced(blocks):
        return blocks
    try:
        blocks = np.asarray(blocks)
    except ValueError:
        raise ValueError("blocks must be of one size. For unequal blocks, use a Cycle of Blocks.") from None
    if blocks.dtype.kind not in "iu" or blocks.ndim not in (1, 2) or not blocks.size:
        raise TypeError("blocks must be an integer array, with one row of coordinates for each block.")
    if blocks.min() < 0 or np.any(np.diff(np.sort(blocks.reshape(len(blocks), -1))) == 0):
        raise ValueError("blocks must hold indices from 0 up, none of them twice in one row.")
    return blocks.astype(np.int32)
