"""Slice sampling along a curve whose whole extent is known, so that no stepping out is needed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey

from mcjax import parts, random
from mcjax.mcmc.slice import MAX_SHRINKS, SliceInfo, blank_info, in_slice, tally
from mcjax.parts import (
    LoopKernel,
    ravel,
)


class Search(NamedTuple):
    """The bracket (left, right) on the curve holds the current position, at 0."""

    state: Any
    curve: Any
    key: jax.Array
    depth: jax.Array
    left: jax.Array
    right: jax.Array
    trial: jax.Array
    info: SliceInfo


class ShrinkingKernel(LoopKernel):
    continuous = True

    def _curve(self, state: Any, noise: jax.Array, uniform: jax.Array) -> tuple[Any, Any, Any, Any]:
        """A random curve through the position, its two ends, and the first point to try."""
        raise NotImplementedError

    def _along(self, state: Any, curve: Any, t: jax.Array) -> tuple[Any, jax.Array]:
        """The state at a point of the curve, and the rise in the log density that is being sliced."""
        raise NotImplementedError

    def begin(self, state: Any, key: PRNGKey) -> Search:
        noise, (level, uniform) = parts.normal_and_uniform(random.fold_in(key, 0), ravel(state.position), 2)
        curve, left, right, trial = self._curve(state, noise, uniform)
        blank = blank_info(noise.dtype)
        return Search(state, curve, parts.key_words(key), -jnp.log(level), left, right, trial, blank)

    def iterate(self, search: Search) -> Search:
        t, count = search.trial, search.info.num_evaluations + 1
        proposed, rise = self._along(search.state, search.curve, t)
        found = in_slice(rise, search.depth)
        left, right = jnp.where(t < 0, t, search.left), jnp.where(t < 0, search.right, t)
        return search._replace(
            state=parts.select(found, proposed, search.state),
            left=left,
            right=right,
            trial=left + (right - left) * random.uniform(random.fold_in(search.key, count), (), t.dtype),
            info=tally(search.info, proposed.logdensity, found, count == 1, ~found & (count >= MAX_SHRINKS)),
        )

    def done(self, search: Search) -> jax.Array:
        return search.info.accepted | search.info.exhausted

    def finish(self, search: Search) -> tuple[Any, SliceInfo]:
        return search.state, search.info
