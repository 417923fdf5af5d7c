"""How warm-up tunes a kind of kernel.

The tuners here compute with whichever library their inputs come from. Under `jit` they are part of a
pure kernel; given NumPy arrays they run at once, which spares `sample` a second of compilation.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax

from mcjax.core.pytree import PyTree

T = TypeVar("T")


class Options(NamedTuple):
    metric: str = "auto"
    """One of "dense", "low_rank", "diagonal", "auto" (by dimension), or "keep" to leave it alone."""
    target_acceptance: float | None = None


class Stage(NamedTuple):
    """Where a step falls in the schedule. Each field is a scalar, traced or not."""

    exploring: Any
    """The chains may still be far from the mass."""
    paced: Any
    """Each chain is adapting a step size of its own, so the common one should rest."""
    ends_window: Any
    """Slow settings, such as the metric, should now be set from this window's steps."""
    final: Any
    """The last window has ended. Only fast settings, such as the step size, still move."""


class Step(NamedTuple):
    """One step of all chains. Every leaf has a leading chain axis."""

    before: Any
    after: Any
    info: Any


class Tuner:
    """Keeps a memory, a pytree of fixed shapes and dtypes, from which it sets a kernel's numbers.

    This base class tunes nothing. `kernel` is always the kernel as the user gave it.
    """

    takes_numpy: ClassVar[bool] = False
    """Whether the methods run on NumPy arrays without JAX. If not, they are compiled."""

    def init(self, kernel: Any, states: Any) -> PyTree:
        return ()

    def apply(self, kernel: Any, memory: PyTree) -> Any:
        """The kernel for the next step. Its structure, shapes and dtypes must not vary."""
        return kernel

    def update(self, kernel: Any, memory: PyTree, step: Step, stage: Stage) -> PyTree:
        return memory

    def is_unsettled(self, memory: PyTree) -> Any:
        """Whether the window that just ended changed so much that it should be run again."""
        return False

    def freeze(self, kernel: Any, memory: PyTree) -> Any:
        """The kernel to sample with, of the same structure as `apply`'s."""
        return self.apply(kernel, memory)


@functools.singledispatch
def tuner_for(kernel: Any, options: Options) -> Tuner:
    """The tuner of a kernel. A kind of kernel joins in with `@tuner_for.register`."""
    return Tuner()


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, whether or not it is traced."""
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, change, lambda same: same, value)
    return change(value) if condition else value


def median(xp: Any, values: Any) -> Any:
    """The upper median over chains. NumPy's own is several times slower on small arrays."""
    return xp.sort(values, axis=0)[len(values) // 2]


def norms(xp: Any, rows: Any) -> Any:
    return xp.sqrt(xp.einsum("ij,ij->i", rows, rows))
