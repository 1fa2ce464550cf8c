"""Find the connected parts and the bridges of a graph.

These searches are compiled, as a switching search runs thousands of them on graphs too small for SciPy's overhead.
"""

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
        """Return, for each of the `vertices`, the sum of `values` over all that hangs from it."""
        running = np.concatenate([[0], np.cumsum(values[self.order])])
        return running[self.last[vertices]] - running[self.first[vertices]]


@kernel
def label_parts(size: int, edges: Array, on: Array) -> Array:
    """Return, for each vertex, the lowest one that the edges which are `on` connect it to (union-find)."""
    label = np.arange(size)
    for edge in range(len(edges)):
        if on[edge]:
            one, other = _find_root(label, edges[edge, 0]), _find_root(label, edges[edge, 1])
            label[max(one, other)] = min(one, other)
    for vertex in range(size):
        label[vertex] = label[label[vertex]]
    return label


@kernel
def _find_root(label: Array, vertex: int) -> int:
    """Follow the labels up to the vertex that labels itself, and shorten the path on the way."""
    while label[vertex] != vertex:
        label[vertex] = label[label[vertex]]
        vertex = label[vertex]
    return vertex


def build_tree(root: int, size: int, edges: Array, on: Array) -> Tree:
    """Return the depth-first tree from `root` along the edges that are `on`."""
    return Tree(*_search_depth_first(root, size, edges, on))


@kernel
def _search_depth_first(root: int, size: int, edges: Array, on: Array) -> tuple[Array, Array, Array, Array]:
    """Return the fields of a `Tree`, with the bridges found by Tarjan's method.

    `earliest[v]` is the lowest place in `order` that the subtree of `v` reaches by an edge outside the tree. The edge
    above `v` is a bridge if that is the place of `v` itself. An edge end is numbered `2 * edge + side`.
    """
    # Each vertex has a linked list of the edge ends that are still to be followed.
    waiting = np.full(size, -1)
    following = np.empty(2 * len(edges), np.int64)
    for end in range(2 * len(edges)):
        if on[end // 2]:
            vertex = edges[end // 2, end % 2]
            following[end] = waiting[vertex]
            waiting[vertex] = end
    order = np.full(size, root)
    first, last = np.full(size, -1), np.full(size, -1)
    below = np.full(len(edges), -1)
    came_by = np.full(size, -1)
    earliest = np.zeros(size, np.int64)
    first[root] = 0
    vertex = root
    count = 1
    while vertex != root or waiting[root] >= 0:
        end = waiting[vertex]
        if end < 0:  # The subtree is complete, so the search returns to the parent.
            edge = came_by[vertex] // 2
            parent = edges[edge, came_by[vertex] % 2]
            if earliest[vertex] == first[vertex]:
                below[edge] = vertex
            last[vertex] = count
            earliest[parent] = min(earliest[parent], earliest[vertex])
            vertex = parent
            continue
        waiting[vertex] = following[end]
        other = edges[end // 2, 1 - end % 2]
        if first[other] < 0:
            order[count] = other
            first[other] = earliest[other] = count
            came_by[other] = end
            vertex = other
            count += 1
        elif end // 2 != came_by[vertex] // 2:
            earliest[vertex] = min(earliest[vertex], first[other])
    last[root] = count
    return order[:count], first, last, below
