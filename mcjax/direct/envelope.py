"""Rejection sampling under an envelope that the user gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.distributions import Distribution, as_distribution
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.direct.batches import Budget, budget, gather, trim
from mcjax.direct.calls import exceeds, log_values
from mcjax.direct.quantiles import blank

_FAULTS = ("envelope_violated", "squeeze_violated", "nonfinite")


@displayed
class RejectionResult(NamedTuple):
    """What `rejection` returns. After a violation or a NaN, floating draws are NaN.

    Attributes:
        draws: independent, along a leading axis.
        acceptance_rate: `num_accepted / num_proposals`.
        log_evidence: log ∫γ, estimated as log M + log `acceptance_rate`.
        log_evidence_error: its standard error.
        num_accepted, num_proposals: the last chunk counts in full, so more may be accepted than are kept.
        num_evaluations: the proposals that the squeeze left to the log density.
        envelope_violated, squeeze_violated: that bound failed at a proposal.
        nonfinite: a density was NaN at a proposal.
        exhausted: `max_proposals` ran out, and only the first `num_accepted` draws are filled in.
    """

    draws: PyTree
    acceptance_rate: jax.Array
    log_evidence: jax.Array
    log_evidence_error: jax.Array
    num_accepted: jax.Array
    num_proposals: jax.Array
    num_evaluations: jax.Array
    envelope_violated: jax.Array
    squeeze_violated: jax.Array
    nonfinite: jax.Array
    exhausted: jax.Array


def rejection(
    logdensity: Callable[[PyTree], Any],
    proposal: Any,
    key: Key | int,
    *,
    log_bound: Any,
    num_draws: int = 1000,
    log_squeeze: Callable[[PyTree], Any] | None = None,
    max_proposals: int | None = None,
    chunk_size: int | None = None,
) -> RejectionResult:
    """Draw Y from q, and keep it with probability γ(Y) / (M q(Y)).

    A proposal at which the envelope or the squeeze fails, or the density is NaN, is an error. If the
    budget runs out, the draws found come back with a warning. Under `jit` these set the result's flags.

    Args:
        logdensity: log γ, up to a constant.
        proposal: q, anything with `sample` and `log_prob`.
        key: a JAX key or an integer seed.
        log_bound: log M, such that γ ≤ M q everywhere.
        num_draws: how many draws.
        log_squeeze: a cheap lower bound on `logdensity`. What it accepts is not evaluated.
        max_proposals: the budget. By default 1,000 for each draw, and at least a million.
        chunk_size: proposals made at once. By default `num_draws`, within 16 and 4,096.

    >>> from numpyro.distributions import Uniform
    >>> beta = lambda x: jnp.log(6 * x * (1 - x))
    >>> result = rejection(beta, Uniform(0, 1), 0, log_bound=jnp.log(1.5), num_draws=100_000)
    >>> round(float(result.acceptance_rate), 2)
    0.67
    """
    checks.function("logdensity", logdensity)
    if log_squeeze is not None:
        checks.function("log_squeeze", log_squeeze)
    log_bound = checks.number("log_bound", log_bound, lambda x: x.ndim == 0, "a scalar")
    plan, proposal = budget(num_draws, max_proposals, chunk_size), as_distribution(proposal)
    result = compiled(_sample, logdensity, proposal, log_squeeze, log_bound, random.key_words(key), plan=plan)
    if checks.is_traced(result):
        return result
    if result.nonfinite:
        raise ValueError(
            "logdensity, log_squeeze or proposal.log_prob is NaN at a proposal. "
            "Return -inf outside the support."
        )
    if result.envelope_violated:
        raise ValueError(
            f"The envelope is violated: logdensity − proposal.log_prob exceeds log_bound={log_bound:g} at a "
            "proposal. Raise log_bound, or use a proposal with heavier tails."
        )
    if result.squeeze_violated:
        raise ValueError("The squeeze is violated: it must lie below logdensity and the envelope everywhere.")
    if result.exhausted:
        return result._replace(draws=trim(result.draws, result.num_accepted, plan, "tighten the envelope"))
    return result


def _sample(
    logdensity: Any, proposal: Distribution, squeeze: Any, log_bound: Any, key: Key, plan: Budget
) -> RejectionResult:
    def attempt(key: Key) -> Any:
        proposal_key, accept_key = random.split(key)
        points = proposal.sample_many(proposal_key, plan.chunk_size)
        envelope = log_bound + jax.vmap(proposal.log_prob)(points)
        level = envelope + jnp.log(random.uniform(accept_key, envelope.shape, envelope.dtype))
        if squeeze is None:
            floor, value = jnp.full_like(level, -jnp.inf), log_values("logdensity", logdensity, points)
        else:
            floor = log_values("log_squeeze", squeeze, points).astype(level.dtype)
            value = _evaluate_some(logdensity, points, ~(level < floor), floor)
        masks = {
            "evaluated": ~(level < floor),
            "envelope_violated": ~(level < floor) & exceeds(value, envelope),
            "squeeze_violated": exceeds(floor, value) | exceeds(floor, envelope),
            "nonfinite": jnp.isnan(value) | jnp.isnan(floor) | jnp.isnan(envelope),
        }
        return points, level < value, masks

    draws, accepted, proposals, tallies = gather(attempt, key, plan, _FAULTS)
    faults = {name: tallies[name] > 0 for name in _FAULTS}
    failed, rate = jnp.stack([*faults.values()]).any(), accepted / proposals.astype(float)
    return RejectionResult(
        jax.tree.map(lambda leaf: blank(failed, leaf), draws),
        rate,
        blank(failed, log_bound + jnp.log(rate)),
        jnp.sqrt((1 - rate) / accepted),
        accepted,
        proposals,
        tallies["evaluated"],
        exhausted=(accepted < plan.num_draws) & ~failed,
        **faults,
    )


def _evaluate_some(logdensity: Any, points: PyTree, needed: jax.Array, values: jax.Array) -> jax.Array:
    """`values`, with the log density where it is needed. Masking alone would save no work, so pack those."""
    size, block = len(needed), -(-len(needed) // 16)
    (places,) = jnp.nonzero(needed, size=16 * block, fill_value=size)

    def evaluate(number: jax.Array, values: jax.Array) -> jax.Array:
        chosen = jax.lax.dynamic_slice_in_dim(places, number * block, block)
        found = log_values("logdensity", logdensity, jax.tree.map(lambda leaf: leaf[chosen], points))
        return values.at[chosen].set(found.astype(values.dtype), mode="drop")

    return jax.lax.fori_loop(0, -(-needed.sum() // block), evaluate, values)
