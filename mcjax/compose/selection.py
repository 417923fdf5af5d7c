"""Naming a block of a position, and functions of that block alone."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.pytree import PyTree, pytree_dataclass, static


class Selection:
    def check(self, position: PyTree) -> None:
        """Raise an error unless the position has this block."""

    def take(self, position: PyTree) -> PyTree:
        raise NotImplementedError

    def put(self, position: PyTree, block: PyTree) -> PyTree:
        raise NotImplementedError

    @property
    def turn(self) -> tuple[jax.Array, ...]:
        """In a sweep, the block's indices, which an exact conditional needs to know."""
        return ()

    def holder(self, position: PyTree) -> "Selection":
        """The whole leaves in which the block lies. They are the same with or without a chain axis."""
        return Everything()


@pytree_dataclass
class Everything(Selection):
    def take(self, position: PyTree) -> PyTree:
        return position

    def put(self, position: PyTree, block: PyTree) -> PyTree:
        return block


@pytree_dataclass
class Entries(Selection):
    """One entry of a dict or a named tuple, as it is, or a tuple of them, as a dict."""

    names: str | tuple[str, ...] = static()

    def __str__(self) -> str:
        return repr(self.names)

    def check(self, position: PyTree) -> None:
        entries = _entries(position)
        for name in [self.names] if isinstance(self.names, str) else self.names:
            if name not in entries:
                remedy = (
                    f"The position has {', '.join(map(repr, entries))}."
                    if entries
                    else "Names need a dict or a named tuple as the position; for an array, give indices."
                )
                raise ValueError(f"Unknown block {name!r}. {remedy}")

    def take(self, position: PyTree) -> PyTree:
        entries = _entries(position)
        return entries[self.names] if isinstance(self.names, str) else {n: entries[n] for n in self.names}

    def put(self, position: PyTree, block: PyTree) -> PyTree:
        new = {self.names: block} if isinstance(self.names, str) else block
        if _is_named_tuple(position):
            return position._replace(**new)
        position = position.copy()
        position.update(new)
        return position

    def holder(self, position: PyTree) -> Selection:
        self.check(position)
        return self


def _entries(position: PyTree) -> Mapping[str, Any]:
    if isinstance(position, Mapping):
        return position
    return position._asdict() if _is_named_tuple(position) else {}


def _is_named_tuple(position: PyTree) -> bool:
    return isinstance(position, tuple) and hasattr(position, "_fields")


@pytree_dataclass
class Indices(Selection):
    """Entries along an array's first axis, or items of a tuple. They are fixed, so XLA can slice."""

    index: int | tuple[Any, ...] = static()
    """One index, a tuple of indices, or the arguments of a slice after the word "slice"."""
    mask_size: int | None = static(default=None)

    def __str__(self) -> str:
        return repr(self.index)

    def check(self, position: PyTree) -> None:
        if not (isinstance(position, tuple | list) or np.ndim(position)):
            raise ValueError(
                "Indices need an array or a tuple as the position. For part of a dict's entry, nest two "
                "blocks: Block(Block(kernel, [0, 1]), 'name')."
            )
        size, chosen = len(position), np.atleast_1d(self._resolve(len(position)))
        if self.mask_size not in (None, size):
            raise ValueError(f"The block's mask has {self.mask_size} entries, but the position has {size}.")
        if not chosen.size or np.any((chosen < -size) | (chosen >= size)):
            raise ValueError(f"Unknown block {chosen.tolist()}. The position has indices 0 to {size - 1}.")
        if len(set(chosen % size)) < chosen.size:
            raise ValueError(f"The block {chosen.tolist()} repeats an index. Give each index once.")

    def _resolve(self, size: int) -> Any:
        if isinstance(self.index, tuple) and self.index[:1] == ("slice",):
            return np.arange(size)[slice(*self.index[1:])]
        return self.index if isinstance(self.index, int) else np.array(self.index)

    def _subscript(self, size: int) -> Any:
        index = self._resolve(size) % size
        contiguous = np.ndim(index) and np.all(np.diff(index) == 1)
        return slice(int(index[0]), int(index[-1]) + 1) if contiguous else index

    def take(self, position: PyTree) -> PyTree:
        if not isinstance(position, tuple | list):
            return position[self._subscript(len(position))]
        index = self._resolve(len(position))
        return position[index] if isinstance(index, int) else tuple(position[i] for i in index)

    def put(self, position: PyTree, block: PyTree) -> PyTree:
        if not isinstance(position, tuple | list):
            return jnp.asarray(position).at[self._subscript(len(position))].set(block)
        items, index = list(position), self._resolve(len(position))
        for i, item in [(index, block)] if isinstance(index, int) else zip(index, block, strict=True):
            items[i] = item
        return type(position)(*items) if _is_named_tuple(position) else type(position)(items)

    def holder(self, position: PyTree) -> Selection:
        if isinstance(position, jax.Array | np.ndarray | np.generic):
            return Everything()
        self.check(position)
        return self


def as_selection(block: Any) -> Selection:
    """A name, names, an index, indices, a slice or a mask, as a `Selection`."""
    if isinstance(block, Selection):
        return block
    if isinstance(block, str):
        return Entries(block)
    if isinstance(block, slice):
        return Indices(("slice", block.start, block.stop, block.step))
    if checks.is_traced(block):
        raise TypeError("block sets a shape, so it cannot be traced. To visit blocks in a loop, use Sweep.")
    if isinstance(block, set | frozenset):
        block = sorted(block)
    if isinstance(block, list | tuple) and block and all(isinstance(name, str) for name in block):
        if len(set(block)) < len(block):
            raise ValueError(f"The block {block} repeats a name. Give each name once.")
        return Entries(tuple(block))
    if isinstance(block, numbers.Integral | list | tuple | range | np.ndarray | jax.Array):
        index = np.asarray(block)
        mask_size = len(index) if index.dtype == bool and index.ndim == 1 else None
        index = index if mask_size is None else np.flatnonzero(index)
        if not index.size:
            raise ValueError("block is empty. Give at least one name or index.")
        if index.dtype.kind in "iu" and index.ndim <= 1:
            return Indices(tuple(index.tolist()) if index.ndim else int(index), mask_size)
    raise TypeError(f"block must be a name, a list of names, indices, a slice or a mask, but is {block!r}.")


@pytree_dataclass
class Condition:
    """For `retarget`: turns a function of the position into a function of one block, the rest held fixed."""

    selection: Selection
    position: PyTree

    def __call__(self, function: Callable[..., PyTree]) -> "_Conditional":
        return _Conditional(function, self, ())

    def with_turn(self, function: Callable[..., PyTree]) -> "_Conditional":
        return _Conditional(function, self, self.selection.turn)


@pytree_dataclass
class _Conditional:
    function: Callable[..., PyTree]
    condition: Condition
    turn: tuple[jax.Array, ...]

    def __call__(self, block: PyTree, *others: Any) -> Any:
        position = self.condition.selection.put(self.condition.position, block)
        return self.function(position, *self.turn, *others)
