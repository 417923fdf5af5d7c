import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import plot
from tests.plot.reading import autoregression, facts, legend, marked, note


def test_a_histogram_is_a_density_and_owns_up_to_cut_tails():
    x = np.random.default_rng(0).standard_cauchy((4, 10_000))
    panel = plot.marginals(x)
    heights, edges, _ = panel.patches[0].get_data()
    expected = np.diff(stats.cauchy.cdf(edges))
    assert np.abs((heights * np.diff(edges) - expected) / np.sqrt(expected / x.size)).max() < 4.5
    assert f"{100 * np.mean((x < edges[0]) | (x > edges[-1])):.2g}% off the axis" in facts(panel)


def test_a_far_chain_stays_on_the_axis():
    x = autoregression((500, 21))
    x[123] += 40
    panel = plot.marginals(x)
    np.testing.assert_array_equal(marked(panel, "|")[:, 0], np.sort(np.median(x, axis=1)))
    assert panel.get_xlim()[1] > np.median(x[123])


def test_whole_numbers_get_a_bar_each_by_weight():
    panel = plot.marginals([3, 5, 5, 9], log_weights=[np.log(2), 0, 0, -np.inf], truth=4)
    bars = [(bar.get_center()[0], bar.get_height()) for bar in panel.patches]
    np.testing.assert_allclose(bars, [(3, 0.5), (4, 0), (5, 0.5)])
    assert panel.lines[0].get_xdata()[0] == 4


def test_pairs_show_real_draws_every_divergence_and_stuck_chains():
    x = autoregression((50, 200, 3))
    x[31] = x[31, 0]
    diverged = x[..., 0] < -2.5
    grid = plot.pairs(x, diverged=diverged)
    assert grid.shape == (2, 2) and not grid[0, 1].get_visible()
    assert (grid[1, 1].get_xlabel(), grid[1, 0].get_ylabel()) == ("x[1]", "x[2]")
    plain, red, stuck = (set(map(tuple, line.get_xydata())) for line in grid[1, 1].lines)
    assert all(plain & set(map(tuple, chain[:, 1:])) for chain in x)
    assert plain <= set(map(tuple, x[..., 1:].reshape(-1, 2)))
    assert red == set(map(tuple, x[diverged][:, 1:])) and stuck == {tuple(x[31, 0, 1:])}
    assert legend(grid) == [f"{diverged.sum()} divergences", "1 stuck chain"]
    assert "4,000 of 10,000 draws" in note(grid)


def test_weighted_pairs_are_resampled():
    points = plot.pairs([[0.5, 0.5], [1.5, 1.5]], log_weights=np.log([1, 3])).lines[0].get_xdata()
    assert (points == 1.5).mean() == pytest.approx(0.75, abs=4 * np.sqrt(0.75 * 0.25 / len(points)))


def test_contours_hold_their_mass_on_the_named_axes():
    x = autoregression((2, 30, 2))
    panel = plot.density_path(
        {"a": x[..., 0], "b": x[..., 1]},
        ["b", "a"],
        logdensity=lambda p: -jnp.square(p["a"] - 1) / 2 - jnp.square(p["b"] / 2) / 2 - 5000,
        chain=1,
        num_steps=10,
        lower=(-10, -4),
        upper=(10, 6),
    )
    np.testing.assert_array_equal(panel.lines[0].get_xydata(), x[1, :11, ::-1])
    for path, mass in zip(panel.collections[0].get_paths(), (0.99, 0.9, 0.75, 0.5, 0.25), strict=True):
        b, a = path.vertices.T
        radius = np.hypot(a - 1, b / 2).max()
        assert radius == pytest.approx(np.sqrt(stats.chi2.ppf(mass, 2)), abs=0.05)  # one cell of the grid


def test_an_estimated_density_keeps_within_the_support():
    x = np.random.default_rng(0).exponential([1, 100], size=(4, 2000, 2))
    panel = plot.density_path(x)
    corners = np.concatenate([path.vertices for path in panel.collections[0].get_paths()])
    cell = np.array([np.ptp(panel.get_xlim()), np.ptp(panel.get_ylim())]) / 200
    assert (corners.min(axis=0) > -2 * cell).all() and "estimated" in note(panel)
    # The innermost contour, of a quarter of the mass, is near the triangle x + y / 100 < 0.96.
    assert 0.5 < np.max(panel.collections[0].get_paths()[-1].vertices @ [1, 0.01]) < 1.5


def test_one_true_number_marks_every_panel():
    x = autoregression((2, 20))
    axes = plot.marginals({"x": x[0], "y": x[1]}, truth=0.25)
    assert [panel.lines[0].get_xdata()[0] for panel in axes] == [0.25, 0.25]
