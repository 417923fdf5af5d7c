import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.diagnostics import simulation_based_calibration


def simulate(x, key):
    return x + random.normal(key, x.shape)


def normal_posterior(weight, shift, sd, y, key):
    return weight * y + shift + sd * random.normal(key, (19, *y.shape))


def with_likelihood(x, y):
    return {"x": x, "likelihood": -((y - x) ** 2)}


def calibrate(weight=0.5, shift=0.0, sd=0.5**0.5):
    sampler = Partial(normal_posterior, weight, shift, sd)
    return simulation_based_calibration(random.normal, simulate, sampler, 0, statistic=with_likelihood)


def test_an_exact_sampler_passes(dtype):
    result = calibrate()
    assert result.passed and result and result.num_draws == 19
    counts = np.bincount(result.ranks["x"])
    assert len(counts) == 20 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"sd": 0.55}, "x are too narrow"),
        ({"sd": 0.9}, "x are too wide"),
        ({"shift": 0.2}, "x are too high"),
        ({"shift": -0.2}, "x are too low"),
        ({"weight": 0.0, "sd": 1.0}, "likelihood are too low"),  # the prior, ignoring the data
    ],
)
def test_wrong_samplers_fail(fault, words):
    result = calibrate(**fault)
    assert not result.passed and not result
    assert words in " ".join(result.failures)


def test_p_values_are_uniform_with_ties_and_many_quantities():
    def draw_prior(key):
        return random.uniform(key, (300,)) < 0.3

    def draw_posterior(y, key):
        return random.uniform(key, (5, 300)) < jax.nn.sigmoid(y - 0.5 + np.log(3 / 7))

    result = simulation_based_calibration(
        draw_prior, simulate, draw_posterior, 0, num_replicates=100, false_alarm_rate=0.02
    )
    assert result.passed and result.p_values.min() < 0.02  # The rate is for all 300 together.
    assert stats.kstest(result.p_values, "uniform").pvalue > 1e-3


def test_mcmc_passes_on_the_right_density_and_fails_when_the_data_count_twice():
    def draw_rate(key):
        return jnp.log(-jnp.log(random.uniform(key)))  # the logarithm of an exponential rate

    def draw_waits(x, key):
        return -jnp.log(random.uniform(key, (3,))) / jnp.exp(x)

    def draw_posterior(power, waits, key):
        kernel = mcjax.RandomWalk(lambda x: x - jnp.exp(x) + power * jnp.sum(x - jnp.exp(x) * waits), 1.2)

        def step(state, key):
            state, _ = kernel(state, key)
            return state, state.position

        return jax.lax.scan(step, kernel.init(jnp.zeros(()), key), random.split(key, 400))[1][100::20]

    right, doubled = (
        simulation_based_calibration(draw_rate, draw_waits, Partial(draw_posterior, power), 0)
        for power in (1.0, 2.0)
    )
    assert right.passed
    assert "overconfident" in doubled.failures[0]


def test_trouble_is_reported():
    with pytest.warns(mcjax.SamplingWarning, match="not finite"):
        assert not calibrate(sd=np.nan).passed
    for shape in [(), (4, 10)]:
        with pytest.raises(ValueError, match="one leading axis of draws"):
            simulation_based_calibration(random.normal, simulate, lambda y, key, s=shape: jnp.zeros(s), 0)
    with pytest.raises(TypeError, match="draw_posterior is not traceable"):
        simulation_based_calibration(random.normal, simulate, lambda y, key: np.array([y]), 0)
    with pytest.raises(ValueError, match="num_replicates"):
        simulation_based_calibration(random.normal, simulate, simulate, 0, num_replicates=5)
