"""The search for the most efficient tuning value. Acceptance rates play no part in it."""

import math
from collections.abc import Callable

import numpy as np

from mcjax.core.pytree import PyTree
from mcjax.scaling.chains import NUM_BATCHES, Batches, Chains, Moments, streams

_FINE = 2**0.25
_SHORTEST_TIME = 0.1  # A perfectly antithetic step would otherwise seem infinitely efficient.


def jump_efficiency(batches: Batches, moments: Moments) -> np.ndarray:
    """Effective samples per evaluation as the squared jumps foretell them, shared out by chain.

    An autoregression with mean squared jump J has τ = 4 Var / J − 1. Jumps are known well after a few
    hundred steps, however long τ is. The slower of y and y² counts, or flipping signs would win.
    """
    first, second = np.moveaxis(batches.jumps.mean(0), 1, 0)
    varies = moments.square_variance > 0
    jumps = first.mean(1)
    if varies.any():
        jumps = min(jumps, (second[:, varies] / moments.square_variance[varies]).mean(1), key=np.mean)
    jump, cost = jumps.mean(), batches.cost.mean()
    if not (0 < jump < math.inf and cost > 0):
        return np.zeros_like(jumps)
    return jumps / jump / (cost * max(4 / jump - 1, _SHORTEST_TIME))


def tune(
    chains: Chains,
    positions: PyTree,
    key: np.ndarray,
    moments: Moments,
    guess: float,
    bounds: tuple[float, float],
    num_steps: int,
) -> tuple[float, bool]:
    """The best value, and whether it lies at a bound. All values share their starts and their noise."""
    if bounds[0] == bounds[1]:
        return bounds[0], False
    start_key, step_key = streams(key, 2)

    def trial(length: float) -> Callable[[float], np.ndarray]:
        def efficiency(value: float) -> np.ndarray:
            states = chains.start(value, positions, start_key)
            size = math.ceil(length / NUM_BATCHES)
            return jump_efficiency(chains.advance(value, states, step_key, 0, moments, size)[1], moments)

        return efficiency

    rough = _explore(trial(num_steps / 8), guess, 2.0, 0.3, bounds)
    return _refine(trial(num_steps), _best(rough), bounds)


def _best(scores: dict[float, np.ndarray]) -> float:
    return max(sorted(scores), key=lambda value: scores[value].mean())


def _explore(
    efficiency: Callable[[float], np.ndarray],
    guess: float,
    ratio: float,
    share: float,
    bounds: tuple[float, float],
) -> dict[float, np.ndarray]:
    """Steps away from the guess each way, to a bound or until efficiency falls below a share of the best."""
    scores = {guess: efficiency(guess)}
    for factor, bound in zip((1 / ratio, ratio), bounds, strict=True):
        value = guess
        while value != bound:
            value = min(max(value * factor, bounds[0]), bounds[1])
            scores[value] = efficiency(value)
            if scores[value].mean() < share * scores[_best(scores)].mean():
                break
    return scores


def _refine(
    efficiency: Callable[[float], np.ndarray], guess: float, bounds: tuple[float, float]
) -> tuple[float, bool]:
    scores = _explore(efficiency, guess, _FINE, 0.75, bounds)
    centre = _best(scores)
    for value in (centre / _FINE**0.5, centre * _FINE**0.5):
        if bounds[0] < value < bounds[1]:
            scores[value] = efficiency(value)
    best = _best(scores)
    height = scores[best].mean()
    if any(bound in scores and scores[bound].mean() >= height for bound in bounds):
        return best, True
    # A peak is flat, so noise decides the best point; a curve through its neighbours places it better.
    near = [value for value in scores if scores[value].mean() > 0.6 * height]
    if len(near) >= 5:
        curve = np.polynomial.Polynomial.fit(np.log(near), [scores[value].mean() for value in near], 3)
        grid = np.geomspace(min(near), max(near), 201)
        peak = float(grid[curve(np.log(grid)).argmax()])
        loss = scores[best] - efficiency(peak)
        if loss.mean() <= 2 * loss.std(ddof=1) / math.sqrt(len(loss)):  # the curve misleads at a kink or step
            best = peak
    return best, best in bounds
