"""One side of a coupled `GaussianGibbs` sweep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import State
from mcjax.core.pytree import evolve, pytree_dataclass, ravel, select
from mcjax.core.random import Key
from mcjax.coupling.sides import Step, both, difference, own
from mcjax.mcmc.gaussian_gibbs import GaussianGibbs

_NEAR = 0.5  # conditional standard deviations, summed over the coordinates


def _is_near(x: jax.Array, precision: jax.Array) -> jax.Array:
    """Common noise contracts a far pair, which a failed offer would scatter again."""
    return jnp.sum(abs(difference(x)) * jnp.sqrt(jnp.diag(both(precision)[0]))) < _NEAR


def _share(draw: Any, x: Any, gradient: Any, precision: Any, uniforms: Any, near: Any) -> jax.Array:
    """A block's new value: by common noise, or if `near`, as in `sides.metropolis`."""
    drawn = draw(x, gradient, precision, jnp.where(near, own(uniforms[:, 0], uniforms[:, 1]), uniforms[:, 0]))

    def weighed(value: jax.Array) -> State:
        step = value - x
        slope = gradient - jnp.dot(precision, step, precision="highest") / 2
        return State(value, -difference(jnp.sum(step * slope)))

    offered, held = map(weighed, both(drawn))
    kept, _ = accept(held, offered, 0.0, uniforms[0, 2])
    return select(near, own(offered.position, kept.position), drawn)


@pytree_dataclass
class _Sharing(GaussianGibbs):
    """The plain kernel, but for `_share` around each of its draws. It takes three uniforms for its one."""

    def _by_coordinates(self, x: Any, gradient: Any, precision: Any, uniforms: Any) -> jax.Array:
        near = _is_near(x, precision)

        def update(gradient: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
            lower, upper = (None, None) if self.lower is None else (end[j] for end in self._box(x))
            draw = super(_Sharing, evolve(self, lower=lower, upper=upper))._by_coordinates
            (value,) = _share(
                draw, x[j, None], gradient[j, None], precision[j, j, None, None], uniforms[j, None], near
            )
            return gradient - (value - x[j]) * precision[j], value

        return jax.lax.scan(update, gradient, jnp.arange(x.size))[1]

    def _by_blocks(self, x: Any, gradient: Any, precision: Any, uniforms: Any) -> jax.Array:
        joint, draw = self.blocks == "joint", super(_Sharing, evolve(self, blocks="joint"))._by_blocks
        # A joint draw forgets the past, so it is the two conditional means that must be near.
        near = _is_near(x + jnp.linalg.solve(precision, gradient) if joint else x, precision)
        for block in map(np.array, [range(x.size)] if joint else self.blocks):
            mine, uniforms = uniforms[: len(block)], uniforms[len(block) :]
            value = _share(draw, x[block], gradient[block], precision[np.ix_(block, block)], mine, near)
            gradient -= jnp.dot(value - x[block], precision[block], precision="highest")
            x = x.at[block].set(value)
        return x


def gaussian_sweep(side: Any, state: Any, key: Key) -> Step:
    kernel, x = object.__new__(_Sharing), ravel(state.position)
    vars(kernel).update(vars(side.kernel))
    count = x.size if isinstance(kernel.blocks, str) else sum(map(len, kernel.blocks))
    return kernel._move(state, random.uniform(key, (count, 3), x.dtype))
