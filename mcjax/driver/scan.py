"""The generic loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.display import displayed
from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree
from mcjax.core.random import Key

Record = Callable[[Any, Any], PyTree]


@displayed
class Trace(NamedTuple):
    """What is kept of each step by default."""

    draws: PyTree
    info: Any


def scan(
    kernel: Callable[[Any, Key], tuple[Any, Any]],
    state: Any,
    key: Key | int,
    num_steps: int,
    *,
    record: Record | None = None,
) -> tuple[Any, Any]:
    """Apply a kernel, or any function `(state, key) -> (state, info)`, `num_steps` times.

    It is pure, so it goes inside `jit` and `vmap`; for the same reason it reports nothing, and
    trouble shows only in the info. Step t uses `jax.random.fold_in(key, t)`.

    Returns:
        The last state and, stacked over steps, `record(state, info)`. By default that is a pair
        `(draws, info)`, where the draws are the positions.

    >>> state, (draws, info) = scan(lambda total, key: (total + 1, total), 0, 0, 3)
    >>> int(state), draws.tolist(), info.tolist()
    (3, [1, 2, 3], [0, 1, 2])
    """
    checks.function("kernel", kernel)
    if record is not None:
        checks.function("record", record)
    num_steps, key = checks.count("num_steps", num_steps, minimum=0), random.as_key(key)

    def step(state: Any, index: jax.Array) -> tuple[Any, Any]:
        state, info = kernel(state, random.fold_in(key, index))
        if record is not None:
            return state, record(state, info)
        draw = kernel.draw(state) if isinstance(kernel, Kernel) else getattr(state, "position", state)
        return state, Trace(draw, info)

    return jax.lax.scan(step, state, jnp.arange(num_steps, dtype=jnp.uint32))
