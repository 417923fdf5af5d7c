"""Delayed-rejection HMC (Modi, Barnett and Carpenter, arXiv:2110.00610).

Let F_k follow the trajectory from z = (x, p) in steps of ε / aᵏ, aᵏ times as many, and then flip the
momentum. Each F_k is its own inverse and keeps volume. A step

1. draws p, and the ceiling h = H(z) − log u for a uniform u;
2. proposes z' = F_k(z), for the first k whose trajectory does not fail, by rising far above h;
3. accepts if H(z') < h, and the ghost trajectories F_j(z') fail for every j < k.

The ghosts show that a step from z' under the same ceiling would have proposed z. Given h, all points below
it are equally likely, so the step is reversible. The paper draws a uniform for each stage, and weighs the
ghosts by their chances of rejection. With one uniform those chances are 0 or 1, and ghosts need no ghosts.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric, PRNGKey

from mcjax import parts
from mcjax.mcmc.hmc import HMC, HMCState
from mcjax.parts import Hamiltonian, LoopKernel, PhasePoint, pytree_dataclass, select, settle, static

_MOST_SPLITS = 2**16  # of a step. Float32 loses a shorter one to rounding


class DelayedRejectionInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    """That of the first trajectory, or 0 if it failed, so that warm-up tunes the first step as for HMC."""
    nonfinite: jax.Array
    diverged: jax.Array
    """The trajectory failed even with the shortest step."""
    energy: jax.Array
    num_gradients: jax.Array
    left_support: jax.Array
    retried: jax.Array
    """The first trajectory failed."""


class _Stages(NamedTuple):
    """Trajectories advance in legs of `num_leapfrog` steps, so that one loop serves chains at any stage."""

    state: HMCState
    step_size: jax.Array
    uniform: jax.Array
    first: PhasePoint  # z
    proposal: PhasePoint  # z', before its flip
    point: PhasePoint  # on the trajectory under way
    splits: jax.Array  # aᵏ for that trajectory
    finest: jax.Array  # aᵏ for the proposal. It is greater while a ghost is under way
    legs_left: jax.Array
    legs_taken: jax.Array
    failed: jax.Array


@pytree_dataclass
class DelayedRejectionHMC(LoopKernel, HMC):
    """HMC that follows a failed trajectory again with shorter steps, and so enters the necks of funnels.

    While no trajectory fails it is `HMC`, draw for draw. One that meets a wall of −inf or a NaN is not
    retried, since no step is short enough for that.

    Args:
        logdensity, step_size, num_leapfrog, metric, jitter, integrator: as for `HMC`.
        max_retries: the most times that the step is shortened.
        reduction: each retry divides the step by this whole number, and multiplies their count by it.
        tolerance: a trajectory fails once its energy is this far above any that would be accepted.
            At 0, every rejection is retried.

    >>> kernel = DelayedRejectionHMC(lambda x: -0.5 * (x / 0.01) ** 2, step_size=0.1, num_leapfrog=3)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.01, 0), jax.random.key(1))
    >>> bool(info.retried), bool(info.diverged), bool(info.accepted)
    (True, False, True)
    """

    _: KW_ONLY
    max_retries: int = static(default=3)
    reduction: int = static(default=4)
    tolerance: Numeric = 30.0

    stride = 1  # nearly every step is one leg

    def __post_init__(self) -> None:
        super().__post_init__()
        most = Hamiltonian.divergence
        settle(
            self,
            max_retries=parts.check_count("max_retries", self.max_retries),
            reduction=parts.check_count("reduction", self.reduction, 2),
            tolerance=parts.check_number(
                "tolerance", self.tolerance, lambda x: (x >= 0) & (x <= most), f"in [0, {most:.0f}]"
            ),
        )
        if self.reduction ** min(self.max_retries, 64) > _MOST_SPLITS:
            raise ValueError(
                f"reduction ** max_retries must be at most {_MOST_SPLITS:,}, but is "
                f"{self.reduction} ** {self.max_retries}. Lower either, or shorten step_size."
            )

    def begin(self, state: HMCState, key: PRNGKey) -> _Stages:
        parts.check_single("tolerance", self.tolerance)
        momentum, step_size, uniform = self._draw(state, key)
        z, one = self._hamiltonian(state).enter(state, momentum), jnp.int32(1)
        return _Stages(state, step_size, uniform, z, z, z, one, one, one, jnp.int32(0), jnp.asarray(False))

    def iterate(self, loop: _Stages) -> _Stages:
        step_size = loop.step_size / loop.splits.astype(loop.step_size.dtype)
        point = self._integrate(self._hamiltonian(loop.state), loop.point, step_size)
        height = point.energy - loop.first.energy + jnp.log(loop.uniform)  # above the ceiling
        # The verdict must not depend on the direction of travel, so it assumes the mean kinetic energy.
        failed = point.explain(~(height < self.tolerance), point.momentum.size / 2).diverged

        is_ghost, arrived = loop.splits < loop.finest, loop.legs_left == 1
        proposal = select(is_ghost, loop.proposal, point)
        retry = ~is_ghost & failed & (loop.splits < self.reduction**self.max_retries)
        next_ghost = jnp.where(is_ghost, failed, arrived & (height < 0)) & (loop.splits > 1)
        splits = jnp.where(retry, loop.splits * self.reduction, loop.splits)
        splits = jnp.where(next_ghost, splits // self.reduction, splits)
        flipped = proposal._replace(momentum=-proposal.momentum)
        return loop._replace(
            proposal=proposal,
            point=select(retry, loop.first, select(next_ghost, flipped, point)),
            splits=splits,
            finest=jnp.maximum(loop.finest, splits),
            legs_left=jnp.where(retry | next_ghost, splits, jnp.where(failed, 0, loop.legs_left - 1)),
            legs_taken=loop.legs_taken + 1,
            failed=failed,
        )

    def done(self, loop: _Stages) -> jax.Array:
        return loop.legs_left == 0

    def finish(self, loop: _Stages) -> tuple[HMCState, DelayedRejectionInfo]:
        retried, is_ghost = loop.finest > 1, loop.splits < loop.finest
        is_reversible = ~retried | is_ghost & loop.failed  # the last ghost failed, and so did all before it
        state, info = self._decide(
            loop.state, loop.first, loop.proposal, jnp.where(is_reversible, loop.uniform, 1)
        )
        info = info._replace(
            acceptance_probability=jnp.where(retried, 0, info.acceptance_probability),
            diverged=info.diverged | ~is_ghost & loop.failed,
            num_gradients=info.num_gradients * loop.legs_taken,
        )
        return state, DelayedRejectionInfo(*info, retried)
