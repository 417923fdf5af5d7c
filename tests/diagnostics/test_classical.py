import arviz
import numpy as np
import pytest
from scipy import stats

from mcjax import SamplingWarning
from mcjax.diagnostics import ebfmi, expected_squared_jump, gelman_rubin, geweke, raftery_lewis
from tests.diagnostics.chains import autoregression


def test_gelman_rubin_agrees_with_arviz():
    draws = autoregression(0, (3, 101), 0.9)
    assert gelman_rubin(draws) == pytest.approx(float(arviz.rhat(draws, method="identity")), rel=1e-12)


def test_gelman_rubins_quantile_scales_the_variance_ratio_by_fishers_f():
    draws = autoregression(0, (3, 101), 0.9)
    variances = draws.var(1, ddof=1)
    freedom = 2 * variances.mean() ** 2 / stats.sem(variances) ** 2
    ratio = stats.f_oneway(*draws).statistic / 101
    expected = (100 / 101 + stats.f.ppf(0.975, 2, freedom) * ratio) ** 0.5
    assert gelman_rubin(draws, probability=0.975) == pytest.approx(expected)


def test_geweke_is_standard_normal_until_there_is_a_transient():
    draws = autoregression(0, (200, 4000, 2), 0.5)
    draws[:, :2000, 1] += 0.5  # The stretch between the two parts must play no role.
    stationary, shifted = geweke(draws).T
    assert stats.kstest(stationary, "norm").pvalue > 1e-3
    assert shifted.mean() == pytest.approx(
        0.5 / np.sqrt(3 / 400 + 3 / 2000), abs=4 * shifted.std() / 200**0.5
    )


def test_raftery_lewis_on_a_two_state_chain():
    up, down = 0.02, 0.18  # into and out of the low state, which holds a tenth of the mass
    rng = np.random.default_rng(0)
    low = np.empty((400, 1000), bool)
    state = rng.random(400) < 0.1
    for step in range(1000):
        low[:, step] = state = state ^ (rng.random(400) < np.where(state, down, up))
    needed = raftery_lewis(1 - low, probability=0.05, tolerance=0.01)
    variance = 0.1 * 0.9 * (1 + 0.8) / (1 - 0.8)
    assert needed.thin == 1
    assert needed.num_draws == pytest.approx(
        variance * (1.96 / 0.01) ** 2, rel=0.08
    )  # 7,200 switches each way
    assert needed.burn_in == pytest.approx(np.log(0.001 / 0.9) / np.log(0.8), abs=2)


def test_raftery_lewis_run_length_gives_about_the_promised_precision():
    needed = raftery_lewis(autoregression(0, (50, 4000), 0.8), probability=0.25, tolerance=0.03, level=0.9)
    assert needed.thin > 1
    runs = autoregression(1, (500, int(needed.num_draws)), 0.8)
    within = abs(stats.norm.cdf(np.quantile(runs, 0.25, axis=1)) - 0.25) < 0.03
    assert within.mean() == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 500))


def test_raftery_lewis_reports_useless_pilots():
    with pytest.warns(SamplingWarning, match="would need 3,746"):
        raftery_lewis(autoregression(0, (1, 500), 0))
    with pytest.warns(SamplingWarning, match="No run length"):
        assert np.isnan(raftery_lewis(np.arange(4000)[None])).all()


def test_ebfmi():
    energy = autoregression(0, (4, 5000), 0.9)
    expected = arviz.bfmi(energy)
    np.testing.assert_allclose(ebfmi(energy), expected)
    np.testing.assert_allclose(ebfmi(energy), 2 * (1 - 0.9), atol=4 * 2 * np.sqrt(0.19 / 5000))


def test_expected_squared_jump():
    draws = autoregression(0, (20, 1000, 2), 0.9) * [1, 3]
    np.testing.assert_allclose(expected_squared_jump(draws), [0.2, 1.8], rtol=4 * np.sqrt(2 / 20_000))
    assert expected_squared_jump(np.array([[200, 0]], np.uint8)) == 40_000


@pytest.mark.parametrize("function", [gelman_rubin, geweke, ebfmi])
def test_degenerate_draws_get_nan(function):
    broken = np.full((3, 101, 3), 0.1)
    broken[:, 30, 1], broken[..., 2] = np.nan, np.arange(3)[:, None] / 7
    assert np.isnan(function(broken)).all()


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="two chains"):
        gelman_rubin(np.ones((1, 10)))
    with pytest.raises(ValueError, match="two draws"):
        ebfmi(np.ones((10, 1)))
    with pytest.raises(ValueError, match="probability must be one number"):
        raftery_lewis(np.eye(10), probability=[0.1, 0.9])
    with pytest.raises(ValueError, match="overlap"):
        geweke(np.eye(100), first=0.6)
    with pytest.raises(ValueError, match="10 draws in each part"):
        geweke(np.eye(50))
