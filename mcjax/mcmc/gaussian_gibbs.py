"""Gibbs sampling from Gaussian conditionals, which autodiff reads off the log density."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri

from mcjax import parts, random
from mcjax.mcmc.truncation import truncated_quantile
from mcjax.parts import (
    GradientState,
    Kernel,
    LogDensity,
    Pair,
    pytree_dataclass,
    ravel,
    settle,
    static,
    unravel_like,
)

_NEAR = 0.5  # conditional standard deviations, summed over the coordinates


class GaussianGibbsInfo(NamedTuple):
    nonfinite: jax.Array
    """The precision was not positive definite, or the density not finite. The step was refused."""
    inexact: jax.Array
    """The log density is not quadratic, and the step was refused; or another kernel left the box."""


class _Conditional(NamedTuple):
    """A block's law given the rest, by its derivatives at the block's present value."""

    x: jax.Array
    gradient: jax.Array
    precision: jax.Array

    def draw(self, uniforms: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(self.precision)
        white = solve_triangular(factor, self.gradient, lower=True) + ndtri(uniforms)
        return self.x + solve_triangular(factor, white, lower=True, trans="T")

    def log_density(self, value: jax.Array) -> jax.Array:
        step = value - self.x
        return jnp.sum(step * (self.gradient - jnp.dot(self.precision, step, precision="highest") / 2))


_Draw = Callable[[jax.Array], jax.Array]
_Choice = Callable[[_Draw, _Conditional, jax.Array], jax.Array]  # a block's new value, from its uniforms


def _alone(draw: _Draw, law: _Conditional, uniforms: jax.Array) -> jax.Array:
    return draw(uniforms[..., 0])


def _together(pair: Pair, centre: jax.Array, precision: jax.Array) -> _Choice:
    """Common noise contracts a far pair, which a failed offer would scatter again."""
    near = jnp.sum(abs(pair.difference(centre)) * jnp.sqrt(jnp.diag(pair.both(precision)[0]))) < _NEAR

    def choose(draw: _Draw, law: _Conditional, uniforms: jax.Array) -> jax.Array:
        drawn = draw(jnp.where(near, pair.own(uniforms[..., 0], uniforms[..., 1]), uniforms[..., 0]))
        return jnp.where(near, pair.offer(drawn, law.log_density, uniforms.ravel()[2])[0], drawn)

    return choose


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
        parts.check_function("logdensity", self.logdensity)
        if isinstance(self.blocks, str):
            parts.check_choice("blocks", self.blocks, ("coordinates", "joint"))
        else:
            settle(self, blocks=_index_sets(self.blocks))
        if self.lower is None and self.upper is None:
            return
        if self.blocks != "coordinates":
            raise ValueError(
                'lower and upper need blocks="coordinates": a truncated block has no exact draw.'
            )
        lower = parts.per_coordinate("lower", -math.inf if self.lower is None else self.lower)
        upper = parts.per_coordinate("upper", math.inf if self.upper is None else self.upper)
        if 1 != np.size(lower) != np.size(upper) != 1:
            raise ValueError(
                f"lower has {np.size(lower)} entries, but upper has {np.size(upper)}. Make them equal."
            )
        if not parts.is_traced((lower, upper)) and not np.all(np.less(lower, upper)):
            raise ValueError(f"lower must be below upper everywhere, but they are {lower} and {upper}.")
        settle(self, lower=lower, upper=upper)

    @property
    def reversible(self) -> bool:
        """Whether a step is one block, and so satisfies detailed balance."""
        return self.blocks == "joint" or (self.blocks != "coordinates" and len(self.blocks) == 1)

    def init(self, position: ArrayTree, key: PRNGKey) -> GradientState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        if not isinstance(self.blocks, str) and max(map(max, self.blocks)) >= ravel(position).size:
            raise ValueError(
                f"blocks names coordinate {max(map(max, self.blocks))}, but the position has only "
                f"{ravel(position).size}. Indices count from 0."
            )
        state = parts.differentiate(self.logdensity, position)
        if self.lower is None:
            return state
        parts.check_fits("lower", self.lower, position)
        parts.check_fits("upper", self.upper, position)
        return state._replace(logdensity=jnp.where(self._contains(position), state.logdensity, -jnp.inf))

    def __call__(self, state: GradientState, key: PRNGKey) -> tuple[GradientState, GaussianGibbsInfo]:
        return self._move(None, state, key)

    def ways_to_couple(self) -> parts.Couplings:
        """By "metropolis": common noise until the chains are near, and then an offer of each draw."""
        return {"metropolis": self._move}

    def _move(
        self, pair: Pair | None, state: GradientState, key: PRNGKey
    ) -> tuple[GradientState, GaussianGibbsInfo]:
        x, gradient, unravel = ravel(state.position), ravel(state.gradient), unravel_like(state.position)
        # It is the same everywhere. Taken at a fixed point, it is computed once for all chains.
        precision = -jax.hessian(lambda x: self.logdensity(unravel(x)))(jnp.zeros(x.shape, x.dtype))
        count = x.size if isinstance(self.blocks, str) else sum(map(len, self.blocks))
        uniforms = random.uniform(key, (count, 1 if pair is None else 3), x.dtype)
        choose: _Choice = _alone
        if pair is not None:
            # A joint draw forgets the past, so it is the two conditional means that must be near.
            centre = x + jnp.linalg.solve(precision, gradient) if self.blocks == "joint" else x
            choose = _together(pair, centre, precision)
        sweep = self._by_coordinates if self.blocks == "coordinates" else self._by_blocks
        y = sweep(x, gradient, precision, uniforms, choose)
        proposed = parts.differentiate(self.logdensity, unravel(y))
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(proposed)]).all()
        inexact = finite & ~_is_quadratic(x, y, gradient, ravel(proposed.gradient), precision)
        info = GaussianGibbsInfo(~finite, inexact | ~self._contains(state.position))
        return parts.select(finite & ~inexact, proposed, state), info

    def _contains(self, position: ArrayTree) -> jax.Array:
        if self.lower is None:
            return jnp.asarray(True)
        x = ravel(position)
        lower, upper = self._box(x)
        return jnp.all((lower <= x) & (x <= upper))

    def _box(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tuple(jnp.broadcast_to(jnp.asarray(end, x.dtype), x.shape) for end in (self.lower, self.upper))  # type: ignore[return-value]

    def _by_coordinates(
        self, x: jax.Array, gradient: jax.Array, precision: jax.Array, uniforms: jax.Array, choose: _Choice
    ) -> jax.Array:
        def update(gradient: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean, scale = x[j] + gradient[j] / precision[j, j], precision[j, j] ** -0.5

            def draw(uniform: jax.Array) -> jax.Array:
                if self.lower is None:
                    return mean + scale * ndtri(uniform)
                return truncated_quantile(uniform, mean, scale, *(end[j] for end in self._box(x)))

            value = choose(draw, _Conditional(x[j], gradient[j], precision[j, j]), uniforms[j])
            return gradient - (value - x[j]) * precision[j], value

        return jax.lax.scan(update, gradient, jnp.arange(x.size))[1]

    def _by_blocks(
        self, x: jax.Array, gradient: jax.Array, precision: jax.Array, uniforms: jax.Array, choose: _Choice
    ) -> jax.Array:
        for block in map(np.array, [range(x.size)] if self.blocks == "joint" else self.blocks):
            law = _Conditional(x[block], gradient[block], precision[np.ix_(block, block)])
            value, uniforms = choose(law.draw, law, uniforms[: len(block)]), uniforms[len(block) :]
            gradient -= jnp.dot(value - x[block], precision[block], precision="highest")
            x = x.at[block].set(value)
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
        sets = tuple(
            tuple(parts.check_count("blocks", index, minimum=0) for index in block) for block in blocks
        )
    except TypeError:
        raise TypeError(
            f"blocks must be lists of indices, such as [[0, 1], [2]], but is {blocks!r}."
        ) from None
    if not sets or any(not block or len(set(block)) < len(block) for block in sets):
        raise ValueError(f"blocks must each list one or more distinct indices, but is {blocks!r}.")
    return sets
