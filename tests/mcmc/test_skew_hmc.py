"""Hamiltonian flow with a general skew matrix. Its plain checks are in test_every_kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.mcmc.skew_hmc import _midpoint
from mcjax.testing import check_invariance
from tests.mcmc.cases import METRIC, assert_mean, skewed, walk
from tests.mcmc.test_every_kernel import as_dict, phase_swirl

TURN = np.array([[0, -1], [1, 0]])
X, P = np.array([0.3, -0.4]), np.array([0.8, 0.5])


def test_the_usual_matrix_gives_the_leapfrog():
    kernel = mcjax.SkewHMC(skewed, 0.4, 1, np.kron(TURN, np.eye(2)), metric=METRIC)
    hamiltonian = mcjax.parts.Hamiltonian(skewed, kernel.metric, X)
    point = mcjax.Leapfrog()(hamiltonian, hamiltonian.at(X, P), jnp.asarray(0.4))
    x, p, log_volume = jax.jit(lambda x, p: kernel._leapfrog(lambda x: x, x, p, 0.0, 0.4))(X, P)
    np.testing.assert_allclose([*x, *p, log_volume], [*point.position, *point.momentum, 0], atol=1e-12)


def test_a_step_reverses_has_the_jacobian_it_claims_and_keeps_the_density_to_third_order():
    """Without div J the accept step would still be exact, but the error would be of first order."""
    kernel, start = mcjax.SkewHMC(skewed, 0.1, 1, phase_swirl, metric=METRIC), np.concatenate([X, P])

    @jax.jit
    def step(y, h):
        x, p, log_volume = kernel._leapfrog(as_dict, y[:2], y[2:], 0.0, h)
        return jnp.concatenate([x, p]), log_volume

    def log_ratio(h):
        end, log_volume = step(start, h)
        return skewed(end[:2]) - skewed(X) + (P @ P - end[2:] @ end[2:]) / 2 + log_volume

    end, log_volume = step(start, 0.3)
    np.testing.assert_allclose(step(end, -0.3)[0], start, atol=1e-10)
    slopes = [(step(start + e, 0.3)[0] - step(start - e, 0.3)[0]) / 2e-5 for e in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(log_volume, np.linalg.slogdet(slopes)[1], atol=1e-7)
    np.testing.assert_allclose(log_ratio(0.002) / log_ratio(0.001), 8, rtol=0.02)


def test_every_step_that_is_kept_leads_back():
    """w = 3 sin(y + w / 2) has up to three roots, and Newton's method may find another from the far end."""
    step = jax.jit(
        jax.vmap(lambda y, h: _midpoint(lambda w: h * jnp.sin(y + w), jnp.full(1, 1e-8)), (0, None))
    )
    starts = np.linspace(-3, 3, 2000)[:, None]
    there, forwards = step(starts, 3.0)
    back, backwards = step(starts + there, -3.0)
    kept, solved = np.isfinite(forwards), np.abs(there - 3 * np.sin(starts + there / 2))[:, 0] < 1e-12
    assert kept.any() and (solved & ~kept).any()
    np.testing.assert_allclose(back[kept], -there[kept], atol=1e-7)
    np.testing.assert_allclose(backwards[kept], -forwards[kept], atol=1e-6)


@mcjax.pytree_dataclass
class NoJacobian(mcjax.SkewHMC):
    def _leapfrog(self, *point):
        x, p, log_volume = super()._leapfrog(*point)
        return x, p, 0 * log_volume


def test_the_checks_catch_a_planted_fault():
    kernel = NoJacobian(lambda x: -(x**2) / 2, 0.3, 2, lambda x, p: (1.5 + jnp.tanh(x)) * TURN)
    report = check_invariance(kernel, jax.random.normal, 0, num_chains=4000, num_steps=5)
    assert not report.passed and report.p_value is not None


@pytest.mark.study
def test_warm_up_tunes_it_on_a_funnel_far_from_the_origin(float32):
    """Steps in x follow its scale, exp(v / 2). Rounding at 1,000 must not be taken for a failed solve."""

    def logdensity(position):
        v = position["v"] - 1000
        return -(v**2) / 18 - v / 2 - position["x"] ** 2 * jnp.exp(-v) / 2

    def skew(position, momentum):
        return jnp.kron(TURN, jnp.diag(jnp.stack([1.0, jnp.exp((position["v"] - 1000) / 2)])))

    starts = {"v": np.full(64, 1000.0), "x": np.zeros(64)}
    tuned = mcjax.warmup(mcjax.SkewHMC(logdensity, 0.1, 6, skew, jitter=0.5), starts, 0, num_steps=100)
    assert tuned.kernel.step_size > 0.3
    trace = walk(tuned.kernel, tuned.positions, 150)
    assert trace.info.diverged.mean() < 0.05
    v = trace.draws["v"] - 1000
    assert_mean(np.stack([v, v**2], -1), [0, 9])
