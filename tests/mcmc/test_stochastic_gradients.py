"""SGHMC and control variates, against their exact laws on linear models and their bias on a skewed one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

import mcjax
from mcjax.testing import check_invariance
from tests.mcmc.cases import assert_mean, walk

RNG = np.random.default_rng(0)
Y, X = RNG.exponential(size=53), RNG.normal(size=53)
COUNTS = RNG.poisson(2.0, size=53).astype(float)


def flat(_):
    return 0.0


def location(mean, y):
    return -((y - mean) ** 2) / 2


def test_sghmc_solves_its_lyapunov_equation():
    h, friction, batch, scale = 0.7, 1.5, 20, 0.12
    kernel = mcjax.SGHMC(flat, location, Y, h, batch, friction=friction, metric=[scale**2])
    keep, stiffness, noise = np.exp(-friction * h), 53 * scale**2, (53 * scale) ** 2 * Y.var() / batch
    drift, kick = np.array([[1, h / 2], [0, 1]]), h / 2 * (1 + keep)
    transition = drift @ [[1, 0], [-kick * stiffness, keep]] @ drift
    shock = drift @ np.diag([0, 1 - keep**2 + kick**2 * noise]) @ drift.T
    covariance = linalg.solve_discrete_lyapunov(transition, shock)
    white = (walk(kernel, np.ones(1000), 200).draws[:, 50:] - Y.mean()) / scale
    moments = np.stack([white[:, 1:] ** 2, white[:, 1:] * white[:, :-1]], -1)
    assert_mean(moments, [covariance[0, 0], (transition @ covariance)[0, 0]])
    assert covariance[0, 0] * stiffness - 1 == pytest.approx(h * noise / (2 * friction), rel=0.15)  # the docs


@mcjax.pytree_dataclass
class Uncorrected(mcjax.SGHMC):
    """The batch's slope at the centre is taken away, but that of all the data is not put back."""

    def _slope_of_all_rows(self):
        return jnp.zeros(1)


@pytest.mark.parametrize(
    ("kind", "centre", "is_exact"),
    [(mcjax.SGHMC, 3.0, True), (mcjax.SGHMC, None, False), (Uncorrected, 3.0, False)],
)
def test_a_centre_makes_sghmc_exact_for_a_normal_mean(kind, centre, is_exact):
    """Every row has the same curvature, so no noise is left; and the splitting keeps a Gaussian."""
    h = 0.8

    def init(position, key):  # the splitting's own law for the momentum
        state = kernel.init(position, key)
        return state._replace(momentum=state.momentum / (1 - h**2 / 4) ** 0.5)

    def draw(key):
        return Y.mean() + jax.random.normal(key) / 53**0.5

    kernel = kind(flat, location, Y, h, 5, metric=[1 / 53], centre=centre)
    report = check_invariance(kernel, draw, 0, num_chains=20_000, num_steps=10, init=init)
    assert report.passed == is_exact and report.p_value is not None, report


def test_controlled_sgld_in_a_block_has_its_exact_law_on_a_regression():
    """The noise left is (slope − centre) times the batch's error in Σ x². The intercept stays at 1."""
    h, batch, centre = 0.004, 3, 0.5

    def loglikelihood(p, row):
        return location(p["intercept"] + p["slope"] * row["x"], row["y"])

    kernel = mcjax.SGLD(
        flat, loglikelihood, {"x": X, "y": Y}, h, batch, centre={"intercept": 1, "slope": centre}
    )
    mean, noise = X @ (Y - 1) / (X @ X), (h * 53) ** 2 * np.var(X**2) / batch
    variance = (2 * h + noise * (mean - centre) ** 2) / (1 - (1 - h * X @ X) ** 2 - noise)
    starts = {"intercept": np.ones(1000), "slope": np.zeros(1000)}
    errors = walk(mcjax.Block(kernel, "slope"), starts, 250).draws["slope"][:, 50:] - mean
    assert_mean(np.stack([errors, errors**2], -1), [0, variance])


def test_the_bias_of_sghmc_is_of_second_order(float32):
    """With no noise, the gradient g averages 0 at x ± h p / 2. So at x it averages −h² g″ / 8 + O(h⁴)."""
    steps = np.array([0.15, 0.3])

    def gradients(h, key):
        kernel = mcjax.SGHMC(lambda x: x - jnp.exp(x), lambda x, row: 0.0, [0.0], h, 1, friction=0.3)
        return jnp.mean(1 - jnp.exp(mcjax.scan(kernel, kernel.init(0.0, 0), key, 3000)[1].draws[300:]))

    means = jax.jit(jax.vmap(jax.vmap(gradients, (0, None)), (None, 0)))(steps, mcjax.random.split(0, 1000))
    assert_mean(means[:, None], steps**2 / 8)
    assert means[:, 1].mean() > 10 * means[:, 1].std() / 1000**0.5


@pytest.mark.study_but_one
@pytest.mark.parametrize(("kind", "step_size"), [(mcjax.SGLD, 2e-4), (mcjax.SGHMC, 0.02)])
def test_a_centre_on_the_natural_scale_serves_under_constraints(kind, step_size, float32):
    """A Poisson rate has a gamma posterior. Without the centre, its variance is a third too large or more."""
    shape, options = COUNTS.sum() + 1, {"friction": 10.0} if kind is mcjax.SGHMC else {}
    kernel = kind(flat, lambda rate, n: n * jnp.log(rate) - rate, COUNTS, step_size, 1, **options)

    def variance(kernel):
        kernel = mcjax.Transformed(kernel, constraints=mcjax.constraints.Positive())
        draws = mcjax.run(kernel, np.full(64, 2.0), 0, num_draws=100, thin=20, burn_in=300).draws
        return ((np.log(draws) - special.digamma(shape) + np.log(53)) ** 2)[..., None]

    assert_mean(variance(dataclasses.replace(kernel, centre=shape / 53)), special.polygamma(1, shape))
    assert variance(kernel).mean() > 1.3 * special.polygamma(1, shape)


def test_sghmc_turns_back_from_a_nan_and_flags_it():
    kernel = mcjax.SGHMC(lambda x: jnp.log(x) - x, lambda x, row: 0.0, [0.0], 1.0, 1)
    draws, info = walk(kernel, np.ones(200), 100)
    assert np.isfinite(draws).all() and info.nonfinite.any()
    assert not (info.nonfinite[:, 1:] & info.nonfinite[:, :-1]).any()


def test_a_centre_of_the_wrong_shape_is_named():
    kernel = mcjax.SGLD(flat, lambda x, y: location(x, y).sum(), Y, 0.01, 5, centre=np.zeros((4, 2)))
    with pytest.raises(ValueError, match="centre must be one whole position"):
        mcjax.run(kernel, np.zeros((4, 2)), 0)
