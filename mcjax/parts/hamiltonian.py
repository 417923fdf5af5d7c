"""Hamiltonian dynamics for H(x, p) = −log π(x) + |p|²/2, with the momentum p in whitened coordinates."""

from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from mcjax.core.kernel import GradientState, LogDensity, differentiate
from mcjax.core.metric import Metric
from mcjax.core.pytree import PyTree, ravel, unravel_like


class _Failure(NamedTuple):
    nonfinite: jax.Array
    diverged: jax.Array
    left_support: jax.Array


class PhasePoint(NamedTuple):
    """A point of a trajectory, as flat vectors.

    Attributes:
        momentum: whitened, so the kinetic energy is half its squared norm.
        force: the gradient in whitened coordinates, or 0 where that is not finite.
    """

    position: jax.Array
    momentum: jax.Array
    logdensity: jax.Array
    gradient: jax.Array
    force: jax.Array

    @property
    def energy(self) -> jax.Array:
        """H at this point."""
        return jnp.sum(self.squared_momentum) / 2 - self.logdensity

    @property
    def squared_momentum(self) -> jax.Array:
        """By coordinate. NaN where the gradient is not finite, so that no such point is ever accepted."""
        return jnp.where(jnp.isfinite(self.gradient), self.momentum**2, jnp.nan)

    def explain(self, failed: jax.Array, first_kinetic: jax.Array | float) -> _Failure:
        """Why a trajectory that ended here `failed`: one of `nonfinite`, `diverged` and `left_support`.

        An unstable one gains a huge momentum on its way to overflow, and is then no evidence against the
        density. A sound one coasts through a wall or a NaN with about its first kinetic energy.
        """
        sound = jnp.sum(self.momentum**2) / 2 - first_kinetic < Hamiltonian.divergence
        vanishes = self.logdensity == -jnp.inf
        wall = sound & vanishes & ~jnp.isinf(self.gradient).any()  # an infinite slope is a cliff's overflow
        broken = sound & ~vanishes & ~(jnp.isfinite(self.logdensity) & jnp.isfinite(self.gradient).all())
        return _Failure(failed & broken, failed & ~wall & ~broken, failed & wall)


class _HasGradient(Protocol):
    @property
    def position(self) -> PyTree: ...

    @property
    def logdensity(self) -> jax.Array: ...

    @property
    def gradient(self) -> PyTree: ...


class Hamiltonian:
    """H(x, p) = −log π(x) + |p|²/2 for a target and a `Metric`, seen through flat vectors.

    `like` gives the position's structure. An energy error beyond `Hamiltonian.divergence` means that an
    integrator has left the true trajectory.

    >>> from mcjax.parts import as_metric
    >>> hamiltonian = Hamiltonian(lambda x: -0.5 * x**2, as_metric(None), like=0.0)
    >>> float(hamiltonian.at(jnp.array([2.0]), momentum=jnp.array([1.0])).energy)
    2.5
    """

    divergence: ClassVar[float] = 1000.0

    def __init__(self, logdensity: LogDensity, metric: Metric, like: PyTree) -> None:
        self.logdensity, self.metric, self.unravel = logdensity, metric, unravel_like(like)

    def enter(self, state: _HasGradient, momentum: jax.Array) -> PhasePoint:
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
        """The state at a point."""
        return GradientState(self.unravel(point.position), point.logdensity, self.unravel(point.gradient))
