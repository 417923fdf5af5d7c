"""What is learned from points that are not draws at all, judged where none of them lay."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from scipy import stats

import mcjax
from mcjax import testing
from mcjax.geometry import learning
from mcjax.geometry.learned_map import LearnedMap

N = 24
RNG = np.random.default_rng(0)
Y, NOISE, COVARIATES = RNG.normal(size=N), RNG.uniform(0.5, 2, N), RNG.normal(size=(N, 3))
SCALES = {
    "log sd": (jnp.exp, -5),
    "log variance": (lambda u: jnp.exp(u / 2), -10),
    "log precision": (lambda u: jnp.exp(-u / 2), 10),
    "sd in an interval": (lambda u: 3 * jax.nn.sigmoid(u), -6),
    "softplus": (jax.nn.softplus, -5),
}


def cloud(dimension, spread=0.7):
    return spread * np.random.default_rng(1).normal(size=(16, 40, dimension))


def misfit_at(learned, logdensity, hubs):
    """Of the effects, at z like a standard normal's and with these values for some of the others."""
    free = np.random.default_rng(2).normal(size=(len(learned.layers[0].centre), 20)) * 0.5
    free[list(hubs)] = np.array(list(hubs.values()))[:, None]
    points = learned.layers[0].forward(free)[0]
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(logdensity)))(points.T), float).T
    return learned.layers[0].misfits(points, gradients).sum(0).mean()


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", SCALES)
def test_any_way_to_write_a_scale_is_found_in_any_order_and_holds_deep_in_the_neck(name):
    (link, neck), order = SCALES[name], np.random.default_rng(3).permutation(N + 4)

    def logdensity(x):
        u, slopes, effects = jnp.split(x[order], [1, 4])
        prior = norm.logpdf(u[0], 0, 3) + norm.logpdf(slopes).sum()
        return (
            prior
            + (norm.logpdf(effects, COVARIATES @ slopes, link(u)) + norm.logpdf(Y, effects, NOISE)).sum()
        )

    learned = mcjax.learn_map(logdensity, cloud(N + 4))
    assert str(learned).endswith(f"given the scale x[{order[0]}]")
    assert set(order[4:]) <= set(learned.layers[0].effects)
    assert misfit_at(learned, logdensity, {order[0]: neck}) < 1e-4


@pytest.mark.study
def test_skewed_coordinates_beside_a_funnel_are_straightened_and_normal_ones_are_left():
    generator, shape = np.random.default_rng(4), (16, 75)
    scale, signs = 2 * generator.normal(size=(*shape, 1)), np.array([1, -1])
    effects = np.exp(scale / 2) * generator.normal(size=(*shape, N))
    lopsided = signs * np.log(generator.gamma(1.5, size=(*shape, 2)))
    points = np.concatenate([scale, effects, lopsided, generator.normal(size=(*shape, 1))], 2)

    def logdensity(x):
        funnel = norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1:-3], 0, jnp.exp(x[0] / 2)).sum()
        return funnel + (1.5 * signs * x[-3:-1] - jnp.exp(signs * x[-3:-1])).sum() + norm.logpdf(x[-1])

    learned, rows = mcjax.learn_map(logdensity, points), points.reshape(-1, N + 4)
    before, after = (stats.skew(x)[-3:] for x in (rows, jax.vmap(learned.inverse)(rows)))
    assert (abs(after[:2]) < abs(before[:2]) / 2).all()
    assert after[2] == pytest.approx(before[2])


def test_groups_with_no_data_on_a_slope_and_groups_with_a_wealth_of_it_are_mapped_exactly():
    sizes = np.where(np.arange(N) < 2, 300, 3)
    exposures = np.where(np.arange(N) % 3 == 2, 0, 0.1)

    def logdensity(x):
        noise, sds, effects = jnp.exp(x[0]), jnp.exp(x[1:3, None]), x[5:].reshape(2, N)
        prior = norm.logpdf(x[:5]).sum() + norm.logpdf(effects, x[3:5, None], sds).sum()
        exposed = exposures * norm.logpdf(COVARIATES[:, 0], effects.sum(0), noise)
        return prior + (sizes * norm.logpdf(Y, effects[0], noise) + exposed).sum()

    draws = cloud(2 * N + 5, 0.5)
    draws[..., 0] *= 0.1  # so much data pin the noise
    learned = mcjax.learn_map(logdensity, draws)
    assert misfit_at(learned, logdensity, {1: -6}) < 1e-3
    assert misfit_at(learned, logdensity, {2: -6}) < 1e-3


def noncentred(x):
    """Intercepts and slopes with strong data, and an unknown noise."""
    effects = x[3:5, None] + jnp.exp(x[1:3, None]) * x[5:].reshape(2, N)
    means = effects[0, :, None] + effects[1, :, None] * (1 + COVARIATES)
    return norm.logpdf(x).sum() + norm.logpdf(Y[:, None], means, jnp.exp(x[0]) / 3).sum()


def nested(x):
    schools, classes = x[3:7], x[7:]
    prior = norm.logpdf(x[:3]).sum() + norm.logpdf(schools, x[2], jnp.exp(x[0])).sum()
    return (
        prior
        + (norm.logpdf(classes, jnp.tile(schools, 6), jnp.exp(x[1])) + norm.logpdf(Y, classes, NOISE)).sum()
    )


def autoregression(x, typical=1):
    mean, persistence, sd, path = x[0], jnp.tanh(x[1] + typical), jnp.exp(x[2]), x[3:]
    steps = norm.logpdf(path[1:], mean + persistence * (path[:-1] - mean), sd).sum()
    return norm.logpdf(x[:4]).sum() + steps + norm.logpdf(Y, path, NOISE).sum()


def smooth_trend(x):
    steps = norm.logpdf(jnp.diff(x[1:], 2), 0, jnp.exp(x[0])).sum()
    return norm.logpdf(x[0]) + steps + norm.logpdf(Y, x[1:], NOISE).sum()


def counts(x):
    return (
        norm.logpdf(x[:2]).sum()
        + (norm.logpdf(x[2:], x[0], jnp.exp(x[1])) + x[2:] - NOISE * jnp.exp(x[2:])).sum()
    )


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("logdensity", "dimension", "hubs", "limit"),
    [
        (noncentred, 2 * N + 5, {0: -1, 1: 3, 2: -4}, 1e-4),
        (nested, N + 7, {0: -5, 1: -5}, 1e-4),
        (lambda x: autoregression(x, 0), N + 3, {1: 2, 2: -4}, 1e-4),
        (smooth_trend, N + 1, {0: -4}, 1e-4),
        # These are fitted only roughly. A misfit of 1 is one coordinate whose scale is wrong by 60%.
        (autoregression, N + 3, {2: -2}, 1),
        (counts, N + 2, {1: -4}, 1),
    ],
)
def test_groups_series_and_skewed_likelihoods(logdensity, dimension, hubs, limit):
    learned = mcjax.learn_map(logdensity, cloud(dimension, 0.5))
    assert len(learned.layers[0].effects) >= N
    assert misfit_at(learned, logdensity, hubs) < limit


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", SCALES)
def test_effects_that_the_data_tie_densely_are_mapped_by_their_prior(name):
    (link, neck), rng = SCALES[name], np.random.default_rng(4)
    design, outcomes = rng.normal(size=(80, N)) + rng.normal(size=(80, 1)), rng.random(80) < 0.5

    def logdensity(x):
        logits = design @ x[2:]
        prior = norm.logpdf(x[:2]).sum() + norm.logpdf(x[2:], x[1], link(x[0] + neck / 2.5)).sum()
        return prior + jnp.sum(outcomes * logits - jax.nn.softplus(logits))

    draws = cloud(N + 2, 0.8)
    draws[..., 1] *= 0.05
    draws[..., 2:] = draws[..., 1:2] + link(draws[..., :1] + neck / 2.5) * draws[..., 2:]
    learned = mcjax.learn_map(logdensity, draws)
    assert set(range(2, N + 2)) <= set(learned.layers[0].effects)
    assert misfit_at(learned, logdensity, {0: neck}) < 0.1


@pytest.mark.study
def test_overflow_down_a_neck_is_a_divergence_and_a_nan_near_the_draws_is_the_densitys():
    def funnel(x):
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], 1, jnp.exp(x[0])).sum()

    learned = mcjax.learn_map(funnel, cloud(6))

    def flags(logdensity, jump):
        def integrator(hamiltonian, point, step):
            landed = hamiltonian.at(point.position.at[0].add(jump), point.momentum)
            return mcjax.Leapfrog()(hamiltonian, landed, step)

        kernel = mcjax.Reparameterised(mcjax.HMC(logdensity, 0.01, 1, integrator=integrator), learned)
        step = jax.jit(lambda key: kernel(kernel.init(jnp.ones(6), key), key))
        info = step(jax.random.key(0))[1]
        return bool(info.diverged), bool(info.nonfinite)

    assert flags(funnel, -500.0) == (True, False)
    assert flags(lambda x: funnel(x) + jnp.sqrt(x[0]), -2.0) == (False, True)


def test_a_long_series_with_no_scale_gets_a_sparse_factor():
    precision = np.eye(100) + 100 * np.diff(np.eye(100), axis=0).T @ np.diff(np.eye(100), axis=0)
    draws = cloud(100, 1) @ np.linalg.cholesky(np.linalg.inv(precision)).T

    def logdensity(x):
        return -x @ precision @ x / 2

    learned = mcjax.learn_map(logdensity, draws)
    assert str(learned) == "100 of 100 coordinates are standardised by a sparse factor"
    assert misfit_at(learned, logdensity, {0: 0}) < 1e-6


def test_easy_posteriors_are_left_alone():
    design, rng = RNG.normal(size=(400, 5)), np.random.default_rng(0)
    response = rng.normal(size=400)

    def regression(x):
        return norm.logpdf(response, design @ x[1:], jnp.exp(x[0])).sum()

    assert not mcjax.learn_map(regression, cloud(6, 0.05))
    skewed = mcjax.learn_map(lambda x: jnp.sum(2 * x - jnp.exp(x)), np.log(rng.gamma(2, size=(16, 40, 80))))
    assert (bool(skewed), str(skewed), skewed(np.ones(80)).tolist()) == (False, "nothing", [1] * 80)


def test_chains_that_are_still_far_down_a_neck_are_enough():
    """Their spread is under a hundredth of the posterior's."""

    def logdensity(x):
        return norm.logpdf(x[2:], x[1], jnp.exp(x[0])).sum() + norm.logpdf(100 * Y[:6], x[2:], 200).sum()

    assert misfit_at(mcjax.learn_map(logdensity, cloud(8)), logdensity, {0: 8}) < 1e-4


def test_heavy_tailed_effects_get_no_map_since_a_rough_one_would_close_their_neck():
    rng = np.random.default_rng(0)

    def logdensity(x):
        return norm.logpdf(x[:2], 0, 0.5).sum() + t.logpdf(x[2:], 4, x[1], jnp.exp(x[0])).sum()

    scales, means = 0.5 * rng.normal(size=(2, 16, 40, 1))
    effects = means + np.exp(scales) * rng.standard_t(4, (16, 40, N))
    assert not mcjax.learn_map(logdensity, np.concatenate([scales, means, effects], -1))


def test_a_small_funnel_is_found_among_many_plain_coordinates_and_without_one_few_gradients_are_spent():
    draws, counts = cloud(1000, 1), []
    assert not learning.learn(lambda x: counts.append(len(x)) or -x, draws, draws[0, 0], LearnedMap())
    assert sum(counts) < 500
    draws[..., 1:6] *= np.exp(draws[..., :1])
    learned = mcjax.learn_map(
        lambda x: norm.logpdf(x, 0, jnp.ones(1000).at[1:6].set(jnp.exp(x[0]))).sum(), draws
    )
    assert str(learned) == "5 of 1,000 coordinates are standardised, given the scale x[0]"


@pytest.mark.study
def test_a_density_that_refuses_far_points_costs_no_more_than_the_skew():
    def gradient(x):
        if np.abs(x[:, 0]).max() > 12:
            raise OverflowError
        pulls = x[:, 1:] * np.exp(-2 * x[:, :1])
        return np.column_stack([(pulls * x[:, 1:] - 1).sum(1) - x[:, 0], -pulls])

    learned = learning.learn(gradient, cloud(5), np.zeros(5), LearnedMap())
    assert len(learned.layers[0].effects) == 4 and np.isfinite(learned(np.ones(5))).all()


def funnel(p):
    """A skewed scale, and effects that are not normal, so that the map cannot be exact."""
    standard = p["effects"] * jnp.exp(-p["scale"])
    return (
        2 * p["scale"]
        - jnp.exp(p["scale"])
        + jnp.sum(20 * standard - 100 * jnp.exp(standard / 5) - p["scale"])
    )


def draw_funnel(key):
    first, second = jax.random.split(key)
    scale = jax.random.loggamma(first, 2.0)
    return {
        "scale": scale,
        "effects": 5 * (jax.random.loggamma(second, 100.0, (4,)) - np.log(100)) * jnp.exp(scale),
    }


def funnel_map():
    scales = np.log(np.random.default_rng(0).gamma(2, size=(16, 40)))
    return mcjax.learn_map(funnel, {"scale": scales, "effects": cloud(4, 0.5) * np.exp(scales)[..., None]})


@pytest.mark.study
def test_any_kernel_under_a_map_keeps_the_target(dtype):
    inner = mcjax.MALA(funnel, 0.3) if dtype == np.float32 else mcjax.RandomWalk(funnel, 0.8)
    kernel = mcjax.Reparameterised(inner, funnel_map())
    assert str(kernel.map) == "4 of 5 coordinates are standardised, given the scale scale"
    assert testing.check_invariance(kernel, draw_funnel, 0, num_chains=10_000).passed


def test_a_map_that_forgets_its_jacobian_is_caught():
    learned = funnel_map()

    @mcjax.pytree_dataclass
    class Forgetful(type(learned)):
        def with_jacobian(self, free):
            return type(learned).with_jacobian(self, free)[0], 0.0

    kernel = mcjax.Reparameterised(mcjax.RandomWalk(funnel, 0.8), Forgetful(learned.layers))
    assert not testing.check_invariance(kernel, draw_funnel, 0, num_chains=10_000).passed


@pytest.mark.study
def test_the_wrapper_keeps_the_protocol_and_is_tuned_in_the_new_coordinates():
    kernel, start = (
        mcjax.Reparameterised(mcjax.HMC(funnel, 0.1, 2), funnel_map()),
        draw_funnel(jax.random.key(1)),
    )
    assert testing.check_kernel(kernel, start, 0).passed
    tuned = mcjax.warmup(kernel, jax.tree.map(lambda leaf: np.stack([leaf] * 32), start), 0).kernel
    np.testing.assert_allclose(np.diag(tuned.metric.covariance)[:4], 1, rtol=0.25)
    assert dataclasses.replace(tuned, num_leapfrog=7).kernel.num_leapfrog == 7


def through_callback(x):
    return jax.pure_callback(lambda x: -np.square(x), x, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mcjax.learn_map(jnp.sum, np.zeros((10, 3))), ValueError, "chain, draw"),
        (lambda: mcjax.learn_map(jnp.sum, np.zeros(1000)), ValueError, "chain, draw"),
        (lambda: mcjax.learn_map(jnp.sum, np.nan * cloud(2)), ValueError, "not finite"),
        (lambda: mcjax.learn_map(3, cloud(2)), TypeError, "logdensity"),
        (lambda: jax.jit(lambda x: mcjax.learn_map(jnp.sum, x))(cloud(2)), TypeError, "outside jit"),
        (lambda: mcjax.Reparameterised(mcjax.MALA(jnp.sum, 1.0), jnp.exp), TypeError, "Transformed"),
        (lambda: funnel_map()(np.zeros((2, 5))), ValueError, "one position of 5 numbers"),
        (
            lambda: mcjax.sample(through_callback, 0.0, 0, method="random_walk", reparameterise=True),
            ValueError,
            "Leave the option",
        ),
        (lambda: mcjax.sample(jnp.sum, 0.0, 0, reparameterise="yes"), TypeError, "reparameterise"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
