"""From a log density to diagnosed draws, with no tuning asked of the user."""

import dataclasses
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mcjax.adaptation.population import PacedState
from mcjax.adaptation.warmup import Session, WarmupResult, outcome, plan
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, LogDensity
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.core.transforms import SelfConstrained, Unconstrained, align
from mcjax.driver.chains import Chains, Schedule
from mcjax.driver.collect import check_length, check_room, collect, reserve
from mcjax.driver.identity import Contents
from mcjax.driver.journal import Journal, earlier_choices, open_journal
from mcjax.driver.program import Job
from mcjax.driver.result import Result
from mcjax.driver.run import check_concrete, check_outputs, driver
from mcjax.driver.scan import Record
from mcjax.driver.streaming import Stream
from mcjax.mcmc.hmc import HMC
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.nuts import NUTS
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.sampling import anchors, released, starts, thinning, tuning
from mcjax.sampling.report import report

_METHODS: dict[str, Callable[[LogDensity], Any]] = {
    "hmc": lambda logdensity: HMC(logdensity, 0.5, 1),
    "nuts": lambda logdensity: NUTS(logdensity, 0.5),
    "mala": lambda logdensity: MALA(logdensity, 0.1),
    "random_walk": lambda logdensity: RandomWalk(logdensity, 0.5),
}
_FEWEST_FOR_HMC = 8  # fewer chains say too little about the best trajectory length


@pytree_dataclass
class _NaturalState:
    """A chain's state as the user thinks of it."""

    constrain: Callable[[PyTree], PyTree] | None

    def __call__(self, paced: PacedState) -> Any:
        state = paced.state
        return state if self.constrain is None else state._replace(position=self.constrain(state.position))


def _pilot_thin(chains: Chains, kernel: Any) -> int:
    """Take a few steps with the frozen kernel, which also lets the chains settle into it."""
    chains.retune(kernel)
    length = thinning.pilot_length(chains.num_chains)
    stored = chains.allocate(length)
    chains.progress = chains.ahead(chains.progress.step + length, Schedule(0, 1), stored)
    pilot = jax.tree.unflatten(jax.tree.structure(chains.program.stored), stored)
    cost = np.mean(getattr(pilot["info"], "num_gradients", 1))
    return thinning.choose_thin(
        ravel(pilot["draws"], batch_axes=2), float(cost), chains.program.init_operations
    )


def _tune(
    session: Session, states: PacedState, progress: bool | None, journal: Journal | None
) -> tuple[WarmupResult, PacedState, int]:
    """The warm-up's outcome, the states to sample from, and the thinning that suits them."""
    if journal is not None and "tuning" in journal.saved:
        warmed, thin = tuning.restored(journal.saved["tuning"], session.warm.kernel, states.position)
        return warmed, states, thin

    state = session.run(states, progress, journal)
    warmed = outcome(session.warm, state)
    thin = _pilot_thin(session.chains, session.warm._pace(warmed.kernel, np.zeros(())))
    if journal is not None:
        journal.constants["tuning"] = tuning.stored(warmed, thin)
    return warmed, session.chains.states, thin


@driver
def sample(
    logdensity: LogDensity,
    position: PyTree,
    key: Key | int,
    *,
    num_chains: int = 64,
    num_draws: int = 1000,
    constraints: Any = None,
    method: str = "auto",
    num_warmup: int | None = None,
    metric: str = "auto",
    target_acceptance: float | None = None,
    thin: int | None = None,
    record: Record | None = None,
    stream: Stream | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Draw from a density: disperse the chains, warm up, run, diagnose, and warn of any trouble.

    Args:
        logdensity: a JAX function of one position that returns log π, up to a constant. New data of
            the same shape compile nothing, whether it closes over them or has them by `Partial`.
        position: one point, as any pytree. It gives the structure, and chains start within 2 of it in
            each unconstrained coordinate, or further where floats are too sparse for that.
        key: a JAX key or an integer seed.
        num_chains, num_draws: chains, and draws kept in each.
        constraints: one of `mcjax.constraints`, or a dict of them by entry. The density, `position` and
            the draws are then on the natural scale; `result.state` and `result.kernel` are unconstrained.
        method: "hmc", "nuts", "mala" or "random_walk" (which needs no gradient). "auto" is HMC with a
            tuned trajectory length, or NUTS below 8 chains.
        num_warmup, metric, target_acceptance: as `num_steps`, `metric` and `target_acceptance` in `warmup`.
        thin: steps for each kept draw. By default, more than one when steps are cheap and correlated.
        record, stream, progress, checkpoint, devices: as for `run`.

    >>> from mcjax.constraints import Positive
    >>> result = sample(lambda x: 2 * jax.numpy.log(x) - x, 1.0, 0, constraints=Positive())
    >>> result.draws.shape, round(float(result.draws.mean()), 1)
    ((64, 1000), 3.0)
    """
    began = time.monotonic()
    if isinstance(checks.function("logdensity", logdensity), Kernel):
        raise TypeError(
            f"logdensity is a kernel ({type(logdensity).__name__}), but sample builds its own. "
            "Tune yours with mcjax.warmup, and run it with mcjax.run."
        )
    key = random.key_words(key)
    check_concrete("sample", logdensity, position, key)
    check_outputs(record, stream)
    num_chains, num_draws = checks.count("num_chains", num_chains), checks.count("num_draws", num_draws)
    num_warmup = None if num_warmup is None else checks.count("num_warmup", num_warmup, minimum=20)
    thin = None if thin is None else checks.count("thin", thin)
    chosen: dict[str, Any] = {}
    if checks.choice("method", method, ("auto", *_METHODS)) == "auto":
        chosen = {"method": "hmc" if num_chains >= _FEWEST_FOR_HMC else "nuts"} | earlier_choices(checkpoint)
        method = chosen["method"]
    is_old = released.wrote(checkpoint)
    centre, constrain = starts.centre_of(position, constraints, released.form if is_old else anchors.anchored)
    start_key, warmup_key, sampling_key = random.fold_words(np.asarray(key), np.arange(3))

    kernel = _METHODS[method](logdensity if constrain is None else Unconstrained(logdensity, constrain))
    positions, natural = starts.dispersed(centre, start_key, num_chains), _NaturalState(constrain)
    if isinstance(logdensity, SelfConstrained):
        if constraints is not None:
            raise TypeError(f"{type(logdensity).__name__} brings its own constraints. Drop constraints=.")
        natural = _NaturalState(jax.tree_util.Partial(type(logdensity).constrain, logdensity))
    warm = plan(kernel, positions, num_warmup, metric=metric, target_acceptance=target_acceptance)
    session = Session(warm, positions, warmup_key, devices, lambda kernel: Job(kernel, present=natural))

    def sampler(kernel: Any) -> Chains:
        return Chains(Job(kernel, record, stream, natural), positions, sampling_key, devices)

    outputs = sampler(session.template)
    if checkpoint is None:
        check_room(outputs, num_draws, None)
    check_length(Schedule(0, thin or 1), num_draws)
    room = reserve(outputs, num_draws if checkpoint is None else 0)
    states = starts.finite_states(session.initial_states, centre, positions, start_key)
    init = session.chains.initial_states

    def settings() -> dict[str, Any]:
        start = jax.tree.map(lambda leaf: np.asarray(leaf, float), as_arrays(position))
        return {
            "call": "sample",
            "num_chains": num_chains,
            "key": np.asarray(key).tolist(),
            **(released.settings(kernel.logdensity, centre, constrain) if is_old else {}),
            "start": Contents(start),
            "density": Contents(logdensity),
            "constraints": Contents(align(constraints, start)),
            "anchored": not is_old,
            "method": method,
            "chosen": chosen,
            "num_warmup": num_warmup,
            "metric": metric,
            "target_acceptance": warm.target_acceptance,
            "thin": thin,
            "covariance": bool(stream and stream.covariance),
        }

    with open_journal(checkpoint, session.chains.layout, settings) as journal:
        if journal is not None:
            check_room(outputs, num_draws, journal)
            outputs.place(states)
            journal.recognise(outputs, positions, lambda states: states.state)
        warmed, states, suited_thin = _tune(session, states, progress, journal)
        schedule = Schedule(0, thin or suited_thin)
        check_length(schedule, num_draws)
        chains = sampler(session.warm._pace(warmed.kernel, np.zeros(())))
        chains.place(states)
        result = collect(
            chains, schedule, num_draws, progress, journal, began, lambda states: states.state, room
        )
    result = dataclasses.replace(result, kernel=warmed.kernel, warmup=warmed)
    report(result, init, positions, natural.constrain, record is not None)
    return dataclasses.replace(anchors.unanchored(result), seconds=time.monotonic() - began)
