import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcjax import SamplingWarning
from mcjax.core import random
from mcjax.core.resampling import SCHEMES, draw_ancestors, draw_ancestors_if
from mcjax.smc import resample, resample_conditional
from tests.smc.models import once

WEIGHTS = np.array([0.07, 0.0, 0.52, 0.13, 0.28])
LOG_WEIGHTS = np.log(WEIGHTS, out=np.full(5, -np.inf), where=WEIGHTS > 0) + 700
RUNS = 40_000


def offspring_variance(scheme):
    shares = 5 * WEIGHTS
    rest = shares % 1
    if scheme == "stratified":
        edges, strata = np.cumsum(shares)[:, None], np.arange(5)
        overlap = np.clip(edges - strata, 0, 1) - np.clip(edges - shares[:, None] - strata, 0, 1)
        return (overlap * (1 - overlap)).sum(1)
    shrink = {"systematic": rest, "residual": rest / rest.sum(), "multinomial": WEIGHTS}[scheme]
    return (shares if scheme == "multinomial" else rest) * (1 - shrink)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_moments_and_the_conditional_law(scheme):
    parents = np.random.default_rng(0).choice(5, RUNS, p=WEIGHTS)

    def both(parent, key):
        free, marked = random.split(key)
        given = resample_conditional(LOG_WEIGHTS, parent, marked, resampling=scheme)
        return resample(LOG_WEIGHTS, free, resampling=scheme), *given

    free, given, slots = map(np.asarray, once(jax.vmap(both))(parents, random.split(1, RUNS)))
    counts = (free[:, :, None] == np.arange(5)).sum(1)
    errors = counts - 5 * WEIGHTS
    for values, truth in ((errors, 0), (errors**2, offspring_variance(scheme))):
        assert np.all(abs(values.mean(0) - truth) <= 4.5 * values.std(0) / RUNS**0.5 + 1e-12)

    assert np.array_equal(given[np.arange(RUNS), slots], parents)
    uniform_slots = np.random.default_rng(1).integers(5, size=RUNS)
    codes = [rows @ 5 ** np.arange(1, 6) + at for rows, at in ((free, uniform_slots), (given, slots))]
    table = np.array([np.bincount(code, minlength=5**6) for code in codes])
    assert stats.chi2_contingency(table[:, table.sum(0) >= 10]).pvalue > 1e-4


@pytest.mark.parametrize("scheme", SCHEMES)
@given(
    st.lists(st.floats(-200, 200) | st.just(-np.inf), min_size=6, max_size=6),
    st.integers(0, 6),
    st.integers(0, 2**31),
)
def test_only_living_particles_have_offspring(scheme, others, place, seed):
    log_weights = np.insert(np.float32(others), place, 0)
    indices = np.asarray(resample(log_weights, seed, num_draws=11, resampling=scheme))
    assert indices.shape == (11,) and indices.min() >= 0
    assert np.isfinite(log_weights[indices]).all()


@pytest.mark.study
def test_ten_million_float32_particles(float32):
    size = 10**7
    weights = np.random.default_rng(0).random(size, np.float32) + np.float32(0.1)
    weights[::3] = weights[-1000:] = 0
    with np.errstate(divide="ignore"):
        indices = draw_ancestors(np.log(weights), random.as_key(0), size, "systematic")
    counts = np.bincount(indices, minlength=size)
    assert counts.size == size and not counts[weights == 0].any()
    shares = size * (weights / weights.sum(dtype=float))
    assert (abs(counts - shares) > 1.001).sum() <= 1  # the heaviest takes what rounding leaves over
    assert abs(np.cumsum(counts - shares)).max() < 1e-6 * size


def test_nan_weights_count_as_zero_and_are_reported():
    with pytest.warns(SamplingWarning, match="2 of 4 log_weights"):
        assert resample([np.nan, 0.0, np.inf, 0.0], 0).tolist() == [1, 1, 3, 3]


def test_vanished_weights_stay_in_range_under_jit():
    assert jax.jit(resample)(jnp.full(4, -jnp.inf), 0).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: resample([-np.inf] * 4, 0), "Every weight is zero"),
        (lambda: resample(np.zeros((2, 2)), 0), "must be a vector"),
        (lambda: resample([], 0), "holds no numbers"),
        (lambda: resample(np.zeros(4), 0, resampling="best"), "resampling must be one of"),
        (lambda: resample(np.zeros(4), 0, num_draws=0), "num_draws"),
        (lambda: resample_conditional(np.zeros(4), 4, 0), "parent must index"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.study_but_one
@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_a_batch_resamples_just_the_rows_that_need_it_each_as_if_alone(scheme):
    rng, keys = np.random.default_rng(0), random.split(0, 21)
    log_weights, needed = rng.normal(size=(21, 7)), rng.uniform(size=(3, 21)) < [[0], [0.3], [1]]
    alone = jax.vmap(lambda row, key: draw_ancestors(row, key, 7, scheme))(log_weights, keys)
    rows = jax.vmap(lambda *row: draw_ancestors_if(*row, scheme))
    for batch in jax.vmap(rows, (0, None, None)), lambda needed, *rest: [rows(n, *rest) for n in needed]:
        expected = np.where(needed[..., None], alone, np.arange(7))
        np.testing.assert_array_equal(once(batch)(needed, log_weights, keys), expected)
