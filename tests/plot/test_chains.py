import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

from mcjax import diagnostics, plot
from mcjax.direct.quantiles import Draws
from mcjax.driver.scan import Trace
from mcjax.plot.canvas import outline
from tests.plot.reading import autoregression, band, facts, legend, marked, note


def test_trace_draws_each_chain_and_marks_trouble():
    x = autoregression((3, 50))
    x[1, 7] = np.inf
    panel = plot.trace(x)
    np.testing.assert_array_equal(
        [line.get_ydata() for line in panel.lines[:3]], np.where(x < np.inf, x, np.nan)
    )
    assert marked(panel, "x")[:, 0].tolist() == [7] and facts(panel) == "1 not finite"
    scanned = plot.trace(Trace(autoregression((1, 50, 2))[0], {"part": {"diverged": np.arange(50) == 9}}))
    assert len(scanned) == 2 and marked(scanned[1], "|")[:, 0].tolist() == [9]


@given(st.integers(2001, 30_000), st.data())
def test_a_long_series_keeps_its_spikes(length, data):
    spike, series = data.draw(st.integers(0, length - 1)), np.sin(np.arange(length))
    series[spike] = data.draw(st.sampled_from([-9, 9]))
    kept = outline(series)
    assert spike in kept and len(kept) <= 2002 and kept[-1] == length - 1


def test_each_kind_of_bad_chain_is_shown_among_thousands():
    x = autoregression((4096, 20, 2), 0.3)
    x[1000:1100] = x[1000:1100, :1]
    x[77, :, 1] += 6
    x[3000, 5, 0] = np.nan
    axes = plot.trace(x)
    assert {"chain 0", "chain 77", "chain 1000", "chain 3000"} <= set(legend(axes))
    assert "5 of 4,096 chains" in note(axes) and "100 chains stuck" in facts(axes[1])
    np.testing.assert_array_equal(band(axes[1])[1:], [x[..., 1].min(0), x[..., 1].max(0)])


def test_the_worst_rhats_are_shown_among_a_thousand_quantities():
    x = autoregression((4, 100, 1000))
    axes = plot.trace(x, max_panels=3)
    worst = np.sort(np.argsort(diagnostics.rhat(x))[-3:])
    assert [panel.get_ylabel() for panel in axes] == [f"x[{index}]" for index in worst]
    assert "3 of 1,000 quantities" in note(axes)


def test_faults_that_barely_move_rhat_are_shown_too():
    x = autoregression((512, 40, 120), 0.0)
    x[..., :20] = autoregression((512, 40, 20), 0.9)
    x[..., 50] = 1.5
    x[9, :, 60], x[9, :, 70], x[9, 3, 80] = 0.1, x[9, :, 70] + 3, np.nan
    names = [panel.get_ylabel() for panel in plot.trace(x, max_panels=4)]
    assert names[1:] == ["x[60]", "x[70]", "x[80]"] and int(names[0][2:-1]) < 20


def test_rank_histograms_match_scipy():
    x = np.exp(autoregression((4, 200))) + np.arange(4)[:, None]
    ranks = stats.rankdata(x).reshape(x.shape) - 0.5
    for patch, row in zip(plot.rank(x, num_bins=10).patches, ranks, strict=True):
        np.testing.assert_allclose(patch.get_data().values, np.histogram(row, 10, (0, 800))[0] / 20)


def test_tied_ranks_are_shared():
    flags = np.arange(40) % 4 == np.arange(3)[:, None]
    np.testing.assert_allclose([patch.get_data().values for patch in plot.rank(flags).patches], 1)


def test_autocorrelation_is_that_of_the_process():
    x = autoregression((4, 20_000))
    lines = plot.autocorrelation(x, max_lag=10).lines
    centred = x[2] - x[2].mean()
    assert lines[2].get_ydata()[3] == pytest.approx(centred[3:] @ centred[:-3] / (centred @ centred))
    bartlett = np.sqrt((1 + 0.64) / (1 - 0.64) / x.size)
    np.testing.assert_allclose(lines[4].get_ydata(), 0.8 ** np.arange(11), atol=4 * bartlett)
    x[1] = 0.5
    assert (plot.autocorrelation(x[:, :100]).lines[1].get_ydata() == 1).all()


@pytest.mark.parametrize("shape", [(1, 40_000), (4, 10_000), (400, 500)])
def test_the_band_of_chains_allows_for_autocorrelation(shape):
    x = 1e9 + autoregression(shape, 0.9)
    panel = plot.running_mean(x)
    counts, means = panel.lines[0].get_xydata().T
    np.testing.assert_allclose(means, [x[:, : int(count)].mean() for count in counts], rtol=0, atol=1e-5)
    _, lower, upper = band(panel)
    # τ = 19, so a band for independent draws would be 4.4 times too narrow. Its own error is about 5%.
    assert (upper - lower)[-1] / 2 == pytest.approx(1.96 * np.sqrt(19 / x.size), rel=0.2)


def test_the_band_of_chains_is_students():
    x = autoregression((16, 30))
    expected = stats.ttest_1samp(x.mean(axis=1), 0).confidence_interval(0.95)
    np.testing.assert_allclose(np.array(band(plot.running_mean(x)))[1:, -1], expected)
    _, lower, upper = band(plot.running_mean(x[:2]))
    reach = stats.t.ppf(0.975, diagnostics.ess_mean(x[:2]) / 2) * diagnostics.mcse_mean(x[:2])
    assert (upper - lower)[-1] / 2 == pytest.approx(reach)


def test_the_band_widens_when_chains_disagree():
    x = autoregression((4, 500), 0.0) + 5 * np.arange(4)[:, None]
    panel = plot.running_mean(x)
    _, lower, upper = band(panel)
    assert upper[-1] - lower[-1] > 10 and "too few to trust" in facts(panel)


def test_the_band_of_independent_draws_is_students():
    x = np.random.default_rng(0).exponential(size=(30, 2))
    for source, options in ((x, {"independent": True}), (Draws(x, 0), {})):
        panel = plot.running_mean(source, "x[1]", level=0.9, truth=[3, 1], **options)
        places, lower, upper = band(panel)
        for count in (5, 30):
            expected = stats.ttest_1samp(x[:count, 1], 0).confidence_interval(0.9)
            np.testing.assert_allclose([lower[places == count][0], upper[places == count][0]], expected)
        assert panel.lines[1].get_ydata()[0] == 1


def test_the_band_of_weighted_draws_has_the_asymptotic_width():
    x = np.random.default_rng(0).exponential(size=20_000)
    _, lower, upper = band(plot.running_mean(x, log_weights=-x))
    # The target is Exp(2), and ∫ π² / q · (x − 1/2)² = 5/27.
    error = np.sqrt(5 / 27 / len(x))
    assert (upper - lower)[-1] / 2 == pytest.approx(1.96 * error, rel=0.03)
    assert (upper + lower)[-1] / 2 == pytest.approx(0.5, abs=4 * error)


def test_effective_size_grows_with_the_draws():
    counts, sizes = (
        plot.effective_size(autoregression((8, 2000), 0.5), ax=Figure().subplots()).lines[0].get_data()
    )
    np.testing.assert_allclose(sizes[4:], 8 * counts[4:] / 3, rtol=0.2)  # τ = 3, known to about 5%
