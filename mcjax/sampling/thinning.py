"""Choosing how many steps to take for each kept draw."""

import numpy as np

from mcjax.core.pytree import entries, ravel
from mcjax.driver.chains import Chains

_OVERHEAD = 40_000
"""A draw's other costs (storing, diagnosing, its share of compiling and warm-up), in operations."""
_MOST_GRADIENTS = 32  # for one draw: beyond this, thinning has no overhead left to spread
_MOST_CHAINS = 128


def from_pilot(chains: Chains) -> int:
    """Take a few steps with the frozen kernel, which also lets the chains settle into it."""
    pilot = chains.take(max(16, min(1024 // chains.num_chains, 256)))
    gradients = [
        leaf.reshape(*leaf.shape[:2], -1).sum(-1).mean() for leaf in entries(pilot["info"], "num_gradients")
    ]
    draws = ravel(pilot["draws"], batch_axes=2)
    return choose_thin(draws, max(float(sum(gradients)), 1), chains.program.init_operations)


def _slowest_correlations(draws: np.ndarray) -> np.ndarray:
    """The largest lag-one autocorrelation of any coordinate, and that of any distance from the centre."""
    deviations = draws - draws.mean((0, 1))
    spread = deviations.std((0, 1))
    deviations = np.clip(deviations[..., spread > 0] / spread[spread > 0], -3, 3)
    if not deviations.size:
        return np.zeros(2)
    series = np.stack([deviations, np.abs(deviations)])
    correlations = 1 - (np.diff(series, axis=2) ** 2).mean((1, 2)) / (2 * series.var((1, 2)) + 1e-30)
    # The largest of many estimates is high by chance.
    chance = np.sqrt(np.log(1 + correlations.size) / (draws.shape[0] * draws.shape[1]))
    largest = correlations.max(1)
    return np.clip(largest - chance * (1 - largest**2), [-0.5, 0], 0.99)


def choose_thin(draws: np.ndarray, gradients_per_step: float, operations_per_gradient: float) -> int:
    """The thinning with the most effective draws for its cost, from a pilot of shape (chain, draw, d).

    Cost is counted in operations and not by a clock, so that a key always gives the same draws.
    """
    overhead = np.clip(_OVERHEAD / max(operations_per_gradient, 1), 2, 25)  # in gradients
    options = np.arange(1, max(int(_MOST_GRADIENTS / gradients_per_step), 1) + 1)
    with np.errstate(all="ignore"):
        correlations = _slowest_correlations(np.nan_to_num(draws[:_MOST_CHAINS].astype(float)))
    left = correlations[:, None] ** options
    location, scale = (1 + left) / (1 - left)  # autocorrelation times
    # Antithetic means are a gain that thinning would throw away, so they count for half.
    time = np.maximum(location, scale) * np.sqrt(np.minimum(location, 1))
    return int(options[np.argmin(time * (overhead + options * gradients_per_step))])
