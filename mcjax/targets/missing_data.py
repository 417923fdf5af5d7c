"""Worked EM: the genetic linkage model, and maximum likelihood in a Gaussian mixture."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jax.scipy.stats import norm

from mcjax.core import checks, random
from mcjax.core.pytree import namespace, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.targets.observations import as_counts, as_data, bound

if TYPE_CHECKING:
    from mcjax.variational import EM


def _kernel(model: Any) -> "EM":
    from mcjax.variational import EM  # optax is slow to import, and the other targets do without it

    return EM(bound(model.loglikelihood), bound(model.e_step), bound(model.m_step))


@pytree_dataclass
class Linkage:
    """Four counts with probabilities (½ + θ/4, (1 − θ)/4, (1 − θ)/4, θ/4).

    What is missing is z, the part of the first count that belongs to θ/4. The default counts are those
    of the classic example of 197 animals.

    >>> round(float(Linkage().maximum_likelihood), 6)
    0.626821
    """

    counts: Any = (125, 18, 20, 34)

    def __post_init__(self) -> None:
        settle(self, counts=as_counts("counts", self.counts))
        if len(self.counts) != 4:
            raise ValueError(f"counts must hold 4 numbers, but holds {len(self.counts)}.")

    def kernel(self) -> "EM":
        """The `EM` kernel, for `mcjax.variational.fit`."""
        return _kernel(self)

    def loglikelihood(self, theta: Any) -> jax.Array:
        """The log probability of the counts, without the multinomial coefficient."""
        return xlogy(self.counts, jnp.stack([2 + theta, 1 - theta, 1 - theta, theta]) / 4).sum()

    def e_step(self, theta: Any) -> jax.Array:
        """E(z | counts, θ)."""
        return self.counts[0] * theta / (2 + theta)

    def draw_missing(self, theta: Any, key: Key) -> jax.Array:
        """A draw of z given the counts and θ, for `MonteCarloEM`."""
        return jax.random.binomial(random.as_key(key), self.counts[0], theta / (2 + theta))

    def m_step(self, missing: Any, theta: Any) -> jax.Array:
        """The parameters of greatest expected likelihood, given the result of the E step."""
        return (missing + self.counts[3]) / (missing + self.counts[1:].sum())

    @property
    def maximum_likelihood(self) -> Any:
        """The exact maximum-likelihood θ: the positive root of the score's quadratic."""
        first, second, third, fourth = self.counts
        total, linear = self.counts.sum(), first - 2 * (second + third) - fourth
        return (linear + (linear**2 + 8 * total * fourth) ** 0.5) / (2 * total)


@pytree_dataclass
class MixtureLikelihood:
    """The likelihood of a mixture of normals, in coordinates without constraints.

    A position holds `means`, `log_scales`, and `log_odds` of each later component against the first. The
    likelihood is unbounded where a component shrinks onto one datum; a fit that goes there is flagged.
    """

    data: Any
    num_components: int = static()

    def __post_init__(self) -> None:
        count = checks.count("num_components", self.num_components, minimum=2)
        settle(self, data=as_data("data", self.data), num_components=count)

    def kernel(self) -> "EM":
        """The `EM` kernel, for `mcjax.variational.fit`."""
        return _kernel(self)

    @property
    def initial_position(self) -> dict[str, Any]:
        """Components of equal weight, at evenly spaced quantiles of the data."""
        count, xp = self.num_components, namespace(self.data)
        return {
            "means": xp.quantile(self.data, (np.arange(count) + 0.5) / count),
            "log_scales": xp.full(count, xp.log(self.data.std() / count)),
            "log_odds": xp.zeros(count - 1),
        }

    def weights(self, position: dict[str, Any]) -> jax.Array:
        """The components' probabilities."""
        return jax.nn.softmax(jnp.pad(position["log_odds"], (1, 0)))

    def loglikelihood(self, position: dict[str, Any]) -> jax.Array:
        """The log density of the data."""
        return jax.nn.logsumexp(self._joint(position), axis=1).sum()

    def e_step(self, position: dict[str, Any]) -> jax.Array:
        """Each datum's probability of each component."""
        return jax.nn.softmax(self._joint(position), axis=1)

    def m_step(self, members: jax.Array, position: dict[str, Any]) -> dict[str, Any]:
        """The parameters of greatest expected likelihood, given the result of the E step."""
        sizes = members.sum(0)
        means = self.data @ members / sizes
        variances = (members * (self.data[:, None] - means) ** 2).sum(0) / sizes
        return {
            "means": means,
            "log_scales": jnp.log(variances) / 2,
            "log_odds": jnp.log(sizes[1:] / sizes[0]),
        }

    def _joint(self, position: dict[str, Any]) -> jax.Array:
        components = norm.logpdf(self.data[:, None], position["means"], jnp.exp(position["log_scales"]))
        return jnp.log(self.weights(position)) + components
