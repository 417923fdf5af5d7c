"""Worked CAVI: the coordinate updates and the ELBO of the normal model and of the Gaussian mixture."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, entr, gammaln, xlogy
from jax.scipy.stats import dirichlet, gamma, norm

from mcjax.core import random
from mcjax.core.pytree import namespace, pytree_dataclass
from mcjax.core.random import Key
from mcjax.targets.gamma import draw_dirichlet, draw_gamma
from mcjax.targets.mixture_families import GaussianMixture
from mcjax.targets.normal_model import NormalModel
from mcjax.targets.observations import bound

if TYPE_CHECKING:
    from mcjax.variational import CAVI

Factors = dict[str, Any]


@pytree_dataclass
class _Normal:
    center: Any
    scale: Any

    def sample(self, key: Key) -> jax.Array:
        return self.center + self.scale * random.normal(key, self.center.shape, self.center.dtype)

    def log_prob(self, x: Any) -> jax.Array:
        return norm.logpdf(x, self.center, self.scale)

    def divergence(self, center: Any, scale: Any) -> jax.Array:
        """KL(self ‖ N(center, scale²))."""
        spread = (self.scale**2 + (self.center - center) ** 2) / scale**2
        return jnp.sum(jnp.log(scale / self.scale) + (spread - 1) / 2)


@pytree_dataclass
class _Gamma:
    shape: Any
    rate: Any

    def sample(self, key: Key) -> jax.Array:
        return draw_gamma(self.shape, self.rate, key)

    def log_prob(self, x: Any) -> jax.Array:
        return gamma.logpdf(x, self.shape, scale=1 / self.rate)

    def divergence(self, shape: Any, rate: Any) -> jax.Array:
        """KL(self ‖ Gamma(shape, rate))."""
        of_shapes = (self.shape - shape) * digamma(self.shape) - gammaln(self.shape) + gammaln(shape)
        return jnp.sum(of_shapes + shape * jnp.log(self.rate / rate) + self.shape * (rate / self.rate - 1))


@pytree_dataclass
class _Dirichlet:
    concentration: Any

    def sample(self, key: Key) -> jax.Array:
        return draw_dirichlet(self.concentration, key)

    def log_prob(self, x: Any) -> jax.Array:
        return dirichlet.logpdf(x, self.concentration)

    @property
    def mean_log(self) -> jax.Array:
        return digamma(self.concentration) - digamma(self.concentration.sum())

    def divergence(self, concentration: Any) -> jax.Array:
        """KL(self ‖ Dirichlet(concentration))."""
        own, other = self.concentration, jnp.broadcast_to(concentration, self.concentration.shape)
        log_betas = [gammaln(counts).sum() - gammaln(counts.sum()) for counts in (other, own)]
        return log_betas[0] - log_betas[1] + jnp.sum((own - other) * self.mean_log)


@pytree_dataclass
class _Labels:
    probabilities: Any

    def sample(self, key: Key) -> jax.Array:
        return jax.random.categorical(random.as_key(key), jnp.log(self.probabilities)).astype(jnp.int32)

    def log_prob(self, labels: Any) -> jax.Array:
        return xlogy(labels[:, None] == jnp.arange(self.probabilities.shape[1]), self.probabilities).sum(1)


# Both models have Gaussian components. `members` is each datum's share in each: (datum, component), or 1.


def _squares(data: Any, means: Factors) -> jax.Array:
    """E (y − μ)²."""
    return jnp.add.outer(data, -means["center"]) ** 2 + means["scale"] ** 2


def _expected_loglikelihoods(data: Any, means: Factors, precisions: Factors) -> jax.Array:
    shape, rate = precisions["shape"], precisions["rate"]
    return (digamma(shape) - jnp.log(2 * math.pi * rate) - shape / rate * _squares(data, means)) / 2


def _best_means(model: Any, members: Any, precisions: Factors) -> Factors:
    expected = precisions["shape"] / precisions["rate"]
    total = members.sum(0) * expected + model.prior_scale**-2
    center = (model.data @ members * expected + model.prior_mean / model.prior_scale**2) / total
    return {"center": center, "scale": total**-0.5}


def _best_precisions(model: Any, members: Any, means: Factors) -> Factors:
    squares = (members * _squares(model.data, means)).sum(0)
    return {"shape": model.prior_shape + members.sum(0) / 2, "rate": model.prior_rate + squares / 2}


def _divergence(model: Any, means: Factors, precisions: Factors) -> jax.Array:
    of_means = _Normal(**means).divergence(model.prior_mean, model.prior_scale)
    return of_means + _Gamma(**precisions).divergence(model.prior_shape, model.prior_rate)


def _kernel(worked: Any, *names: str) -> "CAVI":
    from mcjax.variational import CAVI  # optax is slow to import, and the other targets do without it

    updates = {name: bound(getattr(worked, f"_update_{name}")) for name in names}
    return CAVI(bound(worked.elbo), updates, make_approximation=bound(worked._approximation))


def _require(model: Any, kind: type) -> None:
    if not isinstance(model, kind):
        raise TypeError(f"model must be a {kind.__name__}(data, ...), but is {type(model).__name__}.")


@pytree_dataclass
class NormalMeanField:
    """q(μ) q(τ) for a `NormalModel`: `{"mean": {center, scale}, "precision": {shape, rate}}`.

    >>> from mcjax.variational import fit
    >>> worked = NormalMeanField(NormalModel([1.0, 2.0, 6.0], prior_scale=1e3))
    >>> round(float(fit(worked.kernel(), worked.initial_position).position["mean"]["center"]), 3)
    3.0
    """

    model: NormalModel

    def __post_init__(self) -> None:
        _require(self.model, NormalModel)

    def kernel(self) -> "CAVI":
        """The `CAVI` kernel, for `mcjax.variational.fit`."""
        return _kernel(self, "precision", "mean")

    @property
    def initial_position(self) -> Factors:
        """q(μ) at the data's mean, and q(τ) at the prior."""
        model = self.model
        return {
            "mean": {"center": model.data.mean(), "scale": (model.prior_rate / len(model.data)) ** 0.5},
            "precision": {"shape": model.prior_shape, "rate": model.prior_rate},
        }

    def elbo(self, q: Factors) -> jax.Array:
        """The evidence lower bound of the factors, in closed form."""
        fit = _expected_loglikelihoods(self.model.data, q["mean"], q["precision"]).sum()
        return fit - _divergence(self.model, q["mean"], q["precision"])

    def _approximation(self, q: Factors) -> dict[str, Any]:
        """q, as independent distributions of the model's position."""
        return {"mean": _Normal(**q["mean"]), "precision": _Gamma(**q["precision"])}

    def _update_mean(self, q: Factors) -> Factors:
        return _best_means(self.model, jnp.ones_like(self.model.data), q["precision"])

    def _update_precision(self, q: Factors) -> Factors:
        return _best_precisions(self.model, jnp.ones_like(self.model.data), q["mean"])


@pytree_dataclass
class MixtureMeanField:
    """q(labels) q(weights) q(μ) q(τ) for a `GaussianMixture`.

    The factors are `labels` (probabilities, one row a datum), `weights` (a Dirichlet's concentration),
    `means` (center, scale) and `precisions` (shape, rate). It finds one of the k! equivalent modes.
    """

    model: GaussianMixture

    def __post_init__(self) -> None:
        _require(self.model, GaussianMixture)

    def kernel(self) -> "CAVI":
        """The `CAVI` kernel, for `mcjax.variational.fit`."""
        return _kernel(self, "labels", "weights", "means", "precisions")

    @property
    def initial_position(self) -> Factors:
        """Components at evenly spaced quantiles of the data."""
        model, ones = self.model, np.ones(self.model.num_components)
        centers = namespace(model.data).quantile(model.data, (ones.cumsum() - 0.5) / len(ones))
        return {
            "labels": np.ones((len(model.data), 1)) * ones / len(ones),
            "weights": model.concentration * ones,
            "means": {"center": centers, "scale": model.prior_scale * ones},
            "precisions": {"shape": model.prior_shape * ones, "rate": model.prior_rate * ones},
        }

    def elbo(self, q: Factors) -> jax.Array:
        """The evidence lower bound of the factors, in closed form."""
        fit = jnp.sum(q["labels"] * self._scores(q) + entr(q["labels"]))
        of_weights = _Dirichlet(q["weights"]).divergence(self.model.concentration)
        return fit - of_weights - _divergence(self.model, q["means"], q["precisions"])

    def _approximation(self, q: Factors) -> dict[str, Any]:
        """q, as independent distributions of the model's position."""
        return {
            "labels": _Labels(q["labels"]),
            "weights": _Dirichlet(q["weights"]),
            "means": _Normal(**q["means"]),
            "precisions": _Gamma(**q["precisions"]),
        }

    def _scores(self, q: Factors) -> jax.Array:
        """E log p(yᵢ, label k)."""
        loglikelihoods = _expected_loglikelihoods(self.model.data, q["means"], q["precisions"])
        return _Dirichlet(q["weights"]).mean_log + loglikelihoods

    def _update_labels(self, q: Factors) -> jax.Array:
        return jax.nn.softmax(self._scores(q), axis=1)

    def _update_weights(self, q: Factors) -> jax.Array:
        return self.model.concentration + q["labels"].sum(0)

    def _update_means(self, q: Factors) -> Factors:
        return _best_means(self.model, q["labels"], q["precisions"])

    def _update_precisions(self, q: Factors) -> Factors:
        return _best_precisions(self.model, q["labels"], q["means"])
