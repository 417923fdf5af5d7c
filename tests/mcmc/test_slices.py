"""Slice, elliptical slice and hit-and-run."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.targets import TwoDisks
from tests.mcmc.cases import SKEWED_MEAN, assert_mean, skewed, walk


def test_chains_at_their_own_pace_forget_their_start(float32):
    """The constant leaves the log density with a precision of only 0.001."""
    result = mcjax.run(
        mcjax.Slice(lambda x: skewed(x) + 1e4, 2.0), np.full((200, 2), 2.0), 0, num_draws=100, burn_in=30
    )
    assert_mean(result.draws, SKEWED_MEAN)
    assert_mean((result.draws[..., 0] - SKEWED_MEAN[0]) ** 2, np.pi**2 / 6)


def test_on_one_mode_a_step_is_that_of_the_exact_slice_sampler():
    """From x under exp(−x), the slice is (0, x + E). So the next point has moments (x + 1)/2 and so on."""
    kernel = mcjax.Slice(lambda x: jnp.where(x > 0, -x, -jnp.inf), 0.7)
    draws = walk(kernel, np.full(10_000, 2.0), 1).draws
    assert_mean(np.stack([draws, draws**2], -1), [3 / 2, (3**2 + 1) / 3])


def test_the_first_bracket_lies_at_random_around_the_position():
    """Where the density is flat, a step is then the difference of two uniforms."""
    draws = walk(mcjax.Slice(lambda x: 0.0, 3.0, max_steps=1), np.zeros(4000), 1).draws[:, 0]
    assert stats.kstest(draws, stats.triang(0.5, -3, 6).cdf).pvalue > 1e-3


@pytest.mark.study
def test_random_directions_join_the_two_disks():
    target = TwoDisks()
    draws = walk(mcjax.Slice(target.logdensity, 6.0, directions="random"), np.ones((200, 2)), 1500).draws
    assert_mean(draws[:, 500:, 0] > 2, target.masses[1])


def test_both_loops_are_bounded_and_flagged():
    def spike_or_flat(x):
        return jnp.where(x < 100, jnp.where(x == 0, 0.0, jnp.nan), 0.0)

    draws, info = walk(mcjax.Slice(spike_or_flat, 1.0, max_steps=10), np.array([0.0, 1000.0]), 3)
    assert info.exhausted.all()
    assert info.nonfinite.tolist() == [[True] * 3, [False] * 3]
    assert (draws[0] == 0).all()
    assert info.num_evaluations[1].tolist() == [10] * 3


def test_hit_and_run_is_uniform_in_a_simplex(float32):
    kernel = mcjax.HitAndRun(np.vstack([-np.eye(4), np.ones(4)]), [0, 0, 0, 0, 1])
    result = mcjax.run(kernel, np.full((200, 4), 0.01), 0, num_draws=300, burn_in=400)
    assert result.draws.min() > 0
    assert_mean(np.stack([result.draws, result.draws**2], -1), [1 / 5, 1 / 15])
    with pytest.raises(ValueError, match="outside the polytope or on its boundary, at row 4"):
        mcjax.run(kernel, np.linspace(0.1, 0.3, 800).reshape(200, 4), 0)
