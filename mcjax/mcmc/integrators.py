"""Integrators of Hamilton's equations, for `HMC` and `NUTS`."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import Numeric

from mcjax import parts
from mcjax.parts import Hamiltonian, PhasePoint, pytree_dataclass, settle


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

    frequency: Numeric = 0.0

    def __post_init__(self) -> None:
        settle(
            self, frequency=parts.check_number("frequency", self.frequency, lambda x: x >= 0, "at least 0")
        )

    def __call__(self, hamiltonian: Hamiltonian, point: PhasePoint, step_size: jax.Array) -> PhasePoint:
        half_turn = jnp.asarray(self.frequency, step_size.dtype) * step_size / 2
        fit = jnp.sqrt(jnp.maximum(1 - half_turn**2, 0.25))
        kick, drift = step_size / (2 * fit), step_size * fit
        momentum = point.momentum + kick * point.force
        point = hamiltonian.at(point.position + drift * hamiltonian.metric.color(momentum), momentum)
        return point._replace(momentum=momentum + kick * point.force)


@pytree_dataclass
class GaussianFlow:
    """An `integrator=` for `HMC` and `NUTS` that follows the flow of N(mean, metric) exactly.

    That flow is a rotation by the angle `step_size` in whitened coordinates. Half a kick before it and
    after it accounts for the rest of the log density. On the Gaussian itself every trajectory is
    accepted, and a total angle of π/2 gives independent draws; near it, steps can be long in any dimension.

    Args:
        mean: one number, or one for each coordinate.

    >>> import mcjax
    >>> kernel = mcjax.HMC(lambda x: -0.5 * x @ x, jnp.pi / 2, 1, integrator=GaussianFlow())
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(jnp.ones(1000), 0), jax.random.key(1))
    >>> round(float(info.acceptance_probability), 3)
    1.0
    """

    mean: Any = 0.0

    def __post_init__(self) -> None:
        settle(self, mean=parts.check_number("mean", parts.per_coordinate("mean", self.mean)))

    def __call__(self, hamiltonian: Hamiltonian, point: PhasePoint, step_size: jax.Array) -> PhasePoint:
        parts.check_fits("mean", self.mean, point.position)
        mean, metric = jnp.asarray(self.mean, point.position.dtype), hamiltonian.metric
        white = metric.whiten(point.position - mean)
        momentum = point.momentum + step_size / 2 * (point.force + white)
        cosine, sine = jnp.cos(step_size), jnp.sin(step_size)
        white, momentum = cosine * white + sine * momentum, cosine * momentum - sine * white
        point = hamiltonian.at(mean + metric.color(white), momentum)
        return point._replace(momentum=momentum + step_size / 2 * (point.force + white))
