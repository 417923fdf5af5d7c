import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mcjax import SamplingWarning, coupling
from mcjax.core import random
from mcjax.coupling.distributions import share_categories
from tests.coupling.laws import Exponential
from tests.finite.chains import fit

COUNT = 40_000


def many(draw):
    return jax.jit(lambda *arguments: jax.vmap(lambda key: draw(*arguments, key))(random.split(0, COUNT)))


def assert_rate(flags, chance):
    assert stats.binomtest(int(np.sum(flags)), len(flags), min(chance, 1)).pvalue > 1e-4


def test_three_couplings_of_two_exponentials():
    def all_three(p, q, key):
        return [method(p, q, key) for method in (coupling.independent, coupling.common, coupling.maximal)]

    p, q = stats.expon(0, 1), stats.expon(0.3, 0.4)
    draws = jax.device_get(many(all_three)(Exponential(1.0), Exponential(2.5, 0.3)))
    for draw in draws:
        assert (
            stats.kstest(draw.first, p.cdf).pvalue > 1e-4 and stats.kstest(draw.second, q.cdf).pvalue > 1e-4
        )
        assert not draw.exhausted.any() and not draw.nonfinite.any()
    independent, common, maximal = draws
    assert stats.spearmanr(independent.first, independent.second).pvalue > 1e-4
    assert_allclose(common.second, 0.3 + 0.4 * common.first)
    assert_rate(maximal.met, integrate.quad(lambda x: min(p.pdf(x), q.pdf(x)), 0.3, 30)[0])


def test_a_failed_rejection_loop_is_flagged():
    class Unnormalised(Exponential):
        def log_prob(self, x):
            return super().log_prob(x) - 50

    with pytest.warns(SamplingWarning, match="Raise max_proposals"):
        assert coupling.maximal(Exponential(1.0), Unnormalised(1.0), 0, max_proposals=3).exhausted


categorical = many(coupling.maximal_categorical)
weights = st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any).map(lambda w: np.array(w, float))


@given(weights, weights)
def test_categories_meet_with_one_minus_total_variation(p, q):
    draw = jax.device_get(categorical(p, q))
    p, q = p / p.sum(), q / q.sum()
    assert not fit(draw.first, p) < 1e-5 and not fit(draw.second, q) < 1e-5  # a point mass has no p-value
    assert_rate(draw.met, np.minimum(p, q).sum())


def test_traced_weights_that_are_no_law_are_flagged():
    assert categorical(np.zeros(4), np.ones(4)).nonfinite.all()
    assert categorical(np.ones(4), np.array([1.0, -1, 1, 1])).nonfinite.all()


def test_reflection_is_maximal_and_moves_along_the_means(float32):
    dtype = np.dtype(np.float32)
    covariance, x, y = np.array([[2, 0.9], [0.9, 0.6]]), np.array([1, 0.5], dtype), np.array([0, 0.6], dtype)
    reflect = many(lambda x, y, key: coupling.reflection_maximal(x, y, key, scale=1.5, metric=covariance))
    draw, whiten = jax.device_get(reflect(x, y)), np.linalg.inv(1.5 * np.linalg.cholesky(covariance))
    assert draw.first.dtype == draw.second.dtype == dtype
    for values, mean in ((draw.first, x), (draw.second, y)):
        for projection in np.array([[1, 0], [0, 1], [0.6, -0.8]]) @ whiten @ (values - mean).T:
            assert stats.kstest(projection, "norm").pvalue > 1e-4
    assert_rate(draw.met, 2 * stats.norm.sf(np.linalg.norm(whiten @ (x - y)) / 2))
    assert_allclose((draw.first - draw.second) @ [0.1, 1], 0, atol=1e-5)
    assert reflect(x, x).met.all()
    assert not reflect(x * dtype.type(1e30), y).nonfinite.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: coupling.maximal(0.0, Exponential(1.0), 0), "first must have sample"),
        (lambda: coupling.maximal_categorical([1, -1], [1, 1], 0), "first must be finite and at least 0"),
        (lambda: coupling.maximal_categorical([1, 1], [0, 0], 0), "second must list"),
        (lambda: coupling.reflection_maximal([0.0], [0.0, 1.0], 0), "one space"),
        (lambda: coupling.reflection_maximal(0.0, 1.0, 0, scale=0), "scale"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_disjoint_categories_never_meet_though_their_sums_round_down():
    first, second = many(share_categories)(np.array([0, 0.99, 0]), np.array([0, 0, 0.99]))
    assert set(np.asarray(first)) == {1} and set(np.asarray(second)) == {2}
