"""Small targets with and without necks, in which the law of the first coordinate is known exactly.

In a hierarchy that coordinate is a log scale, and its law comes from quadrature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, t
from jax.tree_util import Partial
from scipy import special

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin's eight schools
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
GRID = np.linspace(-16, 6, 1101)


class Case(NamedTuple):
    logdensity: Any
    dimension: int
    mean: float
    sd: float


def moments(log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ GRID
    return mean, np.sqrt(weights @ (GRID - mean) ** 2)


def log_scale_prior(h, width):
    """Half-Cauchy for the scale."""
    return h - jnp.logaddexp(0, 2 * (h - np.log(width)))


def gaussian_moments(y, fixed, scaled, width):
    """Of h, when y ~ N(0, fixed + exp(2h) scaled)."""
    whiten = np.linalg.inv(np.linalg.cholesky(fixed))
    values, vectors = np.linalg.eigh(whiten @ scaled @ whiten.T)
    variances = 1 + np.exp(2 * GRID[:, None]) * values.clip(0)
    likelihood = -np.sum(np.log(variances) + (vectors.T @ whiten @ y) ** 2 / variances, 1) / 2
    return moments(likelihood + GRID - np.logaddexp(0, 2 * (GRID - np.log(width))))


def _schools(centring, errors, x):
    h, mean, z = x[0], x[1], x[2:]
    prior = norm.logpdf(z, centring * mean, jnp.exp(centring * h)).sum() + norm.logpdf(mean, 0, 5)
    effects = mean + jnp.exp((1 - centring) * h) * (z - centring * mean)
    return prior + log_scale_prior(h, 5) + norm.logpdf(EFFECTS, effects, errors).sum()


def schools(centring=1.0, noise=1.0):
    """With less noise the data pin the effects, and the centred form loses its neck."""
    errors = noise * ERRORS
    exact = gaussian_moments(EFFECTS, np.diag(errors**2) + 25, np.eye(8), 5)
    return Case(Partial(_schools, centring, errors), 10, *exact)


def _funnel(scale, x):
    return norm.logpdf(x[0], 0, scale) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def funnel(scale=3.0, dimension=10):
    return Case(Partial(_funnel, scale), dimension, 0, scale)


def _slopes(u, y, x):
    h, intercept, mean, slopes = x[0], x[1], x[2], x[3:]
    prior = (
        log_scale_prior(h, 1) + norm.logpdf(x[1:3], 0, 5).sum() + norm.logpdf(slopes, mean, jnp.exp(h)).sum()
    )
    return prior + norm.logpdf(y, intercept + slopes[:, None] * u).sum()


def slopes(spread, groups=30):
    """Centred random slopes of this true spread, with three observations in each group."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(groups, 3))
    y = 1 + rng.normal(-1, spread, (groups, 1)) * u + rng.normal(size=u.shape)
    outer, same = np.outer(u, u), np.kron(np.eye(groups), np.ones((3, 3)))
    exact = gaussian_moments(y.ravel(), np.eye(y.size) + 25 + 25 * outer, outer * same, 1)
    return Case(Partial(_slopes, u, y), groups + 3, *exact)


def _walk(y, x):
    h, path = x[0], x[1:]
    prior = (
        log_scale_prior(h, 1) + norm.logpdf(path[0], 0, 5) + norm.logpdf(jnp.diff(path), 0, jnp.exp(h)).sum()
    )
    return prior + norm.logpdf(y, path).sum()


def walk(step, length=25):
    """A random walk with this true step, seen in unit noise."""
    rng, times = np.random.default_rng(1), np.arange(length)
    y = np.cumsum(rng.normal(0, step, length)) + rng.normal(size=length)
    exact = gaussian_moments(y, np.eye(length) + 25, np.minimum.outer(times, times), 1)
    return Case(Partial(_walk, y), length + 1, *exact)


def _counts(y, x):
    h, log_rates = -x[0] / 2, x[1:]
    prior = log_scale_prior(h, 1) + norm.logpdf(log_rates, 1, jnp.exp(h)).sum()
    return prior + jnp.sum(y * log_rates - jnp.exp(log_rates))


def counts(spread, groups=20):
    """Poisson counts with normal log rates, over the log precision: the neck is in the upper tail."""
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(1, spread, groups))).astype(float)
    z = np.linspace(-6, 6, 301)
    log_rates = np.minimum(1 + np.exp(GRID[:, None, None]) * z, 50)
    likelihood = special.logsumexp(y[:, None] * log_rates - np.exp(log_rates) - z**2 / 2, 2).sum(1)
    mean, sd = moments(likelihood + GRID - np.logaddexp(0, 2 * GRID))
    return Case(Partial(_counts, y), groups + 1, -2 * mean, 2 * sd)


def _student_effects(shape, x):
    prior = shape * x[0] - jnp.exp(x[0]) + norm.logpdf(x[1], 0, 3)
    return prior + t.logpdf(x[2:], 5, x[1], jnp.exp(x[0])).sum()


def student_effects(shape):
    """Heavy-tailed effects about a common mean, with a Gamma scale."""
    return Case(Partial(_student_effects, shape), 12, *_log_gamma_moments(shape))


def _local_scales(shape, x):
    local, effects = x[1:].reshape(2, -1)
    prior = shape * x[0] - jnp.exp(x[0]) + norm.logpdf(local, 0, 0.4).sum()
    return prior + norm.logpdf(effects, 0, jnp.exp(x[0] + local)).sum()


def local_scales(shape):
    """Effects with a global scale, which is Gamma, times one of their own."""
    return Case(Partial(_local_scales, shape), 21, *_log_gamma_moments(shape))


def _log_gamma_moments(shape):
    return special.digamma(shape), np.sqrt(special.polygamma(1, shape))


def _skewed(x):
    return jnp.sum(x / 2 - jnp.exp(x))


def skewed(dimension):
    return Case(_skewed, dimension, *_log_gamma_moments(0.5))


def _heavy(x):
    return -(5 + x.size) / 2 * jnp.log1p(x @ x / 5)


def heavy():
    """A multivariate t with 5 degrees of freedom."""
    return Case(_heavy, 10, 0, np.sqrt(5 / 3))


def _walled(x):
    return jnp.where(x[0] > 0, _funnel(2.0, x), -jnp.inf)


def walled():
    """A funnel whose neck is cut off by a wall, so that a right run has a sharp edge."""
    return Case(_walled, 10, 2 * np.sqrt(2 / np.pi), 2 * np.sqrt(1 - 2 / np.pi))
