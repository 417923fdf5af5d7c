"""What `Cycle` and `Mixture` have in common: several kernels that take turns with one position."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import jax

from mcjax.compose.auxiliary import estimator_key, share_estimator, with_estimator_key
from mcjax.compose.casting import has_undecided
from mcjax.compose.company import check_company
from mcjax.compose.contracts import (
    PartState,
)
from mcjax.compose.handover import (
    PartsState,
    all_same,
    cached_logdensity,
    same_function,
    target_of,
    with_logdensity,
)
from mcjax.core import random
from mcjax.core.kernel import Kernel, LogDensity, as_kernel, evaluate
from mcjax.core.positions import as_arrays, conform
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.mcmc.ensemble import Product

Init = TypeVar("Init", bound=Callable[..., None])


def replaceable(init: Init) -> Init:
    """Lets `dataclasses.replace`, which passes every field by name, call `__init__(*kernels, ...)`."""

    @functools.wraps(init)
    def by_name(self: Any, *parts: Any, kernels: Sequence[Any] = (), **options: Any) -> None:
        init(self, *parts, *kernels, **options)

    return cast(Init, by_name)


@pytree_dataclass
class Parts(Kernel):
    kernels: tuple[Kernel, ...]
    _shares_target: bool = static(init=False, repr=False)
    _shares_estimator: bool = static(init=False, repr=False)

    def _adopt(self, kernels: Sequence[Any]) -> None:
        name = type(self).__name__
        if len(kernels) == 1 and type(kernels[0]) in (list, tuple):
            kernels = kernels[0]
        if not kernels:
            raise ValueError(f"{name} needs at least one kernel: {name}(first, second, ...).")
        kernels = tuple(as_kernel(kernel, f"{name}'s kernel {i}") for i, kernel in enumerate(kernels))
        targets = [target for target in map(target_of, kernels) if target is not None]
        walkers = [target.walker for target in targets if isinstance(target, Product)]
        if any(same_function(walker, target) for walker in walkers for target in targets):
            raise ValueError(
                f"This {name} moves an ensemble, but a part has one walker's log density. Build that part "
                "on the whole ensemble's, which is the ensemble move's `logdensity` attribute."
            )
        noisy = share_estimator(kernels, name)
        settle(self, kernels=kernels, _shares_target=all_same(targets), _shares_estimator=noisy)

    @property
    def logdensity(self) -> LogDensity:
        """The one log density of the parts. Exact Gibbs updates, which have none, do not count."""
        if not self._shares_target:
            raise AttributeError(f"The parts of this {type(self).__name__} do not share one logdensity.")
        return next(target for target in map(target_of, self.kernels) if target is not None)

    def cast(self, position: PyTree) -> PyTree:
        position = as_arrays(position)
        converted = functools.reduce(lambda x, kernel: kernel.cast(x), self.kernels, position)
        if has_undecided(position):
            # A part refuses a leaf that an earlier one found discrete. This lets the later ones speak first.
            functools.reduce(lambda x, kernel: kernel.cast(x), self.kernels[::-1], position)
        return converted

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        return evolve(self, kernels=tuple(kernel.retarget(transform) for kernel in self.kernels))

    def init(self, position: PyTree, key: Key) -> PartsState:
        position = self.cast(position)
        parts = tuple(kernel.init(position, random.fold_in(key, i)) for i, kernel in enumerate(self.kernels))
        for kernel, part in zip(self.kernels, parts, strict=True):
            if not isinstance(part, PartState):
                raise TypeError(f"{type(kernel).__name__}'s state needs a `position` field to be composed.")
        check_company(self, parts[0].position)
        keys = (key for key in map(estimator_key, parts) if key is not None and self._shares_estimator)
        return self._at(parts[0].position, parts, next(keys, None))

    def refresh(self, state: PartsState, position: PyTree, key: Key) -> PartsState:
        parts = state.parts
        if len(parts) == 1:  # a lone part is not refreshed before its turns
            parts = (
                self.kernels[0].refresh(with_estimator_key(parts[0], state.estimator_key), position, key),
            )
        return self._at(position, parts, state.estimator_key)

    def _at(self, position: PyTree, parts: tuple[PartState, ...], noise: jax.Array | None) -> PartsState:
        logdensity = evaluate(self.logdensity, position).logdensity if self._shares_target else None
        return PartsState(position, logdensity, parts, noise)

    def _turn(self, index: int, state: PartsState, key: Key) -> tuple[PartsState, Any]:
        """One step of one part."""
        keys = random.split(key, 2 * len(self.kernels))  # XLA computes them once for all the parts
        part, info = self.kernels[index](self._enter(index, state, keys[2 * index + 1]), keys[2 * index])
        return self._leave(index, state, part), info

    def _enter(self, index: int, state: PartsState, key: Key) -> PartState:
        """The part's state at the current position."""
        if len(self.kernels) == 1:
            return state.parts[0]
        kernel, part = self.kernels[index], with_estimator_key(state.parts[index], state.estimator_key)
        part = kernel.refresh(part, state.position, key)
        return with_logdensity(part, state.logdensity if target_of(kernel) is not None else None)

    def _leave(self, index: int, state: PartsState, part: PartState) -> PartsState:
        """The whole state, after the part has reached the state `part`."""
        kernel = self.kernels[index]
        position = conform(type(kernel).__name__, part.position, state.position)
        noise = estimator_key(part) if self._shares_estimator else None
        parts = (*state.parts[:index], part, *state.parts[index + 1 :])
        state = self._at(position, parts, state.estimator_key if noise is None else noise)
        return with_logdensity(state, cached_logdensity(part) if target_of(kernel) is not None else None)
