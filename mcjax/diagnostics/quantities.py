"""Pytrees of draws as numbered scalar quantities, worked through in batches of bounded size."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.machine import num_cores
from mcjax.core.positions import _is_number_list, require_real
from mcjax.core.pytree import PyTree, named_leaves

# A statistic maps (quantity, chain, draw) to (quantity, ...).
Statistic = Callable[[np.ndarray], np.ndarray]

_BATCH = 2**17  # numbers given to a statistic at once: its temporaries stay in cache
_SLAB = 2**22  # numbers that a thread reads at once: few passes over a memory-mapped file
_MAX_THREADS = 8


def host_array(name: str, value: Any) -> np.ndarray:
    """Real numbers as a NumPy array, without a copy where possible."""
    if checks.is_traced(value):
        raise TypeError(f"{name} is traced, but diagnostics run on the host. Call them outside jit and vmap.")
    if hasattr(value, "posterior"):
        raise TypeError(
            f"{name} is in ArviZ's form. Pass the result that to_arviz was called on, or its draws."
        )
    require_real(name, value)  # keys cannot be converted
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged. Give every chain the same number of draws.") from None
    require_real(name, array, " From a result, pass result.draws.")
    return array


def draw_axes(draws: PyTree, name: str) -> tuple[int, int]:
    """The numbers of chains and of draws, which all leaves must share."""
    shapes = {label: leaf.shape for label, leaf in named_leaves(draws, root="it").items()}
    if not shapes:
        raise ValueError(f"{name} holds no arrays. Give a (chain, draw, ...) array, or a dict of them.")
    for label, shape in shapes.items():
        if len(shape) < 2 or 0 in shape[:2]:
            raise ValueError(
                f"{name} must have shape (chain, draw, ...) with at least one draw, but {label} has "
                f"shape {shape}. For a single chain, add the chain axis: {name}[None]."
            )
    axes = {shape[:2] for shape in shapes.values()}
    if len(axes) > 1:
        found = ", ".join(f"{label} has {shape[:2]}" for label, shape in shapes.items())
        raise ValueError(f"All leaves of {name} must share their (chain, draw) axes, but {found}.")
    return axes.pop()


def fraction(name: str, value: Any) -> float:
    """One number strictly between 0 and 1."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}. Make a call for each.")
    return checks.probability(name, value)


def as_names(names: Any, example: str) -> list[str]:
    wanted = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise TypeError(f"names must be a name or a list of names, such as {example!r}, but is {names!r}.")
    return list(map(str, wanted))


def locate(known: list[str], names: Any) -> np.ndarray:
    """The indices of `names` among the `known`, in the order asked. "theta" means all its entries."""
    found = []
    places = {name: index for index, name in enumerate(known)}
    for name in as_names(names, known[0]):
        if (exact := places.get(name, places.get(name.replace(", ", ",")))) is not None:
            found.append(exact)
        elif entries := [i for i, entry in enumerate(known) if entry.startswith((f"{name}[", f"{name}."))]:
            found.extend(entries)
        else:
            raise ValueError(f"names has {name!r}, but the quantities are {checks.list_some(known)}.")
    return np.array(list(dict.fromkeys(found)))


class Quantities:
    """The scalar entries of a pytree whose leaves are (chain, draw, ...), numbered in JAX's leaf order."""

    def __init__(self, draws: PyTree, name: str = "draws") -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(draws, is_leaf=_is_number_list)
        self.leaves = [host_array(name, leaf) for leaf in leaves]
        arrays = self.structure.unflatten(self.leaves)
        self.num_chains, self.num_draws = draw_axes(arrays, name)
        self._labels = list(named_leaves(arrays))
        self._starts = np.cumsum([0] + [math.prod(leaf.shape[2:]) for leaf in self.leaves])
        self.size = int(self._starts[-1])
        if not self.size:
            raise ValueError(f"{name} holds no numbers: every leaf has an axis of length 0.")

    def leaf_of(self, index: Any) -> Any:
        return np.searchsorted(self._starts, index, side="right") - 1

    def name(self, index: int) -> str:
        leaf = int(self.leaf_of(index))
        entry = np.unravel_index(index - self._starts[leaf], self.leaves[leaf].shape[2:])
        return _entry_name(self._labels[leaf], entry)

    def names(self) -> list[str]:
        pairs = zip(self._labels, self.leaves, strict=True)
        return [_entry_name(label, entry) for label, leaf in pairs for entry in np.ndindex(leaf.shape[2:])]

    def list_some(self, chosen: np.ndarray) -> str:
        """The names of the quantities in a mask, for a message."""
        return checks.list_some([self.name(int(index)) for index in np.flatnonzero(chosen)], limit=4)

    def unflatten(self, values: np.ndarray) -> PyTree:
        """Values of shape (quantity, *extra) as the pytree, each leaf (*extra, ...)."""
        parts = np.split(np.moveaxis(values, 0, -1), self._starts[1:-1], axis=-1)
        pairs = zip(parts, self.leaves, strict=True)
        return self.structure.unflatten(
            [part.reshape(values.shape[1:] + leaf.shape[2:])[()] for part, leaf in pairs]
        )

    def map(self, statistic: Statistic, subset: np.ndarray | None = None) -> np.ndarray:
        """A statistic of every quantity, or of a sorted `subset`, given small float64 batches."""
        return self.map_slabs(
            lambda slab: np.concatenate([statistic(np.asarray(slab[rows], float)) for rows in batches(slab)]),
            subset,
        )

    def map_slabs(self, statistic: Statistic, subset: np.ndarray | None = None) -> np.ndarray:
        """Like `map`, but the statistic gets many quantities at once, in their own dtype."""
        length = self.num_chains * self.num_draws
        chosen = np.arange(self.size) if subset is None else subset
        threads = max(1, min(num_cores(), _MAX_THREADS, len(chosen) * length // _BATCH))

        def work(task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            with np.errstate(all="ignore"):  # Degenerate draws give NaN by design.
                return statistic(_read(*task))

        tasks = list(self._slabs(chosen, max(1, min(_SLAB // length, -(-len(chosen) // threads)))))
        if threads == 1:
            return np.concatenate([work(task) for task in tasks])
        pool = ThreadPoolExecutor(threads)
        try:
            return np.concatenate(list(pool.map(work, tasks)))
        finally:
            pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the slabs still queued.

    def _slabs(self, chosen: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        by_leaf = np.split(chosen, np.searchsorted(chosen, self._starts[1:-1]))
        for leaf, offset, entries in zip(self.leaves, self._starts, by_leaf, strict=False):
            for start in range(0, len(entries), width):
                yield leaf, entries[start : start + width] - offset


def batches(slab: np.ndarray) -> list[slice]:
    width = max(1, _BATCH // slab[0].size)
    return [slice(start, start + width) for start in range(0, len(slab), width)]


def _entry_name(label: str, entry: tuple[Any, ...]) -> str:
    return f"{label}[{','.join(map(str, entry))}]" if entry else label


def _read(leaf: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """A contiguous copy of some entries of a leaf, as (quantity, chain, draw)."""
    num_chains, num_draws = leaf.shape[:2]
    columns: tuple[Any, ...]
    if leaf.ndim <= 3 or leaf[0, 0].flags.c_contiguous:  # Otherwise reshaping would copy the whole leaf.
        leaf = leaf.reshape(num_chains, num_draws, -1)
        consecutive = entries[-1] - entries[0] == len(entries) - 1
        columns = (slice(entries[0], entries[-1] + 1) if consecutive else entries,)
    else:
        columns = np.unravel_index(entries, leaf.shape[2:])
    slab = np.empty((len(entries), num_chains, num_draws), leaf.dtype)
    # Transposing a few thousand rows at a time reads each cache line once.
    step = max(1, 4096 // num_draws)
    for start in range(0, num_chains, step):
        chains = slice(start, start + step)
        slab[:, chains] = leaf[chains, :, *columns].transpose(2, 0, 1)
    return slab
