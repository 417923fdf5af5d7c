"""Constraints in float32, against their textbook formulas in 120-digit decimal arithmetic."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcjax import constraints as c
from mcjax.sampling.anchors import Anchored, anchored

EPS = float(np.finfo(np.float32).eps)
FEW = 8 * EPS  # a handful of operations, each rounded once or twice
STEP = Decimal("1e-40")  # of the differences that stand for derivatives


@pytest.fixture(autouse=True)
def _precisions(float32):
    with localcontext(prec=120), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def exact(array):
    return [Decimal(float(x)) for x in np.ravel(np.asarray(array, np.float32))]


def interval(lower, upper):
    lower, upper = exact([lower, upper])

    def formula(free):
        (u,) = free
        if lower.is_infinite() or upper.is_infinite():
            return [lower + u.exp() if lower.is_finite() else upper - u.exp()], u
        share = 1 / (1 + (-u).exp())
        return [lower + (upper - lower) * share], ((upper - lower) * share * (1 - share)).ln()

    return formula


def simplex(free):
    values, stick = [], Decimal(1)
    for index, u in enumerate(free):
        values.append(stick / (1 + (len(free) - index) * (-u).exp()))
        stick -= values[-1]
    return [*values, stick], sum(x.ln() for x in [*values, stick])


def cholesky(free):
    """A 3 × 3 factor's lower triangle, by rows."""
    a, b, d = (1 - 2 / (1 + (2 * u).exp()) for u in free)
    p, q, r = (1 - x * x for x in (a, b, d))
    return [1, a, p.sqrt(), b, d * q.sqrt(), (q * r).sqrt()], (p * q * r * q.sqrt()).ln()


def covariance_factor(free):
    """A 2 × 2 factor's lower triangle."""
    s, t, r = free[0].exp(), free[1].exp(), 1 - 2 / (1 + (2 * free[2]).exp())
    return [s, t * r, t * (1 - r * r).sqrt()], (s * t * t * (1 - r * r).sqrt()).ln()


def covariance(free):
    s, t, r = free[0].exp(), free[1].exp(), 1 - 2 / (1 + (2 * free[2]).exp())
    return [s * s, s * t * r, t * t], (4 * (s * t) ** 3 * (1 - r * r)).ln()


def truth(formula, free):
    """The values, the log Jacobian, and the derivatives of both."""
    values, log_jacobian = formula(free)
    moved = [formula([u + STEP * (i == j) for j, u in enumerate(free)]) for i in range(len(free))]
    slopes = [[(new - old) / STEP for new, old in zip(m[0], values, strict=True)] for m in moved]
    gradient = [(m[1] - log_jacobian) / STEP for m in moved]
    return np.array(values, float), float(log_jacobian), np.array(slopes, float).T, np.array(gradient, float)


@jax.jit
def computed(constraint, free):
    value, log_jacobian = constraint.constrain(free)
    # A quarter, so that the chain rule's terms fit in float32 for the widest interval too.
    quarters = jax.jacrev(lambda u: jax.tree.map(lambda x: x / 4, constraint.constrain(u)))(free)
    return value, log_jacobian, *(4 * part for part in quarters), constraint.unconstrain(value)


def check(constraint, formula, free, origin=0, entries=..., tolerance=FEW):
    free = np.asarray(free, np.float32)
    value, log_jacobian, slopes, gradient, back = (np.asarray(x, float) for x in computed(constraint, free))
    true = truth(formula, [u + origin for u in exact(free)])
    np.testing.assert_allclose(value[entries], true[0], rtol=tolerance)
    np.testing.assert_allclose(log_jacobian, true[1], rtol=FEW, atol=FEW * (1 + np.abs(free).sum()))
    np.testing.assert_allclose(slopes[entries], true[2], rtol=2 * tolerance, atol=1e-36)
    np.testing.assert_allclose(gradient, true[3], rtol=FEW, atol=FEW)
    return free, back, true


def check_scalar(constraint, formula, u, origin=0):
    free, back, (value, _, slope, _) = check(constraint, formula, [u], origin)
    blur = FEW * abs(value[0] / slope[0, 0])  # what rounding x does to u
    if blur < 0.1:
        np.testing.assert_allclose(back, free, rtol=FEW, atol=blur)


def signed(low, high):
    return st.builds(lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(low, high))


@pytest.mark.parametrize(
    "bounds",
    [
        (-1e6, 1e6),
        (-3e38, 3e38),
        (0, 1),
        (-1, 0),
        (1e6, 1e6 + 1.0625),
        (1e38, 3e38),
        (0, np.inf),
        (-np.inf, -5),
    ],
)
@given(u=signed(-12, 1.6))
def test_an_interval_is_right_to_the_last_bits_at_its_middle_and_its_ends(bounds, u):
    check_scalar(c.Interval(*bounds), interval(*bounds), u)


def test_a_vast_interval_reaches_small_values_at_its_end():
    value, _ = c.Interval(0, 1e38).constrain(jnp.float32(-110))
    np.testing.assert_allclose(value, 1e38 * np.exp(-110), rtol=FEW)


@pytest.mark.parametrize("bounds", [(-3e38, 3e38), (0, 1), (2, np.inf), (-np.inf, 2)])
def test_an_interval_has_no_inverse_on_or_beyond_its_edge(bounds):
    outside = np.array([bounds[0], bounds[1], 1.1 * bounds[0] - 1, 1.1 * bounds[1] + 1], np.float32)
    assert not np.isfinite(c.Interval(*bounds).unconstrain(outside)).any()


@pytest.mark.parametrize(
    ("lower", "upper", "start"), [(-1e6, 3e6, 3), (-1e6, np.inf, 3), (-np.inf, 1e9, 0), (0, 1e15, 1e9)]
)
@given(v=signed(-12, -0.01))
def test_an_anchor_resolves_what_the_constraints_own_coordinate_cannot(lower, upper, start, v):
    constraint = anchored(c.Interval(lower, upper), np.array([start], np.float32))
    low, high, anchor = exact([lower, upper, constraint.anchor[0]])
    distances = [d.ln() for d in (anchor - low, high - anchor) if d.is_finite()]
    check_scalar(constraint, interval(lower, upper), v, origin=distances[0] - sum(distances[1:]))


@pytest.mark.parametrize("constraint", [c.Positive(), c.Interval(-1, 3), c.Interval(-1e9, 1e9), c.Ordered()])
def test_no_anchor_is_paid_for_where_it_gains_nothing(constraint):
    assert not isinstance(anchored(constraint, np.array([0.5, 2.9], np.float32)), Anchored)


@given(free=arrays(float, 3, elements=signed(-9, 1.3)))
def test_a_correlation_factor_is_precise_near_0_and_near_1(free):
    tolerance = FEW * (1 + np.abs(free).sum())  # entries are exponentials of sums this large
    free, back, _ = check(c.CorrelationCholesky(), cholesky, free, 0, np.tril_indices(3), tolerance)
    np.testing.assert_allclose(back, free, rtol=tolerance)


@pytest.mark.parametrize(
    ("constraint", "formula"), [(c.Covariance(), covariance), (c.CovarianceCholesky(), covariance_factor)]
)
@given(free=arrays(float, 3, elements=signed(-9, 1.1)))
def test_a_covariance_is_precise_at_any_scale_and_correlation(constraint, formula, free):
    check(constraint, formula, free, 0, np.tril_indices(2), FEW * (1 + np.abs(free).sum()))


def test_a_covariance_factor_is_inverted_where_its_squares_would_overflow_or_vanish():
    free = np.float32([-70, 70, 9])
    np.testing.assert_allclose(computed(c.CovarianceCholesky(), free)[-1], free, rtol=FEW)


@pytest.mark.study
@pytest.mark.parametrize(
    ("constraint", "size"),
    [(c.Correlation(), 3), (c.PositiveOrdered(), 3), (c.SumToZero(), 3), (c.UnitVector(), 900)],
)
def test_log_jacobians_keep_their_digits_far_out_and_in_many_dimensions(constraint, size):
    free = np.resize(np.float32([60, -70, 65]) if size == 3 else np.float32([1, -1.02]), size)
    single = computed(constraint, free)[1]
    with jax.enable_x64():
        double = float(constraint.constrain(jnp.asarray(free, float))[1])
    np.testing.assert_allclose(single, double, rtol=FEW, atol=FEW * size)


@given(free=arrays(float, 3, elements=st.floats(-20, 20)))
def test_a_simplex_keeps_its_tiny_entries(free):
    tolerance = FEW * (1 + np.abs(free).sum())
    free, back, _ = check(c.Simplex(), simplex, free, tolerance=tolerance)
    np.testing.assert_allclose(back, free, atol=tolerance)


def test_a_long_simplex_loses_nothing_along_the_stick():
    free = np.random.default_rng(0).normal(size=5000).astype(np.float32)
    value, log_jacobian = jax.jit(c.Simplex().constrain)(free)
    with localcontext(prec=30):
        expected, expected_log_jacobian = simplex(exact(free))
    tolerance = FEW * np.log(5000)
    np.testing.assert_allclose(value, np.array(expected, float), rtol=tolerance)
    np.testing.assert_allclose(log_jacobian, float(expected_log_jacobian), rtol=FEW)
    np.testing.assert_allclose(jax.jit(c.Simplex().unconstrain)(value), free, atol=tolerance)


def test_small_gaps_add_up_after_a_large_first_entry():
    free = np.array([1e6, *np.full(200, -4)], np.float32)  # each gap is under half the grid's
    value, _ = jax.jit(c.Ordered().constrain)(free)
    np.testing.assert_allclose(value, 1e6 + np.exp(-4) * np.arange(201), rtol=0, atol=0.0625 / 2 + 1e-4)
