import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import stats

from mcjax import SamplingWarning
from mcjax.core.compilation import compiled
from mcjax.direct import rejection
from tests.direct.laws import fits


def beta(x):
    return jnp.log(6 * x * (1 - x))


def tent(height, x):
    return jnp.log(height * (1 - jnp.abs(2 * x - 1)))


def sample(bound=1.5, upper=1.0, **options):
    proposal = dist.Uniform(0.0, upper)
    return rejection(beta, proposal, 0, log_bound=np.log(bound), num_draws=20_000, **options)


def test_beta_accepts_two_thirds():
    result = sample()
    assert fits(result.draws, stats.beta(2, 2).cdf)
    assert abs(result.acceptance_rate - 2 / 3) < 4 * np.sqrt(2 / 9 / result.num_proposals)


def test_a_squeeze_changes_only_the_work():
    plain, squeezed = sample(), sample(log_squeeze=Partial(tent, 1.5))
    np.testing.assert_array_equal(plain.draws, squeezed.draws)
    assert plain.num_evaluations == plain.num_proposals
    assert abs(squeezed.num_evaluations / squeezed.num_proposals - 0.5) < 4 * np.sqrt(0.25 / 30_000)


def test_the_constant_covers_with_an_uneven_proposal_in_float32(float32):
    """x² e⁻ˣ ≤ M e^(−x/3) / 3 for M = 27 / e². A last, lower bound is violated."""

    def run(key, log_bound):
        target, proposal = (lambda p: 2 * jnp.log(p["x"]) - p["x"]), {"x": dist.Exponential(1 / 3)}
        return rejection(target, proposal, key, log_bound=log_bound, num_draws=300)

    bounds = np.append(np.full(2000, np.log(27) - 2), 1).astype(np.float32)
    result = jax.tree.map(np.asarray, compiled(jax.vmap(run), np.arange(2001), bounds))
    assert (
        np.flatnonzero(result.envelope_violated).tolist() == [2000] and np.isnan(result.draws["x"][-1]).all()
    )
    assert fits(result.draws["x"][:100].ravel(), stats.gamma(3).cdf)
    covered = abs(result.log_evidence - np.log(2)) < 1.96 * result.log_evidence_error
    assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 2000)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="envelope is violated"):
        sample(bound=1.49)
    with pytest.raises(ValueError, match="squeeze is violated"):
        sample(bound=3.0, log_squeeze=Partial(tent, 2.0))
    with pytest.raises(ValueError, match="NaN at a proposal"):
        sample(bound=3.0, upper=2.0)
    with pytest.raises(ValueError, match="budget was exhausted.* gave 0 of"):
        sample(bound=1e30, max_proposals=25_000)
    with pytest.warns(SamplingWarning, match="budget was exhausted"):
        short = sample(max_proposals=25_000)
    assert short.num_proposals == 25_000 and len(short.draws) == short.num_accepted
    assert fits(short.draws, stats.beta(2, 2).cdf)
