import itertools
import math

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mcjax
from mcjax import finite
from tests.finite.chains import METRO, METRO_LAW, PERIODIC_METRO, fit, random_matrix

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
sizes = st.integers(2, 7)
TWO_BLOCKS = np.kron(np.eye(2), np.full((2, 2), 0.5))


def test_metro():
    assert_allclose(finite.stationary_law(METRO), METRO_LAW, rtol=1e-14)
    assert finite.is_irreducible(METRO) and finite.is_reversible(METRO) and finite.period(METRO) == 1
    assert_allclose(finite.n_step_law(METRO, 100)[0], [0.1546, 0.1530, 0.2319, 0.3063, 0.1541], atol=5e-5)
    assert_allclose(finite.n_step_law(METRO, 10**15, initial=1), METRO_LAW, rtol=1e-12)
    assert finite.spectral_gap(METRO) == pytest.approx(1 - 0.946, abs=5e-4)
    assert finite.spectral_gap(METRO, absolute=False) == pytest.approx(1 - 0.551, abs=5e-4)


def test_laziness_cures_a_period():
    cured = finite.lazy(PERIODIC_METRO)
    assert (finite.period(PERIODIC_METRO), finite.period(cured)) == (2, 1)
    assert_allclose([finite.stationary_law(m) * 12 for m in (PERIODIC_METRO, cured)], [[2, 2, 3, 4, 1]] * 2)
    assert finite.spectral_gap(PERIODIC_METRO) == 0
    assert finite.spectral_gap(cured) == pytest.approx(1 - 0.6768, abs=5e-5)
    with pytest.raises(ValueError, match="period 2: use lazy"):
        finite.mixing_time(PERIODIC_METRO)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.1), (0.9, 0.8), (1e-9, 3e-9)])
def test_two_states_in_closed_form(a, b):
    matrix, law, rate = [[1 - a, a], [b, 1 - b]], np.array([b, a]) / (a + b), 1 - a - b
    assert_allclose(finite.stationary_law(matrix), law, rtol=1e-13)
    assert_allclose(finite.total_variation_curve(matrix, 6, initial=0), law[1] * abs(rate) ** np.arange(7))
    assert_allclose(
        finite.asymptotic_variance(matrix, [0, 1]), law.prod() * (2 - a - b) / (a + b), rtol=1e-12
    )
    steps = math.ceil(math.log(0.01 / law.max()) / math.log(abs(rate)))
    assert finite.mixing_time(matrix, tolerance=0.01) == pytest.approx(steps, rel=1e-6)


def test_tiny_probabilities_keep_their_relative_accuracy():
    matrix = finite.birth_death(np.full(199, 0.05), np.full(199, 0.5))
    assert_allclose(finite.stationary_law(matrix), 0.9 * 0.1 ** np.arange(200), rtol=1e-11)
    assert finite.spectral_gap(matrix) == pytest.approx(0.55 - 2 * 0.025**0.5 * math.cos(math.pi / 200))
    steep = finite.stationary_law(finite.birth_death(np.full(399, 0.5), np.full(399, 0.05)))
    assert steep[-1] == pytest.approx(0.9)


def test_a_large_dense_chain_is_stationary():
    matrix = random_matrix(np.random.default_rng(0), 150)
    law = finite.stationary_law(matrix)
    assert_allclose(law @ matrix, law, rtol=1e-12)
    assert not finite.is_reversible(matrix)


@given(rngs, sizes)
def test_classes_agree_with_the_powers_of_the_matrix(rng, size):
    matrix = random_matrix(rng, size, sparsity=0.9)
    powers = np.array([np.linalg.matrix_power(matrix, n) > 0 for n in range(3 * size + 1)])
    reach, classes = powers.any(0), finite.communicating_classes(matrix)
    assert sorted(np.concatenate([c.states for c in classes])) == list(range(size))
    for states, closed, period in classes:
        i = states[0]
        assert list(states) == list(np.flatnonzero(reach[i] & reach[:, i]))
        assert closed == (reach[i].sum() == len(states))
        assert period == np.gcd.reduce(np.flatnonzero(powers[:, i, i]))
    assert sum(c.closed for c in classes) == size - np.linalg.matrix_rank(np.eye(size) - matrix, tol=1e-10)


@given(rngs, sizes)
def test_the_long_run_of_a_reducible_chain_follows_its_start(rng, size):
    matrix = random_matrix(rng, size + 2, sparsity=0.6)
    matrix[:2] = np.eye(size + 2)[:2]
    limit, law = finite.n_step_law(finite.lazy(matrix), 2**40), rng.dirichlet(np.ones(size + 2))
    assert_allclose(finite.stationary_law(matrix, initial=law), law @ limit, atol=1e-12)
    assert_allclose(finite.stationary_law(matrix, initial=size), limit[size], atol=1e-12)


@given(rngs, sizes, st.floats(0.001, 0.9))
def test_mixing_time_is_where_the_curve_crosses(rng, size, tolerance):
    matrix = finite.lazy(random_matrix(rng, size), holding=0.9)
    for initial in (None, 1, rng.dirichlet(np.ones(size))):
        time = finite.mixing_time(matrix, tolerance=tolerance, initial=initial)
        curve = finite.total_variation_curve(matrix, time, initial=initial)
        assert curve[-1] <= tolerance and (curve[:-1] > tolerance).all()
        law = finite.n_step_law(matrix, time, initial=initial)
        assert_allclose(
            finite.total_variation(law, finite.stationary_law(matrix)).max(), curve[-1], atol=1e-13
        )


@given(rngs, sizes)
def test_asymptotic_variance_is_the_sum_of_autocovariances(rng, size):
    matrix, values = finite.lazy(random_matrix(rng, size), holding=0.3), rng.normal(size=(size, 2))
    law = finite.stationary_law(matrix)
    f = values - law @ values
    covariances = [law @ (f * (np.linalg.matrix_power(matrix, n) @ f)) for n in range(500)]
    assert_allclose(
        finite.asymptotic_variance(matrix, values), 2 * sum(covariances) - covariances[0], rtol=1e-8
    )


def test_a_rotation_has_no_variance_and_no_balance():
    rotation = np.roll(np.eye(3), 1, axis=1)
    assert finite.asymptotic_variance(rotation, [1, 5, 2]) == pytest.approx(0, abs=1e-14)
    assert not finite.is_reversible(rotation) and finite.period(rotation) == 3
    assert finite.spectral_gap(finite.lazy(rotation)) == pytest.approx(0.5)


@given(rngs, sizes)
def test_metropolis_and_barker_follow_their_definitions_and_peskuns_order(rng, size):
    weights, proposal, values = (
        rng.exponential(size=size),
        random_matrix(rng, size),
        rng.normal(size=(size, 5)),
    )
    metropolis = finite.metropolis_hastings_matrix(weights, proposal)
    barker = finite.metropolis_hastings_matrix(weights, proposal, rule="barker")
    for i, j in itertools.permutations(range(size), 2):
        ratio = weights[j] * proposal[j, i] / (weights[i] * proposal[i, j])
        assert metropolis[i, j] == pytest.approx(proposal[i, j] * min(1, ratio))
        assert barker[i, j] == pytest.approx(proposal[i, j] * ratio / (1 + ratio))
    law = weights / weights.sum()
    assert finite.is_reversible(metropolis, law=law) and finite.is_reversible(barker, law=law)
    low, high = (finite.asymptotic_variance(matrix, values) for matrix in (metropolis, barker))
    assert (low < high).all() and (high <= 2 * low + law @ (values - law @ values) ** 2).all()


@given(rngs, sizes)
def test_mixing_proposals_beats_mixing_kernels(rng, size):
    weights, values = rng.exponential(size=size), rng.normal(size=(size, 5))
    proposals = [random_matrix(rng, size) for _ in range(2)]
    of_proposals = finite.metropolis_hastings_matrix(weights, np.mean(proposals, axis=0))
    of_kernels = np.mean([finite.metropolis_hastings_matrix(weights, each) for each in proposals], axis=0)
    low, high = (finite.asymptotic_variance(matrix, values) for matrix in (of_proposals, of_kernels))
    assert (low <= high * (1 + 1e-9)).all()


def test_states_of_weight_zero_are_transient():
    matrix = finite.metropolis_hastings_matrix([0, 1, 3], np.full((3, 3), 1 / 3))
    assert_allclose(finite.stationary_law(matrix), [0, 0.25, 0.75])
    assert finite.total_variation_curve(matrix, 60)[-1] < 1e-12


@given(rngs)
def test_gibbs_keeps_its_law_and_metropolizing_helps(rng):
    weights, values = rng.exponential(size=(3, 2, 4)), rng.normal(size=(24, 5))
    law = weights.ravel() / weights.sum()
    for order, metropolized in itertools.product(
        ["random", "fixed", "palindromic", "permuted"], [False, True]
    ):
        matrix = finite.gibbs_matrix(weights, order=order, metropolized=metropolized)
        assert_allclose(finite.stationary_law(matrix), law)
        assert finite.is_reversible(matrix) == (order != "fixed")
    plain, moving = (
        finite.gibbs_matrix(weights, order="random", metropolized=flag) for flag in (False, True)
    )
    assert (finite.asymptotic_variance(moving, values) < finite.asymptotic_variance(plain, values)).all()
    one = finite.gibbs_matrix(weights, order=[1])
    assert_allclose(one @ one, one)
    sweeps = [finite.gibbs_matrix(weights, order=axes) for axes in itertools.permutations(range(3))]
    assert_allclose(finite.gibbs_matrix(weights, order="permuted"), np.mean(sweeps, axis=0))


def test_a_systematic_scan_on_three_corners():
    corners = [1, 0, 2]  # (0, 1), (0, 0) and (1, 0)
    matrix = finite.gibbs_matrix([[1, 1], [1, 0]], order=[1, 0])[np.ix_(corners, corners)]
    assert_allclose(matrix * 4, [[2, 1, 1], [2, 1, 1], [0, 2, 2]])


def test_a_walk_on_a_graph_visits_by_degree():
    adjacency = METRO_LAW[:, None] * METRO * 13
    for form in (adjacency, scipy.sparse.csr_array(adjacency), pd.DataFrame(adjacency), adjacency.tolist()):
        assert_allclose(finite.graph_walk(form), METRO)
    assert_allclose(finite.stationary_law(METRO.astype(np.float32)), METRO_LAW, rtol=1e-6)


@pytest.mark.parametrize(
    "question",
    [
        finite.stationary_law,
        finite.period,
        finite.mixing_time,
        finite.is_reversible,
        lambda matrix: finite.total_variation_curve(matrix, 3),
        lambda matrix: finite.asymptotic_variance(matrix, np.arange(4)),
        finite.MarkovChain,
        finite.lazy,
    ],
)
def test_reducible_and_transposed_matrices_are_named(question):
    with pytest.raises(ValueError, match="column-stochastic.*transpose"):
        question(METRO.T)
    if question not in (finite.MarkovChain, finite.lazy):
        with pytest.raises(finite.ReducibleChainError, match="2 communicating classes"):
            question(TWO_BLOCKS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finite.period([[0.5, 0.4], [0.2, 0.8]]), "row 0 sums to 0.9"),
        (lambda: finite.period([[1.5, -0.5], [0, 1]]), "negative"),
        (lambda: finite.period([[np.nan, 1], [0, 1]]), "NaN"),
        (lambda: finite.period([[1, 0]]), "square"),
        (lambda: finite.period([[1], [0, 1]]), "rows of one length"),
        (lambda: jax.eval_shape(finite.period, METRO), "outside jit"),
        (lambda: finite.n_step_law(METRO, 1, initial=5), "from 0 to 4"),
        (lambda: finite.n_step_law(METRO, 1, initial=[1, 1, 0, 0, 0]), "initial must sum to one"),
        (lambda: finite.asymptotic_variance(METRO, [1, 2]), "each of the 5 states"),
        (lambda: finite.graph_walk([[0, 1], [0, 0]]), "vertex 1"),
        (lambda: finite.birth_death([0.6, 0.6], [0.6, 0.6]), "state 1"),
        (lambda: finite.gibbs_matrix(np.zeros((2, 2))), "all zero"),
        (lambda: finite.gibbs_matrix(np.ones((2, 2)), order=[2]), "order must list axes"),
        (lambda: mcjax.ParallelTempering(finite.MarkovChain(METRO), [1, 0.5]), "one fixed matrix"),
        (lambda: finite.MarkovChain(METRO).init(5, 0), "from 0 to 4"),
        (lambda: finite.MarkovChain(METRO).init(1.0, 0), "integer"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_kernel_simulates_its_matrix(float32):
    draws = mcjax.run(finite.MarkovChain(METRO), np.zeros(2000, int), 0, num_draws=30).draws
    for state, row in enumerate(METRO):
        assert fit(draws[:, 1:][draws[:, :-1] == state], row) > 1e-4
    assert fit(draws[:, 4], finite.n_step_law(METRO, 5, initial=0)) > 1e-4


def test_the_kernel_flags_what_it_could_not_check():
    @jax.jit
    def flagged(matrix, position):
        kernel = finite.MarkovChain(matrix)
        return kernel(kernel.init(position, 0), jax.random.key(0))[1].nonfinite

    assert [bool(flagged(*case)) for case in [(METRO, 3), (METRO, 7), (METRO.T, 3)]] == [False, True, True]
