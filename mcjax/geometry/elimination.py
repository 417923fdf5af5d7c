"""The order in which to factor a sparse precision: by levels of coordinates that are not coupled.

Independent effects take one level, pairs two, a tree its depth, and a series of length n about log₂ n
(cyclic reduction). Levels are cut into chunks of one size, so that one small loop body serves them all.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_MOST_LEVELS = 64
_CHUNK_COST = 24  # a loop's turn takes as long as so many coordinates

Graph = dict[int, set[int]]


class Chunks(NamedTuple):
    """Padding names the coordinate d, which is a spare, and entry 0, to which it adds zeros.

    A normal's table has, for each chunk, a row of the precision's row sums, one of shifts, and one of
    couplings for each neighbour.
    """

    effects: Any
    """As (chunk, effect)."""
    neighbours: Any
    """As (chunk, neighbour, effect): the later coordinates to which each is coupled."""
    targets: Any
    """As (chunk, row, effect): the entries of the table that eliminating it changes. The rows are for the
    neighbours' sums, their shifts, and their pairs."""

    @property
    def table_size(self) -> int:
        return self.effects.size * (2 + self.neighbours.shape[1])


class Plan(NamedTuple):
    levels: list[dict[int, list[int]]]
    chunks: Chunks
    entries: dict[tuple[int, int | None], int]
    """Where the table keeps a coupling (i, j), for i before j; a sum, (i, i); and a shift, (i, None)."""


def rounds(graph: Graph, widest: int) -> list[dict[int, list[int]]]:
    """For each level, its nodes and their later neighbours. Those with over `widest` are left out."""
    graph, found = {node: set(others) for node, others in graph.items()}, []
    for _ in range(_MOST_LEVELS):
        level: dict[int, list[int]] = {}
        for node in _sweep(graph):
            if len(graph[node]) <= widest and level.keys().isdisjoint(graph[node]):
                level[node] = sorted(graph[node])
        if not level:
            break
        for node, others in level.items():
            del graph[node]
            for other in others:
                graph[other] = (graph[other] | set(others)) - {node, other}
        found.append(level)
    return found


def components(graph: Graph) -> Iterator[list[int]]:
    """Each breadth first, from a node with the fewest neighbours."""
    seen: set[int] = set()
    for root in sorted(graph, key=lambda node: len(graph[node])):
        if root not in seen:
            seen.add(root)
            queue = [root]
            for node in queue:  # it grows, by each node at most once
                queue += sorted(graph[node] - seen)
                seen |= graph[node]
            yield queue


def _sweep(graph: Graph) -> list[int]:
    """Least coupled first, and along a series, so that every other node of it can be taken."""
    return sorted(itertools.chain(*components(graph)), key=lambda node: max(len(graph[node]), 2))


def plan(levels: list[dict[int, list[int]]], dimension: int) -> Plan:
    """The layout for `rounds` that leave no node out."""
    sizes = np.array([len(level) for level in levels])
    options = np.unique(-(-sizes[:, None] // np.arange(1, 65)))
    size = int(min(options, key=lambda size: np.ceil(sizes / size).sum() * (size + _CHUNK_COST)))
    cut = [
        list(level.items())[start : start + size] for level in levels for start in range(0, len(level), size)
    ]
    places = [(chunk, column, *item) for chunk, items in enumerate(cut) for column, item in enumerate(items)]
    width = max(len(others) for *_, others in places)
    entries = {
        (node, other): (chunk * (2 + width) + row) * size + column
        for chunk, column, node, others in places
        for row, other in enumerate([node, None, *others])
    }
    effects, neighbours = (np.full((len(cut), *rows, size), dimension, np.int32) for rows in ((), (width,)))
    targets = np.zeros((len(cut), 2 * width + len(pairs(width)), size), np.int32)
    for chunk, column, node, others in places:
        effects[chunk, column], neighbours[chunk, : len(others), column] = node, others
        for row, other in enumerate(others):
            targets[chunk, [row, width + row], column] = entries[other, other], entries[other, None]
        for row, (a, b) in enumerate(pairs(width), 2 * width):
            if b < len(others):
                ends = others[a], others[b]
                targets[chunk, row, column] = entries[ends if ends in entries else ends[::-1]]
    return Plan(levels, Chunks(effects, neighbours, targets), entries)


def pairs(width: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(width), 2))
