"""Running warm-up from the host: its beginning, its progress and its outcome."""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np

from mcjax.adaptation import population
from mcjax.adaptation.paced import Paced, PacedState, paced
from mcjax.adaptation.pooling import OnDevices, OnHost
from mcjax.adaptation.population import Warmup, WarmupState
from mcjax.adaptation.rule import Rule
from mcjax.core.display import displayed
from mcjax.core.kernel import Kernel
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve
from mcjax.core.tunable import Settings, with_settings
from mcjax.driver import trees
from mcjax.driver.chains import Chains
from mcjax.driver.program import Job, from_words, state_shapes, to_words
from mcjax.driver.progress import progress_bar
from mcjax.geometry.learned_map import LearnedMap

_NEXT_TO_NOTHING = 0.005  # of the proposals; the lowest target in use is 0.07


@displayed
@dataclasses.dataclass(frozen=True)
class WarmupResult:
    """What `warmup` returns. Go on with `mcjax.run(result.kernel, result.positions, new_key)`.

    Attributes:
        kernel: the kernel, tuned and frozen.
        positions: where the chains ended.
        num_steps: the steps taken, repeated windows included.
        num_rescued: how often a chain stuck where there is no mass was moved to another's position.
        settled: False if the chains were still drifting when the steps ran out.
        untuned: the kernels inside it that warm-up left as they were, such as "Gibbs at kernels.0".
        stuck: those that accepted next to nothing in the last stretch.
        map: the change of variables that `sample` learned; `str` of it says what that is.
    """

    kernel: Any
    positions: PyTree
    num_steps: int
    num_rescued: int
    settled: bool
    untuned: tuple[str, ...] = ()
    stuck: tuple[str, ...] = ()
    map: LearnedMap = LearnedMap()  # noqa: RUF009


def _form(tree: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(np.shape, leaves))


class Session:
    """One warm-up in progress.

    Args:
        warm: what to tune, and how.
        num_steps: in place of its own. None chooses by the chains and their states.
        positions: where the chains will start, or any of their shape.
        key, devices: as for `Chains`.
        job: `job(kernel)` says what the compiled block keeps. A caller that passes its sampling job gets the
            block back ready for sampling.
        watchers: rules that only look on, after the others.

    Attributes:
        settings: the first ones. Later ones have the same paths.
        chains: whose program suits those.
    """

    def __init__(
        self,
        warm: Warmup,
        num_steps: int | None,
        positions: PyTree,
        key: Any,
        devices: Sequence[Any] | None,
        job: Callable[[Kernel], Job] = Job,
        watchers: Sequence[Rule] = (),
    ) -> None:
        count, shapes = leading_size(positions), state_shapes(paced(warm.kernel), positions)
        self._may_end_early, self._has_own_rules = num_steps is None, warm.rules != population.RULES
        warm = population.scheduled(warm, num_steps, count, shapes.state)
        self.warm = warm = evolve(warm, rules=(*(warm.rules or ()), *watchers))
        self._new_chains = lambda kernel: Chains(job(kernel), positions, key, devices)
        self._pooling: OnHost | OnDevices = OnHost(warm, positions)
        blank = [
            np.broadcast_to(np.ones((), x.dtype), (count, *x.shape)) for x in jax.eval_shape(to_words, shapes)
        ]
        self.settings = self._pooling.start(warm, from_words(blank, shapes)).settings
        self.chains = self._new_chains(self.mover(self.settings))
        if self.chains.layout.is_resident:
            self._pooling = OnDevices(warm, self.chains.layout, key, self._may_end_early)

    def mover(self, settings: Settings) -> Paced:
        return paced(with_settings(self.warm.kernel, settings))

    def begin(self, states: PacedState, saved: Any = None) -> WarmupState:
        """Before the first step, or as `saved` by `trees.named`. One saved in another form starts again."""
        if isinstance(saved, dict):
            for metric in self.warm.metric, "low_rank", "dense":
                like = self._pooling.start(evolve(self.warm, metric=metric), states)
                if _form(saved) == _form(trees.named(like)):
                    return from_words(jax.tree.leaves(trees.filled(like, saved)), like)
        return self._pooling.start(self.warm, states)

    def steps(self, state: WarmupState, progress: bool | None) -> Generator[WarmupState, None, None]:
        """The state after each step that is left. On devices, after each window, and valid until the next."""

        def counts() -> tuple[int, int]:
            """The steps taken, and their total if no more windows repeat."""
            done, place = int(state.num_steps), int(state.clock.place)
            return done, done + self.warm.num_steps - place

        done, total = counts()
        with (
            self._pooling.ready(self.chains),  # before the bar starts its clock
            progress_bar(progress, "warm-up", total, done) as show,
        ):
            while not population.is_over(self.warm, state, self._may_end_early):
                state = self._pooling.advance(state, self._chains_for)
                done, total = counts()
                show(done, total)
                yield state
            show(done, done)

    def finish(self, state: WarmupState) -> WarmupResult:
        """Leave the chains where they are, with the frozen kernel."""
        ending = self._pooling.frozen(state), state.memory.tallies(), state.position
        settings, tallies, positions = self.chains.layout.fetch(ending)
        self._chains_for(settings).place(state.chains, int(state.num_steps))
        positions = jax.tree.map(lambda leaf: leaf[: self.chains.num_chains], positions)
        return self._outcome(state._replace(settings=settings, memory=tallies), positions)

    def _chains_for(self, settings: Settings, reshaped: bool = True) -> Chains:
        """The chains, retuned. Settings of other shapes get new ones, which have yet to be placed."""
        if reshaped and _form(settings) != _form(self.settings):
            self.settings, self.chains = settings, self._new_chains(self.mover(settings))
        self.chains.retune({f"kernel.{path}": value for path, value in settings.items()})
        return self.chains

    def _outcome(self, state: WarmupState, positions: PyTree) -> WarmupResult:
        for path, value in state.settings.items() if self._has_own_rules else ():
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
                raise ValueError(f"The rules left {path!r} NaN or infinite. A step must stay above 0.")
        sites = population.tuner_of(self.warm).sites(self.warm.kernel, state.memory)
        innermost = [site for site in sites if not site.tunable.parts]
        untuned = [site for site in innermost if site.tunable.step is None or not np.any(site.memory.turns)]
        if len(innermost) == len(untuned) == 1 and untuned[0].tunable.step:
            raise TypeError(
                f"Warm-up steers by `acceptance_probability`, which the info of {untuned[0].name} lacks."
            )
        stuck = [
            site
            for site in innermost
            if np.sum(site.memory.accepted) < _NEXT_TO_NOTHING * np.sum(site.memory.turns)
        ]
        return WarmupResult(
            with_settings(self.warm.kernel, state.settings),
            positions,
            int(state.num_steps),
            int(state.num_rescued),
            not state.unsettled,
            tuple(site.name for site in untuned),
            tuple(site.name for site in stuck),
        )
