import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import smc
from mcjax.smc.contours import Contour, Points, slice_within


def in_box(x):
    return jnp.where(jnp.all(abs(x) < 1), 0.0, -jnp.inf)


def assert_honest(errors, reported):
    """The reported errors are the true ones, within what so many runs can tell."""
    low, high = np.sqrt(stats.chi2.ppf([1e-4, 1 - 1e-4], len(errors)) / len(errors))
    assert low < np.sqrt(np.mean(errors**2) / np.mean(reported**2)) < high


@pytest.mark.study
def test_plateaus_and_forbidden_regions_give_an_unbiased_evidence_with_an_honest_error(float32):
    """A wedding cake: the likelihood is zero on 91% of the prior, and flat on each of five tiers."""
    edges, heights = 0.3 * 0.5 ** np.arange(5), 1.5 * np.arange(1, 6)
    masses = np.exp(heights) * -np.diff(edges**2, append=0)

    def tier(x):
        return jnp.sum(abs(x).max() < edges)

    def run(draws, key):
        result = smc.nested_sampling(
            in_box, lambda x: jnp.where(tier(x) > 0, 1.5 * tier(x), -jnp.inf), draws, key
        )
        return result.log_evidence, result.log_evidence_error, result.estimate(lambda x: tier(x) == 5)

    draws = np.random.default_rng(0).uniform(-1, 1, (100, 301, 2))
    logs, reported, top = jax.jit(jax.vmap(run))(draws, jnp.arange(100))
    assert logs.dtype == np.float32
    ratios = np.exp(logs) / masses.sum()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10
    assert_honest(np.log(ratios), reported)
    # The draws are stratified by likelihood, but their error counts the noise of 301 independent ones.
    share = masses[-1] / masses.sum()
    assert_honest(top.mean - share, np.sqrt(np.mean(top.standard_error**2) - share * (1 - share) / 301))


@pytest.mark.study
def test_the_default_goes_deep_enough_for_a_spike_that_a_loose_tolerance_misses():
    def parts(x):
        return jnp.stack([norm.logpdf(x, 0, 0.2).sum(), np.log(9) + norm.logpdf(x, 0, 0.02).sum()])

    def run(**options):
        draws = np.random.default_rng(0).uniform(-1, 1, (300, 12))
        return smc.nested_sampling(in_box, lambda x: jax.nn.logsumexp(parts(x)), draws, 0, **options)

    result, slab = run(), -12 * np.log(2)
    assert abs(result.log_evidence - slab - np.log(10)) < 4 * result.log_evidence_error < 2
    assert np.mean(np.linalg.norm(result.draws, axis=1) < 0.2) > 0.5
    hasty = run(tolerance=0.01)
    assert np.mean(np.linalg.norm(hasty.draws, axis=1) < 0.2) == 0
    with pytest.warns(mcjax.SamplingWarning, match="fewer than 4 prior draws"):
        assert run(num_moves=1).doubtful


@pytest.mark.study
def test_a_huge_log_likelihood_costs_float32_no_more_than_its_last_digit(float32):
    """Near 1e6 the floats are 1/16 apart, which also cuts this skewed likelihood into plateaus."""

    def run(draws, key):
        result = smc.nested_sampling(in_box, lambda x: (20 * x - jnp.exp(10 * x)).sum() - 1e6, draws, key)
        return result.log_evidence, result.log_evidence_error, result.estimate()

    draws = np.random.default_rng(0).uniform(-1, 1, (60, 400, 3))
    logs, reported, means = jax.jit(jax.vmap(run))(draws, jnp.arange(60))
    errors = np.asarray(logs, float) + 1e6 + 3 * np.log(20)
    assert abs(errors.mean()) < 4 * reported.mean() / np.sqrt(60)
    assert_honest(errors, reported)
    assert_honest(np.ravel(means.mean - special.digamma(2) / 10), means.standard_error)


def test_a_constrained_pytree_has_its_conjugate_posterior():
    counts, rng = np.array([9, 0, 3]), np.random.default_rng(0)
    result = smc.nested_sampling(
        lambda p: -p["rate"],
        lambda p: counts @ jnp.log(p["shares"]) + 4 * jnp.log(p["rate"]) - p["rate"],
        {"shares": rng.dirichlet(np.ones(3), 1000), "rate": rng.exponential(size=1000)},
        0,
        constraints={"shares": mcjax.constraints.Simplex(), "rate": mcjax.constraints.Positive()},
    )
    exact = np.log(2) + special.gammaln(counts + 1).sum() - special.gammaln(15) + np.log(24 / 2**5)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.4
    estimate = result.estimate()
    for name, mean in {"shares": (counts + 1) / 15, "rate": 2.5}.items():
        assert np.all(abs(estimate.mean[name] - mean) < 4 * estimate.standard_error[name])
    assert len(result.stages.level) == result.num_stages and np.all(np.diff(result.stages.level) >= 0)


def test_slice_moves_keep_the_prior_inside_a_contour_with_a_discounted_plateau():
    """Exponential coordinates. The likelihood is the floor of the first, and its level 1 counts a quarter."""

    @jax.vmap
    def measure(x):
        return Points(x, jnp.where((x > 0).all(), -x.sum(), -jnp.inf), jnp.floor(x[0]), False)

    def draw(rng):
        x = rng.exponential(size=(20_000, 2)) + np.array([1, 0])
        return x[(x[:, 0] > 2) | (rng.uniform(size=len(x)) < 0.25)]

    rng, contour = np.random.default_rng(0), Contour(1.0, np.log(4))
    before = draw(rng)
    after, _ = slice_within(measure, contour, measure(before), jnp.asarray(before[:50]), 6, jax.random.key(0))
    assert np.corrcoef(before[:, 1], after.rows[:, 1])[0, 1] < 0.5
    for moved, fresh in zip(after.rows.T, draw(rng).T, strict=True):
        assert stats.ks_2samp(moved, fresh).pvalue > 1e-4


def test_trouble_is_reported():
    draws = np.random.default_rng(0).uniform(-1, 1, 200)

    def run(left, right, power=0.0, draws=draws):
        def loglikelihood(left, right, power, x):
            return jnp.where(x < 0, left, right) - power * x**2

        return smc.nested_sampling(
            in_box, jax.tree_util.Partial(loglikelihood, left, right, power), draws, 0, max_stages=30
        )

    flat = run(3.0, 3.0)
    assert flat.log_evidence == pytest.approx(3) and flat.log_evidence_error < 1e-6
    with pytest.warns(mcjax.SamplingWarning, match="NaN"):
        assert run(np.nan, 0.0).log_evidence == pytest.approx(np.log(np.mean(draws > 0)), abs=0.2)
    with pytest.warns(mcjax.SamplingWarning, match="zero at every one"):
        assert run(-np.inf, -np.inf).doubtful
    with pytest.warns(mcjax.SamplingWarning, match="max_stages"):
        assert run(0.0, 0.0, 1e30).exhausted
    with pytest.warns(mcjax.SamplingWarning, match="Under a tenth"):
        assert run(0.0, 0.0, 1.0, 0 * draws).doubtful
    with pytest.raises(ValueError, match="logprior is -inf"):
        run(0.0, 0.0, draws=2 * draws)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (np.zeros((30, 10)), {}, "at least 40"),
        (np.zeros(30, int), {}, "continuous"),
        (np.zeros(30), {"tolerance": 2}, "tolerance"),
        (np.zeros(30), {"tolerance": [0.1, 0.2]}, "tolerance"),
        (np.zeros(30), {"num_moves": 0}, "num_moves"),
    ],
)
def test_bad_arguments_are_named(draws, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc.nested_sampling(in_box, jnp.sum, draws, 0, **options)
