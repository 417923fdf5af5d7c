"""Over many runs, the Monte Carlo errors of a kernel's draws cover the exact mean as often as they say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from tests.mcmc.cases import METRIC, SKEWED_MEAN, draw_skewed, exact_draws, skewed
from tests.smc.models import assert_covers
from tests.targets.test_ising import enumerated

pytestmark = pytest.mark.study
RUNS, CHAINS, NUM_DRAWS = 300, 4, 1000


def assert_errors_cover(kernel, starts, truth, statistic=lambda position: position, excess=None):
    def record(state, info):
        return statistic(state.position)

    draws = mcjax.run(kernel, starts, 0, num_draws=NUM_DRAWS, burn_in=200, record=record).draws
    runs = np.moveaxis(draws.reshape(len(starts) // CHAINS, CHAINS, NUM_DRAWS, -1), 0, 2)
    assert runs.dtype == np.float32
    assert_covers(runs.mean((0, 1), float), mcjax.diagnostics.mcse_mean(runs), truth, np.inf, excess)


@pytest.mark.study_but_one
@pytest.mark.parametrize(("step_size", "num_steps", "persistence"), [(1.2, 3, 0.0), (1.0, 1, 0.7)])
def test_mams(step_size, num_steps, persistence, float32):
    kernel = mcjax.MAMS(skewed, step_size, num_steps, metric=METRIC, persistence=persistence)
    assert_errors_cover(kernel, exact_draws(draw_skewed, RUNS * CHAINS), SKEWED_MEAN)


def test_mclmc_at_a_small_step_errs_on_the_wide_side(float32):
    """Its autocorrelations swing below zero, and the error's sum stops there, as for a reversible chain."""
    kernel = mcjax.MCLMC(skewed, 0.2, metric=METRIC)
    assert_errors_cover(kernel, exact_draws(draw_skewed, RUNS * CHAINS), SKEWED_MEAN, excess=np.inf)


@pytest.mark.study
def test_skew_hmc_with_a_velocity_that_varies(float32):
    def skew(x, p):
        return (1.5 + jnp.tanh(x + p / 2)) * jnp.array([[0, -1], [1, 0]])

    kernel = mcjax.SkewHMC(lambda x: x - jnp.exp(x), 0.4, 2, skew, jitter=0.3)
    with pytest.warns(mcjax.SamplingWarning, match="diverged"):  # refused steps must leave it exact
        assert_errors_cover(kernel, exact_draws(draw_skewed, 100 * CHAINS)[:, 0], SKEWED_MEAN[0])


@pytest.mark.study
@pytest.mark.parametrize("move", [mcjax.DifferentialEvolutionMove, mcjax.SnookerMove])
def test_ensembles_whose_walkers_are_averaged(move, float32):
    starts = exact_draws(draw_skewed, RUNS * CHAINS * 8).reshape(-1, 8, 2)
    assert_errors_cover(move(skewed), starts, SKEWED_MEAN, lambda walkers: walkers.mean(0))


@pytest.mark.study
def test_sghmc_with_a_centre_on_a_log_rate(float32):
    counts = np.random.default_rng(0).poisson(2.0, 200).astype(np.float32)
    kernel = mcjax.SGHMC(
        lambda x: 0.0, lambda x, y: y * x - jnp.exp(x), counts, 0.3, 10, metric=[1 / 400], centre=0.7
    )
    truth = jax.scipy.special.digamma(counts.sum()) - np.log(200)
    assert_errors_cover(kernel, np.full(RUNS * CHAINS, 0.7), float(truth))


@pytest.mark.study
def test_swendsen_wang_in_a_field(float32):
    model = mcjax.targets.Ising(4, 2.3, field=0.1)
    assert_errors_cover(
        model.kernel(method="swendsen_wang"),
        np.ones((RUNS * CHAINS, 4, 4)),
        enumerated(model),
        lambda spins: jnp.stack([model.energy(spins), spins.mean()]),
    )
