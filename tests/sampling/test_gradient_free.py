"""`method="gradient_free"`: its kernel keeps the target under any proposal, and its rule finds a good one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.mcmc.fitted_metropolis import FittedMetropolis, Proposal
from mcjax.mcmc.students import Students


def log_gamma(x):
    return jnp.sum(2 * x - jnp.exp(x))


@pytest.mark.study_but_one
@pytest.mark.parametrize("jump_probability", [0.0, 1.0])
def test_each_move_keeps_the_target_under_a_lopsided_mixture(jump_probability, dtype):
    factors = np.array([[[2, 0], [1, 0.5]], [[0.2, 0], [-0.3, 0.4]], [[1, 0], [0, 3]]])
    means = np.array([[-1.0, 0], [1, 1], [0, -2]])
    q = Proposal(
        Students(np.array([0.2, 0.5, 0.3]), means, factors, np.linalg.inv(factors)), jump_probability
    )
    exact = stats.loggamma(2).rvs((20_000, 2), random_state=0)
    result = mcjax.run(FittedMetropolis(log_gamma, 1.0, proposal=q), exact, 0, num_draws=1, burn_in=30)
    assert result.draws.dtype == dtype and np.mean(result.draws[:, 0] != exact.astype(dtype)) > 0.8
    for column in result.draws[:, 0].T:
        assert stats.kstest(column, stats.loggamma(2).cdf).pvalue > 1e-3


@pytest.mark.study
def test_modes_that_the_chains_find_get_their_weights(float32):
    def logdensity(x):
        return jnp.logaddexp(-50 * jnp.sum((x - 1) ** 2) + np.log(3), -50 * jnp.sum((x + 1) ** 2))

    upper = mcjax.sample(logdensity, np.zeros(3), 0, method="gradient_free", num_draws=200).draws[..., 0] > 0
    assert abs(upper.mean() - 0.75) < 4 * mcjax.diagnostics.mcse_mean(upper) < 0.03


@pytest.mark.study
def test_it_runs_under_jit():
    fit = jax.jit(
        lambda key: mcjax.sample(log_gamma, np.zeros(2), key, method="gradient_free", num_draws=200)
    )
    result = fit(jax.random.key(0))
    draws = np.exp(result.draws)
    assert result.health.ok and result.health.ess > 3000  # a random walk has under 2,000
    assert np.all(abs(draws.mean((0, 1)) - 2) < 4 * mcjax.diagnostics.mcse_mean(draws))


def test_it_has_no_metric():
    with pytest.raises(ValueError, match="Drop metric="):
        mcjax.sample(log_gamma, 0.0, 0, method="gradient_free", metric="diagonal")
