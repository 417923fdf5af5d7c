"""The parts that run on the host: the pooled autocorrelation time, the search and the fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from mcjax.scaling.curves import fit_power
from mcjax.scaling.measuring import _pooled_time
from mcjax.scaling.tuning import _refine

CHAINS = np.array([0.99, 1.01])


def test_the_time_of_the_shortest_chains_allowed_is_unbiased_and_its_error_is_not_understated():
    rng, repeats, found = np.random.default_rng(0), 150, []
    for _ in range(repeats):
        x = signal.lfilter([1], [1, -0.9], rng.normal(size=(420, 8, 32)), axis=0)[100:]  # τ = 19
        x = (x - x.mean((0, 1))).reshape(-1, 2, 8, 32)
        time = _pooled_time(x.mean(1), (x**2).mean(1), 2)
        found.append((time.steps, time.jackknife.std() * 7**0.5))
    times, errors = np.transpose(found)
    assert times.mean() == pytest.approx(19, rel=0.03)
    # A jackknife errs on the large side (Efron and Stein), so only the lower limit is a sampling error.
    assert 1 - 3 / (2 * repeats) ** 0.5 < np.sqrt(np.mean(errors**2)) / times.std() < 1.5


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(-3, 3), st.floats(0.3, 3))
def test_the_search_finds_a_peak_of_any_place_and_width(place, width):
    value, at_edge = _refine(lambda v: CHAINS / np.cosh((np.log(v) - place) / width), 1.0, (1e-3, 1e3))
    assert abs(np.log(value) - place) < 0.1 * width and not at_edge


def test_the_search_stays_on_top_of_a_cliff():
    value, _ = _refine(lambda v: CHAINS * (v if v < 1.05 else 0.65 / v**0.1), 0.5, (1e-3, 1e3))
    assert 0.95 < value < 1.05


def test_intervals_cover_a_true_exponent_and_widen_for_a_bent_curve():
    rng, d, freedom = np.random.default_rng(0), 4.0 ** np.arange(1, 6), np.full(5, 7)
    covered = []
    for _ in range(1000):
        logs = np.log(3 * d**0.25) + 0.1 * rng.normal(size=(8, 5))
        cost = np.exp(logs.mean(0))
        lower, upper = fit_power(d, cost, cost * stats.sem(logs), freedom)[0].interval()
        covered.append(lower < 0.25 < upper)
    assert np.mean(covered) > 0.95 - 3 * (0.05 * 0.95 / 1000) ** 0.5
    exponent, prefactor = fit_power(d, 50 + d, 1e-6 * d, freedom)
    line = stats.linregress(np.log(d), np.log(50 + d))
    assert (exponent.mean, exponent.standard_error) == pytest.approx((line.slope, line.stderr))
    assert np.log(prefactor) == pytest.approx(line.intercept)
