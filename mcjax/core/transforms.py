"""Constraints: smooth maps from unconstrained numbers onto a set, with their Jacobians."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.pytree import PyTree, pytree_dataclass, settle

SLACK = 1e-3  # by which a start may miss an equality, as one written to a few digits does
_LOG_TWO = math.log(2)
_MIDDLE = math.log(3)  # the logit within which a point is nearer to an interval's midpoint than to its ends


class Constraint:
    """A set of arrays, and a bijection onto it. Leading axes beyond the set's own are batch axes."""

    _is_bijection: ClassVar[bool] = True
    """False if the free numbers hold more than the value, so that `unconstrain` gives only a start."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constrained value, and the log Jacobian determinant summed over the batch."""
        raise NotImplementedError

    def unconstrain(self, value: Any) -> jax.Array:
        """The inverse of `constrain`; not finite for a value outside the set or on its edge."""
        raise NotImplementedError

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Raise if the set holds no arrays of this shape."""


def _require(name: str, shape: tuple[int, ...], holds: bool, requirement: str) -> None:
    if not holds:
        raise ValueError(f"{name} has shape {shape}, but its constraint needs {requirement}.")


def require_vector(name: str, shape: tuple[int, ...], least: int) -> None:
    _require(name, shape, len(shape) >= 1 and shape[-1] >= least, f"a last axis of {least} or more entries")


def require_square(name: str, shape: tuple[int, ...], least: int) -> None:
    holds = len(shape) >= 2 and shape[-1] == shape[-2] >= least
    _require(name, shape, holds, f"a square matrix, {least} × {least} or more")


@pytree_dataclass
class Positive(Constraint):
    """x > 0, by x = exp(u)."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.exp(free), jnp.sum(free)

    def unconstrain(self, value: Any) -> jax.Array:
        return jnp.log(value)


def _halved(lower: jax.Array, upper: jax.Array, both: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """An interval's midpoint, what rounding took from it, and half the width, all without overflow."""
    radius, holds_zero = jnp.where(both, upper / 2 - lower / 2, 1), (lower < 0) & (upper > 0)
    middle = jnp.where(holds_zero, (lower + upper) / 2, lower + radius)
    return middle, jnp.where(holds_zero, 0, (lower - middle) + radius), radius


@pytree_dataclass
class Interval(Constraint):
    """lower < x < upper, by a logistic curve. Bounds may be arrays, and may be infinite."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        if checks.is_traced(self):
            return
        lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
        if not np.all(lower < upper):
            raise ValueError(
                f"Interval needs lower < upper, but has lower={self.lower} and upper={self.upper}."
            )
        settle(self, lower=lower, upper=upper)

    def _bounds(self, like: Any) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """Which bounds exist, and finite stand-ins for the others, which keep gradients clean."""
        lower, upper = (jnp.array(bound, like.dtype, ndmin=like.ndim) for bound in (self.lower, self.upper))
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        return has_lower, has_upper, jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        has_lower, has_upper, lower, upper = self._bounds(free)
        both = has_lower & has_upper
        middle, residue, radius = _halved(lower, upper, both)
        from_lower = jnp.where(both, free < 0, has_lower)
        log_odds = jnp.where(both & ~from_lower, -free, jnp.where(has_lower | has_upper, free, 0))
        # Between two bounds take the odds' root, since they can underflow where the distance does not.
        power = jnp.exp(jnp.where(both, log_odds / 2, log_odds))
        root = jnp.where(both, power, 0)
        odds = root**2
        distance = jnp.where(both, (radius * root) * (2 * root / (1 + odds)), power)
        # Measuring from the nearest of the ends and the midpoint keeps precision at all three.
        value = jnp.where(from_lower, lower + distance, jnp.where(has_upper, upper - distance, free))
        central = middle + (residue + radius * jnp.tanh(free / 2))
        value = jnp.where(both & (log_odds > -_MIDDLE), central, value)
        log_width = jnp.where(both, jnp.log(radius) + _LOG_TWO, 0)
        return value, jnp.sum(log_width + log_odds - 2 * jnp.log1p(odds))

    def unconstrain(self, value: Any) -> jax.Array:
        value = jnp.asarray(value)
        has_lower, has_upper, lower, upper = self._bounds(value)
        both = has_lower & has_upper
        middle, residue, radius = _halved(lower, upper, both)
        shrink = jnp.where(both & (radius > 1), 0.5, 1).astype(value.dtype)  # or the width could overflow
        above = jnp.where(has_lower, shrink * value - shrink * lower, 1)
        below = jnp.where(has_upper, shrink * upper - shrink * value, 1)
        offset = (value - middle) - residue
        is_central = both & (jnp.abs(offset) < radius / 2)
        central = 2 * jnp.arctanh(jnp.where(is_central, offset / radius, 0))
        outer = jnp.where(both, 2 * jnp.log(jnp.sqrt(above) / jnp.sqrt(below)), jnp.log(above * below))
        return jnp.where(is_central, central, jnp.where(has_lower | has_upper, outer, value))

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        for bound in map(np.shape, (self.lower, self.upper)):
            fits = len(bound) <= len(shape) and all(
                b in (1, s) for b, s in zip(bound[::-1], shape[::-1], strict=False)
            )
            _require(name, shape, fits, f"a shape that its bounds, of shape {bound}, broadcast to")


def _log_remaining(free: jax.Array) -> jax.Array:
    """For each break of a stick, the logarithm of the number of pieces after it."""
    return jnp.broadcast_to(jnp.log(jnp.arange(free.shape[-1], 0, -1, dtype=free.dtype)), free.shape)


@pytree_dataclass
class Simplex(Constraint):
    """Positive numbers that sum to 1 along the last axis, by stick breaking.

    The density is with respect to all entries but the last, as for a Dirichlet.
    """

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        logits = free - _log_remaining(free)  # 0 gives equal entries
        zero = jnp.zeros((*free.shape[:-1], 1), free.dtype)
        log_stick = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-logits), -1)], -1)
        log_value = log_stick + jnp.concatenate([jax.nn.log_sigmoid(logits), zero], -1)
        return jnp.exp(log_value), jnp.sum(log_value)

    def unconstrain(self, value: Any) -> jax.Array:
        rest = jnp.cumsum(value[..., ::-1], -1)[..., ::-1]
        free = jnp.log(value[..., :-1]) - jnp.log(rest[..., 1:])
        free += _log_remaining(free)
        return jnp.where(jnp.abs(rest[..., :1] - 1) < SLACK, free, jnp.nan)

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        require_vector(name, shape, 2)


@pytree_dataclass
class Ordered(Constraint):
    """Strictly increasing along the last axis, by the logarithms of the gaps."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, log_gaps = free[..., :1], free[..., 1:]
        # The gaps are summed on their own, or a large first entry would round each of them in turn.
        return jnp.concatenate([first, first + jnp.cumsum(jnp.exp(log_gaps), -1)], -1), jnp.sum(log_gaps)

    def unconstrain(self, value: Any) -> jax.Array:
        return jnp.concatenate([value[..., :1], jnp.log(jnp.diff(value))], -1)

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        _require(name, shape, len(shape) >= 1, "a vector")


@jax.custom_jvp
def _tanh_and_log_sech(free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """tanh u and log √(1 − tanh² u), each to full relative precision."""
    tanh, size = jnp.tanh(free), jnp.abs(free)
    is_small = size < 1
    log = jnp.log1p(jnp.where(is_small, -(tanh**2), jnp.exp(-2 * size)))
    return tanh, jnp.where(is_small, log / 2, _LOG_TWO - size - log)


@_tanh_and_log_sech.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    # Autodiff's 1 − tanh² cancels to nothing for a correlation near 1.
    tanh, log_sech = _tanh_and_log_sech(*primals)
    return (tanh, log_sech), (jnp.exp(2 * log_sech) * tangents[0], -tanh * tangents[0])


def correlation_factor(free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value and log Jacobian of `CorrelationCholesky`, and the logarithms of the value's diagonal."""
    order = round((1 + (1 + 8 * free.shape[-1]) ** 0.5) / 2)
    rows, columns = np.tril_indices(order, -1)
    square = jnp.zeros((*free.shape[:-1], order, order), free.dtype).at[..., rows, columns].set(free)
    tanh, log_sech = _tanh_and_log_sech(square)
    earlier = jnp.concatenate([jnp.zeros_like(square[..., :1]), log_sech[..., :-1]], -1)
    log_room = jnp.cumsum(earlier, -1)  # the length that earlier entries leave in the row
    value = (tanh + jnp.broadcast_to(jnp.eye(order, dtype=free.dtype), square.shape)) * jnp.exp(log_room)
    return value, jnp.sum((2 * log_sech + log_room)[..., rows, columns]), jnp.diagonal(log_room, 0, -2, -1)


@pytree_dataclass
class CorrelationCholesky(Constraint):
    """The lower Cholesky factor of a correlation matrix, by partial correlations tanh(u).

    The density is with respect to the entries below the diagonal, as for Stan's `lkj_corr_cholesky`.
    """

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        return correlation_factor(free)[:2]

    def unconstrain(self, value: Any) -> jax.Array:
        rows, columns = np.tril_indices(value.shape[-1], -1)
        room = jnp.sqrt(jnp.cumsum(jnp.tril(value)[..., ::-1] ** 2, -1)[..., ::-1])
        valid = (jnp.abs(room[..., 0] - 1) < SLACK) & (jnp.diagonal(value, 0, -2, -1) > 0)
        valid &= jnp.all(jnp.triu(value, 1) == 0, -1)
        # sinh u is the entry over the length after it, which stays precise where tanh u rounds to 1.
        free = jnp.arcsinh(value[..., rows, columns] / room[..., rows, columns + 1])
        return jnp.where(valid.all(-1, keepdims=True), free, jnp.nan)

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        require_square(name, shape, 2)


@pytree_dataclass
class Real(Constraint):
    """No constraint."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        return free, jnp.asarray(0.0)

    def unconstrain(self, value: Any) -> jax.Array:
        return value


def _is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


def align(constraints: Any, position: PyTree, name: str = "position", *, start_only: bool = False) -> PyTree:
    """A constraint for each leaf of one position. Dicts may leave entries out; None means no constraint.

    `start_only` says that the caller unconstrains nothing but a start, and so needs no bijection.
    """
    if isinstance(constraints, type) and issubclass(constraints, Constraint):
        raise TypeError(f"constraints for {name} is a class. Call it: {constraints.__name__}(...).")
    if constraints is None or _is_constraint(constraints):
        constraint = constraints or Real()
        if not (constraint._is_bijection or start_only):
            raise TypeError(
                f"{name} has the constraint {type(constraint).__name__}, which is no bijection, so only "
                "mcjax.sample takes it. Here, give a free vector a normal prior, and divide it by its length."
            )
        for leaf in jax.tree.leaves(position):
            constraint._check_shape(name, np.shape(leaf))
        return jax.tree.map(lambda _: constraint, position)
    if not isinstance(constraints, dict | tuple | list):
        raise TypeError(f"constraints for {name} must be one of mcjax.constraints, but is {constraints!r}.")
    children, structure = jax.tree.flatten_with_path(position, is_leaf=lambda node: node is not position)
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children if path]
    if isinstance(constraints, dict):
        given = {str(key): value for key, value in constraints.items()}
    else:
        given = dict(zip(keys, constraints, strict=False))
    if keys and (unknown := [key for key in given if key not in keys]):
        raise ValueError(f"constraints names {unknown}, but {name} has only {keys}.")
    if not keys or (not isinstance(constraints, dict) and len(constraints) != len(keys)):
        raise ValueError(
            f"constraints names {list(constraints) if isinstance(constraints, dict) else len(constraints)} "
            f"entries, but {name} has {keys or 'none: it is one array, which takes one constraint'}."
            + " For bounds on each entry, give Interval(lower, upper) arrays."
            * (not keys)
        )
    pairs = zip(keys, children, strict=True)
    return jax.tree.unflatten(
        structure, [align(given.get(key), child, key, start_only=start_only) for key, (_, child) in pairs]
    )


@pytree_dataclass
class Constrain:
    """Maps an unconstrained position to its natural scale. `constraints` comes from `align`."""

    constraints: PyTree

    def __call__(self, free: PyTree) -> PyTree:
        return self.with_jacobian(free)[0]

    def with_jacobian(self, free: PyTree) -> tuple[PyTree, Any]:
        leaves, structure = jax.tree.flatten(free)
        constraints = jax.tree.leaves(self.constraints, is_leaf=_is_constraint)
        values, log_jacobians = zip(
            *(c.constrain(leaf) for c, leaf in zip(constraints, leaves, strict=True)), strict=True
        )
        return jax.tree.unflatten(structure, values), sum(log_jacobians)

    def inverse(self, position: PyTree) -> PyTree:
        return jax.tree.map(
            lambda c, leaf: c.unconstrain(leaf), self.constraints, position, is_leaf=_is_constraint
        )


@pytree_dataclass
class Unconstrained:
    """A log density on the natural scale, as one over the unconstrained position."""

    logdensity: Callable[[PyTree], Any]
    constrain: Constrain

    def __call__(self, free: PyTree) -> jax.Array:
        position, log_jacobian = self.constrain.with_jacobian(free)
        return checks.log_value("logdensity", self.logdensity(position)) + log_jacobian

    def _on_natural_scale(self, position: PyTree) -> jax.Array:
        return self.logdensity(position)


@pytree_dataclass
class AtImage:
    """A function of the position, as one of the unconstrained position. It takes no Jacobian."""

    function: Callable[..., Any]
    constrain: Callable[[PyTree], PyTree]

    def __call__(self, free: PyTree, *others: Any) -> Any:
        return self.function(self.constrain(free), *others)
