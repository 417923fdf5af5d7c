"""Why a trajectory failed: a wall, a NaN, or an unstable integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax

KERNELS = pytest.mark.parametrize(
    "make", [lambda f, step: mcjax.HMC(f, step, 6), mcjax.NUTS], ids=["HMC", "NUTS"]
)


def step(kernel, starts):
    def one(position, key):
        return kernel(kernel.init(position, key), key)

    return jax.device_get(jax.jit(jax.vmap(one))(starts, jax.random.split(jax.random.key(0), len(starts))))


@pytest.mark.study_but_one
@KERNELS
@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: jnp.where(x > 0, -x, -jnp.inf),
        lambda x: jnp.where(x < 0, -jnp.inf, -(jnp.sqrt(x) ** 2)),
    ],
    ids=["plain", "NaN gradient outside"],
)
def test_a_wall_is_neither_a_divergence_nor_a_fault(make, logdensity):
    state, info = step(make(logdensity, 0.2), stats.expon.rvs(size=4000, random_state=0))
    assert info.left_support.mean() > 0.2 and not info.diverged.any() and not info.nonfinite.any()
    assert stats.kstest(state.position, stats.expon.cdf).pvalue > 1e-3


@KERNELS
def test_a_nan_is_a_fault_and_no_divergence(make):
    _, info = step(make(lambda x: -(jnp.sqrt(x) ** 2), 0.2), np.linspace(0.1, 2, 200))
    assert info.nonfinite.any() and not info.diverged.any() and not info.left_support.any()


@pytest.mark.study_but_one
@KERNELS
def test_overflow_in_an_unstable_trajectory_is_a_divergence(make, dtype):
    def logdensity(x):  # Smooth and finite everywhere, in exact arithmetic.
        return jax.scipy.stats.norm.logpdf(3.0, 0, jnp.exp(x)) - jnp.cosh(x)

    _, info = step(make(logdensity, 1.0), np.linspace(-6, -3, 200).astype(dtype))
    assert info.diverged.all() and not info.nonfinite.any() and not info.left_support.any()


def test_a_bad_start_names_the_walker():
    walkers = np.random.default_rng(0).uniform(1, 2, (3, 12, 2))
    walkers[2, 7, 1] = -1
    with pytest.raises(ValueError, match="log density is not finite at the start of walker 7 of chain 2"):
        mcjax.run(mcjax.WalkMove(lambda x: jnp.sum(jnp.log(x) - x)), walkers, 0)
