"""The evidence lower bound."""

from typing import Any

import jax

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.distributions import Distribution, as_distribution
from mcjax.core.estimate import Estimate
from mcjax.core.kernel import LogDensity
from mcjax.core.random import Key
from mcjax.direct.calls import log_values
from mcjax.integration.moments import accumulate, chunking


def elbo(
    logdensity: LogDensity,
    approximation: Any,
    key: Key | int,
    *,
    num_draws: int = 10_000,
    chunk_size: int | None = 1024,
) -> Estimate:
    """E_q[log γ − log q] = log Z − KL(q ‖ π), for any q with `sample` and `log_prob`.

    >>> from numpyro.distributions import Normal
    >>> round(float(elbo(lambda x: -x**2 / 2, Normal(0, 1), 0).mean), 4)  # q = π gives log √(2π)
    0.9189
    """
    problem = checks.function("logdensity", logdensity), as_distribution(approximation, "approximation")
    result = compiled(_estimate, *problem, random.key_words(key), **chunking(num_draws, chunk_size))
    if not checks.is_traced(result) and result.nonfinite:
        checks.warn(
            f"logdensity is NaN or infinite at {int(result.nonfinite):,} draws of the approximation, so the "
            "ELBO is not finite. The approximation must stay inside the target's support."
        )
    return result


def _estimate(logdensity: Any, law: Distribution, key: Key, num_draws: int, chunk_size: Any) -> Estimate:
    def log_ratios(key: Key, count: int) -> jax.Array:
        points = law.sample_many(key, count)
        return log_values("logdensity", logdensity, points) - jax.vmap(law.log_prob)(points)

    return accumulate(log_ratios, key, num_draws, chunk_size).estimate(num_draws)
