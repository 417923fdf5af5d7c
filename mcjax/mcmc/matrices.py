"""For the kernels that take a matrix."""

from typing import Any

import numpy as np
from chex import ArrayTree

from mcjax.parts import ravel


def check_square(name: str, matrix: Any, position: ArrayTree) -> None:
    """Refuse a matrix unless it has a row and a column for each coordinate of the position."""
    shape = (ravel(position).size,) * 2
    if np.shape(matrix) != shape:
        raise ValueError(
            f"{name} must have shape {shape}, a row and a column for each coordinate "
            f"of the position, but has shape {np.shape(matrix)}."
        )
