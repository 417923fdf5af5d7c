import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mcjax
from mcjax import finite
from mcjax.core import random
from mcjax.core.estimate import from_independent
from mcjax.coupling import NotMetError, WithCoupling, total_variation_bound, unbiased
from mcjax.coupling.estimates import bound_from_meetings
from mcjax.coupling.lagged import Plan, correction_weight

SLOPE = finite.birth_death([0.5, 0.4, 0.5, 0.3], [0.1, 0.3, 0.2, 0.2])
CHAIN = finite.MarkovChain(SLOPE)


def at_zero(key):
    return 0


def indicators(state):
    return jnp.arange(5) == state


def log_gamma(x):
    """The logarithm of a Gamma(3) variable."""
    return 3 * x - jnp.exp(x)


WALK = mcjax.RandomWalk(log_gamma, 1.5)


def far(key):
    return -15 + random.normal(key)


def moments(x):
    return {"log": x, "value": jnp.exp(x)}


def assert_close(estimate, truth):
    errors = jax.tree.map(lambda m, e, t: abs(m - t) / e, estimate.mean, estimate.standard_error, truth)
    assert max(np.max(error) for error in jax.tree.leaves(errors)) < 4


def test_weights_count_the_telescoping_sums():
    time, lag, burn_in, length = grid = np.mgrid[1:25, 1:6, 0:5, 1:9].reshape(4, -1)
    counts = [sum(t > s and (t - s) % step == 0 for s in range(b + 1, b + n + 1)) for t, step, b, n in grid.T]
    assert jax.jit(correction_weight)(time, Plan(lag, burn_in, length, 0)).tolist() == counts


@pytest.mark.parametrize(("lag", "burn_in", "num_draws"), [(1, 0, 1), (3, 1, 7), (12, 2, 3), (2, 5, 30)])
def test_any_plan_is_unbiased_and_the_correction_is_the_exact_bias(lag, burn_in, num_draws):
    estimate = unbiased(
        CHAIN, at_zero, indicators, 0, num_pairs=10_000, lag=lag, burn_in=burn_in, num_draws=num_draws
    )
    assert_close(estimate, finite.stationary_law(SLOPE))
    plain = np.mean([finite.n_step_law(SLOPE, burn_in + 1 + t, initial=0) for t in range(num_draws)], axis=0)
    assert_allclose(estimate.mean - estimate.correction, plain, atol=4 * 0.5 / 100)
    assert estimate.pilot_cost == 0
    assert estimate.cost == sum(
        lag + 2 * (time - lag) + max(burn_in + num_draws - time, 0)
        for time in estimate.meeting_times.tolist()
    )


def test_errors_and_effective_sizes_match_the_asymptotic_variance():
    estimate = unbiased(CHAIN, at_zero, indicators, 0, num_draws=2000)
    variance, law = finite.asymptotic_variance(SLOPE, np.eye(5)), finite.stationary_law(SLOPE)
    assert_allclose(estimate.standard_error**2, variance / 2e6, rtol=4 * (2 / 1000) ** 0.5)
    assert_allclose(estimate.effective_size, 2e6 * law * (1 - law) / variance, rtol=4 * (2 / 1000) ** 0.5)


@pytest.mark.parametrize(
    "plan", [{}, {"lag": 25, "burn_in": 10, "num_draws": 100}], ids=["pilot", "too short"]
)
def test_intervals_cover_from_a_far_start_and_plain_averages_of_the_same_cost_do_not(plan):
    num_intervals, num_pairs = 60, 100
    estimate = unbiased(WALK, far, moments, 0, num_pairs=num_intervals * num_pairs, **plan)
    assert_close(estimate, {"log": special.digamma(3), "value": 3})

    def num_covering(values):
        low, high = from_independent(values.reshape(num_pairs, num_intervals)).interval()
        return int(np.sum((low < special.digamma(3)) & (special.digamma(3) < high)))

    assert stats.binomtest(num_covering(estimate.replicates["log"]), num_intervals, 0.95).pvalue > 1e-3
    rng, burn_in = np.random.default_rng(0), plan.get("burn_in", 0)
    x, total = rng.normal(-15, size=num_intervals * num_pairs), 0
    length = (estimate.cost + estimate.pilot_cost) // len(x)
    for step in range(length):
        y = rng.normal(x, 1.5)
        x = np.where(-rng.exponential(size=len(x)) < 3 * (y - x) - np.exp(y) + np.exp(x), y, x)
        total += x * (step >= burn_in)
    assert num_covering(total / (length - burn_in)) < 0.1 * num_intervals


def test_the_pilot_sees_past_early_meetings():
    """At lag 1, nearly all pairs meet at once, at a start that the chain is slow to leave."""
    trap = finite.birth_death([0.002, 0.5, 0.5, 0.5], [1e-5, 0.1, 0.1, 0.1])
    estimate = unbiased(finite.MarkovChain(trap), at_zero, indicators, 0, num_pairs=2, num_draws=1)
    assert estimate.burn_in > finite.mixing_time(trap, tolerance=0.05, initial=0)


@pytest.mark.study
def test_hmc_in_float32(float32):
    kernel = mcjax.HMC(lambda x: log_gamma(x).sum(), 0.2, 4, jitter=0.3)
    estimate = unbiased(
        kernel, lambda key: np.full(5, -3.0), lambda x: (jnp.exp(x), 1000.1), 0, num_pairs=500
    )
    assert estimate.mean[0].dtype == estimate.standard_error[0].dtype == np.float32
    assert np.all(abs(estimate.mean[0] - 3) < 4 * estimate.standard_error[0])
    assert estimate.mean[1] == pytest.approx(1000.1, rel=2e-7)
    assert np.median(estimate.meeting_times - estimate.lag) < 30


def test_jit_gives_the_same_pairs_and_nan_for_those_that_did_not_meet():
    def estimate(key, max_steps):
        options = {"num_pairs": 50, "lag": 2, "burn_in": 1, "num_draws": 9, "max_steps": max_steps}
        return unbiased(CHAIN, at_zero, indicators, key, **options)

    eager, traced = estimate(3, 1000), jax.jit(lambda key: estimate(key, 3))(3)
    assert np.array_equal(traced.exhausted, eager.meeting_times > 5) and 0 < traced.exhausted.sum() < 50
    assert_allclose(np.asarray(traced.replicates)[~traced.exhausted], eager.replicates[~traced.exhausted])
    assert np.isnan(traced.mean).all()
    with pytest.raises(NotMetError, match=f"{traced.exhausted.sum()} of 50 pairs.*Raise max_steps"):
        estimate(3, 3)
    with pytest.raises(TypeError, match="pilot"):
        jax.eval_shape(lambda key: unbiased(CHAIN, at_zero, indicators, key), 0)


@pytest.mark.parametrize("lag", [1, 5, None])
def test_the_bound_lies_above_the_exact_curve(lag):
    bound = total_variation_bound(CHAIN, at_zero, 0, num_pairs=10_000, lag=lag)
    exact = finite.total_variation_curve(SLOPE, len(bound.mean) - 1, initial=0)
    assert (bound._upper() >= exact).all()
    assert (bound.mean + 3 * bound.standard_error >= exact)[exact > 0.05].all()
    time = finite.mixing_time(SLOPE, tolerance=0.01, initial=0)
    assert time <= bound.burn_in(0.01) <= 2 * time
    with pytest.raises(ValueError, match="Raise num_pairs to at least"):
        bound.burn_in(1e-4)


@pytest.mark.parametrize("lag", [1, 4, 100])
def test_the_bound_is_its_formula(lag):
    times = lag + np.random.default_rng(0).geometric(0.1, size=200) - 1
    bound = bound_from_meetings(times, lag)
    terms = np.maximum(np.ceil((times[:, None] - lag - np.arange(len(bound.mean))) / lag), 0)
    assert_allclose(bound.mean, terms.mean(0))
    assert_allclose(bound.standard_error, stats.sem(terms), atol=1e-12)
    assert bound.mean[-1] == 0 < bound.mean[-2]


def test_trouble_is_reported():
    def rough(x):
        return jnp.where(x > 2, jnp.nan, log_gamma(x))

    def estimate(start):
        kernel, start = mcjax.RandomWalk(rough, 1.5), jax.tree_util.Partial(lambda x, key: x, start)
        return unbiased(kernel, start, jnp.log, 0, num_pairs=50, lag=5, burn_in=5, num_draws=50)

    with pytest.warns(mcjax.SamplingWarning) as caught:
        result = estimate(1.0)
    assert result.nonfinite > 0 and result.trouble["nonfinite"].any() and not result.trouble["diverged"].any()
    assert "NaN or infinite density" in str(caught[0].message) and "statistic was NaN" in str(
        caught[1].message
    )
    with pytest.raises(ValueError, match="start of 50 of 50 pairs"):
        estimate(3.0)


def test_a_coupling_that_ran_out_of_tries_is_an_error():
    with pytest.raises(NotMetError, match="Raise max_proposals"):
        total_variation_bound(WithCoupling(WALK, "maximal", max_proposals=1), far, 0, num_pairs=50, lag=5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"draw_initial": np.zeros(3)}, "lambda key"),
        ({"statistic": 0}, "statistic must be a function"),
        ({"statistic": lambda x: float(x)}, "statistic is not traceable"),
        ({"statistic": lambda x: None}, "statistic must return"),
        ({"num_pairs": 1}, "num_pairs must be at least 2"),
        ({"lag": 0}, "lag must be at least 1"),
        ({"max_steps": 2**31}, "max_steps must be at most"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        unbiased(**{"kernel": WALK, "draw_initial": far, "statistic": moments, "key": 0, **changes})
