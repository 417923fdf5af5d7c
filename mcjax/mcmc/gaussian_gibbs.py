"""Gibbs sampling from Gaussian conditionals, which autodiff reads off the log density."""

import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri

from mcjax.core import checks, random
from mcjax.core.kernel import GradientState, Kernel, LogDensity, differentiate
from mcjax.core.pytree import (
    PyTree,
    all_finite,
    pytree_dataclass,
    ravel,
    select,
    settle,
    size,
    static,
    unravel_like,
)
from mcjax.core.random import Key
from mcjax.core.truncation import check_box, quantile
from mcjax.mcmc.arguments import check_fits, per_coordinate


class GaussianGibbsInfo(NamedTuple):
    nonfinite: jax.Array
    """The precision was not positive definite, or the density not finite. The step was refused."""
    inexact: jax.Array
    """The log density is not quadratic, and the step was refused; or another kernel left the box."""


@pytree_dataclass
class GaussianGibbs(Kernel):
    """Draw each block B in turn from N(x_B + Q_BB⁻¹ g_B, Q_BB⁻¹), for a quadratic log density.

    The gradient g and the precision Q = −∇² log π come from autodiff. So inside `Block`, the density
    need only be quadratic in the variables that move, as for the coefficients of a linear model given
    the noise. Each step checks that it is. A step forms Q, a dense matrix.

    Args:
        logdensity: log π, up to a constant. Leave any bounds out of it.
        blocks: "coordinates" updates one at a time; "joint" draws all at once, independently of the past.
            Or lists of indices into the flattened position, which may overlap.
        lower, upper: bounds that truncate the target to a box: one number, or one for each coordinate.
            They need `blocks="coordinates"`, and are accurate far out in the tail.

    >>> kernel = GaussianGibbs(lambda x: -0.5 * x @ x, lower=10.0)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([12.0, 12.0], 0), jax.random.key(1))
    >>> bool(((10 < state.position) & (state.position < 11)).all())
    True
    """

    logdensity: LogDensity
    _: KW_ONLY
    blocks: Any = static(default="coordinates")
    lower: Any = None
    upper: Any = None

    continuous = True

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        if isinstance(self.blocks, str):
            checks.choice("blocks", self.blocks, ("coordinates", "joint"))
        else:
            settle(self, blocks=_index_sets(self.blocks))
        if self.lower is None and self.upper is None:
            return
        if self.blocks != "coordinates":
            raise ValueError(
                'lower and upper need blocks="coordinates": a truncated block has no exact draw.'
            )
        lower = per_coordinate("lower", -math.inf if self.lower is None else self.lower)
        upper = per_coordinate("upper", math.inf if self.upper is None else self.upper)
        if 1 != size(lower) != size(upper) != 1:
            raise ValueError(
                f"lower has {size(lower)} entries, but upper has {size(upper)}. Make them equal."
            )
        check_box(lower, upper)
        settle(self, lower=lower, upper=upper)

    @property
    def reversible(self) -> bool:
        """Whether a step is one block, and so satisfies detailed balance."""
        return self.blocks == "joint" or (self.blocks != "coordinates" and len(self.blocks) == 1)

    def init(self, position: PyTree, key: Key) -> GradientState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        if not isinstance(self.blocks, str) and max(map(max, self.blocks)) >= size(position):
            raise ValueError(
                f"blocks names coordinate {max(map(max, self.blocks))}, but the position has only "
                f"{size(position)}. Indices count from 0."
            )
        state = differentiate(self.logdensity, position)
        if self.lower is None:
            return state
        check_fits("lower", self.lower, position)
        check_fits("upper", self.upper, position)
        return state._replace(logdensity=jnp.where(self._contains(position), state.logdensity, -jnp.inf))

    def __call__(self, state: GradientState, key: Key) -> tuple[GradientState, GaussianGibbsInfo]:
        x = ravel(state.position)
        count = x.size if isinstance(self.blocks, str) else sum(map(len, self.blocks))
        return self._move(state, random.uniform(key, (count,), x.dtype))

    def _move(self, state: GradientState, uniforms: jax.Array) -> tuple[GradientState, GaussianGibbsInfo]:
        x, gradient, unravel = ravel(state.position), ravel(state.gradient), unravel_like(state.position)
        # It is the same everywhere. Taken at a fixed point, it is computed once for all chains.
        precision = -jax.hessian(lambda x: self.logdensity(unravel(x)))(jnp.zeros(x.shape, x.dtype))
        sweep = self._by_coordinates if self.blocks == "coordinates" else self._by_blocks
        y = sweep(x, gradient, precision, uniforms)
        proposed = differentiate(self.logdensity, unravel(y))
        finite = all_finite(proposed)
        inexact = finite & ~_is_quadratic(x, y, gradient, ravel(proposed.gradient), precision)
        info = GaussianGibbsInfo(~finite, inexact | ~self._contains(state.position))
        return select(finite & ~inexact, proposed, state), info

    def _contains(self, position: PyTree) -> jax.Array:
        if self.lower is None:
            return jnp.asarray(True)
        x = ravel(position)
        lower, upper = self._box(x)
        return jnp.all((lower <= x) & (x <= upper))

    def _box(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tuple(jnp.broadcast_to(jnp.asarray(end, x.dtype), x.shape) for end in (self.lower, self.upper))  # type: ignore[return-value]

    def _by_coordinates(
        self, x: jax.Array, gradient: jax.Array, precision: jax.Array, uniforms: jax.Array
    ) -> jax.Array:
        def update(gradient: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean, scale = x[j] + gradient[j] / precision[j, j], precision[j, j] ** -0.5
            if self.lower is None:
                value = mean + scale * ndtri(uniforms[j])
            else:
                value = quantile(uniforms[j], mean, scale, *(end[j] for end in self._box(x)))
            return gradient - (value - x[j]) * precision[j], value

        return jax.lax.scan(update, gradient, jnp.arange(x.size))[1]

    def _by_blocks(
        self, x: jax.Array, gradient: jax.Array, precision: jax.Array, uniforms: jax.Array
    ) -> jax.Array:
        noise = ndtri(uniforms)
        for block in map(np.array, [range(x.size)] if self.blocks == "joint" else self.blocks):
            factor = jnp.linalg.cholesky(precision[np.ix_(block, block)])
            white = solve_triangular(factor, gradient[block], lower=True) + noise[: len(block)]
            step = solve_triangular(factor, white, lower=True, trans="T")
            x, noise = x.at[block].add(step), noise[len(block) :]
            gradient -= jnp.dot(step, precision[block], precision="highest")
        return x


def _is_quadratic(
    x: jax.Array, y: jax.Array, before: jax.Array, after: jax.Array, precision: jax.Array
) -> jax.Array:
    """Whether the gradient changed as the precision says, but for rounding."""
    error = after - before + jnp.dot(precision, y - x, precision="highest")
    natural = jnp.abs(before) + jnp.sqrt(jnp.abs(jnp.diag(precision)))
    rounding = jnp.abs(precision) @ (jnp.abs(x) + jnp.abs(y))
    eps = float(jnp.finfo(x.dtype).eps)
    return jnp.all(jnp.abs(error) <= eps ** (1 / 3) * natural + 100 * eps * rounding)


def _index_sets(blocks: Any) -> tuple[tuple[int, ...], ...]:
    try:
        sets = tuple(tuple(checks.count("blocks", index, minimum=0) for index in block) for block in blocks)
    except TypeError:
        raise TypeError(
            f"blocks must be lists of indices, such as [[0, 1], [2]], but is {blocks!r}."
        ) from None
    if not sets or any(not block or len(set(block)) < len(block) for block in sets):
        raise ValueError(f"blocks must each list one or more distinct indices, but is {blocks!r}.")
    return sets
