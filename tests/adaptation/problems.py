"""Linear maps of independent variables, so that moments are exact and one compiled program serves many."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.special import digamma, polygamma

from mcjax import diagnostics


def log_gamma(z):
    return jnp.sum(2 * z - jnp.exp(z))


def normal(z):
    return -jnp.sum(z**2) / 2


def student(z):
    return -5.5 * jnp.sum(jnp.log1p(z**2 / 10))


MOMENTS = {log_gamma: (digamma(2), polygamma(1, 2)), normal: (0, 1), student: (0, 1.25)}


class Problem(NamedTuple):
    logdensity: Any
    mean: Any
    variance: Any

    def assert_matches(self, draws, least_ess):
        """Means and variances within their Monte Carlo errors, which must themselves be small."""
        z = (np.asarray(draws, float) - self.mean) / self.variance**0.5
        limit = 4 + 0.15 * np.log(z.size / z.shape[0] / z.shape[1])  # the largest of many errors
        assert np.all(np.abs(z.mean((0, 1))) < limit * diagnostics.mcse_mean(z))
        assert np.all(np.abs((z**2).mean((0, 1)) - 1) < (limit + 0.5) * diagnostics.mcse_mean(z**2))
        assert np.min(diagnostics.ess_bulk(z)) > least_ess


def _unmixed(base, unmixing, shift, x):
    return base(unmixing @ (x - shift) if unmixing.ndim == 2 else unmixing * (x - shift))


def mixed(base, mixing, shift=0.0):
    """The law of shift + mixing @ z; a vector stands for a diagonal matrix."""
    shift, (mean, variance) = shift + np.zeros(len(mixing)), MOMENTS[base]
    unmixing = np.linalg.inv(mixing) if mixing.ndim == 2 else 1 / mixing
    rows = mixing.reshape(len(mixing), -1)
    return Problem(
        Partial(_unmixed, Partial(base), unmixing, shift),
        shift + rows.sum(1) * mean,
        (rows**2).sum(1) * variance,
    )
