"""Warm-up of composed kernels, from settings that are far off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax import Block, Cycle, Gibbs, Mixture, RandomWalk
from mcjax.adaptation import ladder
from mcjax.core import random
from mcjax.targets import Orion
from tests.compose.problems import advance, assert_mean, log_gamma

SCALES = np.array([0.01, 1, 100])


def spread_out(p):
    return log_gamma(p["a"] / 50) - jnp.sum((p["b"] / SCALES) ** 2) / 2 - (p["c"] * 100) ** 2 / 2


@pytest.mark.study
def test_each_part_gets_its_own_tuning():
    sometimes = Mixture(
        Block(mcjax.MALA(spread_out, 1.0), "c"),
        Gibbs(lambda p, key: random.normal(key) / 100, "c"),
        weights=[0.2, 0.8],
    )
    kernel = Cycle(
        Block(mcjax.Repeat(mcjax.HMC(spread_out, 1.0, 30), 2), "a"),
        Block(mcjax.Sweep(RandomWalk(spread_out, 1.0), order="random"), "b"),
        sometimes,
    )
    starts = {"a": np.zeros(64), "b": np.zeros((64, 3)), "c": np.zeros(64)}
    tuned = mcjax.warmup(kernel, starts, 0, num_steps=400, metric="diagonal")
    hmc, sweep = tuned.kernel.kernels[0].kernel.kernel, tuned.kernel.kernels[1].kernel
    np.testing.assert_allclose(sweep.settings["scale"] / SCALES, 2.4, rtol=0.15)
    assert hmc.metric.scale[0] == pytest.approx(50 * (special.polygamma(1, 3) / 3) ** 0.25, rel=0.2)
    assert hmc.num_leapfrog <= 5
    state, info = advance(tuned.kernel, jax.tree.map(lambda x: np.repeat(x, 60, 0), tuned.positions), 30)
    assert info[2].parts[0].acceptance_probability[info[2].chosen == 0].mean() == pytest.approx(
        0.574, abs=0.08
    )
    assert_mean(state.position["a"] / 50, special.digamma(3))


@pytest.mark.study
def test_orions_masses_by_tempering_from_one_start(float32):
    orion = Orion()
    kernel = mcjax.ParallelTempering(RandomWalk(orion.logdensity, 0.1), np.linspace(1, 0.02, 5))
    tuned = mcjax.warmup(kernel, np.zeros((64, 2)), 0, num_steps=600, metric="keep")
    result = mcjax.run(tuned.kernel, tuned.positions, 1, num_draws=4000)
    assert_mean((orion.nearest(result.draws)[..., None] == np.arange(8)).mean(1), orion.masses)
    assert result.state.round_trips.min() > 100
    assert np.ptp(result.info.swap_probability.mean((0, 1))) < 0.08
    np.testing.assert_allclose(result.info.levels.accepted.mean((0, 1)), 0.234, atol=0.03)


def test_an_even_ladder_stays_and_an_uneven_one_evens_out():
    betas, respaced = 0.5 ** np.arange(4), jax.jit(ladder.respaced)
    np.testing.assert_allclose(respaced(betas, np.full(3, 0.3)), betas)
    uneven = np.array([1, 0.9, 0.8, 0.125])
    np.testing.assert_allclose(respaced(uneven, special.erf(-np.diff(np.log(uneven)))), betas)
    to_zero = np.asarray(respaced(np.array([1, 0.6, 0.3, 0]), np.array([0, 0, 1.0])))
    assert to_zero[0] == 1 and to_zero[-1] == 0 and 0 < to_zero[2] < to_zero[1] < 0.3


@pytest.mark.parametrize("level_moves", ["exact", pytest.param("neighbour", marks=pytest.mark.study)])
def test_level_weights_are_learned_whatever_the_densitys_constant(level_moves):
    betas = 0.6 ** np.arange(5)
    walk = RandomWalk(lambda x: log_gamma(x) - 1000, 0.1)
    kernel = mcjax.SimulatedTempering(walk, betas, level_moves=level_moves)
    tuned = mcjax.warmup(kernel, np.full((64, 3), 4.0), 0, num_steps=400).kernel
    log_masses = 3 * (special.gammaln(3 * betas) - 3 * betas * np.log(betas)) - 1000 * betas
    np.testing.assert_allclose(tuned.log_weights, log_masses[0] - log_masses, atol=0.25)
    assert np.all(np.diff(tuned.settings["scale"]) > 0)


@pytest.mark.study
def test_each_model_of_a_reversible_jump_is_tuned_on_its_own_visits():
    def model(scale):
        return RandomWalk(lambda x: jax.scipy.stats.norm.logpdf(x, 0, scale), 1.0)

    stretch = mcjax.Jump(0, 1, lambda x, u: 100 * x, lambda y: (y / 100, None), None)
    kernel = mcjax.ReversibleJump(
        [model(0.1), mcjax.Transformed(model(10), lambda z: z / 5, lambda x: 5 * x)], stretch
    )
    starts = {"model": np.zeros(64, int), "parameters": (np.zeros(64), np.zeros(64))}
    first, second = mcjax.warmup(
        kernel, starts, 0, num_steps=300, metric="keep", target_acceptance=0.44
    ).kernel.models
    np.testing.assert_allclose([first.scale / 0.1, second.kernel.scale / 50], 2.4, rtol=0.15)


def test_exact_updates_have_nothing_to_tune():
    with pytest.raises(TypeError, match="nothing to tune"):
        mcjax.warmup(
            Cycle(Gibbs(lambda x, key: x), mcjax.Sweep(Gibbs(lambda x, i, key: x[i]))), np.zeros((4, 2)), 0
        )
