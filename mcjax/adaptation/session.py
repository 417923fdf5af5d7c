"""Running warm-up: the chains move in the driver's compiled block, and the host pools them."""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from mcjax.adaptation import population
from mcjax.adaptation.paced import Paced, PacedState, paced
from mcjax.adaptation.population import Warmup, WarmupState
from mcjax.adaptation.rule import Stage
from mcjax.adaptation.schedule import Clock, default_num_steps, windows_of
from mcjax.core.compilation import reusable
from mcjax.core.display import displayed
from mcjax.core.kernel import Kernel
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve, size
from mcjax.core.tunable import Settings, made_of, setting, with_settings
from mcjax.driver import trees
from mcjax.driver.chains import Chains
from mcjax.driver.program import Job, from_words, state_shapes, to_words
from mcjax.driver.progress import progress_bar
from mcjax.driver.spread import blas
from mcjax.geometry.learned_map import LearnedMap

_NEXT_TO_NOTHING = 0.005  # of the proposals; the lowest target in use is 0.07
_THREADED = 2**12  # numbers in all positions, from which BLAS may start threads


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


def _learns_quickly(kernel: Kernel, state: Any) -> bool:
    """Whether all that is tuned has gradients to be tuned from, and takes a turn in every step."""
    tunable = kernel.tunable or made_of()
    return (tunable.step is None or setting(state, "gradient") is not None) and all(
        not (part.members or part.ran) and _learns_quickly(setting(kernel, part.path), part.states(state))
        for part in tunable.parts
    )


class Session:
    """One warm-up in progress.

    Args:
        warm: what to tune, and how.
        num_steps: in place of its own. None chooses by the chains and their states.
        positions: where the chains will start, or any of their shape.
        key, devices: as for `Chains`.
        job: `job(kernel)` says what the compiled block keeps. A caller that passes its sampling job gets the
            block back ready for sampling.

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
    ) -> None:
        count, shapes = leading_size(positions), state_shapes(paced(warm.kernel), positions)
        self._may_end_early = num_steps is None
        if num_steps is None:
            num_steps = default_num_steps(count, _learns_quickly(warm.kernel, shapes.state))
        warm = dataclasses.replace(warm, num_steps=num_steps)
        self.warm, self._new_chains = warm, lambda kernel: Chains(job(kernel), positions, key, devices)
        sites = population.tuner_of(warm).sites(warm.kernel)
        # NumPy has no vmap for the members of a sweep or a ladder.
        compiles = any(part.members for site in sites for part in site.tunable.parts)
        prepare: Any = reusable if compiles else np.errstate(all="ignore")  # sums overflow far from the mass
        self._start, self._adapt, self._frozen = map(
            prepare, (population.start, population.adapt, population.frozen)
        )
        blank = [
            np.broadcast_to(np.ones((), x.dtype), (count, *x.shape)) for x in jax.eval_shape(to_words, shapes)
        ]
        self.settings = self._start(warm, from_words(blank, shapes)).settings
        self.chains = self._new_chains(self.mover(self.settings))
        self._placed: PacedState | None = None

    def mover(self, settings: Settings) -> Paced:
        return paced(with_settings(self.warm.kernel, settings))

    def begin(self, states: PacedState, saved: Any = None) -> WarmupState:
        """Before the first step, or as `saved` by `trees.named`. One saved in another form starts again."""
        if isinstance(saved, dict):
            for metric in self.warm.metric, "low_rank", "dense":
                like = self._start(evolve(self.warm, metric=metric), states)
                if _form(saved) == _form(trees.named(like)):
                    return from_words(jax.tree.leaves(trees.filled(like, saved)), like)
        return self._start(self.warm, states)

    def steps(
        self, state: WarmupState, progress: bool | None
    ) -> Generator[tuple[WarmupState, Any, Stage], None, None]:
        """The state, the info and the stage of each step that is left."""
        furthest, self._placed = int(state.clock.place), None
        # Between calls, the threads of NumPy's BLAS spin on the cores that the chains need.
        one_thread = blas().limit(limits=1) if size(state.position) > _THREADED else nullcontext()
        self.chains.program.compile()  # before the bar starts its clock
        with one_thread, progress_bar(progress, "warm-up", self.warm.num_steps, furthest) as show:
            while not (self.warm.done(state) or (self._may_end_early and state.enough)):
                self._prepare(state)
                info = jax.tree.map(lambda leaf: leaf[:, 0], self.chains.take(1)["info"])
                self._placed = self.chains.states
                stage = windows_of(self.warm.num_steps).stage(
                    Clock(*(np.asarray(n) + 1 for n in state.clock))
                )
                state = self._adapt(self.warm, state._replace(chains=self._placed), info)
                show(furthest := max(furthest, int(state.clock.place)))
                yield state, info, stage
            show(self.warm.num_steps)

    def finish(self, state: WarmupState) -> WarmupResult:
        """Leave the chains where they are, with the frozen kernel."""
        state = state._replace(settings=self._frozen(self.warm, state))
        self._prepare(state)
        return self._outcome(state)

    def _prepare(self, state: WarmupState) -> None:
        """Give the chains the state's settings, and its states if those are not the ones that they hold."""
        if state.chains is not self._placed:
            if _form(state.settings) != _form(self.settings):
                self.settings, self.chains = state.settings, self._new_chains(self.mover(state.settings))
            self.chains.place(state.chains, int(state.num_steps))
        self.chains.retune({f"kernel.{path}": value for path, value in state.settings.items()})

    def _outcome(self, state: WarmupState) -> WarmupResult:
        for path, value in state.settings.items() if self.warm.rules != population.RULES else ():
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
                raise ValueError(f"The rules left {path!r} NaN or infinite. A step must stay above 0.")
        sites = population.tuner_of(self.warm).sites(self.warm.kernel, jax.device_get(state.memory))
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
            with_settings(self.warm.kernel, jax.device_get(state.settings)),
            jax.tree.map(np.asarray, state.position),
            int(state.num_steps),
            int(state.num_rescued),
            not state.unsettled,
            tuple(site.name for site in untuned),
            tuple(site.name for site in stuck),
        )
