"""Affine-invariant moves: mapping the target and the walkers by x → Ax + b maps the whole path."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from chex import Numeric, PRNGKey

from mcjax import parts, random
from mcjax.mcmc.ensemble import EnsembleKernel, EnsembleState, Walkers, spread, spread_noise
from mcjax.parts import (
    AcceptInfo,
    LogDensity,
    pytree_dataclass,
    settle,
    static,
)

Evaluate = Callable[[jax.Array], Walkers]


@pytree_dataclass
class StretchMove(EnsembleKernel):
    """Goodman and Weare's (2010) stretch move, emcee's default.

    Walker x picks a partner c from the other half, proposes y = c + z (x − c) with z ∝ 1/√z on
    [1/scale, scale], and accepts with probability min(1, zᵈ⁻¹ π(y) / π(x)). It needs neither gradients
    nor tuning, but is slow beyond some tens of dimensions.

    The position has a leading axis of at least 2d walkers (and 4), and so has the info. For `run`,
    give positions the shape (ensemble, walker, ...).

    Args:
        logdensity: log π for one walker, up to a constant.
        scale: the largest stretch.

    >>> kernel = StretchMove(lambda x: -0.5 * x @ x)
    >>> state = kernel.init(jax.random.normal(jax.random.key(0), (8, 2)), jax.random.key(1))
    >>> jax.jit(kernel.__call__)(state, jax.random.key(2))[1].accepted.shape
    (8,)
    """

    logdensity: LogDensity
    scale: Numeric = 2.0

    _state = EnsembleState

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, scale=parts.check_number("scale", self.scale, lambda x: x > 1, "greater than 1"))

    def _min_walkers(self, dimension: int) -> int:
        return max(2 * dimension, 4)

    def _noise(self, key: PRNGKey, num_walkers: int, dtype: Any) -> jax.Array:
        return random.uniform(key, (num_walkers, 3), dtype)

    def _update(
        self, walker: Walkers, others: jax.Array, noise: jax.Array, at: Evaluate
    ) -> tuple[Walkers, AcceptInfo]:
        parts.check_single("scale", self.scale)
        choice, length, uniform = noise
        scale = jnp.asarray(self.scale, noise.dtype)
        partner = others[(choice * len(others)).astype(jnp.uint32)]
        z = (1 + (scale - 1) * length) ** 2 / scale
        return parts.accept(
            walker, at(partner + z * (walker.x - partner)), (walker.x.size - 1) * jnp.log(z), uniform
        )


@pytree_dataclass
class WalkMove(EnsembleKernel):
    """Goodman and Weare's (2010) walk move: a random walk with the covariance of the other half.

    The position has a leading axis of at least 2d + 2 walkers, as for `StretchMove`.

    Args:
        logdensity: log π for one walker, up to a constant.
        scale: multiplies the steps. By default 2.38 / √d, the best for a Gaussian target.

    >>> kernel = WalkMove(lambda x: -0.5 * x @ x)
    >>> kernel.init(jax.random.normal(jax.random.key(0), (8, 2)), jax.random.key(1)).logdensity.shape
    (8,)
    """

    logdensity: LogDensity
    scale: Numeric = None

    _noise = staticmethod(spread_noise)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            settle(self, scale=parts.check_positive("scale", self.scale))

    def _update(
        self, walker: Walkers, others: jax.Array, noise: jax.Array, at: Evaluate
    ) -> tuple[Walkers, AcceptInfo]:
        parts.check_single("scale", self.scale)
        scale = jnp.asarray(2.38 / walker.x.size**0.5 if self.scale is None else self.scale, noise.dtype)
        return parts.accept(
            walker, at(walker.x + scale * noise[-len(others) :] @ spread(others)), 0.0, noise[0]
        )


@pytree_dataclass
class EnsembleLangevin(EnsembleKernel):
    """`MALA`, with the covariance Cᵀ C of the other half as its metric: y = x + Cᵀ (h C ∇log π + √(2h) ξ).

    The noise has an entry for each of the other walkers, so no matrix is factored or inverted.
    The position has a leading axis of at least 2d + 2 walkers, as for `StretchMove`; 4d or more is better.

    Args:
        logdensity: log π for one walker, up to a constant.
        step_size: h; about 0.5 / d^(1/3), whatever the target's scales.
        adjusted: whether to add the accept step that makes it exact. Without it the bias is O(h).

    >>> kernel = EnsembleLangevin(lambda x: -0.5 * x @ x, step_size=0.4)
    >>> kernel.init(jax.random.normal(jax.random.key(0), (8, 2)), jax.random.key(1)).gradient.shape
    (8, 2)
    """

    logdensity: LogDensity
    step_size: Numeric
    _: KW_ONLY
    adjusted: bool = static(default=True)

    tunable = None  # its step suits any target, since the walkers set the scale

    _uses_gradient = True
    _noise = staticmethod(spread_noise)

    def __post_init__(self) -> None:
        super().__post_init__()
        parts.check_choice("adjusted", self.adjusted, (True, False))
        settle(self, step_size=parts.check_positive("step_size", self.step_size))

    def _update(
        self, walker: Walkers, others: jax.Array, noise: jax.Array, at: Evaluate
    ) -> tuple[Walkers, tuple[jax.Array, ...]]:
        parts.check_single("step_size", self.step_size)
        h, factor, normals = jnp.asarray(self.step_size, noise.dtype), spread(others), noise[-len(others) :]
        force = jnp.matmul(factor, walker.gradient, precision="highest")  # type: ignore[arg-type]
        proposed = at(
            walker.x + jnp.matmul(h * force + jnp.sqrt(2 * h) * normals, factor, precision="highest")
        )
        shift = jnp.sqrt(h / 2) * (force + jnp.matmul(factor, proposed.gradient, precision="highest"))  # type: ignore[arg-type]
        return parts.conclude(
            walker, proposed, -jnp.sum(shift * (normals + shift / 2)), noise[0], self.adjusted
        )
