import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from mcjax import finite
from mcjax.core import random
from mcjax.core.compilation import compiled
from mcjax.coupling import Coupled, WithCoupling
from tests.finite.chains import fit, random_matrix

WEATHER = np.array([[0.4, 0.6, 0], [0.25, 0.25, 0.5], [0, 0.4, 0.6]])


def test_an_autoregression_has_the_constants_of_theory():
    """x′ = 0.8 x + ξ on a fine grid, with V = 1 + x² and C = [−3, 3]."""
    x = np.linspace(-30, 30, 601).round(1)
    matrix, inside = special.softmax(-((x - 0.8 * x[:, None]) ** 2) / 2, axis=1), abs(x) <= 3
    overlap = 2 * stats.norm.sf(2.4) + 0.1**2 / 6 * 2.4 * stats.norm.pdf(
        2.4
    )  # with the grid's error at the kink
    assert finite.minorization(matrix, states=inside)[0] == pytest.approx(overlap, rel=1e-4)
    rate = (2 + 0.64 * 3.1**2) / (1 + 3.1**2)  # P V = 2 + 0.64 x²
    assert finite.drift(matrix, 1 + x**2, states=np.flatnonzero(inside)) == pytest.approx((rate, 2 - rate))


@given(st.integers(0, 2**32 - 1).map(np.random.default_rng), st.integers(1, 3))
def test_doeblins_condition_is_tight_and_bounds_the_distance(rng, num_steps):
    matrix = random_matrix(rng, 4)
    epsilon, law = finite.minorization(matrix, num_steps=num_steps)
    assert_allclose((np.linalg.matrix_power(matrix, num_steps) - epsilon * law).min(0), 0, atol=1e-14)
    bound = (1 - epsilon) ** (np.arange(10) // num_steps)
    assert law.sum() == pytest.approx(1) and (finite.total_variation_curve(matrix, 9) <= bound + 1e-14).all()


def test_splitting_keeps_both_rows_and_meets_by_its_coin():
    coupled = Coupled(WithCoupling(finite.MarkovChain(WEATHER), finite.splitting_coupling))

    def steps():
        return jax.vmap(coupled.__call__, (None, 0))(coupled.init((0, 2), 0), random.split(0, 20_000))[0]

    pair = jax.device_get(compiled(steps))
    assert fit(pair.first.position, WEATHER[0]) > 1e-4 and fit(pair.second.position, WEATHER[2]) > 1e-4
    # ε is 1/4. The residual rows, (8, 7, 0) / 15 and (0, 3, 12) / 15, never agree at one quantile.
    assert fit(pair.met.astype(int), [0.75, 0.25]) > 1e-4


def test_rows_that_share_nothing_and_bad_sets():
    assert finite.minorization(np.eye(2))[0] == 0
    for states in ([], [3], [True, False]):
        with pytest.raises(ValueError, match="states must"):
            finite.minorization(WEATHER, states=states)
    with pytest.raises(ValueError, match="values must be finite and greater than 0"):
        finite.drift(WEATHER, [0, 1, 2], states=[0])
