"""The mistakes that a newcomer makes get an error that names the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import mcjax
from mcjax import constraints, diagnostics, smc

STARTS = {"a": np.ones(2), "b": np.ones(2)}
FRAME = pd.DataFrame({"group": [0, 1, 1], "y": [0.1, 0.2, 0.3]})


def normal(x):
    return -jnp.sum(x**2) / 2


def model(**changes):
    functions = {
        "draw_initial": lambda t, key: jax.random.normal(key),
        "draw_transition": lambda x, t, key: x + jax.random.normal(key),
        "log_observation": lambda y, x, t: normal(y - x),
    }
    return smc.StateSpaceModel(**functions | changes)


@pytest.mark.parametrize(
    ("changes", "call"),
    [
        ({"draw_initial": lambda key: 0.0}, "draw_initial.u, key"),
        ({"draw_transition": lambda key, x, t: jax.random.normal(key)}, "draw_transition.previous, u, key"),
        ({"log_observation": lambda y, x: 0.0}, "log_observation.y, x, u"),
    ],
)
def test_a_model_with_the_wrong_arguments_is_shown_the_right_ones(changes, call):
    with pytest.raises(TypeError, match=f"mcjax calls {call}"):
        smc.run_filter(smc.ParticleFilter(model(**changes), [0.0, 1.0]), 0)


def test_a_callback_with_the_wrong_arguments_is_shown_the_right_ones():
    with pytest.raises(TypeError, match=r"mcjax calls logdensity\(position\)"):
        mcjax.sample(lambda a, b: a + b, {"a": 0, "b": 0}, 0)
    with pytest.raises(TypeError, match=r"mcjax calls draw_conditional\(position, .* key"):
        mcjax.run(mcjax.Gibbs(lambda key, p: p["b"], "a"), STARTS, 0)
    with pytest.raises(TypeError, match=r"mcjax calls simulate\(position, key\)"):
        diagnostics.posterior_predictive(lambda key, p: p["a"], {"a": np.ones((2, 3))}, 0)


def test_pandas_inside_a_density_is_named():
    with pytest.raises(IndexError, match="each column with .to_numpy"):
        mcjax.sample(lambda x: normal(x[FRAME["group"]]), [0, 0], 0)


def test_a_data_frame_as_data_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="dict of its numeric columns"):
        mcjax.sample(Partial(lambda data, x: normal(x - data["y"]), FRAME), 0, 0)


def test_a_near_miss_is_told_what_to_pass():
    kernel = mcjax.RandomWalk(normal, 1.0)
    result = mcjax.run(kernel, np.zeros(2), 0, num_draws=2)
    for message, call in {
        "Pass its .kernel": lambda: mcjax.run(result, np.zeros(2), 0),
        "pass result.draws": lambda: diagnostics.posterior_predictive(lambda x, key: x, result, 0),
        "run it with mcjax.run": lambda: mcjax.sample(kernel, 0, 0),
        "argument order": lambda: mcjax.Block("a", kernel),
        "Call it first": lambda: smc.simulate(lambda position: model(), 0, num_steps=2),
    }.items():
        with pytest.raises(TypeError, match=message):
            call()


def test_constraint_errors_point_at_the_fault():
    with pytest.raises(ValueError, match=r"names \['sgima'\], but"):
        positive = dict.fromkeys(["tau", "sgima"], constraints.Positive())
        mcjax.sample(normal, {"tau": 1, "sigma": 1}, 0, constraints=positive)
    with pytest.raises(ValueError, match="np.eye"):
        mcjax.sample(normal, np.zeros((2, 2)), 0, constraints=constraints.CorrelationCholesky())


def test_a_warning_names_the_part_of_a_cycle_as_code():
    kernel = mcjax.Cycle(mcjax.Gibbs(lambda p, key: p["b"], "a"), mcjax.Gibbs(lambda p, key: jnp.nan, "b"))
    with pytest.warns(mcjax.SamplingWarning, match=r"\(info\[1\]\.nonfinite;"):
        assert mcjax.run(kernel, STARTS, 0, num_draws=2).info[1].nonfinite.all()


@pytest.mark.parametrize("stream", [None, mcjax.Stream()])
def test_a_summary_takes_names(stream):
    kernel = mcjax.Gibbs(lambda p, key: {"a": jax.random.uniform(key), "b": 5 + jax.random.uniform(key)})
    table = mcjax.run(kernel, STARTS, 0, num_draws=30, stream=stream).summary("b")
    assert table.names == ["b"] and 5 < table["mean"].item() < 6
