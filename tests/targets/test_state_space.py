import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

from mcjax import smc
from mcjax.targets import LinearGaussian, PoissonTracking, StochasticVolatility
from tests.smc.models import PLANE, assert_mean

GRID = np.linspace(-12, 12, 801)
STEP = GRID[1] - GRID[0]
CASES = {
    "volatility": (
        StochasticVolatility(-0.5, 0.8, 0.7),
        np.array([0.3, -2.5, np.nan, 0.0, 1.1]),
        stats.norm(-0.5, 0.7 / 0.6),
        stats.norm(-0.5 + 0.8 * (GRID[:, None] + 0.5), 0.7),
        stats.norm(0, np.exp(GRID / 2)).logpdf,
    ),
    "poisson": (
        PoissonTracking(0.7, 0.5, 1.2),
        np.array([3, 0, np.nan, 5, 2]),
        stats.norm(0.5, 1.2),
        stats.norm(GRID[:, None], 0.7),
        stats.poisson(np.exp(GRID)).logpmf,
    ),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
def test_guided_filters_agree_with_quadrature(name):
    model, data, initial, transition, log_observation = CASES[name]
    law, likelihood, means = initial.pdf(GRID) * STEP, 1.0, []
    for y in data:
        law = law * (1 if np.isnan(y) else np.exp(log_observation(y)))
        likelihood, law = likelihood * law.sum(), law / law.sum()
        means.append(law @ GRID)
        law = law @ transition.pdf(GRID) * STEP
    kernel = smc.ParticleFilter(model, data, proposal="guided", auxiliary=name == "volatility")
    runs = [smc.run_filter(kernel, seed) for seed in range(100)]
    assert_mean(np.exp([run.log_evidence for run in runs]), likelihood)
    assert_mean([run.mean for run in runs], means, bias=5 / kernel.num_particles)


def test_simulated_volatility_is_stationary():
    model = CASES["volatility"][0]
    states, returns = map(
        np.asarray, jax.jit(jax.vmap(lambda key: smc.simulate(model, key, num_steps=3)))(np.arange(4000))
    )
    for time in (0, 2):
        assert stats.kstest(states[:, time], CASES["volatility"][2].cdf).pvalue > 1e-4
    assert stats.kstest((returns / np.exp(states / 2)).ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StochasticVolatility(persistence=1.0), "persistence"),
        (lambda: PoissonTracking(scale=0), "scale"),
        (lambda: LinearGaussian.local_level(-1.0, 1.0), "transition_covariance must be symmetric"),
        (lambda: LinearGaussian.local_level(1.0, 0.0), "observation_covariance must be symmetric"),
        (lambda: LinearGaussian.local_level(np.nan, 1.0), "transition_covariance must be finite"),
        (
            lambda: dataclasses.replace(PLANE, transition_matrix=0.5),
            r"transition_matrix must have shape \(2, 2\)",
        ),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises(ValueError, match=message):
        call()
