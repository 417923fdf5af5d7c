"""An integrator that is exact for a Gaussian."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core.pytree import pytree_dataclass, settle
from mcjax.mcmc.arguments import check_fits, finite, per_coordinate
from mcjax.mcmc.integrators import Hamiltonian, PhasePoint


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
        settle(self, mean=finite("mean", per_coordinate("mean", self.mean)))

    def __call__(self, hamiltonian: Hamiltonian, point: PhasePoint, step_size: jax.Array) -> PhasePoint:
        check_fits("mean", self.mean, point.position)
        mean, metric = jnp.asarray(self.mean, point.position.dtype), hamiltonian.metric
        white = metric.whiten(point.position - mean)
        momentum = point.momentum + step_size / 2 * (point.force + white)
        cosine, sine = jnp.cos(step_size), jnp.sin(step_size)
        white, momentum = cosine * white + sine * momentum, cosine * momentum - sine * white
        point = hamiltonian.at(mean + metric.color(white), momentum)
        return point._replace(momentum=momentum + step_size / 2 * (point.force + white))
