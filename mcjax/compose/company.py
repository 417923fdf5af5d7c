"""Which kernels may take turns with one that runs a particle filter inside its density.

The chain then lives on pairs (position, the filter's key), with a target that ties the key to whatever
the filter reads. A kernel that does not see the key cannot move those variables. Nor can it update a
variable that the density has integrated out, such as the path, since that lags behind the parameters.
Only an exact draw of the whole of it catches up, so a step must end with that.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from mcjax.compose.auxiliary import estimators
from mcjax.compose.gibbs import Gibbs
from mcjax.compose.selection import Everything, Selection
from mcjax.compose.sweep import Sweep
from mcjax.core import random
from mcjax.core.kernel import Kernel, nested
from mcjax.core.pytree import PyTree, named_leaves
from mcjax.mcmc.pseudo_marginal import PseudoMarginal

_FILTER = "run_series"  # the name of a filter's compiled program


def check_company(whole: Any, position: PyTree) -> None:
    """Refuse the parts of a `Cycle` or `Mixture` that would bias a part on a particle filter's estimate."""
    noisy, owner = estimators(whole), type(whole).__name__
    others = [kernel for kernel in whole.kernels if not estimators(kernel)]
    has_gibbs = any(isinstance(part, Gibbs) for part in nested(whole))
    if not (noisy and (others or has_gibbs)) or (reads := _reads(noisy[0], position)) is None:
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
    drawn = set().union(*(moved for part, moved in _moves(whole, labels) if isinstance(part, Gibbs))) - read
    if drawn and (lagging := sorted(_lagging(whole, labels, position, drawn, set()))):
        raise ValueError(
            f"In this {owner}, {names[lagging[0]]!r} would lag behind the parameters that PMMH moves. What "
            "PMMH has integrated out must be drawn after it, whole, and without reading its old value: "
            "Cycle(pmmh, Gibbs(draw_path, 'path')), in the fixed order."
        )


def _lagging(
    kernel: Any, labels: PyTree, position: PyTree, drawn: set[int], before: set[int], narrows: bool = True
) -> set[int]:
    """The leaves that may be out of date after a step. Those in `drawn` are, whenever PMMH has moved."""
    if isinstance(kernel, PseudoMarginal):
        return before | drawn
    parts, labels, narrows = _inside(kernel, labels, narrows)
    if isinstance(kernel, Gibbs):
        moved = set(map(int, jax.tree.leaves(labels)))
        if not narrows:  # it renews only some entries
            return before
        traced = jax.make_jaxpr(lambda position: kernel._draw(position, random.as_key(0)))(position).jaxpr
        _, used = dce_jaxpr(traced, [True] * len(traced.outvars))
        used = used[len(used) - len(jax.tree.leaves(position)) :]
        return before | moved if any(used[index] for index in before) else before - moved

    def after(stale: set[int], part: Kernel) -> set[int]:
        return _lagging(part, labels, position, drawn, stale, narrows)

    orders = {
        "fixed": [parts],
        "palindromic": [parts + parts[-2::-1]],
        "permuted": [parts[first:] + parts[:first] for first in range(len(parts))],
    }.get(getattr(kernel, "order", ""), [[part] for part in parts])
    return set().union(*(functools.reduce(after, order, before) for order in orders)) if parts else before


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
    parts, labels, narrows = _inside(kernel, labels, narrows)
    if not parts:
        return [(kernel, set(map(int, jax.tree.leaves(labels))))]
    return [pair for part in parts for pair in _moves(part, labels, narrows)]


def _inside(kernel: Any, labels: PyTree, narrows: bool) -> tuple[list[Kernel], PyTree, bool]:
    """A kernel's parts, the leaves that they may move, and whether they see just those, and whole."""
    block = getattr(kernel, "block", None)
    if narrows and isinstance(block, Selection) and not isinstance(block, Everything):
        holder = block.holder(labels)
        labels, narrows = holder.take(labels), holder is block
    # A user's map may mix the leaves, and a sweep splits them.
    narrows &= getattr(kernel, "forward", None) is None and not isinstance(kernel, Sweep)
    parts = getattr(kernel, "kernels", None) or [getattr(kernel, "kernel", None)]
    return [part for part in parts if isinstance(part, Kernel)], labels, narrows
