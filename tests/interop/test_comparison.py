"""LOO and model comparison from mcjax's draws, beside the peers' own runs and the exact answer."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from scipy import stats

import mcjax
from mcjax.interop import NumPyroModel, PyMCModel
from tests.interop.means import assert_mean

X = np.linspace(-1, 1, 30)
Y = 0.5 + 0.8 * X + np.random.default_rng(0).normal(size=30)
DESIGNS = {"flat": np.ones((30, 1)), "sloped": np.column_stack([np.ones(30), X])}
NUM_DRAWS = 2000  # in a peer's run


def regression(design, y):
    weights = numpyro.sample("weights", dist.Normal(0, 2).expand([design.shape[1]]))
    numpyro.sample("y", dist.Normal(design @ weights), obs=y)


def with_numpyro(design):
    peer = MCMC(NUTS(regression), num_warmup=200, num_samples=NUM_DRAWS, progress_bar=False)
    peer.run(jax.random.key(0), design, Y)
    return NumPyroModel(regression, design, Y), arviz.from_numpyro(peer, log_likelihood=True)


def with_pymc(design):
    with pm.Model() as model, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        pm.Normal("y", design @ pm.Normal("weights", 0, 2, shape=design.shape[1]), observed=Y)
        options = {"progressbar": False, "compute_convergence_checks": False}
        peer = pm.sample(NUM_DRAWS, tune=200, chains=1, random_seed=0, **options)
        pm.compute_log_likelihood(peer, progressbar=False)
    return PyMCModel(model), peer


def exact_loo(design):
    precision = np.linalg.inv(4 * design @ design.T + np.eye(30))
    return stats.norm(0, np.diag(precision) ** -0.5).logpdf(precision @ Y / np.diag(precision)).sum()


def elpd_and_error(converted):
    """The Monte Carlo error is by the delta method, from the raw importance ratios."""
    ratios = np.exp(-converted["log_likelihood"]["y"].values)
    error = mcjax.diagnostics.mcse_mean((ratios / ratios.mean((0, 1))).sum(2))
    found = arviz.loo(converted)
    return float(found.elpd_loo if arviz.__version__.startswith("0.") else found.elpd), error


@pytest.mark.parametrize("fit", [pytest.param(with_numpyro, marks=pytest.mark.study), with_pymc])
def test_loo_and_compare_agree_with_the_peers_run(fit):
    ours, theirs, errors = {}, {}, []
    for name, design in DESIGNS.items():
        posterior, theirs[name] = fit(design)
        ours[name] = mcjax.sample(posterior, posterior.position, 0, num_draws=200).to_arviz()
        (elpd, error), (peer, peer_error) = elpd_and_error(ours[name]), elpd_and_error(theirs[name])
        errors += [error, peer_error]
        assert elpd == pytest.approx(exact_loo(design), abs=4 * error)
        assert elpd == pytest.approx(peer, abs=4 * np.hypot(error, peer_error))
        assert ours[name]["observed_data"]["y"].equals(theirs[name]["observed_data"]["y"])
    unrounded = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}
    found, expected = arviz.compare(ours, **unrounded), arviz.compare(theirs, **unrounded)
    assert list(found.index) == list(expected.index) == ["sloped", "flat"]
    np.testing.assert_allclose(found["elpd_diff"], expected["elpd_diff"], atol=4 * np.linalg.norm(errors))


def series(y):
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
    numpyro.factor("tilt", -scale)
    numpyro.sample("first", dist.Normal(0, scale), obs=y[:3])  # with no plate

    def step(last, now):
        return numpyro.sample("later", dist.Normal(last / 2, scale), obs=now), None

    scan(step, y[2], y[3:])


def assert_groups(converted, scale):
    scale, means = scale[..., None], {"first": np.zeros(3), "later": Y[2:5] / 2}
    assert set(converted["log_likelihood"].data_vars) == set(converted["observed_data"].data_vars) == {*means}
    for (name, mean), y in zip(means.items(), (Y[:3], Y[3:6]), strict=True):
        np.testing.assert_array_equal(converted["observed_data"][name], y)
        np.testing.assert_allclose(converted["log_likelihood"][name], stats.norm(mean, scale).logpdf(y))
    replicates = [(converted["posterior_predictive"][name].values - means[name]) / scale for name in means]
    noise = np.concatenate(replicates, -1)
    assert_mean((noise[..., None] * noise[..., None, :]).reshape(*noise.shape[:2], -1), np.eye(6).ravel())


@pytest.mark.study
def test_a_numpyro_models_groups_after_sample_run_and_load(tmp_path):
    posterior = NumPyroModel(series, Y[:6])
    result = mcjax.sample(posterior, posterior.position, 0, num_draws=100, checkpoint=tmp_path / "sample")
    assert_groups(result.to_arviz(), result.draws["scale"])
    assert_groups(mcjax.load(tmp_path / "sample").to_arviz(model=posterior), result.draws["scale"])
    with pytest.raises(ValueError, match="holds none"):
        mcjax.load(tmp_path / "sample").to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match=r"latent variables \['weights'\], but the draws do not"):
        result.to_arviz(model=NumPyroModel(regression, DESIGNS["flat"], Y))

    kernel, starts = mcjax.RandomWalk(posterior, 0.5), {"scale": np.zeros(16)}
    result = mcjax.run(kernel, starts, 0, num_draws=400, checkpoint=tmp_path / "run")
    assert_groups(result.to_arviz(), np.exp(result.draws["scale"]))
    assert_groups(mcjax.load(tmp_path / "run").to_arviz(model=posterior), np.exp(result.draws["scale"]))


def test_groups_are_left_out_on_request_or_with_a_reason(monkeypatch):
    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean), obs=Y)
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()), obs=1.0)

    result = mcjax.run(mcjax.RandomWalk(NumPyroModel(model), 0.5), {"mean": np.zeros(2)}, 0, num_draws=10)
    with pytest.warns(mcjax.SamplingWarning, match="posterior_predictive is left out.*'flat'"):
        assert not hasattr(result.to_arviz(), "posterior_predictive")
    with pytest.raises(NotImplementedError, match="'flat'"):
        result.to_arviz(posterior_predictive=True)
    monkeypatch.setattr("mcjax.driver.groups.MOST_UNASKED", 2 * 10 * 31 * 8 - 1)
    with pytest.warns(mcjax.SamplingWarning, match="log_likelihood is left out.*thin=2"):
        assert not hasattr(result.to_arviz(posterior_predictive=False), "log_likelihood")
    for option in {"thin": 2}, {"log_likelihood": True}:
        converted = result.to_arviz(posterior_predictive=False, observed_data=False, **option)
        assert hasattr(converted, "log_likelihood") and not hasattr(converted, "observed_data")


def test_a_model_that_lacks_a_sampled_variable_is_pointed_out():
    def model(x, sloped):
        slope = numpyro.sample("slope", dist.Normal()) if sloped else 0
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()) + slope * x), obs=Y)

    posterior = NumPyroModel(model, X, True)
    result = mcjax.sample(posterior, posterior.position, 0, num_draws=50)
    result.to_arviz(model=NumPyroModel(model, 2 * X, True))  # other data, for predictions
    with pytest.warns(mcjax.SamplingWarning, match=r"\['slope'\], but model does not"):
        converted = result.to_arviz(model=NumPyroModel(model, X, False))
    with pytest.raises(TypeError, match="ArviZ's form"):
        mcjax.plot.forest(converted)


def test_a_bare_model_is_shown_its_wrapper():
    with pytest.raises(TypeError, match="interop.PyMCModel"):
        mcjax.sample(pm.Model(), {}, 0)
    with pytest.raises(AssertionError, match="interop.NumPyroModel"):
        mcjax.sample(lambda data: numpyro.sample("x", dist.Normal()), {"x": 0.0}, 0)
