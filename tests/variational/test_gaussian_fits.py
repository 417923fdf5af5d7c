import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import mcjax
from mcjax import SamplingWarning
from mcjax.core.compilation import compiled
from mcjax.integration import evidence
from mcjax.variational import GaussianVI, ModeSearch, elbo, fit, laplace
from tests.integration.replicates import check, replicate

MEAN = np.array([1.0, -4.0, 10.0])
COVARIANCE = np.array([[1, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 1]]) * np.outer([1, 0.2, 5], [1, 0.2, 5])
START = {"a": 0.0, "b": [0.0, 0.0]}


def gaussian(position):
    step = jnp.append(position["a"], position["b"]) - MEAN
    return -step @ np.linalg.inv(COVARIANCE) @ step / 2


def flat(position):
    return np.append(position["a"], position["b"])


def log_gamma(shape, x):
    return shape * x - jnp.exp(x)


def test_the_elbo_covers():
    """For q = N(0, s²), the ELBO of 3x − eˣ is −exp(s²/2) plus the entropy."""
    estimates = replicate(lambda key: elbo(Partial(log_gamma, 3.0), dist.Normal(0, 0.5), key, num_draws=500))
    check(estimates, stats.norm(0, 0.5).entropy() - np.exp(0.125))
    with pytest.warns(SamplingWarning, match="ELBO is not finite"):
        elbo(jnp.log, dist.Normal(), 0)


def test_full_rank_recovers_a_gaussian_and_serves_as_a_proposal_and_a_start():
    result = fit(GaussianVI(gaussian, full_rank=True, metric=np.diag([2.0, 1.0, 3.0]) + 0.5), START, 0)
    q, log_evidence = result.approximation(), np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] / 2
    scales = np.sqrt(np.diag(COVARIANCE))
    assert np.abs((flat(result.position) - MEAN) / scales).max() < 0.02
    assert np.abs((q.covariance - COVARIANCE) / np.outer(scales, scales)).max() < 0.02
    assert result.objective[-1] == pytest.approx(log_evidence, abs=0.02)
    weighted = evidence(gaussian, q, 0)
    assert weighted.weight_effective_size > 9900 and weighted.log_evidence == pytest.approx(
        log_evidence, abs=0.002
    )
    starts = result.starts(0, 4000)
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (np.c_[starts["a"], starts["b"]] - MEAN).T)
    assert stats.kstest((white**2).sum(0), stats.chi2(3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(q.metric.covariance, q.covariance)


def test_mean_field_matches_the_conditional_variances():
    q = fit(GaussianVI(gaussian), START, 0).approximation()
    expected = np.diag(np.linalg.inv(COVARIANCE)) ** -0.5
    np.testing.assert_allclose(flat(q.sd), expected, rtol=0.03)
    assert np.abs((flat(q.mean) - MEAN) / expected).max() < 0.05


def test_constrained_targets_under_vmap_in_float32_with_another_optimizer(float32):
    """The best Gaussian for the log of a Gamma(a) variable has variance 1/a and mean log a − 1/(2a)."""

    def run(shape):
        kernel = GaussianVI(lambda x: (shape - 1) * jnp.log(x) - x, optimizer=optax.sgd(0.01, momentum=0.5))
        result = fit(kernel, 1.0, 0, constraints=mcjax.constraints.Positive())
        return result.approximation(), result.converged, result.position, result.starts(0, 4000)

    shapes = np.array([1, 4], np.float32)
    q, converged, centers, starts = jax.device_get(compiled(jax.vmap(run), shapes))
    np.testing.assert_allclose(np.log(centers), q.mean, atol=1e-6)
    assert stats.kstest(((np.log(starts) - q.mean[:, None]) / q.factor)[0], "norm").pvalue > 1e-4
    assert converged.all() and q.mean.dtype == np.float32
    np.testing.assert_allclose(q.factor[:, 0], shapes**-0.5, rtol=0.03)
    np.testing.assert_allclose(q.mean, np.log(shapes) - 0.5 / shapes, atol=0.03)


def normal_with_floor(center, scale, floor, x):
    return jnp.where(x > floor, -(((x - center) / scale) ** 2) / 2, -jnp.inf)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ((1e4, 1.0, -np.inf), "did not converge"),
        ((0.3, 1e-6, -np.inf), "did not converge"),
        ((0.0, 1.0, 0.0), "NaN or inf"),
    ],
)
def test_failed_fits_are_reported(target, message):
    with pytest.warns(SamplingWarning) as caught:
        fit(GaussianVI(Partial(normal_with_floor, *target)), 1.0, 0, max_steps=2048)
    assert message in str(caught[0].message)


def test_laplace_is_exact_for_a_gaussian():
    q = laplace(gaussian, START)
    np.testing.assert_allclose(flat(q.mean), MEAN, rtol=1e-8)
    np.testing.assert_allclose(q.covariance, COVARIANCE, atol=1e-10)
    assert q.converged and q.log_evidence == pytest.approx(np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] / 2)
    points = np.random.default_rng(0).normal(size=(4, 2, 3))
    found = jax.jit(q.log_prob)({"a": points[..., 0], "b": points[..., 1:]})
    np.testing.assert_allclose(found, stats.multivariate_normal(MEAN, COVARIANCE).logpdf(points), rtol=1e-7)


def family(power, slope, bend, x):
    return jnp.where(power == 0, 0, power * jnp.log(jnp.where(power == 0, 1, x))) + slope * x + bend * x**2


@pytest.mark.parametrize(("shape", "rate"), [(10.0, 1.0), (1000.0, 1e5), (50.0, 1e-4)])
def test_laplace_gives_stirlings_formula_though_steps_leave_the_support(shape, rate, dtype):
    q = laplace(Partial(family, shape, -rate, 0.0), 1.0)
    assert q.mean.dtype == dtype and q.mean == pytest.approx(shape / rate, rel=1e-3)
    exact = special.gammaln(shape + 1) - (shape + 1) * np.log(rate)
    assert q.log_evidence == pytest.approx(exact - 1 / (12 * shape), abs=2e-3)


def gamma_and_dirichlet(position):
    return (
        9 * jnp.log(position["rate"]) - 2 * position["rate"] + jnp.log(position["shares"]) @ np.array([5, 2])
    )


BOUNDED = {"rate": 1.0, "shares": [0.5, 0.5]}
CONSTRAINTS = {"rate": mcjax.constraints.Positive(), "shares": mcjax.constraints.Simplex()}


def test_laplace_with_constraints():
    """Gamma(10, 2) in its logarithm, and Beta(6, 3) in its log odds."""
    q = laplace(gamma_and_dirichlet, BOUNDED, constraints=CONSTRAINTS, optimizer=optax.sgd(0.05))
    np.testing.assert_allclose(np.diag(q.covariance), [1 / 10, 1 / 6 + 1 / 3])
    peak = 10 * np.log(5) - 10 + 6 * np.log(2 / 3) + 3 * np.log(1 / 3)
    assert q.log_evidence == pytest.approx(peak + np.log(2 * np.pi) + np.log(0.05) / 2)
    rates, shares = np.array([4.0, 7.0, -1.0]), np.array([0.3, 0.8, 0.5])
    center, found = jax.jit(lambda x: (q.position, q.log_prob(x)))(
        {"rate": rates, "shares": np.c_[shares, 1 - shares]}
    )
    np.testing.assert_allclose([center["rate"], *center["shares"].tolist()], [5, 2 / 3, 1 / 3])
    of_shares = stats.norm(np.log(2), 0.5**0.5).logpdf(special.logit(shares)) - np.log(shares * (1 - shares))
    np.testing.assert_allclose(found, stats.lognorm(0.1**0.5, scale=5).logpdf(rates) + of_shares)
    with pytest.raises(ValueError, match="inside its constraints"):
        laplace(gamma_and_dirichlet, BOUNDED | {"rate": -1.0}, constraints=CONSTRAINTS)


def test_what_is_no_maximum_is_named():
    with pytest.raises(ValueError, match="not negative definite"):
        laplace(Partial(family, 0.0, 0.0, 1.0), 0.0)
    with pytest.warns(SamplingWarning), pytest.raises(ValueError, match="not negative definite"):
        laplace(Partial(family, 0.0, 1.0, 0.0), 0.0)


def test_a_stalled_optimizer_has_not_converged():
    with pytest.warns(SamplingWarning, match="did not converge"):
        fit(ModeSearch(gaussian, optimizer=optax.sgd(1e-15)), START, max_steps=20)


def test_a_stall_in_a_wide_coordinate_is_no_convergence(float32):
    """The steps suit the first coordinate. In the second, five standard deviations out, they round to 0."""

    def uneven(x):
        return -((x[0] - 1) ** 2) / 2 - (x[1] / 1e4 - 6) ** 2 / 2

    with pytest.warns(SamplingWarning, match="did not converge"):
        fit(ModeSearch(uneven, optimizer=optax.sgd(0.5)), [0.0, 1e4], max_steps=100)


def test_a_scale_that_has_barely_moved_has_not_converged():
    kernel = GaussianVI(Partial(normal_with_floor, 0.0, 10.0, -np.inf), optimizer=optax.sgd(1e-6))
    with pytest.warns(SamplingWarning, match="did not converge"):
        fit(kernel, 0.0, 0, max_steps=2048)


def test_the_common_driver_runs_the_same_steps():
    kernel = ModeSearch(Partial(log_gamma, 3.0), optimizer=optax.sgd(0.2))
    result = mcjax.run(kernel, np.array([-1.0, 2.0]), 0, num_draws=100)
    np.testing.assert_allclose(result.draws[:, 0], [-1 + 0.2 * (3 - np.exp(-1)), 2 + 0.2 * (3 - np.exp(2))])
    np.testing.assert_allclose(result.draws[:, -1], np.log(3))
    assert result.info.converged[:, -1].all() and not result.info.converged[:, 0].any()


def test_bad_arguments():
    with pytest.raises(TypeError, match="GaussianVI"):
        fit(gaussian, START)
    with pytest.raises(TypeError, match="Give fit a key"):
        fit(GaussianVI(gaussian), START)
    with pytest.raises(TypeError, match="constraints is for GaussianVI and ModeSearch"):
        fit(mcjax.targets.Linkage().kernel(), 0.5, constraints=mcjax.constraints.Positive())
    with pytest.raises(TypeError, match="optimizer must come from optax"):
        GaussianVI(gaussian, optimizer=optax.adam)
