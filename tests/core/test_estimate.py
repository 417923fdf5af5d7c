import jax
import numpy as np
import pytest
from scipy import stats

from mcjax.core.estimate import Estimate, effective_size, from_independent


@pytest.mark.parametrize("compute", [from_independent, jax.jit(from_independent)])
def test_the_interval_is_students(compute):
    values = np.random.default_rng(0).exponential(size=7)
    low, high = compute({"a": values}).interval(0.9)
    np.testing.assert_allclose([low["a"], high["a"]], stats.ttest_1samp(values, 0).confidence_interval(0.9))


def test_draws_that_are_not_finite_are_counted_and_kept():
    estimate = from_independent((np.array([1, np.nan, 2, 3]), np.array([np.inf, np.nan, 0, 0])))
    assert estimate.nonfinite == 2 and np.isnan(estimate.mean[0])


def test_effective_size_of_constants_and_exact_answers():
    assert effective_size(np.array([4.0, 0, 1]), np.array([0.5, 0, 0]), 10).tolist() == [16, 10, np.inf]


def test_printing():
    assert str(Estimate(1.5, 0.0123, 9.0)) == "1.5 ± 0.012"
    assert str(Estimate({"a": np.ones(2)}, {"a": np.ones(2) / 4}, None)) == "a: [1 1] ± [0.25 0.25]"


def test_a_percentage_is_no_level():
    with pytest.raises(ValueError, match="level"):
        Estimate(0.0, 1.0, 1.0).interval(95)
