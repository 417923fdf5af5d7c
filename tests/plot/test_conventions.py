"""What all plots share: names, axes, plain text, awkward draws and bad input."""

import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from mcjax import plot, smc
from mcjax.integration.importance import ResamplingResult
from tests.plot.reading import autoregression, facts, figure_of

OF_DRAWS = [
    plot.trace,
    plot.rank,
    plot.autocorrelation,
    plot.running_mean,
    plot.effective_size,
    plot.marginals,
]
X = autoregression((2, 40, 3))
HOSTILE = r"_<b>$\bad{$"


def test_importing_loads_no_matplotlib():
    code = "import sys, mcjax, mcjax.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("mu", ["mu"]),
        (["w[1, 0]", "mu", "mu"], ["w[1,0]", "mu"]),
        ("w", ["w[0,0]", "w[1,0]"]),
        ("layer", ["layer.bias"]),
    ],
)
def test_names_choose_entries_leaves_and_subtrees(names, expected):
    draws = {"mu": X[..., 0], "mu2": X[..., 1], "w": X[..., :2, None], "layer": {"bias": X[..., 2]}}
    assert [panel.get_ylabel() for panel in np.ravel(plot.trace(draws, names))] == expected


def test_a_data_frame_is_one_chain():
    panel = plot.trace(pd.DataFrame(X[0], columns=["draws", "b", "c"]), "b")
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), X[0, :, 1])


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("draw", [*OF_DRAWS, plot.pairs, plot.density_path])
def test_awkward_draws_and_names_are_drawn_on_the_given_axes(draw):
    holed = np.where(X[..., 0] > 1, np.nan, X[..., 0])
    kinds = [
        (holed, X[..., 1] > 0),
        (np.full((2, 40), 2.5), np.full((2, 40), np.inf)),
        ((9 * X[..., 0]).astype(np.int8), 1e-30 * X[..., 1].astype(np.float32)),
        (X[:, :1, 0], X[:, :1, 1]),
    ]
    settings = dict(matplotlib.rcParams)
    for first, second in kinds:
        ax = Figure().subplots(1, 2 if draw in OF_DRAWS else 1)
        axes = draw({HOSTILE: first, "z": second}, ax=ax)
        assert list(np.ravel(axes)) == list(np.ravel(ax)) and np.shape(axes) == np.shape(ax)
        if first is holed:
            figure_of(axes).draw_without_rendering()
            assert "not finite" in facts(np.ravel(axes)[0]).lower()
    assert not pyplot.get_fignums() and dict(matplotlib.rcParams) == settings


def test_names_stay_plain_even_under_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        pictures = [draw({HOSTILE: X[..., 0]}) for draw in (plot.trace, plot.rank, plot.marginals)]
        pictures.append(plot.scaling({HOSTILE: [1, 2]}, dimensions=[1, 2]))
    for axes in pictures:
        texts = [text for text in axes.figure.findobj(Text) if HOSTILE in text.get_text()]
        assert texts and not any(text.get_usetex() or text.get_parse_math() for text in texts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.trace(X, ax=Figure().subplots()), "3 panels, but ax holds 1"),
        (lambda: plot.weights([0, 1], ax=Figure()), "ax must be a matplotlib Axes"),
        (lambda: plot.trace(X, "y"), r"names has 'y', but the quantities are x\[0\]"),
        (lambda: plot.trace(X, 0), "names must be a name"),
        (lambda: plot.trace([["a"]]), "real numbers"),
        (lambda: plot.rank(X[:1]), "compares chains"),
        (lambda: plot.autocorrelation(X, max_lag=40), "max_lag must be less"),
        (lambda: plot.running_mean(X, level=95), "level must be"),
        (lambda: plot.running_mean(X, truth={"y": 0}), "truth holds y"),
        (lambda: plot.running_mean(ResamplingResult(X[0], *[0] * 6)), "are resampled"),
        (lambda: plot.running_mean(smc.SmoothResult(0, 0, 0, X[0], None)), "are resampled"),
        (lambda: plot.marginals({"x": X[0], "y": X[1]}, "y", truth={"x": 0}), "truth holds x"),
        (lambda: plot.filter_bands({"x": X[0], "y": X[1]}, truth=np.zeros(3)), "truth is one series"),
        (lambda: plot.density_path(smc.AnnealingResult(X[0, :, :2], X[1, :, 0], *[0] * 4)), "are weighted"),
        (lambda: plot.marginals(X[0], log_weights=[0, 0]), "log_weights has 2 entries"),
        (lambda: plot.pairs(X, "x[0]"), "needs two quantities"),
        (lambda: plot.pairs(X, diverged=[True]), "diverged must have"),
        (lambda: plot.density_path(X), "exactly two"),
        (lambda: plot.density_path(X, ["x[0]", "x[1]"], logdensity=sum), "positions of two numbers"),
        (lambda: plot.density_path(X[..., :2], chain=2), "chain must be below 2"),
        (lambda: plot.density_path(X[..., :2], lower=1, upper=0), "lower must be below"),
        (lambda: plot.weights(X), "vector of log weights"),
        (lambda: plot.filter_bands(X[0, 0]), "pass variance="),
        (lambda: plot.filter_bands(X, truth=np.zeros(5)), "truth has 5 time steps"),
        (lambda: plot.filter_bands(ResamplingResult(X[0], *[0] * 6)), "one run of a filter"),
        (lambda: plot.swaps([0.5, 2]), "probabilities from 0 to 1"),
        (lambda: plot.swaps([0.5], betas=[1]), "betas must have 2 levels"),
        (lambda: plot.meeting_times([-1]), "negative"),
        (lambda: plot.calibration([1, 2]), "pass num_draws"),
        (lambda: plot.calibration([1, 20], num_draws=9), "from 0 to 9"),
        (lambda: plot.scaling([1, 2]), "dimensions must be"),
        (lambda: plot.scaling([1, 2], "b", dimensions=[1, 2]), "names must be one of"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_figure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("draw", "first", "second"),
    [
        (plot.trace, X[0, :, 0], X[1, :, 0] + 9),
        (plot.running_mean, X[..., 0], X[..., 1] + 9),
        (plot.marginals, X[0, :, 0], X[1, :, 0] + 9),
        (plot.meeting_times, [1, 2, 3], [5, 60]),
        (plot.effective_size, [5.0, 6.0], [50.0, 60.0]),
    ],
)
def test_a_second_run_on_the_axes_gets_its_own_color_and_both_stay_in_view(draw, first, second):
    shared, *alone = Figure().subplots(3)
    for source, panel in zip((first, second), alone, strict=True):
        draw(source, ax=panel)
        draw(source, ax=shared)
    colors = [line.get_color() for line in shared.lines] + [bars.get_facecolor() for bars in shared.patches]
    assert len(colors) == len(set(colors)) == 2
    for panel in alone:
        assert (shared.viewLim.min <= panel.viewLim.min).all()
        assert (shared.viewLim.max >= panel.viewLim.max).all()


def test_trace_and_pairs_mark_the_truth():
    draws, truth = {"a": X[..., 0], "b": X[..., 1]}, {"b": 7.0}
    for panel in plot.trace(draws, truth=truth)[1], plot.pairs(draws, truth=truth):
        (line,) = (line for line in panel.lines if line.get_linestyle() == "--")
        assert list(line.get_ydata()) == [7, 7] and panel.get_ylim()[1] > 7


def test_sound_arrays_do_not_crowd_out_a_scalar_but_unsound_ones_do():
    rng = np.random.default_rng(0)
    draws = {"effects": rng.normal(size=(4, 1000, 50)), "scale": np.tile(rng.normal(size=500), (4, 2))}
    assert plot.trace(draws, max_panels=2)[1].get_ylabel() == "scale"
    draws["effects"][0, :, [3, 4]] += 1
    assert [panel.get_ylabel() for panel in plot.trace(draws, max_panels=2)] == ["effects[3]", "effects[4]"]
