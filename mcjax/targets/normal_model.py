"""Normal data of unknown mean and precision."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, norm

from mcjax.compose.cycle import Cycle
from mcjax.compose.gibbs import Gibbs
from mcjax.core import checks, random
from mcjax.core.pytree import Scalar, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.targets.gamma import draw_gamma
from mcjax.targets.observations import as_data, bound, settle_positive, settle_real


@pytree_dataclass
class NormalModel:
    """yᵢ ~ N(μ, 1/τ), with μ ~ N(prior_mean, prior_scale²) and τ ~ Gamma(prior_shape, prior_rate).

    Each prior is conjugate given the other parameter. A position is `{"mean": μ, "precision": τ}`.

    >>> round(NormalModel([1.0, 2.0, 6.0], prior_scale=1e3).posterior_mean["mean"], 3)
    3.0
    """

    data: Any
    _: KW_ONLY
    prior_mean: Scalar = 0.0
    prior_scale: Scalar = 10.0
    prior_shape: Scalar = 1.0
    prior_rate: Scalar = 1.0

    def __post_init__(self) -> None:
        settle(self, data=as_data("data", self.data))
        settle_real(self, "prior_mean")
        settle_positive(self, "prior_scale", "prior_shape", "prior_rate")

    def logdensity(self, position: dict[str, Any]) -> jax.Array:
        """The normalised joint log density of the parameters and the data."""
        mean, precision = position["mean"], position["precision"]
        prior = norm.logpdf(mean, self.prior_mean, self.prior_scale)
        prior += gamma.logpdf(precision, self.prior_shape, scale=1 / self.prior_rate)
        return jnp.where(precision > 0, prior + norm.logpdf(self.data, mean, precision**-0.5).sum(), -jnp.inf)

    def kernel(self) -> Cycle:
        """The Gibbs sampler."""
        return Cycle(Gibbs(bound(self._draw_mean), "mean"), Gibbs(bound(self._draw_precision), "precision"))

    def starts(self, key: Key | int, num_chains: int) -> dict[str, jax.Array]:
        """Points scattered around the data's own mean and precision."""
        shift, stretch = random.normal(key, (2, checks.count("num_chains", num_chains)))
        variance = self.data.var() + self.prior_rate / len(self.data)
        return {"mean": self.data.mean() + variance**0.5 * shift, "precision": jnp.exp(stretch) / variance}

    @property
    def posterior_mean(self) -> dict[str, float]:
        """The exact means of μ and τ, by quadrature over log τ with μ integrated out."""
        count, shape = len(self.data), self.prior_shape + len(self.data) / 2
        rate = self.prior_rate + count * self.data.var() / 2
        conflict = count * ((self.data.mean() - self.prior_mean) ** 2 + self.prior_scale**2) / 2
        reach = 10 / shape**0.5 + 30 / shape
        log_tau = np.linspace(
            np.log(shape / (rate + conflict)) - reach, np.log(shape / rate) + reach, 200_001
        )
        tau = np.exp(log_tau)
        spread = self.prior_scale**2 + 1 / (count * tau)
        log_mass = (shape - 0.5) * log_tau - rate * tau
        log_mass -= (np.log(spread) + (self.data.mean() - self.prior_mean) ** 2 / spread) / 2
        mass = np.exp(log_mass - log_mass.max())
        values = {"mean": self._law_of_mean(tau)[0], "precision": tau}
        return {name: float(np.average(value, weights=mass)) for name, value in values.items()}

    def _law_of_mean(self, precision: Any) -> tuple[Any, Any]:
        total = len(self.data) * precision + self.prior_scale**-2
        return (self.data.sum() * precision + self.prior_mean / self.prior_scale**2) / total, total**-0.5

    def _draw_mean(self, position: dict[str, Any], key: Key) -> jax.Array:
        center, scale = self._law_of_mean(position["precision"])
        return center + scale * random.normal(key)

    def _draw_precision(self, position: dict[str, Any], key: Key) -> jax.Array:
        rate = self.prior_rate + jnp.sum((self.data - position["mean"]) ** 2) / 2
        return draw_gamma(self.prior_shape + len(self.data) / 2, rate, key)
