"""Tracking the widest direction of the whitened target, which sets how long a trajectory should be."""

from typing import Any, NamedTuple

from mcjax.adaptation.metric_estimation import metric_variances
from mcjax.adaptation.tuner import when
from mcjax.core.metric import Metric
from mcjax.core.pytree import namespace


class Length(NamedTuple):
    """The trajectory's mean duration is exp(log_ratio) standard deviations of the widest direction."""

    log_ratio: Any
    centre: Any
    direction: Any  # in whitened coordinates; the running power iterate, not normalised
    principal_variance: Any
    marginals: Any  # each coordinate's variance
    variance: Any  # along the widest direction
    jump: Any  # a running mean of the criterion
    log_duration: Any  # a running mean, for freezing


def if_usable(new: Length, old: Length) -> Length:
    """An overflow far from the mass must not poison what has been learned."""
    xp = namespace(old.variance)
    usable = xp.isfinite(sum(field.sum() for field in new)) & (new.variance > 0) & xp.any(new.direction != 0)
    return when(usable, lambda _: new, old)


def widest(
    length: Length, metric: Metric, positions: Any, rate: float, exploring: Any
) -> tuple[Length, Any, Any]:
    """The running estimates, the widest whitened direction that they know, and the positions along it.

    It is the principal direction, by power iteration, or that of the slowest single coordinate. With
    more dimensions than chains, power iteration fits noise, so half of the chains are kept to judge it.
    """
    xp, (num_chains, dimension) = namespace(length.variance), positions.shape

    def blend(old: Any, new: Any, rate: float) -> Any:
        return xp.where(exploring, new, old + rate * (new - old))

    centre = blend(length.centre, positions.mean(0), min(2.5 * rate, 1))
    deviations = positions - centre
    white, principal = metric.whiten(deviations), length.direction / xp.linalg.norm(length.direction)
    along = white @ principal
    fitting, judging = (
        (slice(0, None, 2), slice(1, None, 2)) if dimension > num_chains > 1 else (slice(None),) * 2
    )
    power = along[fitting] @ white[fitting] / len(along[fitting])
    # Chosen without this step's positions, which measure it: the widest of many is wide by chance.
    widths = length.marginals / metric_variances(metric)
    length = length._replace(
        centre=centre,
        direction=xp.where(
            exploring,
            principal + power / xp.linalg.norm(power),
            length.direction + rate * (power - length.direction),
        ),
        principal_variance=blend(length.principal_variance, (along[judging] ** 2).mean(), rate),
        marginals=blend(
            length.marginals, xp.einsum("ij,ij->j", deviations, deviations) / num_chains, rate / 2
        ),
    )
    slowest = metric.force((xp.arange(dimension) == xp.argmax(widths)).astype(centre.dtype))
    unit = xp.where(widths.max() > length.principal_variance, slowest / xp.linalg.norm(slowest), principal)
    return length, unit, white @ unit
