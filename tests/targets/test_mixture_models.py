"""Each sampler against the exact law of the labels, found by enumerating them."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from mcjax.targets import BinomialMixture, GaussianMixture, PoissonMixture
from mcjax.targets.mixture_families import _log_rising
from tests.compose.problems import advance, assert_mean

CONCENTRATION = np.array([0.8, 2.0])
LABELINGS = np.array(list(itertools.product([0, 1], repeat=4)))
LINE = (np.arange(400) + 0.5) / 400


def gaussian():
    data = np.array([-1.0, -0.8, 0.5, 2.0])
    priors = {"prior_mean": 0.3, "prior_scale": 1.5, "prior_shape": 2, "prior_rate": 1.2}
    means, precisions = (axis.ravel() for axis in np.meshgrid(16 * LINE - 8, 16 * LINE))
    prior = stats.norm.pdf(means, 0.3, 1.5) * stats.gamma.pdf(precisions, 2, scale=1 / 1.2)
    likelihoods = stats.norm.pdf(data[:, None], means, precisions**-0.5)
    model = GaussianMixture(data, 2, concentration=CONCENTRATION, **priors)
    return model, {"means": means, "precisions": precisions}, prior, likelihoods


def binomial():
    successes, trials = np.array([0, 1, 4, 6]), np.array([3, 5, 6, 7])
    model = BinomialMixture(
        successes, trials, 2, concentration=CONCENTRATION, prior_successes=2, prior_failures=3
    )
    likelihoods = stats.binom.pmf(successes[:, None], trials[:, None], LINE)
    return model, {"probabilities": LINE}, stats.beta.pdf(LINE, 2, 3), likelihoods


def poisson():
    counts, rates = np.array([0, 1, 4, 7]), 25 * LINE
    model = PoissonMixture(counts, 2, concentration=CONCENTRATION, prior_shape=3, prior_rate=0.8)
    return (
        model,
        {"rates": rates},
        stats.gamma.pdf(rates, 3, scale=1 / 0.8),
        stats.poisson.pmf(counts[:, None], rates),
    )


@pytest.mark.study
@pytest.mark.parametrize(("family", "collapsed"), [(gaussian, False), (binomial, True), (poisson, True)])
def test_against_enumeration(family, collapsed):
    model, points, prior, likelihoods = family()
    posteriors = np.array(
        [[prior * likelihoods[labels == k].prod(0) for k in (0, 1)] for labels in LABELINGS]
    )
    sizes = np.stack([(k == LABELINGS).sum(1) for k in (0, 1)], axis=1)
    exact = (special.gamma(CONCENTRATION + sizes) * posteriors.sum(-1)).prod(1)
    exact /= exact.sum()

    rng = np.random.default_rng(0)
    cells, labels = rng.choice(len(prior), (2000, 2), p=prior / prior.sum()), rng.integers(2, size=(2000, 4))
    weights = rng.dirichlet(CONCENTRATION, 2000)
    starts = {name: values[cells] for name, values in points.items()} | {"labels": labels, "weights": weights}
    log_joint = np.log(prior[cells]).sum(1) + stats.dirichlet.logpdf(weights.T, CONCENTRATION)
    with np.errstate(divide="ignore"):
        terms = np.log(weights[:, None] * likelihoods[:, cells].swapaxes(0, 1))
    log_joint += np.take_along_axis(terms, labels[..., None], 2).sum((1, 2))
    found, chances = jax.jit(jax.vmap(lambda x: (model.logdensity(x), model.label_probabilities(x))))(starts)
    assert np.ptp((np.asarray(found) - log_joint)[log_joint > -200]) < 1e-8
    np.testing.assert_allclose(chances, special.softmax(terms, axis=2), atol=1e-12)

    draws = advance(model.kernel(collapsed=collapsed), starts, 25)[0].position
    assert_mean(draws["labels"], exact @ LABELINGS)
    assert_mean(draws["weights"], exact @ (CONCENTRATION + sizes) / (CONCENTRATION.sum() + 4))
    for name, values in points.items():
        assert_mean(draws[name], exact @ (posteriors @ values / posteriors.sum(-1)))
    together = np.tensordot(exact, LABELINGS[:, None] == LABELINGS[..., None], 1)
    np.testing.assert_allclose(model.coclustering(draws), together, atol=4.5 * 0.5 / 2000**0.5)


@given(st.permutations(range(4)))
def test_relabelling_undoes_any_permutation(order):
    model, order = PoissonMixture([0, 3, 9], 4), np.array(order)
    draw = {"rates": np.arange(4.0), "weights": np.array([0.4, 0.3, 0.2, 0.1]), "labels": np.array([0, 1, 3])}
    switched = {name: draw[name][order] for name in ("rates", "weights")} | {
        "labels": order.argsort()[draw["labels"]]
    }
    np.testing.assert_equal(model.relabel(switched), draw)
    assert model.relabel(switched, by="weights")["labels"].tolist() == [3, 2, 0]


def test_the_averaged_density():
    draws = {"weights": [[0.25, 0.75], [1, 0]], "means": [[0, 1], [2, 3]], "precisions": [[1, 4], [0.25, 1]]}
    expected = np.dot([0.125, 0.375, 0.5], stats.norm.pdf(0.7, [0, 1, 2], [1, 0.5, 2]))
    assert GaussianMixture([0, 1], 2).density(draws, [0.7]) == pytest.approx([expected])


def test_large_counts_keep_their_precision_in_float32(float32):
    x = np.array([3.0, 499, 501, 1e7])
    np.testing.assert_allclose(
        jax.jit(_log_rising)(x, 5.0), np.log(x[:, None] + np.arange(5)).sum(1), atol=1e-3
    )
