"""Coordinate-ascent variational inference."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

from mcjax.core import checks
from mcjax.core.positions import conform
from mcjax.core.pytree import PyTree, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.variational.ascent import Ascent, AscentInfo, AscentState, advance, as_tolerance, objective_at

Update = Callable[[PyTree], PyTree]


@pytree_dataclass
class CAVI(Ascent):
    """One sweep of qᵢ ∝ exp E₋ᵢ[log γ] over the factors of q = Π qᵢ. The ELBO never falls.

    The position is a dict that holds each factor's parameters.

    Args:
        elbo: the ELBO of the factors, in closed form. A fall is flagged, which catches wrong updates.
        updates: for each name, in the order of the sweep, a function from all the factors to that one's
            new parameters: a dict, or a list of pairs.
        make_approximation: makes a distribution of the factors, for `Fit.approximation` and `Fit.starts`.
        tolerance: for the change in each parameter, over its size plus a unit: 1, or the largest parameter
            if that is less. By default 4e-11 in float64 and 1e-7 in float32. Steps that are only rounding
            pass too. The ELBO must also have settled.

    >>> from mcjax.variational import fit
    >>> bound = lambda q: q["a"] - q["a"] ** 2 - q["b"] ** 2 + q["a"] * q["b"]  # of two Gaussian means
    >>> kernel = CAVI(bound, {"a": lambda q: (1 + q["b"]) / 2, "b": lambda q: q["a"] / 2})
    >>> round(float(fit(kernel, {"a": 0.0, "b": 0.0}).position["a"]), 6)
    0.666667
    """

    elbo: Callable[[PyTree], Any]
    updates: Mapping[str, Update] | Sequence[tuple[str, Update]]
    _: KW_ONLY
    make_approximation: Callable[[PyTree], Any] | None = None
    tolerance: Any = None

    def __post_init__(self) -> None:
        checks.function("elbo", self.elbo)
        # As pairs, since JAX would sort a dict's keys.
        pairs = tuple(self.updates.items()) if isinstance(self.updates, Mapping) else self.updates
        if not (isinstance(pairs, Sequence) and pairs and all(isinstance(pair, tuple) for pair in pairs)):
            raise TypeError("updates must be a dict from each factor's name to the function that updates it.")
        for name, update in pairs:
            checks.function(f"updates[{name!r}]", update)
        if self.make_approximation is not None:
            checks.function("make_approximation", self.make_approximation)
        settle(self, updates=tuple(pairs), tolerance=as_tolerance(self.tolerance))

    def init(self, position: PyTree, key: Key) -> AscentState:
        names = list(dict(self.updates))
        if not isinstance(position, dict) or not set(names) <= set(position):
            raise ValueError(f"position must be a dict with the starting parameters of each of {names}.")
        return objective_at("elbo", self.elbo, self._start(position))

    def __call__(self, state: AscentState, key: Key) -> tuple[AscentState, AscentInfo]:
        factors = dict(state.position)
        for name, update in self.updates:  # type: ignore[misc, str-unpack]
            with checks.traceable(f"updates[{name!r}]"):
                factors[name] = conform(f"updates[{name!r}]", update(factors), factors[name])  # type: ignore[operator]
        return advance(state, objective_at("elbo", self.elbo, factors), self.tolerance)

    def approximation(self, state: AscentState) -> Any:
        """What `make_approximation` makes of the state's factors."""
        if self.make_approximation is None:
            raise ValueError("Give CAVI make_approximation=, a function from the factors to a distribution.")
        return self.make_approximation(state.position)
