"""The mistakes that a newcomer makes get an error that names the remedy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import mcjax
from mcjax import constraints, diagnostics, parts, smc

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


@mcjax.pytree_dataclass
class Walk(mcjax.Kernel):
    logdensity: Any
    step_size: float = 1.0

    def init(self, position, key):
        return parts.evaluate(self.logdensity, position)

    def __call__(self, state, key):
        noise, (uniform,) = parts.normal_and_uniform(key, state.position)
        return parts.accept(state, self.init(state.position + self.step_size * noise, key), 0.0, uniform)


def test_a_subclass_without_the_decorator_runs_and_is_told_what_tuning_needs():
    class Plain(Walk):
        tunable = parts.Tunable(acceptance=0.3)

    plain, decorated = (mcjax.run(kind(normal), np.zeros((2, 1)), 0, num_draws=5) for kind in (Plain, Walk))
    np.testing.assert_allclose(plain.draws, decorated.draws)
    for kernel in Plain(normal), mcjax.Cycle(Plain(normal)):
        with pytest.raises(TypeError, match="fields of Plain. Put @mcjax.pytree_dataclass"):
            mcjax.warmup(kernel, np.zeros((2, 1)), 0)


def test_slips_in_a_new_kernel_are_named():
    @mcjax.pytree_dataclass
    class Annotated(Walk):
        tunable: Any = parts.Tunable(acceptance=0.3)

    @mcjax.pytree_dataclass
    class NoInfo(Walk):
        def __call__(self, state, key):
            return state

    @mcjax.pytree_dataclass
    class KeyForUniform(Walk):
        def __call__(self, state, key):
            return parts.accept(state, state, 0.0, key)

    for kind, message in (Annotated, "no annotation"), (NoInfo, "a pair"), (KeyForUniform, "is a key"):
        with pytest.raises(TypeError, match=message):
            mcjax.run(kind(normal), np.zeros((2, 1)), 0)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, mcjax.Cycle])
def test_a_method_that_ignores_the_constraints_is_refused(wrap):
    target = mcjax.targets.Gaussian(np.zeros(1))

    def method(_):
        return wrap(mcjax.MALA(target.logdensity, 1.0))

    with pytest.raises(ValueError, match="original density"):
        mcjax.sample(target.logdensity, np.ones(1), 0, constraints=constraints.Positive(), method=method)


def test_bounds_in_a_list_are_shown_the_constraint():
    with pytest.raises(ValueError, match=r"Interval\(lower, upper\) arrays"):
        mcjax.sample(normal, np.ones(2), 0, constraints=[(0, 2), (0, 3)])


def test_the_bar_of_warm_up_counts_repeated_windows(capsys):
    far = mcjax.RandomWalk(lambda x: normal(x - 300), 0.01)
    num_steps = mcjax.warmup(far, np.zeros((16, 1)), 0, num_steps=40, progress=True).num_steps
    assert num_steps > 40 and f"{num_steps}/{num_steps}" in capsys.readouterr().err
