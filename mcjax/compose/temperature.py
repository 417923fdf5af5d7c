"""Tempered densities, and what the kernels that run on a ladder of them share."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.auxiliary import estimator_key, estimators
from mcjax.compose.block import Wrapper
from mcjax.compose.bounds import within_bounds
from mcjax.compose.contracts import (
    Exact,
    PartState,
)
from mcjax.compose.handover import all_same, cached_logdensity, target_of, with_logdensity
from mcjax.compose.ladder_review import review_ladder
from mcjax.compose.selection import Condition
from mcjax.compose.settings import as_settings, check_rows
from mcjax.compose.transformed import Pullback
from mcjax.core import checks, random
from mcjax.core.checks import takes
from mcjax.core.kernel import Kernel, LogDensity, as_kernel, evaluate, nested
from mcjax.core.pytree import PyTree, Scalar, evolve, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.core.tunable import member
from mcjax.driver.review import Reviewer
from mcjax.mcmc.ensemble import EnsembleKernel, Product


@pytree_dataclass
class Temper:
    """For `retarget`: turns log π into β log π + (1 − β) log π₀, with π₀ flat unless given."""

    beta: Scalar
    reference: LogDensity | None = None

    def __call__(self, logdensity: LogDensity) -> LogDensity:
        return _Tempered(logdensity, self)


@pytree_dataclass
class _Tempered:
    logdensity: LogDensity
    temper: Temper

    def __call__(self, position: PyTree) -> jax.Array:
        value = evaluate(self.logdensity, position).logdensity
        beta = jnp.asarray(self.temper.beta, value.dtype)
        tempered = jnp.where(value == -jnp.inf, value, beta * value)  # β = 0 keeps the support too
        if self.temper.reference is None:
            return tempered
        reference = checks.log_value("reference", self.temper.reference(position))
        return tempered + jnp.where(beta == 1, 0, (1 - beta) * reference).astype(value.dtype)


@pytree_dataclass
class _Probe(Temper):
    """Notes the functions that a kernel would have tempered."""

    seen: list[LogDensity] = field(default_factory=list)

    def __call__(self, logdensity: LogDensity) -> LogDensity:
        self.seen.append(logdensity)
        return logdensity


def _tempered_functions(kernel: Kernel) -> list[LogDensity]:
    probe = _Probe(1.0)
    kernel.retarget(probe)
    return probe.seen


def untempered(kernel: Kernel, state: PartState) -> LogDensity:
    """The kernel's joint density; for a pseudo-marginal kernel, the estimate with the state's key."""
    if noisy := estimators(kernel):
        return lambda position: noisy[0](position, random.as_key(estimator_key(state)))
    return _tempered_functions(kernel)[0]


def as_temperable(kernel: object, owner: str) -> Kernel:
    kernel = as_kernel(kernel)
    functions = _tempered_functions(kernel)
    if functions and not takes(functions[0], 1):
        raise TypeError(
            f"{owner} needs a log density of the position alone. For a noisy one, put PseudoMarginal "
            f"inside {owner}."
        )
    if not functions and not estimators(kernel):
        raise TypeError(
            f"{owner} must evaluate the whole log density, which {type(kernel).__name__} does not. "
            "For Gibbs updates, pass it as logdensity=."
        )
    if not all_same(functions + estimators(kernel)):
        raise ValueError(
            f"{owner} needs one joint density, but the parts of its kernel have different ones. "
            "Build every part from the same function object."
        )
    return kernel


def as_ladder(betas: Any, allows_zero: bool) -> Any:
    betas = checks.number(
        "betas", betas, lambda beta: (beta >= 0) & (beta <= 1), "in [0, 1]: they are inverse temperatures"
    )
    betas = jnp.asarray(betas) if checks.is_traced(betas) else np.asarray(betas)
    if betas.ndim != 1 or len(betas) < 2:
        raise ValueError(
            f"betas must be a ladder of two or more inverse temperatures, but has shape {betas.shape}."
        )
    if checks.is_traced(betas):
        return betas
    if np.any(np.diff(betas) >= 0):
        raise ValueError(f"betas must be monotone, strictly decreasing from 1, but is {betas.tolist()}.")
    if betas[0] != 1:
        raise ValueError(f"betas must start at 1, the target itself, but starts at {betas[0]:g}.")
    if betas[-1] == 0 and not allows_zero:
        raise ValueError(
            "betas may reach 0 only with reference=, the density that the hottest level follows."
        )
    return betas


class Ladder(Wrapper, Reviewer):
    """A kernel at several inverse temperatures. Level k targets π₀ exp(−βₖ E), with E = log π₀ − log π."""

    betas: Any
    reference: LogDensity | None
    settings: Any

    reversible = False
    _review = staticmethod(review_ladder)

    def __post_init__(self) -> None:
        kernel = as_temperable(self.kernel, type(self).__name__)
        if estimators(kernel) and any(isinstance(part, Exact) for part in nested(kernel)):
            raise TypeError(
                f"{type(self).__name__} cannot temper Gibbs beside PseudoMarginal or PMMH: a change of level "
                "does not weigh what the estimate has integrated out. Temper the pseudo-marginal part "
                "alone, and draw the rest from the stored draws."
            )
        if self.reference is not None:
            checks.function("reference", self.reference)
            # Like the target, it is one walker's. Half of the walkers move at once, so none may be coupled.
            moves_walkers = any(isinstance(part, EnsembleKernel) for part in nested(kernel))
            if moves_walkers and not isinstance(self.reference, Product):
                settle(self, reference=Product(self.reference))
        betas, settings = (
            as_ladder(self.betas, self.reference is not None),
            as_settings(kernel, self.settings),
        )
        check_rows(settings, len(betas), "levels")
        settle(self, kernel=kernel, betas=betas, settings=settings)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        ladder = super().retarget(transform)
        if self.reference is None or not isinstance(transform, Condition | Pullback):
            return ladder
        return evolve(ladder, reference=transform(self.reference))

    def _contains(self, position: PyTree) -> jax.Array:
        return within_bounds(member(self.kernel, self.settings, 0), position)

    def _at(self, level: int | jax.Array) -> Kernel:
        temper = Temper(jnp.asarray(self.betas)[level], self.reference)
        return member(self.kernel, self.settings, level).retarget(temper)

    def _energy(self, level: int | jax.Array, state: PartState) -> jax.Array:
        """E at the position of a level's state, from its cache if that can tell."""
        cached = cached_logdensity(state)
        if self._reads_caches and cached is not None:
            return -cached / jnp.asarray(self.betas, cached.dtype)[level]
        energy = -evaluate(untempered(self.kernel, state), state.position).logdensity
        if self.reference is None:
            return energy
        return energy + checks.log_value("reference", self.reference(state.position)).astype(energy.dtype)

    def _enter(
        self, level: int | jax.Array, state: PartState, position: PyTree, energy: jax.Array, key: Key
    ) -> PartState:
        """`state` for this level, at a position whose energy is known."""
        known = -jnp.asarray(self.betas, energy.dtype)[level] * energy if self._reads_caches else None
        return with_logdensity(self._at(level).refresh(state, position, key), known)

    @property
    def _reads_caches(self) -> bool:
        return self.reference is None and target_of(self.kernel) is not None
