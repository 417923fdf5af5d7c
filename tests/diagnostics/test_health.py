import numpy as np
import pytest

from mcjax.diagnostics import rhat
from mcjax.diagnostics.health import convergence_problems
from tests.diagnostics.chains import autoregression, metropolis


def report(draws):
    return "\n".join(convergence_problems(draws))


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("shape", "correlation"),
    [
        *[((1024, n, 20), correlation) for n in (10, 25, 100) for correlation in (0.5, 0.8)],
        *[((1024, n, 20), 0.5) for n in (1, 2, 3, 5, 9)],
        ((64, 500, 20), 0.8),
        ((64, 100, 20), -0.6),
        ((4, 1000, 20), 0.3),
        ((1, 4000, 5), 0.3),
        ((128, 10, 4000), 0.1),
        ((512, 1, 10_000), 0),
    ],
)
def test_stationary_chains_raise_no_alarm(shape, correlation):
    assert report(autoregression(0, shape, correlation)) == ""


def test_plain_rhat_would_have_raised_one():
    assert rhat(autoregression(0, (1024, 100), 0.5)) > 1.01


@pytest.mark.parametrize("num_draws", [10, 100])
def test_awkward_but_healthy_quantities_raise_no_alarm(num_draws):
    x = autoregression(1, (1024, num_draws, 8), 0.7)
    draws = {
        "heavy": np.sinh(3 * x),
        "skewed": np.exp(2 * x),
        "rare": x > 2.5,
        "sign": np.sign(x),
        "count": np.exp(x).astype(int),
        "spike": np.maximum(x - 1, 0),
        "two speeds": x + autoregression(2, x.shape, 0),
        "rejections": metropolis(3, x.shape, 6),
        "tiny": (1e-25 * x).astype(np.float32),
        "huge": (1e25 * x).astype(np.float32),
        "fixed": np.ones_like(x),
    }
    assert report(draws) == ""


@pytest.mark.parametrize(
    ("shape", "num_strays", "distance"),
    [
        ((64, 1000), 1, 3),
        ((64, 100), 1, 5),
        ((64, 100), 2, 5),
        ((64, 20), 1, 12),
        ((64, 1000), 32, 0.5),
        ((1024, 10), 512, 4),
        ((1024, 10), 2, 15),
        ((1024, 30), 100, 4),
        ((4, 1000), 1, 1),
        ((2, 1000), 1, 3),
    ],
)
def test_chains_in_another_mode_are_found(shape, num_strays, distance):
    draws = autoregression(0, (*shape, 10), 0.5)
    draws[:num_strays, :, 7] += distance
    assert "disagree about x[7] (R-hat" in report(draws)


@pytest.mark.parametrize(("shape", "num_wide"), [((4, 1000), 2), ((64, 500), 2), ((1024, 30), 512)])
def test_different_scales_are_found(shape, num_wide):
    draws = autoregression(0, (*shape, 10), 0.5)
    draws[:num_wide, :, 7] *= 4
    assert "disagree about x[7]" in report(draws)


def test_heavy_tails_do_not_hide_a_mode():
    draws = np.random.default_rng(0).standard_cauchy((64, 500))
    draws[:2] += 10
    assert "disagree" in report(draws)


@pytest.mark.parametrize("shape", [(1024, 2), (1024, 10), (64, 1000)])
def test_a_common_drift_is_found(shape):
    draws = autoregression(0, (*shape, 10), 0.5)
    decay = np.exp(-np.linspace(0, 4, shape[1]))
    draws[..., 2] += 0.6 * decay
    draws[..., 5] *= 1 + decay
    (message,) = (message for message in convergence_problems(draws) if "drifting" in message)
    assert "x[2]" in message and "x[5]" in message and "others" not in message


@pytest.mark.parametrize(
    ("shape", "correlation", "words"),
    [
        ((4, 1000), 0.95, "sample size is under 400 for slow"),
        ((1, 1000), 0.8, "sample size is under 400 for slow"),
        ((64, 1000), 0.995, "sample size is under 400 for slow"),
        ((100, 1), 0, "bulk ESS 100"),
        ((1024, 100), 0.995, "disagree about slow"),
        ((1024, 10), 0.97, "disagree about slow"),
    ],
)
def test_slow_mixing_is_found(shape, correlation, words):
    assert words in report({"slow": autoregression(0, shape, correlation)})


def test_a_sticky_tail_is_found():
    draws = autoregression(0, (4, 2000), 0)
    draws[:, 500:600] = -2 - np.abs(draws[:, 500:600]) / 3
    assert "tail ESS" in report(draws)


def test_nonfinite_draws_are_named():
    draws = autoregression(0, (4, 1000, 3), 0)
    draws[0, :2, 1], draws[1, 5, 2] = np.nan, np.inf
    (message,) = convergence_problems(draws)
    assert "NaN or infinite: x[1] (2 of them), x[2] (1 of them)" in message


def test_chains_that_never_move_are_found():
    draws = autoregression(0, (64, 200, 2), 0.3)
    assert report(np.ones_like(draws)) == ""  # a constant, for all that the draws can tell
    assert "never move in b (64 of 64" in report({"a": draws, "b": np.repeat(draws[:, :1, 0], 200, axis=1)})
    draws[5] = 0.3
    assert "never move in x[0] (1 of 64 chains)" in report(draws)
