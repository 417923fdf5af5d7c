"""The probabilities of rare events, by multilevel splitting."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.smc.bridges import Splitting
from mcjax.smc.crossing import cross, report
from mcjax.smc.islands import count_islands
from mcjax.smc.samplers import SplittingEstimate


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
    end, _ = cross(logprior, bridge, prior_draws, key, move, num_moves, chain_length, max_stages, constraints)
    report(end)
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
