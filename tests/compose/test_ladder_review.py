"""`run` says when a tempering kernel's draws give the modes the wrong weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import mcjax
from mcjax import ParallelTempering, RandomWalk, SamplingWarning, SimulatedTempering

BETAS = np.geomspace(1, 0.05, 5)
STARTS = np.full((16, 3), -2.0)


def two_modes(width, x):
    """0.6 at -2, and 0.4 at 2."""
    return jnp.logaddexp(np.log(0.6) + norm.logpdf(x, -2).sum(), np.log(0.4) + norm.logpdf(x, 2, width).sum())


def ladder(width, kind=ParallelTempering, betas=BETAS, **options):
    walk = RandomWalk(Partial(two_modes, np.float32(width)), 1.0)
    return kind(walk, betas, settings={"scale": 1.2 / np.sqrt(betas)}, **options)


@pytest.mark.study
def test_round_trips_do_not_vouch_for_the_weights(float32):
    with pytest.warns(SamplingWarning, match="unreliable, despite .* round trips") as caught:
        result = mcjax.run(ladder(0.05), STARTS, 0, num_draws=1500)
    assert len(caught) == 1 and result.state.round_trips.min() > 20
    assert np.mean(result.draws.sum(-1) > 3) < 0.2
    # Modes of like width come out right from the same start, and nothing is said.
    result = mcjax.run(ladder(0.9), STARTS, 0, num_draws=1500, burn_in=500)
    assert np.mean(result.draws.sum(-1) > 0) == pytest.approx(0.4, abs=0.05)


def test_a_cut_ladder_is_named(float32):
    with pytest.warns(SamplingWarning, match="hottest level and back"):
        mcjax.run(ladder(0.9, betas=np.array([1, 0.5, 0.2, 0.1, 1e-9])), STARTS, 0, num_draws=1500)


def test_sample_asks_a_callers_ladder_too(float32):
    def method(_):
        return ladder(0.9, betas=np.array([1, 0.5, 0.2, 0.1, 1e-9]))

    with pytest.warns(SamplingWarning, match="hottest level and back"):
        mcjax.sample(
            method(None).logdensity,
            STARTS[0],
            0,
            method=method,
            rules=[],
            num_warmup=20,
            num_chains=8,
            thin=1,
        )


@pytest.mark.study
def test_simulated_tempering_is_checked_too(float32):
    log_weights = 1.5 * np.log(BETAS) + 3.3 * BETAS  # those of the wide mode alone
    with pytest.warns(SamplingWarning, match="weights are unreliable"):
        mcjax.run(
            ladder(0.05, SimulatedTempering, log_weights=log_weights),
            np.tile(STARTS, (4, 1)),
            0,
            num_draws=500,
        )


def test_discrete_chains_that_keep_to_their_own_modes():
    """A wall that no temperature lowers: the replicas travel freely, and never change sides."""

    def walled(k):
        return jnp.where((k != 0) & (abs(k) < 4), 0.0, -jnp.inf)

    def step(k, key):
        return k + jnp.where(jax.random.bernoulli(key), 1, -1)

    kernel = ParallelTempering(mcjax.MetropolisHastings(walled, step, None), [1, 0.5])
    with pytest.warns(SamplingWarning, match="keep to different places"):
        mcjax.run(kernel, np.array([-2, -2, 2, 2]), 0, num_draws=600)


def test_mass_outside_the_constraints_is_not_missed(float32):
    """The formula has a second mode below zero, which is no part of the target."""
    inner = ParallelTempering(RandomWalk(lambda x: -8 * (abs(x) - 2) ** 2, 0.3), [1, 0.3])
    kernel = mcjax.Transformed(inner, constraints=mcjax.constraints.Positive())
    assert mcjax.run(kernel, np.full(8, 2.0), 0, num_draws=600).draws.mean() == pytest.approx(2, abs=0.05)
