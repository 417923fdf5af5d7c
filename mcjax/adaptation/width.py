"""Tracking the widest direction of the whitened target, which sets how long a trajectory should be."""

from typing import Any, NamedTuple

from mcjax.adaptation.metric_estimation import metric_variances
from mcjax.core.metric import Metric
from mcjax.core.pytree import namespace


class Width(NamedTuple):
    """Running estimates."""

    centre: Any
    direction: Any  # in whitened coordinates; the power iterate, not normalised
    principal_variance: Any
    marginals: Any  # each coordinate's variance
    variance: Any  # along the widest direction

    @classmethod
    def start(cls, positions: Any) -> "Width":
        xp, centre = namespace(positions), positions.mean(0)
        direction = xp.cos(xp.arange(len(centre), dtype=float))
        return cls(centre, direction, xp.ones(()), xp.ones_like(centre), xp.ones(()))

    def observe(
        self, metric: Metric, positions: Any, rate: float, exploring: Any
    ) -> tuple["Width", Any, Any]:
        """The new estimates, the widest whitened direction that they know, and the positions along it.

        It is the principal direction, by power iteration, or that of the slowest single coordinate.
        """
        xp, (num_chains, dimension) = namespace(self.variance), positions.shape

        def blend(old: Any, new: Any, rate: float) -> Any:
            return xp.where(exploring, new, old + rate * (new - old))

        centre = blend(self.centre, positions.mean(0), min(2.5 * rate, 1))
        deviations = positions - centre
        white, principal = metric.whiten(deviations), self.direction / xp.linalg.norm(self.direction)
        along, (fitting, judging) = white @ principal, _halves(num_chains, dimension)
        power = along[fitting] @ white[fitting] / len(along[fitting])
        iterate = self.direction + rate * (power - self.direction)
        new = self._replace(
            centre=centre,
            direction=xp.where(exploring, principal + power / xp.linalg.norm(power), iterate),
            principal_variance=blend(self.principal_variance, (along[judging] ** 2).mean(), rate),
            marginals=blend(
                self.marginals, xp.einsum("ij,ij->j", deviations, deviations) / num_chains, rate / 2
            ),
        )
        unit = _or_slowest_coordinate(principal, new.principal_variance, self.marginals, metric)
        return new, unit, white @ unit

    def measured(self, along: Any, rate: float) -> "Width":
        return self._replace(variance=self.variance + rate * ((along**2).mean() - self.variance))

    def carried(self, old: Metric, new: Metric) -> "Width":
        """In the whitened coordinates of a new metric, which should only have narrowed it."""
        xp = namespace(self.variance)
        direction = new.whiten(old.color(self.direction / xp.linalg.norm(self.direction)))
        shrinkage = xp.linalg.norm(direction)
        variance = xp.clip(self.variance * shrinkage**2, 1, xp.maximum(self.variance, 1))
        return self._replace(direction=direction / shrinkage, variance=variance)


def _halves(num_chains: int, dimension: int) -> tuple[slice, slice]:
    """With more dimensions than chains, power iteration fits noise, so half of the chains judge it."""
    return (
        (slice(0, None, 2), slice(1, None, 2)) if dimension > num_chains > 1 else (slice(None), slice(None))
    )


def _or_slowest_coordinate(principal: Any, variance: Any, marginals: Any, metric: Metric) -> Any:
    """Among many dimensions, power iteration is slow to find one wide coordinate.

    The marginals are from before this step, whose positions measure the choice: the widest of many is wide by
    chance.
    """
    xp, widths = namespace(principal), marginals / metric_variances(metric)
    slowest = metric.force((xp.arange(len(principal)) == xp.argmax(widths)).astype(principal.dtype))
    return xp.where(widths.max() > variance, slowest / xp.linalg.norm(slowest), principal)
