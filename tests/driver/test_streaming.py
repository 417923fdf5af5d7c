import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import random
from tests.driver.tools import Counter


@mcjax.pytree_dataclass
class Autoregression(mcjax.Kernel):
    """Unit variance and autocorrelation time 19."""

    def init(self, position, key):
        return position

    def __call__(self, state, key):
        return 0.9 * state + 0.19**0.5 * random.normal(key, state.shape, state.dtype), None


def quantities(state, info):
    return {"x": state, "tail": jnp.exp(state[0] + state[1]), "sign": state[0] > 0}


def test_streamed_statistics_equal_those_of_the_draws():
    starts = np.random.default_rng(0).normal(size=(99, 2))  # not a multiple of any tile
    stream = mcjax.Stream(quantities, covariance=True)
    result = mcjax.run(
        Autoregression(), starts, 0, num_draws=140, burn_in=3, thin=2, record=quantities, stream=stream
    )
    statistics, diagnostics = result.statistics, mcjax.diagnostics
    for name, draws in result.draws.items():
        draws = draws.astype(float)
        np.testing.assert_allclose(statistics.mean[name], draws.mean((0, 1)))
        np.testing.assert_allclose(statistics.variance[name], draws.var((0, 1), ddof=1))
        within = draws.var(1, ddof=1).mean(0)
        np.testing.assert_allclose(
            statistics.rhat[name] ** 2, 139 / 140 + draws.mean(1).var(0, ddof=1) / within
        )
        nested = diagnostics.nested_rhat(draws, num_superchains=9)
        np.testing.assert_allclose(statistics.nested_rhat(num_superchains=9)[name], nested)
        batches, centre = np.split(draws[:, :125], [1, 8, 27, 64], axis=1), draws[:, :125].mean((0, 1))
        squares = sum(batch.shape[1] * ((batch.mean(1) - centre) ** 2).sum(0) for batch in batches)
        by_batches, by_chains = squares / (99 * 5 - 1) / 140, draws.mean(1).var(0, ddof=1)
        np.testing.assert_allclose(
            statistics.standard_error[name] ** 2, np.maximum(by_batches, by_chains) / 99
        )
    flat = np.concatenate([draws.reshape(99 * 140, -1) for draws in result.draws.values()], axis=1)
    np.testing.assert_allclose(statistics.covariance, np.cov(flat.T))


def test_with_few_chains_the_streamed_error_is_that_of_batch_means():
    result = mcjax.run(
        Autoregression(),
        np.zeros(3),
        0,
        num_draws=64,
        record=lambda state, info: state,
        stream=mcjax.Stream(),
    )
    batches = np.split(result.draws - result.draws.mean(), [1, 8, 27], axis=1)
    squares = sum(batch.shape[1] * (batch.mean(1) ** 2).sum() for batch in batches)
    assert result.statistics.standard_error**2 == pytest.approx(squares / (3 * 4 - 1) / (3 * 64))


def test_the_streamed_error_is_the_true_one():
    result = mcjax.run(Autoregression(), np.zeros((7, 2)), 0, num_draws=100_000, stream=mcjax.Stream())
    # 7 × 46 batches estimate the error to 3.9%.
    np.testing.assert_allclose(result.statistics.standard_error, (19 / 7e5) ** 0.5, rtol=4 * 0.039)
    assert result.draws is None
    assert "x[1]" in str(result.summary())


@pytest.mark.study
def test_float32_stays_accurate_over_ten_million_steps(float32):
    def sawtooth(count, info):
        return 1000 + (count % 1000).astype(np.float32) / 1024 + (count > 5_000_000)

    stream = mcjax.Stream(sawtooth, covariance=True)
    statistics = mcjax.run(Counter(), np.zeros(1, np.int32), 0, num_draws=10**7, stream=stream).statistics
    variance = np.arange(1000).var() / 1024**2 + 0.25
    assert statistics.mean == pytest.approx(1000.5 + 499.5 / 1024, abs=1e-5)
    assert statistics.variance == pytest.approx(variance, rel=1e-5)
    assert statistics.covariance[0, 0] == pytest.approx(variance, rel=1e-5)


def test_constant_or_broken_quantities_never_look_healthy():
    stream = mcjax.Stream(lambda count, info: jnp.array([2.0, jnp.where(count == 9, jnp.nan, count)]))
    statistics = mcjax.run(Counter(), np.zeros(4, int), 0, num_draws=30, stream=stream).statistics
    assert np.isnan([statistics.rhat, statistics.standard_error]).all()


@pytest.mark.parametrize("num_chains", [1, 8])
def test_a_variance_beyond_float32_is_nan_with_a_warning(float32, num_chains):
    scales = np.float32([1e-26, 1e-17, 1e16, 1e29])
    stream = mcjax.Stream(lambda state, info: state * scales)
    with pytest.warns(mcjax.SamplingWarning, match="streamed variance is lost.*Rescale"):
        result = mcjax.run(
            Autoregression(), np.zeros(num_chains), 0, num_draws=500, record=lambda x, _: x, stream=stream
        )
    relative = result.statistics.variance / scales.astype(float) ** 2 / result.draws.var(ddof=1)
    np.testing.assert_allclose(relative, [np.nan, 1, 1, np.nan], rtol=1e-3)
    errors = result.statistics.standard_error / scales
    np.testing.assert_allclose(errors, [np.nan, errors[2], errors[2], np.nan], rtol=1e-2)
