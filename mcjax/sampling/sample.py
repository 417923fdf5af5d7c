"""From a log density to diagnosed draws, with no tuning asked of the user."""

import dataclasses
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

from mcjax.adaptation.rule import Rule
from mcjax.core.kernel import LogDensity
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.driver.diagnosis import diagnose
from mcjax.driver.result import Result
from mcjax.driver.run import driver, is_transformed
from mcjax.driver.scan import Record
from mcjax.driver.streaming import Stream
from mcjax.sampling import traced
from mcjax.sampling.request import Request
from mcjax.sampling.steps import Sampling


@driver
def sample(
    logdensity: LogDensity,
    position: PyTree,
    key: Key | int,
    *,
    num_chains: int = 64,
    num_draws: int = 1000,
    min_ess: float | None = None,
    constraints: Any = None,
    method: str | Callable[[LogDensity], Any] = "auto",
    reparameterise: bool | None = None,
    num_warmup: int | None = None,
    metric: str = "auto",
    target_acceptance: float | None = None,
    rules: Sequence[Rule] | None = None,
    thin: int | None = None,
    record: Record | None = None,
    stream: Stream | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Draw from a density: disperse the chains, warm up, run, diagnose, and warn of any trouble.

    Inside `jit` or `vmap` it is one pure program. It then gives no warning, so read `result.health`. It
    learns no map, retries no divergence, and by default does not thin.

    Args:
        logdensity: a JAX function of one position that returns log π, up to a constant. New data of
            the same shape compile nothing, whether it closes over them or has them by `Partial`, unless a
            map of another form is learned.
        position: one point, as any pytree. It gives the structure, and chains start within 2 of it in
            each unconstrained coordinate, or further where floats are too sparse for that.
        key: a JAX key or an integer seed.
        num_chains, num_draws: chains, and draws kept in each. Many short chains, down to one draw, share
            their starts in groups, and are judged by nested R-hat.
        min_ess: stop once every quantity has this bulk and tail ESS and the chains agree. `num_draws` is
            then the cap, and reaching it first gives a warning.
        constraints: one of `mcjax.constraints`, or a dict of them by entry. The density, `position` and
            the draws are then on the natural scale; `result.state` and `result.kernel` are unconstrained.
        method: "hmc", "laps", "nuts", "mala", or without gradients "gradient_free" or "random_walk". "auto"
            is HMC with a tuned trajectory length, and `DelayedRejectionHMC` once that diverges; NUTS below 8
            chains; "laps" (`MAMS` after `adaptation.LAPS`) for at least 256 chains of at most 32 draws; and
            "gradient_free" for an `interop.BlackBox` that has no gradient. Or a function that makes any
            kernel from the unconstrained density, such as `lambda f: mcjax.Barker(f, 1.0)`.
        reparameterise: whether warm-up may learn coordinates without funnels or bands; see `learn_map`, and
            `result.warmup.map`. By default it may, if the method is named and uses gradients, and the
            metric is not "keep".
        num_warmup, metric, target_acceptance, rules: as `num_steps` and those of the same names in `warmup`.
        thin: steps for each kept draw. By default, more than one when steps are cheap and correlated.
        record, stream, progress, checkpoint, devices: as for `run`.

    >>> import jax
    >>> from mcjax.constraints import Positive
    >>> result = sample(lambda x: 2 * jax.numpy.log(x) - x, 1.0, 0, constraints=Positive())
    >>> result.draws.shape, round(float(result.draws.mean()), 1)
    ((64, 1000), 3.0)
    """
    began = time.monotonic()
    request = Request(
        *(logdensity, position, key, num_chains, num_draws, constraints, method, num_warmup, metric),
        *(target_acceptance, rules, thin, record, stream, progress, checkpoint, devices),
        min_ess=min_ess,
        reparameterise=reparameterise,
    )
    if is_transformed():
        return traced.sample(request)
    with request.defaults.precision():
        sampling = Sampling(request)
        with sampling.start() as states:
            warmed = sampling.warm_up(states)
            result = sampling.run(warmed)
        diagnose(sampling.evidence(result))
        return dataclasses.replace(sampling.present(result), seconds=time.monotonic() - began)
