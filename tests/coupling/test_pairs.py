"""One coupled step from two fixed points, against the plain kernel's step from each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.core.kernel import State
from mcjax.core.pytree import ravel
from mcjax.coupling import Coupled, NoCouplingError, WithCoupling
from tests.coupling.laws import Exponential

COUNT = 20_000
QUICK = {"xla_backend_optimization_level": 0}  # compiling is all the cost here
METRIC = np.array([[1.5, 0.5], [0.5, 0.6]])
X, Y = np.array([0.3, -0.2]), np.array([0.9, 0.3])


def skewed(x):
    return 2 * x[0] - jnp.exp(x[0]) - (x[1] - 0.5 * x[0]) ** 2


def flat(x):
    return 0 * x[0]


def stepper(kernel, options=QUICK):
    """`step(x, y)`: many coupled steps' two positions and `met`, as NumPy arrays."""
    coupled = Coupled(kernel)

    def step(x, y, key):
        pair, _ = coupled(coupled.init((x, y), key), key)
        return *map(ravel, pair.position), pair.met

    program = jax.jit(compiler_options=options)(
        lambda x, y: jax.vmap(step, (None, None, 0))(x, y, random.split(0, COUNT))
    )
    return lambda x, y: jax.device_get(program(x, y))


def assert_coupling(kernel, x=X, y=Y, plain=None, options=QUICK):
    """Check both laws and faithfulness, and return how often the chains met."""
    plain, step = plain or Coupled(kernel).kernel, stepper(kernel, options)
    alone = jax.jit(compiler_options=QUICK)(
        lambda x: jax.vmap(lambda key: ravel(plain(plain.init(x, key), key)[0].position))(
            random.split(1, COUNT)
        )
    )
    first, second, met = step(x, y)
    for together, start in ((first, x), (second, y)):
        expected = np.asarray(alone(start))
        assert together.dtype == expected.dtype
        for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
            a, b = (np.round(values.astype(float) @ direction, 4) for values in (together, expected))
            assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-5
    assert np.array_equal(met, (first == second).all(1))
    assert step(x, x)[2].all()
    return met.mean()


def test_random_walk_on_a_pytree(dtype):
    kernel = mcjax.RandomWalk(lambda p: skewed([p["a"], p["b"]]), np.array([0.5, 1.2]), metric=METRIC)
    x, y = ({"a": point[0], "b": point[1]} for point in np.array([X, Y], dtype))
    assert assert_coupling(kernel, x, y) > 0.1


@pytest.mark.parametrize(
    ("steps", "name"), [("uniform", "reflection"), ("uniform", "maximal"), ("student_t", "reflection")]
)
def test_other_steps_meet_as_often_as_their_proposals_overlap(steps, name):
    kernel = mcjax.RandomWalk(flat, 0.8, metric=METRIC, increments=steps)
    gap = np.linalg.solve(0.8 * np.linalg.cholesky(METRIC), X - Y)
    overlap = np.prod(1 - abs(gap) / 2) if steps == "uniform" else 2 * stats.t(3).sf(np.linalg.norm(gap) / 2)
    assert assert_coupling(WithCoupling(kernel, name)) == pytest.approx(overlap, abs=4 * 0.5 / COUNT**0.5)


@pytest.mark.parametrize("name", ["reflection", "maximal"])
def test_mala_meets_as_often_as_quadrature_says(name):
    h, gradient = 0.4, jax.vmap(jax.grad(skewed))
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 241)] * 2), -1).reshape(-1, 2)

    @jax.jit
    def moves_from(x):
        def log_q(to, origin):
            centre = origin + h * gradient(origin) @ METRIC
            return jax.scipy.stats.multivariate_normal.logpdf(to - centre, jnp.zeros(2), 2 * h * METRIC)

        forward = log_q(grid, x[None])
        ratio = skewed(grid.T) + log_q(x[None], grid) - skewed(x) - forward
        return jnp.exp(forward), jnp.exp(jnp.minimum(ratio, 0))

    proposals, acceptances = np.min([moves_from(X), moves_from(Y)], axis=0)
    met = assert_coupling(WithCoupling(mcjax.MALA(skewed, h, metric=METRIC), name))
    assert met == pytest.approx(proposals @ acceptances * 0.05**2, abs=4 * 0.5 / COUNT**0.5)


def test_hmc_keeps_its_law_and_meets_when_close():
    kernel = mcjax.HMC(skewed, 0.4, 3, metric=METRIC, jitter=0.5)
    assert assert_coupling(kernel, X, X + 0.01) > 0.5


def test_a_walk_joins_hmc_only_where_none_is():
    hmc, walk = mcjax.HMC(skewed, 0.4, 3), mcjax.RandomWalk(skewed, 0.01)
    assert [type(part) for part in Coupled(hmc).kernel.kernels] == [mcjax.HMC, mcjax.RandomWalk]
    assert Coupled(mcjax.Mixture(hmc, walk)).kernel.kernels == (hmc, walk)
    assert Coupled(WithCoupling(hmc, "common")).kernel.kernel is hmc


def test_an_asymmetric_proposal():
    kernel = mcjax.MetropolisHastings(
        skewed,
        lambda x, key: 0.5 * x + 0.3 + random.normal(key, (2,)),
        lambda y, x: -0.5 * jnp.sum((y - 0.5 * x - 0.3) ** 2),
    )
    # Fully optimised, since that is where XLA would fuse the step into the test for a meeting.
    assert assert_coupling(WithCoupling(kernel, "maximal"), options=None) > 0.1


def second_given_first(x, key):
    return 0.5 * x[0] + 0.5**0.5 * random.normal(key)


def test_gibbs_and_blocks_in_a_cycle_meet_in_one_step():
    gibbs = mcjax.Block(mcjax.Gibbs(second_given_first), 1)
    kernel = mcjax.Cycle(gibbs, mcjax.Block(mcjax.MALA(skewed, 0.3), 0), gibbs)
    assert assert_coupling(WithCoupling(kernel, log_joint=skewed), X, Y + 1, plain=kernel) > 0.1


def test_a_sweep():
    assert assert_coupling(mcjax.Sweep(mcjax.RandomWalk(skewed, 1.0), order="permuted")) > 0.1


def test_a_mixture_makes_one_choice_for_both():
    kernel = mcjax.Mixture(
        mcjax.Gibbs(second_given_first, 1), mcjax.Repeat(mcjax.RandomWalk(skewed, 0.7), 2), weights=[0.3, 0.7]
    )
    assert assert_coupling(kernel, X, np.array([X[0], 50.0])) == pytest.approx(0.3, abs=4 * 0.5 / COUNT**0.5)


def quadratic(x):
    return x[0] * x[1] + x[0] - x[0] ** 2 - 0.6 * x[1] ** 2


@pytest.mark.parametrize("options", [{"lower": -0.5}, {"blocks": [[1], [0, 1], [0]]}], ids=["box", "blocks"])
def test_gaussian_conditionals(options):
    assert assert_coupling(mcjax.GaussianGibbs(quadratic, **options), X, X + 0.18) > 0.7


def test_a_gaussian_block_whose_precisions_differ():
    kernel = mcjax.Block(mcjax.GaussianGibbs(lambda x: -jnp.exp(3 * x[1]) * x[0] ** 2, blocks="joint"), 0)
    assert assert_coupling(kernel) == 0


def test_the_independence_sampler_meets_when_both_accept():
    kernel = mcjax.Independence(lambda x: -2 * x[0] - 2 * x[1], (Exponential(1.0), Exponential(1.0)))
    # The weight is exp(−s) for the sum s, which is Gamma(2) under the proposal. The lesser s decides.
    both_accept = stats.gamma(2).expect(lambda s: min(1, np.exp(0.5 - s)))
    assert assert_coupling(kernel, (0.2, 0.3), (1.0, 2.0)) == pytest.approx(both_accept, abs=2 / COUNT**0.5)


def test_finite_gibbs():
    table = np.log([[1, 4, 2], [3, 1, 1], [1, 2, 5]])
    kernel = mcjax.FiniteGibbs(lambda k: jnp.asarray(table)[k[0], k[1]], 3)
    assert assert_coupling(kernel, np.array([0, 0]), np.array([1, 2])) > 0.3


class Drift(NamedTuple):
    position: jax.Array
    velocity: jax.Array


class Drifting:
    """A user's kernel, which remembers more than its position."""

    def init(self, position, key):
        return Drift(jnp.asarray(position), jnp.asarray(position))

    def __call__(self, state, key):
        return Drift(state.position * 0 + random.normal(key, (2,)), state.position), None


def test_a_users_coupling_is_used():
    def antithetic(kernel, first, second, key):
        state, info = kernel(second, key)
        return kernel(first, key), (state._replace(position=-state.position), info)

    first, second, met = stepper(WithCoupling(Drifting(), antithetic))(X, Y)
    assert np.array_equal(first, -second) and not met.any()


def test_equal_positions_are_no_meeting_while_memories_differ():
    coupled = Coupled(WithCoupling(Drifting(), "common"))
    first, second = jax.jit(lambda: mcjax.scan(coupled, coupled.init((X, Y), 0), 0, 3)[1])()
    assert np.array_equal(*first) and second.met.tolist() == [False, True, True]


def test_equal_positions_are_no_meeting_while_noisy_estimates_differ():
    join = jax.jit(Coupled(WithCoupling(Drifting(), "common"))._join)
    assert not join(State(X, -3.0), State(X, -3.1)).met
    assert join(State(X, -3.0), State(X, -3.0 + 1e-15)).met


def test_run_drives_pairs_and_met_chains_stay_together(float32):
    coupled = Coupled(mcjax.MALA(skewed, 0.3))
    result = mcjax.run(coupled, (np.zeros((64, 2)), np.ones((64, 2))), 0, num_draws=200)
    same = (result.draws[0] == result.draws[1]).all(-1)
    assert np.array_equal(same, result.info.met)
    assert same[:, -1].all() and not same[:, 0].all() and (np.diff(same.astype(int)) >= 0).all()


class Restless(mcjax.RandomWalk):
    def __call__(self, state, key):
        return super().__call__(super().__call__(state, random.fold_in(key, 0))[0], random.fold_in(key, 1))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (mcjax.NUTS(skewed, 0.1), "NUTS has no default coupling.*WithCoupling"),
        (mcjax.ULA(skewed, 0.1), "ULA has no"),
        (Drifting(), "Drifting has no"),
        (Restless(skewed, 1.0), "Restless has no"),
        (mcjax.Cycle(mcjax.MALA(skewed, 0.1), mcjax.Block(mcjax.NUTS(skewed, 0.1), 0)), "NUTS has no"),
        (WithCoupling(mcjax.HMC(skewed, 0.1, 3), "reflection"), "HMC has no 'reflection'"),
        (WithCoupling(mcjax.Gibbs(second_given_first, 1), "metropolis"), "joint="),
        (WithCoupling(mcjax.MetropolisHastings(skewed, lambda x, key: -x, None), "maximal"), "normalised"),
    ],
)
def test_a_missing_coupling_is_named(kernel, message):
    with pytest.raises(NoCouplingError, match=message):
        Coupled(kernel)


def test_bad_input():
    coupled = Coupled(mcjax.RandomWalk(skewed, 1.0))
    with pytest.raises(TypeError, match="tuple"):
        coupled.init(X, 0)
    with pytest.raises(ValueError, match="alike"):
        coupled.init((X, np.zeros(3)), 0)
    with pytest.raises(ValueError, match="coupling must be one of"):
        WithCoupling(coupled.kernel, "best")
    with pytest.raises(TypeError, match="A coupling must return"):
        stepper(WithCoupling(Drifting(), lambda kernel, first, second, key: (first, second)))(X, Y)
