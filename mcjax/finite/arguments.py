"""Matrices and laws as users give them, checked and turned into float64 NumPy arrays."""

from typing import Any

import numpy as np
import scipy.sparse

from mcjax.core import checks
from mcjax.core.positions import is_real

TOLERANCE = 1e-5  # on a sum that should be one: loose enough for a matrix that was rounded to float32


def as_real(name: str, value: Any) -> np.ndarray:
    if checks.is_traced(value):
        raise TypeError(f"{name} is traced, but finite chains are analysed in NumPy. Call this outside jit.")
    try:
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        if not is_real(array.dtype) and array.dtype != object:
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, with rows of one length.") from None
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold at least one number, and no NaN or infinity.")
    return array


def as_weights(name: str, value: Any) -> np.ndarray:
    array = as_real(name, value)
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but holds {array.min():.6g}. Do not pass logarithms.")
    return array


def as_square(name: str, value: Any) -> np.ndarray:
    array = as_weights(name, value)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be square, with a row for each state, but has shape {array.shape}.")
    return array


def as_matrix(value: Any, name: str = "matrix") -> np.ndarray:
    """A row-stochastic matrix, with the rounding in its row sums removed."""
    matrix = as_square(name, value)
    sums = matrix.sum(1)
    wrong = np.flatnonzero(abs(sums - 1) > TOLERANCE)
    if wrong.size and np.all(abs(matrix.sum(0) - 1) <= TOLERANCE):
        raise ValueError(
            f"{name} is column-stochastic: its columns sum to one, but its rows must, with "
            f"{name}[i, j] the chance of a step from i to j. Pass its transpose."
        )
    if wrong.size:
        raise ValueError(
            f"The rows of {name} must sum to one, but row {wrong[0]} sums to {sums[wrong[0]]:.6g}. "
            "Divide each row by its sum."
        )
    return matrix / sums[:, None]


def as_probabilities(name: str, value: Any) -> np.ndarray:
    """Laws along the last axis."""
    laws = np.atleast_1d(as_weights(name, value))
    sums = laws.sum(-1, keepdims=True)
    if np.any(abs(sums - 1) > TOLERANCE):
        raise ValueError(
            f"{name} must sum to one, but sums to {sums.flat[abs(sums - 1).argmax()]:.6g}. Divide it by its "
            "sum."
        )
    return laws / sums


def one_per_state(name: str, array: np.ndarray, num_states: int) -> np.ndarray:
    if array.shape != (num_states,):
        raise ValueError(
            f"{name} must have one entry for each of the {num_states} states, but has shape {array.shape}."
        )
    return array


def as_initial(initial: Any, num_states: int) -> np.ndarray:
    """A state or a law as a law. None stands for every state in turn: the rows of the identity."""
    if initial is None:
        return np.eye(num_states)
    if np.ndim(initial):
        return one_per_state("initial", as_probabilities("initial", initial), num_states)
    state = checks.count("initial", initial, minimum=0)
    if state >= num_states:
        raise ValueError(f"initial must be a state from 0 to {num_states - 1}, or a law, but is {initial}.")
    return (np.arange(num_states) == state).astype(float)


def as_subset(states: Any, num_states: int) -> np.ndarray:
    """The numbers of some states, or a mask, as a mask."""
    chosen = np.ravel(sorted(states) if isinstance(states, set) else states)
    mask = one_per_state("states", chosen, num_states) if chosen.dtype == bool else None
    if mask is None and np.isin(chosen, np.arange(num_states)).all():
        mask = np.isin(np.arange(num_states), chosen)
    if mask is None or not mask.any():
        raise ValueError(f"states must hold at least one state, from 0 to {num_states - 1}, but is {states}.")
    return mask
