import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import mcjax
from mcjax.targets import Ising
from mcjax.targets.swendsen_wang import clusters
from mcjax.testing import check_kernel, check_reversibility
from tests.compose.problems import advance, assert_mean


def configurations(model, beta=1.0):
    """Every configuration, its energy per site and its probability."""
    side = model.side
    spins = np.array(list(itertools.product([-1, 1], repeat=side**2))).reshape(-1, side, side)
    bonds = sum(
        spins[:, i, j] * (spins[:, i - 1, j] + spins[:, i, j - 1]) for i in range(side) for j in range(side)
    )
    energy = -model.interaction * bonds - (model.field * spins).sum((1, 2))
    weights = np.exp(-beta * energy / model.temperature)
    return spins, energy / side**2, weights / weights.sum()


def enumerated(model, beta=1.0):
    """The exact mean energy and mean spin."""
    spins, energy, probabilities = configurations(model, beta)
    return np.array([energy, spins.mean((1, 2))]) @ probabilities


def observed(model, spins):
    return np.stack([model.energy(spins), spins.mean((-2, -1))], axis=1)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("method", "interaction", "field"),
    [("flip", 1.0, 0.4), ("heat_bath", -0.7, np.arange(9).reshape(3, 3) / 4)],
)
def test_single_site_sweeps_match_enumeration(method, interaction, field):
    model = Ising(3, 3.0, interaction=interaction, field=field)
    state, _ = advance(model.kernel(method=method), np.ones((3000, 3, 3)), 50)
    assert_mean(observed(model, state.position), enumerated(model))


@pytest.mark.study_but_one
@pytest.mark.parametrize("method", ["checkerboard", "swendsen_wang"])
def test_tempered_sweeps_match_enumeration_at_each_level(method):
    model, betas = Ising(4, 2.2, field=np.triu(np.full((4, 4), 0.1))), [1, 0.7, 0.4]
    state, _ = advance(
        mcjax.ParallelTempering(model.kernel(method=method), betas), np.ones((1500, 4, 4)), 120
    )
    for level, beta in enumerate(betas):
        assert_mean(observed(model, state.replicas.position[:, level]), enumerated(model, beta))


@pytest.mark.parametrize(("temperature", "energy"), [(8.0, -0.2566), (2.0, -1.7456)])
def test_energy_is_onsagers(temperature, energy, float32):
    model = Ising(32, temperature)
    assert model.onsager_energy == pytest.approx(energy, abs=5e-5)
    spins = mcjax.run(model.kernel(), np.ones((24, 32, 32)), 0, num_draws=50, thin=4, burn_in=100).draws
    assert_mean(model.energy(spins).mean(1), model.onsager_energy)
    assert_mean(spins.mean((1, 2, 3)), model.onsager_magnetization)


@pytest.mark.study_but_one
@pytest.mark.parametrize(("side", "interaction", "field"), [(2, 0.6, 0.0), (3, -1.0, np.eye(3) - 0.2)])
def test_swendsen_wang_matches_enumeration_with_double_bonds_or_frustration(
    side, interaction, field, float32
):
    model = Ising(side, 2.5, interaction=interaction, field=field)
    state, _ = advance(model.kernel(method="swendsen_wang"), np.ones((10_000, side, side)), 30)
    assert_mean(observed(model, state.position), enumerated(model))


@pytest.mark.study
def test_the_checks_pass_swendsen_wang_and_catch_bonds_of_half_the_strength():
    model = Ising(3, 3.0, field=0.2)
    spins, _, probabilities = configurations(model)

    def draw(key):
        return jax.random.choice(key, spins, p=probabilities)

    kernel = model.kernel(method="swendsen_wang")
    faulty = Ising(3, 3.0, interaction=0.5, field=0.2).kernel(method="swendsen_wang")  # 1 − exp(−J / T)
    assert check_kernel(kernel, spins[0], 0)
    assert check_reversibility(kernel, draw, 1, num_chains=10_000)
    assert not check_reversibility(faulty, draw, 1, num_chains=10_000)


def test_clusters_are_scipys_connected_components():
    side, rng = 37, np.random.default_rng(0)
    snake = np.zeros((2, side, side), bool)  # one path through every site
    snake[1, :, 1:] = snake[0, 1::2, -1] = snake[0, 2::2, 0] = True
    cases = [
        snake,
        snake[::-1].swapaxes(1, 2),
        *(rng.random(snake.shape) < p for p in (0, 0.3, 0.5, 0.55, 1)),
    ]
    sites = np.arange(side**2).reshape(side, side)
    heads, tails = np.stack([sites, sites]), np.stack([np.roll(sites, 1, 0), np.roll(sites, 1, 1)])
    for bonds, found in zip(cases, jax.jit(jax.vmap(clusters))(np.stack(cases)), strict=True):
        graph = sparse.coo_matrix((bonds[bonds], (heads[bonds], tails[bonds])), (side**2, side**2))
        labels = sparse.csgraph.connected_components(graph, directed=False)[1]
        np.testing.assert_array_equal(found.ravel(), np.unique(labels, return_index=True)[1][labels])


@pytest.mark.study
def test_swendsen_wang_forgets_the_sign_of_an_ordered_lattice_at_once(float32):
    model = Ising(32, 2.0)
    kernel = model.kernel(method="swendsen_wang")
    spins = mcjax.run(kernel, np.ones((24, 32, 32)), 0, num_draws=50, burn_in=40).draws
    assert_mean(model.energy(spins).mean(1), model.onsager_energy)
    assert_mean(np.abs(spins.mean((2, 3))).mean(1), model.onsager_magnetization)
    assert_mean(spins.mean((1, 2, 3)), 0)


def test_coupled_sweeps_give_unbiased_estimates():
    model, up = Ising(4, 3.0, field=0.1), np.ones((4, 4), int)
    plan = {"lag": 10, "burn_in": 0, "num_draws": 10}
    estimate = mcjax.coupling.unbiased(model.kernel(), lambda key: -up, jnp.mean, 0, num_pairs=2000, **plan)
    assert abs(estimate.mean - enumerated(model)[1]) < 4 * estimate.standard_error < abs(estimate.correction)


def test_onsagers_energy_at_the_critical_point():
    assert Ising(4, 2 / np.log(1 + 2**0.5)).onsager_energy == pytest.approx(-(2**0.5))


def test_bad_input():
    with pytest.raises(ValueError, match="even side"):
        Ising(5, 2.0).kernel()
    with pytest.raises(ValueError, match="1 or -1"):
        mcjax.run(Ising(4, 2.0).kernel(), np.zeros((2, 4, 4)), 0)
    with pytest.raises(ValueError, match=r"shape \(4, 4\)"):
        mcjax.run(Ising(4, 2.0).kernel(), np.ones((2, 16)), 0)
    with pytest.raises(ValueError, match="field must be one number"):
        Ising(4, 2.0, field=np.ones(4))
    with pytest.raises(ValueError, match="field=0"):
        Ising(4, 2.0, field=1).onsager_energy  # noqa: B018
