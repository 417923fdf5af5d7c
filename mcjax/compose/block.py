"""A kernel on part of the position."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from mcjax.compose.auxiliary import warn_of_replicas
from mcjax.compose.handover import BlockState
from mcjax.compose.selection import Condition, Selection, as_selection
from mcjax.core.kernel import Kernel, LogDensity, as_kernel
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, settle
from mcjax.core.random import Key


class Wrapper(Kernel):
    """A kernel around one other, on the same target."""

    kernel: Any

    @property
    def logdensity(self) -> LogDensity:
        return self.kernel.logdensity

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        return evolve(self, kernel=self.kernel.retarget(transform))


def in_precision_of(position: PyTree, cast: PyTree) -> PyTree:
    """`cast`, whose leaves that were integers in `position` and became floats take its precision."""
    floats = [leaf.dtype for leaf in jax.tree.leaves(position) if jnp.issubdtype(leaf.dtype, jnp.floating)]

    def convert(old: Any, new: Any) -> Any:
        promoted = jnp.issubdtype(new.dtype, jnp.floating) and not jnp.issubdtype(old.dtype, jnp.floating)
        return new.astype(jnp.result_type(*floats)) if promoted and floats else new

    return jax.tree.map(convert, position, cast)


@pytree_dataclass
class Block(Wrapper):
    """Move one block of the position with any kernel, and hold the rest fixed.

    The kernel is built on the joint density. It sees the block alone as its position, so its scale,
    metric and proposals are the block's. The info is the kernel's own.

    Args:
        kernel: a kernel on the joint density.
        block: a name in a dict or named tuple (the kernel sees that entry); a list of names (it sees a
            dict of them); or an index, indices, a slice or a mask into an array's first axis or a tuple.

    >>> import mcjax
    >>> joint = lambda p: -0.5 * (p["x"] - p["k"]) ** 2
    >>> kernel = Block(mcjax.MALA(joint, step_size=0.5), "x")
    >>> state, info = jax.jit(kernel.__call__)(kernel.init({"x": 0, "k": 3}, 0), jax.random.key(1))
    >>> state.position["k"].item()
    3
    """

    kernel: Any
    block: Any

    def __post_init__(self) -> None:
        settle(self, kernel=as_kernel(self.kernel), block=as_selection(self.block))
        warn_of_replicas(self.kernel, "Block")

    def cast(self, position: PyTree) -> PyTree:
        position = as_arrays(position)
        holder: Selection = self.block.holder(position)
        try:
            block = self.kernel.cast(holder.take(position))
        except TypeError as error:
            raise TypeError(f"In the block {self.block}: {error}") from None
        return in_precision_of(position, holder.put(position, block))

    def init(self, position: PyTree, key: Key) -> BlockState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        self.block.check(position)
        return BlockState(position, self._given(position).init(self.block.take(position), key))

    def refresh(self, state: BlockState, position: PyTree, key: Key) -> BlockState:
        return BlockState(
            position, self._given(position).refresh(state.inner, self.block.take(position), key)
        )

    def __call__(self, state: BlockState, key: Key) -> tuple[BlockState, Any]:
        inner, info = self._given(state.position)(state.inner, key)
        return self._merge(state, inner), info

    def _given(self, position: PyTree) -> Kernel:
        """The kernel on the block's conditional density."""
        return self.kernel.retarget(Condition(self.block, position))

    def _merge(self, state: BlockState, inner: Any) -> BlockState:
        return BlockState(self.block.put(state.position, inner.position), inner)
