"""`sample` under the matrix and vector constraints, against laws with known moments."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax import constraints as c
from tests.mcmc.cases import assert_mean

UNITS = np.array([1e-3, 1, 50])
SCALE = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]]) * np.outer(UNITS, UNITS)
WHITEN, DEGREES, ETA, KAPPA = np.linalg.inv(np.linalg.cholesky(SCALE)), 6, 2.0, 2.0


def wishart(factor):
    return (DEGREES - 4) * jnp.log(jnp.diag(factor)).sum() - jnp.sum((WHITEN @ factor) ** 2) / 2


def logdensity(p):
    return (
        wishart(jnp.linalg.cholesky(p["covariance"]))
        + wishart(p["factor"])
        + jnp.arange(3, 0, -1) @ jnp.log(jnp.diag(p["factor"]))  # Bartlett's Jacobian
        + 2 * (ETA - 1) * jnp.log(jnp.diag(jnp.linalg.cholesky(p["correlation"]))).sum()
        - p["ordered"].sum()
        + jnp.sum(p["contrasts"] - jnp.exp(p["contrasts"]))
        + KAPPA * p["directions"][:, 0].sum()
    )


@pytest.mark.study
def test_each_set_has_its_known_law(float32):
    entries = {
        "covariance": (c.Covariance(), np.diag(UNITS**2)),
        "factor": (c.CovarianceCholesky(), np.diag(UNITS)),
        "correlation": (c.Correlation(), np.eye(4)),
        "ordered": (c.PositiveOrdered(), np.array([1.0, 2, 3])),
        "contrasts": (c.SumToZero(), np.zeros(2)),
        "directions": (c.UnitVector(), np.array([[-1.0, 0], [0, 1]])),
    }
    constraints, position = ({name: entry[i] for name, entry in entries.items()} for i in (0, 1))
    draws = mcjax.sample(
        logdensity, position, 0, constraints=constraints, num_draws=300, reparameterise=False
    ).draws
    for matrices in draws["covariance"], draws["factor"] @ draws["factor"].swapaxes(-1, -2):
        assert_mean(matrices, DEGREES * SCALE)
    assert_mean(draws["correlation"][..., *np.tril_indices(4, -1)] ** 2, 1 / (2 * ETA + 3))  # LKJ
    assert_mean(draws["ordered"], np.cumsum([1 / 3, 1 / 2, 1]))  # three exponentials, sorted
    assert_mean(np.exp(draws["contrasts"]), special.kv(1, 2) / special.kv(0, 2))  # ∝ exp(−2 cosh x)
    assert_mean(draws["directions"], [special.iv(1, KAPPA) / special.iv(0, KAPPA), 0])  # von Mises
