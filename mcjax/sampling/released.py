"""Resuming a `sample` checkpoint whose settings lack `anchored`.

Its chains move in the constraints' own coordinates, under formulas that round differently. The
checkpoint knows its run by the density in those coordinates, so they are reproduced here.
"""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.pytree import PyTree, pytree_dataclass, recast
from mcjax.core.transforms import Constraint, CorrelationCholesky, Interval, Ordered, Unconstrained
from mcjax.driver.identity import Contents


def wrote(checkpoint: Any) -> bool:
    """Whether there is such a checkpoint at this path. Opening it reports whatever else is wrong."""
    try:
        run = json.loads((Path(checkpoint).expanduser() / "manifest.json").read_bytes())["run"]
        return run["call"] == "sample" and not run.get("anchored")
    except (OSError, ValueError, KeyError, TypeError):
        return False


@pytree_dataclass
class _Interval(Interval):
    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        has_lower, has_upper, lower, upper = self._bounds(free)
        value, log_jacobian = Interval.constrain(self, free)
        width = upper - lower
        inside = jnp.where(
            free < 0, lower + width * jax.nn.sigmoid(free), upper - width * jax.nn.sigmoid(-free)
        )
        return jnp.where(has_lower & has_upper, inside, value), log_jacobian

    def unconstrain(self, value: Any) -> jax.Array:
        has_lower, has_upper, lower, upper = self._bounds(value)
        above, below = jnp.log(value - lower), jnp.log(upper - value)
        return jnp.where(
            has_lower, above - jnp.where(has_upper, below, 0), jnp.where(has_upper, below, value)
        )


@pytree_dataclass
class _Ordered(Ordered):
    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        steps = jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], -1)
        return jnp.cumsum(steps, -1), jnp.sum(free[..., 1:])


@pytree_dataclass
class _Cholesky(CorrelationCholesky):
    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        like, log_jacobian = CorrelationCholesky.constrain(self, free)
        square = jnp.zeros_like(like).at[..., *np.tril_indices(like.shape[-1], -1)].set(free)
        log_sech = np.log(2).item() - jnp.logaddexp(square, -square)
        identity = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=free.dtype), like.shape)
        return (jnp.tanh(square) + identity) * jnp.exp(jnp.cumsum(log_sech, -1) - log_sech), log_jacobian

    def unconstrain(self, value: Any) -> jax.Array:
        rows, columns = np.tril_indices(value.shape[-1], -1)
        room = jnp.sqrt(jnp.cumsum(jnp.tril(value)[..., ::-1] ** 2, -1)[..., ::-1])
        return jnp.arctanh(value[..., rows, columns] / room[..., rows, columns])


def form(constraint: Constraint, start: np.ndarray) -> Constraint:
    """The constraint as that run computed it."""
    forms: dict[type, type] = {Interval: _Interval, Ordered: _Ordered, CorrelationCholesky: _Cholesky}
    return recast(constraint, forms[type(constraint)]) if type(constraint) in forms else constraint


def settings(logdensity: Any, centre: PyTree) -> dict[str, Any]:
    """Those that it knows its run by, but for a constrained centre, which each machine rounds its own way."""
    position = {} if isinstance(logdensity, Unconstrained) else {"position": Contents(centre)}
    return position | {"logdensity": Contents(logdensity)}
