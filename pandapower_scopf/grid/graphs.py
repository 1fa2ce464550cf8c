"""Compiled graph searches. A switching search runs thousands of them on graphs too small for SciPy's overhead."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array


class Tree(NamedTuple):
    """A depth-first tree. What hangs from a vertex, itself included, is `order[first[v] : last[v]]`."""

    order: Array
    first: Array  # by vertex; -1 where the root does not reach
    last: Array
    below: Array  # by edge: the vertex that hangs from a bridge, else -1

    def sums_below(self, values: Array, vertices: Array) -> Array:
        running = np.concatenate([[0], np.cumsum(values[self.order])])
        return running[self.last[vertices]] - running[self.first[vertices]]


@kernel
def labels(size: int, edges: Array, on: Array) -> Array:
    """For each vertex, the lowest one that the edges which are `on` connect it to."""
    label = np.arange(size)
    for edge in range(len(edges)):
        if on[edge]:
            one, other = _root(label, edges[edge, 0]), _root(label, edges[edge, 1])
            label[max(one, other)] = min(one, other)
    for vertex in range(size):
        label[vertex] = label[label[vertex]]
    return label


@kernel
def _root(label: Array, vertex: int) -> int:
    while label[vertex] != vertex:
        label[vertex] = label[label[vertex]]
        vertex = label[vertex]
    return vertex


def tree_from(root: int, size: int, edges: Array, on: Array) -> Tree:
    return Tree(*_depth_first(root, size, edges, on))


@kernel
def _depth_first(root: int, size: int, edges: Array, on: Array) -> tuple[Array, Array, Array, Array]:
    waiting, following = np.full(size, -1), np.empty(2 * len(edges), np.int64)  # each vertex's list of edge ends
    for end in range(2 * len(edges)):
        if on[end // 2]:
            vertex = edges[end // 2, end % 2]
            following[end], waiting[vertex] = waiting[vertex], end
    order, first, last = np.full(size, root), np.full(size, -1), np.full(size, -1)
    below, came_by, earliest = np.full(len(edges), -1), np.full(size, -1), np.zeros(size, np.int64)
    vertex, count, first[root] = root, 1, 0
    while vertex != root or waiting[root] >= 0:
        end = waiting[vertex]
        if end < 0:
            edge = came_by[vertex] // 2
            parent = edges[edge, came_by[vertex] % 2]
            if earliest[vertex] == first[vertex]:
                below[edge] = vertex
            last[vertex], earliest[parent] = count, min(earliest[parent], earliest[vertex])
            vertex = parent
            continue
        waiting[vertex], other = following[end], edges[end // 2, 1 - end % 2]
        if first[other] < 0:
            order[count], first[other], earliest[other], came_by[other] = other, count, count, end
            vertex, count = other, count + 1
        elif end // 2 != came_by[vertex] // 2:
            earliest[vertex] = min(earliest[vertex], first[other])
    last[root] = count
    return order[:count], first, last, below
