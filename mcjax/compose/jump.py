"""A dimension-matching move between two models."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.compose.casting import is_float
from mcjax.compose.maps import agree, continuous_size, log_jacobian
from mcjax.core import checks
from mcjax.core.distributions import Distribution, as_distribution
from mcjax.core.positions import conform
from mcjax.core.pytree import PyTree, Scalar, pytree_dataclass, settle, static
from mcjax.core.random import Key

Law = Distribution | tuple[Callable[..., PyTree], ...] | None
"""Of an auxiliary variable. The tuple is `(draw, logdensity)`."""


class Leap(NamedTuple):
    parameters: PyTree
    log_correction: jax.Array
    """The auxiliary variables' densities and the Jacobian."""
    undone: jax.Array
    """Whether the opposite map leads back."""


@pytree_dataclass
class Jump:
    """A bijection θ′ = g(θ, u) between the parameters of two models, padded by a random u.

    It gives `ReversibleJump` two moves: a birth, by `forward`, and a death, by `inverse`. Autodiff finds
    the Jacobian. Integer leaves take no part in it, nor in the count of dimensions.

    Args:
        source: the index of the smaller model.
        destination: the index of the larger.
        forward: `forward(theta, u)` gives θ′.
        inverse: `inverse(theta_new)` gives `(theta, u)`.
        auxiliary: the law of u: a pair `(draw(theta, key), logdensity(u, theta))`, normalised, or an object
            with `sample` and `log_prob`. None if the map needs no u, which is then None too.
        reverse_auxiliary: the law of a variable v that pads the other side. The maps are then
            `forward(theta, u) -> (theta_new, v)` and `inverse(theta_new, v) -> (theta, u)`.

    >>> from mcjax.targets import Gaussian
    >>> split = Jump(  # one mean becomes two
    ...     0,
    ...     1,
    ...     forward=lambda mean, u: jnp.stack([mean - u, mean + u]),
    ...     inverse=lambda means: (means.mean(), (means[1] - means[0]) / 2),
    ...     auxiliary=Gaussian(0.0, 1.0),
    ... )
    >>> split.destination
    1
    """

    source: int = static()
    destination: int = static()
    forward: Callable[..., PyTree]
    inverse: Callable[..., tuple[PyTree, PyTree]]
    auxiliary: Any
    _: KW_ONLY
    reverse_auxiliary: Any = None

    def __post_init__(self) -> None:
        settle(
            self,
            source=checks.count("source", self.source, minimum=0),
            destination=checks.count("destination", self.destination, minimum=0),
            forward=checks.function("forward", self.forward),
            inverse=checks.function("inverse", self.inverse),
            auxiliary=_as_law("auxiliary", self.auxiliary),
            reverse_auxiliary=_as_law("reverse_auxiliary", self.reverse_auxiliary),
        )
        if self.source == self.destination:
            raise ValueError(
                f"A jump must join two models, but source and destination are both {self.source}."
            )

    @staticmethod
    def append(source: int, auxiliary: Any) -> "Jump":
        """For nested models: to model `source + 1`, by appending u as a last row of the parameter array."""
        return Jump(source, source + 1, _append, _drop_last, auxiliary)


def check_shapes(jump: Jump, parameters: tuple[PyTree, ...], key: Key) -> None:
    """Raise unless the maps fit the models' shapes."""
    small, large = parameters[jump.source], parameters[jump.destination]
    before = jax.eval_shape(lambda x: (x, _draw(jump.auxiliary, x, key)), small)
    after = jax.eval_shape(lambda x: (x, _draw(jump.reverse_auxiliary, x, key)), large)
    if continuous_size(before) != continuous_size(after):
        sizes = [" + ".join(str(continuous_size(part)) for part in side) for side in (before, after)]
        raise ValueError(
            f"The dimensions of the jump from model {jump.source} to model {jump.destination} do not "
            f"match: parameters + auxiliary make {sizes[0]} numbers on one side and {sizes[1]} on the "
            "other. Draw as many auxiliary numbers as make them equal."
        )
    jax.eval_shape(lambda x, y: (_map(jump, True, x, y), _map(jump, False, y, x)), before, after)


def _map(jump: Jump, birth: bool, point: tuple[PyTree, PyTree], like: tuple[PyTree, PyTree]) -> Any:
    which = "forward" if birth else "inverse"
    name = f"For the dimensions of models {jump.source} and {jump.destination} to match, {which}"
    with checks.traceable(which):
        if jump.reverse_auxiliary is not None:
            return conform(name, (jump.forward if birth else jump.inverse)(*point), like)
        if birth:
            return conform(name, jump.forward(*point), like[0]), None
        return conform(name, jump.inverse(point[0]), like)


def propose(jump: Jump, birth: bool, parameters: tuple[PyTree, ...], key: Key) -> Leap:
    ends = [(jump.source, jump.auxiliary), (jump.destination, jump.reverse_auxiliary)]
    (origin, law), (goal, law_back) = ends if birth else ends[::-1]
    start = (parameters[origin], _draw(law, parameters[origin], key))
    end = _map(jump, birth, start, (parameters[goal], _draw(law_back, parameters[goal], key)))
    # Both moves differentiate `forward`, so their ratios are reciprocal however `inverse` is computed.
    small, large = (start, end) if birth else (end, start)
    stretch = log_jacobian(lambda point: _map(jump, True, point, large), small)
    correction = _log_q(law_back, *end) - _log_q(law, *start) + (stretch if birth else -stretch)
    return Leap(end[0], correction, agree(_map(jump, not birth, end, start), start))


def _as_law(name: str, law: Any) -> Law:
    is_pair = isinstance(law, tuple | list) and len(law) == 2
    if is_pair and all(callable(part) and not hasattr(part, "log_prob") for part in law):
        return tuple(law)
    try:
        return None if law is None else as_distribution(law, name)
    except TypeError:
        raise TypeError(
            f"{name} must be a pair of functions (draw, logdensity), or have sample and log_prob, but "
            f"is {law!r}."
        ) from None


def _draw(law: Law, parameters: PyTree, key: Key) -> PyTree:
    """The auxiliary variable, in the precision of the parameters."""
    if law is None:
        return None
    with checks.traceable("auxiliary"):
        drawn = jax.tree.map(
            jnp.asarray, law.sample(key) if isinstance(law, Distribution) else law[0](parameters, key)
        )
    floats = [leaf for leaf in jax.tree.leaves(parameters) if is_float(leaf)]
    return jax.tree.map(
        lambda u: u.astype(jnp.result_type(*floats)) if floats and continuous_size(u) else u, drawn
    )


def _log_q(law: Law, parameters: PyTree, auxiliary: PyTree) -> Scalar:
    if law is None:
        return 0.0
    if isinstance(law, Distribution):
        return law.log_prob(auxiliary)
    with checks.traceable("auxiliary"):
        return checks.log_value("The auxiliary's logdensity", law[1](auxiliary, parameters))


def _append(parameters: jax.Array, row: jax.Array) -> jax.Array:
    return jnp.concatenate([parameters, row[None]])


def _drop_last(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    return parameters[:-1], parameters[-1]
