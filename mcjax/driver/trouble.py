"""The symptoms that a run shows without its draws: flags, streamed statistics, and standing still."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.pytree import last_name, named_leaves, ravel, size
from mcjax.diagnostics.health import STUCK_REMEDY, Symptom
from mcjax.driver.evidence import Evidence, rows
from mcjax.driver.precision import FEW_STEPS, grid_steps
from mcjax.driver.result import Result

# Kinds of symptom. Each can be the cause of those after it, and seldom of those before.
_ORDER = (
    *("untuned", "collapsed", "inexact", "irreversible", "nonfinite", "diverged", "nonfinite_draws", "limit"),
    *("stuck", "exhausted", "unsettled", "retried", "disagree", "drift", "capped", "left_support", "few"),
    "tail",
)
_SIDE_EFFECT = 5  # a flag that is this many times rarer than another is taken to follow from it
_MANY_MOVES = 100  # by the typical chain, beside which a chain with none is not just unlucky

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


def flagged(result: Result, at_a_wall: str = MESSAGES["left_support"][1]) -> list[Symptom]:
    """What kernels flagged inside compiled code. `at_a_wall` is the caller's own remedy for a wall."""
    kinds = {name: last_name(name) for name, counts in result.counts.items() if counts.any()}
    kinds = {name: kind for name, kind in kinds.items() if kind in MESSAGES}
    symptoms, flags = [], _one_info(result) if kinds else {}
    for name, kind in kinds.items():
        counts, steps = result.counts[name], result.num_chains * result.num_steps
        if name not in flags or flags[name].dtype != bool:  # a count, of which a step may add any number
            share = f"{counts.sum():,} proposals in {steps:,} steps"
        else:  # an ensemble has a flag for each walker, and a ladder one for each level
            width = size(flags[name])
            share = f"{counts.sum():,} of {steps * width:,} {'proposals' if width > 1 else 'steps'}"
        (what, remedy), chains = MESSAGES[kind], np.flatnonzero(counts)
        where = f"{_as_code(name)}; chain{'s' * (len(chains) > 1)} {checks.list_some(chains)}"
        symptoms.append(
            Symptom(kind, f"{share} {what} ({where})", at_a_wall if kind == "left_support" else remedy)
        )
    return symptoms


def _one_info(result: Result) -> dict[str, Any]:
    """The shapes in the info of one chain's step."""

    def shapes(tree: Any, skipped: int) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[skipped:], leaf.dtype), tree)

    if result.info is not None:
        return named_leaves(shapes(result.info, 2), root="info")
    info = jax.eval_shape(lambda state: result.kernel(state, random.as_key(0))[1], shapes(result.state, 1))
    return named_leaves(info, root="info")


def _as_code(name: str) -> str:
    """A name in `counts` as the expression that finds it in the info."""
    return re.sub(r"\.(\d+)(?=\.)", r"[\1]", "info." + re.sub(r"^info\.(?=\d)", "", name))


def completed(evidence: Evidence) -> Evidence:
    """With the symptom of standing still, which needs no draws, and with the likeliest cause first."""
    totals = dict.fromkeys(_ORDER, 0)
    for name, counts in evidence.result.counts.items():
        totals[last_name(name)] = totals.get(last_name(name), 0) + counts.sum()
    symptoms = evidence.symptoms + ([] if evidence.shows("stuck") else _standing_still(evidence))
    symptoms += _out_of_range(evidence.result)
    symptoms.sort(key=lambda symptom: _ORDER.index(symptom.kind))
    kinds = [symptom.kind for symptom in symptoms]
    if kinds[:2] == ["nonfinite", "diverged"] and totals["diverged"] > _SIDE_EFFECT * totals["nonfinite"]:
        symptoms.insert(0, symptoms.pop(1))  # now and then an unstable trajectory overflows in one step
    elif kinds[:1] == ["diverged"] and totals["left_support"] > _SIDE_EFFECT * totals["diverged"]:
        wall = symptoms.pop(kinds.index("left_support"))  # a density is often steep beside its wall
        remedy = (
            f"{wall.remedy} Divergences that remain after that come from curvature, and can bias the draws."
        )
        symptoms.insert(0, wall._replace(remedy=remedy))
    return dataclasses.replace(evidence, symptoms=symptoms)


def _standing_still(evidence: Evidence) -> list[Symptom]:
    if not (evidence.is_long and evidence.moves_everything):
        return []
    if (frozen := (rows(evidence.tuned) == evidence.last).all(0)).any():
        return [Symptom("stuck", f"Chains never move in {evidence.names(frozen)}", STUCK_REMEDY)]
    moves = evidence.result.counts.get("accepted", np.zeros(1))
    if evidence.result.warmup and np.median(moves) >= _MANY_MOVES and not moves.all():
        which = checks.list_some(np.flatnonzero(moves == 0))
        return [Symptom("stuck", f"Some chains never move (chain {which})", STUCK_REMEDY)]
    return []


def _out_of_range(result: Result) -> list[Symptom]:
    if (statistics := result.statistics) is None or result.num_draws < 2:
        return []
    if not np.any(np.isfinite(ravel(statistics.mean)) & ~np.isfinite(ravel(statistics.variance))):
        return []
    finding = "A streamed variance is lost, since its squares are too large or too small for their floats"
    return [Symptom("nonfinite_draws", finding, "Rescale the quantity in Stream(record), or use float64.")]


def streamed(result: Result) -> list[Symptom]:
    """What streaming statistics alone can tell of a run's health."""
    if result.statistics is None or result.num_draws < 2:
        return []
    variance, mcse, rhat = (
        ravel(getattr(result.statistics, name)) for name in ("variance", "standard_error", "rhat")
    )
    if not np.isfinite(ravel(result.statistics.mean)).all():
        return [Symptom("nonfinite_draws", "Some streamed statistics are not finite", "Check the statistic.")]
    symptoms, varies = [], np.isfinite(variance) & (variance > 0)
    # Unsplit R-hat² is near 1 + τ/n at equilibrium, so only a large value proves anything for short chains.
    if result.num_chains > 1 and not np.all(rhat[varies] ** 2 < 1.1 + 10 / result.num_draws):
        remedy = (
            "Raise num_draws or num_warmup, and look for separate modes in result.statistics.chain_means."
        )
        symptoms.append(
            Symptom("disagree", f"The chains disagree: R-hat reaches {np.max(rhat[varies]):.2f}", remedy)
        )
    if (ess := np.min(variance[varies] / mcse[varies] ** 2, initial=np.inf)) < 400:
        finding = f"The effective sample size (ESS) is only {ess:.0f}"
        symptoms.append(Symptom("few", finding, "Raise num_draws or num_chains."))
    return symptoms


def streams_coarsely(result: Result, dtype: Any) -> bool:
    """Whether some streamed quantity spreads over only a few floats of this type."""
    if result.statistics is None:
        return False
    spread, centre = np.sqrt(ravel(result.statistics.variance)), ravel(result.statistics.mean)
    return bool(np.any(grid_steps(spread, centre, dtype) < FEW_STEPS))
