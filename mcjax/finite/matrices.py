"""Transition matrices of standard chains and samplers."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax.compose.sweep import ORDERS
from mcjax.core import checks
from mcjax.core.accept import RULES
from mcjax.finite.arguments import TOLERANCE, as_matrix, as_square, as_weights, one_per_state


def _holding(moves: np.ndarray) -> np.ndarray:
    """The chain that makes these moves between distinct states, and otherwise stays."""
    moves = moves - np.diag(np.diag(moves))
    remainder = 1 - moves.sum(1)
    # Rounding must not make a loop: that would hide a period.
    return moves + np.diag(np.where(remainder > 8 * np.finfo(float).eps, remainder, 0))


def _as_target(weights: Any) -> np.ndarray:
    weights = np.atleast_1d(as_weights("weights", weights))
    if not weights.any():
        raise ValueError("weights are all zero. Give at least one state a positive weight.")
    return weights / weights.max()


def lazy(matrix: Any, *, holding: float = 0.5) -> np.ndarray:
    """The chain that stays put with probability `holding`: it has the same π, and no period.

    >>> lazy([[0, 1], [1, 0]]).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    matrix, holding = as_matrix(matrix), checks.probability("holding", holding)
    return holding * np.eye(len(matrix)) + (1 - holding) * matrix


def graph_walk(adjacency: Any) -> np.ndarray:
    """The walk that leaves a vertex along an edge chosen in proportion to its weight.

    `adjacency[i, j]` is the weight of the edge from i to j. If it is symmetric, the walk is reversible
    and π is proportional to the degrees.

    >>> graph_walk([[0, 1, 0], [1, 0, 3], [0, 3, 0]])[1].tolist()
    [0.25, 0.0, 0.75]
    """
    adjacency = as_square("adjacency", adjacency)
    degrees = adjacency.sum(1)
    if not degrees.all():
        raise ValueError(
            f"adjacency has no edge out of vertex {checks.list_some(np.flatnonzero(degrees == 0))}. "
            "Remove it, or give it a loop."
        )
    return adjacency / degrees[:, None]


def birth_death(up: Any, down: Any) -> np.ndarray:
    """The chain on 0, …, n that goes from i to i + 1 with chance `up[i]`, and back with chance `down[i]`.

    Both have n entries, one for each edge, and πᵢ₊₁ / πᵢ = up[i] / down[i]. The chain is monotone if
    up[i] + down[i] ≤ 1.

    >>> birth_death([0.5, 0.25], [0.25, 0.5]).tolist()
    [[0.5, 0.5, 0.0], [0.25, 0.5, 0.25], [0.0, 0.5, 0.5]]
    """
    up, down = as_weights("up", up), as_weights("down", down)
    if up.ndim != 1 or up.shape != down.shape:
        raise ValueError(
            f"up and down must be vectors of one length, but have shapes {up.shape}, {down.shape}."
        )
    moves = np.diag(up, 1) + np.diag(down, -1)
    if moves.sum(1).max() > 1 + TOLERANCE:
        state = moves.sum(1).argmax()
        raise ValueError(f"The chances in up and down of leaving state {state} add up to more than one.")
    return _holding(moves)


def metropolis_hastings_matrix(weights: Any, proposal: Any, *, rule: str = "metropolis") -> np.ndarray:
    """The matrix of `mcjax.MetropolisHastings` for π ∝ `weights` and the proposal matrix Q.

    With R = πⱼ Qⱼᵢ / (πᵢ Qᵢⱼ), the rule "metropolis" accepts with probability min(1, R), and "barker"
    with R / (1 + R). A move whose πⱼ Qⱼᵢ is zero is refused.

    >>> metropolis_hastings_matrix([1, 4], [[0, 1], [1, 0]]).tolist()
    [[0.0, 1.0], [0.25, 0.75]]
    """
    proposal = as_matrix(proposal, "proposal")
    checks.choice("rule", rule, RULES)
    forward = one_per_state("weights", _as_target(weights), len(proposal))[:, None] * proposal
    backward = forward.T
    scale = forward + backward if rule == "barker" else np.maximum(forward, backward)
    return _holding(proposal * backward / np.where(scale > 0, scale, 1))


def _update_matrix(weights: np.ndarray, axis: int, metropolized: bool) -> np.ndarray:
    """One variable's update: a block for each setting of the others."""
    matrix = np.zeros((weights.size, weights.size))
    lines = np.moveaxis(np.arange(weights.size).reshape(weights.shape), axis, -1)
    for states in lines.reshape(-1, weights.shape[axis]):
        line = weights.flat[states]
        line = line if line.any() else np.ones_like(line)  # outside the support, any conditional will do
        block = np.tile(line / line.sum(), (len(line), 1))
        if metropolized:
            rest = (1 - np.eye(len(line))) @ line
            scale = np.maximum.outer(rest, rest)
            block = _holding(line / np.where(scale > 0, scale, 1))
        matrix[np.ix_(states, states)] = block
    return matrix


def _in_every_order(updates: list[np.ndarray]) -> np.ndarray:
    """The mean of the product over all orders, built up over subsets: 2ᵈ of them in place of d! orders."""
    means: dict[frozenset[int], Any] = {frozenset(): np.eye(len(updates[0]))}
    for count in range(1, len(updates) + 1):
        subsets = map(frozenset, itertools.combinations(range(len(updates)), count))
        means = {axes: sum(means[axes - {last}] @ updates[last] for last in axes) / count for axes in subsets}
    return means.popitem()[1]


def gibbs_matrix(
    weights: Any, *, order: str | Sequence[int] = "fixed", metropolized: bool = False
) -> np.ndarray:
    """The matrix of the Gibbs sampler for a table of joint weights, with an axis for each variable.

    States are numbered as in `weights.ravel()`.

    Args:
        weights: π, up to a constant.
        order: "fixed" updates each variable in turn, "palindromic" goes there and back, and "permuted"
            takes a new order at every step. "random" updates one variable, chosen uniformly. A sequence
            of axes updates those, in that order.
        metropolized: propose from the conditional without the current value, and accept by
            Metropolis–Hastings. It moves more often.

    >>> gibbs_matrix([[1, 1], [1, 0]])[0].tolist()
    [0.25, 0.25, 0.5, 0.0]
    """
    weights = _as_target(weights)
    if isinstance(order, str):
        checks.choice("order", order, ORDERS)
        name, axes = order, list(range(weights.ndim))
    else:
        name, axes = "fixed", [checks.count("order", axis, minimum=0) for axis in np.ravel(order)]
        if not axes or max(axes) >= weights.ndim:
            raise ValueError(f"order must list axes of weights, 0 to {weights.ndim - 1}, but is {order}.")
    if name == "palindromic":
        axes += axes[-2::-1]
    updates = (_update_matrix(weights, axis, metropolized) for axis in axes)
    if name == "random":
        return functools.reduce(np.add, updates) / len(axes)
    return _in_every_order(list(updates)) if name == "permuted" else functools.reduce(np.matmul, updates)
