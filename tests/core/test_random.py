import contextlib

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


@contextlib.contextmanager
def setting(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


SEEDS = [0, 5, -1, -(2**31), 2**31, 2**32 + 5, -(2**40) - 3, 2**63 - 1, -(2**63)]
SEEDS += [
    np.int8(-3),
    np.int32(-1),
    np.uint32(2**32 - 1),
    np.int64(-1),
    np.uint64(2**64 - 1),
    np.array(2**40),
]


@pytest.mark.study_but_one
@pytest.mark.parametrize("offset", [0, 7])
def test_a_seed_is_the_key_that_jax_makes_of_it(dtype, offset):
    with setting("jax_random_seed_offset", offset):
        for seed in [*SEEDS, jnp.int32(-2)]:
            assert random.as_key(seed) == jax.random.key(seed), seed
            assert jax.jit(lambda seed=seed: random.as_key(seed))() == jax.random.key(seed), seed
        for seed in (np.int32(-1), np.int64(2**40 + 1), np.uint8(3)):
            assert jax.jit(random.as_key)(seed) == jax.random.key(seed), seed


@pytest.mark.parametrize(("seed", "low_bits"), [(2**63, -(2**63)), (2**100 + 7, 7), (2**64 - 5, -5)])
def test_a_seed_too_long_for_jax_means_its_low_bits(seed, low_bits):
    np.testing.assert_array_equal(random.key_words(seed), jax.random.key_data(jax.random.key(low_bits)))


@pytest.mark.study_but_one
@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_the_three_forms_of_a_key_agree_under_every_generator(generator, partitionable):
    with jax.default_prng_impl(generator), jax.threefry_partitionable(partitionable):
        forms = (3, jax.random.key(3), jax.random.PRNGKey(3), np.asarray(jax.random.PRNGKey(3)))
        traced = jax.jit(lambda key: random.uniform(key))  # anew, as jit's cache ignores the generator
        found = {float(draw(key)) for key in forms for draw in (random.uniform, traced)}
        assert len(found) == 1
        assert float(random.uniform(4)) not in found
        key = mcjax.random.fold_in(forms[2], 1)
        assert jnp.all(mcjax.random.split(key, 3) == jax.random.split(key, 3))


def test_a_callback_can_draw_with_jax_when_rbg_is_the_default():
    kernel = mcjax.MetropolisHastings(
        lambda x: -(x**2) / 2, lambda x, key: x + 2 * jax.random.normal(key), lambda new, old: 0.0
    )
    with jax.default_prng_impl("rbg"):
        draws = mcjax.run(kernel, np.zeros(1000), jax.random.PRNGKey(0), num_draws=50).draws
    assert stats.kstest(draws[:, -1], "norm").pvalue > 1e-3


def test_a_seed_given_to_a_kernel_reaches_its_callback_as_a_key():
    kernel = mcjax.Gibbs(lambda x, key: jax.random.normal(key))
    assert kernel(kernel.init(0.0, 0), 5)[0].position == jax.random.normal(jax.random.key(5))


@pytest.mark.parametrize("narrow", [jnp.float16, jnp.bfloat16, jnp.float8_e4m3fn, jnp.float8_e5m2])
def test_narrow_uniforms_fill_the_open_interval_evenly(narrow):
    count, kind = 200_000, jnp.finfo(narrow)
    beside_normals = random.normal_and_uniform(1, jnp.zeros(2, narrow), count)[1]
    for drawn in (random.uniform(0, (count,), narrow), beside_normals):
        assert drawn.dtype == narrow
        values = np.asarray(drawn).astype(float)
        assert 0 < values.min() < values.max() < 1
        # Each number stands for the reals nearest to it, and the outermost for the ends too.
        grid = np.unique(np.linspace(0.05, 1 - float(kind.epsneg), 100_000).astype(narrow).astype(float))
        edges = np.array([0, *(grid[1:] + grid[:-1]) / 2, 1])
        assert stats.chisquare(np.histogram(values, edges)[0], count * np.diff(edges)).pvalue > 1e-4


@pytest.mark.parametrize("draw", [random.uniform, random.normal])
@pytest.mark.parametrize("wrong", ["int32", "bool", "complex64"])
def test_only_real_floats_are_drawn(draw, wrong):
    with pytest.raises(TypeError, match=f"dtype must be a real floating type.* is {wrong}"):
        draw(0, (2,), wrong)


@pytest.mark.parametrize("key", [1.5, "0", None, True, np.zeros(2), jax.random.split])
def test_a_bad_key_is_named(key):
    with pytest.raises(TypeError, match="key must be"):
        random.as_key(key)


def test_many_keys_are_those_of_split():
    np.testing.assert_array_equal(*(jax.random.key_data(f(3, 37)) for f in (random.split_many, random.split)))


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
