"""Hit-and-run in a polytope."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from mcjax import parts
from mcjax.mcmc.shrinkage import ShrinkingKernel
from mcjax.parts import (
    LogDensity,
    pytree_dataclass,
    ravel,
    settle,
    unravel_like,
)


class PolytopeState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    slack: jax.Array
    """bounds − matrix @ x."""

    def check_start(self) -> None:
        broken = ~(np.asarray(self.slack) > 0).reshape(-1, self.slack.shape[-1])
        if rows := np.flatnonzero(broken.any(0)).tolist():
            listed = ", ".join(map(str, rows[:8])) + f" and {len(rows) - 8:,} more" * (len(rows) > 8)
            raise ValueError(
                f"The start is outside the polytope or on its boundary, at row {listed} of matrix. "
                "Start where matrix @ x < bounds."
            )


def _flat(position: ArrayTree) -> jax.Array:
    return jnp.zeros((), jnp.result_type(*jax.tree.leaves(position), float))


@pytree_dataclass
class HitAndRun(ShrinkingKernel):
    """Draw a direction, then a point of the chord that it cuts from the polytope matrix @ x < bounds.

    For a target with no polytope, use `Slice(directions="random")`.

    Args:
        matrix, bounds: a row and a number for each face. The polytope must be bounded, and have volume.
        logdensity: the target inside the polytope, uniform by default. The chord is its first bracket
            for slice sampling.
        metric: the covariance of the directions. Make it resemble a long, thin polytope; see `Metric`.

    >>> triangle = HitAndRun([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> state, info = jax.jit(triangle.__call__)(triangle.init([0.2, 0.2], 0), jax.random.key(1))
    >>> bool(state.position.min() > 0 and state.position.sum() < 1)
    True
    """

    matrix: Any
    bounds: Any
    _: KW_ONLY
    logdensity: LogDensity = _flat
    metric: Any = None

    def __post_init__(self) -> None:
        if callable(self.matrix):
            raise TypeError("HitAndRun takes the polytope first: HitAndRun(matrix, bounds, logdensity=...).")
        parts.check_function("logdensity", self.logdensity)
        matrix, bounds = (
            parts.check_number(name, parts.as_arrays(getattr(self, name), name))
            for name in ("matrix", "bounds")
        )
        if np.ndim(matrix) != 2 or np.shape(bounds) != matrix.shape[:1]:
            raise ValueError(
                "matrix must have a row for each entry of the vector bounds, "
                f"but their shapes are {np.shape(matrix)} and {np.shape(bounds)}."
            )
        if not parts.is_traced(matrix) and not _is_bounded(matrix):
            raise ValueError("matrix leaves the polytope unbounded. Add rows that close it.")
        settle(self, matrix=matrix, bounds=bounds, metric=parts.as_metric(self.metric))

    def init(self, position: ArrayTree, key: PRNGKey) -> PolytopeState:
        position = parts.start(self, position)
        if ravel(position).size != self.matrix.shape[1]:
            raise ValueError(
                f"matrix has {self.matrix.shape[1]} columns, "
                f"but the position has {ravel(position).size} entries."
            )
        state = self._at(position)
        if not parts.is_traced(state):
            state.check_start()
        return state

    def refresh(self, state: PolytopeState, position: ArrayTree, key: PRNGKey) -> PolytopeState:
        return self._at(position)

    def _curve(self, state: PolytopeState, noise: jax.Array, uniform: jax.Array) -> tuple[Any, Any, Any, Any]:
        direction = self.metric.color(noise)
        rates = self._product(direction) / state.slack
        left, right = 1 / rates.min(), 1 / rates.max()
        return direction, left, right, left + uniform * (right - left)

    def _along(self, state: PolytopeState, curve: Any, t: jax.Array) -> tuple[PolytopeState, jax.Array]:
        proposed = self._at(unravel_like(state.position)(ravel(state.position) + t * curve))
        return proposed, proposed.logdensity - state.logdensity

    def _at(self, position: ArrayTree) -> PolytopeState:
        slack, logdensity = self._slack(position), parts.evaluate(self.logdensity, position).logdensity
        return PolytopeState(position, jnp.where(jnp.all(slack > 0), logdensity, -jnp.inf), slack)

    def _contains(self, position: ArrayTree) -> jax.Array:
        return jnp.all(self._slack(position) > 0)

    def _slack(self, position: ArrayTree) -> jax.Array:
        x = ravel(position)
        return jnp.asarray(self.bounds, x.dtype) - self._product(x)

    def _product(self, x: jax.Array) -> jax.Array:
        return jnp.matmul(jnp.asarray(self.matrix, x.dtype), x, precision="highest")


def _is_bounded(matrix: np.ndarray) -> bool:
    """It is, if the faces' normals span the space and some positive combination of them vanishes."""
    from scipy.optimize import linprog  # slow to import

    for axis in (1, 0):  # neither the units of the faces nor those of the coordinates matter
        lengths = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(lengths > 0, lengths, 1)
    rows, columns = matrix.shape
    program = linprog(np.zeros(rows), A_eq=matrix.T, b_eq=np.zeros(columns), bounds=(1, None))
    return bool(program.success and np.linalg.matrix_rank(matrix) == columns)
