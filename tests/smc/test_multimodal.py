import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import smc
from mcjax.core.pytree import pytree_dataclass
from mcjax.mcmc.students import Students
from mcjax.smc.mode_jumps import ModeJump, ModeLaw
from mcjax.smc.summits import find_summits
from mcjax.testing import check_reversibility

CENTRES = np.array([[-2.0, 0, 1], [2, 1, -1], [0, -2, -2], [2, 3, 3], [-3, 3, -3]])
WIDTHS, WEIGHTS = np.array([0.4, 0.1, 0.03, 0.2, 0.2]), np.array([0.2, 0.5, 0.3, 0, 0])


def parts(weights, p, ceiling=50):
    """In each coordinate of each mode, the log of a Gamma(2) variable. The last is the log of `b`."""
    z = (jnp.append(p["a"], jnp.log(p["b"])) - CENTRES) / WIDTHS[:, None]
    return jnp.log(weights / WIDTHS**3) + (2 * z - jnp.exp(jnp.minimum(z, ceiling))).sum(1) - jnp.log(p["b"])


@pytest.mark.study
def test_skewed_modes_of_unequal_width_get_their_weights_or_a_warning(float32):
    def run(weights, starts, num_climbs=10_000, ceiling=50.0):
        return smc.sample_modes(
            jax.tree_util.Partial(
                lambda w, c, p: jax.nn.logsumexp(parts(w, p, c)), weights, np.array(ceiling)
            ),
            {"a": starts[:, :2], "b": np.exp(starts[:, 2])},
            0,
            constraints={"b": mcjax.constraints.Positive()},
            num_particles=1000,
            num_climbs=num_climbs,
            max_modes=4,
        )

    starts = 3 * np.random.default_rng(0).normal(size=(1024, 3))
    result = run(WEIGHTS, starts)
    found = result.estimate(lambda p: jax.nn.softmax(parts(WEIGHTS, p)))
    assert result.draws["a"].dtype == np.float32 and not result.doubtful
    assert np.all(abs(found.mean - WEIGHTS) <= 4 * found.standard_error) and found.standard_error.max() < 0.04
    assert abs(result.log_evidence) < 4 * result.log_evidence_error < 0.2

    with pytest.warns(mcjax.SamplingWarning) as caught:
        assert run(np.full(5, 0.2), starts).doubtful
    assert "max_modes=4" in str(caught[0].message)
    with pytest.warns(mcjax.SamplingWarning) as caught:
        assert run(WEIGHTS, np.vstack([CENTRES[0] + starts[1:] / 30, CENTRES[1]]), 1024).doubtful
    assert "fewer than 10 climbs" in str(caught[0].message)
    with pytest.warns(mcjax.SamplingWarning) as caught:
        assert run(WEIGHTS, starts, ceiling=np.inf).doubtful  # an overflow in one mode spoils the gradient
    assert "gradient of logdensity is NaN" in str(caught[0].message)
    with pytest.raises(ValueError, match="not finite at any of the starts"):
        run(0 * WEIGHTS, starts)


@pytest.mark.study
def test_a_summit_with_no_curvature_gets_its_width_from_the_density():
    """Exponential laws, whose mode is a corner. Each falls by 1 over its scale."""
    scales = np.array([0.002, 5])

    def height(x):
        return jnp.where((x > 0).all(), -(x / scales).sum(), -jnp.inf)

    starts = jnp.asarray(np.random.default_rng(0).exponential(size=(100, 2)) * np.array([1, 5]))
    summits, *_ = jax.jit(lambda key: find_summits(height, starts, key, 1, 2))(jax.random.key(0))
    ratios = np.diagonal(summits.factors[0]) / scales
    assert np.all((ratios >= 0.5) & (ratios <= 1)) and summits.levels[1] == -np.inf


@pytest.mark.study
def test_scouts_find_a_basin_too_small_for_climbs_and_a_rare_find_prolongs_the_search(float32):
    """The narrow mode prevails within 0.38 of its centre, where 1 scout in 350,000 falls."""
    centres, widths = np.array([[0.0] * 5, [1, -2, 1, 2, -1]]), np.array([[1], [0.06]])

    def height(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    starts = jnp.asarray(3 * np.random.default_rng(0).normal(size=(1000, 5)))
    search = jax.jit(lambda starts, key, num_climbs: find_summits(height, starts, key, num_climbs, 2)[0])
    for seed in range(3):
        summits = search(starts, jax.random.key(seed), 30 * 1024)
        np.testing.assert_allclose(summits.points[np.argsort(summits.levels)], centres, atol=0.01)
        assert summits.hits.min() >= 10
    brief = [search(starts, jax.random.key(seed), 2 * 1024).hits for seed in range(10)]
    assert all((hits.sum() > 2 * 1024) == (hits.min() > 0) for hits in brief)
    assert any(hits.min() > 0 for hits in brief)


@pytest.mark.study
@pytest.mark.parametrize("offset", [0, 0.4])
def test_a_slab_under_a_spike_is_weighed_with_or_without_a_summit_of_its_own(offset, float32):
    def gaussians(x):
        return jax.scipy.stats.norm.logpdf(x, np.array([[0], [offset]]), np.array([[1], [0.1]])).sum(1)

    starts = 3 * np.random.default_rng(0).normal(size=(1000, 6))
    result = smc.sample_modes(lambda x: jax.nn.logsumexp(gaussians(x)), starts, 0, num_climbs=10_000)
    found = result.estimate(lambda x: jax.nn.softmax(gaussians(x))[0])
    assert abs(found.mean - 0.5) < 4 * found.standard_error < 0.1
    assert abs(result.log_evidence - np.log(2)) < 4 * result.log_evidence_error < 0.1


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_m_step_gives_weighted_moments_whatever_coordinates_it_starts_from(xp):
    rng, old = np.random.default_rng(0), Students(*map(xp.asarray, mixture().mixture))
    rows, shares = rng.gamma(2, size=(5000, 2)) / 4, rng.uniform(size=(2, 5000))
    new = old.refitted(xp, rows, shares, np.array([0, 0.25]))
    covariances = np.stack([np.cov(rows.T, aweights=each, bias=True) for each in shares])
    covariances[1] = 0.75 * covariances[1] + 0.25 * old.factors[1] @ old.factors[1].T
    np.testing.assert_allclose(new.means, shares @ rows / shares.sum(1, keepdims=True), rtol=1e-5)
    np.testing.assert_allclose(new.factors, np.linalg.cholesky(covariances), atol=1e-5)
    np.testing.assert_allclose(new.inverse_factors, np.linalg.inv(new.factors), atol=1e-9)


def mixture():
    factors = np.array([[[1.0, 0], [0.5, 0.7]], [[0.2, 0], [-0.1, 0.1]]])
    arrays = np.array([0.3, 0.7]), np.array([[0.0, 1], [1.5, 0]]), factors, np.linalg.inv(factors)
    return ModeLaw(Students(*map(jnp.asarray, arrays)))


def test_the_mixture_is_normalised_and_draws_from_itself():
    law, points = mixture(), np.random.default_rng(0).normal(size=(9, 2))
    pieces = list(zip([0.3, 0.7], *map(np.asarray, law.mixture[1:3]), strict=True))
    exact = sum(w * stats.multivariate_t(mean, root @ root.T, df=4).pdf(points) for w, mean, root in pieces)
    np.testing.assert_allclose(np.exp(jax.vmap(law)(points)), exact)
    draws = jax.jit(jax.vmap(law.draw))(jax.random.split(jax.random.key(0), 20_000))

    def cdf(y):
        return sum(w * stats.t.cdf(y, 4, mean[1], np.hypot(*root[1])) for w, mean, root in pieces)

    assert stats.kstest(draws[:, 1], cdf).pvalue > 1e-4


def test_the_jumps_keep_a_target_that_the_mixture_fits_poorly():
    class Uncorrected(ModeLaw):
        """A planted fault: the proposal's density is wrong at the far end."""

        def __call__(self, point):
            return super().__call__(point) + point[0]

    def check(law):
        kernel = ModeJump(lambda x: (2 * x - jnp.exp(x)).sum(), law, 0.5)
        return check_reversibility(kernel, lambda key: jnp.log(jax.random.exponential(key, (2, 2)).sum(0)), 0)

    assert check(mixture())
    assert not check(pytree_dataclass(Uncorrected)(mixture().mixture))


@pytest.mark.study
def test_three_gaussians_that_tempering_starves_are_weighed_in_19_runs_of_20(float32):
    weights, widths = np.array([0.6, 0.3, 0.1]), np.array([[1], [0.5], [0.25]])
    centres = 2 * np.random.default_rng(5).normal(size=(3, 10))

    def gaussians(x):
        return np.log(weights) + jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1)

    def is_right(seed):
        starts = 3 * np.random.default_rng(100 + seed).normal(size=(1000, 10))
        result = smc.sample_modes(lambda x: jax.nn.logsumexp(gaussians(x)), starts, seed)
        found = result.estimate(lambda x: jax.nn.softmax(gaussians(x)))
        weighed = np.all(abs(found.mean - weights) < 3 * found.standard_error)
        return weighed and abs(result.log_evidence) < 3 * result.log_evidence_error

    assert sum(map(is_right, range(20))) >= 19


@pytest.mark.study
def test_it_maps_over_data_sets():
    def draws(y):
        return smc.sample_modes(lambda x: -((x**2 - y) ** 2), np.linspace(-3, 3, 20), 0).draws

    assert jax.eval_shape(jax.vmap(draws), jnp.ones(3)).shape == (3, 4000)


@pytest.mark.parametrize("name", ["num_particles", "num_climbs", "max_modes"])
def test_bad_arguments_are_named(name):
    with pytest.raises(ValueError, match=name):
        smc.sample_modes(jnp.sum, np.zeros((20, 2)), 0, **{name: 0})
    with pytest.raises(ValueError, match="starts has 2"):
        smc.sample_modes(jnp.sum, np.zeros(2), 0)
