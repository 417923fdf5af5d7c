import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mcjax import SamplingWarning, constraints, smc
from mcjax.core import random
from mcjax.smc import noisy_islands
from tests.smc import models
from tests.smc.models import assert_covers, assert_mean, replicates

DATA = np.array([0.3, -0.4, np.nan, 1.6, 2.2, 1.9, 3.1, 2.4])


def model(position):
    return smc.StateSpaceModel(
        lambda t, key: {"level": random.normal(key)},
        lambda x, t, key: {"level": x["level"] + position["variance"] ** 0.5 * random.normal(key)},
        lambda y, x, t: jax.scipy.stats.norm.logpdf(y, x["level"]),
    )


FILTER = smc.ParticleFilter(model, DATA, num_particles=6)


def logprior(position):
    return jnp.where(position["variance"] > 0, -position["variance"] / 20, -jnp.inf)


def prior_draws(key, count=256):
    return {"variance": -20 * jnp.log(random.uniform(key, (count,)))}


def exact():
    """At each time the log evidence, and the means of the variance and the level: Kalman on a grid."""
    logs, spacing = np.linspace(-16, 7, 4001, retstep=True)
    variances, rows = np.exp(logs), []
    joint, mean, spread = stats.expon.logpdf(variances, scale=20) + logs + np.log(spacing), 0 * logs, 1
    for y in DATA:
        if not np.isnan(y):
            joint = joint + stats.norm.logpdf(y, mean, np.sqrt(spread + 1))
            mean, spread = mean + spread / (spread + 1) * (y - mean), spread / (spread + 1)
        rows.append([special.logsumexp(joint), *np.stack([variances, mean]) @ special.softmax(joint)])
        spread = spread + variances
    return np.transpose(rows)


def assert_is_exact(count, **options):
    def run(key):
        draws_key, key = random.split(key)
        result = smc.smc_squared(logprior, FILTER, prior_draws(draws_key), key, **options)
        return result, result.estimate()

    (runs, estimates), (log_evidence, variance, level) = replicates(run, count), exact()
    assert runs.draws["variance"].dtype == np.float32
    assert runs.num_stages.min() > 1
    assert_mean(estimates.mean["variance"], variance[-1], bias=10 / 256)
    assert_mean(np.exp(runs.partial_log_evidence - log_evidence), 1, bias=1 / 256)
    assert_mean(runs.partial_mean["variance"], variance, bias=3 * variance / 256)
    assert_mean(runs.filter_mean["level"], level, bias=2 / 256)
    freedom = estimates.degrees_of_freedom
    assert_covers(
        runs.log_evidence, runs.log_evidence_error, log_evidence[-1], np.inf
    )  # its floor steadies it
    assert_covers(estimates.mean["variance"], estimates.standard_error["variance"], variance[-1], freedom)


@pytest.mark.study
def test_six_particles_a_filter_give_the_exact_posterior_and_evidence_with_errors_that_cover(float32):
    assert_is_exact(60, constraints={"variance": constraints.Positive()})


@pytest.mark.study
def test_over_many_seeds_the_errors_cover_without_constraints_too(float32):
    assert_is_exact(500)


@pytest.mark.study
def test_moves_without_their_hastings_term_are_caught(float32):
    def propose(*arguments, sound=noisy_islands._propose):
        return sound(*arguments)[0], 0.0

    with models.planted(noisy_islands, "_propose", propose), pytest.raises(AssertionError, match="off by"):
        assert_is_exact(20, constraints={"variance": constraints.Positive()})


@pytest.mark.study
def test_noisy_broken_and_collapsed_filters_are_reported_and_proposals_outside_the_prior_are_not():
    def sharp(position):
        return smc.StateSpaceModel(
            lambda t, key: random.normal(key),
            lambda x, t, key: position["variance"] ** 0.5 * random.normal(key),
            lambda y, x, t: jnp.where(y > 1e3, jnp.nan, -(((y - x) / 0.3) ** 2)),
        )

    def warnings_of(data):
        with pytest.warns(SamplingWarning) as caught:
            kernel = smc.ParticleFilter(sharp, data, num_particles=1)
            result = smc.smc_squared(logprior, kernel, prior_draws(0, 203), 1, num_moves=5)
        assert result.doubtful and result.draws["variance"].shape == (203,)
        return " ".join(str(warning.message) for warning in caught)

    noisy = warnings_of(DATA)
    assert "Give the filter more particles" in noisy and "NaN" not in noisy
    broken = warnings_of(np.append(DATA[:-1], 1e4))
    assert "NaN or +inf" in broken and "Every weight vanished" in broken


def run(kernel=FILTER, draws=None, **options):
    return smc.smc_squared(
        logprior, kernel, {"variance": np.ones(16) if draws is None else draws}, 0, **options
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: run(model), "particle_filter must be a ParticleFilter"),
        (lambda: run(smc.ParticleFilter(models.LEVEL, DATA)), "must be a function of the parameters"),
        (lambda: run(smc.ParticleFilter(model)), "no observations"),
        (lambda: run(draws=np.ones(3)), "needs at least 16"),
        (lambda: run(draws=np.ones(16, int)), "the moves are for continuous parameters"),
        (lambda: run(draws=-np.ones(16)), "logprior is -inf or NaN at 16 prior_draws"),
        (lambda: run(constraints=constraints.Interval(2, 3)), "outside the constraints"),
        (run, "prior_draws are all the same point"),
        (lambda: run(target_ess=np.array([0.2, 0.5])), "target_ess must be"),
        (lambda: run(target_ess=100), "target_ess must be"),
        (lambda: run(num_moves=0), "num_moves must be at least 1"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
