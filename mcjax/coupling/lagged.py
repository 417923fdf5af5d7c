"""Pairs of chains, one `lag` steps ahead of the other, run until they meet."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.distributions import as_sampler, is_distribution
from mcjax.core.pytree import PyTree, all_finite, last_name, namespace
from mcjax.core.random import Key
from mcjax.coupling.errors import NotMetError
from mcjax.coupling.pairs import Coupled
from mcjax.coupling.replicates import MAX_STEPS, count_true, is_staged, replicate, streams
from mcjax.driver.block import TROUBLE, counted
from mcjax.driver.trouble import MESSAGES

NUM_PILOT_PAIRS = 256
_PILOT_QUANTILE = 0.99
_PILOT_ROUNDS = 20
_FIRST_LAG = 16
OUT_OF_TRIES = "out of tries"


class Plan(NamedTuple):
    """The leader's states after `burn_in + 1` to `burn_in + num_draws` steps are averaged."""

    lag: Any
    burn_in: Any
    num_draws: Any
    max_steps: Any


class Pairs(NamedTuple):
    average: PyTree
    """Of the statistic along the leader."""
    spread: PyTree
    """The variance of the statistic along the leader."""
    correction: PyTree
    """What removes the average's bias."""
    meeting_times: Any
    met: Any
    bad_start: Any
    trouble: dict[str, Any]


class _Sum(NamedTuple):
    """Kahan's sum: a plain one in float32 drifts over a long chain, by more than the standard error."""

    total: Any
    excess: Any

    def add(self, terms: PyTree) -> "_Sum":
        terms = jax.tree.map(jnp.subtract, terms, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        return _Sum(total, jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, terms))


class _Tally(NamedTuple):
    time: jax.Array
    values: _Sum
    spread: PyTree
    trouble: dict[str, jax.Array]


def correction_weight(time: Any, plan: Plan) -> Any:
    """In how many of the averaged telescoping sums h(X_time) − h(Y_time−lag) stands.

    That is the number of averaged times s among time − lag, time − 2 lag, …
    """
    first, last = plan.burn_in + 1, plan.burn_in + plan.num_draws
    most, fewest = (time - first) // plan.lag, -(-jnp.maximum(plan.lag, time - last) // plan.lag)
    return jnp.maximum(most - fewest + 1, 0)


def _weighted(weight: jax.Array, values: PyTree) -> PyTree:
    """A value of weight zero may be infinite, as at a far start."""
    return jax.tree.map(lambda value: jnp.where(weight != 0, weight.astype(value.dtype) * value, 0), values)


def _trouble(info: Any) -> dict[str, jax.Array]:
    counts = dict.fromkeys((*TROUBLE, OUT_OF_TRIES), jnp.int32(0))
    for name, count in counted(jax.tree.map(jnp.asarray, info)).items():
        kind = last_name(name)
        if kind in TROUBLE:
            counts[OUT_OF_TRIES if name.split(".")[-2:] == ["coupling", "exhausted"] else kind] += count
    return counts


def _one_pair(coupled: Coupled, draw_initial: Any, statistic: Any, plan: Plan, key: Key) -> Pairs:
    kernel = coupled.kernel
    start_key, leader_key, pair_key = random.split(key, 3)

    def begin(key: Key) -> Any:
        draw_key, init_key = random.split(key)
        with checks.traceable("draw_initial"):
            position = draw_initial(draw_key)
        return kernel.init(jax.tree.map(jnp.asarray, kernel.cast(position)), init_key)

    def measure(state: Any) -> PyTree:
        if statistic is None:
            return None
        with checks.traceable("statistic"):
            values = jax.tree.map(jnp.asarray, statistic(kernel.draw(state)))
        if not jax.tree.leaves(values) or any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
            raise TypeError("statistic must return a real array, or a pytree of them.")
        return jax.tree.map(
            lambda x: x.astype(jnp.promote_types(x.dtype, jnp.float32) if x.dtype.kind in "fV" else float),
            values,
        )

    def record(tally: _Tally, values: PyTree, info: Any) -> _Tally:
        time = tally.time + 1
        seen = time - plan.burn_in
        kept = (seen >= 1) & (seen <= plan.num_draws)
        spread = jax.tree.map(  # Welford's update
            lambda value, total: (value - total / jnp.maximum(seen - 1, 1)) ** 2 * (seen - 1) / seen,
            values,
            tally.values.total,
        )
        return _Tally(
            time,
            tally.values.add(_weighted(kept, values)),
            jax.tree.map(jnp.add, tally.spread, _weighted(kept, spread)),
            jax.tree.map(jnp.add, tally.trouble, _trouble(info)),
        )

    def alone(loop: tuple[Any, _Tally]) -> tuple[Any, _Tally]:
        state, info = kernel(loop[0], random.fold_in(leader_key, loop[1].time))
        return state, record(loop[1], measure(state), info)

    def together(loop: tuple[Any, _Tally, PyTree]) -> tuple[Any, _Tally, PyTree]:
        pair, tally, correction = loop
        pair, info = coupled(pair, random.fold_in(pair_key, tally.time))
        ahead, behind = measure(pair.first), measure(pair.second)
        tally = record(tally, ahead, info)
        weight = correction_weight(tally.time, plan) * ~pair.met
        terms = _weighted(weight, jax.tree.map(jnp.subtract, ahead, behind))
        return pair, tally, jax.tree.map(jnp.add, correction, terms)

    def stage(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Alone to the lag, then together until they meet; in the second stage, alone to the end."""
        leader, tally, correction, meeting_time, met = carry
        opening = index == 0
        stop = jnp.where(opening, plan.lag, (plan.burn_in + plan.num_draws) * met) * ~bad_start
        leader, tally = jax.lax.while_loop(lambda loop: loop[1].time < stop, alone, (leader, tally))
        limit = (plan.lag + plan.max_steps) * (opening & ~bad_start)
        pair, tally, correction = jax.lax.while_loop(
            lambda loop: ~loop[0].met & (loop[1].time < limit),
            together,
            (coupled._join(leader, follower), tally, correction),
        )
        meeting_time, met = jnp.where(opening, tally.time, meeting_time), jnp.where(opening, pair.met, met)
        return pair.first, tally, correction, meeting_time, met

    starts = jax.vmap(begin)(random.split(start_key))
    leader, follower = (jax.tree.map(lambda leaf, i=i: leaf[i], starts) for i in range(2))
    bad_start = ~all_finite([getattr(starts, name, None) for name in ("position", "logdensity", "gradient")])
    zero = jax.tree.map(jnp.zeros_like, measure(leader))
    tally = _Tally(jnp.int32(0), _Sum(zero, zero), zero, _trouble(None))
    # A loop over the two stages compiles the plain kernel once. Time `lag` has no correction, since
    # the average starts after time 0.
    _, tally, correction, meeting_time, met = jax.lax.fori_loop(
        0, 2, stage, (leader, tally, zero, jnp.int32(0), jnp.asarray(False))
    )
    average, spread, correction = jax.tree.map(
        lambda total: total / jnp.maximum(plan.num_draws, 1), (tally.values.total, tally.spread, correction)
    )
    return Pairs(average, spread, correction, meeting_time, met, bad_start, tally.trouble)


def as_initial(draw_initial: Any) -> Any:
    if not (
        callable(draw_initial) or is_distribution(draw_initial) or isinstance(draw_initial, dict | tuple)
    ):
        raise TypeError(
            "draw_initial must be a function of a key, or a distribution, but is "
            f"{type(draw_initial).__name__}. For a fixed start, pass lambda key: position."
        )
    return as_sampler(draw_initial, "draw_initial")


def run_pairs(
    model: tuple[Coupled, Any, Callable[..., Any] | None], plan: Plan, key: Any, count: int
) -> Pairs:
    """`count` pairs for `model = (coupled kernel, draw_initial, statistic)`. All have met, unless traced."""
    plan = Plan(*(namespace(number).asarray(number, np.int32) for number in plan))
    pairs = replicate(_one_pair, (*model, plan), streams(key, count))
    if failures := count_true(pairs.bad_start):
        raise ValueError(
            f"The position, the log density or its gradient is not finite at the start of {failures:,} of "
            f"{count:,} pairs. Make draw_initial return positions strictly inside the support."
        )
    if failures := count_true(~pairs.met):
        raise NotMetError(
            f"{failures:,} of {count:,} pairs had not met after max_steps={plan.max_steps:,} coupled steps, "
            "and the others alone would give a biased answer. Raise max_steps. If few pairs met, the kernel "
            "mixes slowly or its coupling does not draw chains together: tune it (for HMC, shorten the "
            "trajectory)."
        )
    if failures := count_true(pairs.trouble[OUT_OF_TRIES] > 0):
        raise NotMetError(
            f"A maximal coupling ran out of tries in {failures:,} of {count:,} pairs, so their second chains "
            "do not have the kernel's law. Raise max_proposals in WithCoupling."
        )
    return pairs


def report_trouble(pairs: Pairs) -> None:
    for kind in TROUBLE:
        if num_steps := count_true(pairs.trouble[kind]):
            what, remedy = MESSAGES[kind]
            where = checks.list_some(np.flatnonzero(pairs.trouble[kind]))
            checks.warn(f"{num_steps:,} steps {what} (pairs {where}). {remedy}")


def cost(pairs: Pairs, plan: Plan) -> Any:
    """Steps of the plain kernel over all pairs, with two for a coupled step."""
    xp = namespace(pairs.meeting_times)
    times = pairs.meeting_times.astype(np.int64 if xp is np else float)
    return (xp.maximum(times, plan.burn_in + plan.num_draws) + times - plan.lag).sum()


def pilot(model: tuple[Coupled, Any, Any], key: Any, max_steps: int) -> tuple[int, int]:
    """The coupled steps within which 99% of pairs meet, and the cost of finding that out.

    At a short lag, chains can meet before either has left the start, so the lag grows until it is longer
    than every pair's wait.
    """
    if is_staged(model, key):
        raise TypeError(
            "The pilot run reads values, which jit and vmap hide. Give lag (and burn_in and num_draws)."
        )
    lag, spent = _FIRST_LAG, 0
    for attempt in range(_PILOT_ROUNDS):
        plan = Plan(lag, 0, 0, max_steps)
        pairs = run_pairs(model, plan, random.fold_in(key, attempt), NUM_PILOT_PAIRS)
        spent += int(cost(pairs, plan))
        waits = pairs.meeting_times - lag
        if waits.max() <= lag:
            break
        lag = min(2 * int(waits.max()), MAX_STEPS)
    return max(int(np.quantile(waits, _PILOT_QUANTILE, method="higher")), 1), spent
