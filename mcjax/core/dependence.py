"""Which variables a function of a position and a key reads, and which of them its noise does."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from mcjax.core import random
from mcjax.core.jaxprs import called, constants_first, interpret
from mcjax.core.pytree import PyTree, named_leaves

Names = frozenset[str]

KEY = ""  # no variable has this name
# These join nothing: they move numbers about, or guard against a value, as in where(value == -inf, ...).
_NEUTRAL = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "neg", "select_n", "eq", "and")


class Dependence(NamedTuple):
    """Of a value: all that it reads, and what its noisy terms do, and its noisy factors."""

    reads: Names = frozenset()
    noisy_terms: Names = frozenset()
    noisy_factors: Names = frozenset()


def followed(function: Callable[..., PyTree], names: Sequence[str], *arguments: PyTree) -> PyTree:
    """The function's result with a `Dependence` for each leaf, given a name for each of the arguments'.

    It is read off the function's trace, in which an array counts whole and nothing cancels.
    """
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*arguments)
    jaxpr, _ = dce_jaxpr(constants_first(closed), [True] * len(closed.out_avals), instantiate=True)
    inputs = [Dependence()] * len(closed.consts) + [Dependence(frozenset({name})) for name in names]
    return jax.tree.unflatten(jax.tree.structure(shapes), _follow(jaxpr, inputs))


def dependence(function: Callable[[PyTree, random.Key], Any], position: PyTree) -> Dependence:
    """Of all that the function returns, on the variables."""
    names = [*named_leaves(position), KEY]
    found = followed(lambda x, key: jax.tree.leaves(function(x, key)), names, position, random.as_key(0))
    return Dependence(*(names - {KEY} for names in _joined(found)))


def untouched(function: Callable[[PyTree, random.Key], PyTree], position: PyTree) -> Names:
    """The variables that the function returns as they are."""
    jaxpr = jax.make_jaxpr(lambda x: function(x, random.as_key(0)))(position).jaxpr
    pairs = zip(named_leaves(position), jaxpr.invars, strict=True)
    return frozenset(name for name, variable in pairs if any(variable is each for each in jaxpr.outvars))


def _joined(values: Sequence[Dependence]) -> Dependence:
    return Dependence(*(frozenset().union(*column) for column in zip(*values, strict=True)))


def _follow(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    pieces = {}  # of each concatenated vector, so that ravel(position)[0] reads one leaf

    def apply(equation: Any, *operands: Dependence) -> list[Dependence]:
        name, params = equation.primitive.name, equation.params
        if (body := called(equation)) is not None:
            return _follow(body, operands)
        if name == "cond":
            branches = [_follow(branch, operands[1:]) for branch in params["branches"]]
            return [_joined([Dependence(operands[0].reads), *each]) for each in zip(*branches, strict=True)]
        if name == "concatenate" and equation.outvars[0].aval.ndim == 1:
            pieces[id(equation.outvars[0])] = [atom.aval.size for atom in equation.invars], operands
        elif name == "slice" and id(equation.invars[0]) in pieces:
            return [_apply(name, _overlapped(*pieces[id(equation.invars[0])], params))]
        return [_apply(name, operands)] * len(equation.outvars)

    return interpret(jaxpr, inputs, apply, lambda value, aval: Dependence())


def _overlapped(sizes: list[int], pieces: Sequence[Dependence], cut: dict[str, Any]) -> list[Dependence]:
    ends = list(itertools.accumulate(sizes))
    (start,), (limit,) = cut["start_indices"], cut["limit_indices"]
    spans = zip(pieces, [0, *ends], ends, strict=False)
    return [piece for piece, first, end in spans if first < limit and start < end] or list(pieces)


def _apply(name: str, operands: Sequence[Dependence]) -> Dependence:
    reads, terms, factors = joined = _joined(operands)
    whole = reads if KEY in reads else frozenset()
    is_product = name in ("mul", "div")
    if name in _NEUTRAL or (is_product and not all(operand.reads for operand in operands)):
        return joined
    if name in ("add", "sub", "reduce_sum"):
        return Dependence(reads, terms, whole)
    if is_product:
        return Dependence(reads, whole, factors)
    return Dependence(reads, factors if name == "log" else whole, terms if name == "exp" else whole)
