"""Hamiltonian Monte Carlo."""

from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric, PRNGKey

from mcjax import parts
from mcjax.mcmc.integrators import Leapfrog
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.parts import (
    GradientKernel,
    Hamiltonian,
    LogDensity,
    PhasePoint,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
)

MEETING_STEP = 0.05
"""In leapfrog steps. A walk so short is nearly always accepted, and hardly changes the kernel's law."""
_REMEDY = (
    "num_leapfrog is traced when the kernel is an argument of jit. Inside the function, write "
    "kernel = dataclasses.replace(kernel, num_leapfrog=n) with a Python int n; or close over the kernel; "
    "or use jax.jacfwd."
)


class HMCState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    gradient: ArrayTree
    momentum: jax.Array
    """The whitened momentum at the end of the last accepted trajectory. Only warm-up reads it."""
    origin: Any = None
    """The flat position from which the last step set out. Only warm-up reads it."""


class HMCInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    diverged: jax.Array
    energy: jax.Array
    num_gradients: jax.Array
    left_support: Any = None  # the default lets an earlier release's pickles load


@pytree_dataclass
class HMC(GradientKernel):
    """Draw a momentum, follow Hamilton's equations, and accept with probability min(1, exp(−ΔH)).

    Args:
        logdensity: log π, up to a constant.
        step_size: the integrator's step ε.
        num_leapfrog: steps in a trajectory. Changing it does not recompile.
        metric: the inverse mass matrix; see `Metric`.
        jitter: each trajectory's length is scaled by a uniform draw from [1 − jitter, 1], so that it
            cannot resonate with the target. The step size takes up the change: all chains then do
            equal work, and none waits for another.
        integrator: `integrator(hamiltonian, point, step_size)` gives the next point. It must be
            reversible and keep volume; see `Leapfrog`.

    >>> kernel = HMC(lambda x: -0.5 * x @ x, step_size=0.3, num_leapfrog=5)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> int(info.num_gradients)
    5
    """

    logdensity: LogDensity
    step_size: Numeric
    num_leapfrog: Numeric
    _: KW_ONLY
    metric: Any = None
    jitter: Numeric = 0.0
    integrator: Any = field(default_factory=Leapfrog)

    tunable = Tunable(acceptance=0.8, fields=("num_leapfrog", "jitter", "integrator.frequency"))

    def __post_init__(self) -> None:
        super().__post_init__()
        parts.check_function("integrator", self.integrator)
        settle(
            self, jitter=parts.check_number("jitter", self.jitter, lambda x: (x >= 0) & (x <= 1), "in [0, 1]")
        )
        if not parts.is_traced(self.num_leapfrog):
            settle(self, num_leapfrog=parts.check_count("num_leapfrog", self.num_leapfrog))

    def init(self, position: ArrayTree, key: PRNGKey) -> HMCState:
        state = super().init(position, key)
        blank = jnp.zeros_like(ravel(state.position))
        return HMCState(*state, momentum=blank, origin=blank)  # type: ignore[call-arg,misc]

    def __call__(self, state: HMCState, key: PRNGKey) -> tuple[HMCState, HMCInfo]:
        momentum, step_size, uniform = self._draw(state, key)
        hamiltonian = self._hamiltonian(state)
        first = hamiltonian.enter(state, momentum)
        return self._decide(state, first, self._integrate(hamiltonian, first, step_size), uniform)

    def ways_to_couple(self) -> parts.Couplings:
        """By the same random numbers, which draw the chains together, but never to one point."""
        return parts.couple_common(self)

    def meeting_kernel(self) -> RandomWalk:
        """The short walk that follows each coupled trajectory, in which the chains can meet."""
        return RandomWalk(self.logdensity, self.step_size * MEETING_STEP, metric=self.metric)

    def _hamiltonian(self, state: HMCState) -> Hamiltonian:
        return Hamiltonian(self.logdensity, self.metric, state.position)

    def _draw(self, state: HMCState, key: PRNGKey) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A momentum, the jittered step size, and the uniform that decides."""
        momentum, (uniform, shortening) = parts.normal_and_uniform(key, ravel(state.position), 2)
        return momentum, jnp.asarray(self.step_size * (1 - self.jitter * shortening), momentum.dtype), uniform

    def _integrate(self, hamiltonian: Hamiltonian, point: PhasePoint, step_size: jax.Array) -> PhasePoint:
        return parts.repeat(
            self.num_leapfrog,
            lambda point: self.integrator(hamiltonian, point, step_size),
            point,
            remedy=_REMEDY,
        )

    def _decide(
        self, state: HMCState, first: PhasePoint, last: PhasePoint, uniform: jax.Array
    ) -> tuple[HMCState, HMCInfo]:
        """Accept or reject the trajectory from `first` to `last`."""
        hamiltonian = self._hamiltonian(state)
        kinetic_fall = jnp.sum(first.momentum**2 - last.squared_momentum) / 2
        kinetic_fall = jnp.where(jnp.isfinite(kinetic_fall), kinetic_fall, jnp.nan)
        energy_error = first.logdensity - last.logdensity - kinetic_fall
        proposed = HMCState(*hamiltonian.leave(last), last.momentum, first.position)
        state, info = parts.accept(state._replace(origin=first.position), proposed, kinetic_fall, uniform)
        failure = last.explain(
            info.nonfinite | ~(energy_error < hamiltonian.divergence), jnp.sum(first.momentum**2) / 2
        )
        return state, HMCInfo(
            accepted=info.accepted,
            acceptance_probability=info.acceptance_probability,
            energy=first.energy + jnp.where(info.accepted, energy_error, 0),
            num_gradients=jnp.asarray(self.num_leapfrog, jnp.int32),
            **failure._asdict(),
        )
