import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from mcjax import SamplingWarning, smc, targets
from mcjax.core import random
from mcjax.smc import ensemble_kalman
from tests.smc import models
from tests.smc.models import LEVEL, LEVEL_DATA, PLANE, PLANE_DATA, PLANE_INPUTS, assert_mean, replicates


def assert_is_kalman():
    kernel = smc.EnsembleKalmanFilter(PLANE, PLANE_DATA, inputs=PLANE_INPUTS, num_particles=400)
    runs = replicates(lambda key: smc.run_filter(kernel, key), 60)
    exact = smc.kalman_filter(PLANE, PLANE_DATA, inputs=PLANE_INPUTS)
    assert_mean(runs.variance, np.einsum("tii->ti", exact.covariance), bias=3 / 400)
    assert_mean(runs.mean, exact.mean, bias=2 / 400)
    assert_mean(runs.log_evidence, exact.log_evidence, bias=5 / 400)


@pytest.mark.study
def test_a_large_ensemble_is_the_kalman_filter_unless_the_observations_are_left_unperturbed():
    assert_is_kalman()
    with (
        models.planted(ensemble_kalman, "factor", jnp.zeros_like),
        pytest.raises(AssertionError, match="off"),
    ):
        assert_is_kalman()


def test_counts_of_a_pytree_state_get_the_best_linear_update_after_inflation(float32):
    counts = targets.PoissonTracking(initial_scale=0.4)
    model = smc.StateSpaceModel(
        lambda t, key: {"level": counts.draw_initial(t, key), "other": jnp.ones(2)},
        lambda x, t, key: x,
        lambda y, x, t: counts.log_observation(y["seen"], x["level"], t),
        observation_moments=lambda x, t: jax.tree.map(
            lambda value: {"seen": value, "lost": value}, counts.observation_moments(x["level"], t)
        ),
    )
    data = {"seen": [3.0, np.nan], "lost": [np.nan, np.nan]}
    kernel = smc.EnsembleKalmanFilter(model, data, num_particles=1000, inflation=1.25)
    runs = replicates(lambda key: smc.run_filter(kernel, key), 100)

    def moment(function):
        return integrate.quad(lambda x: function(x) * stats.norm.pdf(x, 0, 0.4 * 1.25), -6, 6)[0]

    mean, cross = moment(np.exp), moment(lambda x: x * np.exp(x))
    gain = cross / (moment(lambda x: np.exp(2 * x)) - mean**2 + mean)
    assert runs.mean["level"].dtype == np.float32
    assert_mean(runs.mean["level"], gain * (3 - mean), bias=1 / 1000)
    assert_mean(runs.variance["level"], 0.25 - gain * cross, bias=1 / 1000)
    np.testing.assert_allclose(runs.mean["other"], 1, rtol=1e-5)


@pytest.mark.study
def test_with_localization_twenty_members_cover_a_state_of_sixty_numbers():
    size, places = 60, np.arange(60)
    model = targets.LinearGaussian(
        transition_matrix=0.6 * np.eye(size) + 0.3 * np.eye(size, k=1),
        transition_covariance=np.eye(size),
        observation_matrix=np.eye(size)[::2],
        observation_covariance=0.3 * np.eye(size // 2),
        initial_mean=np.zeros(size),
        initial_covariance=np.eye(size),
    )
    taper = np.exp(-(((places[:, None] - places) / 2) ** 2) / 2)[:, ::2]

    def coverage(key):
        data_key, key = random.split(key)
        states, data = smc.simulate(model, data_key, num_steps=10)

        def covered(tapers):
            kernel = smc.EnsembleKalmanFilter(model, data, num_particles=20, localization=tapers)
            result = smc.run_filter(kernel, key)
            # The interval for one more draw, from 20 normal ones.
            reach = stats.t.ppf(0.95, 19) * jnp.sqrt(result.variance * 21 / 19)
            return jnp.mean(abs(result.mean - states) < reach)

        return jax.vmap(covered)(jax.tree.map(lambda t: np.stack([t, np.ones_like(t)]), (taper, taper[::2])))

    local, unlocalised = replicates(coverage, 20).T
    assert_mean(local, 0.9, bias=1 / 20)
    assert unlocalised.mean() < 0.7


def test_online_steps_report_an_ensemble_that_is_no_longer_finite():
    kernel = smc.EnsembleKalmanFilter(LEVEL, num_particles=10)
    state, info = kernel.update(kernel.init(None, 0), 1.0, 0)
    assert not info.nonfinite
    with pytest.warns(SamplingWarning, match="ensemble was NaN or infinite at time step 1"):
        kernel.update(state, np.inf, 1)


def run(model=LEVEL, data=LEVEL_DATA, **options):
    return smc.run_filter(smc.EnsembleKalmanFilter(model, data, **options), 0)


def with_moments(function):
    return smc.StateSpaceModel(
        LEVEL.draw_initial, LEVEL.draw_transition, LEVEL.log_observation, observation_moments=function
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: run(num_particles=1), "num_particles must be at least 2"),
        (lambda: run(inflation=0.05), "inflation must be finite and at least 1"),
        (lambda: run(inflation=[1.0, 1.1]), "inflation must be"),
        (lambda: run(localization=np.eye(2)), "localization must be a tuple of two"),
        (lambda: run(localization=(np.eye(2), np.eye(2))), r"localization must have shapes \(\(1, 1\)"),
        (lambda: run(models.CHAIN, [0]), "needs the model's observation_moments"),
        (
            lambda: run(dataclasses.replace(models.CHAIN, observation_moments=lambda x, t: (x, 1.0)), [0]),
            "draw_initial returns integers",
        ),
        (lambda: run(with_moments(lambda x, t: x)), "must return a pair"),
        (lambda: run(with_moments(lambda x, t: (jnp.stack([x, x]), 1.0))), "must return a mean with shapes"),
        (lambda: run(with_moments(lambda x, t: (x, jnp.ones(3)))), "a variance of 3 numbers"),
        (lambda: smc.smooth_fixed_lag(smc.EnsembleKalmanFilter(LEVEL, [0.0]), 0, lag=1), "neither weights"),
        (lambda: smc.PMMH(abs, smc.EnsembleKalmanFilter(lambda x: LEVEL, [0.0]), 1.0), "it is approximate"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
