"""Checks for rounding that is coarse enough to bias or stall the chains."""

import math
from typing import Any

import numpy as np

from mcjax.core.pytree import entries, named_leaves
from mcjax.diagnostics.quantities import Quantities
from mcjax.driver.evidence import Evidence, cached_levels, rows

FEW_STEPS = 5  # of the grid in a standard deviation: about 20 distinct values in all
_BIASING = 0.1  # noise in the log density that changes acceptance ratios by a tenth
_STALLING = 0.03  # noise that alone uses up the 2% of rejections that warm-up allows at its most cautious
_ORDER = 5  # of the differences, which a smooth density hardly shows in
# Spacings along a line, as shares of the way to another chain. The short one steps over no real feature,
# and the long one crosses the stairs of a density that is rounded to a few values.
_SHORT, _LONG = 0.004, 0.12
_USE_FLOAT64 = 'Use float64: call jax.config.update("jax_enable_x64", True) at the start of a new process.'


def _remedy(dtype: np.dtype, otherwise: str) -> str:
    return f"{_USE_FLOAT64} Or {otherwise}." if dtype == np.float32 else f"{otherwise.capitalize()}."


def grid_steps(spread: np.ndarray, centre: np.ndarray, dtype: Any) -> np.ndarray:
    """A standard deviation in steps of the grid of floats. NaN at 0, where the grid is never to blame."""
    return spread / np.where(centre == 0, np.nan, np.spacing(np.abs(centre).astype(dtype)))


def is_coarse(values: np.ndarray) -> np.ndarray:
    """For each entry of (value, ...), whether it spreads over only a few floats."""
    return grid_steps(values.std(0, float), values.mean(0, float), values.dtype) < FEW_STEPS


def coarse_grid(evidence: Evidence) -> str | None:
    """Draws that floats can hardly tell apart, on the kernel's scale or on the user's."""
    accepted = entries(evidence.result.counts, "accepted")
    if not (evidence.is_long and evidence.moves_everything) or (accepted and not accepted[0].any()):
        return None
    free = named_leaves(evidence.position)
    points = (
        evidence.last if len(evidence.last) >= 4 else np.concatenate([evidence.last, rows(evidence.tuned)])
    )
    parts = np.split(points, np.cumsum([leaf[0].size for leaf in free.values()])[:-1], axis=1)
    for (name, leaf), part in zip(free.items(), parts, strict=True):
        values = part.astype(leaf.dtype).reshape(len(part), *leaf.shape[1:])
        # One chain's two positions may be close by chance.
        if (coarse := is_coarse(values) & ((len(values) > 2) | (values[0] == values[-1]))).any():
            return _coarse_message(name, values, coarse)
    for name, values in evidence.natural().items():
        if name not in free or len(values) < 4:
            continue
        # Entries beyond the free ones are tied to them, or fixed like the zeros of a Cholesky factor.
        coarse, is_zero = is_coarse(values), ~values.any(0)
        if coarse.any() and np.sum(~coarse & ~is_zero) < free[name][0].size:
            return _coarse_message(name, values, coarse)
    return None


def _coarse_message(name: str, values: np.ndarray, coarse: np.ndarray) -> str:
    which = Quantities({name: values[None]}).list_some(np.ravel(coarse))
    value = values[0].reshape(-1)[np.argmax(coarse)]
    return (
        f"{values.dtype} is too coarse for {which}: the draws spread over only a few of its numbers, if they "
        f"move at all. Those are {np.spacing(abs(value)):.2g} apart near {value:.3g}. "
        + _remedy(values.dtype, "rescale or recentre the parameter, so that its size is nearer its spread")
    )


def large_density(evidence: Evidence) -> str | None:
    """A log density so large that its own last digit matters. It must be so at the best states too."""
    levels = cached_levels(evidence.result.state)
    if not levels.size or levels.dtype.kind != "f":
        return None
    rounding = np.spacing(np.abs(levels).min())
    if not rounding > _BIASING or (levels.dtype == np.float64 and not evidence.is_long):
        return None
    return (
        f"The log density is about {np.median(levels):.1e}, which {levels.dtype} rounds in steps of "
        f"{rounding:.2g}. That biases the draws. {_remedy(levels.dtype, 'drop constant terms')}"
    )


def noisy_density(evidence: Evidence) -> str | None:
    """Rounding inside the density, where large terms cancel. It may bias the draws with no other sign."""
    if not evidence.can_probe or not (evidence.symptoms or (evidence.is_long and _is_single(evidence))):
        return None
    bases, chords = _chords(evidence)
    chords /= math.sqrt(chords.shape[1])  # so that a line crosses few kinks, however many the coordinates
    times = np.outer([_SHORT, _LONG], np.arange(_ORDER + 3)).ravel()
    noise = _noise(evidence.levels(bases[:, None] + times[:, None] * chords[:, None]))
    bar = _STALLING if evidence.shows("limit", "exhausted") else _BIASING
    if not _typical(noise) > bar or not hasattr(evidence.result.kernel, "logdensity"):
        return None
    if _is_single(evidence) and (double := evidence.along(bases, chords, times, np.float64)) is not None:
        # What float64 shows as well belongs to the density: jumps, kinks or sharp bends.
        size = _typical(np.where(noise > 4 * _noise(double), noise, 0))
    else:
        size = np.median(noise[:, 0])
    if not size > bar:
        return None
    dtype = np.dtype(np.float32) if _is_single(evidence) else evidence.dtype
    return (
        f"{dtype} rounds the log density with a noise of about {size:.2g}, which biases or stalls the "
        "chains. " + _remedy(dtype, "avoid large terms that cancel, and tighten any solver's tolerance")
    )


def lost_in_float32(evidence: Evidence) -> str | None:
    """A density that is NaN or infinite only for want of digits, as a Cholesky factor may be."""
    if not (evidence.shows("nonfinite", "left_support") and evidence.can_probe and _is_single(evidence)):
        return None
    (bases, chords), times = _chords(evidence), np.linspace(-1, 2, 32)
    fails = ~np.isfinite(evidence.levels(bases[:, None] + times[:, None] * chords[:, None]))
    if not fails.any() or (double := evidence.along(bases, chords, times, np.float64)) is None:
        return None
    if 2 * np.sum(fails & np.isfinite(double)) <= fails.sum():
        return None
    return (
        "float32 makes the log density NaN or infinite close to the draws, where it is finite in float64. "
        f"The draws miss those regions. {_USE_FLOAT64}"
    )


def _is_single(evidence: Evidence) -> bool:
    return np.float32 in (evidence.dtype, cached_levels(evidence.result.state).dtype)


def _chords(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Some last states, and the way from each to another point of the run."""
    last = evidence.last[: max(min(len(evidence.last) // 2, 16), 2)]
    return last, (np.roll(last, 1, axis=0) if len(last) > 1 else rows(evidence.tuned)) - last


def _noise(levels: np.ndarray) -> np.ndarray:
    """The noise's standard deviation as (line, spacing), from differences (Moré and Wild 2011)."""
    differences = np.diff(levels.reshape(len(levels), 2, -1), _ORDER)
    noise = np.sqrt(np.mean(differences**2, axis=-1) / math.comb(2 * _ORDER, _ORDER))
    return np.where(np.isfinite(noise), noise, 0)


def _typical(noise: np.ndarray) -> float:
    """The noise that a quarter of the lines reach, at the worse spacing."""
    return np.quantile(noise, 0.75, axis=0).max()
