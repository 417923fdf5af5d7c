import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import mcjax
from mcjax import ParallelTempering, RandomWalk, SimulatedAnnealing, SimulatedTempering
from mcjax.core import random
from tests.compose.problems import (
    advance,
    assert_mean,
    chain,
    log_gamma,
    noisy_log_gamma,
)

BETAS = np.array([1, 0.6, 0.3, 0.1])


def log_prior(a):
    """exp(a) ~ Gamma(1, rate 0.2). Between it and the target, every level is a log-gamma too."""
    return a - 0.2 * jnp.exp(a)


def on_ladder(kernel):
    """An `init` that puts the replicas at given positions."""

    def init(positions, key):
        state = kernel.init(positions[0], key)
        return kernel.refresh(
            state._replace(replicas=state.replicas._replace(position=positions)), positions[0], key
        )

    return init


@pytest.mark.study_but_one
@pytest.mark.parametrize("swaps", ["even_odd", "random_pair"])
def test_every_level_keeps_its_law(swaps):
    if swaps == "even_odd":
        kernel = ParallelTempering(RandomWalk(log_gamma, 1), BETAS, settings={"scale": BETAS**-0.5})
        shapes, rates = 3 * BETAS, BETAS
    else:
        betas = np.array([1, 0.5, 0.2, 0])
        kernel = ParallelTempering(mcjax.MALA(log_gamma, 0.2), betas, swaps=swaps, reference=log_prior)
        shapes, rates = 1 + 2 * betas, 0.2 + 0.8 * betas
    starts = np.log(np.random.default_rng(0).gamma(shapes, 1 / rates, (10_000, 4)))
    state, info = advance(kernel, starts, 11, init=on_ladder(kernel))
    for draws, shape, rate in zip(state.replicas.position.T, shapes, rates, strict=True):
        assert stats.kstest(np.exp(draws), stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-4
    np.testing.assert_array_equal(state.position, state.replicas.position[:, 0])
    if swaps == "even_odd":  # the last step tried the even pairs
        assert_mean(info.swapped[:, ::2] - info.swap_probability[:, ::2], 0)
    else:
        assert set(info.swapped.sum(1)) == {0, 2} and info.swapped[:, [0, 3]].all(1).any()


@pytest.mark.study
def test_exact_updates_and_a_momentum_keep_every_levels_law():
    """At β, b given a is N(a, 1 / 4β) in each entry, and exp(a) is Gamma(3β, rate β)."""

    def draw_b(x, beta, key):
        return x[0] + random.normal(key, (2,)) / jnp.sqrt(4 * beta)

    move = mcjax.Block(mcjax.UnderdampedLangevin(chain, 0.4, friction=0.2), 0)
    betas, rng = np.array([1, 0.5]), np.random.default_rng(0)
    kernel = ParallelTempering(mcjax.Cycle(move, mcjax.Gibbs(draw_b, [1, 2], tempered=True)), betas)
    a = np.log(rng.gamma(3 * betas, 1 / betas, (5000, 2)))[..., None]
    starts = np.concatenate([a, a + rng.normal(size=(5000, 2, 2)) / np.sqrt(4 * betas[:, None])], -1)
    state, info = advance(kernel, starts, 11, init=on_ladder(kernel))
    x = state.replicas.position
    assert info.swapped.mean() > 0.2
    assert_mean(x[..., 0], special.digamma(3 * betas) - np.log(betas))
    assert_mean((x[..., 1] - x[..., 0]) ** 2, 1 / (4 * betas))


def test_a_tempered_conditional_gets_its_index_then_beta():
    update = mcjax.Gibbs(lambda x, index, beta, key: index + beta, logdensity=log_gamma, tempered=True)
    sweep = mcjax.Sweep(update)
    assert advance(sweep, np.zeros((1, 2)))[0].position.tolist() == [[1, 2]]
    state, _ = advance(SimulatedAnnealing(sweep, lambda step: 0.25), np.zeros((1, 2)))
    assert state.position.tolist() == [[0.25, 1.25]]


def test_tempered_stochastic_gradients_have_their_ar1_law():
    """The step h / β gives x + h ∇log π + √(2h / β) ξ. The density that ranks the positions is all data's."""
    y, h, beta = np.array([-1.0, 0.5, 2.0, 2.5]), 0.05, 0.4
    kernel = mcjax.SGLD(lambda x: 0.0, lambda x, row: -((row - x) ** 2) / 2, y, h / beta, 2)
    state, _ = advance(SimulatedAnnealing(kernel, lambda step: beta), np.zeros(4000), 40)
    variance = (2 * h / beta + (4 * h) ** 2 * y.var() / 2) / (1 - (1 - 4 * h) ** 2)
    assert_mean((state.position - y.mean()) ** 2, variance)
    np.testing.assert_allclose(state.logdensity, -((y - state.position[:, None]) ** 2).sum(1) / 2)


def test_even_odd_swaps_make_a_round_trip_every_two_steps_if_all_are_accepted():
    kernel = ParallelTempering(RandomWalk(lambda x: 0.0 * x, 1), BETAS)
    state, _ = advance(kernel, np.zeros(1), 47)
    # The first replica is back after 2 × 4 − 1 steps, and another follows at every second step.
    assert state.round_trips.tolist() == [21]


@pytest.mark.study
def test_an_estimate_changes_levels_with_its_position():
    kernel = ParallelTempering(mcjax.PseudoMarginal(RandomWalk(noisy_log_gamma, 1.5)), [1, 0.4])

    def history(key):
        def record(state, info):
            return state.replicas.position, state.replicas.estimator_key, info

        return mcjax.scan(kernel, kernel.init(1.0, key), random.fold_in(key, 2**20), 150, record=record)[1]

    positions, keys, info = jax.tree.map(np.asarray, jax.jit(jax.vmap(history))(random.split(0, 2000)))
    assert_mean(positions[:, 100:, 0].mean(1), special.digamma(3))
    swapped_and_stayed = (info.swapped & ~info.levels.accepted)[:, 1:]
    assert swapped_and_stayed.any()
    np.testing.assert_array_equal(keys[:, 1:][swapped_and_stayed], keys[:, :-1, ::-1][swapped_and_stayed])


@pytest.mark.study
def test_the_cold_replica_shares_its_estimate_with_other_parts():
    walk = mcjax.PseudoMarginal(RandomWalk(noisy_log_gamma, 1.5))
    state, (_, info) = advance(mcjax.Cycle(walk, ParallelTempering(walk, [1, 0.4])), np.ones(200), 3)
    first, cold = state.parts[0].estimator_key, state.parts[1].replicas.estimator_key[:, 0]
    stayed = ~(info.swapped | info.levels.accepted)[:, 0]
    assert 0 < stayed.mean() < 1
    np.testing.assert_array_equal(cold[stayed], first[stayed])
    np.testing.assert_array_equal(cold, state.estimator_key)


def test_a_tempered_ensemble_keeps_each_walkers_law_at_every_level():
    betas = np.array([1, 0.6])
    kernel = ParallelTempering(mcjax.StretchMove(log_gamma), betas, reference=log_prior)
    shapes, rates = 1 + 2 * betas, 0.2 + 0.8 * betas
    starts = np.log(np.random.default_rng(0).gamma(shapes[:, None], 1 / rates[:, None], (4000, 2, 4)))
    state, info = advance(kernel, starts, 9, init=on_ladder(kernel))
    assert info.swapped.mean() > 0.2 and info.levels.accepted.mean() > 0.2
    assert_mean(state.replicas.position.mean(2), special.digamma(shapes) - np.log(rates))


@pytest.mark.study
def test_the_reference_follows_a_change_of_variables():
    betas = np.array([1, 0.5, 0])
    inner = mcjax.EllipticalSlice(lambda x: 2 * jnp.log(x) - x, mean=1.0, metric=[4.0])
    ladder = ParallelTempering(inner, betas, reference=lambda x: -0.2 * x)
    state, _ = advance(mcjax.Transformed(ladder, jnp.exp, jnp.log), np.ones(2000), 30)
    assert_mean(state.inner.replicas.position, special.digamma(1 + 2 * betas) - np.log(0.2 + 0.8 * betas))


@pytest.mark.study_but_one
@pytest.mark.parametrize("level_moves", ["exact", "neighbour"])
def test_excursions_visit_levels_in_proportion_to_their_weighted_masses(level_moves):
    betas, log_weights = np.array([1, 0.4, 0]), np.array([0, 0.5, -1])
    kernel = SimulatedTempering(
        RandomWalk(log_gamma, 2), betas, log_weights=log_weights, reference=log_prior, level_moves=level_moves
    )
    result = mcjax.run(kernel, np.ones(64), 0, num_draws=500, burn_in=20)
    shapes, rates = 1 + 2 * betas, 0.2 + 0.8 * betas
    masses = np.exp(log_weights + special.gammaln(shapes) - shapes * np.log(rates))
    assert_mean(result.info.visits.mean(1), masses / masses[0])
    assert_mean(np.exp(result.info.log_occupancy).mean(1), masses / masses[0])
    assert_mean(result.draws.mean(1), special.digamma(3))
    visited = result.info.visits > 0
    assert np.any(visited[..., 1:] & ~visited[..., :-1]) == (level_moves == "exact")  # a level was skipped


def test_an_excursion_that_never_returns_is_undone_and_flagged():
    kernel = SimulatedTempering(
        RandomWalk(log_gamma, 1e-9),
        [1, 0.5],
        log_weights=[0, 1e3],
        settings={"scale": [1e-9, 1]},
        max_steps=9,
    )
    state, info = advance(kernel, np.ones(3))
    assert info.exhausted.all() and info.visits.tolist() == [[1, 8]] * 3
    np.testing.assert_allclose(state.position, 1, atol=1e-7)
    assert np.all(state.position != 1)  # the move at the cold level stands


MASSES = np.array([0.1, 0.4, 0.1, 0.3, 0.1])
STEPS = np.array([[0, 2, 0, 0, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 1, 0, 1], [0, 0, 0, 2, 0]]) / 2


def test_annealing_follows_the_exact_inhomogeneous_chain():
    walk = mcjax.MetropolisHastings(
        lambda k: jnp.log(MASSES)[k],
        lambda k, key: jnp.sum(random.uniform(key) > jnp.cumsum(STEPS, 1)[k]),
        lambda to, k: jnp.log(STEPS)[k, to],
    )
    state, info = advance(SimulatedAnnealing(walk, optax.linear_schedule(0, 3, 6)), np.full(20_000, 4), 8)
    law, never_at_mode = np.eye(5)[4], np.eye(5)[4]
    for beta in np.minimum(np.arange(8) / 2, 3):
        flow = MASSES[:, None] ** beta * STEPS
        moves = np.minimum(flow, flow.T) / MASSES[:, None] ** beta
        moves += np.diag(1 - moves.sum(1))
        law, never_at_mode = law @ moves, never_at_mode @ moves * (np.arange(5) != 1)
    assert_mean(state.position[:, None] == np.arange(5), law)
    assert_mean(state.best.position == 1, 1 - never_at_mode.sum())
    np.testing.assert_allclose(state.best.logdensity, np.log(MASSES)[state.best.position])
    assert np.all(info.beta == 3)


def test_annealing_survives_a_schedule_that_overflows(float32):
    walk = RandomWalk(lambda x: 1e3 - (x - 2) ** 2, 0.3)
    state, info = advance(SimulatedAnnealing.geometric(walk, 1, 2), np.zeros(4), 300)
    assert not info.nonfinite.any() and not info.move.nonfinite.any()
    np.testing.assert_allclose(state.best.position, 2, atol=0.05)


def test_the_schedules():
    walk, steps = RandomWalk(log_gamma, 1), np.arange(4)
    schedules = (
        SimulatedAnnealing.logarithmic(walk, 2).schedule,
        SimulatedAnnealing.geometric(walk, 3, 1.5).schedule,
    )
    values = jax.jit(lambda: [schedule(steps) for schedule in schedules])()
    np.testing.assert_allclose(values, [np.log(steps + 2) / 2, 3 * 1.5**steps])
