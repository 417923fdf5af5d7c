import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax.adaptation import Warmup
from mcjax.adaptation import metric_estimation as estimation
from mcjax.core.metric import Identity
from tests.adaptation.problems import log_gamma, mixed

SCALES = np.logspace(-1, 1, 8)
MIXING = SCALES[:, None] * np.linalg.cholesky(0.2 * np.eye(8) + 0.8)
STARTS = np.random.default_rng(0).uniform(-1, 1, (64, 8))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*diverged:mcjax.SamplingWarning")
@pytest.mark.parametrize(
    ("make", "options", "low", "high"),
    [
        (lambda f: mcjax.RandomWalk(f, 30.0), {}, 0.204, 0.264),
        (lambda f: mcjax.MALA(f, 1e-6), {}, 0.544, 0.604),
        (lambda f: mcjax.MALA(f, 1e3), {"target_acceptance": 0.8}, 0.77, 0.83),
        (lambda f: mcjax.HMC(f, 5.0, 1), {}, 0.77, 0.99),
        (lambda f: mcjax.NUTS(f, 1e-3), {}, 0.77, 0.99),
    ],
)
def test_each_kernel_reaches_its_acceptance_and_stays_exact(make, options, low, high):
    problem = mixed(log_gamma, MIXING)
    tuned = mcjax.warmup(make(problem.logdensity), STARTS, 0, **options)
    result = mcjax.run(tuned.kernel, tuned.positions, 1, num_draws=1000)
    assert low < result.info.acceptance_probability.mean() < high
    problem.assert_matches(result.draws, least_ess=800)
    # Within a factor of 2 of the target's spread in every direction.
    stretch = np.linalg.svd(tuned.kernel.metric.whiten(MIXING.T))[1] * 0.8
    assert np.all((stretch > 0.5) & (stretch < 2))


def test_the_trajectory_spans_the_widest_direction_when_the_metric_is_kept():
    kernel = mcjax.HMC(lambda x: -0.5 * ((x / SCALES) ** 2).sum(), 1.0, 1)
    tuned = mcjax.warmup(kernel, STARTS * SCALES, 0, metric="keep", num_steps=300).kernel
    assert isinstance(tuned.metric, Identity)
    assert 0.1 < tuned.step_size < 0.3
    assert 0.9 < tuned.step_size * (1 - tuned.jitter / 2) * tuned.num_leapfrog / 10 < 1.9


@pytest.mark.study
def test_warm_up_is_a_pure_kernel_that_freezes(float32):
    problem = mixed(log_gamma, MIXING)
    warm = Warmup(mcjax.HMC(problem.logdensity, 0.5, 1), num_steps=100)

    def record(state, info):
        return warm.done(state), warm.tuned(state).step_size, state.position

    @jax.jit
    def whole(starts, key):
        return mcjax.scan(warm, warm.init(starts, key), key, warm.max_steps + 200, record=record)[1]

    done, step_size, positions = map(np.asarray, whole(STARTS, 0))
    assert done[warm.max_steps - 1]
    assert np.ptp(step_size[done]) == 0 < np.ptp(step_size[~done])
    problem.assert_matches(positions[done].swapaxes(0, 1), least_ess=5000)


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_a_gaussians_covariance_is_exact_from_unconverged_points(seed, dimension):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(dimension, dimension)) + 4 * np.eye(dimension)
    covariance, metric = root @ root.T, estimation.converted(Identity(), "dense", dimension, np)
    window = estimation.open_window(metric, np.zeros(dimension), has_gradients=True, keeps_sample=False)
    for _ in range(3):
        points = 5 + rng.exponential(size=(16, dimension))
        window = estimation.observe(window, metric, points, -points @ np.linalg.inv(covariance), 16)
    np.testing.assert_allclose(
        estimation.estimate(window, metric, 100.0)[0].covariance, covariance, atol=1e-6
    )


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (mcjax.ULA(log_gamma, 0.1), {}, "nothing to tune in ULA"),
        (mcjax.MALA(log_gamma, 0.1), {"metric": "full"}, "metric must be one of"),
        (mcjax.MALA(log_gamma, 0.1), {"target_acceptance": 1}, "target_acceptance"),
        (mcjax.MALA(log_gamma, 0.1), {"num_steps": 3}, "num_steps"),
        (mcjax.MALA(log_gamma, 0.1, metric=[1, 1]), {}, "metric is for 2"),
    ],
)
def test_bad_input_is_named(kernel, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcjax.warmup(kernel, STARTS, 0, **options)
