"""Series written as their innovations, against the normal that each is given its scales."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax import testing
from mcjax.geometry import learned_map, learning, strays
from mcjax.geometry.learned_map import LearnedMap
from mcjax.geometry.modes import Modes


def any_layer(seed, reach):
    """Of 3 modes among 5 effects, with hubs 1 and 4, and one coordinate that is neither."""
    generator, is_effect = np.random.default_rng(seed), ~np.isin(np.arange(8), [1, 4, 6])
    normal, basis = generator.normal, np.zeros((8, 3))
    basis[is_effect] = np.linalg.qr(normal(size=(5, 3)))[0]
    effects = normal(size=8) * is_effect, np.exp(normal(size=8) * is_effect), is_effect, basis
    hubs = np.array([4, 1]), normal(size=2), np.exp(normal(size=2) / 3), np.array(reach)
    shares, prior = generator.choice([0.5, 1], 5), np.exp(normal(size=3))
    return Modes(
        *effects, *hubs, shares, normal(size=5) / 3, prior, normal(size=(5, 3)) / 2, normal(size=(7, 3))
    )


@jax.jit
def by_autodiff(layer, free):
    def pulled(free):
        point, log_jacobian = layer(free)
        return jnp.sum(jnp.sin(point) + point) + log_jacobian

    return jnp.linalg.slogdet(jax.jacobian(lambda free: layer(free)[0])(free))[1], jax.grad(pulled)(free)


@given(st.integers(0, 1000), st.sampled_from([2.0, 1e6]))
def test_the_inverse_jacobian_and_written_derivative_are_the_true_ones(seed, reach):
    layer, free = any_layer(seed, reach), np.random.default_rng(seed).normal(size=(8, 1))
    (point, log_jacobian), (true_jacobian, gradient) = layer.forward(free), by_autodiff(layer, free[:, 0])
    np.testing.assert_allclose(log_jacobian, true_jacobian, atol=1e-9)
    np.testing.assert_allclose(
        layer.pull_back(point, np.cos(point) + 1), [free, gradient[:, None]], atol=1e-8
    )


def test_a_kernel_under_any_such_layer_keeps_a_skewed_target(dtype):
    kernel = mcjax.RandomWalk(lambda x: jnp.sum(3 * x - jnp.exp(x)), 0.3)
    kernel = mcjax.Reparameterised(kernel, LearnedMap((any_layer(0, 2.0),)))
    assert testing.check_invariance(kernel, lambda key: jax.random.loggamma(key, 3.0, (8,)), 0).passed


class Walk:
    """y = level + σ cumsum(innovations) + noise. The coordinates are shuffled."""

    def __init__(self, length, sd):
        generator = np.random.default_rng(length)
        self.y = 3 + sd * np.cumsum(generator.normal(size=length)) + generator.normal(size=length)
        self.order, self.sd = generator.permutation(length + 3), sd

    def __call__(self, x):
        (level, *logs), innovations = jnp.split(x[self.order], [3])
        residuals = (self.y - level - jnp.exp(logs[0]) * jnp.cumsum(innovations)) * jnp.exp(-logs[1])
        prior = -(level**2) / 200 + sum(log - jnp.exp(2 * log) / 2 for log in logs)
        return prior - innovations @ innovations / 2 - residuals @ residuals / 2 - len(self.y) * logs[1]

    def given(self, level, log_sd, log_noise):
        """The innovations' mean and precision."""
        design = np.tri(len(self.y)) * np.exp(log_sd - log_noise)
        precision = np.eye(len(self.y)) + design.T @ design
        return np.linalg.solve(precision, design.T @ (self.y - level) * np.exp(-log_noise)), precision

    @functools.cached_property
    def points(self):
        """Near the posterior, as (chain, draw, d)."""
        generator, (_, precision) = np.random.default_rng(0), self.given(3, np.log(self.sd), 0)
        points, root = np.zeros((16, 30, len(self.order))), np.linalg.cholesky(np.linalg.inv(precision))
        innovations = (
            self.given(3, np.log(self.sd), 0)[0] + generator.normal(size=(16, 30, len(root))) @ root.T
        )
        hubs = [3, np.log(self.sd), 0] + generator.normal(size=(16, 30, 3)) * [0.4, 0.3, 0.1]
        points[..., self.order] = np.concatenate([hubs, innovations], 2)
        return points


@pytest.mark.parametrize("hubs", [(3, -1, 0), (4, -9, 0.3), (2, 0.5, -0.5)])
def test_a_walks_innovations_become_standard_normal_far_from_the_draws(hubs):
    walk, learned = short_walk()
    layer, effects = learned.layers[0], walk.order[3:]
    assert set(layer.scales) == set(walk.order[1:3]) and set(layer.effects) == set(effects)
    free = np.zeros((63, 61))
    free[walk.order[:3]], free[effects, 1:] = np.array(hubs)[:, None], np.eye(60)
    mean, root = np.split(layer.forward(free)[0][effects], [1], 1)
    true_mean, precision = walk.given(*hubs)
    assert (mean[:, 0] - true_mean) @ precision @ (mean[:, 0] - true_mean) < 0.01
    np.testing.assert_allclose((root - mean).T @ precision @ (root - mean), np.eye(60), atol=0.02)


@functools.cache
def short_walk():
    walk = Walk(60, 0.3)
    return walk, mcjax.learn_map(walk, walk.points)


@pytest.mark.parametrize("power", [1, 0.5, -0.5], ids=["log sd", "log variance", "log precision"])
def test_steps_under_a_centred_prior_are_mapped_exactly_down_its_neck(power):
    walk = Walk(60, 0.1)
    scale, effects = walk.order[1], walk.order[3:]

    def logdensity(x):
        log_sd = power * x[scale]
        return walk(x.at[effects].set(x[effects] * jnp.exp(-log_sd)).at[scale].set(log_sd)) - 60 * log_sd

    points = walk.points.copy()
    points[..., effects] *= np.exp(points[..., [scale]])
    points[..., scale] /= power
    layer, free = mcjax.learn_map(logdensity, points).layers[0], np.zeros((63, 61))
    free[walk.order[:3]], free[effects, 1:] = np.array([[3.5], [-9 / power], [0.2]]), np.eye(60)
    mean, root = np.split(layer.forward(free)[0][effects] * np.exp(9), [1], 1)
    true_mean, precision = walk.given(3.5, -9, 0.2)
    np.testing.assert_allclose(mean[:, 0], true_mean, atol=0.01)
    np.testing.assert_allclose((root - mean).T @ precision @ (root - mean), np.eye(60), atol=0.02)


@pytest.mark.study
def test_a_long_walk_is_learned_from_fewer_gradients_than_a_probe_takes_and_can_be_stored():
    walk, counts = Walk(1000, 0.05), []
    gradient = jax.jit(jax.vmap(jax.grad(walk)))

    def counted(rows):
        counts.append(len(rows))
        return np.asarray(gradient(rows), float)

    learned = learning.learn(counted, walk.points, np.zeros(1003), LearnedMap())
    assert "along 65 modes" in str(learned) and set(learned.layers[0].scales) == set(walk.order[1:3])
    assert learned.misfit < 0.2 and sum(counts) < 8 * 1003
    restored = learned_map.restored(learned_map.stored(learned))
    np.testing.assert_array_equal(restored(walk.points[0, 0]), learned(walk.points[0, 0]))


def test_a_stray_chain_is_brought_in_unless_it_has_a_mode_of_its_own():
    free = np.random.default_rng(0).normal(size=(64, 8))
    free[:2, 4] = -12, 12

    def levels(rows):
        return np.logaddexp(-(rows[:, 4] ** 2) / 2, -5 - (rows[:, 4] - 12) ** 2 / 2)

    moved = strays.brought_in(LearnedMap((any_layer(0, 1e6),)), free, levels)
    assert np.argwhere(moved != free).tolist() == [[0, 1], [0, 4]]
    assert moved[0, 4] == pytest.approx(np.median(free[:, 4]))


@pytest.mark.study
def test_modes_wait_for_chains_that_are_where_they_do_not_hold():
    walk, _ = short_walk()
    scale, points = walk.order[1], walk.points.copy()
    points[1, :, scale] += 3

    def bent(x):  # the walk near the other chains, and a much sharper one out there
        return walk(x.at[walk.order[2]].add(-3 * jax.nn.sigmoid(20 * (x[scale] - 0.5))))

    assert mcjax.learn_map(walk, points) and mcjax.learn_map(bent, walk.points)
    assert not mcjax.learn_map(bent, points)


def test_dense_couplings_that_no_scale_acts_on_are_left_to_the_metric():
    walk = Walk(60, 0.3)
    mean, precision = walk.given(3, np.log(0.3), 0)
    assert not mcjax.learn_map(
        lambda x: -(x - mean) @ precision @ (x - mean) / 2, walk.points[..., walk.order[3:]]
    )


@pytest.mark.study
def test_sample_reaches_the_neck_of_a_walk_that_the_data_hardly_show(dtype):
    """Its log sd has an exponential tail, by quadrature over both scales."""
    walk, (sds, noises) = Walk(80, 0.03), (np.linspace(-20, 1, 200), np.linspace(-0.7, 0.7, 50))
    logs = []
    for log_sd in sds:
        variances, axes = np.linalg.eigh(100 + np.exp(2 * log_sd) * np.tri(80) @ np.tri(80).T)
        variances = variances + np.exp(2 * noises)[:, None]
        prior = log_sd - np.exp(2 * log_sd) / 2 + noises - np.exp(2 * noises) / 2
        logs.append(prior - (np.log(variances) + (walk.y @ axes) ** 2 / variances).sum(1) / 2)
    weights = np.exp(logs - np.max(logs)).sum(1)
    mean = np.average(sds, weights=weights)

    result = mcjax.sample(walk, np.zeros(83), 0, num_draws=200, progress=False)
    assert "modes" in str(result.warmup.map)
    deviations = np.asarray(result.draws[..., walk.order[1]], float) - mean
    for power in (1, 2):
        truth, values = np.average((sds - mean) ** power, weights=weights), deviations**power
        assert abs(values.mean() - truth) < 4 * mcjax.diagnostics.mcse_mean(values)
    assert result.counts["num_gradients"].sum() < 30 * mcjax.diagnostics.ess_mean(deviations**2)
