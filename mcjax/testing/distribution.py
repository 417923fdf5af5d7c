"""Statistical checks. Each starts from exact draws, so none depends on how fast the kernel mixes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, as_kernel
from mcjax.core.positions import as_arrays, conform
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.testing.evidence import weigh
from mcjax.testing.experiment import Experiment, conduct, position_of
from mcjax.testing.features import asymmetries, changes
from mcjax.testing.report import Report

Statistic = Callable[[PyTree], PyTree]


def check_invariance(
    kernel: Any,
    draw_exact: Callable[[Key], PyTree],
    key: Key | int,
    *,
    num_chains: int | None = None,
    num_steps: int = 20,
    false_alarm_rate: float = 1e-3,
    statistic: Statistic | None = None,
    init: Callable[[PyTree, Key], Any] | None = None,
) -> Report:
    """Test that the kernel keeps its target: if x₀ ~ π, then xₜ ~ π.

    Each chain is compared with its own start, after one step and after `num_steps`, in the location,
    spread, tails and shape of coordinates, principal directions and the log density, and in the
    correlations of pairs. A kernel that never moves fails. Passing does not show that a kernel mixes.

    Args:
        kernel: anything with `init` and `__call__`.
        draw_exact: `draw_exact(key)` is one position drawn from the target. JAX must be able to trace it.
        key: a JAX key or an integer seed.
        num_chains: by default 200,000 over the dimension, kept between 4,000 and 100,000. Four times
            as many find a bias half the size.
        num_steps: steps in each chain, over which a small bias can build up.
        false_alarm_rate: a bound on the chance that a right kernel fails, whatever `num_chains` is.
        statistic: `statistic(position)` gives more quantities to compare.
        init: `init(position, key)` replaces `kernel.init`, for a kernel whose state has more to it than
            the position, and whose own `init` does not draw that part from its stationary law.

    >>> import mcjax
    >>> logdensity = lambda x: -0.5 * x**2
    >>> check_invariance(mcjax.ULA(logdensity, 1.0), jax.random.normal, 0, num_chains=2000).passed
    False
    """
    experiment = _from_exact_draws(kernel, draw_exact, init)
    return _test("check_invariance", experiment, key, num_chains, num_steps, false_alarm_rate, statistic)


def check_reversibility(
    kernel: Any,
    draw_exact: Callable[[Key], PyTree],
    key: Key | int,
    *,
    num_chains: int | None = None,
    false_alarm_rate: float = 1e-3,
    statistic: Statistic | None = None,
    init: Callable[[PyTree, Key], Any] | None = None,
) -> Report:
    """Test detailed balance: if x₀ ~ π, then (x₀, x₁) has the same law as (x₁, x₀).

    Every Metropolis–Hastings step should pass. A sweep in a fixed order is usually not reversible,
    though it keeps its target. The arguments are those of `check_invariance`.

    >>> import mcjax
    >>> kernel = mcjax.RandomWalk(lambda x: -0.5 * x**2, 2.4)
    >>> check_reversibility(kernel, jax.random.normal, 0, num_chains=2000).passed
    True
    """
    experiment = _from_exact_draws(kernel, draw_exact, init)
    return _test("check_reversibility", experiment, key, num_chains, 1, false_alarm_rate, statistic)


def check_joint_distribution(
    make_kernel: Callable[[PyTree], Any],
    draw_prior: Callable[[Key], PyTree],
    simulate: Callable[[PyTree, Key], PyTree],
    key: Key | int,
    *,
    num_chains: int | None = None,
    num_steps: int = 20,
    false_alarm_rate: float = 1e-3,
    statistic: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> Report:
    """Geweke's (2004) test of a posterior sampler, which needs no exact posterior draws.

    Drawing θ from the prior and then data y given θ is an exact draw of (θ, y). Redrawing y given θ
    keeps that law, and so does a right kernel for θ given y. Chains alternate the two, and are compared
    with their starts. This tests the log density or the conditionals, as well as the kernel. Use a
    proper prior and only a few data, so that θ travels.

    Args:
        make_kernel: `make_kernel(data)` is the kernel for the posterior. The data are traced.
        draw_prior: `draw_prior(key)` is one position drawn from the prior.
        simulate: `simulate(position, key)` is one data set.
        statistic: `statistic(position, data)` gives more quantities to compare.

    The other arguments are those of `check_invariance`.

    >>> import mcjax
    >>> def make_kernel(y):  # the prior has been left out
    ...     return mcjax.RandomWalk(lambda mean: -0.5 * (y - mean) ** 2, 2.0)
    >>> simulate = lambda mean, key: mean + jax.random.normal(key)
    >>> check_joint_distribution(make_kernel, jax.random.normal, simulate, 0, num_chains=1000).passed
    False
    """
    if isinstance(make_kernel, Kernel):
        raise TypeError("make_kernel must build a kernel from data, as in lambda data: mcjax.MALA(...).")
    for name, value in {"make_kernel": make_kernel, "draw_prior": draw_prior, "simulate": simulate}.items():
        checks.function(name, value)
    if statistic is not None:
        checks.function("statistic", statistic)

    def kernel_for(data: PyTree) -> Kernel:
        with checks.traceable("make_kernel"):
            return as_kernel(make_kernel(data), "make_kernel(data)")

    def with_data(position: PyTree, key: Key) -> dict[str, PyTree]:
        with checks.traceable("simulate"):
            return {"position": position, "data": as_arrays(simulate(position, key), "simulate(...)")}

    def start(prior_key: Key, data_key: Key) -> dict[str, PyTree]:
        with checks.traceable("draw_prior"):
            return with_data(as_arrays(draw_prior(prior_key), "draw_prior(key)"), data_key)

    def step(pair: dict[str, PyTree], key: Key) -> dict[str, PyTree]:
        data_key, init_key, step_key = random.split(key, 3)
        pair = with_data(pair["position"], data_key)
        kernel = kernel_for(pair["data"])
        state, _ = kernel(kernel.init(pair["position"], init_key), step_key)
        return pair | {"position": conform("the kernel", position_of(state), pair["position"])}

    def of_pair(pair: dict[str, PyTree]) -> PyTree:
        return statistic(pair["position"], pair["data"])  # type: ignore[misc]

    experiment = Experiment(
        start,
        step,
        draw=lambda pair: pair,
        extras=lambda pair: _log_density(kernel_for(pair["data"]), pair["position"]),
        moving=lambda pair: pair["position"],
    )
    watched = None if statistic is None else of_pair
    return _test(
        "check_joint_distribution", experiment, key, num_chains, num_steps, false_alarm_rate, watched
    )


def _log_density(kernel: Kernel, position: PyTree) -> dict[str, Any]:
    """Computed afresh and with a fixed key, so that it is a function of the position alone."""
    value = getattr(kernel.init(position, random.as_key(0)), "logdensity", None)
    return {} if value is None else {"the log density": jnp.sum(value)}


def _from_exact_draws(
    kernel: Any, draw_exact: Callable[[Key], PyTree], init: Callable[[PyTree, Key], Any] | None
) -> Experiment:
    kernel = as_kernel(kernel)
    checks.function("draw_exact", draw_exact)
    make_state = kernel.init if init is None else checks.function("init", init)
    shapes = {}

    def start(draw_key: Key, init_key: Key) -> Any:
        with checks.traceable("draw_exact"):
            position = jax.tree.map(jnp.asarray, kernel.cast(draw_exact(draw_key)))
        shapes["position"] = jax.tree.map(jnp.shape, position)
        return make_state(position, init_key)

    def extras(state: Any) -> dict[str, Any]:
        restartable = jax.tree.map(jnp.shape, position_of(state)) == shapes["position"]
        return _log_density(kernel, position_of(state)) if restartable else {}

    return Experiment(start, lambda state, key: kernel(state, key)[0], kernel.draw, extras)


def _test(
    check: str,
    experiment: Experiment,
    key: Key | int,
    num_chains: int | None,
    num_steps: int,
    false_alarm_rate: float,
    statistic: Statistic | None,
) -> Report:
    false_alarm_rate = checks.probability("false_alarm_rate", false_alarm_rate)
    times = sorted({0, 1, checks.count("num_steps", num_steps)})
    ranks, ranked, failures, notes = conduct(experiment, key, times, num_chains, statistic)
    if ranks is None:
        return Report(check, failures)
    contrasts = asymmetries(ranks, *ranked) if check == "check_reversibility" else []
    for time, later in zip(times[1:], ranked[1:], strict=True):
        contrasts += changes(ranks, ranked[0], later, f"After {time} step{'s' * (time > 1)}")
    p_value, departures = weigh(contrasts, false_alarm_rate)
    return Report(check, tuple(departures), notes, p_value, false_alarm_rate)
