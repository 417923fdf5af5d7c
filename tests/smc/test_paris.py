import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import SamplingWarning, smc
from mcjax.core import random
from mcjax.smc import paris
from mcjax.targets import LinearGaussian
from tests.smc import models
from tests.smc.models import CHAIN_JOINT, CHAIN_PATHS, LEVEL, LEVEL_DATA, assert_mean, replicates


@pytest.mark.study
def test_a_guided_auxiliary_filter_gives_the_enumerated_moments_of_a_finite_chain():
    def additive(x, previous, t):
        return {"rises": 0 if previous is None else x > previous, "visits": (t + 1) * (jnp.arange(3) == x)}

    options = {"proposal": "guided", "auxiliary": True, "num_particles": 400, "num_backward": 3}
    kernel = smc.PaRIS(models.CHAIN, models.CHAIN_DATA, additive=additive, **options)
    runs, law = replicates(lambda key: smc.run_filter(kernel, key), 60), CHAIN_JOINT / CHAIN_JOINT.sum()
    sums = {
        "rises": (np.diff(CHAIN_PATHS) > 0).sum(1),
        "visits": [1, 2, 3] @ (CHAIN_PATHS[..., None] == np.arange(3)),
    }
    for name, values in sums.items():
        mean, variance = law @ values, law @ (values - law @ values) ** 2
        found = runs.mean[name][:, -1]
        assert_mean(found, mean, bias=2 / 400)
        assert_mean(runs.variance[name][:, -1] + (found - mean) ** 2, variance, bias=4 / 400)


def growth_of_the_variance():
    """From 10 steps to 160, for the sum of the states of an autoregression with gaps in its data."""
    model = LinearGaussian(
        transition_matrix=0.5,
        transition_covariance=1.0,
        observation_matrix=1.0,
        observation_covariance=1.0,
        initial_mean=0.0,
        initial_covariance=1.0,
    )
    data = np.where(np.arange(160) % 7 == 3, np.nan, np.sin(np.arange(160.0)) + 0.5)
    kernel = smc.PaRIS(model, data, additive=lambda x, previous, t: x, num_particles=64, ess_threshold=1)
    sums = replicates(lambda key: smc.run_filter(kernel, key).mean, 100)
    assert sums.dtype == np.float32
    assert_mean(sums[:, -1], smc.kalman_smoother(model, data).mean.sum(), bias=0.5 * 160 / 64)
    return sums[:, -1].var() / sums[:, 9].var()


@pytest.mark.study
def test_the_variance_grows_in_proportion_to_time_unless_the_backward_draws_stay_put(float32):
    # Linear growth is 16-fold. A ratio of two variances from 100 runs is known to 20%.
    assert growth_of_the_variance() < 2 * 16
    with models.planted(paris, "backward_step", lambda model, later, parents, *_: (parents, parents < 0)):
        assert growth_of_the_variance() > 2 * 16


def test_online_steps_equal_the_sweep_and_a_broken_term_is_reported():
    def additive(x, previous, y):
        return (y - x) ** 2

    data = LEVEL_DATA[:3]
    with pytest.warns(SamplingWarning, match="sum was NaN or infinite at time step 2"):
        whole = smc.run_filter(smc.PaRIS(LEVEL, data, inputs=data, additive=additive, num_particles=20), 3)
    kernel = smc.PaRIS(LEVEL, additive=additive, num_particles=20)
    state = kernel.init(None, 0, input=0.0)
    for time in range(2):
        state, _ = kernel.update(state, data[time], random.fold_in(3, time), input=data[time])
    np.testing.assert_allclose(kernel.draw(state), whole.mean[1])


def summing(additive=lambda x, previous, t: x, model=LEVEL, **options):
    return smc.PaRIS(model, [0, 1], additive=additive, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: summing(num_backward=1), "num_backward must be at least 2"),
        (lambda: summing(1.0), "additive must be a function"),
        (
            lambda: summing(model=dataclasses.replace(models.CHAIN, log_transition=None)),
            "PaRIS needs the model",
        ),
        (lambda: smc.run_filter(summing(lambda x, previous, t: x * previous), 0), "where previous is None"),
        (
            lambda: smc.run_filter(summing(lambda x, previous, t: x if previous is None else (x, x)), 0),
            "additive must return a term",
        ),
        (lambda: smc.smooth(summing(), 0), "cannot be PaRIS"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
