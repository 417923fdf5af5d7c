import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import stats

import mcjax
from mcjax.core.compilation import compiled
from mcjax.direct import adaptive_rejection
from mcjax.direct.hull import squeeze_depths, tangents_at, upper_hull
from mcjax.direct.thinning import draw_under
from tests.direct.laws import LINE, LOG_CONCAVE, OTHERS, POSITIVE, density, ends, fits


def sample(logdensity, knots, support=LINE):
    return adaptive_rejection(logdensity, knots, 1, **ends(support), num_draws=50_001)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("name", "knots"),
    [
        ("gamma", [5, 1]),
        ("gamma", [100, 101]),
        ("beta", [0.9, 0.95]),
        ("gumbel", [-1, 1]),
        ("gumbel", [-50, 500]),
        ("laplace", [-1, 1]),
        ("uniform", [3, 3]),
        ("exponential", [0, 1]),
        ("narrow", [0, 1e6]),
        ("wide", [-1, 1]),
    ],
)
def test_draws_fit_scipy_from_good_and_bad_knots(name, knots):
    logdensity, support, cdf = LOG_CONCAVE[name]
    result = sample(logdensity, knots, support)
    assert len(np.unique(result.draws)) == 50_001
    assert fits(result.draws, cdf) and result.acceptance_rate > 0.99


@given(st.floats(1, 500), st.floats(-6, 6))
def test_any_gamma(shape, log_rate):
    rate = 10**log_rate
    draws = sample(density(log=shape - 1, linear=-rate), [0.1 / rate, 2 * shape / rate], POSITIVE).draws
    assert fits(draws, stats.gamma(shape, scale=1 / rate).cdf)


@pytest.mark.parametrize("squeezed", [False, True])
def test_the_accept_step_corrects_a_loose_hull(squeezed):
    """A fitted hull is so close to the density that it would hide a wrong accept step."""

    def gumbel(x):
        return -x - jnp.exp(-x)

    def draw(knots, support):
        tangents = tangents_at(gumbel, knots)
        hull = upper_hull(tangents, support)
        depths = squeeze_depths(tangents, hull) if squeezed else None
        return draw_under(gumbel, hull, depths, 0, 100_000, 999)

    knots, grid = np.array([-2.0, -0.4, 2.0, 5.0]), np.linspace(-10, 40, 50_001)[:, None]
    draws, rate = compiled(draw, knots, np.array(LINE))
    lines = -knots - np.exp(-knots) + np.expm1(-knots) * (grid - knots)
    assert fits(draws, stats.gumbel_r.cdf)
    assert abs(rate - 1000 / np.exp(lines.min(1)).sum()) < 4 * np.sqrt(0.25 / 100_000)


def test_the_squeeze_works_in_float32_and_hides_no_fault_between_knots(float32):
    def notched(change, shift, x):
        x -= shift
        return 2 * jnp.log(x) - x + jnp.where(jnp.abs(x - 2) < 3e-4, change, 0)

    def draw(change, shift):
        return sample(Partial(notched, change, shift), [shift + 1, shift + 5], (shift, jnp.inf))

    cases = np.array([[0, 0, -1, 1, np.nan], [0, 3e4, 0, 0, 0]], np.float32)
    result = jax.tree.map(np.asarray, compiled(jax.vmap(draw), *cases))
    assert fits(result.draws[0], stats.gamma(3).cdf) and fits(result.draws[1], stats.gamma(3, 3e4).cdf)
    assert result.not_log_concave.tolist() == [False, False, True, True, False] and result.nonfinite[4]
    assert np.isnan(result.draws[2:]).all()


@pytest.mark.parametrize(
    ("law", "knots", "message"),
    [
        (OTHERS["cauchy"], [-1, 1], "not log-concave"),
        (OTHERS["pole"], [1, 2], "not log-concave"),
        (OTHERS["two_modes"], [-1, 1], "not log-concave"),
        (OTHERS["two_modes"], [-1, 1001], "not log-concave"),
        (LOG_CONCAVE["gumbel"], [1, 2], "improper"),
        (LOG_CONCAVE["gamma"], [0.5, 1], "improper"),
        (LOG_CONCAVE["gamma"], [0, 5], "not finite at one of the knots"),
        (LOG_CONCAVE["gamma"], [-1, 5], "within the support"),
        (LOG_CONCAVE["gamma"], [[1, 5]], "vector"),
        ((density(log=2, linear=-1), LINE), [1, 5], "NaN inside the support"),
        ((density(), (1, 0)), [1, 5], "lower < upper"),
    ],
)
def test_bad_input_is_named(law, knots, message):
    with pytest.raises(ValueError, match=message):
        sample(law[0], knots, law[1])


def test_inside_a_gibbs_block_in_float32(float32):
    """y | x ~ N(x, 1) and x is Gumbel. The block's knots often miss the mode, and one chain has none."""

    def draw_x(position, key):
        def logdensity(x):
            return position["sign"] * (-x - jnp.exp(-x) - (position["y"] - x) ** 2 / 2)

        return adaptive_rejection(logdensity, [0.0, 0.5], key, num_draws=1, expand=True).draws[0]

    generator = np.random.default_rng(0)
    y = generator.gumbel(size=20_000) + generator.normal(size=20_000)
    positions = {"x": 0 * y, "y": y, "sign": np.where(np.arange(20_000) == 0, -1.0, 1.0)}
    kernel = mcjax.Gibbs(draw_x, "x")
    state, info = compiled(
        jax.vmap(lambda position, key: kernel(kernel.init(position, key), key)),
        positions,
        jax.random.split(jax.random.key(0), 20_000),
    )
    assert state.position["x"].dtype == np.float32
    assert np.flatnonzero(info.nonfinite).tolist() == [0]
    x = np.asarray(state.position["x"])[1:]
    assert fits(x, stats.gumbel_r.cdf) and fits(y[1:] - x, stats.norm.cdf)


def test_an_exhausted_budget_is_named():
    with pytest.raises(ValueError, match="budget was exhausted"):
        adaptive_rejection(density(linear=-1, wall=-1), [-50, 500], 1, num_draws=50_001, max_steps=3)
