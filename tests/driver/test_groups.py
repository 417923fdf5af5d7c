"""ArviZ's groups from a user's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcjax
from mcjax.driver import batches

Y = np.array([0.3, 1.9, -0.4])


def pointwise(draw):
    return jax.scipy.stats.norm.logpdf(Y, draw["mean"])


def simulate(draw, key):
    return draw["mean"] + jax.random.normal(key, (3,))


@pytest.fixture(scope="module")
def result():
    kernel = mcjax.RandomWalk(lambda draw: pointwise(draw).sum(), 1.0)
    return mcjax.run(kernel, {"mean": np.zeros(3)}, 0, num_draws=50)


@pytest.mark.study_but_one
@pytest.mark.parametrize("batch_bytes", [1, 2000, 2**24])
def test_the_groups_do_not_depend_on_the_batches(result, batch_bytes, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_BYTES", batch_bytes)
    converted = result.to_arviz(
        log_likelihood=pointwise,
        posterior_predictive=simulate,
        observed_data=pd.DataFrame({"height": Y}),
        key=7,
        dims={"height": ["person"]},
    )
    exact = stats.norm(result.draws["mean"][..., None]).logpdf(Y)
    np.testing.assert_allclose(converted["log_likelihood"]["height"], exact)
    replicates = mcjax.diagnostics.posterior_predictive(simulate, result.draws, 7)
    np.testing.assert_allclose(converted["posterior_predictive"]["height"], replicates)
    np.testing.assert_array_equal(converted["observed_data"]["height"], Y)
    assert converted["log_likelihood"]["height"].dims == ("chain", "draw", "person")


def test_a_batch_is_sized_by_what_the_function_holds_meanwhile(result):
    data = np.ones(2**21)

    def rows(function):
        return batches.Batched(function, result.draws)._num_rows

    assert rows(jax.jit(lambda draw: jnp.sin(draw["mean"] * data[: 2**19]).sum())) == 4
    assert rows(lambda draw: draw["mean"] * jnp.sin(data).sum()) == 150


def test_numpy_functions_are_called_draw_by_draw(result):
    rng = np.random.default_rng(0)
    converted = result.to_arviz(
        log_likelihood=lambda draw: {"a": stats.norm.logpdf(Y, draw["mean"])},
        posterior_predictive=lambda draw, key: draw["mean"] + rng.normal(size=3),  # JAX could trace this
        observed_data=[1, 2, 3],
        thin=5,
    )
    mean = result.draws["mean"][:, 4::5, None]
    np.testing.assert_array_equal(converted["posterior"]["mean"], mean[..., 0])
    np.testing.assert_allclose(converted["log_likelihood"]["a"], stats.norm(mean).logpdf(Y))
    np.testing.assert_allclose(converted["sample_stats"]["lp"], stats.norm(mean).logpdf(Y).sum(2))
    assert len(np.unique(np.round(converted["posterior_predictive"]["y"].values - mean, 9))) == 90
    assert converted["observed_data"]["y"].shape == (3,)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"log_likelihood": lambda draw: pointwise(draw).sum()}, ValueError, "Leave out the sum"),
        ({"log_likelihood": lambda draw: None}, ValueError, "returned nothing"),
        ({"log_likelihood": Y}, TypeError, r"function of \(draw\)"),
        ({"log_likelihood": lambda draw: draw["sd"]}, KeyError, "sd"),
        ({"log_likelihood": lambda draw: jnp.full(2**40, draw["mean"])}, MemoryError, "thin="),
        ({"posterior_predictive": pointwise}, TypeError, "posterior_predictive.*draw, key"),
        ({"posterior_predictive": True}, ValueError, "needs a NumPyroModel"),
        ({"observed_data": pointwise}, TypeError, "observed_data must be an array"),
        ({"model": pointwise}, TypeError, "model must be a NumPyroModel"),
        ({"thin": 51}, ValueError, "thin must be at most"),
        ({"thin": 0}, ValueError, "thin"),
    ],
)
def test_misuse_is_explained(result, options, error, message):
    with pytest.raises(error, match=message):
        result.to_arviz(**options)
