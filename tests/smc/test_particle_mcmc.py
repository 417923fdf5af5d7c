import contextlib
import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import SamplingWarning, smc
from mcjax.core import random
from tests.smc import models
from tests.smc.models import LEVEL, LEVEL_DATA, assert_mean, once


def model(position):
    return dataclasses.replace(LEVEL, transition_covariance=position["variance"])


def logprior(position):
    return jax.scipy.stats.gamma.logpdf(position["variance"], 2.0)


@pytest.fixture(scope="module")
def posterior():
    """By quadrature with the Kalman likelihood: the moments of the variance, and the mean path."""
    grid = np.linspace(0.01, 20, 1000)
    exact = once(jax.vmap(lambda v: smc.kalman_smoother(model({"variance": v}), LEVEL_DATA)))(grid)
    weights = np.exp(exact.log_evidence) * stats.gamma(2).pdf(grid)
    weights /= weights.sum()
    return weights @ grid[:, None] ** [1, 2], weights @ np.asarray(exact.mean)


def assert_moments(draws, moments):
    assert_mean((np.asarray(draws)[..., None] ** [1, 2]).mean(1), moments)


@pytest.mark.study
def test_pmmh_is_exact_with_four_particles_and_composes(posterior):
    def joint_prior(position):  # "copy" is a noisy copy of the variance, which the filter never sees
        return logprior(position) - 0.5 * (position["copy"] - position["variance"]) ** 2

    kernel = mcjax.Cycle(
        mcjax.Block(
            smc.PMMH(joint_prior, smc.ParticleFilter(model, LEVEL_DATA, num_particles=4), 1.5), "variance"
        ),
        mcjax.Gibbs(lambda position, key: position["variance"] + random.normal(key), "copy"),
    )
    result = mcjax.run(
        kernel, {"variance": np.ones(200), "copy": np.ones(200)}, 0, burn_in=200, num_draws=500
    )
    assert_moments(result.draws["variance"], posterior[0])


def gibbs(block):
    return mcjax.Gibbs(lambda position, key: jnp.full_like(position[block], position["variance"]), block)


def nested_in_constraints(*parts):
    return mcjax.Transformed(mcjax.Mixture(*parts), constraints={"variance": mcjax.constraints.Positive()})


def hyperprior(position):
    return logprior(position) + position["hyper"]


def walk(block):
    return mcjax.Block(mcjax.RandomWalk(hyperprior, 1.0), block)


FIXED, FREE = smc.ParticleFilter(LEVEL, LEVEL_DATA), smc.ParticleFilter(model, LEVEL_DATA)
MARGINAL = mcjax.Block(smc.PMMH(hyperprior, FREE, 1.0), "variance")
PATH, FROM_OLD_PATH = gibbs("path"), mcjax.Gibbs(lambda position, key: position["path"][::-1], "path")
BY_SITES = mcjax.Block(mcjax.Sweep(mcjax.Gibbs(lambda position, index, key: position["variance"])), "path")
OTHER_PROPOSAL = mcjax.Block(
    mcjax.PseudoMarginal(mcjax.RandomWalk(smc.ParticlePosterior(hyperprior, FREE), 1.0)), "variance"
)
BY_HAND = mcjax.PseudoMarginal(
    mcjax.RandomWalk(lambda p, key: p["hyper"] + smc.run_filter(FREE, key, position=p).log_evidence, 1.0)
)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("combine", "parts", "message"),
    [
        (mcjax.Cycle, (MARGINAL, gibbs("variance")), "Gibbs may move 'variance'"),
        (mcjax.Cycle, (mcjax.Block(BY_HAND, "variance"), walk("variance")), "may move 'variance'"),
        (nested_in_constraints, (MARGINAL, mcjax.Repeat(walk(["hyper", "variance"]), 2)), "move 'variance'"),
        (
            mcjax.Cycle,
            (mcjax.Block(smc.ParticleGibbs(FREE), "path"), MARGINAL),
            "ParticleGibbs updates 'path'",
        ),
        (nested_in_constraints, (MARGINAL, mcjax.Repeat(walk("hyper"), 2)), None),
        (mcjax.Cycle, (MARGINAL, mcjax.Cycle(gibbs("path"), gibbs("hyper"))), None),
        (
            mcjax.Cycle,
            (gibbs("hyper"), MARGINAL, mcjax.Block(mcjax.Gibbs(PATH.draw_conditional), "path")),
            None,
        ),
        (partial(mcjax.Cycle, order="palindromic"), (PATH, MARGINAL), None),
        (mcjax.Mixture, (mcjax.Cycle(MARGINAL, PATH), walk("hyper")), None),
        (mcjax.Cycle, (PATH, MARGINAL), "'path' would lag"),
        (mcjax.Mixture, (MARGINAL, PATH), "'path' would lag"),
        (partial(mcjax.Cycle, order="permuted"), (MARGINAL, PATH), "'path' would lag"),
        (mcjax.Cycle, (mcjax.Cycle(MARGINAL, PATH), MARGINAL), "'path' would lag"),
        (mcjax.Cycle, (MARGINAL, FROM_OLD_PATH), "'path' would lag"),
        (mcjax.Cycle, (MARGINAL, BY_SITES), "'path' would lag"),
        (mcjax.Cycle, (OTHER_PROPOSAL, walk("hyper"), PATH), None),
        (mcjax.Cycle, (PATH, OTHER_PROPOSAL), "'path' would lag"),
    ],
)
def test_only_exact_company_is_allowed_beside_pmmh(combine, parts, message):
    with pytest.raises(ValueError, match=message) if message else contextlib.nullcontext():
        jax.eval_shape(combine(*parts).init, {"variance": 1.0, "hyper": 0.0, "path": np.zeros(5)}, 0)


@pytest.mark.study
def test_warm_up_keeps_a_noisy_walk_at_the_best_step_within_constraints():
    """With two particles, no step would reach the usual acceptance rate."""
    chain = smc.PMMH(logprior, smc.ParticleFilter(model, LEVEL_DATA, num_particles=2), 30.0)
    kernel = mcjax.Transformed(chain, constraints=mcjax.constraints.Positive())
    tuned = mcjax.warmup(kernel, {"variance": np.ones(200)}, 0, num_steps=300)
    walk, spread = tuned.kernel.kernel.kernel, np.log(tuned.positions["variance"]).std()
    assert 0.7 < walk.scale * walk.metric.covariance.item() ** 0.5 / spread < 3


@pytest.mark.study
def test_blocks_of_pmmh_carry_one_estimate():
    def two_part(position):
        return model({"variance": jnp.exp(position).sum()})

    def block(index, kernel):
        return mcjax.Block(smc.PMMH(jnp.sum, kernel, 1.0), index)

    kernel = smc.ParticleFilter(two_part, LEVEL_DATA, num_particles=2)
    cycle = mcjax.Cycle(block(0, kernel), block(1, kernel))

    def steps(key):
        def record(state, info):
            return state.parts[0].inner.logdensity, state.parts[1].inner.logdensity, info[1].accepted

        return mcjax.scan(cycle, cycle.init(np.zeros(2), key), key, 30, record=record)[1]

    first, second, accepted = once(steps)(random.as_key(0))
    assert 0 < accepted.sum() < 30
    np.testing.assert_allclose(first[~accepted], second[~accepted])
    with pytest.raises(ValueError, match="PMMH parts with different estimators"):
        mcjax.Cycle(block(0, kernel), block(1, dataclasses.replace(kernel, num_particles=3)))


def test_pmmh_counts_nan_weights_as_zero_and_flags_them():
    def halved(position):  # for a positive position, the half of the particles above zero get NaN weights
        return smc.StateSpaceModel(
            lambda t, key: random.normal(key),
            lambda x, t, key: x,
            lambda y, x, t: jnp.where((x > 0) & (position["a"] > 0), jnp.nan, 0),
        )

    def flat(position):
        return jnp.log((position["a"] < 10) * 1.0)

    kernel = smc.ParticleFilter(halved, [0.0], num_particles=1000)
    chain = mcjax.Block(smc.PMMH(flat, kernel, 1e-3), "a")

    def step(a, key):
        state, info = chain(chain.init({"a": a}, key), random.fold_in(key, 9))
        return state.logdensity, info.nonfinite, smc.ParticlePosterior(flat, kernel)({"a": a}, key)

    values, flags, bare = once(jax.vmap(step, (0, None)))(np.array([-1.0, 1.0, 20.0]), random.as_key(0))
    assert flags.tolist() == [False, True, False]
    np.testing.assert_allclose(values, [0, np.log(0.5), -np.inf], atol=4.5 / 1000**0.5)
    np.testing.assert_allclose(bare, [0, np.nan, -np.inf], atol=1e-12)


@pytest.mark.study
def test_particle_gibbs_matches_the_posterior_of_parameters_and_path(posterior):
    kernel = smc.ParticleFilter(model, LEVEL_DATA, num_particles=4)

    def joint(position):
        prior = logprior(position)
        return jnp.where(prior > -jnp.inf, prior + kernel.log_joint(position["path"], position), -jnp.inf)

    sampler = mcjax.Cycle(
        mcjax.Block(smc.ParticleGibbs(kernel), "path"), mcjax.Block(mcjax.RandomWalk(joint, 1.5), "variance")
    )
    starts = {"variance": np.ones(200), "path": np.zeros((200, 5))}
    draws = mcjax.run(sampler, starts, 0, burn_in=100, num_draws=400).draws
    assert_moments(draws["variance"], posterior[0])
    assert_mean(draws["path"].mean(1), posterior[1])


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("scheme", "ancestor_sampling", "options"),
    [
        ("systematic", True, {"proposal": "guided", "auxiliary": True}),
        ("stratified", True, {}),
        ("residual", False, {}),
    ],
)
def test_particle_gibbs_keeps_the_law_of_whole_paths(scheme, ancestor_sampling, options):
    kernel = smc.ParticleGibbs(
        smc.ParticleFilter(models.CHAIN, models.CHAIN_DATA, num_particles=3, resampling=scheme, **options),
        ancestor_sampling=ancestor_sampling,
    )
    law, runs = models.CHAIN_JOINT / models.CHAIN_JOINT.sum(), 20_000
    starts = models.CHAIN_PATHS[np.random.default_rng(0).choice(27, runs, p=law)]
    step = once(jax.vmap(lambda path, key: mcjax.scan(kernel, kernel.init(path, key), key, 3)))
    state, (_, info) = step(starts, random.split(0, runs))
    counts = np.bincount(np.asarray(state.position) @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, runs * law).pvalue > 1e-4
    assert np.mean(info.update_rate) > 0.1


def test_a_collapsed_filter_gives_minus_infinity_and_a_broken_one_nan():
    def boxed(width):
        return smc.StateSpaceModel(
            LEVEL.draw_initial,
            LEVEL.draw_transition,
            lambda y, x, t: jnp.log((abs(y - x) < width) * 1.0) + 0 * jnp.sqrt(width),
        )

    density = smc.ParticlePosterior(lambda x: jnp.log((x > -5) * 1.0), smc.ParticleFilter(boxed, LEVEL_DATA))
    values = once(jax.vmap(density, (0, None)))(np.array([100.0, 0.0, -1.0, -9.0]), 0)
    np.testing.assert_allclose(values, [0, -np.inf, np.nan, -np.inf], atol=1e-12)


@pytest.mark.study
def test_the_chosen_particle_count_gives_the_variance_asked_for():
    kernel = smc.ParticleFilter(LEVEL, LEVEL_DATA, num_particles=20)
    size = smc.choose_num_particles(kernel, 0, variance=0.05, num_replicates=800)
    chosen = dataclasses.replace(kernel, num_particles=size)
    found = np.var([smc.run_filter(chosen, seed).log_evidence for seed in range(800)])
    assert found / 0.05 == pytest.approx(1, abs=4.5 * (4 / 800) ** 0.5)
    with pytest.warns(SamplingWarning, match="raise max_particles"):
        assert smc.choose_num_particles(kernel, 0, variance=0.01, num_replicates=800, max_particles=20) == 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smc.PMMH(logprior, FIXED, 1.0), "function of the parameters"),
        (lambda: mcjax.Block(FREE, "variance").init({"variance": 1.0}, 0), "use PMMH"),
        (lambda: FREE.refresh(None, 1.0, 0), "use PMMH"),
        (lambda: smc.ParticleGibbs(FREE).init(np.zeros(5), 0), "Block"),
        (lambda: smc.ParticleGibbs(FIXED).init(np.zeros(4), 0), r"must have shape \(5,\)"),
        (lambda: smc.ParticleGibbs(FIXED).init(np.zeros(5, int), 0), "from floats"),
        (lambda: smc.ParticleGibbs(FIXED).retarget(lambda f: f), "tempered"),
        (lambda: smc.ParticleGibbs(dataclasses.replace(FIXED, num_particles=1)), "at least 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
