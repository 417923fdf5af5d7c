import emcee
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, stats

from mcjax import SamplingWarning
from mcjax.diagnostics import autocorrelation, autocorrelation_time, batch_means, spectral_variance
from tests.diagnostics.chains import autoregression

ESTIMATORS = [batch_means, spectral_variance]


@pytest.fixture(scope="module")
def draws():
    """τ = 19, 3 and 1/4."""
    return autoregression(0, (16, 20_000, 3), np.array([0.9, 0.5, -0.6]))


def test_autocorrelation_of_an_autoregression(draws):
    expected = np.array([0.9, 0.5, -0.6]) ** np.arange(21)[:, None]
    # Bartlett's formula bounds the variance by (1 + ρ²) / (1 - ρ²) / N.
    np.testing.assert_allclose(autocorrelation(draws, max_lag=20), expected, atol=4 * np.sqrt(9.6 / 320_000))


@given(st.integers(2, 70))
def test_autocorrelation_is_the_direct_sum_at_every_length(length):
    chain = autoregression(length, (1, length), 0.5)[0]
    direct = np.correlate(chain - chain.mean(), chain - chain.mean(), "full")[length - 1 :]
    np.testing.assert_allclose(autocorrelation(chain[None]), direct / direct[0], atol=1e-12)


def test_autocorrelation_time(draws):
    times = autocorrelation_time(draws)
    # Sokal's variance is 2 (2 M + 1) τ² / N for a window M; the antithetic chain has the spectrum of τ = 4.
    error = np.sqrt(2 * (10 * np.array([19, 3, 4]) + 1) / 320_000) * [19, 3, 1]
    assert (abs(times - [19, 3, 0.25]) < 4 * error).all()
    np.testing.assert_allclose(times[:2], emcee.autocorr.integrated_time(draws[..., :2].swapaxes(0, 1)))


def test_autocorrelation_time_warns_of_short_or_stuck_chains(draws):
    with pytest.warns(SamplingWarning, match=r"too short to estimate the autocorrelation time of x\[0\];"):
        autocorrelation_time(draws[:, :400])
    stuck = draws[:4, :1000, 1].copy()
    stuck[0] = 0.1
    with pytest.warns(SamplingWarning, match="too short"):
        assert autocorrelation_time(stuck) > 100


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("shape", [(1, 5000), (4, 1500), (256, 10)])
def test_intervals_cover_the_mean(estimator, shape):
    estimate = estimator(autoregression(1, (*shape, 400), 0.8))
    lower, upper = estimate.interval(0.9)
    covered, variance = (lower < 0) & (upper > 0), estimate.asymptotic_variance
    assert covered.mean() == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 400))
    lags = np.arange(1, shape[1])
    exact = 1 + 2 * np.sum((1 - lags / shape[1]) * 0.8**lags)
    # A window of 1/20 of the draws loses up to 1/20 of the variance to centring.
    assert variance.mean() == pytest.approx(exact, abs=exact / 20 + 4 * variance.std() / 20)


def test_asymptotic_variance_is_19(draws):
    tolerance = 4 * np.sqrt(2 * 500 / 320_000)
    assert batch_means(draws[..., 0], batch_size=500).asymptotic_variance == pytest.approx(19, rel=tolerance)
    assert spectral_variance(draws[..., 0], bandwidth=500).asymptotic_variance == pytest.approx(
        19, rel=tolerance
    )


def test_batch_means_are_a_t_interval():
    chains = autoregression(0, (2, 300), 0)
    expected = stats.ttest_1samp(chains.reshape(6, 100).mean(axis=1), 0).confidence_interval(0.99)
    estimate = batch_means({"a": chains}, batch_size=100)
    assert [end["a"] for end in estimate.interval(0.99)] == pytest.approx(list(expected))
    assert estimate.effective_size["a"] == pytest.approx(
        chains.var(ddof=1) / estimate.standard_error["a"] ** 2
    )


@pytest.mark.parametrize(("window", "num_knots"), [("bartlett", 3), ("parzen", 5)])
def test_spectral_variance_is_the_direct_sum(window, num_knots):
    spline = interpolate.BSpline.basis_element(np.linspace(-1, 1, num_knots))  # Both windows are B-splines.

    def weight(u):
        return spline(np.clip(u, -1, 1)) / spline(0)

    chains = autoregression(0, (2, 300), 0)
    centred, lags = chains - chains.mean(), np.arange(300)[:, None] - np.arange(300)
    estimate = spectral_variance(chains, bandwidth=30, window=window)
    expected = np.einsum("cs,st,ct", centred, weight(lags / 30), centred) / 600
    assert estimate.asymptotic_variance == pytest.approx(expected)
    area = integrate.quad(lambda u: weight(u) ** 2, -1, 1)[0]
    assert estimate.degrees_of_freedom == pytest.approx(600 / (30 * area) - 1)


def test_short_batches_are_reported(draws):
    with pytest.warns(SamplingWarning, match="Raise batch_size above 10,"):
        batch_means(draws[..., 0], batch_size=10)
    with pytest.warns(SamplingWarning, match="Raise bandwidth above 10,"):
        spectral_variance(draws[..., 0], bandwidth=10)
    with pytest.warns(SamplingWarning, match="Raise batch_size above 100,"):  # the default, never seen
        batch_means(np.arange(2000.0).reshape(4, 500))


def test_degenerate_draws_get_nan():
    broken = np.full((4, 100, 3), 0.1)
    broken[0, 0, 1], broken[..., 2] = np.inf, np.arange(4)[:, None]
    with pytest.warns(SamplingWarning, match=r"x\[1\] are NaN or infinite"):
        errors = [estimator(broken).standard_error for estimator in ESTIMATORS]
    assert np.isnan([*errors, autocorrelation_time(broken), *autocorrelation(broken)]).all()


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (autocorrelation, {"max_lag": 10}),
        (batch_means, {"batch_size": 11}),
        (batch_means, {"batch_size": 0}),
        (spectral_variance, {"window": "flat"}),
        (spectral_variance, {"bandwidth": 100}),
    ],
)
def test_bad_options_are_named(function, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        function(np.eye(10), **options)
