"""The SMC sampler, for posterior draws with the evidence, and the results of all such samplers."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.weighing import weigh_under
from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.estimate import Estimate, effective_size
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.diagnostics.modes import Modes, jackknife_error
from mcjax.smc.bridges import Tempering
from mcjax.smc.crossing import as_ladder, cross, disagree, report
from mcjax.smc.feynman_kac import as_series, call
from mcjax.smc.islands import Crossing, Stages, count_islands


@displayed
@pytree_dataclass
class SMCResult:
    """What `sample`, `sample_modes` and `nested_sampling` return.

    Attributes:
        draws: equally weighted posterior draws in random order, shaped like `prior_draws`.
        log_evidence: log ∫ prior × likelihood, for the normalised prior.
        log_evidence_error: its standard error.
        partial_log_evidence: with `data`, the log evidence of the first 1, 2, … data. Else None.
        islands: the island that each draw comes from.
        stages: the level, effective size and moves of each stage.
        num_stages: how many there were.
        exhausted: `max_stages` ran out, and the last stage jumped to the posterior.
        doubtful: the islands disagree, or the draws do not give the modes the weights that the density does.
            Outside `jit` and `vmap`, a warning says which.
    """

    draws: PyTree
    log_evidence: jax.Array
    log_evidence_error: jax.Array
    partial_log_evidence: jax.Array | None
    islands: jax.Array
    stages: Stages
    num_stages: jax.Array
    exhausted: jax.Array
    doubtful: Any = None
    _shifts: Any = None  # what the density would add to each draw's weight

    def estimate(self, statistic: Callable[[PyTree], PyTree] | None = None) -> Estimate:
        """The posterior mean of `statistic(position)`, or of the position.

        Its error is the islands' spread, together with the effect of any fault found in the modes' weights.
        """
        values = self.draws
        if statistic is not None:
            values = jax.vmap(lambda x: call("statistic", checks.function("statistic", statistic), x))(values)
        xp, total = jnp if checks.is_traced((values, self)) else np, len(self.islands)
        count, values = count_islands(total), jax.tree.map(lambda leaf: xp.asarray(leaf) * 1.0, values)
        members = xp.asarray(self.islands)[None] == xp.arange(count, dtype=self.islands.dtype)[:, None]

        def error(leaf: Any) -> Any:
            deviations, weights = leaf - leaf.mean(0, keepdims=True), members.astype(leaf.dtype) / total
            sizes = weights.sum(1).reshape(count, *[1] * (leaf.ndim - 1))
            shifts = xp.zeros(len(deviations)) if self._shifts is None else self._shifts
            bias = xp.tensordot(xp.asarray(shifts, leaf.dtype), deviations, 1)
            return xp.hypot(jackknife_error(xp.tensordot(weights, deviations, 1), sizes, xp), bias)

        errors = jax.tree.map(error, values)
        broken = ~xp.isfinite(ravel(values, batch_axes=1)).all(1)
        if xp is np and broken.any():
            checks.warn(f"statistic is NaN or infinite at {broken.sum():,} of {total:,} draws.")
        return Estimate(
            jax.tree.map(lambda leaf: leaf.mean(0), values),
            errors,
            effective_size(jax.tree.map(lambda leaf: leaf.var(0), values), errors, total),
            nonfinite=broken.sum(),
            degrees_of_freedom=count - 1,
        )

    def __str__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.log_evidence):
            return repr(self)
        return (
            f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_error:.2g} "
            f"({len(self.islands):,} particles, {self.num_stages} stages{', doubtful' * bool(self.doubtful)})"
        )


@pytree_dataclass
class SplittingEstimate(Estimate):
    """What `multilevel_splitting` returns: the probability as an `Estimate`, and the following.

    Attributes:
        log_mean: the probability's logarithm, which does not underflow.
        draws: from the prior, given the event.
        stages: the level, survival and moves of each stage.
        num_stages: how many there were.
        exhausted: `max_stages` ran out, and the last stage jumped to the threshold.
    """

    _: KW_ONLY
    log_mean: jax.Array
    draws: PyTree
    stages: Stages
    num_stages: jax.Array
    exhausted: jax.Array


def _allow_for(end: Crossing, modes: Modes | None) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The evidence's error, the verdict, and the shift of each draw's weight."""
    error, doubtful = end.log_evidence_error, disagree(end.island_log_evidence, jnp)
    if modes is None:
        return error, doubtful, jnp.zeros(len(end.chosen), error.dtype)
    regions = modes.regions[end.chosen]
    shifts = modes.shifts / jnp.bincount(regions, length=len(modes.shifts)).astype(modes.shifts.dtype)
    return modes.widen(error), doubtful | modes.doubtful, shifts[regions].astype(error.dtype)


def as_result(end: Crossing, modes: Modes | None = None, partial: jax.Array | None = None) -> SMCResult:
    """With any warnings that are due."""
    report(end, modes)
    error, doubtful, shifts = compiled(_allow_for, end._replace(stages=None), modes)  # type: ignore[arg-type]
    return SMCResult(
        end.draws,
        end.log_evidence,
        error,
        partial,
        end.islands,
        end.stages,
        end.num_stages,
        end.exhausted,
        doubtful,
        shifts,
    )


def sample(
    logprior: LogDensity,
    loglikelihood: Callable[..., Any],
    prior_draws: PyTree,
    key: Key | int,
    *,
    data: PyTree = None,
    target_ess: float = 0.8,
    betas: Any = None,
    constraints: Any = None,
    move: Any = None,
    target_acceptance: float | None = None,
    num_moves: int | None = None,
    chain_length: int | None = None,
    max_stages: int = 1000,
) -> SMCResult:
    """Draws from the posterior and its evidence, through the targets prior × likelihood^β.

    Each stage raises β as far as the weights allow, resamples, and moves the particles until they
    decorrelate. The default move mixes HMC, tuned from the particles and kept inside any bounds that the
    prior shows, with gradient-free jumps. The weights of the modes that the draws hold are checked against
    the density, and a fault widens the errors. Under `jit` and `vmap` there are no warnings: read `doubtful`.

    Args:
        logprior: up to a constant, and -inf outside its support.
        loglikelihood: `(position) -> scalar`, or with `data`, `(position, datum) -> scalar`.
        prior_draws: independent draws from the prior, with a leading particle axis.
        key: a JAX key or an integer seed.
        data: a pytree with a leading axis. The data then enter in order (data tempering).
        target_ess: the fraction of the particles that each stage's weights are to be worth.
        betas: a fixed ladder that rises to 1, in place of the chosen one.
        constraints: sets from `mcjax.constraints`, as in `mcjax.sample`. The moves then act on the
            unconstrained position. A simplex or a correlation factor needs this; plain bounds do not.
        move: any kernel, whose own log density is replaced by each stage's; or a function
            `(logdensity, particles, level) -> kernel` that tunes one.
        target_acceptance: if given, the step and metric of the kernel `move` are tuned at every stage, by
            the rules of `mcjax.warmup`, to this mean acceptance probability.
        num_moves: a fixed number of moves in a stage.
        chain_length: makes it waste-free (Dau and Chopin 2022): a stage resamples N / chain_length
            particles, and keeps every state of a chain of this length from each.
        max_stages: the bound on the number of stages.
    """
    checks.function("loglikelihood", loglikelihood)
    if betas is not None:
        if data is not None:
            raise ValueError("Give betas or data, not both: data tempering chooses its own stages.")
        betas = as_ladder(betas)
        max_stages = len(betas)
    bridge = Tempering(
        loglikelihood, as_series("data", data), betas, checks.probability("target_ess", target_ess)
    )
    end, posterior = cross(
        logprior,
        bridge,
        prior_draws,
        key,
        move,
        num_moves,
        chain_length,
        max_stages,
        constraints,
        target_acceptance,
    )
    modes = weigh_under(
        move, posterior, end.particles, end.log_weights, len(end.island_log_evidence), end.starts
    )
    return as_result(end, modes, None if data is None else end.partial_log_evidence)
