"""The sweep over dimensions."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled, reusable
from mcjax.core.kernel import LogDensity
from mcjax.core.positions import as_arrays, leading_size
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key
from mcjax.driver.trouble import MESSAGES
from mcjax.scaling.chains import Chains, Moments, quantities, streams
from mcjax.scaling.curves import Curve, Scaling, fit_power
from mcjax.scaling.measuring import MIN_STEPS, Measurement, measure, standardizing
from mcjax.scaling.tuning import tune

_LOWER, _UPPER = 1e-4, 1e2
_MIN_CHAINS = 4
_MOMENT_DRAWS = 1024, 8192


class _Problem(NamedTuple):
    logdensity: LogDensity
    tuning_starts: PyTree
    starts: PyTree
    moments: Moments
    exact: bool


def sweep(
    kernels: Mapping[str, Callable[[LogDensity, Any], Any]],
    target: Callable[[int], Any],
    key: Key | int,
    *,
    dimensions: Iterable[int] = (2, 8, 32, 128),
    lower: float | Mapping[str, float] = _LOWER,
    upper: float | Mapping[str, float] = _UPPER,
    cost: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
    statistic: Callable[[PyTree], PyTree] | None = None,
    fit_from: int = 1,
    num_chains: int = 8,
    num_tuning_steps: int = 1024,
    min_effective_size: float = 10_000,
    max_steps: int = 1_000_000,
) -> Scaling:
    """Tune each kernel at each dimension d, measure its cost per effective sample, and fit cost ∝ dᵃ.

    The cost is the evaluations in a step times the autocorrelation time τ. That is averaged over up to
    256 coordinates, for their values and for their squared deviations, and the longer of the two counts.
    Tuning maximises the efficiency that squared jumps foretell; fresh randomness then measures the cost.
    Chains that stay too short, and tunings at a bound, are flagged in the result and by a warning.

    Args:
        kernels: for each name, a function `(logdensity, value) -> kernel`, such as `mcjax.MALA`. The
            value is a positive JAX scalar. The kernel must leave the target invariant.
        target: a function from d to either a target with `logdensity` and exact draws `sample(key)`, or
            a pair `(logdensity, starts)`. Starts have a leading chain axis, and are burnt in.
        key: a JAX key or an integer seed.
        dimensions: in increasing order.
        lower, upper: the range of tuning values; equal ends fix the value. Either may be a dict by name.
        cost: a function from a step's info to its evaluations, or a dict of them by name. By default
            `num_gradients` plus `num_evaluations`, or 1 if the info has neither.
        statistic: a function of the position, whose entries replace the coordinates.
        fit_from: the smallest dimension that enters the fit.
        num_chains: for a target with exact draws. Standard errors come from the spread between chains.
        num_tuning_steps: of each chain, for each value tried near the best.
        min_effective_size: wanted over all chains and recorded coordinates; 10,000 gives errors near 4%.
        max_steps: the longest that a measured chain may grow.

    >>> import mcjax
    >>> def normal(d):
    ...     return mcjax.targets.Gaussian(np.zeros(d))
    >>> walk = sweep({"walk": mcjax.RandomWalk}, normal, 0, dimensions=[32]).curves["walk"]
    >>> bool(80 < walk.cost[0] < 120), bool(0.18 < walk.acceptance_probability[0] < 0.3)
    (True, True)
    """
    if not isinstance(kernels, Mapping) or not kernels:
        raise TypeError('kernels must be a dict of names and functions, such as {"MALA": mcjax.MALA}.')
    for name, build in kernels.items():
        if not callable(build) or (hasattr(build, "init") and not isinstance(build, type)):
            raise TypeError(
                f"kernels[{name!r}] must be a function (logdensity, value) -> kernel, such as the class "
                f"mcjax.MALA, but is a {type(build).__name__} object."
            )
    checks.function("target", target)
    words, sizes = np.asarray(random.key_words(key)), _dimensions(dimensions)
    bounds = _bounds(_by_name("lower", lower, kernels, _LOWER), _by_name("upper", upper, kernels, _UPPER))
    costs = _by_name("cost", cost, kernels, None)
    for function in costs.values():
        if function is not None:
            checks.function("cost", function)
    statistic = (lambda position: position) if statistic is None else checks.function("statistic", statistic)
    fit_from = checks.count("fit_from", fit_from)
    num_chains = checks.count("num_chains", num_chains, _MIN_CHAINS)
    num_tuning_steps = checks.count("num_tuning_steps", num_tuning_steps)
    min_effective_size = checks.positive("min_effective_size", min_effective_size)
    max_steps = checks.count("max_steps", max_steps, MIN_STEPS)

    points: dict[str, list[tuple[float, bool, Measurement]]] = {name: [] for name in kernels}
    for size in sizes:
        # Streams go by dimension alone, so a kernel's curve does not depend on its company.
        target_key, rough_key, burn_key, tuning_key, measuring_key = streams(
            random.fold_words(words, size), 5
        )
        problem = _problem(target(size), target_key, statistic, num_chains)
        for name, build in kernels.items():
            chains = Chains(name, build, problem.logdensity, statistic, costs[name])
            value = points[name][-1][0] if points[name] else math.sqrt(math.prod(bounds[name]))
            _, tuning_starts, starts, moments, exact = problem
            unsettled = False
            if not exact:
                tuning_starts = chains.kernel(value).cast(tuning_starts)
                value, _ = tune(
                    chains, tuning_starts, rough_key, moments, value, bounds[name], num_tuning_steps
                )
                pilot = measure(chains, tuning_starts, burn_key, moments, value, 0, max_steps, burn_in=True)
                tuning_starts = starts = pilot.positions
                moments, unsettled = pilot.moments, pilot.too_short
            value, at_edge = tune(
                chains, tuning_starts, tuning_key, moments, value, bounds[name], num_tuning_steps
            )
            found = measure(chains, starts, measuring_key, moments, value, min_effective_size, max_steps)
            points[name].append((value, at_edge, found._replace(too_short=found.too_short or unsettled)))
    result = Scaling(np.array(sizes), {name: _curve(sizes, points[name], fit_from) for name in kernels})
    for name, curve in result.curves.items():
        _report(name, result.dimensions, curve, [point[2].trouble for point in points[name]])
    return result


def _dimensions(dimensions: Any) -> list[int]:
    if not np.iterable(dimensions):
        raise TypeError(f"dimensions must be a list, such as [2, 8, 32], but is {dimensions!r}.")
    sizes = [checks.count("Each of dimensions", size) for size in dimensions]
    if not sizes or sizes != sorted(set(sizes)):
        raise ValueError(f"dimensions must be one or more sizes in increasing order, but is {sizes}.")
    return sizes


def _by_name(option: str, value: Any, kernels: Mapping[str, Any], default: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(kernels, value)
    if unknown := [name for name in value if name not in kernels]:
        raise ValueError(f"{option} names {unknown}, but the kernels are {list(kernels)}.")
    return {name: value.get(name, default) for name in kernels}


def _bounds(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name in lower:
        if np.ndim(lower[name]) or np.ndim(upper[name]):
            raise ValueError("lower and upper must each be a number, or a dict of numbers by kernel name.")
        bounds[name] = checks.positive("lower", lower[name]), checks.positive("upper", upper[name])
        if lower[name] > upper[name]:
            raise ValueError(f"lower must not exceed upper, but {name} has {lower[name]} and {upper[name]}.")
    return bounds


def _problem(
    target: Any, key: np.ndarray, statistic: Callable[[PyTree], PyTree], num_chains: int
) -> _Problem:
    def observe(position: PyTree) -> jax.Array:
        with checks.traceable("statistic"):
            return quantities(statistic(position))

    if hasattr(target, "logdensity") and hasattr(target, "sample"):

        @reusable
        @jax.vmap
        def draw(key: jax.Array) -> tuple[PyTree, jax.Array]:
            position = target.sample(random.as_key(key))
            return position, observe(position)

        starts_key, moments_key = streams(key, 2)
        starts, values = jax.device_get(draw(streams(starts_key, 2 * num_chains)))
        # Errors in the variances shift the best tuning, and few coordinates cannot average them out.
        num_chunks = math.ceil(np.clip(2**16 / values.shape[1], *_MOMENT_DRAWS) / len(values))
        chunks = np.split(streams(moments_key, num_chunks * len(values)), num_chunks)
        values = np.concatenate([np.asarray(draw(keys)[1]) for keys in chunks])
        mean, variance = values.mean(0, float), values.var(0, float)
        squares = (values - mean) ** 2 / np.where(variance > 0, variance, 1)
        halves = (jax.tree.map(lambda leaf, half=half: leaf[half::2], starts) for half in (0, 1))
        problem = _Problem(
            target.logdensity, next(halves), next(halves), standardizing(mean, variance, squares.var(0)), True
        )
    elif isinstance(target, tuple) and len(target) == 2 and callable(target[0]):
        starts = as_arrays(target[1], "starts")
        if (count := leading_size(starts, "starts")) < _MIN_CHAINS:
            raise ValueError(
                f"starts must have a row for each of at least {_MIN_CHAINS} chains, not {count}."
            )
        values = np.asarray(compiled(jax.vmap(observe), starts), float)
        mean = values.mean(0)
        problem = _Problem(target[0], starts, starts, Moments(mean, np.ones_like(mean), 0 * mean), False)
    else:
        raise TypeError(
            "target(d) must return a target with logdensity and sample(key), or a pair (logdensity, starts), "
            f"but returned {type(target).__name__}."
        )
    if not np.isfinite(values).all():
        raise ValueError("Some starts, or their statistic, are not finite. Check target and statistic.")
    return problem


def _curve(sizes: list[int], points: list[tuple[float, bool, Measurement]], fit_from: int) -> Curve:
    tuning, at_edge, found = zip(*points, strict=True)
    cost, error, acceptance, time, num_steps, too_short = map(np.array, list(zip(*found, strict=True))[:6])
    freedom = np.array([leading_size(each.positions) - 1 for each in found])
    fitted = (np.array(sizes) >= fit_from) & ~too_short
    fit = fit_power(np.array(sizes)[fitted], cost[fitted], error[fitted], freedom[fitted])
    return Curve(
        cost, error, np.array(tuning), acceptance, time, num_steps, too_short, np.array(at_edge), fitted, *fit
    )


def _report(name: str, dimensions: np.ndarray, curve: Curve, trouble: list[dict[str, int]]) -> None:
    if curve.too_short.any():
        checks.warn(
            f"{name}: at d = {checks.list_some(dimensions[curve.too_short])} the chains are too short for "
            "their autocorrelation time, or are stuck or not finite. The true cost may be far higher, and "
            "the fit leaves those points out. Raise max_steps, or check the kernel."
        )
    if curve.at_edge.any():
        checks.warn(
            f"{name}: at d = {checks.list_some(dimensions[curve.at_edge])} the best tuning lies at the edge "
            "of the search. Widen lower and upper, or make them equal to fix the value."
        )
    for kind, (what, remedy) in MESSAGES.items():
        counts = np.array([each.get(kind, 0) for each in trouble])
        if counts.any():
            where = checks.list_some(dimensions[counts > 0])
            checks.warn(f"{name}: at d = {where}, {counts.sum():,} measured steps {what}. {remedy}")
