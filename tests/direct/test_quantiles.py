import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import stats

from mcjax import SamplingWarning
from mcjax.direct import inversion, quantile_from_cdf, quantile_from_weights
from tests.direct.laws import LINE, POSITIVE, ends, fits


def _cdf(weights, x):
    parts = [
        0.5 + x / (2 * jnp.sqrt(2 + x**2)),  # Student's t on 2 degrees of freedom, which overflows far out
        jnp.where(x < 0, 0, 1 - 0.75 ** (jnp.floor(x) + 1)),
        1 - jnp.exp(-jnp.maximum(x, 0)),
        x >= -3,
        jnp.where(jnp.abs(x - 0.5) < 0.1, 1, 0),
        jnp.where(x > 3, jnp.nan, 0),
    ]
    return sum(jnp.where(weight != 0, weight * part, 0) for weight, part in zip(weights, parts, strict=True))


def mixture(student=0, geometric=0, exponential=0, atom=0, bump=0, nan=0):
    return Partial(_cdf, np.array([student, geometric, exponential, atom, bump, nan], float))


def draw(cdf, support=LINE):
    return np.asarray(inversion(quantile_from_cdf(cdf, **ends(support)), 0, num_draws=10_000).draws)


def test_a_continuous_cdf():
    assert fits(draw(mixture(student=1)), stats.t(2).cdf)


def test_a_reference_that_is_not_uniform():
    z = np.random.default_rng(0).normal(size=4)
    x = quantile_from_cdf(mixture(student=1))(stats.norm.cdf(z))
    np.testing.assert_allclose(x, stats.t(2).ppf(stats.norm.cdf(z)), rtol=1e-8)


@pytest.mark.parametrize("support", [LINE, POSITIVE])
def test_atoms_are_hit_exactly(support):
    draws = draw(mixture(geometric=1), support)
    assert (draws % 1 == 0).all() and draws.min() == 0
    law = stats.geom(0.25, loc=-1)
    expected = 10_000 * np.append(law.pmf(np.arange(12)), law.sf(11))
    assert stats.chisquare(np.bincount(np.minimum(draws, 12).astype(int)), expected).pvalue > 1e-3


def test_a_level_stretch_gives_its_left_end(dtype):
    quantile = quantile_from_cdf(mixture(atom=0.25, exponential=0.75))
    found = quantile([1e-9, 0.25, 0.625, 1.5])
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [-3, -3, np.log(2), np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    "cdf",
    [
        mixture(student=0.9),
        mixture(student=2),
        mixture(student=-1),
        mixture(student=1, bump=0.1),
        mixture(student=1, nan=1),
    ],
)
def test_what_is_no_cdf_is_refused(cdf):
    with pytest.raises(ValueError, match="not a distribution function"):
        quantile_from_cdf(cdf)


def test_a_quantile_function_and_its_nans():
    assert fits(inversion(lambda u: jnp.tan(np.pi * (u - 0.5)), 0).draws, stats.cauchy.cdf)
    with pytest.warns(SamplingWarning, match="NaN or infinite"):
        inversion(lambda u: jnp.log(u - 0.5), 0)


@given(st.lists(st.sampled_from([0, 0, 1, 2, 7]), min_size=37, max_size=37).filter(any))
def test_finite_laws_give_each_outcome_its_exact_share(weights):
    weights = np.array(weights)
    levels = (np.arange(1000) % weights.sum() + 0.5) / weights.sum()
    found = np.asarray(quantile_from_weights(weights)(levels))[: weights.sum()]
    assert np.bincount(found, minlength=37).tolist() == weights.tolist()


def test_finite_laws_with_values():
    quantile = quantile_from_weights([1, 0, 3, 6], values={"a": [10, 20, 30, 40]})
    values, counts = np.unique(inversion(quantile, 0).draws["a"], return_counts=True)
    assert values.tolist() == [10, 30, 40] and stats.chisquare(counts, [100, 300, 600]).pvalue > 1e-3


@pytest.mark.parametrize("weights", [[0, 0], [2, -1], [1, np.nan], [[1, 1]]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights must be"):
        quantile_from_weights(weights)


def test_a_million_tiny_weights_keep_their_mass_in_float32(float32):
    weights = np.concatenate([[1], np.full(10**6, 1e-8), [1e-3]])
    found = quantile_from_weights(weights)(np.array([1.005, 1.0105, 1.1, np.nan]) / weights.sum())
    assert abs(found[0] - 500_000) < 1000 and found[1:].tolist() == [10**6 + 1, -1, -1]
