"""Putting into words what kernels flagged inside compiled code."""

import re

import numpy as np

from mcjax.core import checks
from mcjax.core.pytree import ravel
from mcjax.driver.result import Result

MESSAGES = {
    "diverged": (
        "diverged",
        "The draws may miss a region of high curvature. Reparameterise (non-centred, for a funnel), or use "
        "a smaller step size (in sample or warmup, a higher target_acceptance).",
    ),
    "nonfinite": (
        "met a NaN or infinite density or gradient, and were rejected",
        "If that marks the edge of the support, return -inf there or use constraints=; otherwise mend "
        "the log density or take smaller steps.",
    ),
    "exhausted": (
        "stopped at their loop's bound",
        "Raise the kernel's bound (max_depth for NUTS, max_steps for Slice), or tune its step or metric.",
    ),
    "collapsed": ("left every weight at zero", "Use more particles or a better proposal."),
    "irreversible": (
        "made a jump that the opposite map does not undo, and were rejected",
        "Make the Jump's forward and inverse undo each other everywhere; angles need atan2, not arccos.",
    ),
    "inexact": (
        "found that the density lacks the form that the kernel assumes",
        "The draws are not from the target. GaussianGibbs needs a quadratic log density and a box that "
        "no other kernel leaves, and unadjusted StochasticNewton a concave one: use a kernel with an accept "
        "step.",
    ),
    "left_support": (
        "left the support, where the log density is -inf",
        "Such a wall wastes steps, but the draws are valid. To sample faster, declare the bounds with "
        "mcjax.Transformed(kernel, constraints=...).",
    ),
}


def trouble_messages(result: Result) -> list[str]:
    messages = []
    for name, counts in result.counts.items():
        kind = name.rpartition(".")[2]
        if kind in MESSAGES and counts.any():
            what, remedy = MESSAGES[kind]
            chains = np.flatnonzero(counts)
            messages.append(
                f"{counts.sum():,} of {result.num_chains * result.num_steps:,} steps {what} "
                f"({_as_code(name)}; chain{'s' * (len(chains) > 1)} {checks.list_some(chains)}). {remedy}"
            )
    return messages + _precision_messages(result)


def _as_code(name: str) -> str:
    """A name in `counts` as the expression that finds it in the info."""
    return re.sub(r"\.(\d+)(?=\.)", r"[\1]", "info." + re.sub(r"^info\.(?=\d)", "", name))


def _precision_messages(result: Result) -> list[str]:
    levels = np.asarray(getattr(result.state, "logdensity", 0))
    if levels.dtype != np.float32 or not (rounding := np.spacing(np.median(np.abs(levels)))) > 0.1:
        return []
    return [
        f"The log density is about {np.median(levels):.1e}, which float32 rounds in steps of {rounding:.2g}. "
        'That biases the draws. Use jax.config.update("jax_enable_x64", True), or drop constant terms.'
    ]


def streaming_messages(result: Result) -> list[str]:
    """What streaming statistics alone can tell of a run's health."""
    if result.statistics is None or result.num_draws < 2:
        return []
    variance, mcse, rhat = (
        ravel(getattr(result.statistics, name)) for name in ("variance", "standard_error", "rhat")
    )
    if not np.isfinite(variance).all() or not np.any(variance > 0):
        return ["Some streamed statistics are not finite, or none of them varies. Check the statistic."]
    messages, varies = [], variance > 0
    # Unsplit R-hat² is near 1 + τ/n at equilibrium, so only a large value proves anything for short chains.
    if result.num_chains > 1 and not np.all(rhat[varies] ** 2 < 1.1 + 10 / result.num_draws):
        messages.append(
            f"The chains disagree: R-hat reaches {np.max(rhat[varies]):.2f}. Raise num_draws or num_warmup, "
            "and look for separate modes in result.statistics.chain_means."
        )
    if (ess := np.min(variance[varies] / mcse[varies] ** 2)) < 400:
        messages.append(f"The effective sample size (ESS) is only {ess:.0f}. Raise num_draws or num_chains.")
    return messages
