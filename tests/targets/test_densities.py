"""Each target's density, draws and stated moments, against one another and against quadrature."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from mcjax import targets
from tests.mcmc.cases import assert_mean, exact_draws

COVARIANCE = np.array([[2.0, -0.9], [-0.9, 1.0]])
TARGETS = {  # with a box that holds the mass
    "gaussian": (targets.Gaussian([1, -2], COVARIANCE), [(-9, 11), (-9, 5)]),
    "banana": (targets.Banana(0.3, 1.5), [(-9, 9), (-7, 30)]),
    "funnel": (targets.Funnel(2, scale=0.7), [(-4, 4), (-25, 25)]),
    "mixture": (
        targets.MixtureDensity([0.3, 0.7], [targets.Gaussian([3, 0], 0.5), targets.Banana(0.2, 1)]),
        [(-7, 9), (-7, 12)],
    ),
    "double well": (targets.DoubleWell(3.0, -0.5), [(-4, 4)]),
    "orion": (targets.Orion(), [(-15, 16), (-12, 12)]),
    "two disks": (targets.TwoDisks(), [(-0.1, 2.7), (-0.1, 2.7)]),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", TARGETS)
def test_density_moments_and_draws_agree(name):
    target, box = TARGETS[name]
    axes, cells = zip(*(np.linspace(*ends, 500, retstep=True) for ends in box), strict=True)
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(box))
    log_prob = jax.jit(jax.vmap(lambda x: target.log_prob(x.reshape(target.shape))))
    heights = np.asarray(log_prob(points))
    masses = np.exp(heights) * np.prod(cells)
    np.testing.assert_allclose(masses.sum(), 1, atol=1e-3)
    np.testing.assert_allclose(masses @ points, target.mean, atol=2e-3)
    np.testing.assert_allclose(
        np.cov(points.T, aweights=masses, ddof=0), target.covariance, atol=2e-3, rtol=1e-3
    )

    def features(x):
        centred = x - target.mean
        return np.column_stack([x, centred**2, centred.prod(1), np.sin(2 * x), np.cos(x.prod(1))])

    draws = exact_draws(target.sample, 50_000).reshape(-1, len(box))
    assert_mean(features(draws)[:, None], masses @ features(points) / masses.sum())
    assert jax.eval_shape(target.log_prob, np.zeros(target.shape, np.float32)).dtype == np.float32


def test_published_values():
    well, orion = targets.DoubleWell(), targets.Orion()
    np.testing.assert_allclose([np.exp(well.log_evidence), well.covariance], [2.877933, 0.497540], atol=1e-6)
    masses = [0.1437, 0.1437, 0.1056, 0.0728, 0.1086, 0.1426, 0.1434, 0.1396]
    np.testing.assert_allclose(orion.masses, masses, atol=3e-4)
    assert orion.nearest(orion.stars + 0.1).tolist() == list(range(8))
    np.testing.assert_allclose(targets.TwoDisks().mean, 1.0883, atol=1e-4)


def test_a_gaussian_takes_traced_parameters():
    value = jax.jit(lambda mean, covariance: targets.Gaussian(mean, covariance).log_prob(np.ones(2)))
    np.testing.assert_allclose(
        value(np.zeros(2), COVARIANCE), stats.multivariate_normal(cov=COVARIANCE).logpdf([1, 1])
    )


def test_logistic_regression_against_scipy():
    rng = np.random.default_rng(0)
    features, labels, beta = 5 * rng.normal(size=(20, 3)), rng.random(20) < 0.5, rng.normal(size=3)
    model = targets.LogisticRegression(features, labels, prior_scale=2)
    expected = (
        special.log_expit(np.where(labels, 1, -1) * (features @ beta)).sum()
        + stats.norm(0, 2).logpdf(beta).sum()
    )
    np.testing.assert_allclose(jax.jit(model.logdensity)(beta), expected)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: targets.Gaussian([0, 0], np.eye(3)), "shapes are"),
        (
            lambda: targets.Gaussian([0, 0], [[1, 2], [2, 1]]),
            "covariance must be finite and positive definite",
        ),
        (lambda: targets.Funnel().logdensity(np.zeros(3)), r"shape \(10,\)"),
        (lambda: targets.MixtureDensity([0.5, 0.6], [targets.Orion()] * 2), "add up to 1"),
        (lambda: targets.MixtureDensity([0.5, 0.5], [targets.Orion(), targets.DoubleWell()]), "one shape"),
        (lambda: targets.LogisticRegression(np.eye(2), [-1, 1]), "labels must be finite and 0 or 1"),
        (lambda: targets.LogisticRegression(np.eye(2), [0, 1, 1]), "a row for each"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(ValueError, match=words):
        build()
