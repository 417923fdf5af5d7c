"""One warning for a troubled run, with the true cause first."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mcjax
from mcjax import constraints
from tests.driver.tools import compilations

POSITIVE = {"constraints": constraints.Positive()}
DESIGN = np.random.default_rng(0).normal(size=(20, 2))


def said(call, *arguments, **options):
    """The one warning's text, or nothing."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, 0, **options)
    assert [warning.category for warning in caught] in ([], [mcjax.SamplingWarning])
    return "".join(str(warning.message) for warning in caught)


def sampled(logdensity, position, method="random_walk", **options):
    return said(mcjax.sample, logdensity, position, method=method, num_chains=16, num_draws=200, **options)


def collinear(b):
    return -jnp.sum((1 - DESIGN @ b[:2] - 2 * DESIGN[:, 0] * b[2]) ** 2) / 2


def separable(b):
    return jax.nn.log_sigmoid(np.sign(DESIGN @ [1, -1]) * (DESIGN @ b)).sum()


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("logdensity", "position", "method", "options", "where"),
    [
        (collinear, np.zeros(3), "random_walk", {}, "combination of x[0], x[2],"),
        (separable, np.zeros(2), "mala", {}, "combination of x[0], x[1],"),
        (lambda s: stats.norm.logpdf(2.0, 0, s), 1.0, "hmc", POSITIVE, "as x grows"),
        (
            lambda p: -(p["used"] ** 2),
            {"used": 0.0, "spare": 0.0},
            "mala",
            {"record": lambda state, info: state.position["used"]},
            "as spare moves either way",
        ),
    ],
)
def test_an_improper_density_is_called_improper(logdensity, position, method, options, where, dtype):
    message = sampled(logdensity, position, method, **options)
    assert message.startswith("The density seems improper") and where in message
    assert "step size" not in message and "float" not in message


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("logdensity", "options"),
    [
        (lambda x: stats.t.logpdf(x, 0.2), {}),
        (lambda x: stats.norm.logpdf(x, 0, 1e15), {}),
        (lambda x: stats.gamma.logpdf(x, 1e-3), POSITIVE),
        (lambda x: jnp.where(jnp.abs(x) < 700, 0.0, -jnp.inf), {}),
    ],
    ids=["heavy", "wide", "underflows", "walled"],
)
def test_a_proper_density_is_not(logdensity, options):
    message = said(mcjax.sample, logdensity, 1.0, method="mala", num_chains=16, num_draws=10, **options)
    assert "sample size" in message and "improper" not in message


def test_a_wall_is_named_once_with_each_callers_remedy():
    def half_normal(x):
        return jnp.where(x > 0, -(x**2) / 2, -jnp.inf)

    message = sampled(half_normal, 1.0, "hmc")
    assert message.count("constraints=") == 1 and "draws are valid" in message
    assert "diverged" not in message and "Transformed" not in message
    assert "Transformed" in said(mcjax.run, mcjax.HMC(half_normal, 0.3, 3), np.ones(4), num_draws=50)


@pytest.mark.parametrize("options", [{}, {"stream": mcjax.Stream()}])
def test_flags_are_counted_against_proposals(options):
    kernel = mcjax.StretchMove(lambda x: jnp.sum(jnp.log(x) - x))
    walkers = np.random.default_rng(0).uniform(size=(2, 10, 2))
    assert re.match(r"\d+ of 600 proposals", said(mcjax.run, kernel, walkers, num_draws=30, **options))


def cancelling(x):
    """A normal, from squares near 4e6 that float32 holds to 0.25."""
    return jnp.sum(2000 * x + 2e6 - (x + 2000) ** 2 / 2)


def test_rounding_with_no_other_sign_is_found(float32):
    starts = np.random.default_rng(0).normal(size=(16, 3))
    message = said(mcjax.run, mcjax.RandomWalk(cancelling, 1.0), starts)
    assert message.startswith("float32 rounds the log density") and "jax_enable_x64" in message
    points = np.random.default_rng(1).normal(size=(1000, 3)).astype(np.float32)
    truth = np.std(jax.jit(jax.vmap(cancelling))(points) + np.sum(points**2, 1) / 2)
    assert 0.5 < float(re.search(r"about ([\d.]+\d)", message)[1]) / truth < 2


def test_float64_mends_it():
    starts = np.random.default_rng(0).normal(size=(16, 3))
    assert not said(mcjax.run, mcjax.RandomWalk(cancelling, 1.0), starts)


def test_jumps_and_a_noisy_estimate_are_not_rounding(float32):
    starts = np.random.default_rng(0).normal(size=16)
    assert not said(mcjax.run, mcjax.RandomWalk(lambda x: -jnp.floor(2 * x**2), 1.0), starts)
    noisy = mcjax.PseudoMarginal(mcjax.RandomWalk(lambda x, key: jax.random.normal(key) - x**2, 1.0))
    assert not said(mcjax.run, noisy, starts)


@pytest.mark.study_but_one
@pytest.mark.parametrize("options", [{}, {"record": lambda state, info: state.position[0]}])
def test_a_posterior_narrower_than_the_grid_is_found(options, dtype):
    centre = np.array([0, 0.5 / np.finfo(dtype).eps])
    message = sampled(lambda x: -jnp.sum((x - centre) ** 2), centre, **options)
    assert message.startswith(f"{dtype} is too coarse for x[1]:") and "recentre" in message
    assert ("jax_enable_x64" in message) == (dtype == np.float32)


@pytest.mark.study
@pytest.mark.parametrize("options", [{}, {"stream": mcjax.Stream()}])
def test_the_natural_scale_can_be_the_coarse_one(options, float32):
    box = constraints.Interval(1e6, 1e6 + 0.5)
    assert sampled(lambda x: 0.0, 1e6 + 0.25, constraints=box, **options).startswith("float32 is too coarse")


def test_a_coordinate_that_never_moves_is_found_without_draws():
    kernel = mcjax.RandomWalk(lambda x: -1e20 * x @ x, 1.0)
    message = said(mcjax.run, kernel, np.full((4, 2), 1e-12), stream=mcjax.Stream())
    assert message.startswith("Chains never move in x[0], x[1]")


@pytest.mark.study
def test_constants_are_no_fault(float32):
    def near_identity(factor):  # Its last diagonal entry is 1 to within a few floats.
        return -((factor[1, 0] / 3e-4) ** 2) / 2

    assert not sampled(near_identity, np.eye(2), "hmc", constraints=constraints.CorrelationCholesky())
    assert not sampled(lambda x: -(x**2), 0.0, record=lambda state, info: 1.5)


def test_a_healthy_run_compiles_nothing_for_its_checks(float32, monkeypatch):
    seen = []

    def watched(evidence, diagnose=mcjax.sampling.sample.diagnose):
        with compilations() as compiled:
            diagnose(evidence)
        seen.append(compiled)

    monkeypatch.setattr(mcjax.sampling.sample, "diagnose", watched)
    assert not sampled(lambda x: stats.logistic.logpdf(x, 500, 30).sum(), np.zeros(3), "hmc")
    assert len(seen) == 1 and not seen[0]


def test_a_nan_that_only_float32_makes_is_put_down_to_it(float32):
    def logdensity(x):  # 1 - tanh(x)² is positive, but float32 makes it 0 beyond 9.
        return -((x - 7) ** 2) / 2 + 0 * jnp.log(1 - jnp.tanh(x) ** 2)

    starts = np.linspace(5, 7.5, 16)
    assert said(mcjax.run, mcjax.RandomWalk(logdensity, 1.0), starts).startswith("float32 makes")
    real = mcjax.RandomWalk(lambda x: -((x - 7) ** 2) / 2 + 0 * jnp.log(8 - x), 1.0)
    message = said(mcjax.run, real, starts)
    assert "met a NaN" in message and "float" not in message
