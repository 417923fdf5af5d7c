"""Where tempering starves a mode, the errors grow or a warning says so; elsewhere nothing is said."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax import SamplingWarning, smc
from mcjax.core import random
from tests.smc.models import once

DIMENSION, SPREAD = 6, 3.0
CENTRES, WIDTHS, MASSES = np.array([[-1.5], [2.0]]), np.array([[1.0], [0.35]]), np.array([0.55, 0.45])


def logprior(x):
    return norm.logpdf(x, 0, SPREAD).sum()


def components(x):
    return np.log(MASSES) + norm.logpdf(x[None], CENTRES, WIDTHS).sum(1)


def loglikelihood(x):
    """The posterior is the mixture, so the evidence is 1."""
    return jax.nn.logsumexp(components(x)) - logprior(x)


def is_narrow(x):
    return components(x).argmax() == 1


def prior_draws(seed, *shape):
    return np.random.default_rng(seed).normal(0, SPREAD, (*shape, DIMENSION))


def walk(logdensity, particles, level):
    return mcjax.RandomWalk(logdensity, 0.35 / jnp.sqrt(level))


def heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        return function(*arguments, **options), [str(w.message) for w in caught]


@pytest.mark.study
def test_a_starved_mode_widens_the_errors_and_warns_once(float32):
    alarms = 0
    for seed in range(12):
        result, said = heard(
            smc.sample, logprior, loglikelihood, prior_draws(seed, 500), seed, move=walk, num_moves=20
        )
        share = result.estimate(is_narrow)
        assert len(said) == bool(result.doubtful) == ("doubtful" in str(result))
        if share.mean > 0:
            assert abs(share.mean - MASSES[1]) < 4 * share.standard_error
            assert abs(result.log_evidence) < 4 * result.log_evidence_error
        if 0 < share.mean < 0.2:
            alarms += 1
            assert "weights are unreliable" in said[0]
    assert alarms >= 2


@pytest.mark.study
def test_under_vmap_the_result_carries_the_finding(float32):
    def run(draws, key):
        result = smc.sample(logprior, loglikelihood, draws, key, move=walk, num_moves=20)
        share = result.estimate(is_narrow)
        return share.mean, share.standard_error, result.doubtful

    shares, errors, doubtful = map(
        np.asarray, once(jax.vmap(run))(prior_draws(0, 12, 500), random.split(0, 12))
    )
    starved = (shares > 0) & (shares < 0.2)
    assert starved.any() and doubtful[starved].all()
    assert np.all(abs(shares - MASSES[1])[shares > 0] < 4 * errors[shares > 0])


@pytest.mark.study
def test_annealed_importance_sampling_owns_up_too(float32):
    """Its draws reach the narrow mode about once in a hundred, and with even weights in the wide one."""
    options = {"move": mcjax.RandomWalk(logprior, 0.6), "betas": np.linspace(0, 1, 41) ** 2, "num_moves": 10}
    found = 0
    for seed in range(10):
        result, said = heard(
            smc.annealed_importance, logprior, loglikelihood, prior_draws(seed, 300), seed, **options
        )
        share = np.exp(result.log_weights) @ np.asarray(jax.vmap(is_narrow)(result.draws))
        assert len(said) <= 1
        if share > 0:
            assert abs(result.log_evidence) < 4 * result.log_evidence_error
        if 0 < share < 0.2:
            found += 1
            assert said
    assert found


def test_one_island_that_outweighs_the_rest_is_reported():
    """One of 512 labels has most of the mass. Labels have no regions, so the islands are the only witness."""

    def flat(label):
        return 0.0

    def step(label, key):
        return (label + jnp.where(random.uniform(key) < 0.5, 1, -1)) % 512

    move = mcjax.MetropolisHastings(flat, step, None)
    with pytest.warns(SamplingWarning, match="islands of particles disagree"):
        result = smc.sample(
            flat, lambda k: 6.5 * (k == 7), np.arange(512), 0, betas=[1], move=move, num_moves=1
        )
    assert result.doubtful
