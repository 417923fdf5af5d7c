"""The coordinates that `sample`'s chains move in: the user's own, until warm-up has learned better."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.paced import PacedState
from mcjax.adaptation.population import WarmupState
from mcjax.adaptation.rule import Stage
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree, entries, pytree_dataclass, ravel, unravel_like
from mcjax.core.tunable import replaced, setting
from mcjax.geometry import learning
from mcjax.geometry.learned_map import LearnedMap, on_host
from mcjax.geometry.reparameterised import compiled_gradient, in_original
from mcjax.geometry.structure import Gradient, in_batches

MOST_LOOKS = 3  # a map lets the chains see further, and so may lead to a better one
_NOTHING_TO_GAIN = 2  # gradients in a step


@pytree_dataclass
class NaturalState:
    """A chain's state as the user thinks of it."""

    constrain: Callable[[PyTree], PyTree] | None
    map: LearnedMap | None = None
    logdensity: LogDensity | None = None

    def __call__(self, paced: PacedState) -> Any:
        state = paced.state if self.map is None else in_original(self.logdensity, self.map, paced.state)
        return (
            state if self.constrain is None else replaced(state, "position", self.constrain(state.position))
        )


def gradient_of(logdensity: LogDensity, init: Callable[[PyTree], Any], states: PacedState) -> Gradient:
    """By `init`, which is compiled already, if its states hold a gradient."""
    like = jax.tree.map(lambda leaf: leaf[0], states.position)
    if setting(states.state, "gradient") is None:
        return compiled_gradient(logdensity, like)
    unravel = unravel_like(like)
    return in_batches(lambda rows: ravel(init(unravel(rows)).state.gradient, 1), len(states.log_pace))


def _is_hard(info: Any) -> bool:
    """A step without a trajectory may be cheap, and yet go nowhere."""
    diverged, cost = entries(info, "diverged"), sum(map(np.mean, entries(info, "num_gradients")))
    return not diverged or any(map(np.any, diverged)) or cost > _NOTHING_TO_GAIN


class Lookout:
    """Gathers the positions of each window after the exploration, and at its end looks for a better map.

    Attributes:
        map: the best so far.
        looks_left: 0 if there is to be no learning.
    """

    def __init__(self, gradient: Gradient, learned: LearnedMap, looks_left: int) -> None:
        self._gradient, self.map, self.looks_left = gradient, learned, looks_left
        self._positions: list[PyTree] = []
        self._is_hard = False

    @property
    def holds_positions(self) -> bool:
        """A checkpoint has no room for them, so it must wait."""
        return bool(self._positions)

    def has_learned(self, state: WarmupState, info: Any, stage: Stage) -> bool:
        """Whether this step has brought a new map."""
        if not self.looks_left or stage.exploring or stage.final:
            self._positions = []
            return False
        count = len(state.chains.log_pace)
        self._positions = [*self._positions, state.position][-(learning.NUM_POINTS // count + 1) :]
        # A window's first trajectory was set before it, perhaps while exploring.
        self._is_hard = (self._is_hard and stage.length > 2) or _is_hard(info)
        if not stage.ends_window or count * len(self._positions) < learning.FEWEST_POINTS:
            return False
        positions, self._positions = self._positions, []
        if not self._is_hard or (self.looks_left == 1 and state.unsettled):  # keep the last for their arrival
            return False
        self.looks_left -= 1
        draws = np.stack([ravel(on_host(self.map, step), batch_axes=1) for step in positions], 1)
        incumbent, like = self.map, jax.tree.map(lambda leaf: leaf[0], state.position)
        self.map = learning.learn(self._gradient, draws, like, incumbent)
        return self.map is not incumbent
