import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import integrate, optimize, special, stats

from mcjax import SamplingWarning
from mcjax.targets import (
    GaussianMixture,
    Linkage,
    MixtureLikelihood,
    MixtureMeanField,
    NormalMeanField,
    NormalModel,
)
from mcjax.variational import CAVI, EM, MonteCarloEM, NumericalMStep, elbo, fit

LINKAGE = Linkage()


def never_falls(objective):
    return len(objective) > 2 and np.all(np.diff(objective) > -1e-10)


def clusters(seed):
    generator = np.random.default_rng(seed)
    return np.append(generator.normal(-2, 0.5, 60), generator.normal(2, 1.5, 140))


def test_linkage_converges_to_the_known_value(dtype):
    result = fit(LINKAGE.kernel(), 0.5)
    assert result.position.dtype == dtype and result.converged
    assert result.position == pytest.approx(0.6268215, abs=1e-7 if dtype == np.float64 else 2e-6)


@given(st.lists(st.integers(1, 500), min_size=4, max_size=4), st.floats(0.01, 0.99))
def test_em_climbs_to_the_maximum_for_any_counts(counts, start):
    model = Linkage(counts)
    result = fit(model.kernel(), start)
    assert np.all(np.diff(result.objective) > -1e-10)
    assert result.position == pytest.approx(model.maximum_likelihood, abs=1e-7)


def approach(rate, limit, x):
    return limit + rate * (x - limit)


def distance(limit, x):
    return -jnp.sum((x - limit) ** 2)


@pytest.mark.parametrize(
    ("rate", "start", "limit", "error"),
    [(0.99, 2e-6, 1e-6, 1e-10), (0.99, 1.0, 1e-4, 1e-8), (0.999, 2.0, 1.0, 3e-4), (0.9, 1.0, 0.0, 1e-11)],
)
def test_slow_fits_in_float32_go_on_at_any_scale(rate, start, limit, error, float32):
    kernel = EM(Partial(distance, limit), Partial(approach, rate, limit), keep)
    assert abs(fit(kernel, start).position - limit) < error


def keep(expected, x):
    return expected


def test_rounding_that_never_settles_is_convergence(float32):
    result = fit(EM(Partial(distance, 0.0), Partial(approach, -1.0, 0.0), keep), 1e-7)
    assert result.converged and result.num_steps == 2


def test_an_em_fit_has_the_observed_information():
    theta = LINKAGE.maximum_likelihood
    information = 125 / (2 + theta) ** 2 + 38 / (1 - theta) ** 2 + 34 / theta**2
    assert fit(LINKAGE.kernel(), 0.5).approximation().factor[0, 0] == pytest.approx(information**-0.5)


def complete(theta, missing):
    return jnp.mean((missing + 34) * jnp.log(theta) + 38 * jnp.log1p(-theta))


def test_the_m_step_by_optax():
    result = fit(EM(LINKAGE.loglikelihood, LINKAGE.e_step, NumericalMStep(complete)), 0.1)
    assert never_falls(result.objective) and result.position == pytest.approx(0.6268215, abs=1e-6)


def test_an_m_step_that_cannot_climb_is_no_convergence():
    step = NumericalMStep(complete, optimizer=optax.sgd(10.0))
    with pytest.warns(SamplingWarning, match="NaN or infinite"):
        assert not fit(EM(LINKAGE.loglikelihood, LINKAGE.e_step, step), 0.1).converged


def test_monte_carlo_em():
    def m_step(draws, theta):
        return LINKAGE.m_step(draws.mean(), theta)

    def draw_missing(theta, key):
        return (jax.random.uniform(key, (125,)) < theta / (2 + theta)).sum()

    result = fit(MonteCarloEM(draw_missing, m_step, loglikelihood=LINKAGE.loglikelihood), 0.1, 0)
    jitter = 38 / 101.8**2 * np.sqrt(125 * 0.2386 * 0.7614 / 100)  # dθ/dz × the sd of the mean of z
    assert abs(result.position - 0.6268215) < 4 * jitter / np.sqrt(result.num_steps / 2) / (1 - 0.133)
    assert (np.diff(result.objective) < 0).any() and not result.decreased


def test_mixture_em_reaches_scipys_maximum():
    data = clusters(0)
    model = MixtureLikelihood(data, 2)
    result = fit(model.kernel(), model.initial_position)

    def loss(x):
        joint = stats.norm(x[:2], np.exp(x[2:4])).logpdf(data[:, None]) + special.log_expit([-x[4], x[4]])
        return -special.logsumexp(joint, axis=1).sum()

    best = optimize.minimize(loss, [-2, 2, 0, 0, 0])
    found = np.concatenate([result.position[name] for name in ("means", "log_scales", "log_odds")])
    assert never_falls(result.objective) and result.objective[-1] == pytest.approx(-best.fun)
    np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_the_normal_elbo_is_the_integral_and_a_tight_bound():
    data = np.array([1.0, 2.5, 0.3, 6.0, 2.2, 1.9])
    model = NormalModel(data, prior_mean=-1, prior_scale=2, prior_shape=2, prior_rate=3)
    worked = NormalMeanField(model)
    result = fit(worked.kernel(), worked.initial_position)
    estimate = elbo(model.logdensity, result.approximation(), 0)
    assert never_falls(result.objective)
    assert abs(estimate.mean - result.objective[-1]) < 4 * estimate.standard_error

    def marginal(tau):
        return (
            stats.multivariate_normal(-np.ones(6), np.eye(6) / tau + 4).pdf(data)
            * stats.gamma(2).pdf(3 * tau)
            * 3
        )

    assert 0 < np.log(integrate.quad(marginal, 0, 10, epsabs=0)[0]) - result.objective[-1] < 0.2
    assert_stationary(worked.elbo, result.position)


def assert_stationary(bound, factors, skip=()):
    slopes = jax.jit(jax.grad(bound))(factors)
    assert (
        max(np.abs(leaf).max() for name in set(slopes) - set(skip) for leaf in jax.tree.leaves(slopes[name]))
        < 1e-6
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_mixture_cavi_never_lowers_the_elbo(seed):
    worked = MixtureMeanField(GaussianMixture(clusters(seed), 3))
    assert never_falls(fit(worked.kernel(), worked.initial_position).objective)


def test_the_mixture_elbo_is_the_integral_and_is_maximised():
    data = clusters(0)
    model = GaussianMixture(data, 3)
    worked = MixtureMeanField(model)
    result = fit(worked.kernel(), worked.initial_position)
    q, generator = jax.tree.map(np.asarray, result.position), np.random.default_rng(0)
    laws = (
        stats.norm(q["means"]["center"], q["means"]["scale"]),
        stats.gamma(q["precisions"]["shape"], scale=1 / q["precisions"]["rate"]),
    )
    means, precisions = (law.rvs((4000, 3), generator) for law in laws)
    weights = generator.dirichlet(q["weights"], 4000)
    joint = np.log(weights[:, None]) + stats.norm(means[:, None], precisions[:, None] ** -0.5).logpdf(
        data[:, None]
    )
    terms = (q["labels"] * joint + special.entr(q["labels"])).sum((1, 2))
    terms += np.log(2) - stats.dirichlet(q["weights"]).logpdf(weights.T)
    terms += (stats.norm(model.prior_mean, model.prior_scale).logpdf(means) - laws[0].logpdf(means)).sum(1)
    terms += (stats.gamma(2, scale=1 / model.prior_rate).logpdf(precisions) - laws[1].logpdf(precisions)).sum(
        1
    )
    assert abs(terms.mean() - result.objective[-1]) < 4 * stats.sem(terms) + 1e-6
    assert_stationary(worked.elbo, result.position, skip=["labels"])
    starts = result.starts(0, 2)
    assert np.isfinite(jax.jit(jax.vmap(model.logdensity))(starts)).all()


def test_updates_run_in_the_order_given_and_wrong_ones_are_caught():
    kernel = CAVI(lambda q: -(q["a"] ** 2), {"b": lambda q: 1.0, "a": lambda q: 2 * q["b"]})
    with pytest.warns(SamplingWarning, match="lowered its objective in 1 of 2"):
        result = fit(kernel, {"a": 0.0, "b": 0.0})
    assert result.objective[0] == -4
    with pytest.raises(ValueError, match="make_approximation="):
        result.starts(0, 4)
    with pytest.raises(ValueError, match="starting parameters"):
        fit(kernel, {"a": 0.0})
    with pytest.raises(ValueError, match=r"updates\['a'\] must return"):
        fit(dataclasses.replace(kernel, updates={"a": lambda q: jnp.zeros(2)}), {"a": 0.0})
