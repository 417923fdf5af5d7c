"""How a density asks `sample` to treat it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree


@dataclasses.dataclass(frozen=True)
class Defaults:
    """A density declares these as its `_defaults`. A plain function gets the values below.

    Attributes:
        has_gradient: whether `method="auto"` may use one.
        thin: in place of the one that the counted cost of a step suggests.
        float64: compute in it, whatever JAX's setting.
        constrain: from a position to the natural scale, in place of `constraints=`.
        complete: if some coordinates stand for integers: from a kernel for the others, to one for all.
    """

    has_gradient: bool = True
    thin: int | None = None
    float64: bool = False
    constrain: Callable[[PyTree], PyTree] | None = None
    complete: Callable[[Kernel], Kernel] | None = None

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(True) if self.float64 else contextlib.nullcontext()

    def cast(self, position: PyTree) -> PyTree:
        """In that precision, since `jnp.zeros` gives float32 without being asked."""

        def widen(leaf: Any) -> Any:
            is_single = getattr(leaf, "dtype", None) == np.float32 and not isinstance(leaf, jax.core.Tracer)
            return np.asarray(leaf, float) if is_single else leaf

        return jax.tree.map(widen, position) if self.float64 else position


def defaults_of(logdensity: Any) -> Defaults:
    declared = getattr(logdensity, "_defaults", None)
    return declared if isinstance(declared, Defaults) else Defaults()
