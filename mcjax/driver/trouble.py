"""Putting into words what kernels flagged inside compiled code."""

import numpy as np

from mcjax.core import checks
from mcjax.driver.result import Result

MESSAGES = {
    "diverged": (
        "diverged",
        "The draws may miss a region of high curvature, or trajectories leave the support. Use a smaller "
        "step size (in sample, a higher target_acceptance), reparameterise (non-centred, for a funnel), "
        "or declare the bounds with constraints=.",
    ),
    "nonfinite": (
        "met a NaN or infinite density or gradient, and were rejected",
        "If that marks the edge of the support, return -inf there or use constraints=; otherwise mend "
        "the log density or take smaller steps.",
    ),
    "exhausted": (
        "stopped at their loop's bound",
        "Raise the kernel's bound (max_depth for NUTS), or tune its step or metric.",
    ),
    "collapsed": ("left every weight at zero", "Use more particles or a better proposal."),
}


def trouble_messages(result: Result) -> list[str]:
    messages = []
    for name, counts in result.counts.items():
        kind = name.rpartition(".")[2]
        if kind in MESSAGES and counts.any():
            what, remedy = MESSAGES[kind]
            chains = np.flatnonzero(counts)
            messages.append(
                f"{counts.sum():,} of {result.num_chains * result.num_steps:,} steps {what} (info.{name}; "
                f"chain{'s' * (len(chains) > 1)} {checks.list_some(chains)}). {remedy}"
            )
    return messages
