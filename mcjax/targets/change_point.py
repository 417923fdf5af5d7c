"""Poisson counts whose rate changes once."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from mcjax.compose.cycle import Cycle
from mcjax.compose.gibbs import Gibbs
from mcjax.compose.mixture import pick
from mcjax.core import checks, random
from mcjax.core.pytree import Scalar, namespace, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.targets.gamma import draw_gamma
from mcjax.targets.observations import as_counts, bound, settle_positive


@pytree_dataclass
class ChangePoint:
    """The first τ counts are Poisson(λ₁) and the rest Poisson(λ₂); τ is uniform on 1, …, T, each λ is gamma.

    A position is `{"change": τ, "rates": [λ₁, λ₂]}`.

    >>> int(ChangePoint([7, 9, 8, 1, 0, 2]).change_probabilities.argmax()) + 1
    3
    """

    counts: Any
    _: KW_ONLY
    prior_shape: Scalar = 1.0
    prior_rate: Scalar = 1.0

    def __post_init__(self) -> None:
        settle(self, counts=as_counts("counts", self.counts))
        settle_positive(self, "prior_shape", "prior_rate")

    def logdensity(self, position: dict[str, Any]) -> jax.Array:
        """The log posterior density, up to a constant."""
        change, rates = position["change"], position["rates"]
        allowed = (change >= 1) & (change <= len(self.counts)) & jnp.all(rates > 0)
        return jnp.where(allowed, self._log_joint(rates)[change - 1], -jnp.inf)

    def kernel(self) -> Cycle:
        """The Gibbs sampler."""
        return Cycle(Gibbs(bound(self._draw_change), "change"), Gibbs(bound(self._draw_rates), "rates"))

    def starts(self, key: Key | int, num_chains: int) -> dict[str, jax.Array]:
        """Changes drawn uniformly, with rates that suit them."""
        changes = jax.random.randint(
            random.as_key(key), (checks.count("num_chains", num_chains),), 0, len(self.counts)
        )
        shapes, rates = self._gammas()
        return {"change": changes + 1, "rates": jnp.asarray(shapes / rates)[changes]}

    @property
    def change_probabilities(self) -> np.ndarray:
        """The exact posterior of τ: entry t − 1 is P(τ = t)."""
        from scipy.special import gammaln, softmax

        shapes, rates = self._gammas()
        return softmax(np.sum(gammaln(shapes) - shapes * np.log(rates), axis=1))

    @property
    def posterior_mean(self) -> dict[str, Any]:
        """The exact means of `change` and `rates`."""
        chances, (shapes, rates) = self.change_probabilities, self._gammas()
        return {"change": chances @ np.arange(1, len(chances) + 1), "rates": chances @ (shapes / rates)}

    def _gammas(self) -> tuple[Any, Any]:
        """For each τ, the shapes and the rates of the two λ's conditional laws."""
        xp = namespace(self)
        before, lengths = xp.cumsum(self.counts), np.arange(1.0, len(self.counts) + 1)
        return (
            self.prior_shape + xp.stack([before, before[-1] - before], axis=1),
            self.prior_rate + xp.stack([lengths, lengths[-1] - lengths], axis=1),
        )

    def _log_joint(self, values: jax.Array) -> jax.Array:
        shapes, rates = self._gammas()
        return jnp.sum(xlogy(shapes - 1, values) - rates * values, axis=1)

    def _draw_change(self, position: dict[str, Any], key: Key) -> jax.Array:
        return 1 + pick(jax.nn.softmax(self._log_joint(position["rates"])), key)

    def _draw_rates(self, position: dict[str, Any], key: Key) -> jax.Array:
        shape, rate = (jnp.asarray(table)[position["change"] - 1] for table in self._gammas())
        return draw_gamma(shape, rate, key)
