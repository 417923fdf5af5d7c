"""Another library's arguments, carried through `jit`."""

from typing import Any, Self

import jax
import numpy as np

from mcjax.core.pytree import PyTree, pytree_dataclass, static


@pytree_dataclass
class Arguments:
    """A pytree whose arrays and floats are traced. Its integers and flags are structure: they set sizes."""

    traced: list[Any]
    integers: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        integers = tuple(leaf if isinstance(leaf, int | np.integer | np.bool_) else None for leaf in leaves)
        traced = [leaf if fixed is None else None for leaf, fixed in zip(leaves, integers, strict=True)]
        return cls(traced, integers, structure)

    def unpack(self) -> PyTree:
        pairs = zip(self.traced, self.integers, strict=True)
        return self.structure.unflatten([leaf if fixed is None else fixed for leaf, fixed in pairs])
