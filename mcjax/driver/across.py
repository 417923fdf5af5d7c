"""Applying one chain's function to all the chains of a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from mcjax.core import random
from mcjax.core.kernel import Kernel, LoopKernel, has_own_pace
from mcjax.core.pytree import PyTree, select


class Across(NamedTuple):
    """A `vmap` over the leading axis, for work that is too large for one device at once."""

    axes: tuple[str, ...] = ()
    """Of the mesh that holds a user's data: those that the data leave free. They share out the chains."""
    num_batches: int = 1
    """That take turns. It must divide the chains."""

    def __call__(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def batch(trees: tuple[PyTree, ...]) -> PyTree:
            return self._resharded(jax.vmap(function)(*self._resharded(trees, self.axes)), None)

        def mapped(*trees: PyTree) -> PyTree:
            if self.num_batches == 1:
                return batch(trees)
            # Batches interleave, so that each device has its share of every one.
            turns = jax.tree.map(self._dealt, trees)
            return jax.tree.map(self._collected, jax.lax.map(batch, turns))

        return mapped

    def step(self, kernel: Any, states: Any, streams: jax.Array, index: Any) -> tuple[Any, Any]:
        """Step number `index` of every chain. `streams` holds their keys as words."""
        keys = jax.random.wrap_key_data(random.fold_words(streams, index), impl="threefry2x32")
        if has_own_pace(kernel):
            loops = jax.lax.while_loop(
                lambda loops: ~jax.vmap(kernel.done)(loops).all(),
                lambda loops: strode(kernel, self, loops),
                self(kernel.begin)(states, keys),
            )
            return self(kernel.finish)(loops)
        return self(lambda state, key: _pair(kernel, kernel(state, key)))(states, keys)

    def _dealt(self, rows: jax.Array) -> jax.Array:
        return jnp.swapaxes(
            rows.reshape(len(rows) // self.num_batches, self.num_batches, *rows.shape[1:]), 0, 1
        )

    def _collected(self, turns: jax.Array) -> jax.Array:
        return jnp.swapaxes(turns, 0, 1).reshape(self.num_batches * turns.shape[1], *turns.shape[2:])

    def _resharded(self, tree: PyTree, axes: tuple[str, ...] | None) -> PyTree:
        if not self.axes:
            return tree
        mesh = jax.sharding.get_abstract_mesh()
        is_explicit = mesh.axis_types[mesh.axis_names.index(self.axes[0])] == AxisType.Explicit
        move: Any = jax.sharding.reshard if is_explicit else jax.lax.with_sharding_constraint
        return move(tree, PartitionSpec(axes))


def strode(kernel: LoopKernel, vmap: Any, loops: Any) -> Any:
    """Each chain's loop after a stride of iterations, or at its end."""

    def tick(loop: Any) -> Any:
        return select(kernel.done(loop), loop, kernel.iterate(loop))

    return jax.lax.fori_loop(0, kernel.stride, lambda _, loops: vmap(tick)(loops), loops)


def _pair(kernel: Kernel, result: Any) -> tuple[Any, Any]:
    # A state of two fields would unpack as one.
    if not isinstance(result, tuple) or len(result) != 2 or hasattr(result, "position"):
        raise TypeError(f"{type(kernel).__name__} must return a pair (state, info) from a step.")
    return result
