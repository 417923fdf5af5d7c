import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import mcjax
from mcjax.__main__ import EFFECTS, ERRORS
from mcjax.interop import PyMCModel
from tests.interop.means import assert_mean

COUNTS, PARTS = np.array([4, 5, 1, 0, 3]), ["a", "b", "c"]


def counting():
    with pm.Model(coords={"part": PARTS, "day": np.arange(10, 15)}) as model:
        rate = pm.Gamma("rate", 2.0, 1.0)
        below = pm.Uniform("below", 0, rate)  # its support depends on another variable
        pm.Dirichlet("parts", np.arange(1.0, 4.0), dims="part")
        pm.Deterministic("share", below / rate)
        pm.Potential("tilt", -rate)
        hours = pm.Data("hours", np.arange(1.0, 6.0), dims="day")
        pm.Poisson("counts", rate * hours, observed=pm.Data("seen", COUNTS), dims="day")
    return model


def sample(model, **options):
    posterior = PyMCModel(model)
    return mcjax.sample(posterior, posterior.position, 0, **{"num_draws": 200} | options)


@pytest.fixture(scope="module")
def result():
    model = counting()
    result = sample(model)
    pm.set_data({"seen": 0 * COUNTS, "hours": np.ones(5)}, model)  # which must change nothing below
    return result


@pytest.mark.study
def test_draws_are_on_the_natural_scale(result):
    exact = {"rate": 15 / 17, "below": 15 / 34, "share": 1 / 2, "parts": np.array([1, 2, 3]) / 6}
    jax.tree.map(assert_mean, result.draws, exact)


def test_arviz_gets_every_group_with_the_models_axes(result):
    converted, rate = result.to_arviz(), result.draws["rate"][..., None]
    assert list(converted["posterior"]["parts"]["part"]) == PARTS
    for group in "log_likelihood", "posterior_predictive", "observed_data":
        assert list(converted[group]["counts"]["day"]) == list(range(10, 15))
    np.testing.assert_array_equal(converted["observed_data"]["counts"], COUNTS)
    means = rate * converted["constant_data"]["hours"].values
    pointwise = stats.poisson(rate * np.arange(1, 6)).logpmf(COUNTS)
    np.testing.assert_allclose(converted["log_likelihood"]["counts"], pointwise, rtol=1e-6)
    errors = converted["posterior_predictive"]["counts"].values - means
    assert_mean(errors, 0)
    assert_mean(errors**2 / means, 1)
    parts = stats.dirichlet([1, 2, 3]).logpdf(result.draws["parts"][0].T)
    prior = (stats.gamma(2).logpdf(rate) - np.log(rate) - rate)[0, :, 0] + parts
    np.testing.assert_allclose(converted["sample_stats"]["lp"][0], prior + pointwise[0].sum(1), rtol=1e-6)


def test_dims_stay_where_the_draws_have_them(result, tmp_path):
    posterior, options = result.kernel.logdensity, {"log_likelihood": False, "posterior_predictive": False}
    result.save(tmp_path / "result")
    loaded = mcjax.load(tmp_path / "result").to_arviz(model=posterior, **options)
    assert loaded["posterior"]["parts"].dims[2:] == ("part",)
    free = mcjax.run(mcjax.RandomWalk(posterior, 0.1), result.state.position, 0, num_draws=2).to_arviz(
        **options
    )
    assert free["posterior"]["parts"].shape[2:] == (2,)
    assert free["observed_data"]["counts"].dims == ("day",)


@pytest.mark.study
def test_a_centred_hierarchical_model_loses_its_funnel(float32):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    posterior = PyMCModel(model)
    jax.config.update("jax_enable_x64", False)  # again, in case this was PyTensor's first use of JAX
    result = mcjax.sample(posterior, posterior.position, 0, num_draws=500)
    assert "given the scale tau" in str(result.warmup.map)
    assert result.draws["tau"].dtype == np.float32
    tau = np.linspace(1e-4, 300, 100_000)
    precisions = 1 / (ERRORS**2 + tau[:, None] ** 2)
    total, weighted = precisions.sum(1) + 1 / 25, precisions @ EFFECTS
    evidence = np.sqrt(precisions.prod(1) / total) * np.exp(
        (weighted**2 / total - precisions @ EFFECTS**2) / 2
    )
    weights = evidence / (25 + tau**2) / np.sum(evidence / (25 + tau**2))
    assert_mean(result.draws["tau"], weights @ tau)
    assert_mean(1.0 * (result.draws["tau"] < 0.2), weights @ (tau < 0.2))


@pytest.mark.study
def test_discrete_variables_are_summed_out_or_walked():
    seen = np.tile([0, 2, 0, 1], 3)
    with pm.Model() as model:
        present = pm.Bernoulli("present", 0.6, shape=12)
        pm.Binomial("seen", 3, present * pm.Beta("p", 2, 2), observed=seen)
        pm.Binomial("caught", pm.Poisson("n", 2.0), 0.25, observed=5)  # which rules out PyMC's own start
    assert set(PyMCModel(model).position) == {"p", "n"}
    draws, p = sample(model).draws, np.linspace(0, 1, 2001)[1:-1, None]
    there = 0.6 * stats.binom(3, p).pmf(seen)
    either = there + 0.4 * (seen == 0)
    weights = (p * (1 - p))[:, 0] * either.prod(1)
    weights /= weights.sum()
    assert_mean(draws["p"], weights @ p[:, 0])
    assert_mean(1.0 * draws["present"][..., 0], weights @ (there / either)[:, 0])
    assert (draws["present"][..., 1] == 1).all()
    assert_mean(1.0 * draws["n"], 5 + 1.5)


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("p", 0.5), observed=[1, 1])
    posterior = PyMCModel(model)
    assert posterior({"p": 0.9}) == pytest.approx(stats.norm(0.5).logpdf(0.9) + 2 * np.log(0.9))
    assert posterior({"p": 1.1}) == -np.inf


@pytest.mark.study
def test_replicates_that_jax_cannot_draw_come_from_pymc():
    with pm.Model() as model:
        pm.TruncatedNormal("y", pm.Normal("mean"), 1.0, lower=0, observed=[0.5, 2.0])
    result = mcjax.run(mcjax.RandomWalk(PyMCModel(model), 1.0), {"mean": np.zeros(4)}, 0, num_draws=100)
    first, again = (result.to_arviz()["posterior_predictive"]["y"].values for _ in range(2))
    np.testing.assert_array_equal(first, again)
    mean = result.draws["mean"][..., None]
    assert stats.kstest(stats.truncnorm(-mean, np.inf, mean).cdf(first).ravel(), "uniform").pvalue > 1e-3


@wrap_py([pt.dscalar], [pt.dscalar])
def opaque(x):
    return x


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: None, ValueError, "no free variables"),
        (lambda: pm.Multinomial("k", 3, [0.5, 0.5]), ValueError, "'k' is a vector of counts"),
        (lambda: pm.Potential("f", opaque(pm.Normal("x"))), TypeError, "cannot translate to JAX"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(ERRORS, batch_size=2), total_size=8),
            ValueError,
            "random density",
        ),
    ],
)
def test_unusable_models_are_refused(build, error, message):
    with pm.Model() as model:
        build()
    with pytest.raises(error, match=message):
        PyMCModel(model)


def test_misuse_is_explained(monkeypatch):
    with pytest.raises(TypeError, match="must be a pymc.Model"):
        PyMCModel(counting)
    monkeypatch.setitem(sys.modules, "pymc", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pymc"):
        PyMCModel(None)


@pytest.mark.study
def test_pymcs_back_end_does_not_split_the_cpu():
    script = """
        import os, jax, mcjax, pymc as pm
        with pm.Model() as model:
            pm.Normal("x")
        position = mcjax.interop.PyMCModel(model).position
        print(jax.device_count("cpu"), os.environ.get("XLA_FLAGS"), position["x"].dtype)
    """
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["1", "None", "float64"]
