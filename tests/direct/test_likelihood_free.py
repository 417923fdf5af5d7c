import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.direct import ABCMCMC, abc_rejection
from tests.direct.laws import fits

FLIPS, HEADS = 30, 6
OBSERVED = np.arange(FLIPS) < HEADS


def flip(p, key):
    return random.uniform(key, (FLIPS,)) < p


def exact_cdf(tolerance, prior_power=0):
    """Under the prior p^power, the ABC posterior is a mixture of the Betas of the counts within reach."""
    counts = np.arange(HEADS - tolerance, HEADS + tolerance + 1)
    weights = stats.betabinom(FLIPS, 1 + prior_power, 1).pmf(counts)
    laws = stats.beta(1 + prior_power + counts, 1 + FLIPS - counts)
    return lambda p: laws.cdf(np.asarray(p)[:, None]) @ weights / weights.sum()


def sample(**options):
    return abc_rejection(random.uniform, flip, OBSERVED, 0, summary=jnp.sum, num_draws=4000, **options)


def test_it_approaches_the_beta_posterior_as_the_tolerance_shrinks():
    distances = []
    for tolerance in (6, 3, 0):
        result = sample(tolerance=tolerance)
        assert fits(result.draws, exact_cdf(tolerance))
        assert result.acceptance_rate == pytest.approx((2 * tolerance + 1) / 31, rel=4 / np.sqrt(4000))
        distances.append(stats.kstest(result.draws, stats.beta(7, 25).cdf).statistic)
    assert distances[0] > distances[1] > distances[2]


def test_a_quantile_keeps_the_nearest_in_random_order():
    result = sample(quantile=0.07)  # 1/31 match exactly, and 3/31 are within one
    assert result.tolerance == 1 and result.num_proposals == 57_143
    exact = np.asarray(result.distances) == 0
    assert stats.binomtest(exact.sum(), 57_143, 1 / 31).pvalue > 1e-3
    assert fits(np.asarray(result.draws)[exact], exact_cdf(0))
    assert fits(np.flatnonzero(exact) / 4000, "uniform")


def test_trouble_is_named():
    with pytest.warns(mcjax.SamplingWarning) as caught:
        result = abc_rejection(
            random.normal, lambda x, key: jnp.log(x), 0.0, 0, tolerance=0.1, num_draws=100, max_proposals=500
        )
    assert "NaN distance" in str(caught[0].message) and "exhausted" in str(caught[1].message)
    assert 0 < len(result.draws) == len(result.distances) < 100
    with pytest.raises(ValueError, match="exactly one of"):
        sample()
    with pytest.raises(ValueError, match="simulate must give data like observed"):
        abc_rejection(random.uniform, flip, HEADS, 0, tolerance=1)


def test_the_chain_reaches_the_abc_posterior_of_an_uneven_prior():
    """In a block, within constraints. The simulator reads the fixed entry too."""

    def logprior(x):
        return jnp.where((x["p"] > 0) & (x["p"] < 1), 3 * jnp.log(x["p"]), -jnp.inf)

    def simulate(x, key):
        return flip(x["p"] * x["one"], key)

    chain = ABCMCMC(logprior, simulate, OBSERVED, summary=jnp.sum, tolerance=2, scale=0.8)
    kernel = mcjax.Block(mcjax.Transformed(chain, constraints=mcjax.constraints.Interval(0, 1)), "p")
    result = mcjax.run(kernel, {"p": np.full(2000, 0.2), "one": np.ones(2000)}, 0, num_draws=1, burn_in=200)
    assert fits(result.draws["p"][:, 0], exact_cdf(2, prior_power=3))
    assert jax.jit(chain.init)({"p": 0.99, "one": 1.0}, jax.random.key(0)).logdensity == -np.inf
    with pytest.raises(TypeError, match="widen the tolerance"):
        mcjax.ParallelTempering(kernel, [1, 0.5])
