"""Running warm-up: the chains move in the driver's compiled block, and the host pools them."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from mcjax.adaptation import population
from mcjax.adaptation.paced import Paced, PacedState, paced
from mcjax.adaptation.population import Warmup, WarmupState
from mcjax.adaptation.schedule import default_num_steps
from mcjax.core.compilation import reusable
from mcjax.core.display import displayed
from mcjax.core.kernel import Kernel
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, evolve, size
from mcjax.core.tunable import Settings, made_of, setting, with_settings
from mcjax.driver import trees
from mcjax.driver.chains import Chains
from mcjax.driver.journal import Journal
from mcjax.driver.program import Job, from_words, state_shapes, to_words
from mcjax.driver.progress import progress_bar
from mcjax.driver.spread import blas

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
    """

    kernel: Any
    positions: PyTree
    num_steps: int
    num_rescued: int
    settled: bool
    untuned: tuple[str, ...] = ()
    stuck: tuple[str, ...] = ()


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

    def mover(self, settings: Settings) -> Paced:
        return paced(with_settings(self.warm.kernel, settings))

    def run(self, states: PacedState, progress: bool | None, journal: Journal | None = None) -> WarmupResult:
        """Warm up from these states, and leave the chains where they end, with the frozen kernel."""
        state, placed, furthest = self._resumed(states, journal.saved if journal else {}), None, 0
        # Between calls, the threads of NumPy's BLAS spin on the cores that the chains need.
        one_thread = blas().limit(limits=1) if size(state.position) > _THREADED else nullcontext()
        self.chains.program.compile()  # before the bar starts its clock
        with (
            one_thread,
            progress_bar(progress, "warm-up", self.warm.num_steps, int(state.clock.place)) as show,
        ):
            while int(state.clock.place) < self.warm.num_steps:
                self._prepare(state, placed)
                info = jax.tree.map(lambda leaf: leaf[:, 0], self.chains.take(1)["info"])
                placed = self.chains.states
                state = self._adapt(self.warm, state._replace(chains=placed), info)
                if journal is not None:
                    journal.save(lambda state=state: {"warmup": trees.named(state)})  # type: ignore[misc]
                show(furthest := max(furthest, int(state.clock.place)))
        state = state._replace(settings=self._frozen(self.warm, state))
        self._prepare(state, placed)
        return self._outcome(state)

    def _prepare(self, state: WarmupState, placed: PacedState | None) -> None:
        """Give the chains the state's settings, and its states if those are not the ones that they hold."""
        if state.chains is not placed and _form(state.settings) != _form(self.settings):
            self.settings, self.chains, placed = (
                state.settings,
                self._new_chains(self.mover(state.settings)),
                None,
            )
        if state.chains is not placed:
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
            *(tuple(site.name for site in sites) for sites in (untuned, stuck)),
        )

    def _resumed(self, states: PacedState, saved: dict[str, Any]) -> WarmupState:
        """A warm-up that was saved in another form starts again, which loses no draws."""
        if isinstance(leaves := saved.get("warmup"), dict):
            for metric in self.warm.metric, "low_rank", "dense":
                like = self._start(evolve(self.warm, metric=metric), states)
                if _form(leaves) == _form(trees.named(like)):
                    return from_words(jax.tree.leaves(trees.filled(like, leaves)), like)
        return self._start(self.warm, states)
