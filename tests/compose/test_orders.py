"""Scan orders, against their exact transition matrices on three points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import Cycle, Gibbs, Mixture, Sweep
from mcjax.core import random
from tests.compose.problems import advance, assert_mean

POINTS = np.array([[0, 1], [0, 0], [1, 0]])
FIRST = np.array([[2, 0, 0], [0, 1, 1], [0, 1, 1]]) / 2
SECOND = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 2]]) / 2


def conditional(x, index, key):
    return jnp.where(x[1 - index] == 0, random.uniform(key) < 0.5, 0)


def update(index):
    return Gibbs(lambda x, key: conditional(x, index, key), index)


cycle = functools.partial(Cycle, update(0), update(1))
sweep = functools.partial(Sweep, Gibbs(conditional))
EITHER, BOTH_WAYS = (FIRST + SECOND) / 2, (FIRST @ SECOND + SECOND @ FIRST) / 2
CASES = {
    "cycle": (cycle(), FIRST @ SECOND),
    "palindromic cycle": (cycle(order="palindromic"), FIRST @ SECOND @ FIRST),
    "permuted cycle": (cycle(order="permuted"), BOTH_WAYS),
    "mixture": (Mixture(update(0), update(1), weights=[0.2, 0.8]), 0.2 * FIRST + 0.8 * SECOND),
    "repeat": (mcjax.Repeat(Mixture(update(0), update(1)), 3), EITHER @ EITHER @ EITHER),
    "sweep": (sweep(), FIRST @ SECOND),
    "sweep of given blocks": (sweep(blocks=[1, 0]), SECOND @ FIRST),
    "palindromic sweep": (sweep(order="palindromic"), FIRST @ SECOND @ FIRST),
    "permuted sweep": (sweep(order="permuted"), BOTH_WAYS),
    "random sweep": (sweep(order="random"), EITHER @ EITHER),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
def test_transition_matrix(name):
    kernel, matrix = CASES[name]
    state, _ = advance(kernel, np.tile(POINTS, (10_000, 1)))
    assert_mean((state.position.reshape(-1, 3, 1, 2) == POINTS).all(-1), matrix)


def test_bivariate_gibbs_has_autocorrelation_rho_squared(float32):
    rho = 0.8

    def given(other):
        return lambda p, key: rho * p[other] + (1 - rho**2) ** 0.5 * random.normal(key)

    kernel = Cycle(Gibbs(given("y"), "x"), Gibbs(given("x"), "y"))
    starts = {"x": [0] * 64, "y": [0] * 64, "label": [7] * 64}
    draws = mcjax.run(kernel, starts, 0, num_draws=2000, burn_in=50).draws
    x = draws["x"]
    assert x.dtype == np.float32 and draws["label"].dtype == np.int32
    assert_mean((x**2).mean(1), 1)
    assert_mean((x[:, 1:] * x[:, :-1]).mean(1) / (x**2).mean(1), rho**2)


def test_a_repeat_reports_the_evaluations_of_all_its_turns():
    # With a flat likelihood, each turn of an elliptical slice takes its first proposal.
    kernel = mcjax.Repeat(mcjax.EllipticalSlice(lambda x: -0.5 * x**2), 3)
    assert jax.jit(lambda: kernel(kernel.init(0.5, 0), jax.random.key(1)))()[1].num_evaluations == 3
