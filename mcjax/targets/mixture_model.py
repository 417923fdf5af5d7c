"""What the finite mixture models share: labels, Dirichlet weights, and the summaries of their draws."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from mcjax.compose.cycle import Cycle
from mcjax.compose.gibbs import Gibbs
from mcjax.compose.mixture import pick
from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.pytree import Scalar, settle
from mcjax.core.random import Key
from mcjax.targets.gamma import draw_dirichlet
from mcjax.targets.observations import bound, settle_positive

Position = dict[str, Any]


class MixtureModel:
    """Weights w ~ Dirichlet(concentration), labels cᵢ ~ w, and datum i from the component cᵢ.

    A position holds `labels` (one for each datum), `weights` and the components' parameters.
    """

    num_components: int
    concentration: Scalar
    _parameters: ClassVar[tuple[str, ...]]

    def _statistics(self) -> Any:
        """A row for each datum: 1, then its terms of the sufficient statistics."""
        raise NotImplementedError

    def _loglikelihoods(self, position: Position, rows: Any) -> jax.Array:
        """For rows of `_statistics`, the log likelihood in each component, along a new last axis."""
        raise NotImplementedError

    def _log_predictive(self, position: Position, row: jax.Array, totals: jax.Array) -> jax.Array:
        """As `_loglikelihoods`, with whatever can be integrated out given the other data's `totals`."""
        return self._loglikelihoods(position, row)

    def _log_prior(self, position: Position) -> jax.Array:
        raise NotImplementedError

    def _draw_components(self, position: Position, key: Key) -> Position:
        raise NotImplementedError

    def _guess_components(self, rows: jax.Array) -> Position:
        """Parameters that put each component at one datum."""
        raise NotImplementedError

    def _check(self, *priors: str) -> None:
        settle(self, num_components=checks.count("num_components", self.num_components))
        settle_positive(self, "concentration", *priors)
        for name in ("concentration", *priors):
            if np.shape(getattr(self, name)) not in ((), (self.num_components,)):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {self.num_components} components."
                )

    def logdensity(self, position: Position) -> jax.Array:
        """The joint density of the labels, the weights and the parameters."""
        weights, members = position["weights"], self._members(position["labels"])
        terms = jnp.log(weights) + self._loglikelihoods(position, self._statistics())
        total = jnp.sum(terms, where=members) + xlogy(self.concentration - 1, weights).sum()
        total += self._log_prior(position)
        return jnp.where((members.sum() == len(members)) & ~jnp.isnan(total), total, -jnp.inf)

    def kernel(self, *, collapsed: bool = False) -> Cycle:
        """The Gibbs sampler: labels, then weights, then the components' parameters.

        Args:
            collapsed: draw the labels one at a time, with the weights integrated out, and for binomial
                and Poisson components their parameters too. A sweep costs more and moves further.
        """
        return Cycle(
            Gibbs(bound(self._draw_labels_collapsed if collapsed else self._draw_labels), "labels"),
            Gibbs(bound(self._draw_weights), "weights"),
            Gibbs(bound(self._draw_components), self._parameters),
        )

    def starts(self, key: Key | int, num_chains: int) -> Position:
        """Each component at a datum drawn at random, and each datum in its likeliest component."""
        rows, count = jnp.asarray(self._statistics()), self.num_components

        def start(key: Key) -> Position:
            position = self._guess_components(
                jax.random.choice(key, rows, (count,), replace=count > len(rows))
            )
            labels = self._loglikelihoods(position, rows).argmax(1).astype(jnp.int32)
            return position | {"labels": labels, "weights": jnp.full(count, 1 / count, rows.dtype)}

        return compiled(jax.vmap(start), random.split(key, checks.count("num_chains", num_chains)))

    def label_probabilities(self, position: Position) -> jax.Array:
        """P(cᵢ = k | weights, parameters, data), as (datum, component), for one position.

        Its average over draws estimates the posterior of the labels, usually with less noise than
        counting them does (Rao–Blackwell).
        """
        terms = jnp.log(position["weights"]) + self._loglikelihoods(position, self._statistics())
        return jax.nn.softmax(terms)

    def relabel(self, draws: Position, *, by: str | None = None) -> Position:
        """The draws with each one's components in increasing order of `by`; by default, of location."""
        names = (*self._parameters, "weights")
        order = np.argsort(draws[checks.choice("by", names[0] if by is None else by, names)], axis=-1)
        ordered = {name: np.take_along_axis(np.asarray(draws[name]), order, -1) for name in names}
        labels = np.asarray(draws["labels"])
        return ordered | {
            "labels": np.take_along_axis(np.argsort(order, axis=-1), labels, -1).astype(labels.dtype)
        }

    def coclustering(self, draws: Position) -> np.ndarray:
        """For each pair of data, the share of the draws in which they have one label."""
        labels = np.reshape(draws["labels"], (-1, len(self._statistics())))
        members = ((labels == k).astype(float) for k in range(self.num_components))
        return np.sum([member.T @ member for member in members], axis=0) / len(labels)

    def _members(self, labels: jax.Array) -> jax.Array:
        return labels[:, None] == jnp.arange(self.num_components)

    def _totals(self, labels: jax.Array) -> jax.Array:
        """The sums of `_statistics` over each component's data, as (statistic, component)."""
        return jnp.sum(self._statistics()[:, :, None] * self._members(labels)[:, None, :], axis=0)

    def _draw_labels(self, position: Position, key: Key) -> jax.Array:
        chances = self.label_probabilities(position)
        return jax.vmap(pick)(chances, random.split(key, len(chances)))

    def _draw_labels_collapsed(self, position: Position, key: Key) -> jax.Array:
        """This breaks the joint law until what was integrated out is redrawn, as the cycle does next."""
        labels, components = position["labels"], jnp.arange(self.num_components)

        def redraw(totals: jax.Array, turn: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            row, label, key = turn
            totals -= row[:, None] * (components == label)
            terms = jnp.log(self.concentration + totals[0]) + self._log_predictive(position, row, totals)
            label = pick(jax.nn.softmax(terms), key)
            return totals + row[:, None] * (components == label), label

        turns = (self._statistics(), labels, random.split(key, len(labels)))
        return jax.lax.scan(redraw, self._totals(labels), turns)[1]

    def _draw_weights(self, position: Position, key: Key) -> jax.Array:
        return draw_dirichlet(self.concentration + self._members(position["labels"]).sum(0), key)
