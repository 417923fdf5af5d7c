"""What a combinator may ask of a part, or of a part's state, beyond the `Kernel` protocol."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

import jax

from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree


@runtime_checkable
class Wraps(Protocol):
    """A kernel that moves by one other."""

    kernel: Kernel


@runtime_checkable
class Several(Protocol):
    """A kernel whose parts take turns with one position."""

    kernels: tuple[Kernel, ...]


@runtime_checkable
class InOrder(Several, Protocol):
    """Every part runs in every step."""

    order: str


@runtime_checkable
class Bounded(Protocol):
    """A kernel that holds bounds apart from its log density, or changes how its part sees them."""

    def _contains(self, position: PyTree) -> jax.Array: ...


@runtime_checkable
class Exact(Protocol):
    """A kernel that draws from a conditional law, as `Gibbs` does."""

    draw_conditional: Callable[..., PyTree]


def parts_of(kernel: Kernel) -> list[Kernel]:
    if isinstance(kernel, Several):
        return [part for part in kernel.kernels if isinstance(part, Kernel)]
    return [kernel.kernel] if isinstance(kernel, Wraps) and isinstance(kernel.kernel, Kernel) else []


@runtime_checkable
class PartState(Protocol):
    """The state of any kernel that can be composed."""

    @property
    def position(self) -> PyTree: ...


class _Tuple(PartState, Protocol):
    if TYPE_CHECKING:  # At run time a state without it must fail, and not pass for one that holds no key.

        def _replace(self, **fields: object) -> Self: ...


@runtime_checkable
class Keyed(_Tuple, Protocol):
    """A state that holds an estimator's key."""

    estimator_key: jax.Array | None


@runtime_checkable
class Layered(_Tuple, Protocol):
    """A state around that of an inner kernel."""

    inner: PartState


@runtime_checkable
class Replicated(_Tuple, Protocol):
    """A state around a stack of an inner kernel's, of which the first has the position."""

    replicas: PartState
