"""Bringing in chains that are still far out when a map along modes is adopted.

Left alone, they come back along the ridge on which a persistence makes up for a small scale. The modes do
not hold there, so they would stick, and shorten every chain's step.
"""

from collections.abc import Callable

import numpy as np

from mcjax.geometry.learned_map import LearnedMap
from mcjax.geometry.mode_learning import is_usual
from mcjax.geometry.modes import Modes

_STAGES = 16
_FALL = 2.0  # in the log density


def brought_in(
    learned: LearnedMap, free: np.ndarray, levels: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The chains' z, as rows, with the hubs of each stray moved to the middle unless a valley lies between.

    The effects' z stay, so the log density `levels` along the way is about the hubs' marginal one. A chain in
    a mode of its own would fall on leaving it, and stays.
    """
    if not learned or not isinstance(first := learned.layers[0], Modes):
        return free
    hubs, way = free[:, first.hubs], np.zeros_like(free)
    way[:, first.hubs] = (np.median(hubs, 0) - hubs) * ~is_usual(hubs.T)[:, None]
    if not way.any():
        return free
    heights = np.array([levels(free + share * way) for share in np.linspace(0, 1, _STAGES)])
    return free + way * (heights > heights[0] - _FALL).all(0)[:, None]
