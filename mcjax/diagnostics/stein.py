"""The kernel Stein discrepancy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.kernel import differentiate
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, ravel
from mcjax.diagnostics.quantities import Quantities

_PAIRS_PER_BLOCK = 2**18


def kernel_stein_discrepancy(
    logdensity: Callable[[PyTree], Any], draws: PyTree, *, length_scale: float = 1.0, max_draws: int = 5000
) -> float:
    """How far draws are from a target known up to a constant. Unlike R-hat and ESS, it sees a sampler's bias.

    It is the root of the mean, over all pairs of draws, of the Stein kernel
    k s(x)·s(y) + s(x)·∇_y k + s(y)·∇_x k + ∇_x·∇_y k, where s = ∇ log π and
    k = (1 + |x - y|² / length_scale²)^(-1/2) (Gorham and Mackey 2017). For N exact draws it falls as
    1 / sqrt(N); for biased draws it levels off. The density must be smooth on all of R^d. The cost is
    quadratic, so at most `max_draws` draws are used, evenly spaced.

    >>> draws = np.random.default_rng(0).normal(size=(4, 250))
    >>> exact, wide = (kernel_stein_discrepancy(lambda x: -x**2 / 2, x) for x in (draws, 1.5 * draws))
    >>> wide > 3 * exact
    True
    """
    checks.function("logdensity", logdensity)
    length_scale = checks.positive("length_scale", length_scale)
    if np.ndim(length_scale):
        raise ValueError("length_scale must be one number. For unequal scales, rescale the coordinates.")
    quantities = Quantities(draws)
    total = quantities.num_chains * quantities.num_draws
    picks = np.linspace(0, total - 1, min(total, checks.count("max_draws", max_draws))).round().astype(int)
    chosen = quantities.structure.unflatten(
        [x[np.divmod(picks, quantities.num_draws)] for x in quantities.leaves]
    )
    values, gradients = jax.device_get(
        compiled(_scores, logdensity, as_arrays(chosen, "draws", continuous=True))
    )
    points, scores = (ravel(tree, batch_axes=1).astype(float) for tree in (chosen, gradients))
    bad = ~(np.isfinite(values) & np.isfinite(points).all(axis=1) & np.isfinite(scores).all(axis=1))
    if bad.any():
        checks.warn(
            f"The position, log density or gradient is not finite at {bad.sum():,} of {len(bad):,} draws, "
            "so the Stein discrepancy is NaN. Map constrained variables to the whole real line first."
        )
        return math.nan
    # In these units the kernel has length 1. Centring keeps the expanded squared distances accurate.
    points = (points - points.mean(axis=0)) / length_scale
    return math.sqrt(max(_mean_stein_kernel(points, scores * length_scale), 0)) / length_scale


def _scores(logdensity: Any, positions: PyTree) -> tuple[jax.Array, PyTree]:
    return jax.vmap(lambda x: differentiate(logdensity, x)[1:])(positions)


def _mean_stein_kernel(x: np.ndarray, score: np.ndarray) -> float:
    num_points, dimension = x.shape
    norms, alignments = np.vecdot(x, x), np.vecdot(x, score)
    total, step = 0.0, max(1, _PAIRS_PER_BLOCK // num_points)
    for start in range(0, num_points, step):
        rows, rest = slice(start, start + step), slice(start, None)
        squared = (norms[rows, None] + norms[rest] - 2 * x[rows] @ x[rest].T).clip(0)
        np.fill_diagonal(squared, 0)
        cross = alignments[rows, None] + alignments[rest] - x[rows] @ score[rest].T - score[rows] @ x[rest].T
        inverse = 1 / (1 + squared)
        stein = score[rows] @ score[rest].T + inverse * (cross + dimension - 3 * squared * inverse)
        stein *= np.sqrt(inverse)
        total += stein[:, :step].sum() + 2 * stein[:, step:].sum()  # The kernel is symmetric.
    return total / num_points**2
