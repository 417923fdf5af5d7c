"""MAMS and MCLMC. Their plain checks are in test_every_kernel."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import mcjax
from mcjax.mcmc import isokinetic
from mcjax.parts import PhasePoint
from mcjax.testing import check_invariance
from tests.mcmc.cases import METRIC, assert_mean, draw_skewed, skewed, walk


def gammas(x):
    """The logs of Gamma(3) variables."""
    return jnp.sum(3 * x - jnp.exp(x))


@pytest.mark.parametrize("strength", [0.0, 1e-3, 1.0, 20.0])
def test_a_kick_solves_its_equation_and_its_energy_is_the_work_done(strength):
    u, force = np.array([2, -1, 2, 4]) / 5, strength * np.array([-1, 0.5, 0.3, -2])

    def rate(time, y):
        return np.append((force - (force @ y[:4]) * y[:4]) / 3, force @ y[:4])

    exact = integrate.solve_ivp(rate, (0, 0.7), np.append(u, 0), rtol=1e-10, atol=1e-12).y[:, -1]
    point, gain = isokinetic.kick(
        PhasePoint(u, jnp.asarray(u), 0.0, force, jnp.asarray(force)), jnp.asarray(0.7)
    )
    np.testing.assert_allclose(np.append(point.momentum, gain), exact, atol=1e-7)


@mcjax.pytree_dataclass
class WrongFreedom(mcjax.MAMS):
    """An easy slip: the kinetic energy has the factor d, and not d − 1."""

    def _integrate(self, hamiltonian, point, step_size):
        point, gain = super()._integrate(hamiltonian, point, step_size)
        return point, gain * 2


@mcjax.pytree_dataclass
class NoReversal(mcjax.MAMS):
    def __call__(self, state, key):
        state, info = super().__call__(state, key)
        return state._replace(velocity=jnp.where(info.accepted, 1, -1) * state.velocity), info


@mcjax.pytree_dataclass
class SlowDrift(mcjax.MCLMC):
    """The velocity shrinks, as if its renewal had not been normalised."""

    def __call__(self, state, key):
        return super().__call__(state._replace(velocity=0.7 * state.velocity), key)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("right", "wrong", "arguments", "options"),
    [
        (mcjax.MAMS, WrongFreedom, (1.2, 3), {}),
        (mcjax.MAMS, NoReversal, (2.0, 1), {"persistence": 0.95}),
        (mcjax.MCLMC, SlowDrift, (0.15,), {}),
    ],
)
def test_the_checks_pass_the_kernel_and_catch_a_planted_fault(float32, right, wrong, arguments, options):
    for kind in right, wrong:
        kernel = kind(skewed, *arguments, metric=METRIC, **options)
        report = check_invariance(kernel, draw_skewed, 1, num_chains=16_000, num_steps=20)
        assert report.passed == (kind is right), report


@pytest.mark.study_but_one
@pytest.mark.parametrize("kernel", [mcjax.MAMS(gammas, 0.8, 3), mcjax.MCLMC(gammas, 0.05, length=1.0)])
def test_a_single_coordinate_is_sampled(dtype, kernel):
    starts = np.log(np.random.default_rng(0).gamma(3, size=1000)).astype(dtype)
    draws = walk(kernel, starts, 200).draws[:, 100:]
    assert draws.dtype == dtype and abs(np.corrcoef(starts, draws[:, -1])[0, 1]) < 0.2
    assert_mean(draws, special.digamma(3))
    assert_mean((draws - special.digamma(3)) ** 2, special.polygamma(1, 3))


def test_mams_is_exact_at_a_wall_and_says_that_it_met_one(float32):
    kernel = mcjax.MAMS(lambda x: jnp.where((x > 0).all(), -x.sum(), -jnp.inf), 0.6, 3)
    draws, info = walk(kernel, np.random.default_rng(0).exponential(size=(2000, 3)).astype("f"), 30)
    assert info.left_support.any() and not (info.nonfinite | info.diverged).any() and draws.min() > 0
    assert_mean(draws, 1.0)


def test_mclmc_walks_down_a_gradient_whose_square_overflows(float32):
    draws, info = walk(mcjax.MCLMC(gammas, 1.0), np.full((8, 2), 80.0, np.float32), 150)
    assert not info.nonfinite.any() and (draws[:, -1] < 4).all()


@pytest.mark.study
def test_warm_up_holds_mclmcs_energy_error_and_so_its_bias_to_the_tolerance(float32):
    scales, biases = np.logspace(-1, 1, 20), []
    for tolerance in 5e-2, 5e-4:
        kernel = mcjax.MCLMC(lambda x: -jnp.sum((x / scales) ** 2) / 2, 1.0, tolerance=tolerance)
        tuned = mcjax.warmup(kernel, np.ones((128, 20)), 0)
        result = mcjax.run(tuned.kernel, tuned.positions, 1, num_draws=300)
        assert 0.5 < np.mean(result.info.energy_error**2) / 20 / tolerance < 2
        biases.append(abs(np.mean((result.draws / scales) ** 2) - 1))
    assert biases[1] < 0.05 < biases[0], biases


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("num_steps", lambda: mcjax.MAMS(gammas, 1.0, 0)),
        ("jitter", lambda: mcjax.MAMS(gammas, 1.0, 2, jitter=1.5)),
        ("persistence", lambda: mcjax.MAMS(gammas, 1.0, 2, persistence=1.0)),
        ("adjusted", lambda: mcjax.MAMS(gammas, 1.0, 2, adjusted="no")),
        ("nothing to tune", lambda: mcjax.adaptation.Warmup(mcjax.MAMS(gammas, 1.0, 2, adjusted=False))),
        ("reversible", lambda: mcjax.DelayedAcceptance(gammas, mcjax.MAMS(gammas, 1.0, 2, persistence=0.5))),
        ("length", lambda: mcjax.MCLMC(gammas, 1.0, length=-1.0)),
        ("tolerance", lambda: mcjax.MCLMC(gammas, 1.0, tolerance=[1.0, 2.0]).init(jnp.ones(2), 0)),
    ],
)
def test_bad_arguments_are_named(name, make):
    with pytest.raises((TypeError, ValueError), match=name):
        make()
