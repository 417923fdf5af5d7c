"""The six basic kernels against closed forms and quadrature, through `run`."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import mcjax
from tests.mcmc.cases import METRIC, assert_mean, draw_skewed, exact_draws, skewed, walk

each_skewed = jax.jit(jax.vmap(skewed))
LOW_RANK = mcjax.Metric.low_rank([0.5, 2.0], [[0.6], [0.8]], [3.0])


def drift(x, key):
    return 0.5 * x + 0.7 + 1.5 * jax.random.normal(key, x.shape)


def drift_logdensity(y, x):
    return -jnp.sum((y - 0.5 * x - 0.7) ** 2) / 4.5


EXACT = {
    "metropolis": mcjax.MetropolisHastings(skewed, drift, drift_logdensity),
    "barker": mcjax.MetropolisHastings(skewed, drift, drift_logdensity, rule="barker"),
    "uniform walk": mcjax.RandomWalk(skewed, [2.0, 3.0], increments="uniform"),
    "student walk": mcjax.RandomWalk(skewed, 1.0, increments="student_t", metric=[1.0, 2.0]),
    "mala": mcjax.MALA(skewed, 0.5, metric=LOW_RANK),
    "hmc": mcjax.HMC(skewed, 0.9, 3, metric=METRIC, jitter=0.5, integrator=mcjax.Leapfrog(1.0)),
    "nuts": mcjax.NUTS(skewed, 0.7, metric=LOW_RANK, max_depth=3),
}


@pytest.fixture(scope="module")
def starts():
    return exact_draws(draw_skewed, 30_000)


@pytest.mark.study_but_one
@pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")  # the steps are long, to make errors show
@pytest.mark.parametrize("name", EXACT)
def test_a_skewed_target_stays_invariant(name, starts):
    result = mcjax.run(EXACT[name], starts, 1, num_draws=1, thin=12)
    x = result.draws[:, 0]
    assert np.corrcoef(x[:, 0], starts[:, 0])[0, 1] < 0.5
    assert stats.kstest(np.exp(x[:, 0]), "expon").pvalue > 1e-3
    assert stats.kstest(x[:, 1] - x[:, 0] / 2, "norm").pvalue > 1e-3
    np.testing.assert_allclose(result.state.logdensity, each_skewed(x), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "rule"), [("metropolis", lambda r: np.minimum(r, 1)), ("barker", lambda r: r / (1 + r))]
)
def test_the_acceptance_probability_is_the_rules(name, rule, starts):
    result = mcjax.run(EXACT[name], starts, 1, num_draws=1)
    moved = result.info.accepted[:, 0]
    x, y = starts[moved].T, result.draws[moved, 0].T
    log_q = stats.norm.logpdf(x, 0.5 * y + 0.7, 1.5).sum(0) - stats.norm.logpdf(y, 0.5 * x + 0.7, 1.5).sum(0)
    np.testing.assert_allclose(
        result.info.acceptance_probability[moved, 0],
        rule(np.exp(each_skewed(y.T) - each_skewed(x.T) + log_q)),
    )


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("steps", "law"),
    [("gaussian", stats.norm()), ("uniform", stats.uniform(-1, 2)), ("student_t", stats.t(3))],
)
def test_random_walk_steps_have_their_stated_law(steps, law):
    kernel = mcjax.RandomWalk(lambda x: 0, 3.0, increments=steps, metric=4.0)
    assert (
        stats.kstest(mcjax.run(kernel, np.zeros(20_000), 0, num_draws=1).draws[:, 0] / 6, law.cdf).pvalue
        > 1e-3
    )


def test_ula_has_exactly_its_known_bias():
    precision, h = np.array([[2.0, 0.7], [0.7, 1.0]]), 0.4
    kernel = mcjax.ULA(lambda x: -(x - 1) @ precision @ (x - 1) / 2, h)
    x = mcjax.run(kernel, np.zeros((2000, 2)), 0, num_draws=200, burn_in=100).draws - 1
    products = x[..., None] * x[..., None, :]
    assert_mean(products, np.linalg.inv(precision - h * precision @ precision / 2))
    with pytest.raises(AssertionError):
        assert_mean(products, np.linalg.inv(precision))


@pytest.mark.study
def test_nuts_turns_after_half_an_orbit_even_between_subtrees():
    # Seven of these steps fall just short of half an orbit, and fifteen pass a whole one.
    kernel = mcjax.NUTS(lambda x: -x @ x / 2, 2 * np.sin(0.43 / 2), integrator=mcjax.Leapfrog(1.0))
    info = mcjax.run(kernel, np.random.default_rng(0).normal(size=(16, 300)), 0, num_draws=20).info
    assert set(np.unique(info.tree_depth)) <= {3, 4}
    np.testing.assert_allclose(info.acceptance_probability, 1, atol=1e-9)


def test_nuts_draws_each_point_of_a_tree_with_its_exact_chance():
    """A stand-in integrator visits the integers with a constant momentum, so no tree of depth 2 turns."""
    masses = np.array([0.2, 0.05, 0.5, 1, 0.1, 0.3, 0.02])  # from −3 to 3

    def shift(hamiltonian, point, step_size):
        return hamiltonian.at(point.position + step_size, point.momentum)

    expected = np.zeros(7)
    for first, second in itertools.product([-1, 1], repeat=2):
        old = 3 + np.array([0, first])
        new = (old.max() if second > 0 else old.min()) + second * np.array([1, 2])
        moves, jumps = min(1, masses[old[1]]), min(1, masses[new].sum() / masses[old].sum())
        expected[old] += (1 - jumps) * np.array([1 - moves, moves]) / 4
        expected[new] += jumps * masses[new] / masses[new].sum() / 4
    kernel = mcjax.NUTS(lambda x: jnp.log(masses)[x.astype(int) + 3], 1.0, max_depth=2, integrator=shift)
    assert_mean(walk(kernel, np.zeros(40_000), 1).draws[..., None] == np.arange(-3, 4), expected)


def test_nuts_flags_a_tree_that_is_cut_short(starts):
    with pytest.warns(mcjax.SamplingWarning, match="max_depth"):
        info = mcjax.run(dataclasses.replace(EXACT["nuts"], step_size=1e-4), starts, 0, num_draws=1).info
    assert info.exhausted.mean() > 0.99
    assert info.num_gradients.max() == 7


def faulty(fault, x):
    """A standard normal whose density (fault 0, 1) or gradient (2, 3) breaks beyond 1."""
    beyond = x > 1
    value = jnp.where(beyond, jnp.array([jnp.nan, jnp.inf, 0, 0])[fault], 0)
    kink = jnp.where(
        beyond & (fault >= 2), (x - jax.lax.stop_gradient(x)) * jnp.where(fault == 2, 0.0, 1.0), 1
    )
    return -(x**2) / 2 + value + jnp.sqrt(kink) - kink


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("make", "faults"),
    [
        (lambda f: mcjax.RandomWalk(f, 1.0), 2),
        (lambda f: mcjax.MALA(f, 0.5), 4),
        (lambda f: mcjax.ULA(f, 0.01), 4),
        (lambda f: mcjax.HMC(f, 0.5, 2), 4),
        (lambda f: mcjax.NUTS(f, 0.5), 4),
    ],
)
def test_a_broken_proposal_is_rejected_counted_and_reported(make, faults):
    truth = stats.truncnorm(-np.inf, 1)
    for fault in range(faults):
        kernel = make(Partial(faulty, fault))
        with pytest.warns(mcjax.SamplingWarning) as caught:
            result = mcjax.run(kernel, truth.rvs(2000, random_state=0), 0, num_draws=20)
        assert any("NaN or infinite" in str(warning.message) for warning in caught)
        assert result.counts["nonfinite"].sum() == result.info.nonfinite.sum() > 0
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state))
        assert result.draws.max() <= 1
        if not isinstance(kernel, mcjax.ULA):
            assert_mean(result.draws, truth.mean())


def test_the_edge_of_the_support_is_no_fault():
    kernel = mcjax.MALA(lambda x: jnp.where(x > 0, jnp.log(x) - x, -jnp.inf), 1.0)
    assert_mean(mcjax.run(kernel, stats.gamma(2).rvs(2000, random_state=0), 0, num_draws=20).draws, 2)


def test_step_sizes_can_be_mapped_over():
    def acceptance(kernel):
        _, trace = mcjax.scan(kernel, kernel.init(np.zeros(2), 0), 0, 300)
        return trace.info.acceptance_probability.mean()

    kernels = jax.vmap(lambda h: mcjax.MALA(skewed, h))(np.array([0.01, 0.5, 5.0]))
    assert np.all(np.diff(jax.jit(jax.vmap(acceptance))(kernels)) < 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcjax.MALA(skewed, 0), "step_size"),
        (lambda: mcjax.ULA(skewed, -1.0), "step_size"),
        (lambda: mcjax.NUTS(skewed, np.nan), "step_size"),
        (lambda: mcjax.NUTS(skewed, 0.1, max_depth=0), "max_depth"),
        (lambda: mcjax.HMC(skewed, 0.1, 0), "num_leapfrog"),
        (lambda: mcjax.HMC(skewed, 0.1, 2.5), "num_leapfrog"),
        (lambda: mcjax.HMC(skewed, 0.1, 2, jitter=2), "jitter"),
        (lambda: mcjax.RandomWalk(skewed, [1, 0]), "scale"),
        (lambda: mcjax.RandomWalk(skewed, [1, 1, 1]).init([0, 0], 0), "scale has 3"),
        (lambda: mcjax.RandomWalk(skewed, 1, increments="cauchy"), "increments"),
        (lambda: mcjax.MALA(0.1, skewed), "logdensity"),
        (lambda: mcjax.MALA(skewed, [0.1, 0.2]).init([0, 0], 0), "step_size must be one number"),
        (lambda: mcjax.MALA(skewed, 0.1).init(jnp.array([0, 0]), 0), "integer array"),
        (lambda: dataclasses.replace(EXACT["mala"], step_size=0), "step_size"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
