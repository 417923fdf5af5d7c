import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import SamplingWarning
from mcjax.core import random
from mcjax.diagnostics import posterior_predictive, predictive_p_value
from tests.diagnostics.chains import autoregression

OBSERVED = np.array([1.5, -0.3, 2.4, 0.2, 3.0])


def simulate(position, key):
    return position["mean"] + random.normal(key, (5,), position["mean"].dtype)


def posterior(shape, dtype=float):
    """For a normal mean under a flat prior."""
    return {"mean": (OBSERVED.mean() + autoregression(0, shape, 0.5) / 5**0.5).astype(dtype)}


def test_replicates_follow_the_predictive_law(dtype):
    draws = posterior((4, 1000), dtype)
    replicates = np.asarray(posterior_predictive(simulate, draws, 0))
    assert replicates.dtype == dtype
    noise = replicates - draws["mean"][..., None]
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(noise.reshape(4, -1)) - np.eye(4)).max() < 4 / np.sqrt(5000)


def test_replicates_under_jit_and_for_a_part_of_the_draws():
    draws = posterior((4, 1000))
    part = jax.jit(lambda x, key: posterior_predictive(simulate, x, key))
    np.testing.assert_allclose(
        part({"mean": draws["mean"][:2, :7]}, jax.random.key(0)),
        posterior_predictive(simulate, draws, 0)[:2, :7],
    )


@pytest.mark.parametrize("shape", [(4, 1000), (4000, 1)])
def test_p_values_match_closed_forms(shape):
    draws = posterior(shape)
    replicates = posterior_predictive(simulate, draws, 1)
    plain = predictive_p_value(lambda y: jnp.stack([y[2], 5 * y.var()]), OBSERVED, replicates)
    exact = np.array([stats.norm.sf(2.4, OBSERVED.mean(), 1.2**0.5), stats.chi2.sf(5 * OBSERVED.var(), 4)])
    assert (abs(plain.mean - exact) < 4 * plain.standard_error).all()
    assert plain.standard_error[1] == pytest.approx(np.sqrt(exact[1] * (1 - exact[1]) / 4000), rel=0.2)

    def misfit(y, position):
        return {"squares": jnp.sum((y - position["mean"]) ** 2)}

    realised = predictive_p_value(misfit, OBSERVED.tolist(), replicates, draws=draws)
    exact = stats.norm.expect(lambda z: stats.chi2.sf(5 * OBSERVED.var() + z**2, 5), lb=-8, ub=8)
    assert realised.mean["squares"] == pytest.approx(exact, abs=4 * realised.standard_error["squares"])


def test_ties_count_and_errors_allow_for_autocorrelation():
    signs = autoregression(0, (4, 5000), 0.9) > 0
    estimate = predictive_p_value(jnp.positive, 1.0, signs.astype(float))
    assert estimate.mean == pytest.approx(signs.mean())
    time = 1 + 2 * np.sum(2 / np.pi * np.arcsin(0.9 ** np.arange(1, 200)))
    # Sokal's relative variance for τ, with a window of 60 lags; the error is its square root.
    assert estimate.standard_error == pytest.approx(np.sqrt(time / 80_000), rel=2 * np.sqrt(242 / 20_000))


def test_trouble_is_reported():
    replicates = np.ones((2, 10, 5))
    with pytest.warns(SamplingWarning, match="p-value of x is NaN"):
        assert np.isnan(predictive_p_value(jnp.mean, OBSERVED * np.nan, replicates).mean)
    with pytest.raises(ValueError, match="shaped like one replicate"):
        predictive_p_value(jnp.mean, OBSERVED[:3], replicates)
    with pytest.raises(ValueError, match="axes"):
        predictive_p_value(jnp.add, OBSERVED, replicates, draws=np.ones((2, 9)))
    with pytest.raises(ValueError, match="chain axis"):
        posterior_predictive(simulate, {"mean": np.ones(3)}, 0)
    with pytest.raises(TypeError, match="simulate is not traceable"):
        posterior_predictive(lambda x, key: float(x), np.ones((2, 3)), 0)
