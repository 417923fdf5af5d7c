"""The steps of `sample`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.paced import Paced, PacedState, paced
from mcjax.adaptation.population import Warmup
from mcjax.adaptation.session import Session, WarmupResult
from mcjax.core import random
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass
from mcjax.core.transforms import SelfConstrained, Unconstrained, align
from mcjax.core.tunable import replaced
from mcjax.driver.chains import Chains, Schedule
from mcjax.driver.collect import check_length, check_room, collect, reserve
from mcjax.driver.evidence import Evidence
from mcjax.driver.identity import Contents
from mcjax.driver.journal import Journal, open_journal
from mcjax.driver.program import Job
from mcjax.driver.result import Result
from mcjax.driver.trail import Trail
from mcjax.sampling import anchors, released, report, retrying, starts, thinning, tuning
from mcjax.sampling.request import Request

_unpaced = attrgetter("state")


@pytree_dataclass
class _NaturalState:
    """A chain's state as the user thinks of it."""

    constrain: Callable[[PyTree], PyTree] | None

    def __call__(self, paced: PacedState) -> Any:
        if self.constrain is None:
            return paced.state
        return replaced(paced.state, "position", self.constrain(paced.position))


class Sampling:
    """One call of `sample`. Making it traces the programs, so that bad input fails before any work."""

    def __init__(self, request: Request) -> None:
        self._request, density, self._is_old = request, request.logdensity, released.wrote(request.checkpoint)
        form = released.form if self._is_old else anchors.anchored
        self._centre, constrain = starts.centre_of(request.position, request.constraints, form)
        self._density = density if constrain is None else Unconstrained(density, constrain)
        if isinstance(density, SelfConstrained):
            constrain = jax.tree_util.Partial(type(density).constrain, density)  # type: ignore[assignment]
        self._natural = _NaturalState(constrain)
        self._start_key, warmup_key, self._key = random.fold_words(np.asarray(request.key), np.arange(3))
        self._starts = starts.dispersed(self._centre, self._start_key, request.num_chains)
        options = {
            "metric": request.metric,
            "target_acceptance": request.target_acceptance,
            "rules": request.rules,
        }
        warm = Warmup(request.kernel(self._density), **options)  # type: ignore[arg-type]
        natural = self._natural  # and not self, which the session would then keep for the cycle collector
        self._session = Session(
            warm,
            request.num_warmup,
            self._starts,
            warmup_key,
            request.devices,
            lambda k: Job(k, present=natural),
        )
        self._init = self._session.chains.initial_states
        self._journal: Journal | None = None
        self._trail = Trail()

    @contextlib.contextmanager
    def start(self) -> Iterator[PacedState]:
        """Make room for the draws, find starts in the support, and hold the checkpoint."""
        request = self._request
        outputs = self._sampler(self._session.mover(self._session.settings))
        if request.checkpoint is None:
            check_room(outputs, request.num_draws, None)
        check_length(Schedule(0, request.thin or 1), request.num_draws)
        self._room = reserve(outputs, request.num_draws if request.checkpoint is None else 0, request.goal)
        states = starts.finite_states(self._init, self._centre, self._starts, self._start_key)
        with open_journal(request.checkpoint, outputs.layout, self._settings) as self._journal:
            if self._journal is not None:
                check_room(outputs, request.num_draws, self._journal)
                outputs.place(states)
                self._journal.recognise(outputs, self._starts, _unpaced)
            yield states

    def warm_up(self, states: PacedState) -> tuple[WarmupResult, PacedState, int]:
        """The outcome, the states to sample from, and the thinning that suits them."""
        session, journal = self._session, self._journal
        if journal is not None and "tuning" in journal.saved:
            saved = journal.saved["tuning"]
            outcome, thin = tuning.restored(saved, session.warm.kernel, session.settings, states.position)
            return outcome, states, thin
        outcome = session.run(states, self._request.progress, journal)
        thin = thinning.from_pilot(session.chains)
        if journal is not None:
            journal.constants["tuning"] = tuning.stored(outcome, session.settings, thin)
        return outcome, session.chains.states, thin

    def run(self, warmed: tuple[WarmupResult, PacedState, int]) -> Result:
        request, (outcome, states, thin) = self._request, warmed
        schedule, chains = Schedule(0, request.thin or thin), self._sampler(paced(outcome.kernel))
        check_length(schedule, request.num_draws)
        chains.place(states)
        result = collect(
            chains,
            schedule,
            request.num_draws,
            request.progress,
            self._journal,
            0,
            _unpaced,
            self._room,
            request.goal,
            self._trail,
        )
        outcome = dataclasses.replace(outcome, kernel=retrying.last_kernel(outcome.kernel, result))
        return dataclasses.replace(result, kernel=outcome.kernel, warmup=outcome)

    def evidence(self, result: Result) -> Evidence:
        request, constrain = self._request, self._natural.constrain
        shortfall = request.goal.symptoms(result, request.num_draws) if request.goal else None
        return report.evidence_of(
            result, self._init, self._starts, constrain, request.record is not None, shortfall, self._trail
        )

    def present(self, result: Result) -> Result:
        """With its kernel and states in the constraints' own coordinates, if the kernel is one of ours."""
        return result if callable(self._request.method) else anchors.unanchored(result)

    def _sampler(self, kernel: Paced) -> Chains:
        job = Job(kernel, self._request.record, self._request.stream, self._natural)
        kind = retrying.RetryingChains if self._request.chosen.get("retries") else Chains
        return kind(job, self._starts, self._key, self._request.devices)

    def _settings(self) -> dict[str, Any]:
        """By which a checkpoint knows its call."""
        request, warm = self._request, self._session.warm
        start = jax.tree.map(lambda leaf: np.asarray(leaf, float), as_arrays(request.position))
        return {
            "call": "sample",
            "num_chains": request.num_chains,
            "key": np.asarray(request.key).tolist(),
            **(released.settings(self._density, self._centre) if self._is_old else {}),
            "start": Contents(start),
            "density": Contents(request.logdensity),
            "constraints": Contents(align(request.constraints, start)),
            "anchored": not self._is_old,
            "method": "a function" if callable(request.method) else request.method,
            **({"kernel": Contents(warm.kernel)} if callable(request.method) else {}),
            "chosen": request.chosen,
            "num_warmup": request.num_warmup,
            "metric": request.metric,
            "target_acceptance": warm.target_acceptance,
            "rules": request.rules and [type(rule).__name__ for rule in request.rules],
            "thin": request.thin,
            "covariance": bool(request.stream and request.stream.covariance),
        }
