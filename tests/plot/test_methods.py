"""The plots of filters, tempering, couplings, calibration and scaling."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcjax
from mcjax import plot, smc
from mcjax.coupling.estimates import bound_from_meetings
from mcjax.diagnostics import Calibration
from mcjax.scaling import Curve, Scaling
from tests.plot.reading import band, facts, legend, marked, note

SERIES = np.array([0.3, 2.0, np.nan, 1.4, -0.9, -0.2])


def test_weights_are_sorted_and_scaled():
    panel = plot.weights(np.append(np.log([1, 6, 3]) - 2000, [-np.inf, np.nan]))
    np.testing.assert_allclose(panel.lines[0].get_xydata(), [(1, 3), (2, 1.5), (3, 0.5)])
    assert facts(panel) == f"ESS {100 / 46:.1f} of 5, largest weight 60% of the total"
    assert note(panel) == "2 of 5 weights are zero. That counts 1 NaN or infinite."
    assert "2 of 2 weights are zero" in note(plot.weights([-np.inf, -np.inf]))


def test_a_filter_is_drawn_like_the_kalman_filter():
    model = mcjax.targets.LinearGaussian.local_level(1.0, 1.0)
    exact = smc.kalman_filter(model, SERIES)
    result = smc.run_filter(smc.ParticleFilter(model, SERIES, num_particles=20_000), 0, keep_history=True)
    sd = np.sqrt(exact.covariance)
    expected = stats.norm.interval(0.8, exact.mean, sd)
    np.testing.assert_allclose(band(plot.filter_bands(exact, level=0.8))[1:], expected)
    sizes = np.asarray(result.info.effective_size)
    for source in (result, result.history):
        # A 10% quantile has a standard error of 1.7 sd / √ESS.
        errors = np.abs(np.array(band(plot.filter_bands(source, level=0.8))[1:]) - expected)
        assert (errors < 4 * 1.7 * sd / np.sqrt(sizes.min())).all()
    panel = plot.effective_size(result)
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), sizes)
    np.testing.assert_array_equal(marked(panel, "|")[:, 0], np.flatnonzero(result.info.resampled))
    assert facts(plot.weights(result)).startswith(f"ESS {sizes[-1]:,.0f} of 20,000")


def test_bands_of_paths_are_quantiles_at_the_given_times():
    paths = {"level": np.arange(1, 102.0)[:, None] ** 2 + np.arange(6), "slope": np.zeros((101, 6))}
    level, slope = plot.filter_bands(paths, times=np.arange(6) + 1990, observations={"level": SERIES})
    np.testing.assert_array_equal(band(level), np.arange(6) + np.array([[1990], [6**2], [96**2]]))
    np.testing.assert_array_equal(marked(level, ".")[:, 1], SERIES)
    assert len(slope.lines) == 1
    dates = pd.date_range("2020-01-01", periods=6)
    assert (plot.filter_bands(SERIES, variance=np.ones(6), times=dates).lines[0].get_xdata() == dates).all()


def test_swaps_match_the_exact_rate():
    kernel = mcjax.ParallelTempering(mcjax.RandomWalk(lambda x: -x @ x / 2, 2.0), [1, 0.5, 0.125])
    result = mcjax.run(kernel, np.zeros((32, 2)), 0, num_draws=500, burn_in=100)
    panel = plot.swaps(result)
    # In two dimensions the energies are exponential, and levels in the ratio r swap at the rate 2r / (1 + r).
    errors = result.info.swap_probability.mean(axis=1).std(axis=0) / np.sqrt(32)
    assert (np.abs([bar.get_height() for bar in panel.patches] - np.array([2 / 3, 0.4])) < 4 * errors).all()
    assert [text.get_text() for text in panel.get_xticklabels()] == ["1", "0.5", "0.125"]
    assert f"{result.info.round_trip.sum():,} round trips" in facts(panel)
    thinned = dataclasses.replace(result, thin=2)  # Its info would miss trips, so the state counts them.
    assert f"{result.state.round_trips.sum():,} round trips" in facts(plot.swaps(thinned))
    assert plot.pairs(result).get_xlabel() == "x[0]"
    unseen = dataclasses.replace(result, info=None, counts={"levels.diverged": np.array([2, 1])})
    assert "Not marked: 3 divergences" in note(plot.pairs(unseen))
    with pytest.raises(ValueError, match="without record="):
        plot.swaps(unseen)
    with pytest.raises(ValueError, match="kept no draws"):
        plot.trace(dataclasses.replace(result, draws=None))


def test_swap_bars_stand_between_their_levels_with_the_range_of_chains():
    panel = plot.swaps([[[0.1, 0.5], [0.3, 0.7]], [[0.4, 0.8], [0.4, 1.0]]])
    bars = [(bar.get_center()[0], bar.get_height()) for bar in panel.patches]
    np.testing.assert_allclose(bars, [(0.5, 0.3), (1.5, 0.75)])
    ranges = [[(0.5, 0.2), (0.5, 0.4)], [(1.5, 0.6), (1.5, 0.9)]]
    np.testing.assert_allclose(panel.collections[0].get_segments(), ranges)


def test_meeting_times_are_a_survival_curve():
    panel = plot.meeting_times(bound_from_meetings(np.array([11, 12, 12, 17]), 10))
    np.testing.assert_array_equal(panel.lines[0].get_xydata(), [(0, 1), (1, 0.75), (2, 0.25), (7, 0)])
    unmet = plot.meeting_times([1, 3, 3, np.inf])
    assert unmet.lines[0].get_ydata()[-1] == 0.25 and "1 never met" in facts(unmet)


def test_uniform_ranks_are_flat_even_in_unequal_bins():
    np.testing.assert_allclose(
        plot.calibration(np.arange(2300) % 23, num_draws=22).patches[0].get_data()[0], 1
    )


def test_the_calibration_band_holds_a_right_sampler_and_not_a_wrong_one():
    rng = np.random.default_rng(0)
    ranks = rng.integers(0, 20, (500, 300))
    ranks[:, 123] = rng.binomial(19, rng.beta(0.5, 0.5, 500))
    axes = plot.calibration(ranks, num_draws=19, max_panels=3)
    for panel in axes:
        heights, (_, lower, upper) = panel.patches[0].get_data().values, band(panel)
        assert ((heights < lower[0]) | (heights > upper[0])).any() == (facts(panel) == "x[123]")
    assert "x[123]" in map(facts, axes) and "3 of 300 quantities" in note(axes)
    assert upper[0] * 25 == pytest.approx(stats.binom.isf(0.01 / 2 / 6000, 500, 1 / 20))
    result = Calibration(False, [], {"a": 0.5, "b": 1e-9}, {"a": ranks[:, 0], "b": ranks[:, 123]}, 19)
    assert facts(plot.calibration(result, max_panels=1)) == "b, p = 1e-09"


def test_scaling_fits_arrays_as_a_regression_does():
    dimensions = np.array([2, 8, 32, 128, 512])
    cost = 3 * dimensions**0.4 * np.exp([0.1, -0.2, 0, 0.2, -0.1])
    fit = stats.linregress(np.log(dimensions), np.log(cost))
    panel = plot.scaling({"_$a$": cost, "other": cost}, "_$a$", dimensions=dimensions)
    assert legend(panel) == [f"_$a$: exponent {fit.slope:.2f} ± {stats.t.ppf(0.975, 3) * fit.stderr:.2f}"]
    np.testing.assert_allclose(
        panel.lines[2].get_ydata(), np.exp(fit.intercept + fit.slope * np.log([2, 512]))
    )


def test_scaling_shows_a_sweeps_own_fit_and_flags():
    cost, too_short = np.array([2.0, 8, 20]), np.array([False, False, True])
    unused = dict.fromkeys(field.name for field in dataclasses.fields(Curve))
    fields = {"cost": cost, "standard_error": cost / 10, "too_short": too_short, "fitted": ~too_short}
    fit = {"exponent": mcjax.Estimate(1.0, 0.1, 2), "prefactor": 1.0, "at_edge": np.zeros(3, bool)}
    panel = plot.scaling(Scaling(np.array([2, 8, 32]), {"walk": Curve(**unused | fields | fit)}))
    assert legend(panel)[0] == "walk: exponent 1.00 ± 0.20" and "too short" in legend(panel)[1]
    np.testing.assert_allclose(panel.collections[0].get_segments()[2], [(32, 16), (32, 24)])
    np.testing.assert_array_equal(panel.lines[2].get_xydata(), [(2, 2), (8, 8)])
    np.testing.assert_array_equal(marked(panel, "^")[:, 1], [np.nan, np.nan, 20])
