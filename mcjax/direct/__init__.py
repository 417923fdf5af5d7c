"""Independent draws without a chain: inversion, transport, rejection and ABC."""

from mcjax.core import boundary as _boundary
from mcjax.direct.adaptive import AdaptiveRejectionResult, adaptive_rejection
from mcjax.direct.congruential import CongruentialResult, linear_congruential
from mcjax.direct.envelope import RejectionResult, rejection
from mcjax.direct.likelihood_free import ABCMCMC, ABCResult, abc_rejection
from mcjax.direct.quantiles import (
    Draws,
    FiniteQuantile,
    GeneralizedInverse,
    inversion,
    quantile_from_cdf,
    quantile_from_weights,
)
from mcjax.direct.rosenblatt import KnotheRosenblatt
from mcjax.direct.tabulation import TabulatedQuantile, quantile_from_density
from mcjax.direct.transformation import Pushforward, box_muller, erlang
from mcjax.direct.truncated import truncated_normal

__all__ = [
    "ABCMCMC",
    "ABCResult",
    "AdaptiveRejectionResult",
    "CongruentialResult",
    "Draws",
    "FiniteQuantile",
    "GeneralizedInverse",
    "KnotheRosenblatt",
    "Pushforward",
    "RejectionResult",
    "TabulatedQuantile",
    "abc_rejection",
    "adaptive_rejection",
    "box_muller",
    "erlang",
    "inversion",
    "linear_congruential",
    "quantile_from_cdf",
    "quantile_from_density",
    "quantile_from_weights",
    "rejection",
    "truncated_normal",
]

_boundary.guard(__name__)
