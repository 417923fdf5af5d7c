"""x = m + P^(−1/2) z for a sparse precision P, with its inverse and its derivative.

Arrays end in an axis of points, and may be NumPy's or JAX's. Vectors have the spare coordinate d. The
derivative is written out because it then works on the host, and updates in place inside XLA's loops.

The table holds P's row sums in place of its diagonal, as the GTH algorithm does for Markov chains. A prior
on differences adds nothing to them, so in its neck float32 never subtracts one huge pivot from another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.core.pytree import namespace
from mcjax.geometry.elimination import Chunks, pairs

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Factor(NamedTuple):
    """Each effect given the later ones: normal with this precision, around mean − Σ ratio × neighbour."""

    chunks: Chunks
    precision: Any
    mean: Any
    ratios: Any
    excess: Any
    """1 + Σ ratio, without the cancellation."""
    is_free: Any
    """Of its floor."""


def factored(chunks: Chunks, table: Any, floor: Any) -> Factor:
    """The normal with score shift − precision × x, and no pivot under its floor. It may alter `table`."""
    xp, (count, width, size) = namespace(table), chunks.neighbours.shape

    def conditionals(rows: Any, floor: Any) -> Factor:
        """Of one chunk or of all."""
        sums, shifts, couplings = rows[..., 0, :, :], rows[..., 1, :, :], rows[..., 2:, :, :]
        coupled = sum(couplings[..., row, :, :] for row in range(width))
        is_free = sums - coupled > floor[..., None]
        pivots = xp.where(is_free, sums - coupled, floor[..., None])
        excess = xp.where(is_free, sums, pivots + coupled) / pivots
        return Factor(chunks, pivots, shifts / pivots, couplings / pivots[..., None, :, :], excess, is_free)

    def eliminate(chunk: Any, table: Any) -> Any:
        rows = _item(table.reshape(count, 2 + width, size, -1), chunk)
        own, couplings = conditionals(rows, _item(floor, chunk)), rows[2:]
        fill = [(own.ratios[a] * couplings[b])[None] for a, b in pairs(width)]
        changes = xp.concatenate([couplings * own.excess, couplings * own.mean, *fill])
        return added(table, _item(chunks.targets, chunk), -changes)

    return conditionals(_each(chunks, eliminate, table).reshape(count, 2 + width, size, -1), floor)


def coloured(factor: Factor, free: Any) -> Any:
    """x from z. The other coordinates stay."""
    chunks = factor.chunks

    def substitute(chunk: Any, point: Any) -> Any:
        pull = _item(factor.ratios, chunk) * taken(point, _item(chunks.neighbours, chunk))
        return added(point, _item(chunks.effects, chunk), -sum(pull))

    alone = factor.mean + taken(free, chunks.effects) / factor.precision**0.5
    return _each(chunks, substitute, _with(free, chunks.effects, alone), backwards=True)


def whitened(factor: Factor, point: Any) -> Any:
    chunks = factor.chunks
    residuals = (
        taken(point, chunks.effects) - factor.mean + (factor.ratios * taken(point, chunks.neighbours)).sum(1)
    )
    return _with(point, chunks.effects, residuals * factor.precision**0.5)


def pulled(factor: Factor, free: Any, point: Any, gradient: Any, weight: Any) -> tuple[Any, Any]:
    """The gradients in z and in the table, of a function of x plus `weight` × log |∂x/∂z|."""
    chunks, xp, (count, width, size) = factor.chunks, namespace(point), factor.chunks.neighbours.shape

    def pass_on(chunk: Any, gradient: Any) -> Any:
        own = taken(gradient, _item(chunks.effects, chunk))
        return added(gradient, _item(chunks.neighbours, chunk), -_item(factor.ratios, chunk) * own)

    def in_table(is_free: Any, pivot: Any, total: Any, shift: Any, couplings: list[Any]) -> list[Any]:
        """From the gradients in a pivot and in its row's sum, which follows the couplings on the floor."""
        common = xp.where(is_free, -pivot, total)
        return [(pivot + total) * is_free, shift, *(coupling + common for coupling in couplings)]

    def take_back(chunk: Any, table: Any) -> Any:
        changes = -taken(table, _item(chunks.targets, chunk))
        mean, ratios, excess, is_free = (_item(part, chunk) for part in factor[2:])
        total, shift = sum(changes[:width] * ratios), sum(changes[width : 2 * width] * ratios)
        couplings = list(changes[:width] * excess + changes[width : 2 * width] * mean)
        pivot = -total * excess - shift * mean
        for row, (a, b) in enumerate(pairs(width), 2 * width):
            couplings[a] = couplings[a] + changes[row] * ratios[b]
            couplings[b] = couplings[b] + changes[row] * ratios[a]
            pivot = pivot - changes[row] * ratios[a] * ratios[b]
        places = chunk * (2 + width) * size + xp.arange((2 + width) * size).reshape(-1, size)
        return added(table, places, xp.stack(in_table(is_free, pivot, total, shift, couplings)))

    gradient = _each(chunks, pass_on, gradient + 0)
    own, sds = taken(gradient, chunks.effects), 1 / factor.precision**0.5
    pivots = -(own * (taken(point, chunks.effects) - taken(free, chunks.effects) * sds / 2) + weight / 2)
    couplings = [-own * taken(point, chunks.neighbours[:, row]) for row in range(width)]
    table = xp.stack(in_table(factor.is_free, pivots, 0, own, couplings), 1) / factor.precision[:, None]
    table = _each(chunks, take_back, table.reshape(count * (2 + width) * size, -1), backwards=True)
    return _with(gradient, chunks.effects, own * sds), table


def _each(chunks: Chunks, body: Callable[[Any, Any], Any], value: Any, backwards: bool = False) -> Any:
    """A pass over the chunks that have later neighbours: all but the last, or none."""
    count = (len(chunks.effects) - 1) * bool(chunks.neighbours.size)
    order = np.arange(count, dtype=np.int32)[:: -1 if backwards else 1]
    if count > 1 and not isinstance(value, np.ndarray):
        return jax.lax.scan(lambda value, chunk: (body(chunk, value), None), value, order)[0]
    for chunk in order.tolist():
        value = body(chunk, value)
    return value


def _item(array: Any, index: Any) -> Any:
    if isinstance(index, int):
        return array[index]
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def taken(array: Any, indices: Any) -> Any:
    return array[indices] if isinstance(array, np.ndarray) else array.at[indices].get(**_IN_BOUNDS)


def _with(array: Any, indices: Any, rows: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array.at[indices].set(rows, **_IN_BOUNDS)
    array = array.copy()
    array[indices] = rows
    return array


def added(array: Any, indices: Any, rows: Any) -> Any:
    """In place on the host, where `np.add.at` is slow on rows."""
    if not isinstance(array, np.ndarray):
        return array.at[indices].add(rows, **_IN_BOUNDS)
    order = np.argsort(indices, axis=None)
    places, starts = np.unique(indices.ravel()[order], return_index=True)
    array[places] += np.add.reduceat(rows.reshape(-1, array.shape[1])[order], starts)
    return array
