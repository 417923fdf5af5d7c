"""Finite and Gaussian conditionals, and truncated normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.direct import truncated_normal
from mcjax.mcmc.truncation import truncated_quantile as quantile
from mcjax.targets import Gaussian
from tests.mcmc.cases import assert_mean, exact_draws, skewed, walk


@pytest.mark.parametrize("metropolized", [False, True])
def test_finite_gibbs_has_the_textbook_transition_matrix(metropolized):
    values, p = np.array([-2, 0, 1, 5]), np.array([0.6, 0.1, 0.0, 0.3])

    def logdensity(k):
        return jnp.log(jnp.sum((values == k) * p)) + 1000

    draws, info = walk(
        mcjax.FiniteGibbs(logdensity, values, metropolized=metropolized), np.tile(values[[0, 1, 3]], 8000), 1
    )
    expected = np.tile(p, (4, 1))
    if metropolized:
        expected = p / (1 - np.minimum.outer(p, p)) * (1 - np.eye(4))
        expected += np.diag(1 - expected.sum(1))
    assert_mean(draws.reshape(-1, 1, 3, 1) == values, expected[[0, 1, 3]])
    assert_mean(info.accepted.reshape(-1, 1, 3), 1 - np.diag(expected)[[0, 1, 3]])


def test_finite_gibbs_stays_on_the_only_value_and_flags_nan():
    kernel = mcjax.FiniteGibbs(lambda k: jnp.array([-jnp.inf, 0, jnp.nan])[k], 3, metropolized=True)
    draws, info = walk(kernel, np.ones(4, int), 3)
    assert (draws == 1).all()
    assert info.nonfinite.all()


def test_bivariate_gibbs_has_autocorrelation_rho_squared():
    target = Gaussian([0.0, 0.0], [[1, 0.9], [0.9, 1]])
    draws = walk(mcjax.GaussianGibbs(target.logdensity), exact_draws(target.sample, 4000), 50).draws
    assert_mean(draws[:, 1:] * draws[:, :-1], 0.9**2)


@pytest.mark.study
def test_overlapping_blocks_keep_a_gaussian(float32):
    covariance = 0.8 ** np.abs(np.subtract.outer(range(3), range(3)))
    target = Gaussian([100.0, 0.0, -3.0], covariance)
    draws, info = walk(
        mcjax.GaussianGibbs(target.logdensity, blocks=[[2, 0], [1, 2]]), np.zeros((1000, 3)), 100
    )
    centred = draws[:, 50:] - target.mean
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], covariance)
    assert not info.inexact.any()


def test_inside_a_block_only_the_conditional_need_be_gaussian():
    kernel = mcjax.Block(mcjax.GaussianGibbs(skewed, blocks="joint"), "b")
    draws = walk(kernel, {"a": np.full(1000, 3.0), "b": np.zeros(1000)}, 10).draws["b"]
    assert_mean(np.stack([draws, (draws - 1.5) ** 2], -1), [1.5, 1])


def test_a_density_that_is_not_quadratic_is_reported():
    with pytest.warns(mcjax.SamplingWarning, match="quadratic"):
        mcjax.run(mcjax.GaussianGibbs(skewed), np.zeros((2, 2)), 0, num_draws=10)


def test_leaving_the_box_by_another_kernel_is_flagged():
    kernel = mcjax.Cycle(mcjax.Gibbs(lambda x, key: x - 5), mcjax.GaussianGibbs(lambda x: -(x**2), lower=0))
    assert walk(kernel, np.array([1.0, 9.0]), 1).info[1].inexact.tolist() == [[True], [False]]


@pytest.mark.study_but_one
@pytest.mark.parametrize(("rho", "low"), [(0.7, 2.0), (-0.7, 10.0)])
def test_a_box_truncated_normal_against_quadrature(rho, low):
    def logdensity(x):
        return -(x[0] ** 2 - 2 * rho * x[0] * x[1] + x[1] ** 2) / (2 * (1 - rho**2))

    grid = np.array(np.meshgrid(*[low + (np.arange(1000) + 0.5) / 2000] * 2))
    weights = np.exp(logdensity(grid) - logdensity(grid).max())
    moments = [np.average((grid[0] - low) ** power, weights=weights) for power in (1, 2)]
    kernel = mcjax.GaussianGibbs(logdensity, lower=low, upper=[low + 0.5] * 2)
    excess = walk(kernel, np.full((500, 2), low + 0.5), 50).draws[:, 10:, 0] - low
    assert_mean(np.stack([excess, excess**2], -1), moments)


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-11)])
@given(
    lower=st.floats(-60, 60) | st.sampled_from([-np.inf, 10.0, -10.5]),
    width=st.floats(0.01, 30) | st.just(np.inf),
)
def test_truncated_quantiles_match_scipy(precision, tolerance, lower, width):
    u = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.999], precision)
    lower, upper = (
        precision(lower),
        precision(-width if lower == -np.inf and width < np.inf else max(lower, -1e3) + width),
    )
    expected = stats.truncnorm.ppf(u.astype(float), float(lower), float(upper))
    found = quantile(u, precision(0), precision(1), lower, upper)
    assert found.dtype == precision
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_truncated_draws_broadcast_and_follow_the_law(float32):
    draw = jax.jit(lambda mean: truncated_normal(mean, 2, random.as_key(0), upper=-20, shape=(5000, 2)))
    draws = np.asarray(draw(np.array([0.0, -21.0])))
    for column, mean in zip(draws.T, (0, -21), strict=True):
        assert stats.kstest(column, stats.truncnorm(-np.inf, (-20 - mean) / 2, mean, 2).cdf).pvalue > 1e-3
