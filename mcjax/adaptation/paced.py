"""A kernel whose step each chain stretches by a factor of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core.kernel import Kernel, LoopKernel, has_own_pace
from mcjax.core.pytree import PyTree, pytree_dataclass
from mcjax.core.random import Key
from mcjax.core.tunable import replaced, setting


class PacedState(NamedTuple):
    state: Any
    log_pace: Any

    @property
    def position(self) -> PyTree:
        return self.state.position


@pytree_dataclass
class Paced(Kernel):
    """With `log_pace` at zero this is the plain kernel, so one program serves warm-up and sampling."""

    kernel: Any

    def cast(self, position: PyTree) -> PyTree:
        return self.kernel.cast(position)

    def init(self, position: PyTree, key: Key) -> PacedState:
        return PacedState(self.kernel.init(position, key), jnp.zeros(()))

    def draw(self, state: PacedState) -> PyTree:
        return self.kernel.draw(state.state)

    def __call__(self, state: PacedState, key: Key) -> tuple[PacedState, Any]:
        new, info = self._at(state)(state.state, key)
        return state._replace(state=new), info

    def _at(self, state: PacedState) -> Any:
        tunable = self.kernel.tunable
        if tunable is None or tunable.step is None:
            return self.kernel
        step = tunable.stretched(setting(self.kernel, tunable.step), state.log_pace)
        floats = [leaf for leaf in jax.tree.leaves(state.state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return replaced(self.kernel, tunable.step, step.astype(floats[0].dtype) if floats else step)


@pytree_dataclass
class _PacedLoop(LoopKernel, Paced):
    """For a `LoopKernel`, so that its chains still need not wait for one another."""

    @property
    def stride(self) -> int:  # type: ignore[override]
        return self.kernel.stride

    def begin(self, state: PacedState, key: Key) -> PacedState:
        return state._replace(state=self._at(state).begin(state.state, key))

    def iterate(self, loop: PacedState) -> PacedState:
        return loop._replace(state=self._at(loop).iterate(loop.state))

    def done(self, loop: PacedState) -> jax.Array:
        return self.kernel.done(loop.state)

    def finish(self, loop: PacedState) -> tuple[PacedState, Any]:
        state, info = self.kernel.finish(loop.state)
        return loop._replace(state=state), info


def paced(kernel: Kernel) -> Paced:
    return (_PacedLoop if has_own_pace(kernel) else Paced)(kernel)
