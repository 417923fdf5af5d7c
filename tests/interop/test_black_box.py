"""NumPy densities: right draws, the forms of the function, and its exceptions."""

import concurrent.futures
import importlib
import inspect
import math
import multiprocessing
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.interop import BlackBox

SHORT = {"num_chains": 16, "num_draws": 20, "num_warmup": 20}
unjudged = pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")


def skewed(x):
    """Of log-gamma variables."""
    return np.sum(3 * x - np.exp(x), -1)


def assert_means(draws, expected):
    assert np.all(abs(draws.mean((0, 1)) - expected) < 4 * mcjax.diagnostics.mcse_mean(draws))


def test_scales_far_apart_and_a_tight_correlation_need_no_help_even_in_float32_mode(float32):
    mean, sd = np.array([2_458_000.123, -4e4, 0.0]), np.array([1e-4, 1e4, 1.0])
    precision, counts = np.linalg.inv([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]]), []

    def logdensity(x):
        counts.append(len(x))
        return -1e8 - 0.5 * (((x - mean) / sd @ precision) * (x - mean) / sd).sum(1)

    result = mcjax.sample(
        BlackBox(logdensity, batched=True), jnp.array([2_458_000.0, 0, 0]), 0, num_draws=300
    )
    z = (result.draws - mean) / sd
    assert_means(np.concatenate([z, z**2, z[..., :1] * z[..., 1:2]], -1), [0, 0, 0, 1, 1, 1, 0.999])
    # The best random walk, with the exact covariance and no warm-up, gives about 0.3 / d.
    assert result.summary()["ess_bulk"].min() / sum(counts) > 0.1
    assert max(counts) == 64 and jnp.zeros(()).dtype == np.float32
    counts.clear()
    assert "lp" not in result.to_arviz().sample_stats and not counts


@pytest.mark.filterwarnings("ignore:Chains stick in a tail")  # as they may in b's, in so short a run
def test_a_curved_and_bounded_density_of_a_dict():
    def logdensity(p):
        assert isinstance(p["a"], float) and p["b"].shape == (1,)
        return 2 * math.log(p["a"]) - p["a"] - 2 * (p["b"][0] - p["a"] ** 2 / 4) ** 2

    positive = {"a": mcjax.constraints.Positive()}
    result = mcjax.sample(BlackBox(logdensity), {"a": 1, "b": [0]}, 0, constraints=positive, min_ess=3000)
    a, b = result.draws["a"], result.draws["b"][..., 0]
    assert_means(np.stack([a, a**2, b, (b - a**2 / 4) ** 2], -1), [3, 12, 3, 0.25])


@pytest.mark.parametrize("together", [False, True])
def test_a_gradient_gives_hmc(together):
    def gradient(x):
        return 3 - np.exp(x)

    function = (lambda x: (skewed(x), gradient(x))) if together else skewed
    box = BlackBox(function, gradient=together or gradient, batched=together)
    result = mcjax.sample(box, np.zeros(2), 0, num_chains=16, num_draws=200, num_warmup=100)
    assert isinstance(result.kernel, mcjax.HMC | mcjax.DelayedRejectionHMC)
    assert_means(np.exp(result.draws), 3)


def test_it_is_a_jax_function_of_any_pytree(dtype):
    def function(p):
        p["x"] *= p["k"]  # in place
        return p["x"].sum() ** 2

    box = BlackBox(function, gradient=lambda p: {"k": 0, "x": [2 * p["k"] ** 2 * p["x"].sum()] * 2})
    x = np.arange(12, dtype=dtype).reshape(3, 2, 2)
    both = jax.value_and_grad(lambda x: box({"k": jnp.array(3), "x": x}))
    values, gradients = jax.jit(jax.vmap(jax.vmap(both)))(x)
    assert values.dtype == gradients.dtype == dtype
    np.testing.assert_array_equal(values, 9 * x.sum(-1) ** 2)
    np.testing.assert_array_equal(gradients[..., 1], 18 * x.sum(-1))


def test_the_functions_are_spared_overflowed_positions_and_gradients_outside_the_support():
    box = BlackBox(
        lambda x: stats.expon.logpdf(np.asarray_chkfinite(x)), gradient=lambda x: 0 * math.log(x) - 1
    )
    values, gradients = jax.vmap(jax.value_and_grad(box))(jnp.array([2, -1, np.nan, np.inf]))
    np.testing.assert_array_equal(values, [-2, -np.inf, np.nan, np.nan])
    assert gradients[0] == -1


class Stubborn(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fragile(x):
    if np.any(x[..., 0] > 2.5):
        raise Stubborn("too", "far")
    return -0.5 * np.sum((x - 2) ** 2, -1)


def position_in(error):
    return np.array(re.search(r"\[+(.*?)\]", error.__notes__[0], re.DOTALL)[1].split(","), float)


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_comes_back_as_itself_with_the_position(batched, caplog):
    with pytest.raises(Stubborn, match="too and far") as caught:
        mcjax.sample(BlackBox(fragile, batched=batched), np.zeros(2), 0)
    assert position_in(caught.value)[0] > 2.5
    assert caught.traceback[-1].name == "fragile" and not caplog.records


def test_other_drivers_and_kernels_pass_it_on_too():
    with pytest.raises(Stubborn):
        mcjax.run(mcjax.StretchMove(BlackBox(fragile)), np.random.default_rng(0).random((1, 8, 2)), 0)


def test_ctrl_c_in_the_function_keeps_the_draws_so_far():
    calls = []

    def function(x):
        calls.append(None)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return skewed(x)

    with pytest.warns(mcjax.SamplingWarning, match="Interrupted"):
        result = mcjax.run(mcjax.RandomWalk(BlackBox(function, batched=True), 1.0), np.zeros((4, 1)), 0)
    assert result.interrupted and 0 < result.num_draws < 200


@unjudged
def test_batches_and_pools_give_the_same_draws():
    plain = mcjax.sample(BlackBox(skewed), np.zeros(2), 0, **SHORT).draws
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        for box in BlackBox(skewed, batched=True), BlackBox(skewed, pool=threads):
            np.testing.assert_allclose(mcjax.sample(box, np.zeros(2), 0, **SHORT).draws, plain, 1e-9)


def test_a_process_pool_gives_values_and_exceptions(tmp_path, monkeypatch):
    source = "\n".join(["import numpy as np", inspect.getsource(Stubborn), inspect.getsource(fragile)])
    (tmp_path / "simulator.py").write_text(source)  # for the worker to import
    monkeypatch.syspath_prepend(tmp_path)

    def at(function, *points):
        return mcjax.run(
            mcjax.RandomWalk(BlackBox(function, pool=pool), 1e-9), np.array(points), 0, num_draws=1
        )

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_allclose(at(math.log, 2.0, 3.0).state.logdensity, np.log([2, 3]), 1e-6)
        with pytest.raises(ValueError, match=r"(?s)(math domain|positive input).*position.*-3\.0"):
            at(math.log, 2.0, -3.0)
        with pytest.raises(RuntimeError, match=r"(?s)Stubborn.*cannot be pickled.*position"):
            at(importlib.import_module("simulator").fragile, [3.0, 0.0])


@pytest.mark.study
@unjudged
def test_a_checkpoint_resumes_and_knows_another_function(tmp_path):
    def draws(function, **options):
        return mcjax.sample(BlackBox(function), np.zeros(2), 0, **SHORT | options).draws

    draws(skewed, checkpoint=tmp_path, num_draws=10)
    np.testing.assert_array_equal(draws(skewed, checkpoint=tmp_path), draws(skewed))
    with pytest.raises(mcjax.CheckpointError, match="different run"):
        draws(lambda x: 2 * skewed(x), checkpoint=tmp_path)


def test_an_unused_parameter_is_reported():
    with pytest.warns(mcjax.SamplingWarning, match=r"improper.*x\[1\]"):
        mcjax.sample(
            BlackBox(lambda x: -(x[:, 0] ** 2), batched=True), np.zeros(2), 0, num_warmup=60, num_draws=50
        )


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: None, {}, "returned None"),
        (lambda x: 1j, {}, "real log density"),
        (lambda x: -x, {}, r"one number, but returned shape \(2,\)"),
        (lambda x: (0.0, "blob"), {}, "returned a tuple"),
        (np.sum, {"batched": True}, "each of its 16 positions"),
        (skewed, {"gradient": True}, "must return the pair"),
        (skewed, {"gradient": np.sum}, "gradient must be like the position"),
        (skewed, {"gradient": "yes"}, "gradient must be a function"),
        (skewed, {"pool": 4}, "pool must have a map"),
        (skewed, {"pool": concurrent.futures.Executor(), "batched": True}, "Drop pool= or batched="),
        (3.0, {}, "function must be"),
    ],
)
def test_a_mistake_is_explained(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcjax.sample(BlackBox(function, **options), np.zeros(2), 0, **SHORT)


def test_a_missing_gradient_and_a_missing_box_are_explained():
    with pytest.raises(ValueError, match=r"BlackBox\(skewed\) has no gradient"):
        mcjax.sample(BlackBox(skewed), np.zeros(2), 0, method="nuts")
    with pytest.raises(TypeError, match=r"mcjax\.interop\.BlackBox"):
        mcjax.sample(stats.norm.logpdf, 0.0, 0)


def test_a_start_for_each_walker_is_pointed_out():
    with pytest.raises(ValueError, match="one start, not one for each walker"):
        mcjax.sample(BlackBox(lambda x: -x @ x), np.ones((8, 2)), 0)
