"""A neck that the chains never enter is reported, and a sound tail is not."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import stats

import mcjax
from mcjax.driver import descent, neck
from mcjax.driver.trail import Trail
from tests.driver.tools import compilations

SHAPE = (40, 64)  # visits and chains
LOG_SCALE = stats.loggamma(1.5)


def hierarchy(x):
    """A skewed log scale, a mean that is far less certain than the neck is wide, and effects about that."""
    return (
        1.5 * x[0] - jnp.exp(x[0]) - x[1] ** 2 / 50 + densities.norm.logpdf(x[2:], x[1], jnp.exp(x[0])).sum()
    )


def heavy_hierarchy(x):
    return (
        1.5 * x[0] - jnp.exp(x[0]) - x[1] ** 2 / 50 + densities.t.logpdf(x[2:], 4, x[1], jnp.exp(x[0])).sum()
    )


def exact_points(cut, seed=0, effects=stats.norm, dimension=12):
    """Independent draws, less that share of the mass at the bottom of the neck."""
    rng = np.random.default_rng(seed)
    log_scale, mean = LOG_SCALE.ppf(rng.uniform(cut, 1, (*SHAPE, 1))), rng.normal(0, 5, (*SHAPE, 1))
    return np.dstack(
        [
            log_scale,
            mean,
            mean + np.exp(log_scale) * effects.rvs(size=(*SHAPE, dimension - 2), random_state=rng),
        ]
    )


def prober(logdensity):
    both = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))

    def probe(points):  # in batches of one size, to compile once
        padded = np.resize(points, (-(-len(points) // 256), 256, points.shape[1]))
        return tuple(
            np.concatenate(x)[: len(points)].astype(float) for x in zip(*map(both, padded), strict=True)
        )

    return probe


def gap(probe, points, side=-1):
    levels = probe(points.reshape(-1, points.shape[-1]))[0].reshape(SHAPE)
    assert next(neck.suspects(points, levels)) == (0, side)
    with np.errstate(all="ignore"):
        return neck.gap_in(probe, points, levels, 0, side)


def is_alarm(found):
    return found.score > neck._SURE and found.error > neck._MATERIAL


@pytest.mark.parametrize(("logdensity", "effects"), [(hierarchy, stats.norm), (heavy_hierarchy, stats.t(4))])
def test_the_missing_mass_is_measured(logdensity, effects, dtype):
    found = gap(prober(logdensity), exact_points(0.04, effects=effects).astype(dtype))
    # It comes of 256 terms with a relative spread under 1, and of a band whose width is known to 1 / √460.
    assert is_alarm(found) and abs(found.mass / 0.04 - 1) < 4 * np.sqrt(1 / 256 + 1 / 460)


def test_an_upper_tail_is_searched_too():
    flip = np.r_[-1.0, np.ones(11)]
    assert is_alarm(gap(prober(lambda x: hierarchy(flip * x)), flip * exact_points(0.04), side=1))


def test_exact_draws_raise_no_alarm():
    probe = prober(hierarchy)
    assert not any(is_alarm(gap(probe, exact_points(0, seed))) for seed in range(30))


@pytest.mark.parametrize("beyond", [-np.inf, np.nan])
def test_a_wall_is_no_gap(beyond):
    wall = LOG_SCALE.ppf(0.1)
    assert gap(prober(lambda x: jnp.where(x[0] > wall, hierarchy(x), beyond)), exact_points(0.1)).score < 3


def test_a_noisy_density_gets_no_verdict():
    exact, rng = prober(hierarchy), np.random.default_rng(0)
    assert gap(lambda x: (exact(x)[0] + rng.normal(0, 2, len(x)), exact(x)[1]), exact_points(0)) == (0, 0, 0)


def test_too_many_members_for_a_hessian_are_still_followed(monkeypatch):
    monkeypatch.setattr(descent, "_MOST_ROTATED", 0)
    points = exact_points(0.04, dimension=100)
    points[..., 1:] -= points[..., 1:2]
    probe = prober(lambda x: hierarchy(jnp.insert(x, 1, 0)))
    assert is_alarm(gap(probe, np.delete(points, 1, 2)))


def test_the_maps_jacobian_is_exact():
    probe, points = prober(heavy_hierarchy), exact_points(0, effects=stats.t(4))[0]
    move = descent.Descent(lambda x: probe(x)[1], points, 0, -0.5)
    point = points[np.argsort(points[:, 0])[10]]
    jacobian = (move(point + 1e-6 * np.eye(12), 3)[0] - move(point - 1e-6 * np.eye(12), 3)[0]) / 2e-6
    assert move(point[None], 3)[1][0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)


@pytest.mark.parametrize(("rise", "num_kept"), [(0, 0), (5, 62)])
def test_the_trail_spans_a_growing_run_unless_nothing_narrows(rise, num_kept):
    rng, trail, done, num_visits = np.random.default_rng(0), Trail(), 0, 0
    trail.begin(mcjax.MALA(jnp.sum, 1.0).init(np.zeros(3), 0), 64, {})
    for horizon in (32, 200, 1000):
        while (draw := trail.next_visit(done, horizon)) and draw <= horizon:
            x, done, num_visits = rng.normal(size=(64, 3)), draw, num_visits + 1
            trail.visit(draw, mcjax.parts.GradientState(x, rise * x[:, 0] - np.sum(x**2, 1) / 2, x))
    assert list(map(int, trail.visits or ())) == list(range(16, 16 * num_kept + 1, 16))
    assert rise or num_visits == 4


def centred(p):
    return densities.norm.logpdf(p["effects"], p["mean"], p["scale"]).sum() - p["scale"] - p["mean"] ** 2 / 2


def said(**options):
    start, positive = {"effects": np.zeros(20), "mean": 0.0, "scale": 1.0}, mcjax.constraints.Positive()
    options |= {
        "constraints": {"scale": positive},
        "num_draws": 200,
        "method": lambda d: mcjax.HMC(d, 0.5, 1),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mcjax.sample(centred, start, 0, **options)
    return result, "".join(str(warning.message) for warning in caught)


@pytest.mark.study
def test_sample_names_the_neck_first_and_again_after_resuming(tmp_path, monkeypatch, float32):
    with monkeypatch.context() as patch:
        patch.setattr(neck, "_FEWEST_POINTS", np.inf)
        assert "neck" not in said()[1]
    with compilations() as seen:
        result, message = said()
    assert not seen
    assert message.startswith("The draws miss a neck in the lower tail of scale,")
    # The scale is Exp(1), so the most by which the draws' distribution function falls short is known.
    scales = np.sort(result.draws["scale"], axis=None)
    missing = np.max(stats.expon.cdf(scales) - np.arange(scales.size) / scales.size)
    assert 0.3 < float(re.search(r"([\d.]+)%", message)[1]) / 100 / missing < 1.5

    next_visit = Trail.next_visit

    def interrupted(trail, num_done, horizon):
        if num_done > 100:
            raise KeyboardInterrupt
        return next_visit(trail, num_done, horizon)

    with monkeypatch.context() as patch:
        patch.setattr(Trail, "next_visit", interrupted)
        assert said(checkpoint=tmp_path)[0].interrupted
    assert said(checkpoint=tmp_path)[1] == said(checkpoint=tmp_path)[1] == message


@pytest.mark.study
def test_a_run_that_keeps_no_draws_is_checked_too():
    assert said(stream=mcjax.Stream())[1].startswith("The draws miss a neck in the lower tail of scale,")
