"""Derivatives through kernels, against finite differences with the same keys."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import random
from tests.mcmc.cases import METRIC, skewed

HMC = mcjax.HMC(skewed, 0.3, 3, metric=METRIC)
START = np.array([0.4, -0.3])
BOTH_WAYS = {
    "HMC": lambda h: mcjax.HMC(skewed, h, 3, metric=METRIC, jitter=0.2),
    "Barker": lambda h: mcjax.Barker(skewed, h, metric=METRIC),
    "blocks": lambda h: mcjax.Cycle(
        mcjax.Block(mcjax.Repeat(mcjax.MALA(skewed, h), 2), 0), mcjax.RandomWalk(skewed, h)
    ),
    "UnderdampedLangevin": lambda h: mcjax.UnderdampedLangevin(skewed, h),
}
FORWARDS_ONLY = {
    "NUTS": lambda h: mcjax.NUTS(skewed, h, max_depth=3),
    "Slice": lambda h: mcjax.Slice(skewed, h),
    "DelayedAcceptance": lambda h: mcjax.DelayedAcceptance(skewed, mcjax.RandomWalk(skewed, h)),
}


def travelled(kernel):
    state, _ = mcjax.scan(kernel, kernel.init(START, 0), 1, 3)
    return jnp.sum((state.position - START) ** 2)


def assert_derivative(transform, loss, *arguments):
    def both(h, *arguments):
        above, below = jax.vmap(lambda h: loss(h, *arguments))(h + jnp.array([1e-6, -1e-6]))
        return transform(loss)(h, *arguments), (above - below) / 2e-6

    found, expected = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})(0.3, *arguments)
    assert abs(expected) > 1e-3 and abs(found / expected - 1) < 1e-6


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", BOTH_WAYS)
def test_grad_passes_through_a_step_of_fixed_length(name):
    assert_derivative(jax.grad, lambda h: travelled(BOTH_WAYS[name](h)))


@pytest.mark.study
@pytest.mark.parametrize("name", FORWARDS_ONLY)
def test_a_loop_of_varying_length_names_the_remedy_which_works(name):
    def loss(h):
        return travelled(FORWARDS_ONLY[name](h))

    with pytest.raises(ValueError, match=f"cannot pass through {name}.*jacfwd"):
        jax.eval_shape(jax.grad(loss), 0.3)
    assert_derivative(jax.jacfwd, loss)


@pytest.mark.study
def test_hmc_as_an_argument_of_jit_names_the_remedies_which_work():
    def loss(h, kernel, **fixed):
        return travelled(dataclasses.replace(kernel, step_size=h, **fixed))

    with pytest.raises(ValueError, match=r"dataclasses.replace\(kernel, num_leapfrog=n\)"):
        jax.jit(jax.grad(loss))(0.3, HMC)
    assert_derivative(jax.grad, lambda h, kernel: loss(h, kernel, num_leapfrog=3), HMC)
    assert_derivative(jax.jacfwd, loss, HMC)


def test_a_new_num_leapfrog_is_not_traced_again():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def cost(kernel):
        return kernel(kernel.init(START, 0), random.as_key(1))[1].num_gradients

    assert [int(cost(dataclasses.replace(HMC, num_leapfrog=n))) for n in (2, 7)] == [2, 7]
