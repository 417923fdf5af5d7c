import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import mcjax
from mcjax.driver.chains import Schedule
from tests.driver.tools import Counter, compilations
from tests.mcmc.cases import METRIC, skewed

MALA = mcjax.MALA(skewed, 0.3)
STARTS = np.random.default_rng(0).normal(size=(150, 2))


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    "kernel", [MALA, mcjax.NUTS(skewed, 0.2, metric=METRIC)], ids=["lockstep", "own pace"]
)
def test_every_chain_follows_its_own_key_as_scan_would(kernel):
    def alone(position, chain):
        return mcjax.scan(kernel, kernel.init(position, 0), jax.random.fold_in(jax.random.key(5), chain), 27)[
            1
        ]

    expected = jax.jit(jax.vmap(alone))(STARTS, np.arange(150))
    result = mcjax.run(kernel, STARTS, 5, num_draws=8, burn_in=3, thin=3)
    for found, whole in zip(
        jax.tree.leaves((result.draws, result.info)), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_allclose(found, whole[:, 5::3], rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(result.counts["num_gradients"], expected.info.num_gradients.sum(1))
    np.testing.assert_array_equal(result.state.position, result.draws[:, -1])


def test_draws_depend_on_neither_chunking_nor_the_number_of_chains(monkeypatch):
    whole = mcjax.run(MALA, STARTS, 0, num_draws=150).draws
    monkeypatch.setattr("mcjax.driver.collect._SEGMENT_SECONDS", 0)
    np.testing.assert_array_equal(mcjax.run(MALA, STARTS, 0, num_draws=150).draws, whole)
    np.testing.assert_allclose(mcjax.run(MALA, STARTS[:3], 0, num_draws=20).draws, whole[:3, :20], atol=1e-9)


@given(st.integers(0, 300), st.integers(1, 7), st.integers(1, 300))
def test_burn_in_and_thinning_keep_the_right_steps(burn_in, thin, num_draws):
    for kernel in (Counter(), Counter().looping()):
        result = mcjax.run(kernel, np.zeros(3, int), 0, num_draws=num_draws, burn_in=burn_in, thin=thin)
        np.testing.assert_array_equal(result.draws, [burn_in + thin * np.arange(1, num_draws + 1)] * 3)
        assert result.num_steps == burn_in + thin * num_draws == result.counts["accepted"][0]


@given(st.integers(0, 9), st.integers(1, 9), st.integers(0, 40), st.integers(1, 40), st.integers(1, 5))
def test_spans_cover_their_steps_within_capacity(burn_in, thin, start, length, capacity):
    schedule = Schedule(burn_in, thin)
    spans = list(schedule.spans(start, start + length, capacity))
    assert [start, *(span.stop for span in spans)] == [*(span.start for span in spans), start + length]
    assert sum(span.num_kept for span in spans) == schedule.draws_by(start + length) - schedule.draws_by(
        start
    )
    assert all(span.num_kept <= span.num_slots <= capacity for span in spans)


def test_record_chooses_what_is_kept():
    def record(state, info):
        return {"square": state.position @ state.position, "moved": info.accepted}

    whole, result = (mcjax.run(MALA, STARTS, 0, num_draws=9, record=r) for r in (None, record))
    np.testing.assert_allclose(result.draws["square"], (whole.draws**2).sum(-1))
    np.testing.assert_array_equal(result.draws["moved"], whole.info.accepted)
    assert result.info is None


def test_trouble_between_kept_draws_is_still_reported():
    with pytest.warns(mcjax.SamplingWarning, match="3 of 60 steps diverged"):
        result = mcjax.run(Counter(diverge_at=7), np.zeros(3, int), 0, num_draws=4, thin=5)
    assert not result.info.diverged.any()


def named(x):
    return skewed(x["a"]) - x["b"] ** 2


def test_every_form_of_input_gives_the_same_draws():
    kernel, a, b = mcjax.MALA(named, 1), [[0, 1], [1, 0], [-1, 1]], [1, 0, 2]
    clean = mcjax.run(
        kernel, {"a": jnp.array(a, float), "b": jnp.array(b, float)}, jax.random.key(3), num_draws=5
    )
    forms = [
        ({"a": a, "b": b}, 3),
        ({"a": np.array(a), "b": pd.Series(b, index=[7, 5, 6])}, jax.random.PRNGKey(3)),
        ({"a": pd.DataFrame(a), "b": pd.Series(b, dtype="Float64")}, np.int64(3)),
        ({"a": list(np.array(a, float)), "b": [1.0, 0, 2]}, np.array([0, 3], np.uint32)),
    ]
    for positions, key in forms:
        jax.tree.map(
            np.testing.assert_array_equal, mcjax.run(kernel, positions, key, num_draws=5.0).draws, clean.draws
        )


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    "make", [mcjax.RandomWalk, mcjax.MALA, mcjax.NUTS, lambda *a, **k: mcjax.HMC(*a, 3, **k)]
)
def test_float32_positions_stay_float32_beside_float64_data(make):
    kernel = make(
        Partial(lambda data, x: -jnp.sum((x - data) ** 2), np.array([1.0, 2.0])),
        np.float64(0.3),
        metric=METRIC,
    )
    draws = mcjax.run(kernel, np.zeros((4, 2), np.float32), 0, num_draws=500).draws
    assert draws.dtype == np.float32
    assert np.all(np.abs(draws.mean((0, 1)) - [1, 2]) < 4.5 * mcjax.diagnostics.mcse_mean(draws))


class KeyedState(NamedTuple):
    position: jax.Array
    key: jax.Array


class Plain:
    def __init__(self, stride):
        self.stride = stride

    def init(self, position, key):
        return KeyedState(position, key)

    def __call__(self, state, key):
        return KeyedState(state.position + self.stride, key), {}


def test_a_plain_class_runs_and_its_changes_are_seen():
    kernel = Plain(1.0)
    assert mcjax.run(kernel, np.zeros(3), 0, num_draws=2).draws[0].tolist() == [1, 2]
    kernel.stride = 5.0
    result = mcjax.run(kernel, np.zeros(3), 0, num_draws=2)
    assert result.draws[0].tolist() == [5, 10]
    assert result.state.key[2] == jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 2), 1)


def test_rebinding_a_name_that_the_density_reads_is_seen():
    centre = 0.0
    kernel = mcjax.RandomWalk(lambda x: -((x - centre) ** 2), 1.0)
    mcjax.run(kernel, np.zeros(8), 0, num_draws=1)
    centre = 30.0
    assert mcjax.run(kernel, np.zeros(8), 0, burn_in=500).draws.mean() > 29


def test_changes_to_attributes_arrays_and_tables_are_seen():
    array, table = np.zeros(()), pd.DataFrame({"y": [0.0]})

    class Model:
        shift = 0.0

        def __call__(self, x):
            return x + self.shift + array + table["y"].to_numpy()[0]

    kernel = mcjax.RandomWalk(Model(), 1e-30)
    changes = [
        lambda: None,
        lambda: setattr(Model, "shift", 1.0),
        lambda: array.fill(1),
        lambda: table.update({"y": [1.0]}),
    ]
    for expected, change in enumerate(changes):
        change()
        assert mcjax.run(kernel, [0.0], 0, num_draws=1).state.logdensity == pytest.approx(expected)


def test_new_data_tuning_and_length_compile_nothing():
    def likelihood(data, x):
        return -jnp.sum((x - data) ** 2)

    kernel = mcjax.HMC(Partial(likelihood, np.zeros(2)), 0.1, 3, metric=[1.0, 2.0])
    with compilations() as first:
        mcjax.run(kernel, STARTS, 0, num_draws=5)
    changes = {
        "logdensity": Partial(likelihood, pd.Series([9.0, 9.0])),
        "step_size": np.float32(0.3),
        "num_leapfrog": 2,
    }
    with compilations() as second:
        other = dataclasses.replace(kernel, metric=[2, 1], **changes)
        result = mcjax.run(other, STARTS + 1, 1, num_draws=300, burn_in=50, thin=2)
    assert first
    assert not second
    assert result.draws.mean() == pytest.approx(9, abs=0.05)


def test_progress_shows_when_asked_or_on_a_terminal(capsys, monkeypatch):
    mcjax.run(MALA, STARTS, 0, num_draws=70)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    mcjax.run(MALA, STARTS, 0, num_draws=70)
    assert "70/70" in capsys.readouterr().err
    mcjax.run(MALA, STARTS, 0, num_draws=70, progress=False)
    assert not capsys.readouterr().err


def test_the_result_describes_and_converts_itself():
    result = mcjax.run(MALA, STARTS, 0, num_draws=20)
    assert repr(result) == "Result(150 chains × 20 draws of x[2])"
    assert "x[1]" in str(result.summary())
    assert "<table" in result._repr_html_()
    converted = result.to_arviz(coords={"side": ["left", "right"]}, dims={"x": ["side"]})
    np.testing.assert_array_equal(converted.posterior["x"].sel(side="right"), result.draws[..., 1])
    np.testing.assert_array_equal(
        converted.sample_stats["acceptance_rate"], result.info.acceptance_probability
    )


def test_a_density_too_large_for_float32_is_reported(float32):
    with pytest.warns(mcjax.SamplingWarning, match="float32 rounds"):
        mcjax.run(mcjax.RandomWalk(lambda x: -(x**2) - 3e7, 1.0), np.zeros(2), 0, num_draws=1)


class Unstable(Plain):
    def __call__(self, state, key):
        return state._replace(position=jnp.stack([state.position] * 2)), None


@pytest.mark.parametrize(
    ("kernel", "positions", "options", "error", "message"),
    [
        (mcjax.MALA(lambda x: -(x**2), 0.1), STARTS, {}, ValueError, r"scalar.*\(2,\)"),
        (mcjax.MALA(lambda x: None, 0.1), STARTS, {}, TypeError, "one real scalar"),
        (mcjax.MALA(lambda x: -np.sum(np.square(x)), 0.1), STARTS, {}, TypeError, "not traceable"),
        (mcjax.MALA(lambda x: -math.exp(x[0]), 0.1), STARTS, {}, TypeError, "not traceable"),
        (mcjax.RandomWalk(lambda x: 0.0 if x[0] > 0 else -1.0, 0.1), STARTS, {}, TypeError, "not traceable"),
        (mcjax.MALA(jnp.log, 0.1), [1, -1, 2, 0], {}, ValueError, "log density is not finite.*chains 1, 3"),
        (mcjax.MALA(jnp.sqrt, 0.1), [1, 0], {}, ValueError, "gradient.*not finite.*chain 1"),
        (MALA, [[0, 0], [0, np.nan]], {}, ValueError, "NaN.*chain 1"),
        (MALA, np.zeros(2), {}, ValueError, "chain axis"),
        (MALA, [jnp.zeros(2)] * 4, {}, ValueError, "jnp.stack"),
        (MALA, 0.0, {}, ValueError, "chain axis"),
        (
            MALA,
            {"a": np.zeros((3, 2)), "b": np.zeros(4)},
            {},
            ValueError,
            "ragged chain axis: a has 3, b has 4",
        ),
        (MALA, [[0, 0], [0]], {}, ValueError, "ragged"),
        (MALA, np.zeros((0, 2)), {}, ValueError, "no numbers"),
        (MALA, STARTS, {"num_draws": 10**9}, MemoryError, r"GB.*thin=.*record="),
        (MALA, STARTS, {"thin": 10**7}, ValueError, "at most"),
        (MALA, STARTS, {"thin": 0}, ValueError, "thin"),
        (MALA, STARTS, {"burn_in": -1}, ValueError, "burn_in"),
        (MALA, STARTS, {"stream": True}, TypeError, "stream"),
        (MALA, STARTS, {"devices": 2}, TypeError, "devices"),
        (skewed, STARTS, {}, TypeError, "mcjax.sample"),
        (Unstable(1), np.zeros(2), {}, TypeError, "shapes and dtypes"),
    ],
)
def test_bad_input_is_named(kernel, positions, options, error, message):
    with pytest.raises(error, match=message):
        mcjax.run(kernel, positions, 0, **options)
