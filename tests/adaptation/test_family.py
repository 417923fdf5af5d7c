"""Warm-up of the other single kernels, from settings that are far off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from tests.mcmc.cases import skewed

UNITS = np.array([100.0, 0.1])


def stretched(x):
    return skewed(x / UNITS)


KERNELS = {
    "Slice": (mcjax.Slice(stretched, 1.0), 0.45),
    "UnderdampedLangevin": (mcjax.UnderdampedLangevin(stretched, 1.0), 0.9),
    "ManifoldLangevin": (mcjax.ManifoldLangevin(stretched, 1e-3, lambda x: UNITS**2), 0.574),
    "SkewLangevin": (mcjax.SkewLangevin(stretched, 1.0, [[0, 1], [-1, 0]]), 0.574),
    "StochasticNewton": (mcjax.StochasticNewton(stretched, 1e-3), 0.574),
    "Autoregressive": (mcjax.Autoregressive(stretched, 0.0, metric=(30 * UNITS) ** 2), 0.25),
    "DelayedAcceptance": (
        mcjax.DelayedAcceptance(stretched, mcjax.RandomWalk(lambda x: -jnp.sum((x / UNITS) ** 2) / 8, 1.0)),
        0.234,
    ),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", KERNELS)
def test_the_tuned_kernel_meets_its_target_and_spans_the_scales(name):
    kernel, target = KERNELS[name]
    tuned = mcjax.warmup(kernel, np.zeros((64, 2)), 0, num_steps=300)
    result = mcjax.run(tuned.kernel, tuned.positions, 1, num_draws=200)
    assert result.info.acceptance_probability.mean() == pytest.approx(target, abs=0.07)
    within_chains = np.median(result.draws.std(1), axis=0) / UNITS
    assert np.all(within_chains > 0.8)  # the true standard deviations are 1.28 and 1.19


@pytest.mark.study
def test_noise_that_caps_the_acceptance_rate_does_not_shrink_a_pseudo_marginal_step():
    def estimate(x, key):  # even a step of length 0 is accepted only 8% of the time
        return stretched(x) + 2.5 * jax.random.normal(key)

    kernel = mcjax.PseudoMarginal(mcjax.RandomWalk(estimate, 1.0))
    walk = mcjax.warmup(kernel, np.zeros((256, 2)), 0).kernel.kernel
    steps = walk.scale * np.diag(walk.metric.covariance) ** 0.5 / UNITS
    assert np.all((steps > 0.5) & (steps < 3))  # the true standard deviations are 1.28 and 1.19


def test_an_unadjusted_kernel_has_nothing_to_tune_by():
    with pytest.raises(TypeError, match="nothing to tune"):
        mcjax.warmup(mcjax.UnderdampedLangevin(skewed, 0.1, adjusted=False), np.zeros((4, 2)), 0)
