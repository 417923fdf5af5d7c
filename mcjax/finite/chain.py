"""A transition matrix as a kernel."""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.kernel import Kernel
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.coupling.distributions import invert, share_categories
from mcjax.finite.arguments import as_matrix


class ChainState(NamedTuple):
    position: jax.Array


class ChainInfo(NamedTuple):
    nonfinite: jax.Array
    """The position is no state of the matrix, or its row is no law. The chain stayed where it was."""


@pytree_dataclass
class MarkovChain(Kernel):
    """Step from state i to state j with probability `matrix[i, j]`. The position is an integer.

    A step inverts its row's distribution function at one uniform, so a stochastically monotone matrix
    gives a monotone update. A coupled step draws from the maximal coupling of the two rows.

    >>> import mcjax
    >>> kernel = MarkovChain([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    >>> mcjax.scan(kernel, kernel.init(0, 0), 1, 4)[1].draws.tolist()
    [1, 2, 0, 1]
    """

    matrix: Any

    def __post_init__(self) -> None:
        if not checks.is_traced(self.matrix):
            settle(self, matrix=as_matrix(self.matrix))
        elif jnp.ndim(self.matrix) != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"matrix must be square, but has shape {jnp.shape(self.matrix)}.")

    def retarget(self, transform: Any) -> NoReturn:
        raise TypeError(
            "MarkovChain follows one fixed matrix, so it cannot be tempered or put in a Block. Use "
            "FiniteGibbs or MetropolisHastings on the log of its stationary law."
        )

    def cast(self, position: PyTree) -> PyTree:
        position, last = as_arrays(position), len(self.matrix) - 1
        if not jnp.issubdtype(getattr(position, "dtype", float), jnp.integer):
            raise TypeError(f"position must be an integer from 0 to {last}, the number of a state.")
        if not checks.is_traced(position) and not 0 <= np.min(position) <= np.max(position) <= last:
            raise ValueError(f"position must be a state from 0 to {last}, but is {position}.")
        return position.astype(jnp.promote_types(position.dtype, np.int32))

    def init(self, position: PyTree, key: Key) -> ChainState:
        position = jnp.asarray(self.cast(position))
        if position.ndim:
            raise ValueError(f"position must be one state, but has shape {position.shape}.")
        return ChainState(position)

    def __call__(self, state: ChainState, key: Key) -> tuple[ChainState, ChainInfo]:
        row = self._row(state)
        return self._arrive(state, invert(row, random.uniform(key, dtype=row.dtype)))

    def coupled_step(self, first: ChainState, second: ChainState, key: Key) -> tuple[Any, Any]:
        """A step of two chains, by the maximal coupling of their rows."""
        here, there = share_categories(self._row(first), self._row(second), key)
        return self._arrive(first, here), self._arrive(second, there)

    def _row(self, state: ChainState) -> jax.Array:
        return jnp.asarray(self.matrix)[state.position] * 1.0

    def _arrive(self, state: ChainState, destination: jax.Array) -> tuple[ChainState, ChainInfo]:
        row, here = self._row(state), state.position
        valid = (here >= 0) & (here < len(row)) & (row.min() >= 0) & (abs(row.sum() - 1) < 1e-3)
        return ChainState(jnp.where(valid, destination.astype(here.dtype), here)), ChainInfo(~valid)
