"""A log density that JAX cannot trace."""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, host
from mcjax.core.defaults import Defaults
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree


class BlackBox(host.HostDensity):
    """A log density written with NumPy, SciPy or compiled code, for `sample` or any kernel.

    Without a gradient, `sample` moves it by `method="gradient_free"`. It computes in float64, as NumPy does,
    whatever JAX's setting. An exception comes back as itself, with the position in a note.

    Args:
        function: from one position to log π, or −inf outside the support. The position has the structure of
            the start, with float64 arrays of its own. Bind any data with `functools.partial`.
        gradient: a function from a position to the gradient, in the position's structure; or True, if
            `function` returns the pair (log π, gradient).
        batched: the functions take many positions at once, along a leading axis, and answer for each.
        pool: anything with a `map`, such as a `multiprocessing.Pool`, to share out the chains' evaluations.

    >>> import mcjax
    >>> box = BlackBox(lambda x: 2 * math.log(x) - x if x > 0 else -math.inf)
    >>> round(float(mcjax.sample(box, 1.0, 0).draws.mean()), 1)
    3.0
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        gradient: Callable[[Any], Any] | bool | None = None,
        batched: bool = False,
        pool: Any = None,
    ) -> None:
        if not (callable(gradient) or isinstance(gradient, bool | None)):
            raise TypeError(
                "gradient must be a function, or True if function returns (log density, gradient), but is "
                f"{gradient!r}."
            )
        checks.choice("batched", batched, (True, False))
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a map method, as multiprocessing.Pool(4) has, but is {pool!r}.")
        if pool is not None and batched:
            raise TypeError("A batched function gets all positions in one call. Drop pool= or batched=.")
        self._functions = _Functions(checks.function("function", function), gradient or None)
        self._batched, self._pool = batched, pool

    @property
    def _defaults(self) -> Defaults:
        """NumPy code expects float64, and its cost dwarfs what float32 or thinning would save."""
        return Defaults(has_gradient=self._functions.gradient is not None, thin=1, float64=True)

    def __call__(self, position: PyTree) -> jax.Array:
        return _logdensity(self, jax.tree.map(jnp.asarray, as_arrays(position)))

    def __repr__(self) -> str:
        return f"BlackBox({getattr(self._functions.value, '__name__', self._functions.value)})"

    def _answers(self, positions: PyTree, count: int, with_gradient: bool) -> list[np.ndarray]:
        """The values, then any leaves of the gradients. All have a leading axis, as `positions` has."""
        answer = functools.partial(self._functions.answer, with_gradient=with_gradient)
        leaves, structure = jax.tree.flatten(positions)
        if self._batched:
            return _in_one_call(answer, positions, count)
        rows = (jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True))
        if self._pool is None:
            found = [_noted(answer, row) for row in rows]
        else:
            found = list(self._pool.map(functools.partial(_in_worker, answer), list(rows)))
        return [np.array(column) for column in zip(*found, strict=True)]


@dataclasses.dataclass(frozen=True)
class _Functions:
    """What a pool's workers get."""

    value: Callable[[Any], Any]
    gradient: Any

    def answer(self, position: PyTree, shape: tuple[int, ...] = (), *, with_gradient: bool) -> list[Any]:
        """The log density, which has this shape, then any leaves of its gradient."""
        value, gradient = self.value(_copied(position)), None
        if self.gradient is True:
            if not (isinstance(value, tuple) and len(value) == 2):
                raise TypeError("With gradient=True, function must return the pair (log density, gradient).")
            value, gradient = value
        value = _checked_value(value, shape)
        if not with_gradient:
            return [value]
        if not np.isfinite(value).any():  # a gradient need not be defined outside the support
            return [value, *map(np.zeros_like, jax.tree.leaves(position))]
        if self.gradient is not True:
            gradient = self.gradient(_copied(position))
        return [value, *_checked_gradient(gradient, position)]


def _copied(position: PyTree) -> PyTree:
    """A function may change its argument in place."""
    return position.copy() if isinstance(position, np.ndarray) else jax.tree.map(lambda x: x.copy(), position)


def _checked_value(value: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(value, float) and not shape:
        return value
    if isinstance(value, tuple):
        raise TypeError(
            "function returned a tuple. Return the log density alone, or pass gradient=True if the second "
            "entry is its gradient."
        )
    if np.ma.is_masked(value) or (array := np.asarray(value)).dtype.kind not in "fiu":
        raise TypeError(f"function must return a real log density, but returned {value!r:.100}.")
    if array.size != math.prod(shape):
        wanted = f"one number for each of its {shape[0]} positions" if shape else "one number"
        raise ValueError(
            f"function must return {wanted}, but returned shape {array.shape}. Add up the terms."
        )
    return array.reshape(shape).astype(float)


def _checked_gradient(gradient: Any, position: PyTree) -> list[np.ndarray]:
    leaves = jax.tree.leaves(position)
    try:
        arrays = jax.tree.map(lambda _, x: np.asarray(x), position, gradient)  # a list may stand for an array
        found = [x.astype(float, casting="same_kind") for x in jax.tree.leaves(arrays)]
    except (TypeError, ValueError):
        found = []
    if [x.shape for x in found] != [x.shape for x in leaves]:
        raise ValueError(
            f"The gradient must be like the position, with shapes {jax.tree.map(np.shape, position)}, but is "
            f"{gradient!r:.200}."
        )
    return found


def _noted(answer: Callable[..., list[Any]], position: PyTree) -> list[Any]:
    try:
        return answer(position)
    except Exception as error:
        _note(error, position)
        if isinstance(error, ValueError | IndexError) and getattr(position, "ndim", 0) == 2:
            error.add_note(f"It has shape {position.shape}: sample takes one start, not one for each walker.")
        raise


def _note(error: Exception, position: PyTree, what: str = "the position") -> None:
    with np.printoptions(floatmode="unique"):  # every digit, so that the call can be repeated
        error.add_note(f"BlackBox called the function at {what} {position!r}.")


def _in_worker(answer: Callable[..., list[Any]], position: PyTree) -> list[Any]:
    try:
        return _noted(answer, position)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # multiprocessing would wait for it for ever
            substitute = RuntimeError(f"{error!r}, which cannot be pickled. Drop pool= to get it as it is.")
            _note(substitute, position)
            raise substitute from error
        raise


def _in_one_call(answer: Callable[..., list[Any]], positions: PyTree, count: int) -> list[Any]:
    def between(start: int, stop: int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[start:stop], positions)

    try:
        return answer(positions, (count,))
    except Exception as error:
        start, stop = 0, count
        while stop - start > 1:  # halve the batch, to find a position that is to blame
            middle = (start + stop) // 2
            halves = (start, middle), (middle, stop)
            failing = (h for h in halves if _fails(answer, between(*h), (h[1] - h[0],), like=error))
            if (half := next(failing, None)) is None:
                break
            start, stop = half
        _note(error, between(start, stop), "the batch")
        raise


def _fails(answer: Callable[..., Any], *arguments: Any, like: Exception) -> bool:
    try:
        answer(*arguments)
    except Exception as error:
        return type(error) is type(like)
    return False


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Equal for the same box and form of position, so that a second run compiles nothing.

    Arrays cross as 32-bit words. XLA's threads do not see a caller's `jax.enable_x64`, and would round them.
    """

    box: BlackBox
    structure: Any
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    outputs: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, *words: Any) -> list[np.ndarray]:
        with host.relaying():
            leaves = [_from_words(np.asarray(x), like) for x, like in zip(words, self.inputs, strict=True)]
            leading = leaves[0].shape[: leaves[0].ndim - self.inputs[0].ndim]
            count = math.prod(leading)
            leaves = [
                x.reshape(count, *like.shape).astype(float if _is_real(like) else like.dtype)
                for x, like in zip(leaves, self.inputs, strict=True)
            ]
            # A trajectory that has overflowed gets NaN, as from a JAX function. SciPy would raise.
            sound = np.all([np.isfinite(x).reshape(count, -1).all(1) for x in leaves], 0)
            results = [np.full((count, *like.shape), np.nan, like.dtype) for like in self.outputs]
            if sound.any():
                positions = self.structure.unflatten(x[sound] for x in leaves)
                answers = self.box._answers(positions, int(sound.sum()), len(results) > 1)
                for result, answer in zip(results, answers, strict=True):
                    with np.errstate(over="ignore"):
                        result[sound] = answer
            return [_to_words(x.reshape((*leading, *x.shape[1:]))) for x in results]


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _to_words(array: Any) -> Any:
    if array.dtype.itemsize != 8:
        return array
    if isinstance(array, np.ndarray):
        return array[..., None].view(np.uint32)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: Any, like: jax.ShapeDtypeStruct) -> Any:
    if like.dtype.itemsize != 8:
        return words
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(like.dtype)[..., 0]
    return jax.lax.bitcast_convert_type(words, like.dtype)


def _called(box: BlackBox, position: PyTree, with_gradient: bool) -> list[jax.Array]:
    """The log density, then any leaves of its gradient."""
    leaves, structure = jax.tree.flatten(position)
    dtype = jnp.result_type(float, *filter(_is_real, leaves))
    inputs = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    outputs = tuple(jax.ShapeDtypeStruct(s, dtype) for s in [(), *(x.shape for x in leaves if with_gradient)])
    results = jax.pure_callback(
        _Callback(box, structure, inputs, outputs),
        [jax.eval_shape(_to_words, like) for like in outputs],
        *map(_to_words, leaves),
        vmap_method="broadcast_all",
    )
    return list(map(_from_words, results, outputs))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdensity(box: BlackBox, position: PyTree) -> jax.Array:
    return _called(box, position, False)[0]


@_logdensity.defjvp
def _slope(box: BlackBox, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[jax.Array, jax.Array]:
    if not box._defaults.has_gradient:
        raise ValueError(
            f'{box} has no gradient. Give it gradient=, or use a method that needs none: "gradient_free" in '
            "sample, RandomWalk, Slice or an ensemble move."
        )
    value, *gradients = _called(box, primals[0], True)
    pairs = zip(gradients, jax.tree.leaves(tangents[0]), strict=True)
    return value, sum((jnp.sum(g * t) for g, t in pairs if _is_real(t)), jnp.zeros_like(value))
