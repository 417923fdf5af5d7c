"""A learned change of variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.display import displayed
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel, size, static, unravel_like
from mcjax.diagnostics.quantities import Quantities
from mcjax.driver import trees
from mcjax.geometry.elimination import Chunks
from mcjax.geometry.layer import Layer
from mcjax.geometry.modes import Modes
from mcjax.geometry.skews import Skew

_BLANKS = {  # by a field that only that kind has
    "floor": Layer._make(Layer._fields)._replace(chunks=Chunks._make(Chunks._fields)),
    "basis": Modes._make(Modes._fields),
    "bend": Skew._make(Skew._fields),
}


@displayed
@pytree_dataclass
class LearnedMap:
    """A bijection from z to x, as `learn_map` finds it. Both are pytrees of the position's shapes.

    `str` says in a line what was learned. It is false if nothing was, and is then the identity.
    """

    layers: tuple[Any, ...] = ()
    """Each a `Layer`, `Modes` or a `Skew`, from the one that gives x to the one that takes z."""
    summary: str = static(default="nothing")
    offset: Any = 0.0
    misfit: Any = 0.0
    """The Fisher divergence from a standard normal that it left on held-out draws."""

    _displayed = ("summary",)

    def __call__(self, free: PyTree) -> PyTree:
        """x, from z."""
        return self.with_jacobian(free)[0]

    def with_jacobian(self, free: PyTree) -> tuple[PyTree, Any]:
        """x, and log |det ∂x/∂z|."""
        point, log_jacobian = self._flat(free), 0.0
        for layer in reversed(self.layers):
            point, own = layer(point)
            log_jacobian = log_jacobian + own
        return unravel_like(free)(point + self.offset), log_jacobian

    def inverse(self, position: PyTree) -> PyTree:
        """z, from x."""
        column = (self._flat(position) - self.offset)[:, None]
        return unravel_like(position)(_inverted(self, column)[:, 0])

    def __bool__(self) -> bool:
        return bool(self.layers)

    def __str__(self) -> str:
        return self.summary

    def _flat(self, position: PyTree) -> Any:
        if self.layers and size(position) != (dimension := len(self.layers[0].centre)):
            raise ValueError(
                f"The map is for one position of {dimension} numbers, but got {size(position)}. Use jax.vmap "
                "for many positions, and learn a map of its own for a block."
            )
        return jnp.asarray(ravel(position))


def _inverted(learned: LearnedMap, columns: Any) -> Any:
    for layer in learned.layers:
        columns = layer.inverse(columns)
    return columns


def on_host(learned: LearnedMap, positions: PyTree, *, backwards: bool = False) -> PyTree:
    """x from z, or z from x, for NumPy positions with a chain axis. It compiles nothing."""
    if backwards and learned:
        return _shaped_like(positions, _inverted(learned, _columns(positions)))
    return with_levels(learned, positions, 0.0)[0]


def with_levels(learned: LearnedMap, frees: PyTree, levels: Any) -> tuple[PyTree, Any]:
    """x from z likewise, and the log densities of x from those of z."""
    if not learned:
        return frees, levels
    columns = _columns(frees)
    for layer in reversed(learned.layers):
        columns, log_jacobians = layer.forward(columns)
        levels = levels - log_jacobians
    return _shaped_like(frees, columns), levels


def _columns(positions: PyTree) -> np.ndarray:
    return np.asarray(ravel(positions, batch_axes=1), float).T


def _shaped_like(positions: PyTree, columns: np.ndarray) -> PyTree:
    return unravel_like(jax.tree.map(lambda leaf: leaf[0], positions))(columns.T)


def stored(learned: LearnedMap) -> dict[str, Any]:
    """For a checkpoint."""
    layers = [trees.named(layer) for layer in learned.layers]
    return {
        "layers": layers,
        "summary": np.frombuffer(learned.summary.encode(), np.uint8),
        "misfit": learned.misfit,
    }


def restored(saved: dict[str, Any] | None) -> LearnedMap:
    if saved is None:
        return LearnedMap()
    layers = (trees.filled(_BLANKS[min(_BLANKS.keys() & leaves)], leaves) for leaves in saved["layers"])
    return LearnedMap(tuple(layers), bytes(saved["summary"]).decode(), misfit=float(saved["misfit"]))


def summary(layers: list[Layer | Modes], position: PyTree) -> str:
    """What the layers do, with coordinates named as in this position."""
    names = Quantities(jax.tree.map(lambda leaf: np.asarray(leaf)[None, None], position)).names()
    scales = dict.fromkeys(names[scale] for layer in layers for scale in layer.scales)
    line = f"{sum(len(layer.effects) for layer in layers):,} of {len(names):,} coordinates are standardised"
    if isinstance(first := layers[0], Modes):
        line += f" along {len(first.prior)} modes"
    elif len(first.chunks.effects) > 1 and not scales:
        line += " by a sparse factor"
    return line + (
        f", given the scale{'s' * (len(scales) > 1)} {checks.list_some(list(scales))}" if scales else ""
    )
