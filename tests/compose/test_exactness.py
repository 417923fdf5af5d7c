"""Every combinator, through mcjax.testing. They are nested so that few programs are compiled."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax import MALA, Block, Cycle, Gibbs, Mixture, RandomWalk, Repeat, Sweep, Transformed
from mcjax.core import random
from mcjax.testing import check_invariance, check_kernel, check_reversibility
from tests.compose import problems
from tests.compose.problems import PlainWalk, assert_passed, chain, draw_b, log_gamma, mixed


def test_a_cycle_of_continuous_discrete_exact_and_plain_parts_keeps_the_target():
    kernel = Cycle(
        Block(mcjax.HMC(mixed, 0.3, 2), ["a", "b"]),
        Block(mcjax.FiniteGibbs(mixed, 3), "k"),
        Gibbs(draw_b, "b"),
        Block(PlainWalk(mixed, 0.7), "a"),
        Block(Block(RandomWalk(mixed, 1.0), [1]), "b"),
    )
    assert_passed(check_invariance(kernel, problems.draw_mixed, 0, num_chains=10_000, num_steps=5))


@pytest.mark.study
def test_momenta_and_cached_gradients_survive_other_parts_moves():
    """Each part's gradient and density go stale whenever another moves; its momentum must not."""
    underdamped = mcjax.UnderdampedLangevin(chain, 0.5, friction=0.1)
    kernel = Cycle(
        Block(underdamped, 0),
        Block(mcjax.SkewLangevin(chain, 0.15, [[0, 1], [-1, 0]]), [1, 2]),
        mcjax.SimulatedTempering(Block(underdamped, [0, 1]), [1, 0.6], log_weights=[0, -1]),
    )
    assert_passed(check_invariance(kernel, problems.draw_chain, 0, num_chains=10_000, num_steps=8))


@pytest.mark.study
def test_a_mixture_of_parts_on_different_densities_is_reversible():
    def given_a(p):  # lacks the terms that do not involve b, so its value must not be handed on
        return -2 * jnp.sum((p["b"] - p["a"]) ** 2)

    parts = Block(RandomWalk(mixed, 0.7), "a"), Repeat(Block(MALA(given_a, 0.2), "b"), 2)
    kernel = Mixture(*parts, weights=[0.7, 0.3])
    assert_passed(check_reversibility(kernel, problems.draw_mixed, 0, num_chains=20_000))


def test_a_sweep_keeps_the_target():
    kernel = Sweep(MALA(chain, 1.0), order="permuted", settings={"step_size": [0.1, 0.2, 0.3]})
    assert_passed(check_reversibility(kernel, problems.draw_chain, 0, num_chains=20_000))


def test_changes_of_variables_keep_the_target():
    def positive(x):
        return chain(jnp.log(x)) - jnp.log(x).sum()

    def forward(z):
        return jnp.exp(jnp.cumsum(z)) * jnp.array([1, 2, 3])

    def inverse(x):
        return jnp.diff(jnp.log(x / jnp.array([1, 2, 3])), prepend=0)

    kernel = Cycle(
        Transformed(RandomWalk(positive, 0.5), forward, inverse),
        Block(Transformed(MALA(positive, 0.1), constraints=mcjax.constraints.Positive()), slice(1, None)),
    )
    report = check_invariance(
        kernel, lambda key: jnp.exp(problems.draw_chain(key)), 0, num_chains=10_000, num_steps=5
    )
    assert_passed(report)


def test_a_mixture_of_asymmetric_proposals_is_reversible():
    drifting = (lambda x, key: x + 0.4 + 0.5 * random.normal(key), lambda y, x: norm.logpdf(y, x + 0.4, 0.5))
    independent = (lambda x, key: random.normal(key), lambda y, x: norm.logpdf(y))
    kernel = mcjax.ProposalMixture(log_gamma, [drifting, independent], weights=[0.8, 0.2])
    assert_passed(check_reversibility(kernel, problems.draw_log_gamma, 0, num_chains=30_000))


@pytest.mark.parametrize("level_moves", ["exact", "neighbour"])
def test_simulated_tempering_takes_turns_with_another_kernel_even_when_cut_short(level_moves):
    walk = RandomWalk(log_gamma, 1.5)
    tempering = mcjax.SimulatedTempering(
        walk, [1, 0.5, 0.2], log_weights=[0, 0.2, -0.5], max_steps=4, level_moves=level_moves
    )
    kernel = Cycle(tempering, RandomWalk(log_gamma, 0.1))
    assert_passed(check_invariance(kernel, problems.draw_log_gamma, 0, num_chains=20_000, num_steps=5))


def _blocks():
    sweep = Block(Sweep(RandomWalk(mixed, 1.0), order="random"), "b")
    mapped = Block(Transformed(RandomWalk(mixed, 0.5), jnp.sinh, jnp.arcsinh), "a")
    return Cycle(Mixture(mapped, Gibbs(draw_b, "b")), Repeat(sweep, 2))


def _excursions():
    return mcjax.SimulatedTempering(Block(RandomWalk(mixed, 0.7), ["a", "b"]), [1, 0.7])


def _annealed_replicas():
    replicas = mcjax.ParallelTempering(Block(RandomWalk(mixed, 0.7), ["a", "b"]), [1, 0.5])
    return mcjax.SimulatedAnnealing.geometric(replicas, 1, 1.01)


@pytest.mark.study_but_one
@pytest.mark.parametrize("build", [_blocks, _excursions, _annealed_replicas])
def test_the_protocol_holds_in_float32_beside_float64_settings(build):
    start = {"a": np.float32(1), "b": [1, 0], "k": 2}
    kernel = build()
    assert {name: str(leaf.dtype) for name, leaf in kernel.cast(start).items()} == {
        "a": "float32",
        "b": "float32",
        "k": "int64",
    }
    assert_passed(check_kernel(kernel, start, 0, num_steps=5))
