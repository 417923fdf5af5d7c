"""Bayesian logistic regression."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.pytree import Scalar, pytree_dataclass
from mcjax.core.random import Key
from mcjax.targets.observations import settle_positive, settle_regression


@pytree_dataclass
class LogisticRegression:
    """P(labelᵢ = 1) = sigmoid(featuresᵢ · β), with β ~ N(0, prior_scale² I). It has no exact posterior.

    Args:
        features: a row for each observation. Add a column of ones for an intercept.
        labels: 0 or 1 for each row.
        prior_scale: the prior's standard deviation.

    >>> model = LogisticRegression([[1.0, -2.0], [1.0, 3.0]], [0, 1])
    >>> round(float(model.loglikelihood(jnp.zeros(2))), 4)  # 2 log(1/2)
    -1.3863
    """

    features: Any
    labels: Any
    _: KW_ONLY
    prior_scale: Scalar = 1.0

    def __post_init__(self) -> None:
        settle_regression(self)
        settle_positive(self, "prior_scale")

    def logprior(self, coefficients: jax.Array) -> jax.Array:
        """The log prior density, normalised, as evidence estimates need."""
        return jax.scipy.stats.norm.logpdf(coefficients, scale=self.prior_scale).sum()

    def loglikelihood(self, coefficients: jax.Array) -> jax.Array:
        """The log probability of the labels."""
        logits = self._logits(coefficients)
        return jnp.sum(jnp.asarray(self.labels, logits.dtype) * logits - jax.nn.softplus(logits))

    def logdensity(self, coefficients: jax.Array) -> jax.Array:
        """The log posterior density, up to a constant."""
        return self.logprior(coefficients) + self.loglikelihood(coefficients)

    def draw_prior(self, key: Key | int) -> jax.Array:
        """One draw of β from the prior."""
        return self.prior_scale * random.normal(key, self.features.shape[1:])

    def simulate(self, coefficients: jax.Array, key: Key | int) -> jax.Array:
        """New labels for the same features."""
        chances = jax.nn.sigmoid(self._logits(coefficients))
        return (random.uniform(key, chances.shape, chances.dtype) < chances).astype(jnp.int32)

    def _logits(self, coefficients: jax.Array) -> jax.Array:
        coefficients = jnp.asarray(coefficients)
        if coefficients.shape != self.features.shape[1:]:
            raise ValueError(
                f"The position must have shape {self.features.shape[1:]}, one coefficient for each column of "
                f"features, but has shape {coefficients.shape}."
            )
        return jnp.asarray(self.features, jnp.result_type(coefficients, float)) @ coefficients
