"""Which states lead to which, and the laws that a chain leaves unchanged."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from mcjax.core import checks
from mcjax.core.display import displayed
from mcjax.finite.arguments import as_initial, as_matrix, as_probabilities, one_per_state

_PANEL = 64  # states eliminated between two matrix products


class ReducibleChainError(ValueError):
    """The question has one answer only for a chain in which every state leads to every other."""


@displayed
class CommunicatingClass(NamedTuple):
    """A largest set of states that all lead to each other.

    Attributes:
        states: their numbers, in increasing order.
        closed: whether the chain never leaves it. If so its states are recurrent, and if not, transient.
        period: the greatest common divisor of its return times, or 0 for a state that never recurs.
    """

    states: np.ndarray
    closed: bool
    period: int


def communicating_classes(matrix: Any) -> list[CommunicatingClass]:
    """The largest sets of states that all lead to each other, in the order of their first states.

    >>> [(c.states.tolist(), c.closed) for c in communicating_classes([[0.5, 0.5], [0, 1]])]
    [([0], False), ([1], True)]
    """
    edges = as_matrix(matrix) > 0
    _, labels = csgraph.connected_components(csr_array(edges), connection="strong")
    classes = []
    for label in dict.fromkeys(labels):
        inside = labels == label
        closed = not edges[np.ix_(inside, ~inside)].any()
        classes.append(CommunicatingClass(np.flatnonzero(inside), closed, _period(edges[inside][:, inside])))
    return classes


def _period(edges: np.ndarray) -> int:
    """Every cycle's length is a sum of the edges' defects against the distances from one state."""
    depth = csgraph.shortest_path(csr_array(edges), unweighted=True, indices=0).astype(int)
    origins, destinations = np.nonzero(edges)
    return int(np.gcd.reduce(depth[origins] + 1 - depth[destinations]))


def is_irreducible(matrix: Any) -> bool:
    """Whether every state leads to every other.

    >>> is_irreducible([[0, 1], [1, 0]]), is_irreducible([[1, 0], [0.5, 0.5]])
    (True, False)
    """
    return len(communicating_classes(matrix)) == 1


def _reducible(classes: list[CommunicatingClass], remedy: str) -> ReducibleChainError:
    closed = [int(c.states[0]) for c in classes if c.closed]
    return ReducibleChainError(
        f"matrix is reducible: it has {len(classes)} communicating classes, {len(closed)} of them closed "
        f"(first states: {checks.list_some(closed)}). {remedy}"
    )


def period(matrix: Any) -> int:
    """The greatest common divisor of an irreducible chain's return times: 1 if it is aperiodic.

    >>> period([[0, 1], [1, 0]])
    2
    """
    classes = communicating_classes(matrix)
    if len(classes) > 1:
        raise _reducible(classes, "communicating_classes(matrix) gives the period of each.")
    return classes[0].period


def _solve_balance(matrix: np.ndarray) -> np.ndarray:
    """π of an irreducible matrix, by the elimination of Grassmann, Taksar and Heyman.

    It never subtracts, so even the tiny entries of a nearly reducible chain have full relative accuracy.
    """
    a, n = matrix.copy(), len(matrix)
    leaving = np.ones(n)
    for stop in range(n, 1, -_PANEL):
        start = max(stop - _PANEL, 1)
        for k in range(stop - 1, start - 1, -1):
            leaving[k] = a[k, :k].sum()
            a[k, :k] /= leaving[k]
            a[start:k, :k] += np.outer(a[start:k, k], a[k, :k])
            a[:start, start:k] += np.outer(a[:start, k], a[k, start:k])
        a[:start, :start] += a[:start, start:stop] @ a[start:stop, :start]
    law = np.ones(n)
    for k in range(1, n):
        arriving = law[:k] @ a[:k, k]
        law[:k] *= leaving[k] / (leaving[k] + arriving)  # kept normalised, so that it cannot overflow
        law[k] = arriving / (leaving[k] + arriving)
    return law / law.sum()


def stationary_law(matrix: Any, *, initial: Any = None) -> np.ndarray:
    """The law π with π P = π: the share of its time that the chain spends in each state in the long run.

    A chain with several closed classes has many such laws, and raises `ReducibleChainError` unless
    `initial`, a state or a law, says where it starts. Each class then counts by the chance of reaching it.

    >>> stationary_law([[0.9, 0.1], [0.3, 0.7]]).round(12).tolist()
    [0.75, 0.25]
    >>> stationary_law([[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]], initial=1).tolist()
    [0.25, 0.0, 0.75]
    """
    matrix = as_matrix(matrix)
    classes = communicating_classes(matrix)
    closed = [c.states for c in classes if c.closed]
    if initial is None and len(closed) > 1:
        raise _reducible(
            classes, "Its long run depends on its start: take one closed class, or stationary_law's initial=."
        )
    law = as_initial(0 if initial is None else initial, len(matrix))
    if len(closed) > 1:
        law = _absorb(matrix, law, [state for c in classes if not c.closed for state in c.states])
    limit = np.zeros(len(matrix))
    for states in closed:
        share = law[states].sum() if len(closed) > 1 else 1
        limit[states] = share * _solve_balance(matrix[np.ix_(states, states)])
    return limit


def _absorb(matrix: np.ndarray, law: np.ndarray, transient: list[int]) -> np.ndarray:
    """The law of the first state that is not transient. Like `_solve_balance`, it never subtracts."""
    rows = np.vstack([matrix[transient], law])
    for index, state in enumerate(transient):
        rows[index, state] = 0
        later = rows[index + 1 :]
        later += np.outer(later[:, state], rows[index] / rows[index].sum())
        later[:, state] = 0
    return rows[-1]


def is_reversible(matrix: Any, *, law: Any = None, tolerance: float = 1e-6) -> bool:
    """Whether detailed balance holds: πᵢ Pᵢⱼ = πⱼ Pⱼᵢ, each to the relative `tolerance`.

    `law` is π, by default the stationary law.

    >>> is_reversible([[0.9, 0.1], [0.3, 0.7]]), is_reversible([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    (True, False)
    """
    matrix, tolerance = as_matrix(matrix), checks.positive("tolerance", tolerance)
    law = stationary_law(matrix) if law is None else as_probabilities("law", law)
    flow = one_per_state("law", law, len(matrix))[:, None] * matrix
    return bool(np.allclose(flow, flow.T, rtol=tolerance, atol=np.finfo(float).tiny))
