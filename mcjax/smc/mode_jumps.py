"""A mixture with a Student t law for each mode, as a density, and a move that takes its scales from it."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import Kernel, LogDensity, State, evaluate
from mcjax.core.pytree import pytree_dataclass
from mcjax.core.random import Key
from mcjax.mcmc.students import Students

DEGREES = 4  # tails heavy enough for most modes, at a small cost on Gaussian ones


def _pick(chances: jax.Array, uniform: jax.Array) -> jax.Array:
    totals = jnp.cumsum(chances)
    return jnp.argmax(totals >= uniform * totals[-1])


@pytree_dataclass
class ModeLaw:
    """A call gives the normalised log density."""

    mixture: Students

    def parts(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each component, the log of its weight times its density, and the point's z."""
        z = self.mixture.whitened(point[None])
        return self.mixture.log_terms(jnp, z, DEGREES)[:, 0], z[:, 0]

    def __call__(self, point: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.parts(point)[0])

    def place(self, component: jax.Array, z: jax.Array) -> jax.Array:
        return self.mixture.means[component] + self.mixture.factors[component] @ z

    def draw(self, key: Key) -> jax.Array:
        means = self.mixture.means
        normals, (choice,) = random.normal_and_uniform(key, jnp.zeros(means.shape[1] + DEGREES, means.dtype))
        z = normals[DEGREES:] / jnp.sqrt(jnp.mean(normals[:DEGREES] ** 2))
        return self.place(_pick(self.mixture.weights, choice), z)


@pytree_dataclass
class ModeJump(Kernel):
    """Metropolis–Hastings with a proposal that is reversible for the mixture.

    A t vector is a normal one times a random scale. The proposal draws the component and the scale given the
    point, and takes an autoregressive step of that normal. With `jump_chance` it lands in a component drawn
    afresh, at the matching place, so it passes between modes whatever their widths.
    """

    logdensity: LogDensity
    law: ModeLaw
    jump_chance: Any

    def init(self, position: jax.Array, key: Key) -> State:
        return evaluate(self.logdensity, position)

    def __call__(self, state: State, key: Key) -> tuple[State, Any]:
        x, law = state.position, self.law
        normals, (origin, goal, length, jump, uniform) = random.normal_and_uniform(
            key, jnp.zeros(2 * len(x) + DEGREES, x.dtype), 5
        )
        parts, z = law.parts(x)
        source = _pick(jax.nn.softmax(parts), origin)
        scale = jnp.sqrt((DEGREES + (z[source] ** 2).sum()) / (normals[len(x) :] ** 2).sum())
        # From tiny steps to, one time in five, a fresh draw: some suit the fit, however good or poor it is.
        step = jnp.minimum(1.5 * length**2, 1)
        moved = jnp.sqrt(1 - step**2) * z[source] + step * scale * normals[: len(x)]
        y = law.place(jnp.where(jump < self.jump_chance, _pick(law.mixture.weights, goal), source), moved)
        return accept(state, evaluate(self.logdensity, y), jax.nn.logsumexp(parts) - law(y), uniform)
