"""Kernels in turn."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.compose.handover import PartsState, alternatives, condense, tuned_apart
from mcjax.compose.parts import Parts, replaceable
from mcjax.core import checks, random
from mcjax.core.pytree import pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable


@pytree_dataclass
class Cycle(Parts):
    """Apply each kernel once: P = P₁ P₂ ⋯ Pₘ. It keeps any law that all the parts keep.

    The info is a tuple, with each part's info in the place of that part.

    Args:
        kernels: the parts.
        order: "fixed" is the order given. "palindromic" goes there and back, P₁ ⋯ Pₘ ⋯ P₁, and
            "permuted" draws a new order at every step; both are reversible if the parts are. For a
            random scan, one part a step, use `Mixture`.

    >>> import mcjax
    >>> logdensity = lambda x: -0.5 * x @ x
    >>> kernel = Cycle(mcjax.MALA(logdensity, 0.5), mcjax.RandomWalk(logdensity, 2.0))
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> [type(part).__name__ for part in info]
    ['MALAInfo', 'AcceptInfo']
    """

    order: str

    coupled_parts = "kernels"

    @replaceable
    def __init__(self, *kernels: Any, order: str = "fixed") -> None:
        self._adopt(kernels)
        if order == "random":
            raise ValueError(
                "order must be 'fixed', 'palindromic' or 'permuted'. For a random scan, use Mixture."
            )
        settle(self, order=checks.choice("order", order, ("fixed", "palindromic", "permuted")))

    @property
    def tunable(self) -> Tunable | None:
        return tuned_apart("kernels", len(self.kernels), lambda info: info)

    def __call__(self, state: PartsState, key: Key) -> tuple[PartsState, tuple[Any, ...]]:
        if self.order == "permuted":
            return self._permuted(state, key)
        if self.order == "palindromic":
            return self._palindromic(state, key)
        return self._in_order(range(len(self.kernels)), state, key)

    def _in_order(self, order: Sequence[int], state: PartsState, key: Key) -> tuple[PartsState, Any]:
        infos = []
        for index in order:
            state, info = self._turn(index, state, key)
            infos.append(info)
        return state, tuple(infos)

    def _palindromic(self, state: PartsState, key: Key) -> tuple[PartsState, Any]:
        order = range(len(self.kernels))
        state, there = self._in_order(order, state, random.fold_in(key, 0))
        state, back = self._in_order(order[-2::-1], state, random.fold_in(key, 1))
        twice = jax.tree.map(lambda *turns: jnp.stack(turns), there[:-1], back[::-1])
        return state, (*condense(twice), there[-1])

    def _permuted(self, state: PartsState, key: Key) -> tuple[PartsState, Any]:
        order_key, key = random.split(key)
        branches, blanks = alternatives(self._turn, len(self.kernels), state, key)
        order = jnp.argsort(random.uniform(order_key, (len(branches),)))
        return jax.lax.scan(
            lambda now, index: (jax.lax.switch(index, branches, *now), None), (state, blanks), order
        )[0]
