"""Hard disks on the unit torus, the problem of Metropolis et al. (1953)."""

import math
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, State, evaluate
from mcjax.core.pytree import PyTree, Scalar, namespace, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.targets.observations import settle_positive


def _squared_distances(first: Any, second: Any) -> Any:
    offset = first - second
    return ((offset - namespace(offset).round(offset)) ** 2).sum(-1)


@pytree_dataclass
class HardDisks:
    """Uniform on the arrangements of equal disks that do not overlap. A position is their centres, (n, 2).

    >>> disks = HardDisks(224, diameter=0.0692)
    >>> round(float(disks.nearest_distances(np.asarray(disks.starts(0, 1))).min()), 4)
    0.0714
    """

    num_disks: int = static()
    diameter: Scalar

    def __post_init__(self) -> None:
        settle(self, num_disks=checks.count("num_disks", self.num_disks, minimum=2))
        settle_positive(self, "diameter")

    def nearest_distances(self, centers: Any) -> Any:
        """From each centre to the nearest other one. Leading axes are kept."""
        xp = namespace(centers)
        squares = _squared_distances(centers[..., None, :, :], centers[..., None, :])
        return xp.sqrt(xp.where(np.eye(self.num_disks, dtype=bool), np.inf, squares).min(-1))

    def logdensity(self, centers: jax.Array) -> jax.Array:
        """0 for centres in the unit square whose disks do not overlap, and −∞ otherwise."""
        if centers.shape != (self.num_disks, 2):
            raise ValueError(
                f"The centres must have shape {(self.num_disks, 2)}, but have shape {centers.shape}."
            )
        allowed = jnp.all(self.nearest_distances(centers) >= self.diameter) & jnp.all(
            (centers >= 0) & (centers <= 1)
        )
        return jnp.where(allowed, 0, -jnp.inf).astype(centers.dtype)

    def kernel(self, *, step_size: Scalar | None = None) -> Kernel:
        """A sweep: shift each disk in turn uniformly within ±step_size, unless it would then overlap another.

        By default, step_size is the gap between neighbours in the lattice of `starts`.
        """
        step_size = self._lattice()[1] - self.diameter if step_size is None else step_size
        return _DiskSweep(self, checks.positive("step_size", step_size))

    def starts(self, key: Key | int, num_chains: int) -> jax.Array:
        """A nearly hexagonal lattice, shifted at random for each chain."""
        shifts = random.uniform(key, (checks.count("num_chains", num_chains), 1, 2))
        return (self._lattice()[0] + shifts) % 1

    def _lattice(self) -> tuple[np.ndarray, float]:
        def columns(rows: int) -> int:
            return math.ceil(self.num_disks / rows)

        def spacing(rows: int) -> float:
            return min(1 / columns(rows), 2 / rows, math.hypot(0.5 / columns(rows), 1 / rows))

        rows = max(range(2, self.num_disks + 2, 2), key=spacing)
        if not checks.is_traced(self.diameter) and self.diameter >= spacing(rows):
            raise ValueError(
                f"diameter must be below {spacing(rows):.4g} for {self.num_disks} disks to fit on a "
                f"lattice, but is {self.diameter}."
            )
        row, column = np.divmod(np.arange(self.num_disks), columns(rows))
        return np.stack([(column + row % 2 / 2) / columns(rows), row / rows], axis=1), spacing(rows)


class DiskInfo(NamedTuple):
    accepted: jax.Array
    """For each disk."""


@pytree_dataclass
class _DiskSweep(Kernel):
    """Tests one disk against the others, where a `Sweep` on the joint density would test all pairs."""

    model: HardDisks
    step_size: Scalar

    continuous = True

    def retarget(self, transform: Any) -> NoReturn:
        raise TypeError(
            "The sweep of HardDisks keeps only its own uniform law, which has no temperature. For other "
            "targets, use mcjax.Sweep(mcjax.RandomWalk(model.logdensity, scale))."
        )

    def init(self, position: PyTree, key: Key) -> State:
        return evaluate(self.model.logdensity, jnp.asarray(self.cast(position)))

    def __call__(self, state: State, key: Key) -> tuple[State, DiskInfo]:
        centers, disks = jnp.asarray(state.position), jnp.arange(self.model.num_disks)
        shifts = jnp.asarray(self.step_size, centers.dtype) * (
            2 * random.uniform(key, centers.shape, centers.dtype) - 1
        )

        def move(centers: jax.Array, turn: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            disk, old, new = turn
            fits = jnp.all(
                (jnp.sqrt(_squared_distances(centers, new)) >= self.model.diameter) | (disks == disk)
            )
            return centers.at[disk].set(jnp.where(fits, new, old)), fits

        centers, accepted = jax.lax.scan(move, centers, (disks, centers, (centers + shifts) % 1))
        return state._replace(position=centers), DiskInfo(accepted)
