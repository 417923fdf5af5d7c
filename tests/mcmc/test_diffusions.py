"""The unadjusted Langevin kernels against their known laws, and what the family carries between steps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg

import mcjax
from tests.mcmc.cases import METRIC, assert_mean, skewed, walk

PRECISION = np.linalg.inv(METRIC)


def gaussian(x):
    return -x @ PRECISION @ x / 2


def second_moments(draws):
    return draws[..., None] * draws[..., None, :]


def test_baoab_has_no_bias_in_the_positions_of_a_gaussian():
    draws = walk(mcjax.UnderdampedLangevin(gaussian, 1.2, adjusted=False), np.zeros((500, 2)), 200).draws
    assert_mean(second_moments(draws[:, 50:]), METRIC)


def test_skew_langevin_solves_its_lyapunov_equation():
    h, skew = 0.1, np.array([[0, 2.0], [-2.0, 0]])
    transition = np.eye(2) - h * (np.eye(2) + skew) @ PRECISION
    covariance = linalg.solve_discrete_lyapunov(transition, 2 * h * np.eye(2))
    draws = walk(mcjax.SkewLangevin(gaussian, h, skew, adjusted=False), np.zeros((500, 2)), 300).draws[
        :, 100:
    ]
    assert_mean(draws[:, 1:, :, None] * draws[:, :-1, None, :], transition @ covariance)


def test_a_varying_skew_matrix_adds_its_divergence_in_whitened_coordinates():
    """J = x₀² x₁ [[0, 1], [−1, 0]] and L = diag(2, 3) give div J = (3 x₀², −4 x₀ x₁), which is (12, −8)."""

    def skew(x):
        return x[0] ** 2 * x[1] * jnp.array([[0, 1], [-1, 0]])

    kernel = mcjax.SkewLangevin(lambda x: x[0], 0.5, skew, metric=[4, 9], adjusted=False)
    drift = np.array([2, -4 * 2]) + np.array([12, -8])  # (I + J) Lᵀ ∇log π, and the divergence
    assert_mean(walk(kernel, np.tile([2.0, 1.0], (2000, 1)), 1).draws, [2, 1] + 0.5 * drift * [2, 3])


def test_ula_follows_a_schedule_from_inside_a_cycle():
    kernel = mcjax.Cycle(
        mcjax.ULA(lambda x: -(x**2) / 2, lambda n: 0.5 / (1 + n)), mcjax.Gibbs(lambda x, key: x)
    )
    draws, (info, _) = walk(kernel, np.full(4000, 3.0), 4)
    steps, squares = 0.5 / np.arange(1, 5), [9.0]
    for h in steps:
        squares.append((1 - h) ** 2 * squares[-1] + 2 * h)
    np.testing.assert_allclose(info.step_size[0], steps, rtol=1e-6)
    assert_mean(draws[:, None] ** 2, squares[1:])


def test_the_divergence_term_keeps_the_unadjusted_chain_on_target():
    """Without it the law would be π / S, whose mean is about -0.4. The bias left is O(h)."""
    kernel = mcjax.ManifoldLangevin(
        lambda x: -(x**2) / 2, 0.01, lambda x: 1 + jnp.tanh(x) / 1.5, adjusted=False
    )
    assert_mean(walk(kernel, np.random.default_rng(0).normal(size=500), 1000).draws, 0)


def test_the_divergence_is_taken_by_rows():
    def covariance(x):
        return jnp.array([[2 + x[1] ** 2, x[0] * x[1]], [x[0] * x[1], 3 + x[1] ** 3]])

    state = jax.jit(mcjax.ManifoldLangevin(lambda x: 0.0, 0.1, covariance).init)(np.array([0.5, 2.0]), 0)
    np.testing.assert_allclose(state.drift, [0.5, 2 + 12])


def test_stochastic_newton_is_affine_invariant_path_by_path():
    """Triangular maps commute with the Cholesky factor. For others, the same holds in law."""
    matrices, shifts = np.array([np.eye(2), [[30.0, 0], [-8, 0.01]]]), np.array([[0.0, 0], [5, -3]])

    def path(matrix, shift):
        inverse = jnp.linalg.inv(matrix)
        kernel = mcjax.StochasticNewton(lambda y: skewed(inverse @ (y - shift)), 0.4)
        return (mcjax.scan(kernel, kernel.init(shift, 0), 1, 20)[1].draws - shift) @ inverse.T

    plain, mapped = np.asarray(jax.jit(jax.vmap(path))(matrices, shifts))
    assert len(np.unique(plain[:, 0])) > 5
    np.testing.assert_allclose(mapped, plain, atol=1e-5)


@pytest.mark.study_but_one
@pytest.mark.parametrize("adjusted", [True, False])
def test_stochastic_newton_where_the_density_is_not_log_concave(adjusted):
    kernel = mcjax.StochasticNewton(lambda x: -4 * jnp.log1p(x**2), 0.5, adjusted=adjusted)
    draws, info = walk(kernel, np.random.default_rng(0).standard_t(7, 4000) / 7**0.5, 50)
    if adjusted:
        assert_mean(draws**2, 1 / 5)
    else:
        np.testing.assert_array_equal(info.inexact, np.abs(draws) > 1)


def test_refresh_carries_what_is_no_cache():
    sgld = mcjax.SGLD(gaussian, lambda x, row: 0.0, [1.0], 0.1, 1)
    kernels = {
        "momentum": mcjax.UnderdampedLangevin(gaussian, 0.1),
        "sense": mcjax.SkewLangevin(gaussian, 0.1, np.zeros((2, 2))),
        "step": sgld,
    }
    for field, kernel in kernels.items():
        state = jax.tree.map(
            lambda leaf: np.full(leaf.shape, 7, leaf.dtype), jax.eval_shape(kernel.init, np.zeros(2), 0)
        )
        refreshed = jax.jit(kernel.refresh)(state, np.ones(2), 1)
        assert np.all(getattr(refreshed, field) == 7)
        assert np.all(refreshed.position == 1)


def test_sgld_in_a_block_has_its_exact_ar1_law():
    y, h, batch = np.random.default_rng(0).exponential(size=50), 0.005, 5
    kernel = mcjax.SGLD(
        lambda p: -((p["mean"] - p["centre"]) ** 2) / 2,
        lambda p, row: -((row["y"] - p["mean"]) ** 2) / 2,
        {"y": y},
        h,
        batch,
    )
    starts = {"mean": np.zeros(500), "centre": np.full(500, 10.0)}
    centred = walk(mcjax.Block(kernel, "mean"), starts, 200).draws["mean"][:, 50:] - (y.sum() + 10) / 51
    variance = (2 * h + (h * 50) ** 2 * y.var() / batch) / (1 - (1 - 51 * h) ** 2)
    assert_mean(np.stack([centred, centred**2], -1), [0, variance])


def test_sgld_follows_a_schedule_and_flags_a_negative_step():
    kernel = mcjax.SGLD(lambda x: -(x**2), lambda x, row: 0.0, [1.0], optax.linear_schedule(0.3, -0.1, 2), 1)
    draws, info = walk(kernel, np.zeros(1), 3)
    np.testing.assert_allclose(info.step_size[0], [0.3, 0.1, -0.1], rtol=1e-6)
    assert info.nonfinite[0].tolist() == [False, False, True]
    assert draws[0, 2] == draws[0, 1]
