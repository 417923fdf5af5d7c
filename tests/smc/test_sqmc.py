import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

from mcjax import smc, targets
from mcjax.smc import sqmc
from mcjax.smc.hilbert import hilbert_index
from tests.smc import models
from tests.smc.models import LEVEL, LEVEL_DATA, PLANE, PLANE_DATA, PLANE_INPUTS, assert_mean, replicates

RETURNS = np.array([0.4, -2.1, np.nan, 1.3, 0.1, -0.2, 3.0, -0.9])


@pytest.mark.parametrize(("dimension", "depth"), [(2, 4), (3, 3), (5, 2)])
def test_the_curve_visits_every_cell_by_single_steps(dimension, depth):
    cells = np.array(list(itertools.product(range(2**depth), repeat=dimension)))
    index = np.asarray(hilbert_index(jnp.uint32(cells.T), depth))
    assert sorted(index) == list(range(len(cells)))
    assert np.all(abs(np.diff(cells[np.argsort(index)], axis=0)).sum(1) == 1)


def test_three_particles_give_a_finite_chain_an_unbiased_likelihood():
    def pick(chances, uniform):
        return jnp.sum(uniform > jnp.cumsum(chances)[:-1])

    model = dataclasses.replace(
        models.CHAIN,
        initial_quantile=lambda t, v: pick(models.INITIAL, v),
        transition_quantile=lambda x, t, v: pick(jnp.asarray(models.TRANSITION)[x], v),
    )
    kernel = smc.SQMC(model, models.CHAIN_DATA, num_particles=3)
    found = replicates(lambda key: smc.run_filter(kernel, key).log_evidence, 20_000)
    assert_mean(np.exp(found), models.CHAIN_JOINT.sum())


def volatility_error(size):
    """The squared errors of the log likelihood, against quadrature."""
    grid, spacing = np.linspace(-8, 8, 801, retstep=True)
    law, total = stats.norm.pdf(grid, 0, 1) * spacing, 0.0
    for y in RETURNS:
        law = law if np.isnan(y) else law * stats.norm.pdf(y, 0, np.exp(grid / 2))
        total += np.log(law.sum())
        law = law / law.sum() @ stats.norm.pdf(grid, 0.8 * grid[:, None], 0.6) * spacing
    kernel = smc.SQMC(targets.StochasticVolatility(0.0, 0.8, 0.6), RETURNS, num_particles=size)
    return (replicates(lambda key: smc.run_filter(kernel, key).log_evidence, 100) - total) ** 2


@pytest.mark.study
def test_in_one_dimension_the_error_beats_the_monte_carlo_rate_unless_the_ancestors_are_unsorted(float32):
    # 32 times the particles cut a Monte Carlo variance 32-fold. Each mean square is known to about 15%.
    coarse = volatility_error(16).mean()
    assert volatility_error(512).mean() < coarse / 32 / 4
    with models.planted(sqmc, "hilbert_order", lambda _, weights: jnp.arange(len(weights), dtype=jnp.int32)):
        assert volatility_error(512).mean() > coarse / 32 / 4


def test_a_pytree_state_with_its_own_count_of_uniforms_agrees_with_kalman_and_beats_plain_particles():
    def split(x):
        return {"a": x[0], "b": x[1:]}

    def join(x):
        return jnp.append(x["a"], x["b"])

    def blend(v):  # three uniforms make two
        return jnp.stack([v[0], jax.scipy.special.ndtr((3 * ndtri(v[1]) + 4 * ndtri(v[2])) / 5)])

    model = smc.StateSpaceModel(
        lambda u, key: split(PLANE.draw_initial(u, key)),
        lambda x, u, key: split(PLANE.draw_transition(join(x), u, key)),
        lambda y, x, u: PLANE.log_observation(y, join(x), u),
        initial_quantile=lambda u, v: split(PLANE.initial_quantile(u, blend(v))),
        transition_quantile=lambda x, u, v: split(PLANE.transition_quantile(join(x), u, blend(v))),
        partial_observations=True,
    )
    kernel = smc.SQMC(
        model, PLANE_DATA, inputs=PLANE_INPUTS, num_particles=512, num_uniforms=3, statistic=join
    )
    runs = replicates(lambda key: smc.run_filter(kernel, key), 30)
    exact = smc.kalman_filter(PLANE, PLANE_DATA, inputs=PLANE_INPUTS)
    assert_mean(np.exp(runs.log_evidence), np.exp(exact.log_evidence))
    assert_mean(runs.mean, exact.mean, bias=1 / 512)
    independent = np.einsum("tii->ti", exact.covariance) / 512  # of draws from the exact filter
    assert np.mean(runs.mean.var(0) / independent) < 0.5


def flat(**functions):
    return dataclasses.replace(models.CHAIN, initial_quantile=lambda t, v: jnp.int32(0), **functions)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: smc.SQMC(models.CHAIN, [0]),
            "SQMC needs the model's initial_quantile and transition_quantile",
        ),
        (lambda: smc.SQMC(LEVEL, LEVEL_DATA, num_uniforms=0), "num_uniforms must be at least 1"),
        (lambda: smc.SQMC(LEVEL, LEVEL_DATA, ess_threshold=0.5), "ess_threshold"),
        (lambda: smc.ParticleGibbs(smc.SQMC(LEVEL, LEVEL_DATA)), "cannot be SQMC"),
        (
            lambda: smc.run_filter(
                smc.SQMC(flat(transition_quantile=lambda x, t, v: jnp.stack([x, x])), [0]), 0
            ),
            "transition_quantile must return a state",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
