"""Running an ascent kernel until it converges."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.transformed import Pullback
from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.distributions import as_distribution
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.core.transforms import Constrain, align
from mcjax.variational.ascent import Ascent


@displayed
@pytree_dataclass
class Fit:
    """What `fit` returns.

    Attributes:
        position: the parameters found. For a stochastic method, their average over the last window.
        objective: the ELBO, log likelihood or log density after each step. Under `jit` its length is
            `max_steps`, with NaN after the last step.
        num_steps: how many were taken.
        converged: whether the kernel's criterion was met.
        decreased: how many steps lowered an objective that must never fall.
        nonfinite: how many steps gave NaN or infinity, and were not taken.
        kernel, state: to go on from, with `mcjax.scan`. With constraints, both are unconstrained.
        constraints: one for each leaf of the position, or None.
    """

    position: PyTree
    objective: jax.Array
    num_steps: jax.Array
    converged: jax.Array
    decreased: jax.Array
    nonfinite: jax.Array
    kernel: Any
    state: Any
    constraints: Any

    _displayed = ("position", "objective", "num_steps", "converged", "decreased", "nonfinite")

    def approximation(self) -> Any:
        """The fit as a distribution, to serve as a proposal.

        `GaussianVI` gives its Gaussian, `CAVI` what its `make_approximation` makes of the factors, and
        the others the Laplace approximation of their objective at the maximum.
        """
        law = self.kernel.approximation(self.state)
        return law if self.constraints is None else evolve(law, constraints=self.constraints)

    def starts(self, key: Key | int, num_chains: int) -> PyTree:
        """Draws from the approximation, as the `positions` of `mcjax.run`."""
        law = as_distribution(self.approximation(), "approximation")
        count = checks.count("num_chains", num_chains)
        return compiled(type(law).sample_many, law, random.key_words(key), num_draws=count)


def fit(
    kernel: Ascent,
    position: PyTree,
    key: Key | int | None = None,
    *,
    constraints: Any = None,
    max_steps: int = 2**15,
) -> Fit:
    """Step `CAVI`, `GaussianVI`, `EM`, `MonteCarloEM` or `ModeSearch` until it converges.

    The steps are those of `mcjax.scan` with the same key. A fit that did not converge, met a NaN, or
    lowered an objective that must rise gives a warning. Under `jit` or `vmap`, read the result's flags.

    Args:
        kernel: the method.
        position: the parameters to start from.
        key: a JAX key or an integer seed. Only `GaussianVI` and `MonteCarloEM` need one.
        constraints: sets from `mcjax.constraints`, for `GaussianVI` and `ModeSearch`. These then work on
            the density of the unconstrained coordinates, which includes the Jacobian. The start, the
            result's `position` and draws from its approximation are on the natural scale.
        max_steps: the bound on the steps.

    >>> from mcjax.variational import EM
    >>> halve = EM(lambda x: -x**2, e_step=lambda x: x, m_step=lambda expected, x: expected / 2)
    >>> bool(fit(halve, 1.0).converged)
    True
    """
    if not isinstance(kernel, Ascent):
        raise TypeError(
            "kernel must be a CAVI, GaussianVI, EM, MonteCarloEM or ModeSearch, such as "
            f"GaussianVI(logdensity), but is {type(kernel).__name__}. For bounds, pass constraints=."
        )
    if key is None and kernel._stochastic:
        raise TypeError(f"{type(kernel).__name__} draws random numbers. Give fit a key or an integer seed.")
    words, max_steps = random.key_words(0 if key is None else key), checks.count("max_steps", max_steps)
    with jax.debug_nans(False):  # NaN pads the trace, and a step that meets one is reported
        result = compiled(climb, *unconstrain(kernel, position, constraints), words, max_steps=max_steps)
    return result if checks.is_traced(result) else reported(result)


def unconstrain(kernel: Ascent, position: PyTree, constraints: Any) -> tuple[Any, PyTree, Any]:
    """The kernel and its start in unconstrained coordinates, and a constraint for each leaf."""
    position = kernel.cast(position)
    if constraints is None:
        return kernel, position, None
    if not hasattr(kernel, "logdensity"):
        raise TypeError(
            f"constraints is for GaussianVI and ModeSearch. The updates of {type(kernel).__name__} must "
            "themselves keep the parameters valid."
        )
    constrain = Constrain(align(constraints, position))
    free = compiled(Constrain.inverse, constrain, position)
    if not checks.is_traced(free) and not np.isfinite(ravel(jax.device_get(free))).all():
        raise ValueError("position must be finite and strictly inside its constraints.")
    return kernel.retarget(Pullback(constrain)), free, constrain.constraints


def reported(result: Fit) -> Fit:
    """A concrete fit, with its trouble put into words and its trace cut to the steps taken."""
    name, steps = type(result.kernel).__name__, int(result.num_steps)
    if result.nonfinite:
        checks.warn(
            f"{name} met NaN or infinite values in {int(result.nonfinite):,} of {steps:,} steps, and did "
            "not take them. Check the start, and give bounded parameters constraints=."
        )
    if result.decreased:
        checks.warn(
            f"{name} lowered its objective in {int(result.decreased):,} of {steps:,} steps, which correct "
            "updates cannot do. Check the updates against the objective."
        )
    if not result.converged and (result.kernel._stochastic or not result.nonfinite):
        checks.warn(f"{name} did not converge in {steps:,} steps. {result.kernel._remedy}")
    return evolve(result, objective=np.asarray(result.objective)[:steps])


def climb(kernel: Any, position: PyTree, constraints: Any, key: Key, max_steps: int) -> Fit:
    def unfinished(loop: Any) -> jax.Array:
        _, _, steps, converged, _, nonfinite = loop
        return (steps < max_steps) & ~converged & ((nonfinite == 0) | kernel._stochastic)

    def step(loop: Any) -> Any:
        state, trace, steps, _, decreased, nonfinite = loop
        state, info = kernel(state, random.fold_in(key, steps))
        trace = trace.at[steps].set(info.objective)
        return state, trace, steps + 1, info.converged, decreased + info.decreased, nonfinite + info.nonfinite

    state = kernel.init(position, random.fold_in(key, max_steps))
    dtype = jax.eval_shape(kernel, state, random.as_key(key))[1].objective.dtype
    start: Any = state, jnp.full(max_steps, jnp.nan, dtype), 0, jnp.asarray(False), 0, 0
    state, trace, steps, converged, decreased, nonfinite = jax.lax.while_loop(unfinished, step, start)
    found = kernel._solution(state)
    found = found if constraints is None else Constrain(constraints)(found)
    return Fit(found, trace, steps, converged, decreased, nonfinite, kernel, state, constraints)
