"""The rule for a ladder of temperatures."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.adaptation.rule import Chains, Rule, median
from mcjax.core.tunable import Settings


@dataclasses.dataclass(frozen=True)
class Ladder(Rule):
    """Respace `ParallelTempering`'s betas so that all neighbours swap equally often (Syed et al. 2022)."""

    def suits(self, chains: Chains) -> bool:
        return "betas" in chains.tunable.fields

    def init(self, chains: Chains) -> tuple[jax.Array, Settings]:
        betas = jnp.asarray(chains.kernel.betas, float)
        return 0 * betas[1:], {"betas": betas}

    def update(self, memory: jax.Array, chains: Chains) -> tuple[jax.Array, Settings]:
        betas, stage = chains.kernel.betas, chains.stage
        rejections = memory + 1 - chains.info.swap_probability.mean(0)
        betas = jnp.where(stage.ends_window, respaced(betas, rejections / stage.length), betas)
        return jnp.where(stage.ends_window, 0, rejections), {"betas": betas}


def respaced(betas: jax.Array, rejection: jax.Array) -> jax.Array:
    """The even ladder with the same ends."""
    # For Gaussian energies, this is the distance between two levels, and distances add up.
    gaps = jax.lax.erf_inv(jnp.clip(rejection, 1e-3, 1 - 1e-4))
    barrier = jnp.concatenate([jnp.zeros(1, gaps.dtype), jnp.cumsum(gaps)])
    offset = jnp.where(betas[-1] > 0, 0, betas[-2] / 10)
    even = jnp.interp(jnp.linspace(0, barrier[-1], len(betas)), barrier, jnp.log(betas + offset))
    new = betas.at[1:-1].set(jnp.exp(even[1:-1]) - offset)
    return jnp.where(jnp.all(jnp.diff(new) < 0), new, betas)


@dataclasses.dataclass(frozen=True)
class LevelWeights(Rule):
    """Set `SimulatedTempering`'s log weights so that the levels get equal time.

    An excursion spends Zₖ exp(wₖ) moves at level k for each at level 0, so occupancies estimate Zₖ. The
    memory is the log of the sums that estimate it, up to a factor; the weights undo them.
    """

    def suits(self, chains: Chains) -> bool:
        return "log_weights" in chains.tunable.fields

    def init(self, chains: Chains) -> tuple[jax.Array, Settings]:
        given, energy = jnp.asarray(chains.kernel.log_weights, float), median(jnp, chains.states.energy)
        guess = (chains.kernel.betas - 1) * jnp.nan_to_num(energy, posinf=0, neginf=0)
        return _undone(-jnp.where(jnp.any(given != 0), given, guess))

    def update(self, memory: jax.Array, chains: Chains) -> tuple[jax.Array, Settings]:
        log_masses = memory - memory[0]
        occupancy = jax.nn.logsumexp(chains.info.log_occupancy, axis=0) - jnp.log(chains.num_chains)
        # At first the weights may be off by thousands, so they move by the logarithm of the error.
        rough = log_masses + (occupancy - occupancy[0]) / 4
        log_sums = jnp.where(chains.stage.exploring, rough, jnp.logaddexp(memory, occupancy + log_masses))
        # A window's past counts as ten steps of the next.
        log_sums += jnp.where(chains.stage.ends_window, jnp.log(10.0) - log_sums[0], 0)
        return _undone(jnp.where(jnp.isfinite(log_sums).all(), log_sums, memory))


def _undone(log_sums: Any) -> tuple[jax.Array, Settings]:
    return log_sums, {"log_weights": log_sums[0] - log_sums}
