"""Means and spreads of a stream of chunks, in constant memory and to the full precision of float32."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.estimate import Estimate, effective_size
from mcjax.core.pytree import PyTree, size
from mcjax.core.random import Key

Chunk = Callable[[Key, int], PyTree]
"""Makes that many independent values, along a leading axis."""

_NUMBERS_IN_A_CHUNK = 2**18


def real_values(name: str, function: Callable[..., PyTree], *points: PyTree) -> PyTree:
    """A user's function at each point, as floats: an indicator's booleans count as 0 and 1."""
    with checks.traceable(name):
        values = jax.vmap(function)(*points)
    if not size(values):
        raise ValueError(f"{name} must return a number, an array or a pytree of them, but returned nothing.")
    floats = [leaf.dtype for leaf in jax.tree.leaves(points) if jnp.issubdtype(leaf.dtype, jnp.floating)]

    def convert(leaf: jax.Array) -> jax.Array:
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError(f"{name} returned complex numbers. Return the pair (z.real, z.imag).")
        kinds = [leaf.dtype] if jnp.issubdtype(leaf.dtype, jnp.floating) else floats or [float]
        return leaf.astype(jnp.result_type(*kinds, jnp.float32))

    return jax.tree.map(convert, values)


def along_draws(vector: jax.Array, leaf: jax.Array) -> jax.Array:
    """One number for each draw, shaped to broadcast against a leaf of values."""
    return vector.reshape(vector.shape + (1,) * (leaf.ndim - vector.ndim))


def broken_draws(values: PyTree) -> jax.Array:
    rows = [~jnp.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(values)]
    return jnp.stack(rows).any(0)


def unit_of(magnitude: jax.Array) -> jax.Array:
    """What to divide by before squaring, lest values like 1e-25 get a float32 variance of zero."""
    return jax.lax.stop_gradient(jnp.maximum(magnitude, jnp.finfo(magnitude.dtype).tiny ** 0.9))


def spread(deviations: jax.Array, divisor: Any) -> jax.Array:
    """sqrt(Σ deviations² / divisor) along the leading axis."""
    unit = unit_of(jnp.abs(deviations).max(0))
    return unit * jnp.sqrt(((deviations / unit) ** 2).sum(0) / divisor)


def size_from_spreads(deviation: PyTree, error: PyTree, num_draws: Any) -> PyTree:
    """`effective_size`, from the standard deviation of one plain draw."""
    units = jax.tree.map(unit_of, deviation)
    variance = jax.tree.map(lambda value, unit: (value / unit) ** 2, deviation, units)
    return effective_size(variance, jax.tree.map(jnp.divide, error, units), num_draws)


def _add(total: jax.Array, lost: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kahan's sum: the new total, and what rounding has dropped from it."""
    term += lost
    new = total + term
    return new, term - (new - total)


class _Running(NamedTuple):
    mean: jax.Array
    mean_lost: jax.Array
    squares: jax.Array
    """Σ (value − mean)² / unit²."""
    squares_lost: jax.Array
    unit: jax.Array

    def merge(self, values: jax.Array, used: jax.Array, before: Any, added: Any) -> "_Running":
        """Chan's update, for `added` more values after `before`."""
        used, (before, added) = along_draws(used, values), jnp.asarray([before, added], values.dtype)
        origin = jnp.where(before > 0, self.mean, values[0])
        offsets = jnp.where(used, values - origin, 0)
        unit = jnp.maximum(self.unit, unit_of(jnp.abs(offsets).max(0)))
        shift, share = offsets.sum(0) / added, added / (before + added)
        squares = (jnp.where(used, (offsets - shift) / unit, 0) ** 2).sum(0)
        shift -= self.mean_lost
        rescale = (self.unit / unit) ** 2
        return _Running(
            *_add(origin, self.mean_lost, shift * share),
            *_add(
                self.squares * rescale,
                self.squares_lost * rescale,
                squares + (shift / unit) ** 2 * before * share,
            ),
            unit,
        )


class Moments(NamedTuple):
    mean: PyTree
    deviation: PyTree
    """The standard deviation of one value."""
    num_draws: jax.Array
    nonfinite: jax.Array

    @property
    def error(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf / jnp.sqrt(self.num_draws).astype(leaf.dtype), self.deviation)

    def part(self, index: int) -> "Moments":
        """The moments of one member of a tuple of values."""
        return self._replace(mean=self.mean[index], deviation=self.deviation[index])

    def estimate(self, num_draws: int, plain_deviation: PyTree = None) -> Estimate:
        """`plain_deviation` is what a method that reduces variance is compared with."""
        plain = self.deviation if plain_deviation is None else plain_deviation
        sizes = size_from_spreads(plain, self.error, self.num_draws)
        return Estimate(
            self.mean, self.error, sizes, nonfinite=self.nonfinite, degrees_of_freedom=num_draws - 1
        )


def accumulate(
    chunk: Chunk,
    key: Key,
    num_draws: int,
    chunk_size: int | None,
    enough: Callable[[Moments], jax.Array] | None = None,
) -> Moments:
    """The moments of `num_draws` values, or of fewer once they are `enough` or one is not finite."""
    one = jax.eval_shape(lambda: chunk(key, 1))
    if chunk_size is None:
        chunk_size = int(np.clip(_NUMBERS_IN_A_CHUNK // size(one), 64, 2**14 if enough is None else 2**12))
    num_chunks = -(-num_draws // chunk_size)
    if num_chunks >= 2**31:
        raise ValueError(f"num_draws={num_draws:,} needs too many chunks. Raise chunk_size.")
    chunk_size = -(-num_draws // num_chunks)
    leaves, structure = jax.tree.flatten(one)
    rebuild = functools.partial(jax.tree.unflatten, structure)
    last_size = num_draws - (num_chunks - 1) * chunk_size

    def summarise(done: jax.Array, running: list[_Running], nonfinite: jax.Array) -> Moments:
        count = jnp.where(done == num_chunks, float(num_draws), done * float(chunk_size))
        deviations = [
            part.unit * jnp.sqrt(part.squares / (count - 1).astype(part.unit.dtype)) for part in running
        ]
        means = [part.mean for part in running]
        return Moments(rebuild(means), rebuild(deviations), count, nonfinite)

    def add_chunk(loop: Any) -> Any:
        done, running, nonfinite = loop
        values = jax.tree.leaves(chunk(random.fold_in(key, done), chunk_size))
        added = jnp.where(done == num_chunks - 1, last_size, chunk_size)
        used, before = jnp.arange(chunk_size) < added, done * float(chunk_size)
        running = [part.merge(leaf, used, before, added) for part, leaf in zip(running, values, strict=True)]
        return done + 1, running, nonfinite + (broken_draws(values) & used).sum().astype(float)

    def unfinished(loop: Any) -> jax.Array:
        assert enough is not None
        return (loop[0] < num_chunks) & ((loop[0] == 0) | ~enough(summarise(*loop))) & (loop[2] == 0)

    start: Any = (
        jnp.int32(0),
        [_Running(*[jnp.zeros(leaf.shape[1:], leaf.dtype)] * 5) for leaf in leaves],
        0.0,
    )
    if enough is None:  # a loop of known length, so that the mean can be differentiated
        return summarise(*jax.lax.fori_loop(0, num_chunks, lambda _, loop: add_chunk(loop), start))
    return summarise(*jax.lax.while_loop(unfinished, add_chunk, start))


def chunking(num_draws: Any, chunk_size: Any, name: str = "num_draws") -> dict[str, Any]:
    """The checked settings of `accumulate`."""
    return {
        "num_draws": checks.count(name, num_draws, minimum=2),
        "chunk_size": None if chunk_size is None else checks.count("chunk_size", chunk_size, minimum=2),
    }


def is_zero(estimate: Estimate) -> bool:
    """Whether every value was zero. Values that a method cancelled exactly have an infinite size instead."""
    sizes = jax.tree.map(np.isinf, estimate.effective_size)
    return not any(np.any(leaf) for leaf in jax.tree.leaves((estimate.mean, estimate.standard_error, sizes)))


def report(estimate: Estimate, name: str = "integrand") -> bool:
    """Warn of what spoils any estimate. True if it is concrete and finite, so worth further checks."""
    if checks.is_traced(estimate):
        return False
    if estimate.nonfinite:
        checks.warn(
            f"The {name} is NaN or infinite at {int(estimate.nonfinite):,} draws, so the estimate is too. "
            "Mend it where it is undefined, for instance with jnp.where."
        )
        return False
    if is_zero(estimate):
        checks.warn(
            f"The {name} was zero at every draw, so the standard error of 0 means nothing. "
            "For a rare event, use importance_sampling or tail_probability."
        )
    return True
