"""What `sample` adds to the evidence of a run: the health of its draws and of its warm-up."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.trajectory import MOST_LEAPFROG
from mcjax.adaptation.warmup import stuck_message
from mcjax.core.compilation import compiled
from mcjax.core.pytree import PyTree, named_leaves
from mcjax.diagnostics.health import Symptom, symptoms_of
from mcjax.diagnostics.sketch import Sketch
from mcjax.driver import trouble
from mcjax.driver.evidence import MOST_CHAINS, Evidence
from mcjax.driver.precision import is_coarse
from mcjax.driver.result import Result
from mcjax.driver.review import reviewed
from mcjax.driver.trail import Trail
from mcjax.mcmc.fitted_metropolis import FittedMetropolis
from mcjax.sampling import retrying, superchains, tails

_AT_A_WALL = "Such a wall wastes steps, but the draws are valid. To sample faster, use constraints=."
_NUM_VALUES = 64  # of each quantity, which is plenty to tell its spread from the grid of floats


def evidence_of(
    result: Result,
    init: Callable[[PyTree], Any],
    starts: PyTree,
    constrain: Callable[[PyTree], PyTree] | None,
    is_recorded: bool,
    shortfall: list[Symptom] | None = None,
    trail: Trail | None = None,
    sketches: dict[str, Sketch] | None = None,
    superchain_size: int = 1,
) -> Evidence:
    """`init`, `starts` and `trail` are as in `Evidence`. `constrain` maps a position to the natural scale.

    `shortfall` is the verdict on the caller's own `min_ess`, which replaces the usual floor.
    """
    floats = {name: leaf for name, leaf in named_leaves(result.draws).items() if leaf.dtype.kind == "f"}
    symptoms = trouble.flagged(result, _AT_A_WALL) + retrying.symptoms(result)
    symptoms += symptoms_of(floats, sketches) if floats else trouble.streamed(result)
    if floats and isinstance(result.kernel, FittedMetropolis):
        symptoms += tails.symptoms(floats)
    if superchain_size > 1:  # Single short chains differ, as some spend all of their draws in a tail.
        symptoms = [symptom for symptom in symptoms if symptom.kind != "disagree"]
        symptoms += superchains.symptoms(floats or _last_draws(result), superchain_size)
    # A kernel's own review reads its draws as its positions, and so must do without constrained ones.
    symptoms += reviewed(result if constrain is None else dataclasses.replace(result, info=None))
    if shortfall is not None:
        symptoms = [symptom for symptom in symptoms if symptom.kind != "few"] + shortfall
    if getattr(result.kernel, "num_leapfrog", 0) >= MOST_LEAPFROG:
        finding = f"Trajectories reached their limit: {MOST_LEAPFROG} steps of {result.kernel.step_size:.1e}"
        remedy = (
            "Reparameterise, or look for jumps in the density: a discrete variable needs mcjax.FiniteGibbs, "
            "and JAX gives an index out of range (1-based groups) a wrong gradient."
        )
        symptoms.append(Symptom("limit", finding, remedy))
    if result.warmup.stuck and set(result.warmup.stuck) <= set(result.warmup.untuned):
        symptoms.insert(0, Symptom("untuned", *stuck_message(result.warmup).split(". ", 1)))
    if (symptoms or superchain_size > 1) and not result.warmup.settled:
        finding = f"Warm-up ended after {result.warmup.num_steps:,} steps with the chains still drifting"
        remedy = "Raise num_warmup, start nearer the mass, or check that the density is proper."
        if superchain_size > 1:
            finding += ", or each keeping to a region of its own"
            remedy += " Separate modes need tempering or SMC."
        symptoms.append(Symptom("unsettled", finding, remedy))

    def natural() -> dict[str, np.ndarray]:
        kept = {name: _some(leaf) for name, leaf in floats.items()}
        if kept and not is_recorded:
            return kept
        # A record's names mean nothing here. The map is worth compiling only if something looks coarse.
        if constrain is None or not (trouble.streams_coarsely(result, evidence.dtype) or _looks_coarse(kept)):
            return {}
        last = jax.tree.map(lambda leaf: leaf[:MOST_CHAINS], result.state.position)
        return named_leaves(jax.device_get(compiled(_each, constrain, last)))

    evidence = Evidence(result, symptoms, init, starts, result.warmup.positions, natural, trail)
    return trouble.completed(evidence)


def _last_draws(result: Result) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:, None], result.state.position)


def _some(draws: np.ndarray) -> np.ndarray:
    """Values from across the chains and the draws, as (value, ...)."""
    picks = np.linspace(0, draws.shape[0] * draws.shape[1] - 1, _NUM_VALUES).astype(int)
    return draws[np.unravel_index(np.unique(picks), draws.shape[:2])]


def _looks_coarse(kept: dict[str, np.ndarray]) -> bool:
    return any(is_coarse(values).any() for values in kept.values())


def _each(function: Callable[[PyTree], PyTree], positions: PyTree) -> PyTree:
    return jax.lax.map(function, positions)
