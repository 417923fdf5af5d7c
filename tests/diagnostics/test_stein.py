import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import SamplingWarning
from mcjax.diagnostics import kernel_stein_discrepancy, stein


def log_gamma(x):
    """The logarithms of independent Gamma(3) variables."""
    return jnp.sum(3 * x - jnp.exp(x))


def test_matches_the_definition_by_autodiff(monkeypatch):
    monkeypatch.setattr(stein, "_PAIRS_PER_BLOCK", 100)
    draws = np.random.default_rng(0).normal(size=(2, 10, 3))

    def base(x, y):
        return (1 + jnp.sum((x - y) ** 2) / 0.7**2) ** -0.5

    def weighted(x, y):
        return base(x, y) * jnp.exp(log_gamma(x) + log_gamma(y))

    def pair(x, y):
        return jnp.trace(jax.jacfwd(jax.grad(weighted), 1)(x, y)) / jnp.exp(log_gamma(x) + log_gamma(y))

    points = draws.reshape(20, 3)
    expected = np.sqrt(np.mean(jax.jit(jax.vmap(jax.vmap(pair, (0, None)), (None, 0)))(points, points)))
    tree = {"b": draws[..., 0], "a": draws[..., 1:]}
    found = kernel_stein_discrepancy(lambda x: log_gamma(x["a"]) + log_gamma(x["b"]), tree, length_scale=0.7)
    assert found == pytest.approx(expected, rel=1e-10)


def test_falls_for_exact_draws_and_levels_off_for_biased_ones(dtype):
    draws = np.log(np.random.default_rng(0).gamma(3, size=(4, 1000, 2))).astype(dtype)
    for size in (250, 2000):
        # Only the diagonal has a nonzero mean: E|score|² + d = 2 (3 + 1).
        assert 0.2 < size * kernel_stein_discrepancy(log_gamma, draws, max_draws=size) ** 2 / 8 < 5
        assert kernel_stein_discrepancy(log_gamma, draws + 0.3, max_draws=size) > 0.7


def test_trouble_is_reported():
    draws = np.array([[1.0, -1.0]])
    with pytest.warns(SamplingWarning, match="not finite at 1 of 2"):
        assert np.isnan(kernel_stein_discrepancy(jnp.log, draws))
    with pytest.raises(ValueError, match="must return a scalar"):
        kernel_stein_discrepancy(lambda x: x * jnp.ones(2), draws)
    with pytest.raises(TypeError, match="argument order"):
        kernel_stein_discrepancy(draws, jnp.log)
