"""A random walk shaped by the curvature at the mode."""

from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.kernel import LogDensity, evaluate
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, ravel, unravel_like
from mcjax.mcmc.random_walk import RandomWalk


def random_walk_at_mode(
    logdensity: LogDensity, position: PyTree, *, max_steps: int = 200
) -> tuple[RandomWalk, PyTree]:
    """Climb to a mode, and shape a random walk by the Hessian H there: steps are N(0, 2.38² (−H)⁻¹ / d).

    That is the best scaling for a Gaussian target, and it needs no warm-up. The search is Newton's
    method, damped as far as each step needs, so it finds the mode near `position`.

    Returns:
        The kernel and the mode, which is a good start.

    >>> kernel, mode = random_walk_at_mode(lambda x: -0.5 * ((x - 3) / 10) ** 2, 0.0)
    >>> round(float(mode), 3), round(float(kernel.metric.covariance()[0, 0]), 3)
    (3.0, 100.0)
    """
    checks.function("logdensity", logdensity)
    position = as_arrays(position, continuous=True)
    if checks.is_traced((logdensity, position)):
        raise TypeError("random_walk_at_mode searches on the host. Call it outside jit and vmap.")
    unravel, x = unravel_like(position), np.asarray(ravel(position))

    def height(x: jax.Array) -> jax.Array:
        return evaluate(logdensity, unravel(x)).logdensity

    expand = jax.jit(lambda x: (*jax.value_and_grad(height)(x), -jax.hessian(height)(x)))
    x, precision = _climb(expand, x, checks.count("max_steps", max_steps))
    covariance = np.linalg.inv(precision)
    kernel = RandomWalk(logdensity, 2.38 / x.size**0.5, metric=(covariance + covariance.T) / 2)
    return kernel, unravel(x)


def _climb(expand: Any, x: np.ndarray, max_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg–Marquardt steps, until the mode is a negligible part of a standard deviation away."""

    def at(x: np.ndarray) -> list[np.ndarray] | None:
        terms = [np.asarray(term, float) for term in expand(x)]
        return terms if all(np.isfinite(term).all() for term in terms) else None

    if (here := at(x)) is None:
        raise ValueError("The log density or its derivatives are not finite at position. Start elsewhere.")
    damping, eps = 0.0, float(np.finfo(x.dtype).eps)
    for _ in range(max_steps):
        height, gradient, precision = here
        units = np.sqrt(np.abs(np.diag(precision)))
        units = np.where(units > 0, units, 1)
        curvatures, axes = np.linalg.eigh(precision / np.outer(units, units))
        slopes = axes.T @ (gradient / units)
        is_peak = curvatures[0] > 10 * eps
        # Newton's step promises this gain. It cannot be had once it is below the density's rounding.
        gain = np.sum(slopes**2 / curvatures) if is_peak else np.inf
        step = axes @ (slopes / (np.abs(curvatures) + damping + eps)) / units
        there = at(trial := (x + step).astype(x.dtype))
        if gain < 1e-10 + 10 * eps * abs(height) or (is_peak and np.array_equal(trial, x)):
            # Where the density only levels off, the gain vanishes too, but the curvature keeps changing.
            if there is not None and np.allclose(np.diag(there[2]), np.diag(precision), rtol=0.1, atol=0):
                return trial, precision
            break
        if there is not None and there[0] > height:
            x, here, damping = trial, there, damping / 10
        else:
            damping = max(10 * damping, 1e-3)
    raise ValueError(
        "No mode with a negative definite Hessian was found. The density may be flat or unbounded, peak at "
        "the edge of its support, or have a saddle at position. Start elsewhere, raise max_steps, or "
        "tune a RandomWalk with mcjax.warmup."
    )
