import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcjax import Leapfrog, Metric
from mcjax.parts import Hamiltonian
from tests.mcmc.cases import METRIC, skewed

POINTS = arrays(float, 4, elements=st.floats(-1.5, 1.5))


def flow(logdensity, metric, frequency, step_size, num_steps, phase):
    """The end of a trajectory from (x, p), and its energy error."""
    hamiltonian = Hamiltonian(logdensity, metric, phase[:2])
    first = hamiltonian.at(phase[:2], phase[2:])
    step_size = jnp.asarray(step_size, float)
    last = jax.lax.fori_loop(
        0, num_steps, lambda _, at: Leapfrog(frequency)(hamiltonian, at, step_size), first
    )
    return jnp.concatenate([last.position, last.momentum]), last.energy - first.energy


skewed_flow = jax.jit(jax.tree_util.Partial(flow, skewed, Metric.dense(METRIC)))
jacobian = jax.jit(jax.jacfwd(lambda *arguments: skewed_flow(*arguments)[0], argnums=3))


@given(POINTS, st.sampled_from([0.0, 1.0]))
def test_leapfrog_is_reversible_and_symplectic(phase, frequency):
    flip = np.array([1, 1, -1, -1])
    end = np.asarray(skewed_flow(frequency, 0.2, 7, phase)[0])
    np.testing.assert_allclose(skewed_flow(frequency, 0.2, 7, end * flip)[0] * flip, phase, atol=1e-10)
    assert np.linalg.det(jacobian(frequency, 0.2, 7, phase)) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("frequency", [0.0, 1.0])
def test_the_energy_error_is_second_order(frequency):
    errors = [skewed_flow(frequency, 1 / n, n, np.array([0.7, -1.0, 1.2, 0.4]))[1] for n in (50, 100, 200)]
    np.testing.assert_allclose(np.array(errors[:-1]) / np.array(errors[1:]), 4, rtol=0.01)


def test_the_fitted_step_turns_its_gaussian_exactly():
    phase, angle = np.array([0.7, -1.0, 1.2, 0.4]), 3 * 2 * np.arcsin(1.3 / 2)
    end, error = flow(lambda x: -x @ x / 2, Metric.diagonal([1, 1]), 1.0, 1.3, 3, phase)
    np.testing.assert_allclose(end[:2], phase[:2] * np.cos(angle) + phase[2:] * np.sin(angle))
    assert abs(error) < 1e-12


def test_euler_gains_energy_where_leapfrog_keeps_a_shadow_of_it():
    """H = 2q² + 3p²/2, so the metric is 3 and the whitened momentum √3 p."""

    def euler(hamiltonian, point, step_size):
        velocity = hamiltonian.metric.color(point.momentum)
        return hamiltonian.at(point.position + step_size * velocity, point.momentum + step_size * point.force)

    @jax.jit
    def steps(phase, step_size):
        hamiltonian = Hamiltonian(lambda q: -2 * q @ q, Metric.diagonal([3.0]), phase[:1])
        first = hamiltonian.at(phase[:1], phase[1:])
        return first, euler(hamiltonian, first, step_size), Leapfrog()(hamiltonian, first, step_size)

    first, crude, leapt = jax.device_get(steps(np.array([0.7, -1.2]), 0.3))
    assert crude.energy == pytest.approx((1 + 12 * 0.3**2) * first.energy)
    shadows = [at.momentum**2 / 2 + 2 * (1 - 3 * 0.3**2) * at.position**2 for at in (first, leapt)]
    np.testing.assert_allclose(*shadows)
