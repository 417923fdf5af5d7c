"""Taking steps with any optimiser from optax."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import optax


def as_optimizer(optimizer: Any) -> Any:
    """A pair of functions, which a kernel can hold. `optax.MultiSteps`, for one, is an object instead."""
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if isinstance(optimizer, type) or not all(
        callable(getattr(optimizer, n, None)) for n in ("init", "update")
    ):
        raise TypeError(f"optimizer must come from optax, as optax.adam(0.01) does, but is {optimizer!r}.")
    taken = inspect.signature(optimizer.update).parameters.values()
    takes_extras = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken)
    kind = optax.GradientTransformationExtraArgs if takes_extras else optax.GradientTransformation
    return kind(optimizer.init, optimizer.update)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        said = str(error).partition("\n")[0]
        raise TypeError(
            "optimizer cannot be used here. It is given flat arrays in place of the position's own pytree, "
            "and no more than the keywords value, grad and value_fn. Pass one that needs nothing else, such "
            f"as optax.adam(0.01) or optax.lbfgs(). optax said: {said}"
        ) from error


def begin(optimizer: Any, point: Any) -> Any:
    """The optimiser's first state."""
    with _explained():
        state = optimizer.init(point)
    if any(map(_looks_ahead, jax.tree.leaves(state, is_leaf=_looks_ahead))):
        raise TypeError(
            "optimizer uses optax.lookahead, which needs two copies of the parameters. "
            "Pass the optimiser inside it."
        )
    return state


def _looks_ahead(state: Any) -> bool:
    return isinstance(state, optax.LookaheadState)


def descend(
    optimizer: Any, state: Any, point: Any, loss: Callable[[Any], Any], value: Any, slope: Any
) -> Any:
    """The next point and optimiser state. Line searches get the extra arguments that they need."""

    def walled(point: Any) -> jax.Array:
        found = loss(point)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    update = optax.with_extra_args_support(optimizer).update
    with _explained():
        step, new = update(slope, state, point, value=value, grad=slope, value_fn=walled)
        new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, jax.typeof(old).dtype), new, state)
        return optax.apply_updates(point, step), new
