"""Densities of one family, so that one compiled program serves them all."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

TERMS = {
    "linear": lambda x: x,
    "square": jnp.square,
    "log": jnp.log,
    "log_rest": lambda x: jnp.log1p(-x),
    "wall": lambda x: jnp.exp(-x),
    "kink": jnp.abs,
    "cauchy": lambda x: jnp.log1p(x**2),
    "two_modes": lambda x: jnp.logaddexp(-(x**2) / 2, -((x - 1000) ** 2) / 2),
    "gap": lambda x: jnp.where(jnp.abs(jnp.abs(x) - 1.5) < 0.5, 0, -jnp.inf),
}
LINE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def _logdensity(coefficients, center, x):
    pairs = zip(coefficients, TERMS.values(), strict=True)
    return sum(jnp.where(c != 0, c * term(jnp.where(c != 0, x - center, 0.5)), 0) for c, term in pairs)


def density(center=0.0, **coefficients):
    return Partial(
        _logdensity, np.array([coefficients.get(name, 0.0) for name in TERMS], float), float(center)
    )


LOG_CONCAVE = {
    "gamma": (density(log=2, linear=-1), POSITIVE, stats.gamma(3).cdf),
    "beta": (density(log=1, log_rest=4), (0, 1), stats.beta(2, 5).cdf),
    "gumbel": (density(linear=-1, wall=-1), LINE, stats.gumbel_r.cdf),
    "laplace": (density(0.3, kink=-1), LINE, stats.laplace(0.3).cdf),
    "uniform": (density(), (2, 5), stats.uniform(2, 3).cdf),
    "exponential": (density(linear=1), (-np.inf, 3), lambda x: np.exp(x - 3)),
    "narrow": (density(1000, square=-5000), LINE, stats.norm(1000, 0.01).cdf),
    "wide": (density(square=-0.5e-12), LINE, stats.norm(0, 1e6).cdf),
}
OTHERS = {
    "cauchy": (density(cauchy=-1), LINE, stats.cauchy.cdf),
    "pole": (density(log=-0.5, linear=-1), POSITIVE, stats.gamma(0.5).cdf),
    "pareto": (density(log=-1.5), (1, np.inf), stats.pareto(0.5).cdf),
    "two_modes": (density(two_modes=1), LINE, lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x - 1000)) / 2),
    "gap": (density(gap=1), LINE, lambda x: (np.clip(x + 2, 0, 1) + np.clip(x - 1, 0, 1)) / 2),
}


def fits(draws, cdf):
    return stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-3


def ends(support):
    return dict(zip(("lower", "upper"), support, strict=True))
