import arviz
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import integrate, special, stats

from mcjax import SamplingWarning
from mcjax.core import random
from mcjax.integration import (
    evidence,
    importance_resampling,
    importance_sampling,
    pareto_smooth,
    tail_probability,
)
from tests.direct.laws import fits
from tests.integration.replicates import check, replicate

TAIL = stats.norm.sf(4)
TAIL_VARIANCE = np.exp(16) * stats.norm.sf(8) - TAIL**2  # of one draw from N(4, 1)


def gamma(x):
    return 2 * jnp.log(x) - x


def second_moment(function):
    """E[(f w / Z)²] for the Gamma(3) target and an exponential proposal of mean 3."""
    return integrate.quad(lambda x: function(x) ** 2 * stats.gamma(3).pdf(x) ** 2 * 3 * np.exp(x / 3), 0, 99)[
        0
    ]


def test_self_normalised_estimates_cover():
    estimates = replicate(
        lambda key: importance_sampling(jnp.asarray, gamma, dist.Exponential(1 / 3), key, num_draws=500)
    )
    variance = second_moment(lambda x: x - 3) / 500
    check(estimates, 3, variance)
    np.testing.assert_allclose((np.exp(estimates.log_weights) * estimates.draws).sum(1), estimates.mean)
    assert estimates.weight_effective_size.mean() == pytest.approx(
        500 / second_moment(np.ones_like), rel=0.01
    )
    assert estimates.effective_size.mean() == pytest.approx(3 / variance, rel=0.02)


def test_the_normalising_constant_covers():
    estimates = replicate(lambda key: evidence(gamma, dist.Exponential(1 / 3), key, num_draws=300))
    check(estimates, 2, 4 * (second_moment(np.ones_like) - 1) / 300)


def test_the_gaussian_tail_has_the_predicted_variance_reduction():
    def estimator(key):
        return importance_sampling(
            lambda x: x > 4, norm.logpdf, dist.Normal(4, 1), key, num_draws=1000, self_normalize=False
        )

    estimates = replicate(estimator)
    assert pytest.approx(3.167e-5, rel=1e-4) == TAIL
    check(estimates, TAIL, TAIL_VARIANCE / 1000)
    assert estimates.effective_size.mean() / 1000 == pytest.approx(
        TAIL * (1 - TAIL) / TAIL_VARIANCE, rel=0.02
    )
    assert estimates.pareto_k.max() < 0.5


def shifted(tilt, key):
    return tilt + random.normal(key)


def test_tilting_finds_that_proposal_itself():
    estimates = replicate(
        lambda key: tail_probability(lambda t: t**2 / 2, shifted, key, threshold=4.0, num_draws=1000)
    )
    check(estimates, TAIL, TAIL_VARIANCE / 1000)
    np.testing.assert_allclose(estimates.tilt, 4, rtol=1e-5)
    assert not estimates.biased.any()


def exponential_cumulant(tilt):
    return -jnp.log1p(-tilt)


def tilted_exponential(scale, tilt, key):
    return -scale * jnp.log(random.uniform(key)) / (1 - tilt)


def gamma_tail(threshold, scale=1.0, side="upper"):
    draw = Partial(tilted_exponential, scale)
    return tail_probability(
        exponential_cumulant,
        draw,
        0,
        threshold=threshold,
        num_terms=10,
        below=side == "lower",
        num_draws=20_000,
    )


def test_skewed_sums_in_float32(float32):
    for threshold, side in [(5.0, "upper"), (40.0, "upper"), (1.0, "lower")]:
        estimate, law = gamma_tail(threshold, side=side), stats.gamma(10)
        truth = law.sf(threshold) if side == "upper" else law.cdf(threshold)
        assert abs(estimate.mean - truth) < 4 * estimate.standard_error
        tilt = max(1 - 10 / threshold, 0) if side == "upper" else 1 - 10 / threshold
        ends = (threshold, 200) if side == "upper" else (0, threshold)
        square = law.expect(
            lambda s, t=tilt: np.exp(-t * s) / (1 - t) ** 10, lb=ends[0], ub=ends[1], epsabs=0
        )
        assert estimate.standard_error == pytest.approx(np.sqrt((square - truth**2) / 20_000), rel=0.06)
    assert gamma_tail(500.0).log_mean == pytest.approx(stats.gamma(10).logsf(500), abs=0.1)
    with pytest.warns(SamplingWarning, match="does not match cumulant"):
        gamma_tail(40.0, scale=1.1)


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.1])
def test_pareto_smoothing_agrees_with_arviz(shape):
    log_weights = -shape * np.log(np.random.default_rng(0).uniform(size=4000))
    smoothed, k = pareto_smooth(log_weights)
    if hasattr(arviz, "psislw"):
        expected, expected_k = arviz.psislw(log_weights.copy())
    else:
        from arviz_stats.base import array_stats

        expected, expected_k = array_stats.psislw(-log_weights)
    assert k == pytest.approx(float(expected_k), abs=0.01) and abs(k - shape) < 4 * (1 + shape) / np.sqrt(190)
    np.testing.assert_allclose(smoothed - special.logsumexp(smoothed), expected, atol=0.02)


def test_tails_that_cannot_be_fitted():
    assert pareto_smooth(np.zeros(4000))[1] == -np.inf
    assert pareto_smooth(np.where(np.arange(4000) < 3, 0, -np.inf))[1] == np.inf


def exponential(floor, fill, x):
    return jnp.where(x > floor, -x, fill)


def estimate(rate, floor=0.0, fill=-np.inf, power=0.5, **options):
    integrand = Partial(excess_power, floor, power)
    return importance_sampling(
        integrand, Partial(exponential, floor, fill), dist.Exponential(rate), 0, **options
    )


def excess_power(floor, power, x):
    return (x - floor) ** power


def test_the_integrand_is_ignored_outside_the_support(dtype):
    found = estimate(0.5, floor=1.0)
    assert found.mean.dtype == dtype and abs(found.mean - np.pi**0.5 / 2) < 4 * found.standard_error


def test_bad_weights_are_named():
    with pytest.raises(ValueError, match="All weights are zero"):
        estimate(1.0, floor=1e3)
    with pytest.raises(ValueError, match="Weights are NaN"):
        estimate(1.0, floor=1.0, fill=np.nan)
    with pytest.warns(SamplingWarning, match="integrand is NaN"):
        estimate(1.0, floor=1.0, fill=0.0)
    with pytest.warns(SamplingWarning, match="Pareto k .* infinite variance"):
        estimate(5.0)  # k = 1 − 1 / 5
    with pytest.warns(SamplingWarning, match="Pareto k"):
        estimate(1.0, power=-0.9)  # equal weights, but the terms have k = 0.9


def offset_normal(offset, scale, x):
    return offset - ((x - 1000) / scale) ** 2 / 2


def far_from_zero(offset, scale):
    return importance_sampling(jnp.asarray, Partial(offset_normal, offset, scale), dist.Normal(1000, 2), 0)


def test_large_log_weights_and_a_single_surviving_weight_in_float32(float32):
    for offset in -1e6 * np.arange(1, 4):
        found = far_from_zero(float(offset), 1.0)
        assert abs(found.mean - 1000) < 4 * found.standard_error < 0.05
    with pytest.warns(SamplingWarning, match="Pareto k is inf"):
        assert far_from_zero(0.0, 1e-6).standard_error == 0


def test_smoothing_lowers_the_error_of_heavy_weights():
    def errors(key):
        options = {"num_draws": 500, "self_normalize": False}
        target, proposal = jnp.negative, dist.Exponential(2.5)
        return [
            importance_sampling(jnp.ones_like, target, proposal, key, smooth=smooth, **options).mean - 1
            for smooth in (False, True)
        ]

    raw, smoothed = replicate(errors)
    assert np.mean(smoothed**2) < np.mean(raw**2) / 2


def test_resampled_draws_fit():
    result = importance_resampling(gamma, dist.Exponential(1 / 3), 0, num_draws=2000)
    assert fits(result.draws, stats.gamma(3).cdf)
    assert abs(result.log_evidence - np.log(2)) < 4 * np.sqrt((second_moment(np.ones_like) - 1) / 40_000)
