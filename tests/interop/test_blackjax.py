import dataclasses

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax.interop import BlackJAX
from tests.interop.means import assert_mean


def log_gamma(x):
    return jnp.sum(3 * x - jnp.exp(x))


@pytest.mark.study
def test_nuts_samples_and_reports_its_trouble():
    def run(step_size):
        kernel = BlackJAX(
            blackjax.nuts, log_gamma, step_size=step_size, inverse_mass_matrix=np.ones(1), max_num_doublings=6
        )
        return mcjax.run(kernel, np.ones(16), 0, num_draws=300)

    result = run(0.3)
    assert_mean(result.draws, special.digamma(3))
    assert all(leaf.shape == (16, 300) for leaf in jax.tree.leaves(result.info))
    assert (result.info.num_gradients < 2**result.info.tree_depth).all()
    assert_mean(result.info.energy + 3 * result.draws - np.exp(result.draws), 1 / 2)  # the kinetic energy
    with pytest.warns(mcjax.SamplingWarning, match="steps diverged"):
        run(30.0)
    with pytest.warns(mcjax.SamplingWarning, match="loop's bound"):
        run(1e-4)


def test_a_built_algorithm_takes_its_own_steps():
    algorithm, key = blackjax.mala(log_gamma, 0.9), jax.random.key(0)
    kernel, state = BlackJAX(algorithm), jax.jit(algorithm.init)(1.0)
    (ours, info), (theirs, expected) = jax.jit(lambda: (kernel(state, key), algorithm.step(key, state)))()
    assert (ours.position, info.accepted) == (theirs.position, expected.is_accepted)
    assert 0 < info.acceptance_probability == expected.acceptance_rate


def test_it_moves_a_block_inside_a_cycle():
    def joint(p):
        return log_gamma(p["x"]) - (p["y"] - p["x"]) ** 2 / 2

    kernel = mcjax.Cycle(
        mcjax.Block(BlackJAX(blackjax.mala, joint, step_size=0.2), "x"),
        mcjax.Block(mcjax.RandomWalk(joint, 2.0), "y"),
    )
    draws = mcjax.run(kernel, {"x": np.ones(64), "y": np.ones(64)}, 0, burn_in=100).draws
    assert_mean(draws["x"], special.digamma(3))
    assert_mean((draws["x"] - special.digamma(3)) ** 2, special.polygamma(1, 3))
    assert_mean((draws["y"] - draws["x"]) ** 2, 1)


@pytest.mark.parametrize(
    ("builder", "parameters"),
    [
        (blackjax.hmc, {"step_size": 0.1, "inverse_mass_matrix": np.ones(2), "num_integration_steps": 3}),
        (blackjax.mclmc, {"L": 1.0, "step_size": 0.1}),
    ],
)
def test_other_algorithms_keep_float32_and_a_flat_info(builder, parameters):
    kernel = dataclasses.replace(BlackJAX(builder, jnp.sum, **parameters), logdensity=log_gamma)

    def step(kernel, key):
        return kernel(kernel.init(np.ones(2, np.float32), key), key)

    state, info = jax.eval_shape(step, kernel, jax.random.key(0))
    assert state.position.dtype == np.float32
    assert info.energy is None
    assert all(leaf.shape == () for leaf in jax.tree.leaves(info))


def test_misuse_is_explained():
    built = blackjax.mala(log_gamma, 0.1)
    with pytest.raises(TypeError, match="Wrap it in mcjax.interop.BlackJAX"):
        mcjax.run(built, np.ones(2), 0)
    with pytest.raises(TypeError, match="hides its log density"):
        mcjax.run(mcjax.Block(BlackJAX(built), "x"), {"x": np.ones(2)}, 0)
    with pytest.raises(TypeError, match="already built"):
        BlackJAX(built, log_gamma)
    with pytest.raises(TypeError, match="logdensity must be a function"):
        BlackJAX(blackjax.mala, step_size=0.1)
