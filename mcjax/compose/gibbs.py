"""Exact draws from a full conditional."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.casting import attempts, decided, has_undecided, in_precision_of
from mcjax.compose.selection import Condition, Everything, as_selection
from mcjax.compose.temperature import Temper
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, LogDensity, evaluate
from mcjax.core.positions import as_arrays, conform
from mcjax.core.pytree import PyTree, Scalar, all_finite, evolve, pytree_dataclass, select, settle, static
from mcjax.core.random import Key
from mcjax.parts import Couplings, NoCouplingError, Pair, couple_common


class GibbsState(NamedTuple):
    position: PyTree


class GibbsInfo(NamedTuple):
    nonfinite: jax.Array
    """The draw held a NaN or an infinity, and the block kept its old value."""


@pytree_dataclass
class _AtTemperature:
    function: Callable[..., PyTree]
    beta: Scalar

    def __call__(self, *arguments: Any) -> PyTree:
        return self.function(*arguments[:-1], self.beta, arguments[-1])


@pytree_dataclass
class Gibbs(Kernel):
    """Replace one block by an exact draw from its conditional law given the rest.

    Args:
        draw_conditional: `draw_conditional(position, key)` returns the block's new value. It always
            sees the whole position, however deep in `Block`s this kernel lies. Inside a `Sweep`, it is
            called as `draw_conditional(position, index, key)`.
        block: as in `Block`. By default, all of the position that this kernel is given.
        logdensity: the joint log π. The update does not read it, but tempering and `ReversibleJump` need
            it if no other part has it, and it makes coupled chains meet sooner.
        tempered: whether the function takes an inverse temperature just before the key, as in
            `draw_conditional(position, beta, key)`, and draws from the conditional of π^β (times
            π₀^(1−β) if the ladder has a `reference`). Outside tempering, β is 1.

    >>> update = Gibbs(lambda p, key: 0.9 * p["y"] + 0.19**0.5 * jax.random.normal(key), "x")
    >>> state, info = update(update.init({"x": 0.0, "y": 2.0}, 0), jax.random.key(1))
    >>> float(state.position["y"])
    2.0
    """

    draw_conditional: Callable[..., PyTree]
    block: Any = None
    _: KW_ONLY
    logdensity: LogDensity | None = None
    tempered: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.function("draw_conditional", self.draw_conditional)
        if self.logdensity is not None:
            checks.function("logdensity", self.logdensity)
        checks.choice("tempered", self.tempered, (False, True))
        settle(self, block=Everything() if self.block is None else as_selection(self.block))

    def cast(self, position: PyTree) -> PyTree:
        """Whole numbers become floats where the conditional draws floats, and discrete where it does not."""
        position = as_arrays(position)
        holder = self.block.holder(position)
        held = holder.take(position)
        if not has_undecided(held):
            return position

        def draw(one: PyTree) -> PyTree:
            new = conditional(self)(one, random.as_key(0))
            return jax.tree.map(lambda old, new: jnp.reshape(new, old.shape), self.block.take(one), new)

        # A conditional may need floats to be traced at all, as when it draws in its block's dtype.
        for start in (
            position,
            holder.put(position, decided(held, jax.tree.map(lambda _: np.zeros(()), held))),
        ):
            for drawn in attempts(lambda one: jax.eval_shape(draw, one), start):
                if holder is self.block or jnp.issubdtype(
                    jnp.result_type(*jax.tree.leaves(drawn)), jnp.floating
                ):
                    return in_precision_of(position, holder.put(position, decided(held, drawn)))
                return position  # other entries of the same array may be real
        return position

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        if isinstance(transform, Condition):
            kernel = evolve(self, draw_conditional=transform.with_turn(self.draw_conditional))
        elif isinstance(transform, Temper) and self.tempered:
            bound = _AtTemperature(self.draw_conditional, transform.beta)
            kernel = evolve(self, draw_conditional=bound, tempered=False)
        else:
            raise TypeError(
                "Gibbs draws from one fixed conditional, so it cannot follow a tempered or mapped target. "
                "For one ladder, pass tempered=True and take beta before the key. Otherwise move that block "
                "with a kernel that reads the log density, such as Block(Slice(...), name)."
            )
        return kernel if self.logdensity is None else evolve(kernel, logdensity=transform(self.logdensity))

    def init(self, position: PyTree, key: Key) -> GibbsState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        self.block.check(position)
        return GibbsState(position)

    def __call__(self, state: GibbsState, key: Key) -> tuple[GibbsState, GibbsInfo]:
        old = self.block.take(state.position)
        with checks.traceable("draw_conditional", "position, [index in a Sweep,] [beta if tempered,] key"):
            drawn = conditional(self)(state.position, random.as_key(key))
        new = conform("draw_conditional", drawn, old, "its block's new value alone,")
        finite = all_finite(new)
        return GibbsState(self.block.put(state.position, select(finite, new, old))), GibbsInfo(~finite)

    def ways_to_couple(self) -> Couplings:
        """By "metropolis" if it has a `logdensity`, and otherwise by "common"."""
        ways = {"metropolis": self._offer}
        return {**couple_common(self), **ways} if self.logdensity is None else ways

    def _offer(self, pair: Pair, state: GibbsState, key: Key) -> tuple[GibbsState, GibbsInfo]:
        """The conditionals' constants cancel from an offer, so the joint density is all that it needs."""
        if self.logdensity is None:
            raise NoCouplingError(
                "The 'metropolis' coupling needs the joint density: Gibbs(..., logdensity=)."
            )
        joint, (first_key, second_key, accept_key) = self.logdensity, random.split(key, 3)
        drawn, info = self(state, random.as_key(pair.own(*map(random.key_words, (first_key, second_key)))))

        def log_density(block: PyTree) -> jax.Array:
            return evaluate(joint, self.block.put(state.position, block)).logdensity

        block = self.block.take(drawn.position)
        uniform = random.uniform(accept_key, dtype=jax.eval_shape(log_density, block).dtype)
        block, offer = pair.offer(block, log_density, uniform)
        return GibbsState(self.block.put(state.position, block)), GibbsInfo(info.nonfinite | offer.nonfinite)


def conditional(kernel: Gibbs, *index: jax.Array) -> Callable[[PyTree, Key], PyTree]:
    """The user's draw as a function of the position and the key."""
    return lambda position, key: kernel.draw_conditional(position, *index, *[1.0] * kernel.tempered, key)
