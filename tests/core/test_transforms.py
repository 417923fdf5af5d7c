import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcjax import constraints as c
from mcjax.core.transforms import align

LOW, HIGH = np.array([-1, 2, -np.inf, -np.inf, 0, 5]), np.array([3, np.inf, 7, np.inf, 1e-3, 6])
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
        ({"sigma": c.Interval(0, [1, 2])}, ValueError, "sigma has shape"),
    ],
)
def test_bad_constraints_are_named(constraints, error, message):
    with pytest.raises(error, match=message):
        align(constraints, {"sigma": np.ones(()), "mu": np.ones(2)})


def test_an_empty_interval_is_refused():
    with pytest.raises(ValueError, match="lower < upper"):
        c.Interval(1, 1)
