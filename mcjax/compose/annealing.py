"""Simulated annealing."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from mcjax.compose.block import Wrapper
from mcjax.compose.contracts import PartState
from mcjax.compose.handover import target_of, with_logdensity
from mcjax.compose.selection import Condition
from mcjax.compose.temperature import Temper, as_temperable, untempered
from mcjax.compose.transformed import Pullback
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, LogDensity, State, evaluate
from mcjax.core.pytree import PyTree, Scalar, pytree_dataclass, select, settle
from mcjax.core.random import Key


class AnnealingState(NamedTuple):
    position: PyTree
    logdensity: jax.Array
    """Not tempered."""
    best: State
    """The position of highest density so far, and that log density."""
    step: jax.Array
    inner: PartState


class AnnealingInfo(NamedTuple):
    beta: jax.Array
    nonfinite: jax.Array
    """The schedule gave a negative number or NaN, and the chain stayed."""
    move: Any
    """The inner kernel's info."""


@pytree_dataclass
class SimulatedAnnealing(Wrapper):
    """Search for the mode: step n moves by the kernel on π^βₙ, with βₙ growing. `state.best` keeps the best.

    Args:
        kernel: a kernel on π. To minimise V, take log π = −V.
        schedule: the inverse temperature as a function of the step, counted from 0; any optax schedule
            will do. See also `SimulatedAnnealing.logarithmic` and `SimulatedAnnealing.geometric`.

    >>> import mcjax
    >>> walk = mcjax.RandomWalk(lambda x: -(x**4) + x**2 + 0.4 * x, scale=0.5)
    >>> kernel = SimulatedAnnealing.geometric(walk, initial=1, rate=1.005)
    >>> state, _ = mcjax.scan(kernel, kernel.init(-0.6, 0), 1, 2000)
    >>> round(float(state.best.position), 2)
    0.79
    """

    kernel: Kernel
    schedule: Callable[[jax.Array], Scalar]

    reversible = False

    def __post_init__(self) -> None:
        settle(self, kernel=as_temperable(self.kernel, "SimulatedAnnealing"))
        first = checks.function("schedule", self.schedule)(0)
        checks.number(
            "schedule(0)", first, lambda beta: (beta >= 0) & (beta.ndim == 0), "one value of at least 0"
        )

    @staticmethod
    def logarithmic(kernel: Any, scale: Scalar = 1.0) -> "SimulatedAnnealing":
        """βₙ = log(n + 2) / scale. On a finite space it finds the mode if no trap is deeper than `scale`."""
        return SimulatedAnnealing(kernel, Partial(_logarithmic, checks.positive("scale", scale)))

    @staticmethod
    def geometric(kernel: Any, initial: Scalar, rate: Scalar) -> "SimulatedAnnealing":
        """The schedule βₙ = initial × rateⁿ, with rate > 1. It is quick, but guarantees nothing."""
        rate = checks.number("rate", rate, lambda x: x > 1, "greater than 1, since it multiplies β")
        return SimulatedAnnealing(kernel, Partial(_geometric, checks.positive("initial", initial), rate - 1))

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        if not isinstance(transform, Condition | Pullback):
            raise TypeError(
                "SimulatedAnnealing keeps no law, so it cannot be tempered or be a move of SMC. Use the "
                "kernel inside it."
            )
        return super().retarget(transform)

    def init(self, position: PyTree, key: Key) -> AnnealingState:
        inner = self.kernel.init(position, key)
        here = evaluate(untempered(self.kernel, inner), inner.position)
        return AnnealingState(*here, here, jnp.int32(0), inner)

    def refresh(self, state: AnnealingState, position: PyTree, key: Key) -> AnnealingState:
        best = evaluate(untempered(self.kernel, state.inner), state.best.position)  # the target may be new
        return self._arrive(state._replace(best=best), self.kernel.refresh(state.inner, position, key))

    def __call__(self, state: AnnealingState, key: Key) -> tuple[AnnealingState, AnnealingInfo]:
        dtype = state.logdensity.dtype
        # Beyond this bound no fall in density is accepted, and β log π could overflow.
        beta = jnp.minimum(jnp.asarray(self.schedule(state.step), dtype), jnp.finfo(dtype).eps ** -2)
        kernel = self.kernel.retarget(Temper(beta))
        inner = kernel.refresh(state.inner, state.position, random.fold_in(key, 1))
        inner = with_logdensity(inner, None if target_of(kernel) is None else beta * state.logdensity)
        inner, info = kernel(inner, random.fold_in(key, 0))
        state = self._arrive(state, select(beta >= 0, inner, state.inner))
        return state._replace(step=state.step + 1), AnnealingInfo(beta, ~(beta >= 0), info)

    def _arrive(self, state: AnnealingState, inner: PartState) -> AnnealingState:
        here = evaluate(untempered(self.kernel, inner), inner.position)
        best = select(here.logdensity > state.best.logdensity, here, state.best)
        return AnnealingState(*here, best, state.step, inner)


def _logarithmic(scale: Scalar, step: jax.Array) -> jax.Array:
    return jnp.log(step + 2.0) / scale


def _geometric(initial: Scalar, growth: Scalar, step: jax.Array) -> jax.Array:
    return initial * jnp.exp(step * jnp.log1p(growth))  # float32 would round a rate such as 1 + 1e-8 to 1
