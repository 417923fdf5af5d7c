"""The Barker proposal. Its plain checks are in test_every_kernel, and its coupled step in test_pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax import coupling
from mcjax.testing import check_invariance
from tests.mcmc.cases import METRIC, draw_skewed, skewed, walk


@mcjax.pytree_dataclass
class Unwhitened(mcjax.Barker):
    """An easy slip: the signs follow the raw gradient, while the ratio uses the whitened one."""

    def _draw(self, state, key):
        return mcjax.Barker(self.logdensity, self.step_size)._draw(state, key)


def test_the_checks_catch_a_planted_fault():
    assert not check_invariance(Unwhitened(skewed, 1.2, metric=METRIC), draw_skewed, 1, num_chains=16_000)


def test_it_walks_down_gradients_near_the_largest_float32(float32):
    starts = np.full((64, 2), 87.0, np.float32)  # the gradient is −6e37, and a step times it overflows
    draws, info = walk(mcjax.Barker(lambda x: jnp.sum(x - jnp.exp(x)), 4.0), starts, 200)
    assert draws.dtype == np.float32 and not info.nonfinite.any()
    assert info.accepted[:, 0].all() and (draws[:, 0] < 87).all() and (draws[:, -1] < 4).all()


@pytest.mark.study
def test_coupled_chains_meet_in_many_dimensions_and_remove_the_bias_of_a_far_start(float32):
    """The logs of 30 Gamma(3) variables, whose mean is ψ(3)."""
    kernel = mcjax.Barker(lambda x: jnp.sum(3 * x - jnp.exp(x)), 0.3)
    estimate = coupling.unbiased(
        kernel,
        lambda key: jax.random.normal(key, (30,)) / 2 - 2,
        jnp.mean,
        0,
        num_pairs=500,
        lag=100,
        burn_in=0,
        num_draws=100,
        max_steps=2000,
    )
    assert abs(estimate.mean - special.digamma(3)) < 4 * estimate.standard_error
    assert abs(np.mean(estimate.correction)) > 8 * estimate.standard_error
