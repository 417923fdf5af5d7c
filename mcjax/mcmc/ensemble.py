"""What the ensemble moves share: half of the walkers move at once, guided by the other half."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from mcjax import parts
from mcjax.parts import (
    Kernel,
    LogDensity,
    pytree_dataclass,
    ravel,
    settle,
    unravel_like,
)


class Walkers(NamedTuple):
    """Flat positions and their caches, for one walker or with a leading walker axis."""

    x: jax.Array
    logdensity: jax.Array
    gradient: jax.Array | None


class EnsembleState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    """One for each walker."""
    gradient: jax.Array | None
    """Flat, for the moves that use it."""

    def check_start(self) -> None:
        _require_finite("position", ravel(jax.tree.map(np.asarray, self.position), self.logdensity.ndim))
        _require_finite("log density", np.asarray(self.logdensity)[..., None])
        if self.gradient is not None:
            _require_finite("gradient of the log density", np.asarray(self.gradient))
        for x in self._ensembles():
            _require_span(x - x.mean(0), x, "The walkers")

    def _ensembles(self) -> np.ndarray:
        x = ravel(jax.tree.map(np.asarray, self.position), batch_axes=self.logdensity.ndim)
        return x.reshape(-1, *x.shape[-2:])


class SpreadState(EnsembleState):
    """For moves that follow the other half's spread about its own mean."""

    __slots__ = ()

    def check_start(self) -> None:
        super().check_start()
        for x in self._ensembles():
            halves = np.split(x, [len(x) // 2])
            _require_span(
                np.concatenate([half - half.mean(0) for half in halves]),
                x,
                "Within their halves, the walkers",
            )


def _require_finite(what: str, values: np.ndarray) -> None:
    """`values` has the axes (..., walker, entry), of which the first, if any, counts the chains."""
    places = np.argwhere(~np.isfinite(values).all(-1))
    names = [f"walker {place[-1]}" + f" of chain {place[0]}" * (len(place) > 1) for place in places]
    if names := list(dict.fromkeys(names)):
        more = f" and {len(names) - 4:,} more" * (len(names) > 4)
        raise ValueError(
            f"The {what} is not finite at the start of {', '.join(names[:4])}{more}. "
            "Start every walker strictly inside the support, and check the data for NaN."
        )


def _require_span(deviations: np.ndarray, x: np.ndarray, subject: str) -> None:
    # In units of each coordinate's size, rounding moves every entry by about eps.
    sizes = np.abs(x).max(0)
    singular = np.linalg.svd(deviations / np.where(sizes > 0, sizes, 1).astype(float), compute_uv=False)
    rank = np.sum(singular > 2 * np.finfo(x.dtype).eps * (len(x) ** 0.5 + x.shape[1] ** 0.5))
    if rank < x.shape[1]:
        raise ValueError(
            f"{subject} are collinear: they span {rank} of {x.shape[1]} dimensions, and could never leave "
            "that subspace. Scatter them at random around the start."
        )


@pytree_dataclass
class Product:
    """The log density of a whole ensemble, whose walkers are independent under the target."""

    walker: LogDensity

    def __call__(self, position: ArrayTree) -> jax.Array:
        return jax.vmap(lambda one: parts.evaluate(self.walker, one).logdensity)(position).sum()

    def term(self, position: ArrayTree, index: jax.Array, num_walkers: int) -> jax.Array:
        if parts.leading_size(position, "position", "walker") != num_walkers:
            raise ValueError("A Block of an ensemble move must hold every walker. Select entries by name.")
        return parts.evaluate(self.walker, jax.tree.map(lambda leaf: leaf[index], position)).logdensity


@pytree_dataclass
class _TransformedProduct:
    """A transformed `Product`. Its `term` is the same but for terms that are free of one walker."""

    product: Product
    transforms: tuple[Callable[[LogDensity], LogDensity], ...]
    whole: LogDensity

    def __call__(self, position: ArrayTree) -> jax.Array:
        return self.whole(position)

    def term(self, position: ArrayTree, *which: Any) -> jax.Array:
        return self._apply(lambda whole: self.product.term(whole, *which), position)

    def check(self, position: ArrayTree) -> None:
        """A transform may put another density in the product's place. That could couple the walkers."""
        calls = []

        def note(whole: ArrayTree) -> float:
            calls.append(True)
            return 0.0

        jax.eval_shape(lambda position: self._apply(note, position), position)
        if not calls:
            raise TypeError(
                "An ensemble move needs a target with independent walkers, so it cannot take over another "
                "density, as a move of SMC does. Use a kernel for one point, or SMC's default move."
            )

    def _apply(self, function: LogDensity, position: ArrayTree) -> jax.Array:
        return functools.reduce(lambda inner, change: change(inner), self.transforms, function)(position)


class EnsembleKernel(Kernel):
    """The position is the whole ensemble: every leaf has a leading walker axis.

    So that combinators see a density of the position, `logdensity` becomes the `Product` over walkers.
    They may then transform it. Its `term` follows them, which spares evaluating all walkers to move each.
    """

    logdensity: Any

    continuous = True
    reversible = False
    _uses_gradient: ClassVar[bool] = False
    _state: ClassVar[type[EnsembleState]] = SpreadState

    def __post_init__(self) -> None:
        if not isinstance(self.logdensity, Product | _TransformedProduct):
            settle(self, logdensity=Product(parts.check_function("logdensity", self.logdensity)))

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.logdensity, Product)

    def _min_walkers(self, dimension: int) -> int:
        """Each half must span the space."""
        return 2 * dimension + 2

    def _noise(self, key: PRNGKey, num_walkers: int, dtype: Any) -> jax.Array:
        """A row of random numbers for each walker."""
        raise NotImplementedError

    def _update(
        self, walker: Walkers, others: jax.Array, noise: jax.Array, at: Callable[[jax.Array], Walkers]
    ) -> tuple[Walkers, Any]:
        """One walker's step, given the other half's positions. `at` evaluates a flat position."""
        raise NotImplementedError

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        old = self.logdensity
        product, earlier = (old, ()) if self._is_plain else (old.product, old.transforms)
        return parts.evolve(
            self, logdensity=_TransformedProduct(product, (*earlier, transform), transform(old))
        )

    def init(self, position: ArrayTree, key: PRNGKey) -> EnsembleState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        if not self._is_plain:
            self.logdensity.check(position)
        count, dimension = parts.leading_size(position, "position", "walker"), ravel(position, 1).shape[1]
        if count < self._min_walkers(dimension):
            raise ValueError(
                f"Too few walkers: {type(self).__name__} needs at least {self._min_walkers(dimension)} in "
                f"{dimension} dimensions, but the position has {count} along its leading axis."
            )
        state = self.refresh(None, position, key)
        if not parts.is_traced(state):
            state.check_start()
        return state

    def refresh(self, state: Any, position: ArrayTree, key: PRNGKey) -> EnsembleState:
        x = ravel(position, 1)
        _, logdensity, gradient = jax.vmap(self._evaluator(position, x))(jnp.arange(len(x)), x)
        return self._state(position, logdensity, gradient)

    def __call__(self, state: EnsembleState, key: PRNGKey) -> tuple[EnsembleState, Any]:
        x = ravel(state.position, 1)
        state, info = self._move(state, self._noise(key, len(x), x.dtype))
        return state if self._is_plain else self.refresh(state, state.position, key), info

    def _move(self, state: EnsembleState, noise: jax.Array) -> tuple[EnsembleState, Any]:
        walkers = Walkers(ravel(state.position, 1), state.logdensity, state.gradient)
        middle = len(noise) // 2
        moved = self._move_half(state.position, walkers, noise, slice(middle), walkers.x[middle:])
        walkers = walkers._replace(x=jnp.concatenate([moved[0].x, walkers.x[middle:]]))
        followed = self._move_half(state.position, walkers, noise, slice(middle, None), moved[0].x)
        (x, logdensity, gradient), info = jax.tree.map(
            lambda *halves: jnp.concatenate(halves), moved, followed
        )
        return self._state(_unravel_walker(state.position)(x), logdensity, gradient), info

    def _move_half(
        self, like: ArrayTree, walkers: Walkers, noise: jax.Array, half: slice, others: jax.Array
    ) -> tuple[Walkers, Any]:
        at = self._evaluator(like, walkers.x)

        def update(index: jax.Array, walker: Walkers, noise: jax.Array) -> tuple[Walkers, Any]:
            if not self._is_plain:  # a transformed term, such as a Jacobian, may involve the others
                walker = at(index, walker.x)
            return self._update(walker, others, noise, lambda y: at(index, y))

        return jax.vmap(update)(
            *jax.tree.map(lambda leaf: leaf[half], (jnp.arange(len(noise)), walkers, noise))
        )

    def _evaluator(self, like: ArrayTree, ensemble: jax.Array) -> Callable[[jax.Array, jax.Array], Walkers]:
        """Evaluates walker `index` at a flat position, with the others where they are in `ensemble`."""
        unravel = _unravel_walker(like)

        def logdensity(y: jax.Array, index: jax.Array) -> jax.Array:
            if self._is_plain:
                return parts.evaluate(self.logdensity.walker, unravel(y)).logdensity
            return self.logdensity.term(unravel(ensemble.at[index].set(y)), index, len(ensemble))

        def at(index: jax.Array, y: jax.Array) -> Walkers:
            if self._uses_gradient:
                return Walkers(y, *jax.value_and_grad(logdensity)(y, index))
            return Walkers(y, logdensity(y, index), None)

        return at


def _unravel_walker(position: ArrayTree) -> Callable[[jax.Array], ArrayTree]:
    return unravel_like(jax.tree.map(lambda leaf: leaf[0], position))


def spread_noise(key: PRNGKey, num_walkers: int, dtype: Any) -> jax.Array:
    """For each walker a uniform, then a normal for each walker of the larger half."""
    shape = (num_walkers, num_walkers - num_walkers // 2)
    normals, uniforms = parts.normal_and_uniform(key, jnp.zeros(shape, dtype), num_walkers)
    return jnp.concatenate([uniforms[:, None], normals.reshape(shape)], axis=1)


def spread(others: jax.Array) -> jax.Array:
    """C, with a row for each walker, such that Cᵀ C is their covariance."""
    return (others - others.mean(0)) / (len(others) - 1) ** 0.5
