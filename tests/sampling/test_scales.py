"""Parameters of any size, and vague bounds, get the right posterior in the precision at hand."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mcjax
from mcjax.constraints import Interval, Positive

pytestmark = pytest.mark.filterwarnings("error::mcjax.SamplingWarning")


def skewed(mode, scale, x):
    """Each (x − mode) / scale is a type I generalised logistic: F(z) = (1 + exp(−z))⁻³."""
    z = (x - mode) / scale
    return jnp.sum(-z - 4 * jnp.logaddexp(0, -z))


def target(mode, scale):
    return Partial(skewed, np.asarray(mode, float), np.asarray(scale, float))


def assert_right(draws, mode, scale):
    """The chains are independent, so the spread of their means gives the Monte Carlo error."""
    z = (draws.astype(float) - mode) / scale
    for values, truth in ((z, 1.5), ((z - 1.5) ** 2, np.pi**2 / 3 - 1.25)):
        means = values.mean(1)
        error = means.std(0, ddof=1) / np.sqrt(len(means))
        assert np.all(error < 0.05 * truth)
        assert np.all(np.abs(means.mean(0) - truth) < 4.5 * error)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("mode", "scale", "start"),
    [(1e9, 1e8, 1e9), (1e9, 1e8, 0), (1e9, 1e4, 1e9), (1e9, 1e4, 2e9), (1e-9, 1e-10, 1e-9), (1e-9, 1e-10, 1)],
)
@pytest.mark.parametrize("method", ["hmc", "nuts", "mala", "random_walk"])
def test_a_parameter_of_any_size_is_sampled_beside_one_of_size_one(float32, method, mode, scale, start):
    mode, scale = np.array([mode, 1]), np.array([scale, 0.1])
    result = mcjax.sample(target(mode, scale), np.array([start, 1.0]), 0, method=method, num_draws=300)
    assert_right(result.draws, mode, scale)


@pytest.mark.parametrize("start", [2e30, 0.0])
def test_float64_has_its_own_grid_to_clear(start):
    mode, scale = np.array([2e30, 1]), np.array([1e29, 0.1])
    assert_right(mcjax.sample(target(mode, scale), np.array([start, 1]), 0, num_draws=300).draws, mode, scale)


@pytest.mark.study_but_one
@pytest.mark.parametrize(("mode", "scale"), [(1e9, 1e8), (1e9, 1e4), (1e-9, 1e-10)])
@pytest.mark.parametrize(
    ("kernel", "metric"), [(mcjax.MALA, "dense"), (mcjax.MALA, "diagonal"), (mcjax.RandomWalk, "dense")]
)
def test_warmup_finds_the_scale_from_identical_starts(float32, kernel, metric, mode, scale):
    mode, scale = np.array([mode, 1]), np.array([scale, 0.1])
    tuned = mcjax.warmup(kernel(target(mode, scale), 0.5), np.tile(mode, (64, 1)), 0, metric=metric)
    assert_right(mcjax.run(tuned.kernel, tuned.positions, 1).draws, mode, scale)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("constraint", "mode", "scale", "start"),
    [
        (Interval(-1e12, 1e12), 3.4, 0.1, 3.0),
        (Interval(-1e6, 3e6), 3.4, 0.1, 3.0),
        (Interval(-1e6, 3e6), 3.4, 0.1, 1e6),
        (Interval(-1e6, np.inf), 3.4, 0.1, 0.0),
        (Interval(-np.inf, 1e9), 3.4, 0.1, 0.0),
        (Positive(), 1e9, 2e3, 1e9),
    ],
)
def test_a_vague_constraint_costs_no_precision(float32, constraint, mode, scale, start):
    result = mcjax.sample(target(mode, scale), start, 0, constraints=constraint, num_draws=300)
    assert_right(result.draws, mode, scale)
    assert len(np.unique(result.draws)) > 200


@pytest.mark.study
def test_an_anchored_run_resumes_and_is_handed_back_in_the_constraints_own_coordinates(float32, tmp_path):
    box = Interval(-100, 300)

    def sample(**options):
        return mcjax.sample(target(3.4, 0.1), 3.0, 0, constraints=box, **options)

    sample(num_draws=200, checkpoint=tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["run"]["anchored"]
    result = sample(num_draws=300, checkpoint=tmp_path)
    np.testing.assert_array_equal(result.draws, sample(num_draws=300).draws)
    np.testing.assert_allclose(box.constrain(result.state.position)[0], result.draws[:, -1], atol=1e-4)
    more = mcjax.run(result.warmup.kernel, result.warmup.positions, 1, num_draws=300)
    assert_right(np.asarray(box.constrain(more.draws)[0]), 3.4, 0.1)
