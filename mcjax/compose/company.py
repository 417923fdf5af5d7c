"""Which kernels may take turns with one that has a `Footprint`.

Its chain lives on pairs (x, u), with the law π(x) w(x, u) m(u), where w is the estimate's relative error.
A kernel that keeps π and does not see u keeps that law only if w does not depend on what it moves. Nor can
it update a variable that has been integrated out, since that lags behind the others. Either fault is harmless
if exact draws then replace all that is spoilt, without reading any of it.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from mcjax.compose.block import Block
from mcjax.compose.contracts import InOrder, parts_of
from mcjax.compose.gibbs import Gibbs, conditional
from mcjax.compose.selection import Everything
from mcjax.compose.sweep import Sweep
from mcjax.compose.transformed import Transformed
from mcjax.core import checks
from mcjax.core.dependence import Names, dependence, untouched
from mcjax.core.kernel import Kernel
from mcjax.core.pytree import PyTree, named_leaves
from mcjax.mcmc.pseudo_marginal import PseudoMarginal

_NOISY = (
    "{other} may move {name!r}, on which the noise of {own} depends. That would bias the draws. Move it with "
    "another {own} on the same estimator. If the noise does not depend on what moves, give that its own "
    "entry of a dict position and its own term of the log density, or override {own}.footprint to say so."
)
_HIDDEN = (
    "{other} updates {name!r}, which {own} has integrated out, so {name!r} would lag behind the rest. Draw "
    "it after {own}, whole, and without reading its old value: Cycle({own}(...), Gibbs(draw, {name!r})), in "
    "the fixed order. Or use ordinary kernels on the joint density, such as ParticleFilter.log_joint."
)


class _Part(NamedTuple):
    """A kernel, the variables that it may move, and the same of the kernels inside it."""

    kernel: Kernel
    moves: Names
    covers: bool  # it moves all their entries
    direct: bool  # it sees just them, whole and unmapped
    inside: list["_Part"]

    def turns(self) -> list["_Part"]:
        return [turn for part in self.inside for turn in part.turns()] or [self]


def check_company(kernel: Kernel, position: PyTree) -> None:
    """Refuse the parts of a `Cycle` or `Mixture` that would bias another. In doubt, warn."""
    labels = jax.tree.unflatten(jax.tree.structure(position), map(np.array, named_leaves(position)))
    whole = _part(kernel, labels)
    turns = whole.turns()
    sharing = [turn for turn in turns if isinstance(turn.kernel, PseudoMarginal)]  # they have one key
    for team in [sharing, *([turn] for turn in turns if not isinstance(turn.kernel, PseudoMarginal))]:
        if not 0 < len(team) < len(turns) or (footprint := team[0].kernel.footprint(position)) is None:
            continue
        others = [(t, name) for t in turns if id(t) not in map(id, team) for name in _changed(t, position)]
        moved = frozenset().union(*(turn.moves for turn in team))
        hidden = frozenset(name for _, name in others if name in footprint.integrated_out)
        noisy = footprint.noise_reads if _spoilt(whole, team, moved, position, spreads=True) else ()
        for text, names in (_NOISY, noisy), (_HIDDEN, _spoilt(whole, team, hidden, position, spreads=False)):
            for turn, name in (pair for pair in others if pair[1] in names):
                own, other = type(team[0].kernel).__name__, type(turn.kernel).__name__
                message = f"In this {type(kernel).__name__}, {text.format(own=own, other=other, name=name)}"
                if footprint.certain or (text is _NOISY and turn.covers and name in moved):
                    raise ValueError(message)
                checks.warn(f"{message} This is a guess about the estimator, and may be a false alarm.")


def _changed(turn: _Part, position: PyTree) -> list[str]:
    """What it moves, less what a `Gibbs` update of the whole position hands back as it is."""
    if turn.direct and isinstance(turn.kernel, Gibbs) and isinstance(turn.kernel.block, Everything):
        return sorted(turn.moves - untouched(conditional(turn.kernel), position))
    return sorted(turn.moves)


def _spoilt(whole: _Part, team: list[_Part], spoils: Names, position: PyTree, *, spreads: bool) -> Names:
    """What may be off its law after a step, if the team's turns spoil these. Do others' moves spread that?"""

    def after(stale: Names, part: _Part) -> Names:
        if part.inside:
            orders = _orders(part)
            return frozenset().union(*(functools.reduce(after, order, stale) for order in orders))
        if id(part) in map(id, team):
            return stale | spoils
        if stale and part.direct and isinstance(part.kernel, Gibbs):
            reads = dependence(conditional(part.kernel), position).reads
            return stale | part.moves if reads & stale else stale - part.moves
        return stale | part.moves if stale and spreads else stale

    return after(frozenset(), whole)


def _orders(part: _Part) -> list[list[_Part]]:
    """The sequences in which the parts may run; of permutations, one that ends with each."""
    parts = part.inside
    return {
        "fixed": [parts],
        "palindromic": [parts + parts[-2::-1]],
        "permuted": [parts[first:] + parts[:first] for first in range(len(parts))],
    }.get(part.kernel.order if isinstance(part.kernel, InOrder) else "", [[each] for each in parts])


def _part(kernel: Kernel, labels: PyTree, covers: bool = True, direct: bool = True) -> _Part:
    """`labels` is the position that the kernel is given, with each variable's name in its place."""
    if isinstance(kernel, Block | Gibbs) and not isinstance(kernel.block, Everything):
        holder = kernel.block.holder(labels) if direct else Everything()
        labels, covers, direct = holder.take(labels), holder is kernel.block, holder is kernel.block
    elif isinstance(kernel, Sweep):
        covers, direct = covers and kernel.blocks is None, False
    elif isinstance(kernel, Transformed) and kernel.forward is not None:  # it may mix the variables
        direct = False
    speaks_for_all = type(kernel).footprint is not Kernel.footprint
    inside = [] if speaks_for_all else [_part(each, labels, covers, direct) for each in parts_of(kernel)]
    return _Part(kernel, frozenset(map(str, jax.tree.leaves(labels))), covers, direct, inside)
