import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

from mcjax import Estimate, SamplingWarning
from mcjax.core import random
from mcjax.core.compilation import compiled
from mcjax.integration import expectation, integrate, ratio, running_mean
from mcjax.integration.moments import accumulate
from tests.integration.replicates import check, replicate

E = np.e


def test_expectations_cover_across_uneven_chunks():
    estimates = replicate(lambda key: expectation(jnp.exp, random.uniform, key, num_draws=500, chunk_size=80))
    assert isinstance(estimates, Estimate)
    check(estimates, E - 1, ((E**2 - 1) / 2 - (E - 1) ** 2) / 500)
    np.testing.assert_allclose(estimates.effective_size, 500)


def test_pi_covers_when_stopped_at_a_precision():
    def disc(key):
        return integrate(lambda x: x @ x < 1, [-1, 0], [1, 1], key, relative_error=0.02, chunk_size=50)

    estimates = replicate(disc)
    low, high = estimates.interval()
    assert abs(np.mean((low < np.pi / 2) & (np.pi / 2 < high)) - 0.95) < 0.02
    assert np.all(estimates.standard_error <= 0.02 * estimates.mean) and not estimates.exhausted.any()
    assert 0 < estimates.num_draws.mean() - (4 / np.pi - 1) / 0.02**2 < 50


def test_the_running_mean_is_that_of_every_prefix_in_float32(float32):
    values = (1e4 + np.random.default_rng(0).exponential(size=(300, 2))).astype(np.float32)
    estimate, prefixes = running_mean(values), [values[:n].astype(float) for n in range(2, 301)]
    np.testing.assert_allclose(np.array(estimate.mean)[1:], [x.mean(0) for x in prefixes], rtol=2e-7)
    errors = [[np.nan] * 2] + [x.std(0, ddof=1) / len(x) ** 0.5 for x in prefixes]
    np.testing.assert_allclose(estimate.standard_error, errors, rtol=1e-5)


def test_ratios_cover():
    """E[U | U > 0.4] has the variance of a uniform on (0.4, 1), over the draws that fall there."""
    estimates = replicate(
        lambda key: ratio(lambda u: u * (u > 0.4), lambda u: u > 0.4, random.uniform, key, num_draws=500)
    )
    check(estimates, 0.7, 0.6**2 / 12 / 300)


def _moments(offset, scale):
    def chunk(key, count):
        return offset + scale * random.normal(key, (count,))

    return accumulate(chunk, 0, 1000, 128), jnp.concatenate(
        [chunk(random.fold_in(0, i), 125) for i in range(8)]
    )


@given(st.floats(-1e6, 1e6), st.floats(-200, 200))
def test_streamed_moments_are_numpys(offset, log_scale):
    scale = 10**log_scale
    moments, values = compiled(_moments, offset * scale, scale)
    values = np.asarray(values) / scale
    np.testing.assert_allclose(moments.mean / scale, values.mean(), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(moments.deviation / scale, values.std(ddof=1), rtol=1e-8)


def test_float32_stays_accurate_over_more_chunks_than_a_billion_draws_need(float32):
    def integrand(u):
        return {"offset": 1000 + u, "tiny": 1e-25 * u}

    estimate = integrate(integrand, 0, 1, 0, num_draws=64 * 10**5, chunk_size=64)
    error = (12 * 64e5) ** -0.5
    assert estimate.mean["offset"].dtype == np.float32
    assert abs(float(estimate.mean["offset"]) - 1000.5) < 4 * error
    np.testing.assert_allclose(jax.tree.leaves(estimate.standard_error), [error, 1e-25 * error], rtol=2e-3)


def test_memory_does_not_grow_with_the_draws_and_the_mean_has_a_gradient():
    def mean(rate, count):
        return integrate(lambda x: jnp.exp(rate * x), 0, 1, 0, num_draws=count).mean

    program = jax.jit(mean, static_argnums=1).lower(1.0, 10**9).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**21
    slope = compiled(jax.grad(lambda rate: mean(rate, 40_000)), 1.0)
    assert abs(slope - 1) < 4 * np.sqrt((E**2 - 5) / 4 / 40_000)


def shifted_log(shift, floor, u):
    return jnp.where(u > floor, jnp.log(u + shift), 0)


@pytest.mark.parametrize(
    ("shift", "floor", "message"),
    [(-0.1, 0.0, "integrand is NaN"), (0.0, 1.0, "zero at every draw"), (0.0, 0.0, "budget of 1,000 draws")],
)
def test_trouble_is_named(shift, floor, message):
    with pytest.warns(SamplingWarning, match=message):
        expectation(
            Partial(shifted_log, shift, floor), random.uniform, 0, num_draws=1000, absolute_error=1e-6
        )


def test_a_denominator_near_zero_is_named():
    with pytest.warns(SamplingWarning, match="denominator is within"):
        ratio(jnp.ones_like, lambda x: x, random.normal, 0, num_draws=100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: integrate(jnp.sin, 1, 0, 0), "lower < upper"),
        (lambda: integrate(jnp.sin, 0, np.inf, 0), "finite"),
        (lambda: integrate(jnp.sin, [0, 0], [1, 1, 1], 0), "one shape"),
        (lambda: integrate(jnp.sin, 0, 1, 0, num_draws=1), "num_draws"),
        (lambda: integrate(lambda x: 1j * x, 0, 1, 0), "complex"),
        (lambda: integrate(lambda x: None, 0, 1, 0), "returned nothing"),
        (lambda: integrate(np.sin, 0, 1, 0), "integrand is not traceable"),
        (lambda: expectation(jnp.sin, 3, 0), "distribution must have sample"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_rebound_name_is_seen():
    def integrand(u):
        return height

    for height in (1.0, 2.0):
        assert integrate(integrand, 0, 1, 0, num_draws=10).mean == height
