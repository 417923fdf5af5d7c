"""`sample`'s warm-up: tune the kernel, and begin again in the coordinates of each better map."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.paced import PacedState, paced
from mcjax.adaptation.population import WarmupState
from mcjax.adaptation.session import Session, WarmupResult
from mcjax.compose.transformed import Pullback
from mcjax.core import random
from mcjax.core.kernel import LogDensity, differentiate
from mcjax.core.pytree import PyTree, evolve, ravel, unravel_like
from mcjax.core.tunable import setting, with_settings
from mcjax.driver import trees
from mcjax.driver.chains import nonfinite_starts
from mcjax.driver.journal import Journal
from mcjax.driver.program import Job
from mcjax.driver.result import Result
from mcjax.geometry import learned_map, strays
from mcjax.geometry.learned_map import LearnedMap, on_host
from mcjax.geometry.reparameterised import Reparameterised, ReparameterisedState
from mcjax.sampling import retrying, thinning, tuning
from mcjax.sampling.coordinates import MOST_LOOKS, Lookout, NaturalState, gradient_of
from mcjax.sampling.request import Request
from mcjax.sampling.watch import Watch


class Warming:
    """Making it traces the programs in the given, unconstrained coordinates.

    Attributes:
        warm: the untuned kernel in those coordinates, and how to tune it.
        init: gives its states.
        map, session, natural: the chains' coordinates now, their warm-up in them, and the way back.
    """

    def __init__(
        self, request: Request, density: LogDensity, constrain: Any, starts: PyTree, key: np.ndarray
    ) -> None:
        self._request, self._density, self._constrain = request, density, constrain
        self._starts, self._key = starts, key
        self.warm = request.warmup(density)
        self._move_in(LearnedMap())
        self.init = self.session.chains.initial_states
        if request.reparameterise:
            self._check_mappable()

    def run(self, states: PacedState, journal: Journal | None) -> tuple[WarmupResult, PacedState, int]:
        """The outcome, the states to sample from, and the thinning that suits them."""
        if journal is not None and (saved := journal.saved.get("tuning")):
            if learned := learned_map.restored(saved.get("map")):
                self._move_in(learned)
            kernel, settings = self.session.warm.kernel, self.session.settings
            outcome, thin = tuning.restored(saved, kernel, settings, states.position)
            return outcome, states, thin
        outcome = self._tune_and_learn(states, journal)
        is_short = self._request.superchain_size > 1  # the pilot would take longer than the draws
        thin = 1 if is_short else thinning.from_pilot(self.session.chains, paced(outcome.kernel))
        if journal is not None:
            journal.constants["tuning"] = tuning.stored(outcome, self.session.settings, thin)
        return outcome, self.session.chains.held, thin

    def completed(self, result: Result, outcome: WarmupResult) -> Result:
        """With its kernel, states and warm-up, all in the given coordinates."""
        settings = {path: setting(outcome.kernel, path) for path in self.session.settings}
        kernel, state = retrying.last_kernel(with_settings(self.warm.kernel, settings), result), result.state
        if self.map:
            kernel, last = (
                Reparameterised(kernel, self.map),
                self.init(on_host(self.map, state.position)).state,
            )
            state = ReparameterisedState(
                last.position, setting(last, "logdensity"), setting(last, "gradient"), state
            )
        outcome = dataclasses.replace(outcome, kernel=kernel, positions=on_host(self.map, outcome.positions))
        return dataclasses.replace(result, kernel=kernel, state=state, warmup=outcome)

    def _check_mappable(self) -> None:
        try:
            Reparameterised(self.warm.kernel, LearnedMap()).retarget(Pullback(LearnedMap()))
            jax.eval_shape(
                lambda x: differentiate(self._density, x), jax.tree.map(lambda x: x[0], self._starts)
            )
        except (TypeError, ValueError) as error:
            raise type(error)(
                "reparameterise=True needs a density with a gradient, and a kernel whose `logdensity` can be "
                "replaced and that has no bounds of its own. Leave the option out."
            ) from error

    def _tune_and_learn(self, states: PacedState, journal: Journal | None) -> WarmupResult:
        saved = journal.saved if journal else {}
        looks_left = int(saved.get("looks_left", MOST_LOOKS * self._request.learns))
        earlier = np.asarray(saved.get("earlier", (0, 0)))  # the steps and rescues under other maps
        if learned := learned_map.restored(saved.get("map")):
            self._move_in(learned, earlier[0])
        like = jax.tree.map(lambda leaf: leaf[0], self._starts)
        lookout = Lookout(
            gradient_of(self._density, self.init, states.state, like), like, self.map, looks_left
        )
        state = self.session.begin(states, saved.get("warmup"))
        for _ in range(MOST_LOOKS + 1):
            state = self._until_learned(state, lookout, journal, earlier)
            if lookout.map is self.map:
                break
            earlier, before = np.add(earlier, (state.num_steps, state.num_rescued)), self.map
            positions = self.session.chains.layout.fetch(state.position)
            self._move_in(lookout.map, earlier[0])
            positions = self._brought_in(on_host(self.map, on_host(before, positions), backwards=True))
            if nonfinite_starts(states := self.session.chains.initial_states(positions))[0]:
                lookout.map, lookout.looks_left, states = before, 0, state.chains  # too much for float32
                self._move_in(before, earlier[0])
            state = self.session.begin(states)
        outcome = self.session.finish(state)
        num_steps, num_rescued = np.add(earlier, (outcome.num_steps, outcome.num_rescued)).tolist()
        return dataclasses.replace(outcome, num_steps=num_steps, num_rescued=num_rescued, map=self.map)

    def _brought_in(self, positions: PyTree) -> PyTree:
        chains, unravel = self.session.chains, unravel_like(jax.tree.map(lambda leaf: leaf[0], positions))

        def levels(rows: np.ndarray) -> np.ndarray:
            found = setting(chains.initial_states(unravel(rows)).state, "logdensity")
            return np.full(len(rows), np.nan) if found is None else found

        return unravel(strays.brought_in(self.map, ravel(positions, batch_axes=1), levels))

    def _until_learned(
        self, state: WarmupState, lookout: Lookout, journal: Journal | None, earlier: np.ndarray
    ) -> WarmupState:
        """Or until the schedule ends."""
        layout = self.session.chains.layout

        def snapshot() -> dict[str, Any]:
            progress = {"looks_left": lookout.looks_left, "earlier": earlier}
            return progress | {
                "warmup": layout.fetch(trees.named(state)),
                "map": learned_map.stored(self.map),
            }

        with contextlib.closing(self.session.steps(state, self._request.progress)) as steps:
            for state in steps:
                if lookout.has_learned(state, layout):
                    break
                if journal is not None:
                    journal.save(snapshot)
        return state

    def _move_in(self, learned: LearnedMap, num_steps: int = 0) -> None:
        request, warm, natural = self._request, self.warm, NaturalState(self._constrain)
        if learned:
            warm = evolve(warm, kernel=warm.kernel.retarget(Pullback(learned)))
            natural = NaturalState(self._constrain, learned, self._density)
        self.map, self.natural = learned, natural
        key = random.fold_words(self._key, num_steps) if num_steps else self._key
        # The job must not hold self, which the session would then keep for the cycle collector.
        self.session = Session(
            warm,
            request.num_warmup,
            self._starts,
            key,
            request.devices,
            lambda k: Job(k, present=natural),
            [Watch()] * request.learns,
        )
