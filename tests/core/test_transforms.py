import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mcjax import constraints as c
from mcjax.core.transforms import align

LOW, HIGH = np.array([-1, 2, -np.inf, -np.inf, 0, 5]), np.array([3, np.inf, 7, np.inf, 1e-3, 6])


def is_covariance(x):
    return np.array_equal(x, x.T) and np.linalg.eigvalsh(x).min() > 0


# Each with its free coordinates, and its defining property.
CASES = {
    "positive": (c.Positive(), lambda x: x, lambda x: np.all(x > 0)),
    "interval": (c.Interval(LOW, HIGH), lambda x: x, lambda x: np.all((x > LOW) & (x < HIGH))),
    "simplex": (c.Simplex(), lambda x: x[:-1], lambda x: np.all(x > 0) and np.isclose(x.sum(), 1)),
    "ordered": (c.Ordered(), lambda x: x, lambda x: np.all(np.diff(x) > 0)),
    "cholesky": (
        c.CorrelationCholesky(),
        lambda x: x[np.tril_indices(4, -1)],
        lambda x: np.allclose(np.diag(x @ x.T), 1) and np.allclose(np.linalg.cholesky(x @ x.T), x),
    ),
    "positive ordered": (c.PositiveOrdered(), lambda x: x, lambda x: np.all(np.diff(x, prepend=0) > 0)),
    "sum to zero": (c.SumToZero(), lambda x: x[:-1], lambda x: abs(x.sum()) < 1e-12),
    "correlation": (
        c.Correlation(),
        lambda x: x[np.tril_indices(4, -1)],
        lambda x: is_covariance(x) and np.all(np.diag(x) == 1),
    ),
    "covariance": (c.Covariance(), lambda x: x[np.tril_indices(3)], is_covariance),
    "covariance factor": (
        c.CovarianceCholesky(),
        lambda x: x[np.tril_indices(3)],
        lambda x: np.allclose(np.linalg.cholesky(x @ x.T), x),
    ),
}


@functools.cache
def examined(name):
    constraint, coordinates, _ = CASES[name]

    @jax.jit
    def examine(free):
        value, log_jacobian = constraint.constrain(free)
        jacobian = jax.jacfwd(lambda u: coordinates(constraint.constrain(u)[0]))(free)
        batched = constraint.constrain(jax.numpy.stack([free, free]))[1]
        return value, log_jacobian, jacobian, constraint.unconstrain(value), batched

    return examine


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
@given(free=arrays(float, 6, elements=st.floats(-3, 3)))
def test_a_constraint_is_a_bijection_with_the_jacobian_it_claims(name, free):
    value, log_jacobian, jacobian, back, batched = map(np.asarray, examined(name)(free))
    assert CASES[name][2](value)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-8)
    np.testing.assert_allclose(back, free, atol=1e-7)
    np.testing.assert_allclose(batched, 2 * log_jacobian, atol=1e-10)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ({"sigam": c.Positive()}, ValueError, "sigam.*sigma"),
        ({"sigma": c.Positive}, TypeError, "Call it"),
        ({"sigma": "positive"}, TypeError, "mcjax.constraints"),
        ({"sigma": c.Simplex()}, ValueError, "sigma has shape"),
        ({"mu": c.Covariance()}, ValueError, "mu has shape.*square matrix"),
        ({"sigma": c.SumToZero()}, ValueError, "sigma has shape"),
        ({"mu": c.UnitVector()}, TypeError, "mu has the constraint UnitVector.*only mcjax.sample"),
        ({"sigma": c.Interval(0, [1, 2])}, ValueError, "sigma has shape"),
    ],
)
def test_bad_constraints_are_named(constraints, error, message):
    with pytest.raises(error, match=message):
        align(constraints, {"sigma": np.ones(()), "mu": np.ones(2)})


@given(free=arrays(float, 4, elements=st.floats(0.5, 4)))
def test_a_unit_vector_weighs_area_on_the_sphere_and_gives_its_radius_a_proper_law(free):
    """The density of u is that of (x, |u|) times the volume that the map to them sweeps out."""
    value, log_weight = c.UnitVector().constrain(free)
    jacobian = jax.jacfwd(lambda u: jax.numpy.append(c.UnitVector().constrain(u)[0], (u @ u) ** 0.5))(free)
    volume = np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
    np.testing.assert_allclose(log_weight, volume + stats.chi(4 + 16).logpdf(np.linalg.norm(free)))
    np.testing.assert_allclose(c.UnitVector().constrain(c.UnitVector().unconstrain(value))[0], value)


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (c.PositiveOrdered(), [-1, 2]),
        (c.PositiveOrdered(), [2, 1]),
        (c.SumToZero(), [1e-9, 1e-9]),
        (c.UnitVector(), [0, 0]),
        (c.Correlation(), [[1, 1.5], [1.5, 1]]),
        (c.Correlation(), [[2, 0], [0, 2]]),
        (c.Covariance(), [[1e-6, 5e-7], [0, 1e-6]]),
        (c.Covariance(), [[1, 1], [1, 1]]),
        (c.CovarianceCholesky(), [[1, 0.5], [0, 1]]),
        (c.CovarianceCholesky(), [[-1]]),
    ],
)
def test_a_value_outside_the_set_has_no_inverse(constraint, value):
    assert not np.isfinite(jax.jit(constraint.unconstrain)(np.array(value, float))).all()


def test_an_empty_interval_is_refused():
    with pytest.raises(ValueError, match="lower < upper"):
        c.Interval(1, 1)
