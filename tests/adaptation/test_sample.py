import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from scipy import stats

import mcjax
from mcjax import constraints
from mcjax.core.metric import Dense, Diagonal, LowRank
from tests.adaptation.problems import Problem, log_gamma, mixed, normal, student
from tests.driver.tools import compilations

# A log-gamma's steep side makes a rare trajectory diverge. Every other warning is an error.
rare_divergences = pytest.mark.filterwarnings(r"ignore:\d\d? of [\d,]{6,} steps:mcjax.SamplingWarning")

SCALES = np.logspace(-3, 3, 6)
CORRELATED = np.linalg.cholesky(1e-4 * np.eye(6) + 0.9999)
HARD = {
    "scales": (np.diag(SCALES), 0.0),
    "correlations": (CORRELATED, 0.0),
    "both": (SCALES[:, None] * CORRELATED, 0.0),
    "far": (np.eye(6), np.array([1e4, -100, 300, -30, 1e3, 0])),
}


@pytest.mark.study_but_one
@rare_divergences
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("base", [log_gamma, student])
def test_hard_geometry_needs_no_tuning(base, name):
    problem = mixed(base, *HARD[name])
    problem.assert_matches(
        mcjax.sample(problem.logdensity, np.zeros(6), 0, num_draws=300).draws, least_ess=4000
    )


def test_a_nearly_normal_target_gets_single_antithetic_steps():
    problem = mixed(normal, *HARD["both"])
    result = mcjax.sample(problem.logdensity, np.zeros(6), 0, num_draws=300)
    assert (result.kernel.num_leapfrog, result.thin) == (1, 1)
    # A turn of 105° gives 1.7 effective draws for each one, where a quarter turn gives 1.
    problem.assert_matches(result.draws, least_ess=1.35 * 64 * 300)


def test_hard_geometry_in_float32(float32):
    problem = mixed(normal, SCALES[:, None] * CORRELATED, 30 * SCALES)
    draws = mcjax.sample(problem.logdensity, np.zeros(6), 0, num_draws=300).draws
    assert draws.dtype == np.float32
    problem.assert_matches(draws, least_ess=4000)


@pytest.mark.study_but_one
@rare_divergences
@pytest.mark.parametrize(("num_chains", "num_draws"), [(1, 3000), (8, 500), (10_000, 5)])
def test_any_number_of_chains(num_chains, num_draws):
    problem = mixed(log_gamma, np.array([[10.0]]))
    result = mcjax.sample(problem.logdensity, [0], 0, num_chains=num_chains, num_draws=num_draws)
    assert isinstance(result.kernel, {1: mcjax.NUTS, 8: mcjax.HMC, 10_000: mcjax.MAMS}[num_chains])
    problem.assert_matches(result.draws, least_ess=600)


@pytest.mark.study_but_one
@pytest.mark.parametrize(("method", "kind"), [("mala", mcjax.MALA), ("random_walk", mcjax.RandomWalk)])
def test_method_overrides_the_choice(method, kind):
    problem = mixed(log_gamma, np.array([[1.0, 0], [90, 10]]))
    result = mcjax.sample(problem.logdensity, np.zeros(2), 0, method=method, num_draws=300)
    assert isinstance(result.kernel, kind)
    problem.assert_matches(result.draws, least_ess=2000)


@pytest.mark.study
def test_ten_thousand_dimensions():
    problem = mixed(normal, np.logspace(-2, 2, 10_000))
    result = mcjax.sample(
        problem.logdensity, np.zeros(10_000), 0, num_chains=16, num_draws=100, num_warmup=150
    )
    assert isinstance(result.kernel.metric, Diagonal)
    problem.assert_matches(result.draws, least_ess=400)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("rank", "decades", "kind"), [(0, 2, Diagonal), (3, 2, LowRank), (3, -2, LowRank), (80, 2, Dense)]
)
def test_the_metric_follows_the_evidence(rank, decades, kind):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(80, 80)))[0][:, :rank]
    stretch = np.eye(80) + (directions * (np.logspace(decades, 0, rank, endpoint=False) - 1)) @ directions.T
    problem = mixed(normal, rng.uniform(0.1, 10, (80, 1)) * stretch)
    result = mcjax.sample(problem.logdensity, np.zeros(80), 0, num_draws=100)
    assert isinstance(result.kernel.metric, kind)
    assert result.kernel.num_leapfrog * result.thin <= 8
    problem.assert_matches(result.draws, least_ess=2000)


@pytest.mark.study
@rare_divergences
def test_constrained_draws_follow_their_natural_densities():
    alpha, eta = np.array([2.0, 5.0, 1.5]), 2.5

    def logdensity(x):
        lkj = jnp.sum((2 * eta - 2 + np.array([1, 0])) * jnp.log(jnp.diag(x["factor"])[1:]))
        share = (x["bounded"] - 2) / 3
        univariate = (
            2 * jnp.log(x["rate"]) - x["rate"] + jnp.log(share) + 3 * jnp.log1p(-share) - x["free"] ** 2
        )
        return lkj + univariate + jnp.sum((alpha - 1) * jnp.log(x["weights"])) + normal(x["sorted"])

    position = {
        "rate": 1,
        "bounded": 3,
        "weights": [0.2, 0.3, 0.5],
        "sorted": [0, 1],
        "factor": np.eye(3),
        "free": 0,
    }
    sets = {
        "rate": constraints.Positive(),
        "bounded": constraints.Interval(2, 5),
        "weights": constraints.Simplex(),
        "sorted": constraints.Ordered(),
        "factor": constraints.CorrelationCholesky(),
    }
    draws = mcjax.sample(logdensity, position, 0, constraints=sets, num_draws=500).draws
    correlations = (draws["factor"] @ draws["factor"].swapaxes(-1, -2))[..., [1, 2, 2], [0, 0, 1]]
    for values, mean, variance in [
        (draws["rate"], 3, 3),
        (draws["bounded"], *stats.beta(2, 4, 2, 3).stats()),
        (draws["weights"], stats.dirichlet(alpha).mean(), stats.dirichlet(alpha).var()),
        (draws["sorted"], np.array([-1, 1]) / math.pi**0.5, 1 - 1 / math.pi),
        (correlations, 0, 1 / (2 * eta + 2)),
    ]:
        Problem(None, mean, variance).assert_matches(values, least_ess=5000)


def two_modes(log_weight, widths, x):
    """Modes at ±1 in the first coordinate, and of different widths in all the others."""
    first = -(((x[0] - np.array([1, -1])) / 0.03) ** 2) / 2
    others = -(x[1:] @ x[1:]) / (2 * widths**2) - (len(x) - 1) * jnp.log(widths)
    return jax.nn.logsumexp(first + others + jnp.array([0, log_weight]))


@pytest.mark.study_but_one
@pytest.mark.parametrize(("log_weight", "widths"), [(0.0, [1, 1]), (-4.0, [1, 1]), (0.0, [1, 20])])
def test_a_mode_with_real_mass_is_kept_and_reported(log_weight, widths):
    with pytest.warns(mcjax.SamplingWarning) as caught:
        density = Partial(two_modes, log_weight, np.array(widths, float))
        result = mcjax.sample(density, np.zeros(30), 0, num_draws=100)
    assert 0.15 < (result.draws[..., 0] < 0).mean() < 0.85
    assert any("R-hat" in str(warning.message) for warning in caught)


def test_chains_in_a_mode_without_mass_are_rescued():
    result = mcjax.sample(Partial(two_modes, -1000.0, np.ones(2)), np.zeros(30), 0, num_draws=100)
    assert result.warmup.num_rescued > 0
    assert result.draws[..., 0].min() > 0


def test_a_funnel_and_a_short_run_are_reported():
    def funnel(x):
        return -(x[0] ** 2) / 18 - 2 * x[0] - jnp.exp(-x[0]) * x[1:] @ x[1:] / 2

    with pytest.warns(mcjax.SamplingWarning) as caught:
        mcjax.sample(funnel, np.zeros(5), 0, num_draws=100, method="hmc", reparameterise=False)
    messages = " ".join(str(warning.message) for warning in caught)
    assert len(caught) == 1 and "diverged" in messages and "target_acceptance" in messages
    assert "effective sample size" in messages
    assert {warning.filename for warning in caught} == {__file__}


def test_an_index_out_of_range_is_reported():
    def logdensity(means):
        return normal(means / 10) + normal(np.array([1.0, 5, 9]) - means[np.array([1, 2, 3])])

    with pytest.warns(mcjax.SamplingWarning) as caught:
        mcjax.sample(logdensity, np.zeros(3), 2, num_draws=20)
    assert any("index out of range" in str(warning.message) for warning in caught)


@pytest.mark.study
def test_nan_regions_poison_neither_starts_nor_tuning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mcjax.sample(lambda x: jnp.sum(jnp.log(x) - 1000 * x), np.full(8, 1e-3), 0, num_draws=300)
    assert any("NaN" in str(warning.message) for warning in caught)
    Problem(None, 2e-3, 2e-6).assert_matches(result.draws, least_ess=1000)


def test_inputs_agree_and_new_data_compiles_nothing():
    problem = mixed(normal, np.ones(3))
    clean = mcjax.sample(problem.logdensity, jnp.array([1.0, 0, 2]), jax.random.key(1), num_draws=20).draws
    for position, key in [
        ([1, 0, 2], 1),
        (pd.Series([1, 0, 2]), jax.random.PRNGKey(1)),
        (jnp.array([1, 0, 2]), 1),
    ]:
        np.testing.assert_array_equal(
            mcjax.sample(problem.logdensity, position, key, num_draws=20).draws, clean
        )
    other = mixed(normal, np.array([1e-2, 1, 1e2]), 7.0)
    with compilations() as seen:
        result = mcjax.sample(other.logdensity, np.zeros(3), 2, num_draws=150)
    assert not seen
    other.assert_matches(result.draws, least_ess=3000)


def test_streams_and_records_see_the_natural_scale():
    options = {"record": lambda state, info: state.position, "stream": mcjax.Stream(), "num_draws": 100}
    result = mcjax.sample(
        lambda x: -(jnp.log(x) ** 2) / 2, 1, 0, constraints=constraints.Positive(), **options
    )
    assert result.statistics.mean == pytest.approx(result.draws.mean())
    Problem(None, 1, 1).assert_matches(np.log(result.draws), least_ess=2000)


def stepped(x):
    return -jax.lax.while_loop(lambda y: y < 5, lambda y: y + 1, x**2)


@pytest.mark.parametrize(
    ("logdensity", "position", "options", "error", "message"),
    [
        (lambda x: -(x**2), [0, 0], {}, ValueError, "scalar"),
        (lambda x: stats.norm.logpdf(x), 0, {}, TypeError, "not traceable"),
        (stepped, 0, {}, ValueError, "gradient_free"),
        (lambda x: jnp.log(x - 10), 0, {}, ValueError, "not finite at position"),
        (normal, [0, np.nan], {}, ValueError, "position is not finite"),
        (normal, "0", {}, TypeError, "real numbers"),
        (normal, {"a": 0.0, "k": jnp.array(1)}, {}, TypeError, "k is an integer array"),
        (normal, 0, {"constraints": constraints.Positive()}, ValueError, "breaks its constraint"),
        (normal, 0, {"method": "gibbs"}, ValueError, "method"),
        (normal, 0, {"num_chains": 0}, ValueError, "num_chains"),
        (normal, np.zeros(50), {"num_draws": 10**9}, MemoryError, "GB"),
    ],
)
def test_bad_input_is_named(logdensity, position, options, error, message):
    with pytest.raises(error, match=message):
        mcjax.sample(logdensity, position, 0, **options)
