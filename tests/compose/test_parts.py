"""What passes between parts: caches, state that is no cache, and reports."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.special import digamma

import mcjax
from mcjax import Block, Cycle, Gibbs, Mixture, PseudoMarginal, RandomWalk, Repeat, Sweep
from mcjax.compose.selection import as_selection
from mcjax.core import random
from tests.compose.problems import PlainWalk, advance, assert_mean, chain, log_gamma, noisy_log_gamma


class Count(NamedTuple):
    position: jax.Array
    turns: jax.Array


class Counter:
    """A plain class whose state is no cache. It reports trouble in its first turn only."""

    logdensity = staticmethod(log_gamma)

    def init(self, position, key):
        return Count(position, jnp.int32(0))

    def refresh(self, state, position, key):
        return state._replace(position=position)

    def __call__(self, state, key):
        info = {"diverged": state.turns == 0, "num_gradients": jnp.int32(2), "turn": state.turns}
        return Count(state.position + 1, state.turns + 1), info


def test_state_that_is_no_cache_survives_and_infos_add_up():
    kernel = Cycle(Block(Repeat(Counter(), 3), 0), Sweep(Counter()), order="palindromic")
    state, (repeated, swept) = advance(kernel, np.zeros((1, 2)))
    assert state.position.tolist() == [[7, 1]]
    assert jax.tree.map(np.ndarray.tolist, repeated) == {
        "diverged": [True],
        "num_gradients": [12],
        "turn": [5],
    }
    assert swept.parts["turn"].tolist() == [[0, 1]]


def test_only_the_part_that_ran_reports_trouble():
    broken = Gibbs(lambda x, key: x * jnp.nan)
    kernel = Mixture(Gibbs(lambda x, key: x + 1), broken, broken, weights=[0.7, 0.3, 0])
    with pytest.warns(mcjax.SamplingWarning, match=r"parts\[1\]\.nonfinite") as caught:
        result = mcjax.run(kernel, np.zeros(8), 0, num_draws=50)
    assert len(caught) == 1
    np.testing.assert_array_equal(result.info.parts[1].nonfinite, result.info.chosen == 1)
    np.testing.assert_array_equal(result.draws, np.cumsum(result.info.chosen == 0, axis=1))


@pytest.mark.study
def test_pseudo_marginal_parts_share_their_estimate():
    short, long = (PseudoMarginal(RandomWalk(noisy_log_gamma, scale)) for scale in (0.7, 1.5))
    state, _ = advance(Cycle(short, Block(long, slice(None))), np.ones((4000, 1)), 150)
    assert_mean(state.position, digamma(3))


def test_a_sweep_evaluates_a_shared_density_once_for_each_block():
    def count(first, second):
        kernel = Cycle(*(Block(RandomWalk(f, 1.0), i) for i, f in enumerate([first, second])))
        key = jax.random.key(0)
        text = jax.jit(Cycle.__call__).lower(kernel, jax.eval_shape(kernel.init, np.zeros(2), key), key)
        return text.as_text().count("stablehlo.cosine")

    def wave(data, x):
        return jnp.cos(x - data).sum()

    data = np.ones(2)
    assert count(Partial(wave, data), Partial(wave, data)) == 2
    assert count(Partial(wave, data), Partial(wave, data + 1)) == 4


def test_a_sweep_compiles_one_program_for_any_dimension():
    def lines(dimension):
        kernel, key = Sweep(RandomWalk(chain, 1.0)), jax.random.key(0)
        state = jax.eval_shape(kernel.init, np.zeros(dimension), key)
        return str(jax.make_jaxpr(kernel)(state, key)).count(" = ")

    assert lines(7) == lines(7000)


def test_settings_and_blocks_reach_each_part_of_a_pytree():
    kernel = Sweep(PlainWalk(lambda p: 0.0, 1.0), blocks=[[0, 2], [1, 3]], settings={"scale": [1e-6, 1e6]})
    state, _ = advance(kernel, {"a": np.zeros((5, 3)), "b": np.zeros((5, 2))})
    moved = np.abs(np.hstack([state.position["a"], state.position["b"]]))
    assert np.all(moved[:, [0, 2]] < 1e-4) and np.all(moved[:, [1, 3]] > 1) and not moved[:, 4].any()


def test_an_exact_update_sees_the_whole_position_at_any_depth():
    sweep = Sweep(Gibbs(lambda p, index, key: p["offset"] + index))
    kernel = Block(Block(sweep, "x"), ["x", "y"])
    state, _ = advance(kernel, {"x": np.zeros((1, 3)), "y": np.zeros(1), "offset": np.full(1, 10.0)})
    assert state.position["x"].tolist() == [[10, 11, 12]]


@pytest.mark.parametrize("chains", [(), (4,)])
def test_whole_numbers_become_floats_only_where_a_part_draws_floats(chains):
    kernel = Cycle(
        Gibbs(lambda p, key: jax.random.normal(key, dtype=p["a"].dtype), "a"),
        Block(Gibbs(lambda p, key: p["a"] + random.normal(key)), "b"),
        Block(Sweep(Gibbs(lambda p, index, key: p["k"] + random.normal(key))), "c"),
        Gibbs(lambda p, key: jax.random.poisson(key, p["a"] ** 2), "k"),
    )
    start = {name: np.zeros(chains, int).tolist() for name in "abkn"} | {"c": np.zeros((*chains, 2), int)}
    assert "".join(leaf.dtype.kind for leaf in jax.tree.leaves(kernel.cast(start))) == "fffii"


def test_kernels_can_be_replaced_and_mapped_over():
    kernel = dataclasses.replace(Cycle([RandomWalk(log_gamma, 1.0)] * 2), order="permuted")
    assert (len(kernel.kernels), kernel.order, kernel.logdensity) == (2, "permuted", log_gamma)

    def chosen(weight):
        mixture = Mixture(*[Gibbs(lambda x, key: x)] * 2, weights=[1 - weight, weight])
        return mixture(mixture.init(0.0, 0), random.as_key(0))[1].chosen

    assert jax.jit(jax.vmap(chosen))(np.array([0.0, 1.0])).tolist() == [0, 1]


@given(
    st.lists(st.integers(0, 5), min_size=1, unique=True), st.booleans(), st.sampled_from([np.array, tuple])
)
def test_indices_take_what_numpy_takes(indices, negative, container):
    position, selection = container(range(10, 16)), as_selection([i - 6 * negative for i in indices])
    selection.check(position)
    assert list(selection.take(position)) == [10 + i for i in indices]
    if container is tuple:
        expected = tuple(-1 if i in indices else 10 + i for i in range(6))
        assert selection.put(position, (-1,) * len(indices)) == expected


def test_named_tuples_and_masks_name_blocks_too():
    assert as_selection("turns").put(Count(1, 2), 5) == Count(1, 5)
    assert as_selection([True, False, True]).take(np.arange(3)).tolist() == [0, 2]
