"""Discrete latent sites, against sums over all of their values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import compute_log_probs
from scipy import stats
from scipy.special import logsumexp, softmax

import mcjax
from mcjax.interop import NumPyroModel
from tests.driver.tools import compilations
from tests.interop.means import assert_mean

Y = np.array([0.3, 1.9, -0.4, 1.1, 0.8, 2.5])
MOVES = np.array([[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]])
SEEN = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 1], [0, 0, 0]])


def slope():
    return numpyro.sample("b", dist.Normal(0.5, 1.0))


def mixture(y=Y[:4]):
    b = slope()
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample("z", dist.Categorical(MOVES[1]))
        numpyro.sample("y", dist.Normal(b * jnp.array([-1.0, 1.0, 3.0])[z], 0.7), obs=y)


def vector_mixture():
    b, z = slope(), numpyro.sample("z", dist.Bernoulli(0.3).expand([3]))
    factors = jnp.array([[[1, 0], [0.5, 1]], [[2, 0], [-1, 0.5]]])
    numpyro.sample("y", dist.MultivariateNormal(b * z[:, None], scale_tril=factors[z]), obs=Y.reshape(3, 2))


def two_in_a_cell():
    b, u = slope(), numpyro.sample("u", dist.Bernoulli(0.3).expand([2]))
    z = numpyro.sample("z", dist.Categorical(jnp.asarray(MOVES)[u]))
    numpyro.sample("y", dist.Normal(b * z - u), obs=Y.reshape(3, 2))


def long_format():
    b, z = slope(), numpyro.sample("z", dist.Bernoulli(0.3).expand([4]))
    means = jnp.concatenate([b * z[np.array([2, 0, 2, 3, 0])], b[None]])
    numpyro.sample("y", dist.Normal(means), obs=Y)


def occupancy():
    b, z = slope(), numpyro.sample("z", dist.Bernoulli(0.6).expand([4, 1]))
    numpyro.sample("y", dist.Poisson(z * jnp.exp(b)), obs=SEEN)


def hidden_markov():
    b = slope()

    def step(last, y):
        z = numpyro.sample("z", dist.Categorical(jnp.asarray(MOVES)[last]))
        numpyro.sample("y", dist.Normal(b * z + 0.2 * last), obs=y)
        return z, None

    scan(step, 0, Y[:4])


def markov_chains():
    b = slope()

    def step(last, y):
        with numpyro.plate("series", 2):
            z = numpyro.sample("z", dist.Bernoulli(0.2 + 0.5 * last))
            numpyro.sample("y", dist.Normal(b * z), obs=y)
        return z, None

    scan(step, jnp.array([0, 1]), Y.reshape(3, 2))


def change_point():
    b, z = slope(), numpyro.sample("z", dist.DiscreteUniform(2, 5))
    numpyro.sample("y", dist.Normal(jnp.where(np.arange(6) < z, 0, b)), obs=Y)


def ring():
    b, z = slope(), numpyro.sample("z", dist.Bernoulli(0.4).expand([6]))
    numpyro.sample("y", dist.Normal(b * z * jnp.roll(z, 1)), obs=Y)


BINARY, THREE = range(2), range(3)
SUMMED = {
    mixture: {"z": ((4,), THREE)},
    vector_mixture: {"z": ((3,), BINARY)},
    two_in_a_cell: {"u": ((2,), BINARY), "z": ((2,), THREE)},
    long_format: {"z": ((4,), BINARY)},
    occupancy: {"z": ((4, 1), BINARY)},
    hidden_markov: {"z": ((4,), THREE)},
    markov_chains: {"z": ((3, 2), BINARY)},
    change_point: {"z": ((), range(2, 6))},
    ring: {"z": ((6,), BINARY)},
}


def flattened(values, sites):
    return np.column_stack([np.reshape(values[name], (len(values[name]), -1)) for name in sites])


def every_value(sites):
    ranges = [values for shape, values in sites.values() for _ in np.ndindex(shape)]
    columns = iter(np.array(list(itertools.product(*ranges))).T)
    return {
        name: np.column_stack([next(columns) for _ in np.ndindex(shape)]).reshape(-1, *shape)
        for name, (shape, _) in sites.items()
    }


def every_term(model, values, b):
    """As (slope, value, term), with the observations' first."""

    def terms(value, b):
        found = compute_log_probs(model, (), {}, value | {"b": b}, sum_log_prob=False)[0]
        return jnp.concatenate([found.pop("y").ravel(), *map(jnp.ravel, found.values())])

    with numpyro.validation_enabled(False):
        return np.asarray(jax.jit(jax.vmap(jax.vmap(terms, (0, None)), (None, 0)))(values, np.asarray(b)))


@pytest.mark.study_but_one
@pytest.mark.parametrize("model", SUMMED, ids=lambda model: model.__name__)
def test_the_sum_its_gradient_the_draws_and_the_left_out_density(model):
    posterior, values, step = NumPyroModel(model), every_value(SUMMED[model]), 1e-5
    assert list(posterior.position) == ["b"]
    assert posterior._summed.num_evaluations <= (64 if model is ring else 9)
    terms, before, after = every_term(model, values, [0.8, 0.8 - step, 0.8 + step])
    total = logsumexp(terms.sum(1))
    value, gradient = jax.jit(jax.value_and_grad(posterior))({"b": 0.8})
    assert value == pytest.approx(total)
    difference = logsumexp(after.sum(1)) - logsumexp(before.sum(1))
    assert gradient["b"] == pytest.approx(difference / (2 * step), rel=1e-6)

    draws = posterior.constrain({"b": 0.8 + 1e-12 * np.arange(20_000)})
    rows = {tuple(row): i for i, row in enumerate(flattened(values, SUMMED[model]))}
    counts = np.bincount([rows[tuple(row)] for row in flattened(draws, SUMMED[model])], minlength=len(rows))
    expected = 20_000 * softmax(terms.sum(1))
    assert not counts[expected == 0].any()
    pooled = np.where(expected < 10, expected.argmax(), np.arange(len(rows)))
    counts, expected = (np.bincount(pooled, x)[np.unique(pooled)] for x in (counts, expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-4

    found = jax.jit(posterior._log_likelihood)(jax.tree.map(lambda x: x[0], draws))["y"].ravel()
    without = [logsumexp(np.delete(terms, i, 1).sum(1)) for i in range(found.size)]
    np.testing.assert_allclose(found, total - np.array(without), atol=1e-6)


def assert_posterior(result, model, sites):
    grid, values = np.linspace(-5, 6, 221), every_value(sites)
    weights = softmax(every_term(model, values, grid).sum(2))
    assert_mean(result.draws["b"], weights.sum(1) @ grid)
    for name, value in values.items():
        assert result.draws[name].dtype.kind == "i"
        first = value.reshape(len(value), -1)[:, 0]
        drawn = result.draws[name].reshape(*result.draws["b"].shape, -1)[..., 0]
        assert_mean(1.0 * drawn, weights.sum(0) @ first)
        assert_mean(drawn * result.draws["b"], grid @ weights @ first)


@pytest.mark.study
def test_sample_gives_the_summed_sites_and_new_data_compile_nothing(float32):
    posterior = NumPyroModel(mixture, Y[2:])
    mcjax.sample(posterior, posterior.position, 0, num_draws=300, reparameterise=False)
    with compilations() as seen:
        posterior = NumPyroModel(mixture, Y[:4])
        result = mcjax.sample(posterior, posterior.position, 0, num_draws=300, reparameterise=False)
    assert not seen
    assert_posterior(result, mixture, SUMMED[mixture])


def test_data_may_be_traced():
    def level(y):
        return NumPyroModel(mixture, y)({"b": 0.8})

    def closed_over(y):
        return NumPyroModel(lambda: mixture(y)).position

    exact = logsumexp(every_term(mixture, every_value(SUMMED[mixture]), [0.8]).sum(2))
    assert jax.jit(level)(Y[:4]) == pytest.approx(exact)
    assert set(jax.eval_shape(closed_over, Y[:4])) == {"b", "z"}


def selection():
    b, z = slope(), numpyro.sample("z", dist.Bernoulli(0.3).expand([9]))
    numpyro.sample("y", dist.Normal(b * np.cos(np.outer(np.arange(6), np.arange(9))) @ z), obs=Y)


def count_and_mixture():
    b, n = slope(), numpyro.sample("n", dist.Poisson(9.0))
    numpyro.sample("caught", dist.Binomial(n, 0.6), obs=7)
    z = numpyro.sample("z", dist.Bernoulli(0.3).expand([3]))
    numpyro.sample("y", dist.Normal(b * z + n / 10), obs=Y[:3])


@pytest.mark.parametrize(
    ("model", "sites", "held"),
    [
        (selection, {"z": ((9,), BINARY)}, {"b", "z"}),
        pytest.param(
            count_and_mixture,
            {"n": ((), range(7, 40)), "z": ((3,), BINARY)},
            {"b", "n"},
            marks=pytest.mark.study,
        ),
    ],
    ids=["selection", "count"],
)
def test_gibbs_steps_move_what_cannot_be_summed(model, sites, held, float32):
    posterior = NumPyroModel(model)
    assert set(posterior.position) == held
    result = mcjax.sample(posterior, posterior.position, 0, num_draws=500)
    assert_posterior(result, model, sites)
    assert "lp" in result.to_arviz()["sample_stats"]
    for option in {"reparameterise": True}, {"method": "laps"}:
        with pytest.raises(ValueError, match="needs a smooth density"):
            mcjax.sample(posterior, posterior.position, 0, **option)


def abundance():
    b, n = slope(), numpyro.sample("n", dist.Poisson(np.array([4.0, 2.0])))
    numpyro.sample("y", dist.Binomial(n, jax.nn.sigmoid(b)), obs=np.array([[3, 0], [5, 1], [2, 0]]))


@pytest.mark.study
def test_independent_counts_move_at_once():
    posterior = NumPyroModel(abundance)
    result = mcjax.sample(posterior, posterior.position, 0, num_draws=400, thin=4)
    assert list(result.kernel.kernels[1].levels) == ["n"]
    assert_posterior(result, abundance, {"n": ((2,), range(25))})


def integers():
    numpyro.sample("coin", dist.Bernoulli(0.5))
    numpyro.sample("kind", dist.Categorical(MOVES[2]))
    numpyro.sample("few", dist.Poisson(0.7))
    numpyro.sample("many", dist.Poisson(30_000.0))


@pytest.mark.study
def test_a_model_of_integers_alone():
    posterior = NumPyroModel(integers)
    draws = mcjax.sample(posterior, posterior.position, 0, num_draws=500, thin=4).draws
    exact = {"coin": 0.5, "kind": 1.3, "few": 0.7, "many": 30_000}
    jax.tree.map(lambda x, mean: assert_mean(1.0 * x, mean), draws, exact)
    assert_mean(1.0 * (draws["coin"][:, 1:] == draws["coin"][:, :-1]), 0.5)
    assert_mean((draws["many"] - 30_000.0) ** 2, 30_000)


@pytest.mark.study
def test_the_density_gives_every_integer_its_mass_so_any_kernel_may_move_it():
    posterior = NumPyroModel(lambda: numpyro.sample("kind", dist.Categorical(MOVES[2])))
    points = {"kind": np.arange(-8, 10, 1e-3) + 5e-4}
    masses = np.bincount(posterior.constrain(points)["kind"], 1e-3 * np.exp(jax.vmap(posterior)(points)))
    np.testing.assert_allclose(masses, MOVES[2], rtol=1e-4)
