"""Laws that are functions of simpler ones."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.distributions import as_distribution
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel, settle, size, unravel_like
from mcjax.core.random import Key
from mcjax.direct.quantiles import Draws, as_draws, blank


@pytree_dataclass
class Pushforward:
    """The law of Y = T(X), with density p(T⁻¹y) |det DT⁻¹(y)|. The Jacobian comes from autodiff.

    Args:
        base: the law p of X, anything with `sample` and `log_prob`.
        forward: T, one to one, between arrays or pytrees of the same size.
        inverse: T⁻¹. It is checked on a few draws.

    >>> from numpyro.distributions import Normal
    >>> lognormal = Pushforward(Normal(0, 1), jnp.exp, jnp.log)
    >>> lognormal.log_prob(np.array([2.0, -1.0])).round(4).tolist()
    [-1.8523, -inf]
    """

    base: Any
    forward: Callable[[PyTree], PyTree]
    inverse: Callable[[PyTree], PyTree]

    def __post_init__(self) -> None:
        checks.function("forward", self.forward)
        checks.function("inverse", self.inverse)
        settle(self, base=as_distribution(self.base, "base"))
        undone = compiled(Pushforward._undoes_itself, self)
        if not checks.is_traced(undone) and not undone:
            raise ValueError("inverse does not undo forward on draws from base. forward must be one to one.")

    def sample(self, key: Key | int, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """Draws of Y, with `sample_shape` as their leading axes."""
        if not sample_shape:
            return self.forward(self.base.sample(key))
        draws = jax.vmap(self.sample)(random.split(key, math.prod(sample_shape)))
        return jax.tree.map(lambda leaf: leaf.reshape(*sample_shape, *leaf.shape[1:]), draws)

    def log_prob(self, position: PyTree) -> jax.Array:
        """The log density of Y, for each point along any leading axes. It is -inf outside T's range."""
        return compiled(Pushforward._log_probs, self, as_arrays(position))

    def _log_probs(self, positions: PyTree) -> jax.Array:
        like = jax.eval_shape(lambda: self.sample(0))
        function = self._log_prob
        for _ in range(jax.tree.leaves(positions)[0].ndim - jax.tree.leaves(like)[0].ndim):
            function = jax.vmap(function)
        return function(positions)

    def _log_prob(self, position: PyTree) -> jax.Array:
        flat, unravel = ravel(position) * 1.0, unravel_like(jax.tree.map(lambda leaf: leaf * 1.0, position))
        origin = self.inverse(unravel(flat))
        jacobian = jax.jacfwd(lambda flat: ravel(self.inverse(unravel(flat))))(flat)
        value = self.base.log_prob(origin) + jnp.linalg.slogdet(jacobian)[1]
        in_range = _close(ravel(self.forward(origin)), flat) & jnp.isfinite(ravel(origin)).all()
        return jnp.where(in_range, value, -jnp.inf)

    def _undoes_itself(self) -> jax.Array:
        def undone(origin: PyTree) -> jax.Array:
            image = self.forward(origin)
            if size(image) != size(origin):
                raise ValueError(
                    f"forward maps {size(origin)} numbers to {size(image)}, so Y has no density."
                )
            return _close(ravel(self.inverse(image)), ravel(origin))

        return jax.vmap(undone)(self.base.sample_many(0, 64)).mean() > 0.9  # a few may saturate, as in tanh


def _close(found: jax.Array, expected: jax.Array) -> jax.Array:
    return jnp.all(
        jnp.abs(found - expected) <= jnp.finfo(found.dtype).eps ** (1 / 3) * (1 + jnp.abs(expected))
    )


def box_muller(key: Key | int, *, num_draws: int = 1000) -> Draws:
    """Standard normals, in pairs √(−2 log U) · (cos 2πV, sin 2πV).

    >>> float(box_muller(0, num_draws=10_000).draws.std().round(1))
    1.0
    """
    return compiled(_box_muller, random.key_words(key), num_draws=checks.count("num_draws", num_draws))


def _box_muller(key: Key, num_draws: int) -> Draws:
    u, v = random.uniform(key, (2, -(-num_draws // 2)))
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), 2 * np.pi * v
    return as_draws(jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=1).ravel()[:num_draws])


def erlang(shape: int, key: Key | int, *, rate: Any = 1.0, num_draws: int = 1000) -> Draws:
    """Gamma draws of a whole-number shape k, as sums of k exponentials −log(U) / rate.

    An array of rates gives draws of shape `(num_draws, *rate.shape)`.

    >>> float(erlang(3, 0, rate=2.0, num_draws=10_000).draws.mean().round(1))
    1.5
    """
    sizes = {"shape": checks.count("shape", shape), "num_draws": checks.count("num_draws", num_draws)}
    return compiled(_erlang, checks.positive("rate", rate), random.key_words(key), **sizes)


def _erlang(rate: Any, key: Key, shape: int, num_draws: int) -> Draws:
    zeros = jnp.zeros((num_draws, *rate.shape), jnp.result_type(rate * 1.0))

    def add(term: jax.Array, total: jax.Array) -> jax.Array:
        return total - jnp.log(random.uniform(random.fold_in(key, term), zeros.shape, zeros.dtype))

    return as_draws(blank(rate <= 0, jax.lax.fori_loop(0, shape, add, zeros) / rate))
