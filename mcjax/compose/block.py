"""A kernel on part of the position."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from mcjax.compose.bounds import within_bounds
from mcjax.compose.casting import attempts, decided, has_undecided, in_precision_of
from mcjax.compose.contracts import (
    Exact,
    PartState,
)
from mcjax.compose.handover import BlockState
from mcjax.compose.selection import Condition, Selection, as_selection
from mcjax.core.kernel import Kernel, LogDensity, as_kernel, nested
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.core.tunable import Part, made_of
from mcjax.mcmc.finite_gibbs import FiniteGibbs


class Wrapper(Kernel):
    """A kernel around one other, on the same target."""

    kernel: Kernel

    @property
    def logdensity(self) -> LogDensity:
        """The inner kernel's log density."""
        return self.kernel.logdensity  # type: ignore[attr-defined]  # `target_of` expects its absence

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        return evolve(self, kernel=self.kernel.retarget(transform))


class ThinWrapper(Wrapper):
    """A wrapper whose state is the inner kernel's own."""

    def init(self, position: PyTree, key: Key) -> PartState:
        return self.kernel.init(position, key)

    def refresh(self, state: PartState, position: PyTree, key: Key) -> PartState:
        return self.kernel.refresh(state, position, key)

    def draw(self, state: PartState) -> PyTree:
        return self.kernel.draw(state)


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

    kernel: Kernel
    block: Any

    tunable = made_of(Part("kernel", states=lambda states: states.inner))
    coupled_parts = "kernel"

    def __post_init__(self) -> None:
        settle(self, kernel=as_kernel(self.kernel), block=as_selection(self.block))

    def cast(self, position: PyTree) -> PyTree:
        position = as_arrays(position)
        holder: Selection = self.block.holder(position)
        held = holder.take(position)
        if holder is self.block and has_undecided(held):
            if isinstance(self.kernel, FiniteGibbs) and self.kernel.values.dtype.kind == "i":
                held = jax.device_put(held)
            elif any(isinstance(part, Exact) for part in nested(self.kernel)):
                # An exact update shows its dtype only when it sees the rest of the position.
                for like in attempts(lambda one: self._given(one).cast(holder.take(one)), position):
                    held = decided(held, like)
        try:
            held = self.kernel.cast(held)
        except TypeError as error:
            raise TypeError(f"In the block {self.block}: {error}") from None
        return in_precision_of(position, holder.put(position, held))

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
        return BlockState(self.block.put(state.position, inner.position), inner), info

    def _contains(self, position: PyTree) -> jax.Array:
        return within_bounds(self.kernel, self.block.take(position))

    def _given(self, position: PyTree) -> Kernel:
        """The kernel on the block's conditional density."""
        return self.kernel.retarget(Condition(self.block, position))
