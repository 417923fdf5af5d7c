"""Known acceptance rates, and what is special to each kind of proposal."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.targets import Gaussian, MixtureDensity
from mcjax.testing import check_invariance, check_reversibility
from tests.mcmc.cases import METRIC, assert_mean, draw_dict, exact_draws, noisy, skewed, stationary_init, walk


def test_bimodal_acceptance_rates():
    target = MixtureDensity([5 / 6, 1 / 6], [Gaussian(0.0, 1.0), Gaussian(5.0, 1 / 9)])
    scales = np.array([1.0, 5.0, 25.0])
    x, cell = np.linspace(-7, 8, 1501, retstep=True)
    density = 5 / 6 * stats.norm.pdf(x) + stats.norm.pdf(x, 5, 1 / 3) / 6
    flux = np.minimum.outer(density, density) * cell**2
    exact = [np.sum(flux * stats.norm.pdf(x[:, None] - x, scale=scale)) for scale in scales]
    np.testing.assert_allclose(exact, [0.652, 0.278, 0.065], atol=1e-3)

    def accepted(scale, key):
        kernel, (start_key, key) = mcjax.RandomWalk(target.logdensity, scale), random.split(key)
        return mcjax.scan(kernel, kernel.init(target.sample(start_key), key), key, 100)[1].info.accepted

    chains = jax.jit(
        lambda: jax.vmap(jax.vmap(accepted, (0, None), 1), (None, 0))(scales, random.split(0, 4000))
    )
    assert_mean(chains(), exact)


def test_pcn_acceptance_depends_on_the_likelihood_alone():
    """With a likelihood on one coordinate, the rate is that of the problem in one dimension."""
    variances = 1 / np.arange(1.0, 301) ** 2

    def logdensity(x):
        return -jnp.sum(x**2 / variances) / 2 - 2 * x[0] ** 2

    starts = np.random.default_rng(0).normal(size=(300, 300)) * np.sqrt([0.2, *variances[1:]])
    info = walk(mcjax.Autoregressive(logdensity, 0.6, metric=variances), starts, 20).info
    x, noise = np.meshgrid(*[stats.norm.ppf((np.arange(500) + 0.5) / 500)] * 2)
    x = x * 0.2**0.5
    assert_mean(info.accepted, np.exp(np.minimum(2 * (x**2 - (0.6 * x + 0.8 * noise) ** 2), 0)).mean())


def test_independence_takes_numpyro_and_discrete_positions():
    from numpyro import distributions

    target, proposal = np.array([0.6, 0.1, 0.3]), distributions.Categorical(np.array([0.2, 0.5, 0.3]))
    draws = walk(mcjax.Independence(lambda k: jnp.log(target)[k], proposal), np.zeros(200, int), 200).draws
    assert draws.dtype == int
    assert_mean(draws[:, 50:, None] == np.arange(3), target)


def test_pseudo_marginal_keeps_its_estimate_inside_a_cycle():
    """The estimate's error depends on "a" alone, so an exact kernel may move "b"."""
    inner = mcjax.PseudoMarginal(mcjax.MALA(noisy, 0.5))
    kernel = mcjax.Cycle(mcjax.Block(inner, "a"), mcjax.Block(mcjax.RandomWalk(skewed, 2.0), "b"))

    def init(position, key):
        words = stationary_init(inner)(position, key).estimator_key
        return kernel.init(position, key)._replace(estimator_key=words)

    assert check_invariance(kernel, draw_dict, 0, num_chains=16_000, num_steps=10, init=init)


def test_delayed_acceptance_makes_a_finite_sweep_reversible():
    masses, rough = np.array([[0.4, 0.1], [0.2, 0.3]]), np.array([[0.1, 0.4], [0.45, 0.05]])
    sweep = mcjax.Repeat(mcjax.FiniteGibbs(lambda k: jnp.log(rough)[k[0], k[1]], 2), 1)
    kernel = mcjax.DelayedAcceptance(lambda k: jnp.log(masses)[k[0], k[1]], sweep)

    def draw(key):
        return jnp.stack(jnp.divmod(jnp.sum(masses.cumsum()[:-1] < random.uniform(key)), 2))

    assert check_reversibility(kernel, draw, 0, num_chains=20_000)


def test_delayed_acceptance_skips_the_density_when_the_first_stage_stays():
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return -jnp.cosh(x)

    kernel = mcjax.DelayedAcceptance(counted, mcjax.RandomWalk(lambda x: -(x**2) / 2, 10.0))
    info = walk(kernel, np.zeros(1), 200).info
    jax.effects_barrier()
    assert len(calls) == 1 + info.evaluated.sum() < 60


def test_the_gaussian_flow_is_exact_on_its_gaussian():
    target = Gaussian([1.0, -2.0], METRIC)
    flow = mcjax.GaussianFlow(target.mean)
    kernel = mcjax.HMC(target.logdensity, np.pi / 3, 3, metric=METRIC, integrator=flow)
    starts = exact_draws(target.sample, 5)
    draws, info = walk(kernel, starts, 1)
    np.testing.assert_allclose(info.acceptance_probability, 1)
    np.testing.assert_allclose(draws[:, 0], 2 * target.mean - starts)  # half a turn, whatever the momentum
