"""What the kernels that climb an objective share: their info, and how they judge convergence."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.kernel import Kernel, LogDensity
from mcjax.core.pytree import PyTree, all_finite, ravel, select
from mcjax.variational.gaussian import GaussianApproximation, expand_around


class AscentInfo(NamedTuple):
    objective: jax.Array
    converged: jax.Array
    decreased: jax.Array
    """The objective fell, by more than rounding, in a method that must never lower it."""
    nonfinite: jax.Array
    """The step gave a NaN or an infinity, and was not taken."""


class AscentState(NamedTuple):
    position: PyTree
    objective: jax.Array
    step: Any = None
    """The last change in the flattened position."""
    least_unit: Any = None
    """Parameters that all tend to 0 are measured against this, which follows their size at the start."""


class Ascent(Kernel):
    """A kernel that `fit` can run to convergence. Its info is an `AscentInfo`."""

    continuous = True
    _stochastic: ClassVar[bool] = False
    """Whether a failed step may succeed with another key."""
    _remedy: ClassVar[str] = "Raise max_steps or the tolerance, or start nearer."

    def refresh(self, state: Any, position: PyTree, key: Any) -> Any:
        """As `init`, but the unit of convergence stays that of the first start."""
        new = self.init(position, key)
        return new._replace(least_unit=state.least_unit) if isinstance(new, AscentState) else new

    def _solution(self, state: Any) -> PyTree:
        """The answer so far."""
        return state.position

    def approximation(self, state: Any) -> Any:
        """The answer so far, as a distribution."""
        raise NotImplementedError(f"{type(self).__name__} must define approximation(state).")

    def _start(self, position: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, self.cast(position))


def as_tolerance(tolerance: Any) -> Any:
    return None if tolerance is None else checks.positive("tolerance", tolerance)


def default_tolerance(tolerance: Any, dtype: Any) -> Any:
    return float(jnp.finfo(dtype).eps) ** (2 / 3) if tolerance is None else tolerance


def objective_at(name: str, objective: Any, position: PyTree) -> AscentState:
    with checks.traceable(name):
        value = checks.log_value(name, objective(position))
    flat = ravel(position)
    return AscentState(position, value, jnp.zeros_like(flat), 1e-6 * jnp.abs(flat).max())


def largest_change(old: Any, new: Any) -> jax.Array:
    """From one (position, objective) to another, each number over one plus its size."""
    before, after = (jnp.append(ravel(position), objective) for position, objective in (old, new))
    return jnp.max(jnp.abs(after - before) / (1 + jnp.abs(after)))


def advance(old: AscentState, new: AscentState, tolerance: Any) -> tuple[AscentState, AscentInfo]:
    """Take a deterministic step if it is finite. It has converged if it changed next to nothing."""
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(new[:2]))
    tolerance = min(epsilon ** (2 / 3), 1e-7) if tolerance is None else tolerance
    flat, nonfinite = ravel(new.position), ~all_finite(new[:2])
    step, unit = flat - ravel(old.position), jnp.minimum(jnp.abs(flat).max() + old.least_unit, 1)
    is_small = jnp.all(jnp.abs(step) <= tolerance * (unit + jnp.abs(flat)))
    # Rounding may keep the steps above the tolerance. Unlike slow progress, it turns back without shrinking.
    now, before = (each / (unit + jnp.abs(flat)) for each in (step, old.step))
    is_noise = (jnp.sum(now * before) < 0) & (jnp.abs(now).max() >= jnp.abs(before).max())
    is_near = largest_change(old[:2], new[:2]) <= jnp.maximum(tolerance, epsilon ** (2 / 3))
    decreased = new.objective < old.objective - 1000 * epsilon * (1 + jnp.abs(old.objective))
    state = select(nonfinite, old, new._replace(step=step, least_unit=old.least_unit))
    converged = is_near & (is_small | is_noise) & ~nonfinite
    return state, AscentInfo(state.objective, converged, decreased, nonfinite)


class Windows(NamedTuple):
    """Averages of a noisy vector over windows that double in length, so that their noise dies away."""

    filled: jax.Array
    length: jax.Array
    mean: jax.Array
    squares: jax.Array
    last: jax.Array
    """The mean over the last whole window; NaN before there is one."""
    change: jax.Array
    """Its distance from the one before."""
    variance: jax.Array
    """Within that window."""

    @staticmethod
    def start(like: jax.Array, length: int) -> "Windows":
        zeros, unknown = jnp.zeros_like(like), jnp.full_like(like, jnp.nan)
        return Windows(jnp.int32(0), jnp.int32(length), zeros, zeros, unknown, unknown, unknown)

    def add(self, value: jax.Array) -> "Windows":
        count, zeros = self.filled + 1, jnp.zeros_like(value)
        mean = self.mean + (value - self.mean) / count
        squares = self.squares + (value - self.mean) * (value - mean)
        closed = Windows(0 * count, 2 * count, zeros, zeros, mean, jnp.abs(mean - self.last), squares / count)
        return select(count == self.length, closed, self._replace(filled=count, mean=mean, squares=squares))

    def average(self, fallback: jax.Array) -> jax.Array:
        """Of the newest window that is at least as long as the last whole one."""
        known = jnp.where(jnp.isnan(self.last), fallback, self.last)
        return jnp.where(2 * self.filled >= self.length, self.mean, known)


def laplace_around(logdensity: LogDensity, mode: PyTree) -> GaussianApproximation:
    """The Laplace approximation at a point that should be a maximum."""
    gaussian, distance = compiled(expand_around, logdensity, mode)
    if not checks.is_traced(distance):
        check_maximum(distance)
    return gaussian


def check_maximum(distance: jax.Array) -> None:
    """`distance` is as `expand_around` gives it."""
    if distance != distance:
        raise ValueError(
            "The Hessian is not negative definite at the point found, which is a saddle, a ridge or an edge. "
            "Start elsewhere, remove redundant parameters, or give bounded ones constraints=."
        )
    if distance > 0.1:
        checks.warn(
            f"The point found is some {float(distance):.2g} standard deviations from a mode. Run the fit for "
            "longer; if the maximum lies on an edge of the support, pass constraints=."
        )
