"""SMC samplers: posterior draws with the evidence, and the probabilities of rare events."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.adaptation.population import Warmup
from mcjax.compose.bounds import has_bounds
from mcjax.compose.maps import agree
from mcjax.compose.weighing import weigh_under
from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.estimate import Estimate, effective_size
from mcjax.core.kernel import Kernel, LogDensity, as_kernel
from mcjax.core.positions import as_arrays, leading_size
from mcjax.core.pytree import PyTree, evolve, named_leaves, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.core.transforms import AtImage, Constrain, Unconstrained, align
from mcjax.diagnostics.modes import Modes, jackknife_error
from mcjax.smc.bridges import Bridged, Splitting, Tempering
from mcjax.smc.feynman_kac import as_series, call
from mcjax.smc.islands import Crossing, Sampler, Stages, count_islands

_MIN_PARTICLES = 16
_WILD = 1.5  # with this deviation among the islands' logs, their mean rests on ones too rare to be seen


@displayed
@pytree_dataclass
class SMCResult:
    """What `sample` returns.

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
    doubtful: jax.Array
    _shifts: jax.Array  # what the density would add to each draw's weight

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
            bias = xp.tensordot(xp.asarray(self._shifts, leaf.dtype), deviations, 1)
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


def as_ladder(betas: Any) -> Any:
    """Inverse temperatures that rise to 1. A leading 0 is dropped."""
    if np.ndim(betas) != 1 or not np.size(betas):
        raise ValueError(f"betas must be a vector that rises to 1, but has shape {np.shape(betas)}.")
    if checks.is_traced(betas):
        return betas
    betas = checks.number("betas", betas, lambda x: x >= 0, "at least 0")
    if np.any(np.diff(betas) <= 0) or abs(betas[-1] - 1) > 1e-6:
        raise ValueError("betas must rise strictly and end at 1, as np.linspace(0, 1, 21) ** 4 does.")
    return np.append(betas[:-1][betas[:-1] > 0], 1.0)


def as_draws(prior_draws: PyTree, move: Any, minimum: int) -> PyTree:
    draws = move.cast(prior_draws) if hasattr(move, "cast") else as_arrays(prior_draws, "prior_draws")
    if (total := leading_size(draws, "prior_draws", axis="particle")) < minimum:
        raise ValueError(
            f"prior_draws has {total} particles along its leading axis, and needs at least {minimum}. "
            "A few thousand are usual."
        )
    for name, leaf in named_leaves(draws, root="prior_draws").items():
        if move is None and not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"{name} is {leaf.dtype}, but the default move is for continuous variables. Convert it with "
                ".astype(float), or give move= a kernel for discrete ones."
            )
        if not checks.is_traced(leaf) and not np.isfinite(leaf).all():
            raise ValueError(f"{name} holds NaN or infinite values. Give draws from the prior.")
    return draws


def _as_constrain(constraints: Any, draws: PyTree) -> Constrain | None:
    if constraints is None:
        return None
    return Constrain(align(constraints, jax.tree.map(lambda leaf: leaf[0], draws), "prior_draws"))


def _freed(logprior: LogDensity, bridge: Any, constrain: Constrain | None) -> Bridged:
    """The final target, as a density of what the particles move in."""
    if constrain is None:
        return Bridged(logprior, bridge)
    return Bridged(Unconstrained(logprior, constrain), bridge.mapped(lambda part: AtImage(part, constrain)))


def _cross_within(sampler: Sampler, constrain: Constrain | None, draws: PyTree, key: Key) -> Crossing:
    if constrain is None:
        return sampler.cross(draws, key)
    free, target = jax.vmap(constrain.inverse)(draws), _freed(sampler.logprior, sampler.bridge, constrain)
    end = evolve(sampler, logprior=target.logprior, bridge=target.bridge).cross(free, key)
    strays = ~jax.vmap(agree)(jax.vmap(constrain)(free), draws)
    return end._replace(draws=jax.vmap(constrain)(end.draws), outside=jnp.maximum(end.outside, strays.sum()))


def _cross(
    logprior: LogDensity,
    bridge: Any,
    prior_draws: PyTree,
    key: Key | int,
    move: Any,
    num_moves: int | None,
    chain_length: int | None,
    max_stages: int,
    constraints: Any,
    target_acceptance: float | None = None,
) -> tuple[Crossing, Bridged]:
    if move is not None:
        move = as_kernel(move, "move") if hasattr(move, "init") else checks.function("move", move)
    if target_acceptance is not None:
        if not isinstance(move, Kernel):
            raise TypeError("target_acceptance tunes a kernel given as move=. Give one, or leave it out.")
        target_acceptance = Warmup(move, target_acceptance=target_acceptance).target_acceptance  # checks both
    if constraints is not None and hasattr(move, "init") and has_bounds(move):
        raise TypeError("move has bounds of its own, which would fall on the free values. Drop constraints=.")
    draws = as_draws(prior_draws, move, _MIN_PARTICLES)
    if num_moves is not None and chain_length is not None:
        raise ValueError("Give num_moves or chain_length, not both: a waste-free chain keeps all its moves.")
    sampler = Sampler(
        checks.function("logprior", logprior),
        bridge,
        move,
        None if num_moves is None else checks.count("num_moves", num_moves),
        None if chain_length is None else checks.count("chain_length", chain_length, minimum=2),
        checks.count("max_stages", max_stages),
        target_acceptance,
    )
    constrain = _as_constrain(constraints, draws)
    end = compiled(_cross_within, sampler, constrain, draws, random.as_key(key))
    if not checks.is_traced(end):
        check_outside(end.outside)
        end = end._replace(
            stages=jax.tree.map(lambda leaf: np.asarray(leaf)[: int(end.num_stages)], end.stages)
        )
    return end, _freed(logprior, bridge, constrain)


def check_outside(count: jax.Array) -> None:
    if count:
        raise ValueError(
            f"logprior is -inf or NaN at {int(count):,} prior_draws, or they lie outside the constraints. "
            "Draw them from that prior."
        )


def _disagree(log_estimates: Any, xp: Any) -> Any:
    """Whether the islands' estimates are wild, or mostly zero, or one of them outweighs all the rest."""
    logs, count = xp.asarray(log_estimates), len(log_estimates)
    alive = logs > -np.inf
    wild = xp.where(alive, logs, 0).std(where=alive) > _WILD
    # Among a few islands, half of the weight is no surprise.
    dominant = xp.exp(logs - logs.max()).sum() < min(2, count / 3)
    return wild | dominant | (2 * alive.sum() < count)


def _report(crossing: Crossing, modes: Modes | None = None) -> None:
    if checks.is_traced(crossing):
        return
    stages, islands = crossing.stages, np.asarray(crossing.island_log_evidence)
    if len(broken := np.flatnonzero(stages.nonfinite)):
        checks.warn(
            f"A density, likelihood or score was NaN or +inf in stage {checks.list_some(broken)}. "
            "Such points counted as impossible. If they are, return -inf there; otherwise mend the function."
        )
    if crossing.exhausted:
        checks.warn(
            f"max_stages ran out, so stage {len(stages.level) - 1} jumped to the final target. Raise it, "
            "or check that the target can be reached."
        )
    if islands.max() == -np.inf:
        checks.warn(
            f"Every weight vanished in stage {len(stages.level) - 1}, so the estimate is zero "
            "and the draws mean nothing. Use more particles, or a prior nearer to the target."
        )
    elif len(stuck := np.flatnonzero(stages.moved < 0.1)):
        checks.warn(
            f"Under a tenth of the particles moved in stage {checks.list_some(stuck)}, so the error may be "
            "far larger than its estimate. Tune the move, or reparameterise."
        )
    elif modes is not None and modes.doubtful:
        checks.warn(
            f"The modes' weights are unreliable. {modes.describe()} Tempering brought too few particles to "
            "some mode, so the evidence may be off too. Run once for each mode, with the prior confined to "
            "it, and weigh it by its evidence times its prior probability. More particles help, but slowly."
        )
    elif _disagree(islands, np):
        checks.warn(
            f"The islands of particles disagree: their log estimates run from {islands.min():.4g} to "
            f"{islands.max():.4g}. The result may be too low by more than its standard error. "
            "Use more particles, stages or moves."
        )


def _allow_for(end: Crossing, modes: Modes | None) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The evidence's error, the verdict, and the shift of each draw's weight."""
    error, doubtful = end.log_evidence_error, _disagree(end.island_log_evidence, jnp)
    if modes is None:
        return error, doubtful, jnp.zeros(len(end.chosen), error.dtype)
    regions = modes.regions[end.chosen]
    shifts = modes.shifts / jnp.bincount(regions, length=len(modes.shifts)).astype(modes.shifts.dtype)
    return modes.widen(error), doubtful | modes.doubtful, shifts[regions].astype(error.dtype)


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
    end, posterior = _cross(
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
    _report(end, modes)
    error, doubtful, shifts = compiled(_allow_for, end._replace(stages=None), modes)  # type: ignore[arg-type]
    partial = None if data is None else end.partial_log_evidence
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


def multilevel_splitting(
    logprior: LogDensity,
    score: Callable[[PyTree], Any],
    prior_draws: PyTree,
    key: Key | int,
    *,
    threshold: float,
    survival: float = 0.6,
    constraints: Any = None,
    move: Any = None,
    num_moves: int | None = None,
    chain_length: int | None = None,
    max_stages: int = 1000,
) -> SplittingEstimate:
    """The probability that score(x) ≥ threshold under the prior, however small.

    Each stage raises a level so that a fraction `survival` of the particles lie above it, copies those,
    and moves them within the prior restricted to that set. The estimate is the product of the fractions.

    Args:
        logprior, prior_draws, key, constraints, move, num_moves, chain_length, max_stages: as in `sample`.
        score: `(position) -> scalar`. Scores may tie.
        threshold: the event is that the score reaches it.
        survival: the fraction of the particles that each level is to keep.
    """
    bridge = Splitting(
        checks.function("score", score),
        checks.number("threshold", threshold, np.isfinite, "real"),
        checks.probability("survival", survival),
    )
    end, _ = _cross(
        logprior, bridge, prior_draws, key, move, num_moves, chain_length, max_stages, constraints
    )
    _report(end)
    log_mean, relative = end.log_evidence, end.log_evidence_error
    xp = jnp if checks.is_traced(end) else np
    with np.errstate(all="ignore"):
        mean, relative = xp.exp(xp.asarray(log_mean)), xp.asarray(relative)
        error = xp.where(relative < np.inf, mean * relative, np.inf)
        size = xp.where(relative > 0, (1 - mean) / (error * relative), len(end.islands))
    return SplittingEstimate(
        mean,
        error,
        size,
        degrees_of_freedom=count_islands(len(end.islands)) - 1,
        log_mean=log_mean,
        draws=end.draws,
        stages=end.stages,
        num_stages=end.num_stages,
        exhausted=end.exhausted,
    )
