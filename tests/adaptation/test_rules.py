"""Each rule alone, on steps made up by hand. Every heuristic has a test here that fails without it."""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax import adaptation
from mcjax.adaptation import Advice, Chains, MetricFit, Pace, Stage, StepSize, TrajectoryLength
from mcjax.adaptation.schedule import Clock, Windows
from mcjax.adaptation.tuner import Tuner
from mcjax.adaptation.width import Width
from mcjax.core.metric import Diagonal, Identity
from mcjax.core.tunable import with_settings

N = 256


class States(NamedTuple):
    position: Any
    logdensity: Any = None
    gradient: Any = None
    momentum: Any = None
    origin: Any = None


def stage(length=1, **changes):
    numbers = {"num_steps": 100, "window": 4, "length": length}
    flags = dict.fromkeys(("exploring", "ends_window", "may_repeat", "final"), False)
    return Stage(**{name: np.asarray(value) for name, value in (numbers | flags | changes).items()})


def info(acceptance, failed=None, **more):
    flags = {} if failed is None else {"diverged": np.arange(N) < failed * N}
    chances = np.broadcast_to(acceptance, N) * ~flags.get("diverged", np.False_)
    return SimpleNamespace(acceptance_probability=chances, **flags, **more)


def normal(scales, seed=0, count=N):
    z = np.random.default_rng(seed).normal(size=(count, len(scales)))
    return States(z * scales, -np.sum(z**2, 1) / 2, -z / scales)


class Bench:
    """One rule and a kernel, whose steps the test supplies."""

    def __init__(self, rule, kernel, states=None, metric="auto", **options):
        self.rule, self.kernel, self.metric = rule, kernel, metric
        self.states = normal(np.ones(2)) if states is None else states
        self.log_paces = np.zeros(len(self.states.position))
        self.take(*rule.init(self.chains(None, stage(exploring=True, num_steps=0), **options)))

    def chains(self, info, stage, advice=None):
        tunable = Tuner((), self.metric).declared(self.kernel)
        given = self.kernel, self.kernel, tunable, self.metric, self.states, info, stage, advice or Advice({})
        return Chains(*given, log_paces=self.log_paces)

    def take(self, memory, advice):
        self.memory, self.advice = memory, advice if isinstance(advice, Advice) else Advice(advice)
        self.kernel = with_settings(self.kernel, self.advice.settings)
        self.log_paces = self.log_paces if self.advice.log_paces is None else self.advice.log_paces
        return self

    def step(self, info, stage, states=None, advice=None):
        self.states = self.states if states is None else states
        with np.errstate(all="ignore"):
            return self.take(*self.rule.update(self.memory, self.chains(info, stage, advice)))

    def frozen(self):
        return with_settings(self.kernel, self.rule.freeze(self.memory, self.chains(None, stage())))


def hmc(step=1.0, frequency=0.0):
    return mcjax.HMC(jnp.sum, step, 1, integrator=mcjax.Leapfrog(frequency))


def steered(kernel, respond, num_steps=150):
    bench = Bench(StepSize(), kernel)
    for length in range(1, num_steps + 1):
        bench.step(respond(bench.kernel.step_size, length), stage(length))
    return bench.frozen().step_size


def test_the_step_settles_where_the_acceptance_is_on_target_and_averages_out_noise():
    def respond(h, length):
        return info(special.erfc(h**1.5) + 0.2 * (-1) ** length)

    assert special.erfc(steered(mcjax.MALA(jnp.sum, 1e-3), respond) ** 1.5) == pytest.approx(0.574, abs=0.01)


@pytest.mark.parametrize(
    ("trouble", "target"),
    [("none", 0.8), ("failures", 0.96), ("near failures", 0.95), ("walls", 0.98)],
)
def test_trouble_raises_the_target_as_far_as_a_limit(trouble, target):
    """One failure in 256 makes the rejection rate 0.2 / 4.9, and four near ones 0.2 / 4.1."""

    def respond(step, length):
        chances = np.full(N, math.exp(-(step**2)))
        if trouble == "near failures":
            chances = np.where(np.arange(N) < 4, 0, chances * N / (N - 4))
        return info(chances, {"failures": 1 / N, "walls": 0.5}.get(trouble, 0))

    assert math.exp(-(steered(hmc(), respond) ** 2)) == pytest.approx(target, abs=0.006)


def test_a_tree_that_ends_at_a_wall_is_judged_by_its_other_points():
    def respond(step, length):
        ended = {"diverged": np.ones(N, bool), "num_gradients": np.full(N, 4), "tree_depth": np.full(N, 3)}
        return SimpleNamespace(acceptance_probability=np.full(N, 0.75 * math.exp(-(step**2))), **ended)

    assert math.exp(-(steered(mcjax.NUTS(jnp.sum, 1.0), respond) ** 2)) == pytest.approx(0.98, abs=0.005)


def test_a_high_target_is_reached_quickly():
    step = steered(hmc(1e-3), lambda step, _: info(math.exp(-(step**2)), 0.5), num_steps=100)
    assert step > 0.1  # the aim is 0.14


def test_a_later_rules_limit_holds_in_the_frozen_step():
    bench = Bench(StepSize(), mcjax.MALA(jnp.sum, 0.3))
    for length in range(1, 20):
        bench.step(info(1.0), stage(length)).take(bench.memory, {"step_size": np.float64(0.3)})
    assert bench.frozen().step_size == pytest.approx(0.3)


def test_a_fitted_step_that_is_always_accepted_stops_near_a_quarter_turn():
    kernel = mcjax.NUTS(jnp.sum, 1.0, integrator=mcjax.Leapfrog(1.0))
    assert 90 < np.degrees(2 * np.arcsin(steered(kernel, lambda *_: info(1.0, 0)) / 2)) < 105


def test_a_noisy_walk_keeps_near_its_best_step():
    for acceptance, scale in (0.0, 2.5 / 3), (1.0, 2.5):
        bench = Bench(StepSize(), mcjax.PseudoMarginal(mcjax.RandomWalk(lambda x, key: 0.0, 1.0)))
        for length in range(1, 60):
            bench.step(info(acceptance), stage(length, final=True))
        assert bench.kernel.kernel.scale == pytest.approx(scale / 2**0.5)


def test_paces_start_stable_part_ways_and_hand_their_median_to_the_step():
    gradients = np.where(np.arange(N) < 10, 1e8, 1.0)[:, None]
    bench = Bench(Pace(), hmc(), States(0 * gradients, gradient=gradients))
    np.testing.assert_allclose(np.exp(bench.log_paces[[0, -1]]), [1e-4, 1])
    best = np.linspace(-9, -1, N)  # each chain accepts 80% at this log step
    for length in range(1, 61):
        chances = 0.8 ** np.exp(bench.log_paces - best)
        bench.step(info(chances, 0), stage(length, exploring=True, ends_window=length == 60))
    np.testing.assert_allclose(np.log(bench.kernel.step_size) + bench.log_paces, best, atol=0.5)
    assert np.log(bench.kernel.step_size) == pytest.approx(-5, abs=0.5)


def fitted(states, kernel=None, **flags):
    return Bench(MetricFit(), kernel or hmc(), states).step(info(0.8), stage(ends_window=True, **flags))


def test_a_new_metric_rescales_the_step_and_a_large_change_repeats_the_window():
    for scale, repeats in (1e-3, True), (0.5, False):
        bench = fitted(normal(np.full(3, scale)), hmc(0.7 * scale))
        np.testing.assert_allclose(bench.kernel.metric.covariance, scale**2 * np.eye(3), atol=1e-9)
        assert (bench.kernel.step_size, bench.advice.repeat) == (pytest.approx(0.7), repeats)


def test_while_exploring_the_leapfrog_is_plain_and_the_scale_may_outrun_the_chains():
    flat = normal(np.ones(1))._replace(gradient=np.zeros((N, 1)))
    early, late = (fitted(flat, exploring=exploring).kernel for exploring in (True, False))
    assert (early.integrator.frequency, late.integrator.frequency) == (0, 1)
    np.testing.assert_allclose([k.metric.factor.item() for k in (early, late)], [100, 2], rtol=0.1)


def test_a_far_chain_hardly_moves_the_metric():
    states = normal(np.ones(2))._replace(gradient=None)
    bench = Bench(MetricFit(), hmc(), states)
    states.position[0] = 1e4
    assert bench.step(info(0.8), stage(ends_window=True)).kernel.metric.covariance.max() < 2


def test_the_first_window_that_may_find_slow_directions_is_provisional_and_its_trajectories_short():
    bench = Bench(MetricFit(), hmc(), normal(np.ones(70)))
    assert bench.step(info(0.8), stage()).advice.provisional
    assert not bench.step(info(0.8), stage(2, ends_window=True)).advice.provisional
    assert not fitted(normal(np.ones(3)), exploring=True).advice.provisional
    length = Bench(TrajectoryLength(), hmc(1e-2), flown(np.ones(2), 1.0, 0))
    assert length.step(info(0.8, 0), stage(), advice=Advice({}, provisional=True)).kernel.num_leapfrog == 16


def flown(scales, duration, seed):
    """Exact trajectories of a normal, with unit masses."""
    rng = np.random.default_rng(seed)
    z, p = rng.normal(size=(2, N, len(scales)))
    angles = np.reshape(duration, (-1, 1)) / scales
    x = scales * (z * np.cos(angles) + p * np.sin(angles))
    return States(x, None, -x / scales**2, p * np.cos(angles) - z * np.sin(angles), scales * z)


def learned(
    scales, step, failures=lambda duration: 0, num_steps=150, metric="keep", frequency=0.0, chance=0.99
):
    bench = Bench(TrajectoryLength(), hmc(step, frequency), flown(scales, 0.0, 0), metric)
    for length in range(1, num_steps + 1):
        kernel = bench.kernel = with_settings(bench.kernel, {"step_size": np.float64(step)})
        duration = kernel.num_leapfrog * step * (1 - kernel.jitter * np.linspace(0, 1, N))
        duration = (
            2 * np.arcsin(duration / kernel.num_leapfrog / 2) * kernel.num_leapfrog if frequency else duration
        )
        bench.step(info(chance, failures(duration.mean())), stage(length), flown(scales, duration, length))
    return bench


def duration_of(kernel):
    return kernel.num_leapfrog * kernel.step_size * (1 - kernel.jitter / 2)


def test_the_duration_suits_the_widest_direction_with_a_jitter_to_match():
    kernel, (z, p) = (
        learned(np.array([1.0, 10.0]), 0.2, num_steps=400).frozen(),
        normal(np.ones(2), 0, 10**5)[0].T,
    )

    def criterion(duration):
        angles = duration * np.linspace(0.4, 1, len(z)) / 0.7
        return (
            np.mean((np.hypot(1, z * np.cos(angles) + p * np.sin(angles)) - np.hypot(1, z)) ** 2)
            / duration**0.75
        )

    # The rule takes the slope at the mean duration and not at each chain's own, which lengthens it a little.
    assert 1 < duration_of(kernel) / (10 * max(np.linspace(0.8, 1.6, 41), key=criterion)) < 1.1
    assert kernel.jitter == 0.6


def test_walls_shorten_the_trajectory():
    free, walled = (learned(np.ones(2), 0.02, lambda t, k=k: 1 - math.exp(-k * t)).frozen() for k in (0, 1))
    assert duration_of(walled) < 0.7 * duration_of(free)


def test_a_nearly_normal_target_gets_one_lengthened_step():
    kernel = learned(np.ones(2), 1.45, metric="auto", frequency=1.0).frozen()
    assert kernel.num_leapfrog == 1
    assert kernel.step_size > 1.5


def test_one_step_may_fall_well_short_of_the_duration_unless_it_is_often_refused():
    sure, unsure = (
        learned(np.ones(2), 1.35, metric="auto", frequency=1.0, chance=p).frozen() for p in (0.99, 0.85)
    )
    assert (sure.num_leapfrog, unsure.num_leapfrog) == (1, 2)


def test_one_wild_trajectory_hardly_changes_the_length_and_early_ones_are_kept_short():
    bench, states = (
        Bench(TrajectoryLength(), hmc(0.01), flown(np.ones(1), 1.0, 0), "keep"),
        flown(np.ones(1), 1.0, 1),
    )
    bench.step(info(0.8, 0), stage(), states._replace(momentum=-1e3 * states.momentum))
    assert duration_of(bench.kernel) == pytest.approx(math.pi / 2, rel=0.3)
    assert bench.step(info(0.8, 0), stage(num_steps=10), states).kernel.num_leapfrog == 40


def test_the_steps_of_a_trajectory_are_right_on_average_and_none_is_longer_than_it():
    bench, counts = Bench(TrajectoryLength(), hmc(0.7), flown(np.ones(2), 1.0, 0), "keep"), []
    resting = Advice({}, provisional=True)
    for num_steps in range(100, 200):
        counts.append(
            bench.step(info(0.8, 0), stage(num_steps=num_steps), advice=resting).kernel.num_leapfrog
        )
    assert np.mean(counts) * 0.7 * (1 - bench.kernel.jitter / 2) == pytest.approx(math.pi / 2, rel=0.02)
    bench.kernel = with_settings(bench.kernel, {"step_size": np.float64(50)})
    assert duration_of(bench.step(info(0.8, 0), stage(), advice=resting).kernel) < 2 * math.pi / 2


def test_exploring_trajectories_lengthen_with_the_search():
    bench = Bench(TrajectoryLength(), hmc(), flown(np.ones(2), 1.0, 0))
    lengths = [
        bench.step(info(0.8, 0), stage(exploring=True, num_steps=n)).kernel.num_leapfrog for n in (1, 200)
    ]
    assert lengths == [2, 22]


def test_the_duration_is_bounded_and_frozen_at_its_average():
    bench = Bench(TrajectoryLength(), hmc(0.01), flown(np.ones(1), 1.0, 0), "keep")
    for length in range(1, 200):  # every chain is still heading outwards, as down a heavy tail
        states = flown(np.ones(1), 0.1, length)
        bench.step(
            info(0.8, 0),
            stage(length, num_steps=1000),
            states._replace(momentum=states.position, origin=0.9 * states.position),
        )
    assert duration_of(bench.kernel) == pytest.approx(4, rel=0.1)
    for length in range(200, 210):
        bench.step(info(0.8, 0.9), stage(length, num_steps=1000), flown(np.ones(1), 2.0, length))
    assert duration_of(bench.frozen()) > 2 * duration_of(bench.kernel)


def test_an_overflow_teaches_the_trajectory_nothing():
    bench = learned(np.ones(2), 0.1, num_steps=20)
    before, states = bench.memory, flown(np.ones(2), 1.0, 0)
    assert (
        bench.step(info(0.8, 0), stage(21), states._replace(position=states.position * 1e200)).memory
        is before
    )


def tracked(scales, count, num_steps):
    width = Width.start(np.zeros((count, len(scales))))
    for seed in range(num_steps):
        width, unit, along = width.observe(Identity(), normal(scales, seed, count).position, 0.2, False)
        width = width.measured(along, 0.2)
    return width, unit


def test_one_wide_coordinate_among_many_is_found():
    assert abs(tracked(np.r_[1.6, np.ones(3000)], 32, 30)[1][0]) > 0.99


def test_few_chains_in_many_dimensions_do_not_mistake_their_own_noise_for_a_wide_direction():
    """Slow chains stay near where they were, so a direction fitted to them still suits them a step later."""
    positions = normal(np.ones(2000), 0, 16).position
    width = Width.start(positions)
    for _ in range(40):
        width = width.observe(Identity(), positions, 0.2, False)[0]
    assert width.principal_variance < 3


def ended(num_gradients=4, failed=0, change=1.1, advice=None, kernel=None, **flags):
    states, kernel = normal(np.ones(2)), kernel or mcjax.HMC(jnp.sum, 1.0, 1, metric=np.ones(2))
    bench, step = (
        Bench(adaptation.EarlyEnd(), kernel, states),
        info(0.8, failed, num_gradients=np.full(N, num_gradients)),
    )
    assert not bench.step(step, stage(1, **flags), advice=advice).advice.enough
    chains = bench.chains(step, stage(2, ends_window=True))
    chains.kernel = with_settings(kernel, {"metric": Diagonal(np.array([1, change]))})
    return bench.take(*bench.rule.update(bench.memory, chains)).advice.enough


def test_a_window_is_enough_only_if_it_was_cheap_sound_and_changed_little():
    assert ended()
    others = [{"num_gradients": 9}, {"failed": 0.02}, {"failed": None}, {"change": 2}, {"change": 0.5}]
    others += [{"advice": Advice({}, provisional=True)}, {"exploring": True}]
    assert not any(ended(**other) for other in others)


def test_only_a_default_schedule_ends_early():
    kernel, starts = (
        mcjax.HMC(lambda x: jnp.sum(2 * x - jnp.exp(x)), 0.5, 1),
        normal(np.ones(3), 0, 64).position,
    )
    assert (
        mcjax.warmup(kernel, starts, 0).num_steps
        < 130
        <= mcjax.warmup(kernel, starts, 0, num_steps=130).num_steps
    )


def test_a_width_follows_a_new_metric():
    width = tracked(np.array([1.0, 10.0]), N, 40)[0]
    assert width.variance == pytest.approx(100, rel=0.15)
    assert width.carried(Identity(), Diagonal(np.array([1.0, 5.0]))).variance == pytest.approx(
        width.variance / 25, rel=0.01
    )


def test_early_windows_are_not_repeated_nor_any_once_patience_has_run_out():
    def may_repeat(place, num_steps):
        return Windows(100).stage(Clock(np.asarray(place), np.asarray(num_steps))).may_repeat

    assert [may_repeat(place, place) for place in (4, 11, 15, 16, 30)] == [False, False, True, False, True]
    assert [may_repeat(30, 500), may_repeat(30, 800)] == [True, False]


def test_level_weights_undo_the_occupancy():
    masses = np.log([1, 50, 0.01])
    kernel = mcjax.SimulatedTempering(mcjax.RandomWalk(jnp.sum, 1.0), [1, 0.5, 0.2])
    bench = Bench(adaptation.LevelWeights(), kernel, SimpleStates(np.zeros(N), np.zeros(N)))
    for length in range(1, 30):
        occupancy = np.tile(masses + bench.kernel.log_weights, (N, 1))
        bench.step(SimpleNamespace(log_occupancy=occupancy), stage(length, exploring=True))
    np.testing.assert_allclose(bench.kernel.log_weights, -masses, atol=0.01)


class SimpleStates(NamedTuple):
    position: Any
    energy: Any


def test_a_ladder_is_respaced_at_a_windows_end_alone():
    uneven = np.array([1, 0.9, 0.8, 0.125])
    bench = Bench(adaptation.Ladder(), mcjax.ParallelTempering(mcjax.RandomWalk(jnp.sum, 1.0), uneven))
    swaps = SimpleNamespace(swap_probability=special.erfc(-np.diff(np.log(uneven)))[None])
    np.testing.assert_allclose(bench.step(swaps, stage(1)).kernel.betas, uneven)
    np.testing.assert_allclose(
        bench.step(swaps, stage(2, ends_window=True)).kernel.betas, 0.5 ** np.arange(4)
    )
