import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import mcjax
from mcjax import SamplingWarning, smc
from mcjax.core import random
from mcjax.smc.support import find_box
from tests.smc.models import assert_mean, once

COUNTS = np.array([0.0, 7.0, 3.0, 12.0])


def assert_honest(estimates, errors, truth):
    """The estimates of a positive quantity's log are right, and scatter about as their errors say."""
    estimates, errors = np.array(estimates), np.array(errors)
    assert_mean(np.exp(estimates - truth), 1)
    ratio = np.sum((estimates - truth) ** 2) / np.mean(errors**2)
    # An error may overstate the variance up to twice, since it is never below that of independent draws.
    assert stats.chi2(len(errors)).ppf(1e-4) / 2 < ratio < stats.chi2(len(errors)).isf(1e-4)


def gamma_prior(rate):
    return jax.scipy.stats.gamma.logpdf(rate, 2.0, scale=4.0)


def poisson(rate, counts=COUNTS):
    return jax.scipy.stats.poisson.logpmf(counts, rate).sum()


def gamma_draws(seed, count=500):
    return np.random.default_rng(seed).gamma(2.0, 4.0, count)


def poisson_evidence(counts):
    shapes, rates = 2 + np.cumsum(counts) - counts, 0.25 + np.arange(len(counts))
    return np.cumsum(stats.nbinom(shapes, rates / (rates + 1)).logpmf(counts))


@pytest.mark.study
def test_the_default_finds_a_badly_scaled_skewed_and_bimodal_posterior(float32):
    """Independent parts: a conjugate rate, a heavy tail, a huge scale, and modes 80 deviations apart."""

    def logprior(p):
        wide = norm.logpdf(p["wide"], 0, 1e4)
        return (
            gamma_prior(p["rate"])
            + jax.scipy.stats.cauchy.logpdf(p["tail"])
            + wide
            + norm.logpdf(p["two"], 0, 6)
        )

    def loglikelihood(p):
        two = jnp.logaddexp(
            np.log(0.2) + norm.logpdf(p["two"], -8, 0.1), np.log(0.8) + norm.logpdf(p["two"], 8, 0.2)
        )
        return (
            poisson(p["rate"])
            + jax.scipy.stats.t.logpdf(p["tail"] - 6, 3)
            + norm.logpdf(p["wide"], 0, 3e3)
            + two
        )

    def run(seed):
        rng = np.random.default_rng(seed)
        draws = {"rate": gamma_draws(seed + 100, 601), "tail": rng.standard_cauchy(601)}
        draws |= {"wide": rng.normal(0, 1e4, 601), "two": rng.normal(0, 6, 601)}
        return smc.sample(logprior, loglikelihood, draws, seed)

    tail = integrate.quad(lambda x: stats.cauchy.pdf(x) * stats.t.pdf(x - 6, 3), -200, 200, points=[0, 6])[0]
    modes = [0.2, 0.8] * stats.norm.pdf(8, 0, np.hypot(6, [0.1, 0.2]))
    truth = (
        poisson_evidence(COUNTS)[-1]
        + np.log(tail * modes.sum())
        + stats.norm.logpdf(0, 0, np.hypot(1e4, 3e3))
    )
    runs = [run(seed) for seed in range(16)]
    assert runs[0].draws["rate"].shape == (601,) and runs[0].log_evidence.dtype == np.float32
    assert_honest([r.log_evidence for r in runs], [r.log_evidence_error for r in runs], truth)
    assert_mean([np.mean(np.asarray(r.draws["two"]) < 0) for r in runs], modes[0] / modes.sum())
    rates = [r.estimate() for r in runs]
    means, errors = np.array([(e.mean["rate"], e.standard_error["rate"]) for e in rates]).T
    assert_honest(np.log(means), errors / means, np.log((2 + COUNTS.sum()) / 4.25))


def tuned_walk(logdensity, particles, level):
    return mcjax.RandomWalk(logdensity, 2 * particles.std())


@pytest.mark.study
def test_data_tempering_gives_the_evidence_of_every_prefix():
    runs = [
        smc.sample(gamma_prior, poisson, gamma_draws(seed), seed, data=COUNTS, move=tuned_walk, num_moves=10)
        for seed in range(40)
    ]
    assert_mean(np.exp([r.partial_log_evidence for r in runs] - poisson_evidence(COUNTS)), 1)
    levels = runs[0].stages.level
    assert 0 < levels[0] < 1 and levels[-1] == 4 and np.all(np.diff(levels) > 0)
    assert np.all(runs[0].stages.effective_fraction > 0.79)


@pytest.mark.study
def test_waste_free_on_a_fixed_ladder_with_a_given_kernel_under_vmap():
    def run(draws, key):
        move = mcjax.RandomWalk(gamma_prior, 3.0)
        result = smc.sample(
            gamma_prior, poisson, draws, key, betas=[0, 0.05, 0.3, 1], move=move, chain_length=5
        )
        return result.log_evidence, result.log_evidence_error, result.draws.mean(), result.num_stages

    *evidence, means, stages = once(jax.vmap(run))(gamma_draws(0, (100, 300)), random.split(0, 100))
    assert_honest(*evidence, poisson_evidence(COUNTS)[-1])
    assert_mean(means, (2 + COUNTS.sum()) / 4.25)
    assert np.all(np.asarray(stages) == 3)


@pytest.mark.study
def test_constraints_keep_the_particles_on_a_simplex():
    """The prior's formula does not know its own support."""

    densities = (lambda p: jnp.log(p).sum()), (lambda p: COUNTS @ jnp.log(p))
    options = {"constraints": mcjax.constraints.Simplex(), "move": mcjax.RandomWalk(flat, 0.7)}

    def run(draws, seed):
        return smc.sample(*densities, draws, seed, num_moves=10, **options)

    draws = np.random.default_rng(0).dirichlet([2] * 4, (30, 300))
    runs = [run(*pair) for pair in zip(draws, range(30), strict=True)]
    truth = stats.dirichlet([2] * 4).logpdf(draws[0, 0]) + COUNTS @ np.log(draws[0, 0])
    truth -= stats.dirichlet(2 + COUNTS).logpdf(draws[0, 0])
    assert_honest([r.log_evidence for r in runs], [r.log_evidence_error for r in runs], truth)
    assert_mean([np.mean(np.asarray(r.draws), 0) for r in runs], (2 + COUNTS) / 30)
    with pytest.raises(ValueError, match="300 prior_draws, or they lie outside the constraints"):
        run(1.1 * draws[0], 0)


@pytest.mark.study
def test_annealed_importance_sampling():
    move, betas = mcjax.RandomWalk(gamma_prior, 3.0), [0.05, 0.3, 1]
    runs = [
        smc.annealed_importance(
            gamma_prior, poisson, gamma_draws(seed), seed, move=move, betas=betas, num_moves=2
        )
        for seed in range(50)
    ]
    assert_honest(
        [r.log_evidence for r in runs], [r.log_evidence_error for r in runs], poisson_evidence(COUNTS)[-1]
    )
    assert_mean([np.exp(r.log_weights) @ np.asarray(r.draws) for r in runs], (2 + COUNTS.sum()) / 4.25)


@pytest.mark.study
def test_splitting_finds_a_tail_of_one_in_a_billion():
    def logprior(x):
        return -0.5 * x @ x

    def score(x):  # the loop has no reverse derivative, so this tries the gradient-free move
        return jax.lax.while_loop(lambda total: total > 100, lambda total: total / 2, x.sum() / 2**0.5)

    threshold, rng = stats.norm.isf(1e-9), np.random.default_rng(0)
    runs = [
        smc.multilevel_splitting(logprior, score, rng.normal(size=(500, 2)), seed, threshold=threshold)
        for seed in range(10)
    ]
    assert_honest([r.log_mean for r in runs], [r.standard_error / r.mean for r in runs], np.log(1e-9))
    assert runs[0].standard_error < 0.5 * runs[0].mean
    assert np.asarray(runs[0].draws).sum(1).min() / 2**0.5 >= threshold


def flip(bits, key):
    return bits ^ (jnp.arange(20) == (20 * random.uniform(key)).astype(int))


def flat(bits):
    return 0.0


@pytest.mark.study
def test_splitting_with_a_discrete_tied_score_and_its_failures():
    def run(seed, threshold):
        bits, move = (
            np.random.default_rng(seed).integers(2, size=(500, 20)),
            mcjax.MetropolisHastings(flat, flip, None),
        )
        return smc.multilevel_splitting(
            flat, jnp.sum, bits, seed, threshold=threshold, move=move, num_moves=60, max_stages=15
        )

    runs = [run(seed, 18) for seed in range(20)]
    assert_honest(
        [r.log_mean for r in runs], [r.standard_error / r.mean for r in runs], stats.binom(20, 0.5).logsf(17)
    )
    with pytest.warns(SamplingWarning) as caught:
        assert run(0, 21).mean == 0
    assert {str(w.message)[:12] for w in caught} == {"max_stages r", "Every weight"}


@pytest.mark.study
def test_trouble_is_reported():
    def loglikelihood(rate):
        return jnp.where(rate > 8, jnp.nan, 0.0)

    def run(draws, scale):
        return smc.sample(
            gamma_prior, loglikelihood, draws, 0, move=mcjax.RandomWalk(flat, scale), num_moves=1
        )

    with pytest.warns(SamplingWarning) as caught:
        result = run(gamma_draws(0, 600), 1e6)
    assert {str(w.message)[:13] for w in caught} == {"A density, li", "Under a tenth"}
    assert np.exp(result.log_evidence) == pytest.approx(np.mean(gamma_draws(0, 600) <= 8))
    with pytest.raises(ValueError, match="logprior is -inf or NaN at 600"):
        run(-gamma_draws(0, 600), 1.0)


def test_only_bounds_that_hold_everywhere_make_the_box():
    def logprior(x):
        return jnp.where((x[0] > 0) & (x[1] > -1) & (x[1] < x[2]) & (x[2] < 3), -(x[3] ** 2), -jnp.inf)

    rng = np.random.default_rng(0)
    draws = np.c_[rng.exponential(size=50), np.sort(rng.uniform(-1, 3, (50, 2))), rng.normal(size=50)]
    box = once(lambda draws: find_box(logprior, draws))(draws)
    np.testing.assert_allclose(
        [box.lower, box.upper], [[0, -1, -np.inf, -np.inf], [np.inf, np.inf, 3, np.inf]]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior_draws": np.ones(3)}, "at least 16"),
        ({"prior_draws": np.ones(50, int)}, "continuous variables"),
        ({"prior_draws": np.full(50, np.nan)}, "NaN or infinite"),
        ({"prior_draws": {"a": np.ones(50), "b": np.ones(40)}}, "ragged particle axis"),
        ({"loglikelihood": lambda x: x * COUNTS}, "loglikelihood must return a scalar"),
        ({"betas": [0.5, 0.2, 1]}, "rise strictly"),
        ({"betas": [1], "data": COUNTS}, "not both"),
        ({"num_moves": 2, "chain_length": 2}, "not both"),
        ({"target_ess": 1}, "target_ess"),
        ({"move": mcjax.RandomWalk}, "Call it first"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"logprior": gamma_prior, "loglikelihood": poisson, "prior_draws": gamma_draws(0), "key": 0}
    with pytest.raises((TypeError, ValueError), match=message):
        smc.sample(**arguments | changes)
