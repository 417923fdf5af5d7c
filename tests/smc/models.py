"""Models with exact answers, and the tolerance that the SMC tests share."""

import contextlib
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from mcjax import smc
from mcjax.core import random
from mcjax.core.compilation import compiled
from mcjax.targets import LinearGaussian

LEVEL = LinearGaussian.local_level(0.6, 0.8, initial_mean=0.5, initial_variance=1.5)
LEVEL_DATA = np.array([0.9, -0.4, np.nan, 1.6, 2.2])

PLANE = LinearGaussian(
    transition_matrix=[[0.8, 0.3], [-0.2, 0.6]],
    input_matrix=[1.0, -0.5],
    transition_covariance=[[0.5, 0.2], [0.2, 0.4]],
    observation_matrix=[[1.0, 0.5], [0.0, -1.0]],
    observation_covariance=[[0.9, -0.3], [-0.3, 0.7]],
    initial_mean=[0.3, -0.2],
    initial_covariance=[[1.0, 0.4], [0.4, 0.8]],
)
PLANE_DATA = np.array([[np.nan, np.nan], [1.2, 0.1], [np.nan, -0.7], [-0.3, 0.4], [0.8, 1.1]])
PLANE_INPUTS = np.array([9.0, 0.5, -1.0, 0.2, 1.0])

# A skewed chain on three states, with a proposal and a lookahead that are deliberately poor.
INITIAL, PROPOSAL = np.array([0.6, 0.3, 0.1]), np.array([0.2, 0.3, 0.5])
TRANSITION = np.array([[0.7, 0.25, 0.05], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]])
EMISSION = np.array([[0.85, 0.15], [0.4, 0.6], [0.1, 0.9]])
CHAIN_DATA = np.array([1, 0, 1])


def pick(probabilities, key):
    return jnp.sum(random.uniform(key) > jnp.cumsum(probabilities)[:-1])


def log_entry(table, *index):
    return jnp.log(jnp.asarray(table)[index])


CHAIN = smc.StateSpaceModel(
    lambda t, key: pick(INITIAL, key),
    lambda x, t, key: pick(jnp.asarray(TRANSITION)[x], key),
    lambda y, x, t: log_entry(EMISSION, x, y),
    log_initial=lambda x, t: log_entry(INITIAL, x),
    log_transition=lambda x, previous, t: log_entry(TRANSITION, previous, x),
    draw_proposal=lambda y, previous, t, key: (previous + pick(PROPOSAL, key)) % 3,
    log_proposal=lambda x, y, previous, t: log_entry(PROPOSAL, (x - previous) % 3),
    draw_initial_proposal=lambda y, t, key: pick(PROPOSAL, key),
    log_initial_proposal=lambda x, y, t: log_entry(PROPOSAL, x),
    log_lookahead=lambda y, previous, t: log_entry(EMISSION, previous, y),
)
CHAIN_PATHS = np.array(list(itertools.product(range(3), repeat=3)))
CHAIN_JOINT = (
    INITIAL[CHAIN_PATHS[:, 0]]
    * TRANSITION[CHAIN_PATHS[:, :-1], CHAIN_PATHS[:, 1:]].prod(1)
    * EMISSION[CHAIN_PATHS, CHAIN_DATA].prod(1)
)


def condition_at_once(model, observations, inputs):
    """The log likelihood and smoothing moments of a vector model, from the whole path's joint law."""
    length, size = len(observations), len(model.initial_mean)
    spread = np.linalg.inv(np.eye(length * size) - np.kron(np.eye(length, k=-1), model.transition_matrix))
    mean = spread @ np.concatenate([model.initial_mean, *np.outer(inputs[1:], model.input_matrix)])
    noise = np.kron(np.eye(length), model.transition_covariance)
    noise[:size, :size] = model.initial_covariance
    covariance, seen = spread @ noise @ spread.T, ~np.isnan(observations.ravel())
    matrix, y = np.kron(np.eye(length), model.observation_matrix)[seen], observations.ravel()[seen]
    total = (
        matrix @ covariance @ matrix.T + np.kron(np.eye(length), model.observation_covariance)[seen][:, seen]
    )
    gain = covariance @ matrix.T @ np.linalg.inv(total)
    blocks = (covariance - gain @ matrix @ covariance).reshape(length, size, length, size)
    return (
        stats.multivariate_normal(matrix @ mean, total).logpdf(y),
        (mean + gain @ (y - matrix @ mean)).reshape(length, size),
        np.einsum("titj->tij", blocks),
    )


def assert_mean(replicates, truth, bias=0.0):
    """The mean of independent replicates is within 4.5 standard errors of the truth, plus a stated bias."""
    replicates = np.asarray(replicates)
    error, allowed = replicates.mean(0) - truth, 4.5 * replicates.std(0, ddof=1) / len(replicates) ** 0.5
    assert np.all(abs(error) <= allowed + bias + 1e-12), f"off by {error}, allowed {allowed + bias}"


def assert_covers(estimates, errors, truth, freedom, excess=None):
    """The 50% and 95% intervals cover as often as they say, to within 3.5 binomial errors.

    Cautious errors may cover more often, with a mean square of up to `excess` times the true one.
    """
    for level in (0.5, 0.95):
        share = np.mean(abs(estimates - truth) < stats.t.ppf((1 + level) / 2, freedom) * errors, axis=0)
        miss = level - share if excess else abs(level - share)
        assert np.all(miss < 3.5 * (level * (1 - level) / len(errors)) ** 0.5), (level, share)
    if excess:
        assert np.all(np.mean(errors**2, axis=0) < excess * np.mean((estimates - truth) ** 2, axis=0))


def once(function):
    """Like `jax.jit`, for a program that runs once: it compiles in half the time."""
    return lambda *arguments: jax.device_get(compiled(function, *arguments))


def replicates(function, count):
    """`function(key)` for many keys, under `jit` and `vmap`."""
    return once(lambda key: jax.vmap(function)(random.split(key, count)))(0)


@contextlib.contextmanager
def planted(owner, name, value):
    """A fault inside the library. Compiled programs are remembered, so none may cross its edges."""
    jax.clear_caches()
    with mock.patch.object(owner, name, value):
        yield
    jax.clear_caches()
