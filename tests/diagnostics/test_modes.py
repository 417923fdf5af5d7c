"""Exact draws of known mixtures, in the right proportions and in wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from mcjax.diagnostics.modes import jackknife_error, weigh_modes

TOTAL, REPLICATES = 1200, 12
EVEN = np.zeros(TOTAL, np.float32)


def two_modes(mass, centre, width, x):
    """Of a log-gamma law in each coordinate, which is skewed."""

    def log_gamma(z):
        return jnp.sum(4 * z - jnp.exp(jnp.minimum(z, 20)))

    narrow = jnp.log(mass) + log_gamma((x - centre) / width) - len(x) * jnp.log(width)
    return 100 + jnp.logaddexp(jnp.log1p(-mass) + log_gamma(x), narrow)


def scattered(dimension):
    return np.random.default_rng(1).uniform(-2, 12, (200, dimension)).astype(np.float32)


def weigh(mass, count, dimension, centre=8.0, width=0.2, seed=0):
    rng = np.random.default_rng(seed)
    draws = np.log(rng.gamma(4, size=(TOTAL, dimension)))
    narrow = rng.permutation(TOTAL) < count
    draws[narrow] = centre + width * draws[narrow]
    density = Partial(two_modes, *np.float32([mass, centre, width]))
    modes = weigh_modes(density, np.float32(draws), EVEN, REPLICATES, scattered(dimension))
    return modes, modes and (modes.shares + modes.shifts)[np.unique(modes.regions[narrow])].sum()


@pytest.mark.study
@pytest.mark.parametrize("dimension", [2, 20])
def test_the_density_gives_the_weight_whatever_the_draws_hold(float32, dimension):
    for centre, width in [(8.0, 0.2), (1.3, 0.01)]:  # apart, and a spike on a slab
        for count in [1, 5, 40, 200, 900]:
            modes, due = weigh(0.4, count, dimension, centre, width)
            assert modes.doubtful and "holds" in modes.describe()
            assert due == pytest.approx(0.4, abs=0.15 if count < 200 else 0.05)
        for seed in range(5):
            assert not weigh(0.4, 480, dimension, centre, width, seed)[0].doubtful
    assert not weigh(0.002, 2, dimension)[0].doubtful  # a minor mode has few draws by right
    assert weigh(0.0, 0, dimension, width=1.0)[0] is None


@pytest.mark.study
def test_a_mode_without_draws_is_found_by_climbing_and_weighed(float32):
    for centre, width in [(8.0, 0.5), (np.log(4) * 0.99, 0.01)]:
        modes, _ = weigh(0.4, 0, 2, centre, width)
        assert "miss a mode" in modes.describe()
        assert modes.shifts[modes.shares == 0].sum() == pytest.approx(0.4, abs=0.1)
        assert modes.log_shortfall == pytest.approx(-np.log(0.6), abs=0.15)
    assert not weigh(0.001, 0, 2, 8.0, 0.5)[0].doubtful


def curved(kind, x):
    scale = jnp.where(kind == 0, jnp.exp(1.5 * x[0]), 1)
    rest = (x[1:] - jnp.where(kind == 1, 2 * x[0] ** 2, 0)) / scale
    return jnp.where(
        kind == 2, -jnp.log1p(x**2).sum(), -(x[0] ** 2 + rest @ rest) / 2 - len(rest) * jnp.log(scale)
    )


@pytest.mark.study
@pytest.mark.parametrize("kind", range(3), ids=["funnel", "banana", "cauchy"])
def test_one_awkward_mode_raises_no_alarm(float32, kind):
    for seed in range(20):
        x = (stats.cauchy if kind == 2 else stats.norm).rvs(size=(TOTAL, 5), random_state=seed)
        if kind == 0:
            x[:, 1:] *= np.exp(1.5 * x[:, :1])
        x[:, 1:] += 2 * x[:, :1] ** 2 * (kind == 1)
        modes = weigh_modes(Partial(curved, np.int32(kind)), np.float32(x), EVEN, REPLICATES, scattered(5))
        assert np.count_nonzero(modes.shares) > 1 and not modes.doubtful


def test_it_traces_a_pytree_under_strict_promotion():
    def density(position):
        return two_modes(np.float32(0.4), np.float32(8), np.float32(0.2), position["x"]) - position["y"] ** 2

    draws = {"x": np.ones((TOTAL, 3), np.float32), "y": EVEN}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(lambda draws: weigh_modes(density, draws, EVEN, REPLICATES, draws), draws)
    assert shapes.shifts.dtype == np.float32


def test_the_jackknife_leaves_out_each_replicate_in_turn():
    sizes, means = np.array([0.9, 0.06, 0.04]), np.array([1.0, 0.0, 0.2])
    without = [np.average(np.delete(means, i), weights=np.delete(sizes, i)) for i in range(3)]
    error = jackknife_error(sizes * (means - sizes @ means), sizes, np)
    assert error == pytest.approx(np.sqrt(2 * np.mean((without - sizes @ means) ** 2)))
