"""Two coupled chains, as one of them sees the pair."""

import dataclasses
from collections.abc import Callable

import jax

from mcjax.core.accept import AcceptInfo, accept
from mcjax.core.kernel import State
from mcjax.core.pytree import PyTree, select

AXIS = "mcjax_pair"


class NoCouplingError(TypeError):
    """The kernel has no known coupling, or not the one named. `WithCoupling` supplies one."""


def halves(stacked: PyTree) -> tuple[PyTree, PyTree]:
    return jax.tree.map(lambda leaf: leaf[0], stacked), jax.tree.map(lambda leaf: leaf[1], stacked)


@dataclasses.dataclass(frozen=True)
class Pair:
    """How one chain of a coupled step asks about the other. `Coupled` passes it to each of `Couplings`.

    Both chains run the same code, with the same key, under one `vmap`. Inside a `Block`, each thus has its
    own conditional target.

    Attributes:
        max_proposals: the bound on any rejection loop.
    """

    max_proposals: int

    def both(self, value: PyTree) -> tuple[PyTree, PyTree]:
        """What the first chain and the second chain each have for `value`."""
        return halves(jax.lax.all_gather(value, AXIS))

    def own(self, first: PyTree, second: PyTree) -> PyTree:
        """`first` in the first chain, and `second` in the second."""
        return select(jax.lax.axis_index(AXIS) == 0, first, second)

    def difference(self, value: jax.Array) -> jax.Array:
        """The first chain's `value` minus the second's."""
        first, second = self.both(value)
        return first - second

    def offer(
        self, drawn: PyTree, log_density: Callable[[PyTree], jax.Array], uniform: jax.Array
    ) -> tuple[PyTree, AcceptInfo]:
        """After independent draws X ~ p and Y ~ q, the second chain may take X in place of Y.

        It does so by a Metropolis step with proposal p and target q, which keeps Y's law, and from which the
        constants of each chain's `log_density` cancel. If that has a term for each entry of `drawn`, and
        `uniform` too, each entry is offered alone. Returns this chain's draw, and how the offer fared.
        """
        offered, held = (State(value, -self.difference(log_density(value))) for value in self.both(drawn))
        kept, verdict = accept(held, offered, 0.0, uniform)
        return self.own(offered.position, kept.position), verdict
