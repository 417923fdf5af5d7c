"""`vmap_last` against `jax.vmap`, on programs strung together from awkward pieces."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from mcjax.driver.chains_last import vmap_last

DATA = np.arange(12.0).reshape(4, 3) / 12


@jax.custom_batching.custom_vmap
def pooled(x):
    return x


@pooled.def_vmap
def _(size, batched, x):
    return x.mean(0), False


@jax.custom_batching.custom_vmap
def marked(x):
    """Shows whether its operand was batched."""
    return x


@marked.def_vmap
def _(size, batched, x):
    return x + 1, True


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda primals, tangents: (steep(*primals), 5 * tangents[0]))


@jax.custom_vjp
def reversed_slope(x):
    return jnp.tanh(x)


reversed_slope.defvjp(lambda x: (jnp.tanh(x), None), lambda _, slope: (-slope,))


def through_a_ref(x):
    total = jax.new_ref(jnp.ones(3))
    total[1:] += x[:2]
    return total[...]


def with_keys(x, impl):
    keys = jax.random.split(jax.random.key((9 * x[0]).astype(np.int32), impl=impl), 2)
    both = jnp.concatenate([keys, keys[::-1]]).reshape(2, 2)
    return jax.random.normal(jnp.where(x[1] > 0, both[0, 0], both[1, 0]), (3,))


def counted_by_all(x):
    """The loop's length and its counter are unbatched, while its other variable is not."""
    limit = 2 + (pooled(x)[0] > 0)
    count, x = lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] / 2), (0, x))
    return x + marked(count)


def on_the_host(x):
    def rank(x):
        return np.asarray(x) + np.ndim(x)

    return jax.pure_callback(rank, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


PIECES = {
    "arithmetic": lambda x: jnp.where(x > 0, x**2, 1.5) - jnp.abs(x[0]) ** 0.5 + DATA[1],
    "shapes": lambda x: jnp.concatenate([x * x, DATA[0]]).reshape(2, 3, 1).squeeze(2).T.sum(1),
    "gradient": jax.grad(lambda x: jax.nn.softplus(DATA @ x).sum() + x[(x[0] > 0).astype(int)]),
    "sort": lambda x: x[jnp.argsort(x)],
    "scan": lambda x: lax.scan(lambda c, v: (c / 2 + v,) * 2, 0.0, x)[1],
    "empty": lambda x: (
        jnp.concatenate([x[:0] * 2, x]) + (x[:, None] * jnp.zeros((3, 0))).reshape(0, 3).sum(0)
    ),
    "constant": lambda x: jnp.ones(3),
    "pooled": pooled,
    "marked": marked,
    "jit": jax.jit(lambda x: pooled(x) * 2),
    "remat": jax.checkpoint(lambda x: pooled(jnp.cos(x))),
    "custom_jvp": lambda x: jax.grad(lambda x: steep(x) @ x)(x),
    "custom_vjp": lambda x: jax.grad(lambda x: reversed_slope(x) @ x)(x) + reversed_slope(x),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "shared cond": lambda x: marked(lax.cond(pooled(x)[0] > 0, lambda: DATA[0], lambda: DATA[1])) + x,
    "while": lambda x: lax.while_loop(lambda x: jnp.abs(x).max() > 0.5, lambda x: x / 2, x),
    "shared while": counted_by_all,
    "error_if": lambda x: eqx.error_if(x, jnp.isnan(x), "NaN"),
    "threefry": lambda x: with_keys(x, "threefry2x32"),
    "rbg": lambda x: with_keys(x, "rbg"),
    "callback": on_the_host,
    "ref": through_a_ref,
    "ref in jit": jax.jit(through_a_ref),
}


def assert_agrees(function, *arguments, around=lambda mapped: mapped):
    found, expected = (
        jax.jit(around(mapped))(*arguments) for mapped in (vmap_last(function), jax.vmap(function, -1, -1))
    )
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12), found, expected)


def points(size=5):
    return np.random.default_rng(0).normal(size=(3, size))


@pytest.fixture(autouse=True)
def _compile_quickly():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", PIECES)
def test_each_piece_gives_the_same_values_and_is_batched_alike(name):
    assert_agrees(lambda x: marked(PIECES[name](x)), points())


@pytest.mark.study
@settings(max_examples=12)
@given(st.lists(st.sampled_from(list(PIECES)), min_size=2, max_size=4), st.sampled_from([1, 3, 8]))
def test_strings_of_pieces_agree(names, size):
    def program(x):
        path = [x]
        for name in names:
            path.append(PIECES[name](path[-1]))
        return path

    assert_agrees(program, points(size))


def test_weak_types_stay_weak():
    assert_agrees(lambda weak, x: (weak * x, weak + 1, 7), jnp.full(5, 2.0), points().astype(np.float32))


def test_no_chains_and_empty_leaves():
    assert_agrees(lambda x: x.reshape(1, 3) + x.sum(), points(0))
    assert_agrees(lambda x, empty: (x + empty.sum(), empty), points(), np.zeros((0, 5)))


def test_keys_pass_in_and_out():
    def around(mapped):
        return lambda keys: jax.random.key_data(mapped(keys))

    assert_agrees(jax.random.split, jax.random.split(jax.random.key(0), 5), around=around)


def test_custom_derivatives_hold_from_outside():
    def around(mapped):
        return jax.grad(lambda x, n: mapped(x, n)[0].sum())

    assert_agrees(lambda x, n: (steep(x) * reversed_slope(x) * n, n), points(), np.arange(5), around=around)


def test_an_outer_vmap_agrees():
    assert_agrees(counted_by_all, np.stack([points(), -points()]), around=jax.vmap)


def test_effects_happen_as_often_and_in_the_same_order():
    def calls(vmap):
        seen = []

        def noisy(x):
            jax.debug.callback(lambda value: seen.append(float(value)), x[0], ordered=True)
            jax.debug.callback(lambda value: seen.append(float(value)), pooled(x)[1], ordered=True)
            return x

        jax.jit(vmap(noisy))(points())
        jax.effects_barrier()
        return seen

    assert calls(vmap_last) == calls(lambda f: jax.vmap(f, -1, -1)) != []


def test_ragged_arguments_are_refused():
    with pytest.raises(ValueError, match="inconsistent sizes"):
        vmap_last(jnp.add)(points(5), points(1))


def test_plain_arithmetic_keeps_the_chains_last():
    text = str(jax.make_jaxpr(vmap_last(lambda x: jax.nn.softplus(x * x[0] + DATA)))(points()))
    assert "[4,3,5]" in text
    assert "[5," not in text
