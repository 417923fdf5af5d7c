"""Which compiled programs may run side by side on the CPU, and making linear algebra one of them.

jaxlib 0.10 shares a large batch of LAPACK calls among XLA's threads, and blocks one of those threads until
they finish. Two such batches at once, from two programs or from one, can leave no thread to do the work.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr

from mcjax.core import jaxprs

_LAPACK_BLOCKS = jax.__version_info__ < (0, 12)
_UNSHARED_WORK = 200_000  # jaxlib leaves a batch of fewer operations in the thread that met it
_ONE_PASS = ("cholesky", "lu", "triangular_solve", "potrf", "getrf", "trsm")  # at most n³ operations
_ITERATIVE = 32  # a bound on the multiple of n³ that it counts for the others
_LINEAR_ALGEBRA = (
    *("cholesky", "lu", "triangular_solve", "tridiagonal_solve", "eig", "eigh", "svd", "schur", "qr"),
    *("geqrf", "geqp3", "householder_product", "ormqr", "hessenberg", "tridiagonal"),
)
_CUSTOM_CALL = re.compile(r'custom_call @"?([\w.$]+).*?: \(([^()]*)\) ->')
_ANNOTATION = re.compile(r"mhlo\.|stablehlo\.|xla\.sdy\.|Sharding|SPMD|ApproxTopK")  # XLA resolves these


class Needs(NamedTuple):
    """What a lowered program calls outside XLA's own loops."""

    runs_alone: bool
    """A callback, or some other code that is not known to bear a second thread."""
    calls_host: bool
    uses_lapack: bool
    uses_fft: bool


def needs(lowered: jax.stages.Lowered) -> Needs:
    text, runs_alone, uses_lapack = lowered.as_text(), False, False
    calls = _CUSTOM_CALL.findall(text)
    for target, operands in calls:
        if target.startswith("lapack_"):
            shapes = [tuple(map(int, s.split("x")[:-1])) for s in re.findall(r"tensor<((?:\d+x)*)", operands)]
            uses_lapack, runs_alone = True, runs_alone or _piece(target[8:].removesuffix("_ffi"), shapes) > 0
        elif not _ANNOTATION.match(target):
            runs_alone = True
    runs_alone |= len(calls) < text.count("custom_call @")
    calls_host = any("callback" in target for target, _ in calls)
    return Needs(runs_alone, calls_host, uses_lapack, "stablehlo.fft" in text)


def _piece(operation: str, shapes: Sequence[tuple[int, ...]]) -> int:
    """How many matrices jaxlib would keep in one thread; 0 if that is all of them."""
    rank = max(map(len, shapes))
    matrices = [shape[-2:] for shape in shapes if len(shape) == rank]
    work = min(map(math.prod, matrices)) * max(map(max, matrices)) if rank > 2 else 0
    size = max((_UNSHARED_WORK - 1) // max(work * (1 if operation in _ONE_PASS else _ITERATIVE), 1), 1)
    return size if _LAPACK_BLOCKS and size < math.prod(max(shapes, key=len)[:-2]) else 0


def in_pieces(value: Any) -> Any:
    """A jaxpr whose large batches of linear algebra are loops over batches too small to be shared."""
    if isinstance(value, tuple) and any(map(jaxprs.is_jaxpr, value)):
        items = list(map(in_pieces, value))
        is_same = all(new is old for new, old in zip(items, value, strict=True))
        return value if is_same else getattr(value, "_make", tuple)(items)
    if not _LAPACK_BLOCKS or not jaxprs.is_jaxpr(value):
        return value
    jaxpr, constants = jaxprs.opened(value)
    equations = list(map(_equation_in_pieces, jaxpr.eqns))
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return value
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, constants) if isinstance(value, ClosedJaxpr) else jaxpr


def _equation_in_pieces(equation: Any) -> Any:
    if equation.primitive.name not in _LINEAR_ALGEBRA:
        params = {name: in_pieces(value) for name, value in equation.params.items()}
        is_same = all(params[name] is value for name, value in equation.params.items())
        return equation if is_same else equation.replace(params=params)
    shapes = [atom.aval.shape for atom in equation.invars]
    if not (size := _piece(equation.primitive.name, shapes)):
        return equation
    batch = max(shapes, key=len)[:-2]

    @jax.jit
    def looped(*operands: jax.Array) -> list[jax.Array]:
        rows = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
        results = lax.map(
            lambda one: jaxprs.bind(equation, *one), rows, batch_size=size if size > 1 else None
        )
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    (call,) = jax.make_jaxpr(looped)(*map(jaxprs.shape_of, equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
