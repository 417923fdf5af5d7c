"""The differential-evolution and snooker moves. Their plain checks are in test_every_kernel."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.mcmc import differential_evolution
from mcjax.testing import check_invariance
from tests.mcmc.cases import SKEWED_MEAN, assert_mean, skewed, walk


def log_gammas(x):
    return jnp.sum(x - jnp.exp(x))


def draw_log_gammas(key):
    """In four dimensions, where d − 1 differs from 1 and from d / 2."""
    return jnp.log(jax.random.exponential(key, (10, 4)))


@mcjax.pytree_dataclass
class HalfJacobian(mcjax.SnookerMove):
    """The exponent (d − 1) / 2, which is right only for squared distances."""

    def _update(self, walker, others, noise, at):
        z = others[differential_evolution._distinct([noise[0]], len(others))[0]]

        def discounted(y):
            ratio = jnp.linalg.norm(y - z) / jnp.linalg.norm(walker.x - z)
            return at(y)._replace(logdensity=at(y).logdensity - (y.size - 1) / 2 * jnp.log(ratio))

        moved, info = super()._update(walker, others, noise, discounted)
        return at(moved.x), info


@mcjax.pytree_dataclass
class OwnDifference(mcjax.DifferentialEvolutionMove):
    """The walker itself may be picked, so the proposal is not symmetric."""

    def _update(self, walker, others, noise, at):
        return super()._update(walker, others.at[0].set(walker.x), noise, at)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("move", "is_right"), [(mcjax.SnookerMove, True), (HalfJacobian, False), (OwnDifference, False)]
)
def test_the_checks_catch_planted_faults(move, is_right):
    report = check_invariance(move(log_gammas), draw_log_gammas, 0, num_chains=4000, num_steps=10)
    assert report.passed == is_right and report.p_value is not None, report


def test_every_ordered_triple_of_distinct_walkers_is_equally_likely():
    grid = np.array(list(itertools.product(*((np.arange(n) + 0.5) / n for n in (5, 4, 3)))))
    triples = np.transpose(differential_evolution._distinct(list(jnp.asarray(grid.T)), 5))
    assert collections.Counter(map(tuple, triples)) == dict.fromkeys(itertools.permutations(range(5), 3), 1)


@pytest.mark.study
def test_the_moves_mix_with_the_stretch_move_and_expand_from_a_small_ball(float32):
    moves = mcjax.DifferentialEvolutionMove(skewed), mcjax.SnookerMove(skewed), mcjax.StretchMove(skewed)
    starts = 1 + 1e-4 * np.random.default_rng(0).normal(size=(50, 8, 2))
    draws = mcjax.run(mcjax.Mixture(*moves), starts, 0, num_draws=300, burn_in=300).draws
    assert_mean(draws.mean(2), SKEWED_MEAN)
    assert_mean(((draws[..., 0] - SKEWED_MEAN[0]) ** 2).mean(2), np.pi**2 / 6)


def test_hops_weigh_two_distant_modes():
    def logdensity(x):
        return jnp.logaddexp(np.log(0.3) - jnp.sum((x - 50) ** 2) / 2, np.log(0.7) - jnp.sum(x**2) / 2)

    starts = np.random.default_rng(0).normal(size=(40, 64, 2)) + 50 * (np.arange(64) % 2)[:, None]
    draws = walk(mcjax.DifferentialEvolutionMove(logdensity, 0.5), starts, 700).draws
    assert_mean((draws[:, 500:, :, 0] > 25).mean(2), 0.3)


def test_snooker_steps_survive_extreme_scales_and_walkers_that_coincide(float32):
    walkers = np.tile(np.random.default_rng(0).normal(size=(4, 2)), (2, 1))

    def path(scale):
        kernel = mcjax.SnookerMove(lambda x: skewed(x / scale))
        trace = mcjax.scan(kernel, kernel.init(walkers * scale, 0), 1, 10)[1]
        return trace.draws / scale, trace.info.nonfinite

    draws, nonfinite = jax.jit(jax.vmap(path))(np.float32([1, 2.0**-80, 2.0**80]))
    assert not nonfinite.any() and (draws[0, -1] != walkers).all()
    np.testing.assert_allclose(draws[1:], [draws[0]] * 2, atol=1e-3)
