import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from mcjax import SamplingWarning
from mcjax.core.compilation import compiled
from mcjax.direct import inversion, quantile_from_density
from tests.direct.laws import LINE, LOG_CONCAVE, OTHERS, POSITIVE, density, ends, fits

LAWS = LOG_CONCAVE | OTHERS
LEVELS = np.concatenate(
    [np.linspace(0, 1, 5001)[1:-1], 10.0 ** -np.arange(4, 14), 1 - 10.0 ** -np.arange(4, 14)]
)


def error_of(quantile, cdf):
    return np.abs(cdf(np.asarray(quantile(LEVELS))) - LEVELS).max()


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_meet_the_tolerance_and_draws_fit(name):
    logdensity, support, cdf = LAWS[name]
    quantile = quantile_from_density(logdensity, **ends(support))
    assert error_of(quantile, cdf) < 1e-10
    assert fits(inversion(quantile, 0, num_draws=20_000).draws, cdf)


@given(st.floats(0.3, 1000), st.floats(-8, 8))
def test_any_gamma_and_its_constant(shape, log_rate):
    rate = 10**log_rate
    quantile = quantile_from_density(density(log=shape - 1, linear=-rate), lower=0, tolerance=1e-6)
    assert error_of(quantile, stats.gamma(shape, scale=1 / rate).cdf) < 2e-6
    assert quantile.log_evidence == pytest.approx(special.gammaln(shape) - shape * np.log(rate), abs=1e-5)


@pytest.mark.parametrize("support", [LINE, POSITIVE, (-50, 5000)])
def test_a_center_finds_an_island_on_any_support(support):
    quantile = quantile_from_density(density(1000, gap=1), **ends(support), center=1000)
    assert error_of(quantile, lambda x: OTHERS["gap"][2](x - 1000)) < 1e-10


def test_it_is_a_distribution():
    quantile = quantile_from_density(density(log=2, linear=-1), lower=0)
    x = np.array([-1.0, 0.5, 7.0])
    np.testing.assert_allclose(jax.jit(quantile.log_prob)(x), stats.gamma(3).logpdf(x), rtol=1e-9)


@pytest.mark.parametrize(
    ("logdensity", "support", "message"),
    [
        (density(log=-1), (1, np.inf), "improper"),
        (density(log=-1), (0, 1), "improper"),
        (density(), LINE, "improper"),
        (density(square=1), LINE, "improper"),
        (density(gap=1), (5, 6), "no mass"),
        (density(log=2, linear=-1), LINE, "NaN"),
    ],
)
def test_bad_densities_are_named(logdensity, support, message):
    with pytest.raises(ValueError, match=message):
        quantile_from_density(logdensity, **ends(support))


def test_mass_within_rounding_of_a_pole_is_reported():
    with pytest.warns(SamplingWarning, match="above the tolerance"):
        quantile_from_density(density(log_rest=-0.5), lower=0, upper=1)


def test_many_densities_at_once_in_float32(float32):
    def draw(rate):
        quantile = quantile_from_density(lambda x: 2 * jnp.log(x) - rate * x, lower=0)
        return quantile.sample(0, (5000,)), quantile.improper

    draws, improper = compiled(jax.vmap(draw), np.array([0.01, 300.0, -1.0], np.float32))
    assert draws.dtype == np.float32 and improper.tolist() == [False, False, True]
    assert fits(draws[0], stats.gamma(3, scale=100).cdf) and fits(draws[1], stats.gamma(3, scale=1 / 300).cdf)
    assert np.isnan(draws[2]).all()
