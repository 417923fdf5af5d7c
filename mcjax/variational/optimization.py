"""Mode finding with optax, and the Laplace approximation."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.kernel import LogDensity, differentiate, evaluate
from mcjax.core.pytree import PyTree, all_finite, pytree_dataclass, ravel, select, settle, unravel_like
from mcjax.core.random import Key, key_words
from mcjax.variational.ascent import (
    Ascent,
    AscentInfo,
    as_tolerance,
    check_maximum,
    default_tolerance,
    laplace_around,
    largest_change,
)
from mcjax.variational.fitting import Fit, climb, reported, unconstrain
from mcjax.variational.gaussian import GaussianApproximation, expand_around
from mcjax.variational.optimizers import as_optimizer, begin, descend


class SearchState(NamedTuple):
    position: PyTree
    logdensity: jax.Array
    gradient: PyTree
    curvature: jax.Array
    """|change in gradient| / |change in position|, at the last step that moved."""
    optimizer: Any


@pytree_dataclass
class ModeSearch(Ascent):
    """One optimiser step up a log density.

    It has converged when the step changes next to nothing and the gradient is small for the curvature in
    every coordinate, so an optimiser that merely stalls does not pass.

    Args:
        logdensity: log π, up to a constant.
        optimizer: any from optax, by default `optax.lbfgs()`.
        tolerance: for the change in each coordinate and in the log density, over one plus its size. By
            default 4e-11 in float64 and 2e-5 in float32.

    With `optax.sgd(rate)` it is gradient descent on −log π: x′ = x + rate ∇log π(x).

    >>> import mcjax
    >>> kernel = ModeSearch(lambda x: -(x**2) / 2, optimizer=optax.sgd(0.5))
    >>> mcjax.scan(kernel, kernel.init(8.0, 0), 0, 3)[1].draws.tolist()
    [4.0, 2.0, 1.0]
    """

    logdensity: LogDensity
    _: KW_ONLY
    optimizer: Any = None
    tolerance: Any = None

    _remedy = "The density may have no mode, or one on an edge. Otherwise raise max_steps, or start nearer."

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        settle(self, optimizer=as_optimizer(self.optimizer), tolerance=as_tolerance(self.tolerance))

    def init(self, position: PyTree, key: Key) -> SearchState:
        start = differentiate(self.logdensity, self._start(position))
        flat = ravel(start.position)
        return SearchState(*start, jnp.ones((), flat.dtype), begin(self.optimizer or optax.lbfgs(), flat))

    def __call__(self, state: SearchState, key: Key) -> tuple[SearchState, AscentInfo]:
        old, old_slope, unravel = ravel(state.position), ravel(state.gradient), unravel_like(state.position)

        def loss(flat: jax.Array) -> jax.Array:
            return -evaluate(self.logdensity, unravel(flat)).logdensity.astype(flat.dtype)

        value = -state.logdensity.astype(old.dtype)
        new, optimizer = descend(
            self.optimizer or optax.lbfgs(), state.optimizer, old, loss, value, -old_slope
        )
        reached = differentiate(self.logdensity, unravel(new))
        slope, moved = ravel(reached.gradient), jnp.linalg.norm(new - old)
        curvature = jnp.where(moved > 0, jnp.linalg.norm(slope - old_slope) / moved, state.curvature)

        tolerance = default_tolerance(self.tolerance, new.dtype)
        still = largest_change(state[:2], reached[:2]) <= tolerance
        level = jnp.all(jnp.abs(slope) <= tolerance**0.5 * curvature * (1 + jnp.abs(new)))

        def level_in_each_coordinate() -> jax.Array:
            """The last step's curvature is the stiffest direction's, or unknown if no step has moved."""
            nudge = jnp.sign(slope) * tolerance**0.5 * (1 + jnp.abs(new))
            probe = differentiate(self.logdensity, unravel(new + nudge))
            return jnp.all(jnp.abs(slope) <= jnp.abs(ravel(probe.gradient) - slope)) | ~all_finite(probe)

        converged = jax.lax.cond(still & level, level_in_each_coordinate, lambda: jnp.asarray(False))
        nonfinite = ~all_finite(reached)
        state = select(nonfinite, state, SearchState(*reached, curvature, optimizer))
        return state, AscentInfo(state.logdensity, converged, jnp.asarray(False), nonfinite)

    def approximation(self, state: SearchState) -> GaussianApproximation:
        """The Laplace approximation of the density at the state's position."""
        return laplace_around(self.logdensity, state.position)


@pytree_dataclass
class LaplaceApproximation(GaussianApproximation):
    """The `GaussianApproximation` that `laplace` returns.

    Attributes:
        log_evidence: Laplace's estimate of log ∫γ.
        converged: the search ended at a strict local maximum.
    """

    log_evidence: jax.Array
    converged: jax.Array


def laplace(
    logdensity: LogDensity,
    position: PyTree,
    *,
    constraints: Any = None,
    optimizer: Any = None,
    max_steps: int = 2000,
) -> LaplaceApproximation:
    """Find a mode from `position`, and give N(mode, H⁻¹) for H = −∇² log γ there.

    A Hessian that is not negative definite is an error, and a search that did not converge a warning.
    Under `jit` both clear `converged`.

    Args:
        logdensity: log γ.
        position: where the search starts.
        constraints: sets from `mcjax.constraints`. The mode and the Gaussian are then those of the
            unconstrained coordinates, with the Jacobian; see `GaussianApproximation`.
        optimizer: any from optax, by default `optax.lbfgs()`.
        max_steps: of the optimiser.

    >>> fitted = laplace(lambda x: 10 * x - jnp.exp(x), 0.0)  # Stirling's formula for Γ(10) = 362,880
    >>> round(float(jnp.exp(fitted.log_evidence)))
    359870
    """
    kernel = ModeSearch(logdensity, optimizer=optimizer)
    max_steps = checks.count("max_steps", max_steps)
    with jax.debug_nans(False):  # as in `fit`
        result, search, distance = compiled(
            _laplace, *unconstrain(kernel, position, constraints), max_steps=max_steps
        )
    if not checks.is_traced(result):
        reported(search)
        check_maximum(distance)
    return result


def _laplace(
    kernel: ModeSearch, position: PyTree, constraints: Any, max_steps: int
) -> tuple[LaplaceApproximation, Fit, jax.Array]:
    search = climb(kernel, position, constraints, key_words(0), max_steps)
    gaussian, distance = expand_around(kernel.logdensity, search.state.position)
    log_evidence = search.state.logdensity + gaussian._log_volume
    converged = search.converged & (distance <= 0.1)
    return (
        LaplaceApproximation(
            gaussian.mean, gaussian.factor, log_evidence, converged, constraints=constraints
        ),
        search,
        distance,
    )
