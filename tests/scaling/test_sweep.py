"""Sweeps of autoregressions, whose costs, best tunings and exponents are known exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import mcjax
from mcjax.core import random
from mcjax.scaling import sweep


class Point(NamedTuple):
    position: dict


class Normal:
    """N(3, 2²) in each coordinate, as a dict."""

    def __init__(self, d):
        self.d = d

    def logdensity(self, position):
        return -jnp.sum((position["x"] - 3) ** 2) / 8

    def sample(self, key):
        return {"x": 3 + 2 * random.normal(key, (self.d,))}


class Autoregression:
    """Neither a pytree nor a `Kernel`. Values have τ = (1 + ρ) / (1 − ρ), and squares the same in ρ²."""

    def __init__(self, correlation, **info):
        self.correlation, self.info = correlation, info

    def init(self, position, key):
        return Point(position)

    def __call__(self, state, key):
        x = state.position["x"]
        rho = jnp.asarray(self.correlation(len(x)), x.dtype)
        noise = random.normal(key, x.shape, x.dtype)
        return Point({"x": 3 + rho * (x - 3) + 2 * jnp.sqrt(1 - rho**2) * noise}), self.info


def with_time(time):
    return (time - 1) / (time + 1)


def peaked(logdensity, value):
    """τ is least at the value 1/d, where it is 4 √d. A step costs 3."""
    return Autoregression(
        lambda d: with_time(2 * d**0.5 * (value * d + 1 / (value * d))), num_gradients=2, num_evaluations=1
    )


def fixed(correlation, **info):
    return lambda logdensity, value: Autoregression(lambda d: correlation, **info)


def one_point(build, target=Normal, **options):
    options = {"dimensions": [4], "lower": 1, "upper": 1} | options
    return sweep({"kernel": build}, target, 0, **options).curves["kernel"]


def assert_costs(curve, truth):
    np.testing.assert_array_less(abs(curve.cost - truth), 4.5 * curve.standard_error)  # t₇ at 0.3%
    np.testing.assert_array_less(curve.standard_error, 0.08 * curve.cost)


@pytest.fixture(scope="module")
def result():
    return sweep({"<peaked>": peaked}, Normal, 0, dimensions=[1, 4, 300], fit_from=2)


@pytest.mark.study
def test_the_best_tuning_its_cost_and_the_exponent_are_found(result):
    curve, d = result.curves["<peaked>"], result.dimensions
    np.testing.assert_allclose(curve.tuning * d, 1, rtol=0.1)  # which loses 0.5% of the efficiency
    assert_costs(curve, 12 * d**0.5)
    np.testing.assert_allclose(curve.cost, 3 * curve.autocorrelation_time)
    lower, upper = curve.exponent.interval(0.997)
    assert 0.4 < lower < 0.5 < upper < 0.6
    np.testing.assert_allclose(curve.prefactor * d[1:] ** curve.exponent.mean, curve.cost[1:])
    assert curve.fitted.tolist() == [False, True, True]
    assert np.all(curve.num_steps >= 16 * curve.autocorrelation_time)
    assert np.isnan(curve.acceptance_probability).all()


def test_the_tables_show_every_dimension_and_escape_names(result):
    lines = repr(result).splitlines()
    assert lines[0].startswith(f"<peaked>: exponent {result.curves['<peaked>'].exponent.mean:.2f}")
    assert [line.split()[0] for line in lines[1:]] == ["d", "1", "4", "300"]
    assert "&lt;peaked&gt;" in result._repr_html_()
    assert result._repr_html_().count("<tr>") == 4


def test_the_random_walk_meets_its_diffusion_limit(float32):
    def speed(scale):
        return 2 * scale**2 * stats.norm.cdf(-scale / 2)

    best = optimize.minimize_scalar(lambda scale: -speed(scale), bounds=(1, 4)).x
    curve = one_point(mcjax.RandomWalk, dimensions=[100], lower=1e-3, upper=10, num_tuning_steps=4096)
    assert curve.tuning[0] == pytest.approx(2 * best / 10, rel=0.08)
    assert curve.acceptance_probability[0] == pytest.approx(2 * stats.norm.cdf(-best / 2), abs=0.04)
    assert_costs(curve, 4 * 100 / speed(best))


def test_flipping_signs_flatters_neither_the_cost_nor_the_tuning():
    assert_costs(one_point(fixed(-0.9)), 1.81 / 0.19)
    # The values alone would be best at ρ = −1, but the squares are best at ρ = 0, where the value is 1.
    turning = one_point(
        lambda _, value: Autoregression(lambda d: (1 - value) / (1 + value)), upper=100, lower=0.1
    )
    assert 0.8 < turning.tuning[0] < 1.4


def test_starts_far_from_the_target_are_burnt_in_and_a_given_cost_and_statistic_count():
    curve = one_point(
        lambda _, value: Autoregression(lambda d: jnp.array([0.99, 0.8, 0.8]), work=5),
        lambda d: (Normal(d).logdensity, {"x": np.full((8, 3), 100.0)}),
        cost={"kernel": lambda info: info["work"]},
        statistic=lambda position: position["x"][1:],
    )
    assert_costs(curve, 5 * 9)


@pytest.mark.parametrize(
    "correlation", [0.999, np.append(np.zeros(255), 1), np.nan], ids=["slow", "one stuck", "not finite"]
)
def test_chains_that_cannot_tell_their_time_are_flagged_and_not_fitted(correlation):
    with pytest.warns(mcjax.SamplingWarning, match="kernel: at d = 256 the chains are too short"):
        curve = one_point(fixed(correlation), dimensions=[256], max_steps=500)
    assert curve.too_short[0] and not curve.fitted[0] and curve.num_steps[0] <= 500
    assert np.isnan(curve.exponent.mean)


def test_an_optimum_beyond_the_search_and_trouble_in_the_info_are_reported():
    def build(_, value):
        return Autoregression(lambda d: value, diverged=True)

    with pytest.warns(mcjax.SamplingWarning) as caught:
        curve = one_point(build, lower=0.5, upper=0.9)
    assert curve.at_edge[0] and curve.tuning[0] == 0.5
    assert "edge of the search" in str(caught[0].message)
    assert f"{8 * curve.num_steps[0]:,} measured steps diverged" in str(caught[1].message)


def starts(rows):
    return lambda d: (lambda x: -jnp.sum(jnp.log(x)), rows)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernels": [mcjax.MALA]}, "kernels must be a dict"),
        ({"kernels": {"a": mcjax.MALA(jnp.sum, 0.1)}}, "but is a MALA object"),
        ({"kernels": {"a": lambda f, value: mcjax.HMC(f, value, int(1 / value))}}, "is a JAX scalar"),
        ({"kernels": {"a": lambda f, value: mcjax.Repeat(mcjax.RandomWalk(f, value), 3)}}, "Pass cost="),
        ({"kernels": {"a": fixed(0.5, part={"num_gradients": 1})}}, "Pass cost="),
        ({"cost": lambda info: jnp.ones(2)}, "cost must return one number"),
        ({"target": Normal(2)}, "target must be a function"),
        ({"target": lambda d: jnp.sum}, "or a pair"),
        ({"target": starts(np.ones((2, 4)))}, "at least 4 chains"),
        ({"target": starts(-np.ones((4, 4)))}, "not finite at the start"),
        ({"dimensions": 8}, "dimensions must be a list"),
        ({"dimensions": [8, 2]}, "increasing order"),
        ({"lower": {"b": 1}}, "lower names"),
        ({"lower": 2, "upper": 1}, "must not exceed"),
        ({"max_steps": 10}, "max_steps must be at least"),
    ],
)
def test_bad_input_is_explained(changes, message):
    arguments = {"kernels": {"a": mcjax.RandomWalk}, "target": Normal, "dimensions": [4]} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(key=jax.random.key(0), **arguments)
