import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcjax
from mcjax.core import random, variates

# Random123's known-answer vectors for Threefry-2x32-20: key, counter, output.
KNOWN = [
    ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
    ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
]


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("key", "counter", "output"), KNOWN)
def test_threefry_gives_the_published_answers(xp, key, counter, output):
    assert tuple(map(int, variates.threefry(*xp.array(key + counter, np.uint32)))) == output


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**32 - 1))
def test_keys_agree_with_jax(seed, data):
    key = jax.random.key(seed)
    for form in (seed, key, jax.random.PRNGKey(seed)):
        assert random.fold_in(form, np.uint32(data)) == jax.random.fold_in(key, np.uint32(data))
    assert jnp.all(random.split(key, 3) == jax.random.split(key, 3))


@pytest.mark.parametrize("key", [1.5, "0", None, True, np.zeros(2), jax.random.split])
def test_a_bad_key_is_named(key):
    with pytest.raises(TypeError, match="key must be"):
        random.as_key(key)


def test_other_generators_keys_are_accepted():
    first, second = (random.as_key(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert first != second


def test_normals_are_box_muller_to_rounding(dtype):
    high, low = np.random.default_rng(0).integers(0, 2**32, (2, 10_000), np.uint32)
    high[:4], low[:4] = [0, 0, 2**32 - 1, 2**32 - 1], [0, 2**22 - 1, 0, 2**32 - 1]
    bits = high.astype(np.uint64) << 32 | low
    level, turn = ((bits >> 22) + 0.5) / 2**42, ((bits & (2**22 - 1)) + 0.5) / 2**22
    exact = np.sqrt(-2 * np.log(level)) * np.sin(np.pi * (turn - 0.5))
    found = np.asarray(jax.jit(lambda h, w: variates.to_normal(h, w, dtype))(high, low), float)
    assert np.all(found * exact >= 0)
    np.testing.assert_allclose(
        found**2, exact**2, rtol=20 * np.finfo(dtype).eps, atol=4 * np.finfo(dtype).eps
    )


def test_uniforms_never_reach_the_ends(dtype):
    ends = np.array([0, 2**32 - 1], np.uint32)
    low, high = variates.to_uniform(ends, ends, dtype)
    assert 0 < low == 1 - high


@pytest.mark.parametrize("count", [3, 70])
def test_batching_does_not_change_a_keys_numbers(count):
    keys = random.split(0, 48)
    draw = jax.jit(lambda key: random.normal(key, (count,)))
    nested = jax.jit(jax.vmap(jax.vmap(draw)))(keys.reshape(2, 24))
    np.testing.assert_allclose(nested[1, 5], draw(keys[29]), rtol=1e-13)


def test_noise_can_be_differentiated_through():
    slope = jax.grad(lambda scale: (scale * random.normal(0, (3,))).sum())(2.0)
    np.testing.assert_allclose(slope, random.normal(0, (3,)).sum())


@mcjax.pytree_dataclass
class Noise(mcjax.Kernel):
    def init(self, position, key):
        return position

    def __call__(self, state, key):
        normals, uniforms = random.normal_and_uniform(key, state[:2])
        return jnp.concatenate([normals, jax.scipy.special.ndtri(uniforms)]), None


def test_chains_steps_coordinates_and_seeds_are_independent(dtype):
    z = np.stack(
        [mcjax.run(Noise(), np.zeros((256, 3), dtype), seed, num_draws=256).draws for seed in (0, 1)]
    )
    assert z.dtype == dtype
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    # The cross-correlations at every shift in seed, chain, step and coordinate, all at once.
    for values in (z.astype(float), (z.astype(float) ** 2 - 1) / 2**0.5):
        scores = np.fft.ifftn(np.abs(np.fft.fftn(values)) ** 2).real.ravel()[1:] / values.size**0.5
        assert (
            np.abs(scores).max() < stats.norm.isf(1e-3 / scores.size) * 2**0.5
        )  # half-turn shifts count twice
        assert abs(scores.std() - 1) < 0.02
