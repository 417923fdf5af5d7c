import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import random
from mcjax.testing import check_invariance
from tests.mcmc.cases import SKEWED_MEAN, assert_mean, draw_dict, skewed

WALKERS = np.random.default_rng(0).normal(size=(8, 2))


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    "move",
    [
        mcjax.StretchMove,
        mcjax.WalkMove,
        mcjax.DifferentialEvolutionMove,
        lambda f: mcjax.EnsembleLangevin(f, 0.3),
    ],
)
def test_affine_invariance_path_by_path(move):
    matrices, shifts = np.array([np.eye(2), [[30.0, 29], [-0.1, 0.2]]]), np.array([[0.0, 0], [5, -3]])

    def path(matrix, inverse, shift):
        kernel = move(lambda y: skewed(inverse @ (y - shift)))
        draws = mcjax.scan(kernel, kernel.init(WALKERS @ matrix.T + shift, 0), 1, 30)[1].draws
        return (draws - shift) @ inverse.T

    plain, mapped = np.asarray(jax.jit(jax.vmap(path))(matrices, np.linalg.inv(matrices), shifts))
    assert (plain[-1] != WALKERS).all()
    np.testing.assert_allclose(mapped, plain, atol=1e-7)


@pytest.mark.study
def test_a_mixture_of_moves_expands_from_a_small_ball_but_not_from_a_line(float32):
    kernel = mcjax.Mixture(mcjax.StretchMove(skewed), mcjax.WalkMove(skewed))
    starts = 1 + 1e-4 * np.random.default_rng(0).normal(size=(50, 8, 2))
    result = mcjax.run(kernel, starts, 0, num_draws=300, burn_in=300)
    assert_mean(result.draws.mean(2), SKEWED_MEAN)
    assert_mean(((result.draws[..., 0] - SKEWED_MEAN[0]) ** 2).mean(2), np.pi**2 / 6)
    starts[3] = WALKERS[:, :1] * [0.3, 0.7] + 1
    with pytest.raises(ValueError, match="collinear: they span 1 of 2"):
        mcjax.run(kernel, starts, 0)


def test_a_block_of_an_ensemble_keeps_its_law_under_constraints():
    """The Jacobian involves every walker."""

    def draw(key):
        walkers = jax.vmap(draw_dict)(random.split(key, 4))
        return walkers | {"a": jnp.exp(walkers["a"])}

    stretch = mcjax.StretchMove(lambda p: skewed(p | {"a": jnp.log(p["a"])}) - jnp.log(p["a"]))
    kernel = mcjax.Block(mcjax.Transformed(stretch, constraints=mcjax.constraints.Positive()), "a")
    assert check_invariance(kernel, draw, 0, num_chains=6000, num_steps=10)


@pytest.mark.parametrize(
    ("kernel", "walkers", "words"),
    [
        (mcjax.StretchMove(skewed), WALKERS[:3], "Too few walkers: StretchMove needs at least 4"),
        (mcjax.WalkMove(skewed), WALKERS[:5], "Too few walkers: WalkMove needs at least 6"),
        (mcjax.DifferentialEvolutionMove(skewed), WALKERS[:5], "needs at least 6"),
        (mcjax.SnookerMove(skewed), WALKERS[:5], "needs at least 6"),
        (mcjax.StretchMove(skewed), np.ones((8, 2)), "collinear: they span 0 of 2"),
        (mcjax.StretchMove(skewed), WALKERS[:, :1] * [1e-3, 7] + 100, "collinear: they span 1 of 2"),
        (mcjax.WalkMove(skewed), np.column_stack([WALKERS[:, 0], np.arange(8) // 4]), "Within their halves"),
        (mcjax.StretchMove(skewed), 0.0, "leading walker axis"),
        (mcjax.Block(mcjax.StretchMove(skewed), slice(4, 8)), WALKERS, "must hold every walker"),
    ],
)
def test_bad_walkers(kernel, walkers, words):
    with pytest.raises(ValueError, match=words):
        kernel.init(walkers, 0)
