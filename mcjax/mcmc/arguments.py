"""Checks of the arguments that several kernels share."""

import inspect
from typing import Any

import numpy as np

from mcjax.core import checks
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, ravel, size


def per_coordinate(name: str, value: Any) -> Any:
    """A number as it is; an array or a pytree like the position, as a vector."""
    is_number = not isinstance(value, dict | tuple | list) and np.ndim(value) == 0
    return value if is_number else ravel(as_arrays(value, name))


def finite(name: str, value: Any) -> Any:
    return checks.number(name, value, np.isfinite, "real")


def step_or_schedule(step_size: Any) -> Any:
    if not callable(step_size):
        return checks.positive("step_size", step_size)
    checks.number("step_size(0)", step_size(0), lambda h: h >= 0, "at least 0")
    return step_size


def check_fits(name: str, value: Any, position: PyTree) -> None:
    if size(value) not in (1, size(position)):
        raise ValueError(
            f"{name} has {size(value)} entries, but the position has {size(position)}. "
            "Give one number, or one for each coordinate."
        )


def check_square(name: str, matrix: Any, position: PyTree) -> None:
    if np.shape(matrix) != (size(position),) * 2:
        raise ValueError(
            f"{name} must have shape {(size(position),) * 2}, a row and a column for each coordinate "
            f"of the position, but has shape {np.shape(matrix)}."
        )


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True
