"""Independent draws without a chain: inversion, transport, rejection and ABC."""

from mcjax.direct.adaptive import adaptive_rejection
from mcjax.direct.envelope import rejection
from mcjax.direct.likelihood_free import ABCMCMC, abc_rejection
from mcjax.direct.quantiles import inversion, quantile_from_cdf, quantile_from_weights
from mcjax.direct.rosenblatt import KnotheRosenblatt
from mcjax.direct.tabulation import quantile_from_density
from mcjax.direct.transformation import Pushforward, box_muller, erlang
from mcjax.direct.truncated import truncated_normal

__all__ = [
    "ABCMCMC",
    "KnotheRosenblatt",
    "Pushforward",
    "abc_rejection",
    "adaptive_rejection",
    "box_muller",
    "erlang",
    "inversion",
    "quantile_from_cdf",
    "quantile_from_density",
    "quantile_from_weights",
    "rejection",
    "truncated_normal",
]
