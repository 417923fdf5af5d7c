import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from mcjax import SamplingWarning
from mcjax.core.compilation import compiled
from mcjax.direct import KnotheRosenblatt, Pushforward, box_muller, erlang, inversion
from tests.direct.laws import fits


def test_box_muller_gives_independent_normals(dtype):
    draws = np.asarray(box_muller(0, num_draws=20_001).draws)
    assert draws.shape == (20_001,) and draws.dtype == dtype and fits(draws, "norm")
    assert fits(draws[:-1:2] / draws[1::2], "cauchy")


def test_erlang():
    assert fits(erlang(4, 0, rate=2.5, num_draws=20_000).draws, stats.gamma(4, scale=0.4).cdf)
    with pytest.raises(TypeError, match="shape must be a whole number"):
        erlang(2.5, 0)


def test_two_gammas_become_a_beta_and_a_gamma():
    law = Pushforward(
        dist.Exponential(np.ones(2)),
        lambda x: {"share": x[0] / x.sum(), "total": x.sum()},
        lambda y: y["total"] * jnp.stack([y["share"], 1 - y["share"]]),
    )
    draws = compiled(lambda: law.sample(0, (5000,)))
    assert fits(draws["share"], "uniform") and fits(draws["total"], stats.gamma(2).cdf)
    np.testing.assert_allclose(law.log_prob(draws), stats.gamma(2).logpdf(draws["total"]), rtol=1e-9)


def test_no_density_outside_the_range_and_no_folding_maps():
    root = Pushforward(dist.Exponential(1.0), jnp.sqrt, jnp.square)
    np.testing.assert_allclose(root.log_prob([-1.0, 2.0]), stats.weibull_min(2).logpdf([-1, 2]))
    with pytest.raises(ValueError, match="does not undo"):
        Pushforward(dist.Normal(), jnp.square, jnp.sqrt)


def test_conditional_cdfs():
    """X is exponential, and Y given X is logistic around X²."""
    cdfs = [lambda x, _: -jnp.expm1(-x), lambda y, earlier: jax.nn.sigmoid(y - earlier[0] ** 2)]
    transport = KnotheRosenblatt.from_cdfs(cdfs, lower=[0, -np.inf])
    draws = inversion(transport, 0, num_draws=5000).draws
    x, y = np.asarray(draws).T
    assert fits(x, "expon") and fits(y - x**2, "logistic")
    levels, log_probs = compiled(lambda draws: (transport.inverse(draws), transport.log_prob(draws)), draws)
    np.testing.assert_allclose(levels, np.c_[stats.expon.cdf(x), stats.logistic.cdf(y - x**2)], rtol=1e-9)
    np.testing.assert_allclose(log_probs, stats.logistic.logpdf(y - x**2) - x, rtol=1e-8)


def banana(width, x):
    return jnp.log(x[0]) - x[0] - ((x[1] - jnp.sqrt(x[0])) / width) ** 2 / 2


def from_grid(width):
    return KnotheRosenblatt.from_density(jax.tree_util.Partial(banana, width), [0, -6], [20, 10])


def test_a_density_on_a_grid():
    x, y = np.asarray(inversion(from_grid(1.0), 0, num_draws=5000).draws).T
    assert fits(x, stats.gamma(2).cdf) and fits(y - np.sqrt(x), "norm")


def test_a_coarse_grid_and_a_nan_are_reported():
    with pytest.warns(SamplingWarning, match="Raise num_points"):
        from_grid(0.02)
    with pytest.raises(ValueError, match="NaN"):
        from_grid(np.nan)
    with pytest.raises(ValueError, match="1 to 4"):
        KnotheRosenblatt.from_density(jnp.sum, np.zeros(5), np.ones(5))
