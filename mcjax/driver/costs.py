"""Rough costs read off a traced program. Unlike timings, they are the same in every run."""

import math
from typing import Any

from jax.extend.core import jaxprs_in_params

_VIEWS = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose")


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def widest(jaxpr: Any) -> int:
    """The most numbers in any array that the program computes."""
    sizes = [1]
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if inner or equation.primitive.name not in _VIEWS:
            sizes += map(widest, inner) if inner else map(_size, equation.outvars)
    return max(sizes)


def operations(jaxpr: Any) -> int:
    """The numbers that the program computes. A loop of unknown length counts as ten rounds."""
    total = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner:
            rounds = equation.params["length"] if name == "scan" else 10 if name == "while" else 1
            total += rounds * sum(map(operations, inner))
        elif name == "dot_general":  # matrix products do about sixteen terms in the time of one other number
            terms = math.prod(
                equation.invars[0].aval.shape[i] for i in equation.params["dimension_numbers"][0][0]
            )
            total += _size(equation.outvars[0]) * (1 + terms // 16)
        elif name not in _VIEWS:
            total += sum(map(_size, equation.outvars))
    return total
