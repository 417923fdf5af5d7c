"""Bayesian logistic regression."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import Scalar, pytree_dataclass, settle
from mcjax.core.random import Key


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
        features = checks.number("features", as_arrays(self.features, "features") * 1.0, np.isfinite, "real")
        labels = checks.number(
            "labels", as_arrays(self.labels, "labels") * 1.0, lambda y: y * y == y, "0 or 1"
        )
        if np.ndim(features) != 2 or np.shape(labels) != features.shape[:1]:
            raise ValueError(
                "features must be a matrix with a row for each entry of the vector labels, "
                f"but their shapes are {np.shape(features)} and {np.shape(labels)}."
            )
        settle(
            self,
            features=features,
            labels=labels,
            prior_scale=checks.positive("prior_scale", self.prior_scale),
        )

    def logprior(self, coefficients: jax.Array) -> jax.Array:
        """Normalised, as evidence estimates need."""
        return jax.scipy.stats.norm.logpdf(coefficients, scale=self.prior_scale).sum()

    def loglikelihood(self, coefficients: jax.Array) -> jax.Array:
        logits = self._logits(coefficients)
        return jnp.sum(jnp.asarray(self.labels, logits.dtype) * logits - jax.nn.softplus(logits))

    def logdensity(self, coefficients: jax.Array) -> jax.Array:
        return self.logprior(coefficients) + self.loglikelihood(coefficients)

    def draw_prior(self, key: Key | int) -> jax.Array:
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
