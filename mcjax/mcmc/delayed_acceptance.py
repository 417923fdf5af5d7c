"""Screening proposals with a cheap surrogate of the density."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.mcmc.finite_gibbs import EitherWayGibbs, FiniteGibbs
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.parts import (
    Kernel,
    LogDensity,
    Tunable,
    pytree_dataclass,
    settle,
)

_REMEDY = "So it cannot pass through DelayedAcceptance, which may skip an evaluation. Use jax.jacfwd."


class DelayedState(NamedTuple):
    position: ArrayTree
    logdensity: jax.Array
    surrogate: jax.Array
    inner: Any

    def check_start(self) -> None:
        if not jnp.isfinite(self.surrogate).all():
            raise ValueError("The surrogate is not finite at the start. It must be wherever the target is.")


class DelayedInfo(NamedTuple):
    accepted: jax.Array
    acceptance_probability: jax.Array
    """Of the second stage; 0 if nothing passed the first."""
    nonfinite: jax.Array
    evaluated: jax.Array
    """The first stage moved, so the true density was needed."""
    first_stage: Any
    """The inner kernel's info."""


@pytree_dataclass
class DelayedAcceptance(Kernel):
    """Move by a kernel for a cheap surrogate π̃, then accept with min(1, π(y) π̃(x) / (π(x) π̃(y))).

    The true density is evaluated only if the first stage moved. Chains under `vmap` or `run` share the
    evaluation, which is then skipped only when none of them moved: there, use a `Repeat`.

    Args:
        logdensity: log π, up to a constant. It need not be differentiable.
        kernel: a reversible kernel on the surrogate, which must be positive wherever π is. Kernels known
            not to be reversible are refused; for others, see `mcjax.testing.check_reversibility`.
            `FiniteGibbs` is made reversible here: it sweeps forwards or backwards at random.

    >>> import mcjax
    >>> surrogate = mcjax.RandomWalk(lambda x: -0.5 * x**2, scale=2.4)
    >>> kernel = DelayedAcceptance(lambda x: -jnp.cosh(x), surrogate)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> bool(info.evaluated == info.first_stage.accepted)
    True
    """

    logdensity: LogDensity
    kernel: Any

    @property
    def tunable(self) -> Tunable | None:
        is_walk = isinstance(self.kernel, RandomWalk)
        return Tunable("kernel.scale", acceptance=0.234, metric="kernel.metric") if is_walk else None

    def __post_init__(self) -> None:
        if isinstance(self.logdensity, Kernel):
            raise TypeError("logdensity comes first: DelayedAcceptance(logdensity, kernel).")
        parts.check_function("logdensity", self.logdensity)
        settle(self, kernel=parts.as_kernel(self.kernel))
        if not callable(getattr(self.kernel, "logdensity", None)):
            raise TypeError("kernel must have the surrogate as its `logdensity` attribute.")
        if _any_part(_known_irreversible, self.kernel):
            raise ValueError(
                "kernel must be reversible, or the second stage's ratio is wrong. Use a Metropolis–Hastings "
                'kernel, Slice(directions="random"), or Cycle(order="palindromic").'
            )
        if _any_part(_is_finite_gibbs, self.kernel):
            settle(self, kernel=jax.tree.map(_made_reversible, self.kernel, is_leaf=_is_finite_gibbs))

    def cast(self, position: ArrayTree) -> ArrayTree:
        return self.kernel.cast(position)

    def init(self, position: ArrayTree, key: PRNGKey) -> DelayedState:
        return self._at(self.kernel.init(position, key))

    def refresh(self, state: DelayedState, position: ArrayTree, key: PRNGKey) -> DelayedState:
        return self._at(self.kernel.refresh(state.inner, position, key))

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        # The surrogate is transformed only on use, so that tempering finds one target here, the true one.
        kernel = self.kernel.retarget(lambda surrogate: lambda position: transform(surrogate)(position))
        return parts.evolve(self, logdensity=transform(self.logdensity), kernel=kernel)

    def __call__(self, state: DelayedState, key: PRNGKey) -> tuple[DelayedState, DelayedInfo]:
        move_key, accept_key = parts.split(key)
        inner, first_stage = self.kernel(state.inner, move_key)
        stayed = jax.tree.map(jnp.array_equal, inner.position, state.position)
        moved = ~jnp.stack(jax.tree.leaves(stayed)).all()
        # Under vmap a cond would always run, but a loop of one turn at most is skipped if no chain needs it.
        proposed = parts.repeat(moved.astype(jnp.int32), lambda _: self._at(inner), state, remedy=_REMEDY)
        correction = jnp.where(moved, state.surrogate - proposed.surrogate, -jnp.inf)
        state, info = parts.accept(
            state, proposed, correction, random.uniform(accept_key, dtype=correction.dtype)
        )
        return state, DelayedInfo(*info, moved, first_stage)

    def _at(self, inner: Any) -> DelayedState:
        surrogate = parts.evaluate(self.kernel.logdensity, inner.position).logdensity
        return DelayedState(*parts.evaluate(self.logdensity, inner.position), surrogate, inner)


def _any_part(holds: Callable[[Kernel], bool], node: Any) -> bool:
    """Whether it holds for a kernel, or for any inside it."""
    if isinstance(node, tuple):
        return any(_any_part(holds, item) for item in node)
    return isinstance(node, Kernel) and (holds(node) or _any_part(holds, tuple(vars(node).values())))


def _is_finite_gibbs(node: Any) -> bool:
    return isinstance(node, FiniteGibbs)


def _made_reversible(node: Any) -> Any:
    if not _is_finite_gibbs(node):
        return node
    return EitherWayGibbs(node.logdensity, node.values, metropolized=node.metropolized)


def _known_irreversible(kernel: Any) -> bool:
    in_order = getattr(kernel, "order", None) == "fixed" and len(getattr(kernel, "kernels", ())) != 1
    return in_order or not getattr(kernel, "reversible", True)
