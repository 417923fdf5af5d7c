import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax import Metric


def examples(rng, dimension):
    variances = 10 ** rng.uniform(-6, 6, dimension)
    scales = np.outer(variances, variances) ** 0.5
    rank = int(rng.integers(1, dimension + 1))
    directions, eigenvalues = np.linalg.qr(rng.normal(size=(dimension, rank)))[0], rng.uniform(0.1, 30, rank)
    covariance = scales * (np.eye(dimension) + (directions * (eigenvalues - 1)) @ directions.T)
    yield Metric.diagonal(variances), np.diag(variances), scales
    yield Metric.dense(covariance), covariance, scales
    yield Metric.low_rank(variances, directions, eigenvalues), covariance, scales


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_each_kind_is_a_square_root_of_its_covariance(seed, dimension):
    rng = np.random.default_rng(seed)
    white, gradient = rng.normal(size=(2, dimension))
    for metric, covariance, scales in examples(rng, dimension):
        np.testing.assert_allclose(metric.covariance / scales, covariance / scales, atol=1e-9)
        np.testing.assert_allclose(metric.whiten(metric.color(white)), white, atol=1e-7)
        np.testing.assert_allclose(metric.force(gradient) @ white, gradient @ metric.color(white), rtol=1e-7)


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ([1.0, 0.0], "positive definite"),
        ([1.0, np.nan], "positive definite"),
        ([[1.0, 2.0], [2.0, 1.0]], "positive definite"),
        ([[1.0, 1.0], [1.0, 1.0]], "positive definite"),
        ([[1.0, 0.0], [0.5, 1.0]], "symmetric"),
        (np.ones((2, 3)), "square"),
        (np.ones(3), "for 3 coordinates, but the position has 2"),
    ],
)
def test_a_bad_metric_is_named(metric, message):
    with pytest.raises(ValueError, match=f"metric.*{message}"):
        mcjax.MALA(lambda x: -x @ x, 0.1, metric=metric).init(np.zeros(2), 0)


def test_directions_must_be_orthonormal():
    with pytest.raises(ValueError, match="orthonormal"):
        Metric.low_rank([1, 1], [[1.0], [1.0]], [2.0])
