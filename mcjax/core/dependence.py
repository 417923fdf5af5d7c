"""Which variables a function of a position and a key reads, and which of them its noise does."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from mcjax.core import random
from mcjax.core.jaxprs import shape_of
from mcjax.core.pytree import PyTree, named_leaves

Names = frozenset[str]

_KEY: Names = frozenset({""})  # no variable has this name
_CALLS = ("jit", "pjit", "cond", "custom_jvp_call")
# These join nothing: they move numbers about, or guard against a value, as in where(value == -inf, ...).
_NEUTRAL = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "neg", "select_n", "eq", "and")


class Dependence(NamedTuple):
    """Of a value: all that it reads, and what its noisy terms do, and its noisy factors."""

    reads: Names = frozenset()
    noisy_terms: Names = frozenset()
    noisy_factors: Names = frozenset()


def dependence(function: Callable[[PyTree, random.Key], Any], position: PyTree) -> Dependence:
    """From the function's trace, in which an array counts whole and nothing cancels."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(position, random.as_key(0)).jaxpr
    jaxpr, _ = dce_jaxpr(traced, [True] * len(traced.outvars), instantiate=True)
    inputs = [*(Dependence(frozenset({name})) for name in named_leaves(position)), Dependence(_KEY)]
    return Dependence(*(names - _KEY for names in _joined(_follow(jaxpr, inputs))))


def untouched(function: Callable[[PyTree, random.Key], PyTree], position: PyTree) -> Names:
    """The variables that the function returns as they are."""
    jaxpr = jax.make_jaxpr(lambda x: function(x, random.as_key(0)))(position).jaxpr
    pairs = zip(named_leaves(position), jaxpr.invars, strict=True)
    return frozenset(name for name, variable in pairs if any(variable is each for each in jaxpr.outvars))


def _joined(values: Sequence[Dependence]) -> Dependence:
    return Dependence(*(frozenset().union(*column) for column in zip(*values, strict=True)))


def _follow(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))  # a branch is not given the index

    def look_up(variables: Sequence[Any]) -> list[Dependence]:
        return [known.get(v, Dependence()) if isinstance(v, Var) else Dependence() for v in variables]

    pieces: dict[
        Any, list[Any]
    ] = {}  # of each concatenated vector, so that ravel(position)[0] reads one leaf
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, look_up(equation.invars)
        if name == "concatenate" and len(shape_of(equation.outvars[0]).shape) == 1:
            pieces[equation.outvars[0]] = equation.invars
        elif name == "slice" and equation.invars[0] in pieces:
            operands = look_up(_overlapped(pieces[equation.invars[0]], equation.params))
        if name in _CALLS:
            branches = [_follow(body, operands) for body in jaxprs_in_params(equation.params)]
            index = Dependence(operands[0].reads if name == "cond" else frozenset())
            results = [_joined([index, *each]) for each in zip(*branches, strict=True)]
        else:
            results = [_apply(name, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _overlapped(pieces: Sequence[Any], cut: dict[str, Any]) -> list[Any]:
    ends = list(itertools.accumulate(piece.aval.size for piece in pieces))
    (start,), (limit,) = cut["start_indices"], cut["limit_indices"]
    spans = zip(pieces, [0, *ends], ends, strict=False)
    return [piece for piece, first, end in spans if first < limit and start < end] or list(pieces)


def _apply(name: str, operands: Sequence[Dependence]) -> Dependence:
    reads, terms, factors = joined = _joined(operands)
    whole = reads if reads >= _KEY else frozenset()
    is_product = name in ("mul", "div")
    if name in _NEUTRAL or (is_product and not all(operand.reads for operand in operands)):
        return joined
    if name in ("add", "sub", "reduce_sum"):
        return Dependence(reads, terms, whole)
    if is_product:
        return Dependence(reads, whole, factors)
    return Dependence(reads, factors if name == "log" else whole, terms if name == "exp" else whole)
