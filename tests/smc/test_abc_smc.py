import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import SamplingWarning, smc
from mcjax.core import random
from mcjax.smc import noisy_islands
from tests.smc import models
from tests.smc.models import assert_covers, assert_mean, replicates


def logprior(x):
    return jnp.sum(jnp.where(x > 0, -x / 10, -jnp.inf))


def prior_draws(key, *shape):
    return -10 * jnp.log(random.uniform(key, shape))


def folded(x, key):
    """The first parameter has two modes, which the prior weighs unequally."""
    return jnp.array([abs(x[0] - 6), x[1]]) + random.normal(key, (2,)) / 2


def exact(tolerance):
    """The log evidence and the means. With the largest difference as the distance, they factorise."""
    x, spacing = np.linspace(0, 25, 5001, retstep=True)
    gaps = np.stack([abs(x - 6) - 4, x - 0.5])
    joint = (stats.norm.cdf(2 * (gaps + tolerance)) - stats.norm.cdf(2 * (gaps - tolerance))) * np.exp(
        -x / 10
    )
    mass = np.trapezoid(joint, dx=spacing)
    return np.log(mass / 10).sum(), np.trapezoid(joint * x, dx=spacing) / mass


def assert_is_exact(count):
    def run(key):
        draws_key, key = random.split(key)
        options = {"distance": lambda a, b: abs(a - b).max(), "min_acceptance": 0.15}
        result = smc.abc_smc(logprior, folded, [4, 0.5], prior_draws(draws_key, 401, 2), key, **options)
        return result, result.estimate()

    runs, estimates = replicates(run, count)
    log_evidence, means = map(np.array, zip(*map(exact, runs.tolerance), strict=True))
    assert runs.draws.dtype == np.float32 and not runs.exhausted.any()
    assert_mean(estimates.mean - means, 0, bias=5 / 401)
    assert_mean(np.exp(runs.log_evidence - log_evidence), 1, bias=runs.num_stages.max() / 401)
    freedom = estimates.degrees_of_freedom
    assert_covers(runs.log_evidence, runs.log_evidence_error, log_evidence, np.inf)  # its floor steadies it
    assert_covers(estimates.mean, estimates.standard_error, means, freedom)


@pytest.mark.study
def test_two_skewed_modes_get_their_weights_and_the_errors_cover_unless_the_moves_ignore_the_prior(float32):
    assert_is_exact(60)
    flat = models.planted(noisy_islands.Islands, "prior", lambda self, x: jnp.log(jnp.all(x > 0) * 1.0))
    with flat, pytest.raises(AssertionError, match="off by"):
        assert_is_exact(10)


@pytest.mark.study
def test_the_errors_cover_over_many_seeds(float32):
    assert_is_exact(500)


@pytest.mark.study
def test_tied_distances_reach_an_exact_match_or_stop_where_none_is_lower():
    def count(rate, key):
        return jnp.where(rate > 60, jnp.nan, jnp.floor(-rate * jnp.log(random.uniform(key))))

    def run(observed, tolerance):
        with pytest.warns(SamplingWarning) as caught:
            result = smc.abc_smc(logprior, count, observed, prior_draws(0, 1024), 1, tolerance=tolerance)
        return result, " ".join(str(warning.message) for warning in caught)

    def chance(counts):
        return stats.expon(scale=10).expect(lambda x: np.exp(-2 / x) - np.exp(-(2 + counts) / x), ub=60)

    result, messages = run(2.0, 0)
    assert result.tolerance == 0 and not result.exhausted and "NaN" in messages
    assert abs(result.log_evidence - np.log(chance(1))) < 4 * result.log_evidence_error
    assert result.num_simulations == 1024 * (1 + result.stages.num_moves.sum())
    result, messages = run(2.5, 0.1)
    assert result.exhausted and "got no lower than 0.5" in messages
    assert abs(result.log_evidence - np.log(chance(2))) < 4 * result.log_evidence_error
    assert "Every weight vanished" in run(np.nan, 0.1)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": -1}, "tolerance must be"),
        ({"survival": 1}, "survival must be"),
        ({"survival": np.array([0.2, 0.5])}, "survival must be"),
        ({"min_acceptance": 0}, "min_acceptance must be"),
        ({"max_stages": 0}, "max_stages must be"),
        ({"summary": 1}, "summary must be a function"),
        ({}, "simulate must give data like observed"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc.abc_smc(logprior, folded, [1.0, 2.0, 3.0], np.arange(1.0, 33).reshape(16, 2), 0, **options)
