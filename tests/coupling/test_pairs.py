"""One coupled step from two fixed points, against the plain step from each, written again in NumPy."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import parts
from mcjax.core import random
from mcjax.core.kernel import State
from mcjax.core.pytree import ravel
from mcjax.coupling import Coupled, NoCouplingError, WithCoupling
from tests.coupling.laws import Exponential

COUNT = 16_000
QUICK = {"xla_backend_optimization_level": 0}  # compiling is all the cost here
METRIC = np.array([[1.5, 0.5], [0.5, 0.6]])
X, Y = np.array([0.3, -0.2]), np.array([0.9, 0.3])
GRID = np.stack(np.meshgrid(*[np.linspace(-6, 6, 241)] * 2), -1).reshape(-1, 2)


def skewed(x):
    return 2 * x[0] - jnp.exp(x[0]) - (x[1] - 0.5 * x[0]) ** 2


def flat(x):
    return 0 * x[0]


def skewed_rows(x):
    return 2 * x[:, 0] - np.exp(x[:, 0]) - (x[:, 1] - 0.5 * x[:, 0]) ** 2


def slope_rows(x):
    misfit = x[:, 1] - 0.5 * x[:, 0]
    return np.c_[2 - np.exp(x[:, 0]) + misfit, -2 * misfit]


def metropolis(x, y, rng, hastings=0):
    return np.where(
        (-rng.exponential(size=COUNT) < skewed_rows(y) - skewed_rows(x) + hastings)[:, None], y, x
    )


def gaussian_hastings(centre, covariance, x, rng):
    noise = stats.multivariate_normal(cov=covariance)
    y = centre(x) + noise.rvs(COUNT, rng)
    return metropolis(x, y, rng, noise.logpdf(x - centre(y)) - noise.logpdf(y - centre(x)))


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


def assert_coupling(kernel, alone, x=X, y=Y, options=QUICK):
    """Check both laws and faithfulness, and return how often the chains met.

    `alone(starts, rng)` takes the plain kernel's step in NumPy, from each row.
    """
    step, rng = stepper(kernel, options), np.random.default_rng(0)
    first, second, met = step(x, y)
    for together, start in ((first, x), (second, y)):
        expected = alone(np.tile(ravel(start).astype(float), (COUNT, 1)), rng)
        assert together.dtype == ravel(start).dtype
        for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
            a, b = (np.round(values.astype(float) @ direction, 4) for values in (together, expected))
            assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-5
    assert np.array_equal(met, (first == second).all(1))
    assert step(x, x)[2].all()
    return met.mean()


def test_random_walk_on_a_pytree(float32):
    kernel = mcjax.RandomWalk(lambda p: skewed([p["a"], p["b"]]), np.array([0.5, 1.2]), metric=METRIC)
    x, y = ({"a": point[0], "b": point[1]} for point in np.array([X, Y], np.float32))
    alone = partial(gaussian_hastings, lambda x: x, METRIC * np.outer([0.5, 1.2], [0.5, 1.2]))
    assert assert_coupling(kernel, alone, x, y) > 0.1


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("steps", "name"), [("uniform", "reflection"), ("uniform", "maximal"), ("student_t", "reflection")]
)
def test_other_steps_meet_as_often_as_their_proposals_overlap(steps, name):
    kernel = mcjax.RandomWalk(flat, 0.8, metric=METRIC, increments=steps)
    gap = np.linalg.solve(0.8 * np.linalg.cholesky(METRIC), X - Y)
    overlap = np.prod(1 - abs(gap) / 2) if steps == "uniform" else 2 * stats.t(3).sf(np.linalg.norm(gap) / 2)
    noise = stats.uniform([-1, -1], 2) if steps == "uniform" else stats.multivariate_t(np.zeros(2), df=3)

    def alone(x, rng):
        white = noise.rvs(size=x.shape if steps == "uniform" else COUNT, random_state=rng)
        return x + 0.8 * white @ np.linalg.cholesky(METRIC).T

    assert assert_coupling(WithCoupling(kernel, name), alone) == pytest.approx(
        overlap, abs=4 * 0.5 / COUNT**0.5
    )


def assert_maximal_hastings(kernel, centre, covariance, **options):
    """The chains meet if they share a proposal from N(centre(x), covariance), and both accept it."""
    noise = stats.multivariate_normal(cov=covariance)

    def moves_from(x):
        forward = noise.logpdf(GRID - centre(x))
        ratio = skewed_rows(GRID) + noise.logpdf(x - centre(GRID)) - skewed_rows(x) - forward
        return np.exp(forward), np.exp(np.minimum(ratio, 0))

    proposals, acceptances = np.min([moves_from(X[None]), moves_from(Y[None])], axis=0)
    met = assert_coupling(kernel, partial(gaussian_hastings, centre, covariance), **options)
    assert met == pytest.approx(proposals @ acceptances * 0.05**2, abs=4 * 0.5 / COUNT**0.5)


def test_mala_meets_as_often_as_quadrature_says():
    kernel = mcjax.MALA(skewed, 0.4, metric=METRIC)
    assert_maximal_hastings(kernel, lambda x: x + 0.4 * slope_rows(x) @ METRIC, 0.8 * METRIC)


def barker_step(x, rng):
    factor = np.linalg.cholesky(METRIC)
    z = rng.normal(0, 0.9, x.shape)
    y = x + np.where(rng.logistic(size=x.shape) < z * (slope_rows(x) @ factor), z, -z) @ factor.T
    w = np.linalg.solve(factor, (y - x).T).T
    there, back = w * (slope_rows(x) @ factor), -w * (slope_rows(y) @ factor)
    return metropolis(x, y, rng, np.log((1 + np.exp(-there)) / (1 + np.exp(-back))).sum(1))


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", [None, "maximal"])
def test_barker(name):
    assert assert_coupling(WithCoupling(mcjax.Barker(skewed, 0.9, metric=METRIC), name), barker_step) > 0.1


class Shrinking:
    """A user's kernel, with no base class, that proposes N(x / 2, 0.8² I)."""

    def init(self, position, key):
        return parts.evaluate(skewed, jnp.asarray(position))

    def __call__(self, state, key):
        noise, (uniform,) = parts.normal_and_uniform(key, state.position)
        return self.move(state, noise, uniform)

    def move(self, state, noise, uniform):
        y = state.position / 2 + 0.8 * noise
        back = (state.position - y / 2) / 0.8
        return parts.accept(state, self.init(y, None), jnp.sum(noise**2 - back**2) / 2, uniform)

    def ways_to_couple(self):
        return parts.couple_shifted(lambda state: state.position / 1.6, self.move)


@mcjax.pytree_dataclass
class Holder(mcjax.Kernel):
    """A user's combinator."""

    inner: mcjax.Kernel

    coupled_parts = "inner"

    def init(self, position, key):
        return self.inner.init(position, key)

    def __call__(self, state, key):
        return self.inner(state, key)


def test_a_users_kernel_in_a_users_combinator_meets_as_often_as_quadrature_says():
    assert_maximal_hastings(Holder(parts.as_kernel(Shrinking())), lambda x: x / 2, 0.64 * np.eye(2))


def test_an_offer_keeps_each_law():
    kernel = mcjax.MetropolisHastings(
        skewed,
        lambda x, key: 0.5 * x + 0.3 + 0.5 * random.normal(key, (2,)),
        lambda y, x: -2 * jnp.sum((y - 0.5 * x - 0.3) ** 2),
    )
    alone = partial(gaussian_hastings, lambda x: 0.5 * x + 0.3, np.eye(2) / 4)
    assert assert_coupling(WithCoupling(kernel, "metropolis"), alone) > 0.1


def test_a_declared_kernel_that_keeps_a_memory_has_not_met_while_that_differs():
    class Remembering(Drifting, mcjax.Kernel):
        def refresh(self, state, position, key):
            return state._replace(position=position)

        def ways_to_couple(self):
            return parts.couple_common(self)

    coupled = Coupled(Remembering())
    assert mcjax.scan(coupled, coupled.init((X, Y), 0), 0, 2)[1].info.met.tolist() == [False, True]


def test_autoregressive_proposals_meet_as_often_as_they_overlap():
    """The target is the proposal's own stationary law, so every proposal is accepted."""
    kernel = mcjax.Autoregressive(lambda x: -x @ np.linalg.inv(METRIC) @ x / 2, 0.8, metric=METRIC)
    gap = np.linalg.norm(np.linalg.solve(0.6 * np.linalg.cholesky(METRIC), 0.8 * (X - Y)))
    _, second, met = stepper(WithCoupling(kernel, "maximal"))(X, Y)
    white = np.linalg.solve(0.6 * np.linalg.cholesky(METRIC), (second - 0.8 * Y).T)
    assert min(stats.kstest(row, "norm").pvalue for row in white) > 1e-4
    assert met.mean() == pytest.approx(2 * stats.norm.sf(gap / 2), abs=4 * 0.5 / COUNT**0.5)


def test_a_walk_joins_hmc_only_where_none_is():
    hmc, walk = mcjax.HMC(skewed, 0.4, 3), mcjax.RandomWalk(skewed, 0.01)
    assert [type(part) for part in Coupled(hmc).kernel.kernels] == [mcjax.HMC, mcjax.RandomWalk]
    assert Coupled(mcjax.Mixture(hmc, walk)).kernel.kernels == (hmc, walk)
    assert Coupled(WithCoupling(hmc, "common")).kernel.kernel is hmc
    mapped = Coupled(mcjax.Transformed(mcjax.NUTS(skewed, 0.4), jnp.sinh, jnp.arcsinh))
    assert [type(part) for part in Coupled(mapped).kernel.kernel.kernels] == [mcjax.NUTS, mcjax.RandomWalk]


@pytest.mark.study
def test_coupled_nuts_keeps_the_target_in_each_chain_and_meets():
    """From exact, independent starts: exp(x₀) is Gamma(2), and x₁ − x₀/2 is N(0, ½)."""
    rng, coupled = np.random.default_rng(0), Coupled(mcjax.NUTS(skewed, 0.5, max_depth=3))
    first = np.log(rng.gamma(2, size=(2, 3000)))
    starts = np.stack([first, first / 2 + rng.normal(0, 0.5**0.5, first.shape)], -1)

    def run(x, y, key):
        return mcjax.scan(coupled, coupled.init((x, y), key), key, 20, record=lambda *_: None)[0]

    pair = jax.device_get(jax.jit(jax.vmap(run), compiler_options=QUICK)(*starts, random.split(0, 3000)))
    for x in pair.position:
        assert stats.kstest(np.exp(x[:, 0]), stats.gamma(2).cdf).pvalue > 1e-4
        assert stats.kstest(x[:, 1] - x[:, 0] / 2, stats.norm(0, 0.5**0.5).cdf).pvalue > 1e-4
    assert np.array_equal(pair.met, np.equal(*pair.position).all(1)) and pair.met.mean() > 0.5


def test_a_mixture_of_proposals_meets_as_often_as_quadrature_says():
    parts = [(0.3, 1.0, 0.0, 0.4), (0.7, 0.5, 0.6, 0.9)]  # the weight, then N(slope x + shift, scale²)

    def proposal(slope, shift, scale):
        return (
            lambda x, key: slope * x + shift + scale * random.normal(key, (2,)),
            lambda y, x: jax.scipy.stats.norm.logpdf(y, slope * x + shift, scale).sum(),
        )

    def density(y, x):
        return sum(w * stats.norm.pdf(y, a * x + b, s).prod(1) for w, a, b, s in parts)

    def alone(x, rng):
        _, slope, shift, scale = np.array(parts)[rng.choice(2, COUNT, p=[0.3, 0.7])].T[..., None]
        y = rng.normal(slope * x + shift, scale)
        return metropolis(x, y, rng, np.log(density(x, y) / density(y, x)))

    def moves_from(x):
        ratio = np.exp(skewed_rows(GRID) - skewed_rows(x)) * density(x, GRID) / density(GRID, x)
        return density(GRID, x), np.minimum(ratio, 1)

    kernel = mcjax.ProposalMixture(skewed, [proposal(*part[1:]) for part in parts], weights=[0.3, 0.7])
    proposals, acceptances = np.min([moves_from(X[None]), moves_from(Y[None])], axis=0)
    expected = proposals @ acceptances * 0.05**2
    assert assert_coupling(kernel, alone) == pytest.approx(expected, abs=4 * 0.5 / COUNT**0.5)


def test_an_asymmetric_proposal():
    kernel = mcjax.MetropolisHastings(
        skewed,
        lambda x, key: 0.5 * x + 0.3 + 0.5 * random.normal(key, (2,)),
        lambda y, x: -2 * jnp.sum((y - 0.5 * x - 0.3) ** 2),
    )
    # Fully optimised, since that is where XLA would fuse the step into the test for a meeting.
    assert_maximal_hastings(kernel, lambda x: 0.5 * x + 0.3, np.eye(2) / 4, options=None)


def test_a_proposal_density_without_its_symmetric_factor_is_refused():
    def stretch(x, key):
        return x * jnp.exp(random.normal(key, (2,)))

    def trace(kernel):
        return jax.eval_shape(lambda: Coupled(kernel)(Coupled(kernel).init((X, Y), 0), random.as_key(0)))

    with pytest.raises(NoCouplingError, match="the whole of log q"):
        trace(mcjax.MetropolisHastings(skewed, stretch, lambda y, x: -jnp.log(y).sum()))
    whole = (stretch, lambda y, x: -jnp.sum(jnp.log(y) + jnp.log(y / x) ** 2 / 2))
    assert trace(mcjax.ProposalMixture(skewed, [whole] * 2))[1].first.coupling.exhausted.dtype == bool
    fresh = (lambda x, key: random.normal(key, x.shape), lambda y, x: -y @ y / 2)
    assert trace(mcjax.ProposalMixture(skewed, [fresh] * 2))[1].first.coupling.exhausted.dtype == bool


def second_given_first(x, key):
    return 0.5 * x[0] + 0.5**0.5 * random.normal(key)


def test_gibbs_and_blocks_in_a_cycle_meet_in_one_step():
    gibbs = mcjax.Block(mcjax.Gibbs(second_given_first, logdensity=skewed), 1)
    kernel = mcjax.Cycle(gibbs, mcjax.Block(mcjax.MALA(skewed, 0.3), 0))

    def alone(x, rng):
        x[:, 1] = rng.normal(0.5 * x[:, 0], 0.5**0.5)
        y = x + [1, 0] * rng.normal(0.3 * slope_rows(x), 0.6**0.5)
        there, back = ((b - a - 0.3 * slope_rows(a))[:, 0] for a, b in ((x, y), (y, x)))
        return metropolis(x, y, rng, (there**2 - back**2) / 1.2)

    assert assert_coupling(kernel, alone) > 0.1


def test_a_sweep_in_other_coordinates():
    sweep = mcjax.Sweep(mcjax.RandomWalk(skewed, 1.0), order="permuted")
    kernel = mcjax.Transformed(
        sweep, jnp.sinh, jnp.arcsinh, log_jacobian=lambda z: jnp.log(jnp.cosh(z)).sum()
    )

    def alone(x, rng):
        first = rng.integers(2, size=COUNT)
        for coordinate in (first, 1 - first):
            y = np.sinh(np.arcsinh(x) + np.eye(2)[coordinate] * rng.normal(size=x.shape))
            x = metropolis(x, y, rng, np.log((1 + y**2) / (1 + x**2)).sum(1) / 2)
        return x

    with np.errstate(over="ignore"):
        assert assert_coupling(kernel, alone) > 0.1


def test_a_mixture_makes_one_choice_for_both():
    kernel = mcjax.Mixture(
        mcjax.Gibbs(second_given_first, 1), mcjax.Repeat(mcjax.RandomWalk(skewed, 0.7), 2), weights=[0.3, 0.7]
    )
    assert stepper(kernel)(X, np.array([X[0], 50.0]))[2].mean() == pytest.approx(
        0.3, abs=4 * 0.5 / COUNT**0.5
    )


def quadratic(x):
    return x[0] * x[1] + x[0] - x[0] ** 2 - 0.6 * x[1] ** 2


@pytest.mark.study_but_one
@pytest.mark.parametrize("options", [{"lower": -0.5}, {"blocks": [[1], [0]]}], ids=["box", "blocks"])
def test_gaussian_conditionals(options):
    def alone(x, rng):
        for (j,) in options.get("blocks", [[0], [1]]):
            precision = (2, 1.2)[j]
            law = stats.norm((1 - j + x[:, 1 - j]) / precision, precision**-0.5)
            x[:, j] = law.isf(rng.random(COUNT) * law.sf(options.get("lower", -np.inf)))
        return x

    assert assert_coupling(mcjax.GaussianGibbs(quadratic, **options), alone, X, X + 0.18) > 0.7


def test_a_gaussian_block_whose_precisions_differ():
    precision = np.linalg.inv(METRIC)
    inner = mcjax.GaussianGibbs(lambda x: -jnp.exp(x[2]) * x[:2] @ precision @ x[:2] / 2, blocks="joint")
    first, second, _ = stepper(mcjax.Block(inner, slice(2)))(np.append(X, -0.5), np.append(Y, 0.5))
    for x in (first, second):
        squares = np.exp(x[:, 2]) * np.sum(x[:, :2] @ precision * x[:, :2], axis=1)
        assert stats.kstest(squares, stats.chi2(2).cdf).pvalue > 1e-4
    assert np.mean(first[:, 0] == second[:, 0]) > 0.3


def test_the_independence_sampler_meets_when_both_accept():
    kernel = mcjax.Independence(lambda x: -2 * x[0] - 2 * x[1], (Exponential(1.0), Exponential(1.0)))
    # The weight is exp(−s) for the sum s, which is Gamma(2) under the proposal. The lesser s decides.
    both_accept = stats.gamma(2).expect(lambda s: min(1, np.exp(0.5 - s)))
    assert stepper(kernel)((0.2, 0.3), (1.0, 2.0))[2].mean() == pytest.approx(both_accept, abs=2 / COUNT**0.5)


def test_finite_gibbs():
    table = np.log([[1, 4, 2], [3, 1, 1], [1, 2, 5]])
    kernel = mcjax.FiniteGibbs(lambda k: jnp.asarray(table)[k[0], k[1]], 3)
    # The first entry's conditionals, (1, 3, 1) / 5 and (2, 1, 5) / 8, share 13/40 of the quantiles.
    met = stepper(kernel)(np.array([0, 0]), np.array([1, 2]))[2]
    assert met.mean() > 13 / 40 - 2 / COUNT**0.5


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
        (mcjax.Slice(skewed, 0.1), "Slice has no default coupling.*WithCoupling"),
        (mcjax.ULA(skewed, 0.1), "ULA has no"),
        (Drifting(), "Drifting has no"),
        (Restless(skewed, 1.0), "Restless has no"),
        (mcjax.Cycle(mcjax.MALA(skewed, 0.1), mcjax.Block(mcjax.Slice(skewed, 0.1), 0)), "Slice has no"),
        (WithCoupling(mcjax.HMC(skewed, 0.1, 3), "reflection"), "HMC has no 'reflection'"),
        (mcjax.MetropolisHastings(skewed, lambda x, key: -x, None), "normalised"),
    ],
)
def test_a_missing_coupling_is_named(kernel, message):
    with pytest.raises(NoCouplingError, match=message):
        Coupled(kernel)


def test_bad_input():
    with pytest.raises(NoCouplingError, match="logdensity="):
        stepper(WithCoupling(mcjax.Gibbs(second_given_first, 1), "metropolis"))(X, Y)
    coupled = Coupled(mcjax.RandomWalk(skewed, 1.0))
    with pytest.raises(TypeError, match="tuple"):
        coupled.init(X, 0)
    with pytest.raises(ValueError, match="alike"):
        coupled.init((X, np.zeros(3)), 0)
    with pytest.raises(ValueError, match="coupling must be one of"):
        WithCoupling(coupled.kernel, "best")
    with pytest.raises(TypeError, match="A coupling must return"):
        stepper(WithCoupling(Drifting(), lambda kernel, first, second, key: (first, second)))(X, Y)
