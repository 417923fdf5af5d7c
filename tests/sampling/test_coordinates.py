"""`sample` on a centred hierarchy, against quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import adaptation, diagnostics
from mcjax.constraints import Interval, Positive
from mcjax.driver import journal

Y, NOISE = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
START = {"effects": np.zeros(8), "mu": 0.0, "tau": 1.0}


def schools(p):
    prior = norm.logpdf(p["mu"], 0, 5) - p["tau"] / 5 + norm.logpdf(p["effects"], p["mu"], p["tau"]).sum()
    return prior + norm.logpdf(Y, p["effects"], NOISE).sum()


def assert_right(tau, least_ess=2000):
    """The moments of log τ, and the mass of a neck that plain HMC never enters."""
    grid = np.linspace(-14, 5, 600)
    logs = [
        stats.multivariate_normal(cov=np.diag(NOISE**2 + np.exp(2 * u)) + 25).logpdf(Y) + u - np.exp(u) / 5
        for u in grid
    ]
    weights = np.exp(logs) / np.exp(logs).sum()
    for function in (lambda u: u, np.square, lambda u: 1 / (1 + np.exp(3 * (u + 3)))):
        values = function(np.log(np.asarray(tau, float)))
        assert abs(values.mean() - weights @ function(grid)) < 4 * diagnostics.mcse_mean(values)
    assert diagnostics.ess_bulk(tau) > least_ess


def sample(**options):
    return mcjax.sample(schools, START, 0, **{"constraints": {"tau": Positive()}, "num_draws": 200} | options)


@pytest.mark.study
def test_a_centred_model_is_right_quiet_and_cheap_and_its_result_is_in_the_given_coordinates(dtype):
    result = sample()
    assert_right(result.draws["tau"])
    assert result.draws["tau"].dtype == dtype
    assert result.counts["num_gradients"].sum() < 30 * diagnostics.ess_tail(result.draws["tau"])
    assert "9 of 10 coordinates are standardised, given the scale tau" in repr(result)

    state, kernel = result.state, result.kernel
    np.testing.assert_allclose(np.exp(state.position["tau"]), result.draws["tau"][:, -1], rtol=1e-4)
    np.testing.assert_allclose(state.position["mu"], result.draws["mu"][:, -1], atol=1e-4)
    levels, gradients = jax.jit(jax.vmap(jax.value_and_grad(kernel.logdensity)))(state.position)
    np.testing.assert_allclose(state.logdensity, levels, rtol=1e-4)
    np.testing.assert_allclose(state.gradient["tau"], gradients["tau"], rtol=1e-3, atol=1e-3)
    assert kernel.step_size > 0.3 and kernel.metric.covariance.shape == (10, 10)
    if dtype == np.float64:
        assert_right(np.exp(mcjax.run(kernel, result.warmup.positions, 1, num_draws=200).draws["tau"]))
        assert jax.jit(jax.vmap(kernel))(state, jax.random.split(jax.random.key(0), 64))[1].accepted.any()
        assert "lp" in result.to_arviz()["sample_stats"]
        assert str(pickle.loads(pickle.dumps(result)).kernel.map) == str(result.warmup.map)


@pytest.mark.study
def test_a_ridge_regression_with_an_unknown_scale_is_right_in_its_neck():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 20)) + 2 * rng.normal(size=(40, 1))
    y = design @ rng.normal(0, 0.05, 20) + rng.normal(size=40)

    def ridge(x):
        prior = x[0] - jnp.exp(x[0]) + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()
        return prior + norm.logpdf(y, design @ x[1:]).sum()

    grid = np.linspace(-16, 2, 400)
    covariances = np.eye(40) + np.exp(2 * grid)[:, None, None] * (design @ design.T)
    logs = (
        np.array([stats.multivariate_normal(cov=each).logpdf(y) for each in covariances])
        + grid
        - np.exp(grid)
    )
    result = mcjax.sample(ridge, np.zeros(21), 0, num_draws=200)
    for power in (1, 2):
        values = result.draws[..., 0].astype(float) ** power
        assert abs(values.mean() - special.softmax(logs) @ grid**power) < 4 * diagnostics.mcse_mean(values)
    assert diagnostics.ess_tail(result.draws[..., 0]) > 1000


@pytest.mark.study
def test_a_record_sees_the_given_density_and_an_anchored_constraint_comes_back_plain():
    result = sample(
        constraints={"tau": Positive(), "mu": Interval(-1e3, 3e3)},
        record=lambda state, info: (state.position["tau"], state.logdensity),
    )
    assert_right(result.draws[0])
    np.testing.assert_allclose(result.draws[1][:, -1], result.state.logdensity)
    images = jax.vmap(result.kernel.map)(result.state.inner.position)
    np.testing.assert_allclose(images["mu"], result.state.position["mu"])
    np.testing.assert_allclose(jax.vmap(result.kernel.logdensity)(images), result.state.logdensity)


@pytest.mark.study
def test_a_callers_kernel_gets_a_map_only_if_asked():
    def method(logdensity):
        return mcjax.Barker(logdensity, 1.0)

    assert_right(sample(method=method, reparameterise=True, num_draws=400).draws["tau"], 1000)
    for options in {"method": method}, {"reparameterise": False, "method": "hmc"}:
        with pytest.warns(mcjax.SamplingWarning):
            assert not sample(num_draws=50, **options).warmup.map


def test_an_easy_posterior_gets_no_map_and_one_short_warm_up():
    warmup = mcjax.sample(lambda x: jnp.sum(2 * x - jnp.exp(x)), np.zeros(3), 0, num_draws=50).warmup
    assert (bool(warmup.map), warmup.num_steps) == (False, 39)


@pytest.mark.study
def test_a_numpyro_model_is_mapped():
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model():
        mu, tau = numpyro.sample("mu", laws.Normal(0, 5)), numpyro.sample("tau", laws.Exponential(0.2))
        effects = numpyro.sample("effects", laws.Normal(mu, tau).expand([8]))
        numpyro.sample("y", laws.Normal(effects, NOISE), obs=Y)

    adapted = mcjax.interop.NumPyroModel(model)
    assert_right(mcjax.sample(adapted, adapted.position, 0, num_draws=200).draws["tau"])


class Stop(adaptation.Rule):
    def __init__(self, after):
        self.left = after

    def update(self, memory, chains):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt
        return memory, {}


@pytest.mark.study
def test_a_checkpoint_resumes_to_the_same_draws_from_before_the_map_under_it_and_after_warm_up(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(journal, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(journal, "_REST_FACTOR", 0)
    whole = sample(rules=[*adaptation.RULES, Stop(0)])
    for after in 30, 28:  # in the window that is learned from, and then in the exploration under the map
        with pytest.raises(KeyboardInterrupt):
            sample(rules=[*adaptation.RULES, Stop(after)], checkpoint=tmp_path / "run")
    sample(rules=[*adaptation.RULES, Stop(0)], checkpoint=tmp_path / "run", num_draws=100)
    resumed = sample(rules=[*adaptation.RULES, Stop(0)], checkpoint=tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, (resumed.draws, resumed.state), (whole.draws, whole.state))
    assert (str(resumed.warmup.map), resumed.warmup.num_steps) == (
        str(whole.warmup.map),
        whole.warmup.num_steps,
    )
    np.testing.assert_array_equal(mcjax.load(tmp_path / "run").draws["tau"], whole.draws["tau"])
