"""A density made with Diffrax, Lineax and Equinox's `error_if`, whose posterior is a known Gaussian."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import mcjax
from mcjax.core.machine import num_cores

MATRIX, TIME, NOISE = np.array([[2.0, 1.0], [-0.5, 1.5]]), 1.5, 0.4
OBSERVED = np.array([0.7, -0.3])


def logdensity(x):
    """y′ = u − y from y = 0, where MATRIX u = x. The solver's steps vary with x."""
    x = eqx.error_if(x, jnp.abs(x) > 1e30, "x is out of range")
    inflow = lineax.linear_solve(lineax.MatrixLinearOperator(jnp.asarray(MATRIX)), x).value
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, inflow: inflow - y),
        diffrax.Heun(),
        0.0,
        TIME,
        0.1,
        jnp.zeros(2),
        inflow,
        stepsize_controller=diffrax.PIDController(rtol=1e-2, atol=1e-2),
        max_steps=64,
    )
    return -(x @ x) / 2 - jnp.sum((solution.ys[0] - OBSERVED) ** 2) / (2 * NOISE**2)


def assert_is_the_posterior(draws):
    design = (1 - np.exp(-TIME)) * np.linalg.inv(MATRIX) / NOISE
    precision = np.eye(2) + design.T @ design
    white = (draws - np.linalg.solve(precision, design.T @ OBSERVED / NOISE)) @ np.linalg.cholesky(precision)
    moments = np.concatenate([white, white**2 - 1], axis=-1).mean(1)  # of each chain, so independent
    error = moments.std(0, ddof=1) / len(moments) ** 0.5
    assert np.all(error < 0.06)
    assert np.all(np.abs(moments.mean(0)) < 4 * error)


@pytest.mark.study
@pytest.mark.parametrize(
    "kernel", [mcjax.NUTS(logdensity, 0.5), mcjax.Slice(logdensity, 2.0)], ids=["NUTS", "Slice"]
)
def test_many_chains_at_their_own_pace(kernel):
    starts = np.zeros((max(64, 8 * num_cores()), 2))  # enough to fill lanes on every core
    assert_is_the_posterior(mcjax.run(kernel, starts, 0, num_draws=70).draws[:, 10:])


@pytest.mark.study
def test_sample():
    assert_is_the_posterior(mcjax.sample(logdensity, np.zeros(2), 0, num_chains=32, num_draws=200).draws)
