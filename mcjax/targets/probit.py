"""Probit regression by data augmentation (Albert and Chib 1993)."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.tree_util import Partial

from mcjax.compose.gibbs import Gibbs
from mcjax.core import checks, random
from mcjax.core.pytree import namespace, pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.truncated import truncated_normal
from mcjax.targets.gamma import draw_gamma
from mcjax.targets.observations import settle_positive, settle_real, settle_regression


@pytree_dataclass
class Probit:
    """P(yᵢ = 1) = Φ(xᵢ · β), with βⱼ ~ N(prior_mean, prior_scale²). A position is β.

    Args:
        features: a matrix with the rows xᵢ. Include a column of ones for an intercept.
        labels: the yᵢ, each 0 or 1.
        prior_mean, prior_scale: one number, or one for each coefficient.

    >>> model = Probit([[-1.0], [0.5], [2.0]], [0, 1, 1], prior_scale=1.0)
    >>> round(float(jnp.exp(jax.jit(model.logdensity)(np.zeros(1)))), 3)
    0.125
    """

    features: Any
    labels: Any
    _: KW_ONLY
    prior_mean: Any = 0.0
    prior_scale: Any = 10.0

    def __post_init__(self) -> None:
        settle_regression(self)
        settle_real(self, "prior_mean")
        settle_positive(self, "prior_scale")
        for name in ("prior_mean", "prior_scale"):
            if np.shape(getattr(self, name)) not in ((), self.features.shape[1:]):
                raise ValueError(f"{name} must be one number, or one for each column of features.")

    def logdensity(self, coefficients: jax.Array) -> jax.Array:
        """The log posterior density, up to a constant."""
        prior = -jnp.sum(((coefficients - self.prior_mean) / self.prior_scale) ** 2) / 2
        return prior + log_ndtr((2 * self.labels - 1) * (self.features @ coefficients)).sum()

    def kernel(self, *, expanded: bool = False) -> Gibbs:
        """Draw latent zᵢ ~ N(xᵢ · β, 1) of the sign that yᵢ says, then β given z. The z are not kept.

        Args:
            expanded: rescale z by an exact draw in between (Liu and Wu 1999). That mixes far faster when
                the coefficients are large. It needs a prior mean of 0.
        """
        if expanded and not checks.is_traced(self.prior_mean) and np.any(self.prior_mean):
            raise ValueError("Parameter expansion needs prior_mean=0. Use expanded=False.")
        return Gibbs(Partial(_expanded_step if expanded else _plain_step, self, self._factor()))

    def starts(self, key: Key | int, num_chains: int) -> jax.Array:
        """Coefficients that give linear predictors of order 1."""
        shape = (checks.count("num_chains", num_chains), self.features.shape[1])
        return random.normal(key, shape) @ self._factor().T * (len(self.features) / shape[1]) ** 0.5

    def _factor(self) -> Any:
        """L, for Cov(β | z) = L Lᵀ. QR keeps the digits that forming XᵀX would lose."""
        xp = namespace(self)
        stacked = xp.concatenate([self.features, xp.eye(self.features.shape[1]) / self.prior_scale])
        return xp.linalg.inv(xp.linalg.qr(stacked, mode="r"))


def _latent_and_fit(
    model: Probit, factor: Any, coefficients: jax.Array, key: Key
) -> tuple[jax.Array, jax.Array]:
    """A draw of z given β, and E(β | z)."""
    signs = 2 * model.labels - 1
    latent = signs * truncated_normal(signs * (model.features @ coefficients), 1.0, key, lower=0.0)
    return latent, factor @ (factor.T @ (model.features.T @ latent + model.prior_mean / model.prior_scale**2))


def _plain_step(model: Probit, factor: Any, coefficients: jax.Array, key: Key) -> jax.Array:
    latent_key, noise_key = random.split(key)
    _, fit = _latent_and_fit(model, factor, coefficients, latent_key)
    return fit + factor @ random.normal(noise_key, fit.shape)


def _expanded_step(model: Probit, factor: Any, coefficients: jax.Array, key: Key) -> jax.Array:
    latent_key, scale_key, noise_key = random.split(key, 3)
    latent, fit = _latent_and_fit(model, factor, coefficients, latent_key)
    misfit = jnp.sum((latent - model.features @ fit) ** 2) + jnp.sum((fit / model.prior_scale) ** 2)
    stretch = jnp.sqrt(draw_gamma(len(latent) / 2, misfit / 2, scale_key))
    return stretch * fit + factor @ random.normal(noise_key, fit.shape)
