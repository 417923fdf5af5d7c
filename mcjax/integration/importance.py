"""Importance sampling: draws from q, weighted by w = γ / q."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random, weights
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.distributions import Distribution, as_distribution
from mcjax.core.estimate import Estimate
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.core.resampling import SCHEMES, draw_ancestors
from mcjax.direct.calls import log_values
from mcjax.direct.quantiles import blank
from mcjax.integration.moments import (
    along_draws,
    broken_draws,
    is_zero,
    real_values,
    report,
    size_from_spreads,
    spread,
    unit_of,
)
from mcjax.integration.pareto import LEAST_DRAWS, smooth_tail
from mcjax.integration.plain import Integrand


@pytree_dataclass
class ImportanceEstimate(Estimate):
    """An `Estimate` by importance sampling.

    Attributes:
        draws: the proposals, along a leading axis.
        log_weights: theirs, normalised, and smoothed if that was asked for.
        log_evidence: the log of the mean weight, which estimates log ∫γ.
        log_evidence_error: its standard error.
        weight_effective_size: (Σw)² / Σw², which unlike `effective_size` ignores the integrand.
        pareto_k: the tail shape of what is averaged; see `pareto_smooth`.
        collapsed: every weight is zero.
    """

    _: KW_ONLY
    draws: PyTree
    log_weights: Any
    log_evidence: Any
    log_evidence_error: Any
    weight_effective_size: Any
    pareto_k: Any
    collapsed: Any


@displayed
class ResamplingResult(NamedTuple):
    """What `importance_resampling` returns.

    Attributes:
        draws: equally weighted, along a leading axis, in random order.
        log_evidence, log_evidence_error, pareto_k, collapsed: as in `ImportanceEstimate`.
        effective_size: (Σw)² / Σw² of the proposals' weights.
        nonfinite: how many weights were NaN or +inf.
    """

    draws: PyTree
    log_evidence: jax.Array
    log_evidence_error: jax.Array
    effective_size: jax.Array
    pareto_k: jax.Array
    nonfinite: jax.Array
    collapsed: jax.Array


def importance_sampling(
    integrand: Integrand,
    logdensity: LogDensity,
    proposal: Any,
    key: Key | int,
    *,
    num_draws: int = 10_000,
    self_normalize: bool = True,
    smooth: bool = False,
) -> ImportanceEstimate:
    """E f(X) under π ∝ γ, as Σ w f / Σ w or, for a normalised γ, as the unbiased Σ w f / n.

    Weights that are all zero or NaN are an error. A Pareto k above 0.5, which means an infinite variance,
    gives a warning (above 0.7, with smoothing). Under `jit`, read `collapsed` and `pareto_k`.

    Args:
        integrand: f, from one draw to a number, an array or a pytree. It is ignored where γ is zero.
        logdensity: log γ.
        proposal: q, anything with `sample` and `log_prob`. It must be positive wherever γ is, or without
            self-normalisation wherever f γ is not zero.
        key: a JAX key or an integer seed.
        num_draws: n. All the draws are held at once.
        self_normalize: divide by Σ w. Turn it off for rare events.
        smooth: Pareto-smooth the weights, which trades a small bias for a finite variance.

    >>> from jax.scipy.stats import norm
    >>> from numpyro.distributions import Normal
    >>> tail = importance_sampling(lambda x: x > 4, norm.logpdf, Normal(4, 1), 0, self_normalize=False)
    >>> f"{tail.mean:.0e}"
    '3e-05'
    """
    result = compiled(
        _estimate,
        checks.function("integrand", integrand),
        *_problem(logdensity, proposal, key),
        num_draws=checks.count("num_draws", num_draws, LEAST_DRAWS),
        self_normalize=checks.choice("self_normalize", self_normalize, (True, False)),
        smooth=checks.choice("smooth", smooth, (True, False)),
    )
    _report_weights(result)
    if report(result) and not is_zero(result):
        _report_tail(result, smooth)
    return result


def evidence(
    logdensity: LogDensity, proposal: Any, key: Key | int, *, num_draws: int = 10_000
) -> ImportanceEstimate:
    """Z = ∫γ, as the mean weight, which is unbiased. Where Z is beyond the floats, read `log_evidence`.

    The arguments are those of `importance_sampling`.

    >>> from numpyro.distributions import Cauchy
    >>> round(float(evidence(lambda x: -x**2 / 2, Cauchy(0, 1), 0).mean), 1)  # √(2π)
    2.5
    """
    count = checks.count("num_draws", num_draws, LEAST_DRAWS)
    result = compiled(_normalize, *_problem(logdensity, proposal, key), num_draws=count)
    _report_weights(result)
    _report_tail(result, smooth=False)
    return result


def importance_resampling(
    logdensity: LogDensity,
    proposal: Any,
    key: Key | int,
    *,
    num_draws: int = 1000,
    num_proposals: int | None = None,
    resampling: str = "systematic",
    smooth: bool = False,
) -> ResamplingResult:
    """Unweighted draws, in random order, picked from the proposals in proportion to their weights.

    Their law tends to π as `num_proposals` grows. They repeat, and carry at most `effective_size` draws'
    worth of information.

    Args:
        logdensity, proposal, key, smooth: as in `importance_sampling`.
        num_draws: how many to pick.
        num_proposals: how many to pick from. By default 20 for each draw, and at least 10,000.
        resampling: a scheme of `mcjax.smc.resample`.

    >>> from numpyro.distributions import Cauchy
    >>> round(float(importance_resampling(lambda x: -x**2 / 2, Cauchy(0, 1), 0).draws.std()))
    1
    """
    num_draws = checks.count("num_draws", num_draws)
    num_proposals = max(20 * num_draws, 10_000) if num_proposals is None else num_proposals
    result = compiled(
        _resample,
        *_problem(logdensity, proposal, key),
        num_draws=num_draws,
        num_proposals=checks.count("num_proposals", num_proposals, LEAST_DRAWS),
        resampling=checks.choice("resampling", resampling, SCHEMES),
        smooth=checks.choice("smooth", smooth, (True, False)),
    )
    _report_weights(result)
    _report_tail(result, smooth)
    return result


def _problem(logdensity: LogDensity, proposal: Any, key: Any) -> tuple[Callable[..., Any], Distribution, Any]:
    return checks.function("logdensity", logdensity), as_distribution(proposal), random.key_words(key)


def _report_weights(result: ImportanceEstimate | ResamplingResult) -> None:
    if checks.is_traced(result):
        return
    if result.collapsed:
        raise ValueError(
            "All weights are zero: logdensity is -inf at every draw. Use a proposal that covers the target."
        )
    if np.isnan(result.log_evidence):
        raise ValueError(
            f"Weights are NaN or +inf at up to {int(result.nonfinite):,} draws. logdensity must return -inf "
            "outside its support, and proposal.log_prob must be finite at the proposal's own draws."
        )


def _report_tail(result: ImportanceEstimate | ResamplingResult, smooth: bool) -> None:
    if not checks.is_traced(result) and result.pareto_k > (0.7 if smooth else 0.5):
        checks.warn(
            f"Pareto k is {float(result.pareto_k):.2f}: the weights appear to have infinite variance, so the "
            "result and its standard error are unreliable. Use a proposal nearer the target or with "
            "heavier tails" + ("." if smooth or result.pareto_k > 0.7 else ", or more draws.")
        )


def _weigh(logdensity: Any, proposal: Distribution, key: Key, count: int) -> tuple[PyTree, jax.Array]:
    points = proposal.sample_many(key, count)
    target = log_values("logdensity", logdensity, points)
    log_weights = jnp.where(target == -jnp.inf, target, target - jax.vmap(proposal.log_prob)(points))
    return points, blank(log_weights == jnp.inf, log_weights)


def _describe(log_weights: jax.Array, pareto_k: jax.Array) -> dict[str, Any]:
    count, (log_shares, log_total) = len(log_weights), weights.normalize(log_weights)
    return {
        "log_evidence": log_total - np.log(count).item(),
        "log_evidence_error": spread(jnp.exp(log_shares) - 1 / count, 1 - 1 / count),
        "weight_effective_size": weights.effective_size(log_weights),
        "pareto_k": pareto_k,
        "nonfinite": jnp.isnan(log_weights).sum(),
        "collapsed": log_total == -jnp.inf,
    }


def _normalize(logdensity: Any, proposal: Distribution, key: Key, num_draws: int) -> ImportanceEstimate:
    points, log_weights = _weigh(logdensity, proposal, key, num_draws)
    about = _describe(log_weights, smooth_tail(log_weights)[1])
    constant = jnp.exp(about["log_evidence"])
    error, size = constant * about["log_evidence_error"], jnp.full_like(constant, num_draws)
    return ImportanceEstimate(
        constant,
        error,
        size,
        degrees_of_freedom=num_draws - 1,
        draws=points,
        log_weights=jax.nn.log_softmax(log_weights),
        **about,
    )


def _estimate(
    integrand: Any,
    logdensity: Any,
    proposal: Any,
    key: Key,
    num_draws: int,
    self_normalize: bool,
    smooth: bool,
) -> ImportanceEstimate:
    points, raw = _weigh(logdensity, proposal, key, num_draws)
    values = real_values("integrand", integrand, points)
    values = jax.tree.map(lambda leaf: jnp.where(along_draws(raw, leaf) == -jnp.inf, 0, leaf), values)

    # The terms w f can have a heavier tail than w or, for a rare event, a lighter one.
    magnitudes = jnp.abs(ravel(values, 1))
    typical = unit_of(jax.nn.softmax(raw) @ magnitudes)
    pareto_k = smooth_tail(raw + jnp.log((magnitudes / typical).max(1)))[1]
    log_weights = raw
    if self_normalize or smooth:
        smoothed, weights_k = smooth_tail(raw)
        log_weights, pareto_k = smoothed if smooth else raw, jnp.maximum(pareto_k, weights_k)
    about = _describe(raw, pareto_k)

    def summarise(leaf: jax.Array) -> jax.Array:
        if self_normalize:
            # Not exp(log w − log Σw), which rounding scales by several percent if log w is near 10⁶.
            share = along_draws(jax.nn.softmax(log_weights), leaf).astype(leaf.dtype)
            mean = (share * leaf).sum(0)
            mean += (share * (leaf - mean)).sum(0)  # the shares add up to one only roughly
            error = spread(share * (leaf - mean), 1 - 1 / num_draws)
            plain = spread(jnp.sqrt(share) * (leaf - mean), 1)
        else:
            weight = along_draws(jnp.exp(log_weights), leaf).astype(leaf.dtype)
            terms = jnp.where(leaf == 0, 0, weight * leaf)
            mean = terms.mean(0)
            error = spread(terms - mean, num_draws * (num_draws - 1.0))
            plain = jnp.sqrt(jnp.maximum((terms * leaf).mean(0) - mean**2, 0))
        return jnp.stack([blank(~jnp.isfinite(about["log_evidence"]), mean), error, plain])

    summaries = jax.tree.map(summarise, values)
    mean, error, plain = (jax.tree.map(lambda leaf, row=row: leaf[row], summaries) for row in range(3))
    estimate = ImportanceEstimate(
        mean,
        error,
        size_from_spreads(plain, error, num_draws),
        degrees_of_freedom=num_draws - 1,
        draws=points,
        log_weights=jax.nn.log_softmax(log_weights),
        **about,
    )
    return evolve(estimate, nonfinite=broken_draws((values, jnp.minimum(jnp.exp(raw), 1))).sum())


def _resample(
    logdensity: Any,
    proposal: Any,
    key: Key,
    num_draws: int,
    num_proposals: int,
    resampling: str,
    smooth: bool,
) -> ResamplingResult:
    proposal_key, pick_key, order_key = random.split(key, 3)
    points, raw = _weigh(logdensity, proposal, proposal_key, num_proposals)
    smoothed, pareto_k = smooth_tail(raw)
    about = _describe(raw, pareto_k)
    about["effective_size"] = about.pop("weight_effective_size")
    picked = draw_ancestors(weights.clean(smoothed if smooth else raw)[0], pick_key, num_draws, resampling)
    picked = picked[jnp.argsort(random.uniform(order_key, (num_draws,)))]
    failed = ~jnp.isfinite(about["log_evidence"])
    return ResamplingResult(jax.tree.map(lambda leaf: blank(failed, leaf[picked]), points), **about)
