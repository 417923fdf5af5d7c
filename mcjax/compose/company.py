"""Which kernels may take turns with one that runs a particle filter inside its density.

The chain then lives on pairs (position, the filter's key), with a target that ties the key to whatever
the filter reads. A kernel that does not see the key cannot move those variables. Nor can it update a
variable that the density has integrated out, such as the path, since that lags behind the parameters.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from mcjax.compose.auxiliary import estimators
from mcjax.compose.selection import Selection
from mcjax.core import random
from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree, named_leaves

_FILTER = "run_series"  # the name of a filter's compiled program


def check_company(kernels: Sequence[Kernel], position: PyTree, owner: str) -> None:
    """Refuse parts that would bias the draws of a part on a particle filter's estimate."""
    noisy = [each for kernel in kernels for each in estimators(kernel)]
    others = [kernel for kernel in kernels if not estimators(kernel)]
    if not (noisy and others) or (reads := _reads(noisy[0], position)) is None:
        return
    names, (read, filtered) = list(named_leaves(position)), reads
    labels = jax.tree.unflatten(jax.tree.structure(position), map(np.array, range(len(names))))
    for part, moved in (pair for kernel in others for pair in _moves(kernel, labels)):
        if shared := sorted(moved & filtered):
            raise ValueError(
                f"In this {owner}, {type(part).__name__} may move {names[shared[0]]!r}, which PMMH's filter "
                "reads. That would bias the draws. Move it with another Block of the same PMMH. If the "
                "filter does not read the part that moves, give that part its own entry of a dict position, "
                "and its kernel a Block."
            )
        if (unread := sorted(moved - read)) and not hasattr(part, "draw_conditional"):
            raise ValueError(
                f"In this {owner}, {type(part).__name__} updates {names[unread[0]]!r}, which PMMH has "
                "integrated out, so it would lag behind the parameters. For paths and parameters together, "
                "cycle ParticleGibbs with an ordinary kernel on ParticleFilter.log_joint."
            )


def _reads(estimator: Any, position: PyTree) -> tuple[set[int], set[int]] | None:
    """The leaves that the estimate depends on, and those that its filters do. None if it runs no filter."""
    traced = jax.make_jaxpr(lambda position: estimator(position, random.as_key(0)))(position).jaxpr
    jaxpr, _ = dce_jaxpr(traced, [True] * len(traced.outvars), instantiate=True)
    sources = {variable: {index} for index, variable in enumerate(jaxpr.invars)}

    def behind(variables: Sequence[Any]) -> set[int]:
        return set().union(*(sources.get(each, ()) for each in variables if isinstance(each, Var)))

    filters = []
    for equation in jaxpr.eqns:
        sources |= dict.fromkeys(equation.outvars, behind(equation.invars))
        if _runs_filter(equation):
            filters += equation.invars
    return (behind(jaxpr.outvars), behind(filters)) if filters else None


def _runs_filter(equation: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.params.get("name") == _FILTER or any(map(_runs_filter, inner))


def _moves(kernel: Any, labels: PyTree, narrows: bool = True) -> list[tuple[Kernel, set[int]]]:
    """Each innermost kernel, with the leaves that it may move. `labels` is the position, numbered."""
    if narrows and isinstance(getattr(kernel, "block", None), Selection):
        holder = kernel.block.holder(labels)
        labels, narrows = holder.take(labels), holder is kernel.block
    narrows &= getattr(kernel, "forward", None) is None  # a user's map may mix the leaves
    parts = getattr(kernel, "kernels", None) or [getattr(kernel, "kernel", None)]
    if not isinstance(parts[0], Kernel):
        return [(kernel, set(map(int, jax.tree.leaves(labels))))]
    return [pair for part in parts for pair in _moves(part, labels, narrows)]
