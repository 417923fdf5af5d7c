import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from mcjax.core.distributions import as_distribution


class Exponential:
    """A plain object, no pytree, that takes its key as distrax does."""

    def sample(self, *, seed, sample_shape=()):
        return jax.random.exponential(seed, sample_shape)

    def log_prob(self, x):
        return -x


@jax.jit
def draw_and_evaluate(law):
    draws = law.sample_many(0, 2000)
    return draws, jax.vmap(law.log_prob)(draws)


def test_a_dict_of_batched_and_plain_distributions_is_their_product():
    law = as_distribution({"a": dist.Normal(np.array([0.0, 3.0]), 2.0), "b": Exponential()})
    draws, log_probs = jax.tree.map(np.asarray, draw_and_evaluate(law))
    np.testing.assert_allclose(log_probs, stats.norm([0, 3], 2).logpdf(draws["a"]).sum(1) - draws["b"])
    assert stats.kstest(draws["b"], "expon").pvalue > 1e-3
    assert stats.spearmanr(draws["a"][:, 0], draws["b"]).pvalue > 1e-3


def test_distrax_distributions_work_as_they_are():
    distrax = pytest.importorskip("distrax")
    draws, log_probs = draw_and_evaluate(as_distribution(distrax.Laplace(jnp.ones(2), 2.0)))
    np.testing.assert_allclose(log_probs, stats.laplace(1, 2).logpdf(draws).sum(1))


def test_the_density_vanishes_outside_the_support():
    law = as_distribution(dist.Uniform(0.0, 2.0, validate_args=False))
    assert jax.jit(jax.vmap(law.log_prob))(np.array([1.0, 3.0])).tolist() == [-np.log(2), -np.inf]


@pytest.mark.parametrize("value", [np.sin, stats.norm(), dist.Normal, {}, {"a": 1.0}])
def test_other_things_are_refused_by_name(value):
    with pytest.raises(TypeError, match="prior must have sample"):
        as_distribution(value, "prior")
