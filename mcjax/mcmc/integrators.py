"""Hamiltonian dynamics for H(x, p) = −log π(x) + |p|²/2, with the momentum p in whitened coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks
from mcjax.core.kernel import GradientState, LogDensity, differentiate
from mcjax.core.metric import Metric
from mcjax.core.pytree import PyTree, Scalar, pytree_dataclass, ravel, settle, unravel_like

DIVERGENCE = 1000.0
"""An energy error beyond this means that the integrator has left the true trajectory."""


class PhasePoint(NamedTuple):
    """A point of a trajectory, as flat vectors."""

    position: jax.Array
    momentum: jax.Array
    logdensity: jax.Array
    gradient: jax.Array
    force: jax.Array
    """The gradient in whitened coordinates, or 0 where that is not finite."""

    @property
    def energy(self) -> jax.Array:
        return jnp.sum(self.squared_momentum) / 2 - self.logdensity

    @property
    def squared_momentum(self) -> jax.Array:
        """NaN where the gradient is not finite, so that no such point is ever accepted."""
        return jnp.where(jnp.isfinite(self.gradient), self.momentum**2, jnp.nan)


class Failure(NamedTuple):
    """Why a trajectory failed. At most one is true."""

    nonfinite: jax.Array
    diverged: jax.Array
    left_support: jax.Array


def explain(failed: jax.Array, first_kinetic: jax.Array, last: PhasePoint) -> Failure:
    """Tell an unstable trajectory from one that met a wall or a NaN, by its last point.

    An unstable one gains a huge momentum on its way to overflow, and is then no evidence against the
    density. A sound one coasts through a wall or a NaN at its ordinary speed.
    """
    sound = jnp.sum(last.momentum**2) / 2 - first_kinetic < DIVERGENCE
    vanishes = last.logdensity == -jnp.inf
    wall = sound & vanishes & ~jnp.isinf(last.gradient).any()  # an infinite slope is a cliff's overflow
    broken = sound & ~vanishes & ~(jnp.isfinite(last.logdensity) & jnp.isfinite(last.gradient).all())
    return Failure(failed & broken, failed & ~wall & ~broken, failed & wall)


def has_failed(info: Any) -> Any:
    """Whether a step had a trajectory that failed, for any of the reasons."""
    if not hasattr(info, "left_support"):
        return getattr(info, "diverged", False)
    return info.nonfinite | info.diverged | info.left_support


class Hamiltonian:
    """A target and a metric, seen through flat vectors. `like` gives the position's structure."""

    def __init__(self, logdensity: LogDensity, metric: Metric, like: PyTree) -> None:
        self.logdensity, self.metric, self.unravel = logdensity, metric, unravel_like(like)

    def enter(self, state: GradientState, momentum: jax.Array) -> PhasePoint:
        """The point at a state, from its caches."""
        gradient = ravel(state.gradient)
        force = self.metric.force(gradient)
        # Any force that depends on the position alone keeps a step reversible. This one spares the momentum,
        # from which `explain` can then tell what happened without watching every step.
        force = jnp.where(jnp.isfinite(force), force, 0)
        return PhasePoint(ravel(state.position), momentum, state.logdensity, gradient, force)

    def at(self, position: jax.Array, momentum: jax.Array) -> PhasePoint:
        """The point at a flat position, for one gradient evaluation."""
        return self.enter(differentiate(self.logdensity, self.unravel(position)), momentum)

    def leave(self, point: PhasePoint) -> GradientState:
        return GradientState(self.unravel(point.position), point.logdensity, self.unravel(point.gradient))


@pytree_dataclass
class Leapfrog:
    """The velocity Verlet step: kick, drift, kick. Reversible, volume-preserving and second order.

    It is the default `integrator=` of `HMC` and `NUTS`.

    Args:
        frequency: 0 gives the textbook method. A value ω > 0 shortens the drift and lengthens the kicks
            by the factor √(1 − (ωε/2)²). A Gaussian of standard deviation 1/ω in the whitened
            coordinates then has no energy error at all, for steps ε up to √3/ω: each step turns it by
            the angle 2 arcsin(ωε/2). Warm-up uses ω = 1, since its metric aims at just that.

    >>> import mcjax
    >>> kernel = mcjax.HMC(lambda x: -0.5 * x @ x, 1.0, 1, integrator=Leapfrog(frequency=1.0))
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(jnp.ones(1000), 0), jax.random.key(1))
    >>> round(float(info.acceptance_probability), 3)
    1.0
    """

    frequency: Scalar = 0.0

    def __post_init__(self) -> None:
        settle(self, frequency=checks.number("frequency", self.frequency, lambda x: x >= 0, "at least 0"))

    def __call__(self, hamiltonian: Hamiltonian, point: PhasePoint, step_size: jax.Array) -> PhasePoint:
        half_turn = jnp.asarray(self.frequency, step_size.dtype) * step_size / 2
        fit = jnp.sqrt(jnp.maximum(1 - half_turn**2, 0.25))
        kick, drift = step_size / (2 * fit), step_size * fit
        momentum = point.momentum + kick * point.force
        point = hamiltonian.at(point.position + drift * hamiltonian.metric.color(momentum), momentum)
        return point._replace(momentum=momentum + kick * point.force)
