"""Place buses and branches for drawing: at their geodata, or else by the grid's topology."""

from __future__ import annotations

import json
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph

from pandapower_scopf.contingency import BUS_COLUMNS
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "dcline", "tcsc")
MOST_FOR_KAMADA_KAWAI = 300  # buses; its time and memory grow with their square
N_PIVOTS = 60

Element = tuple[str, int]


@dataclass(frozen=True)
class Layout:
    """The positions of a net's buses and branches."""

    bus_xy: dict[int, Array]
    paths: dict[Element, Array]  # the (n, 2) points of each branch and bus-bus switch
    out_of_service: set[Element]
    note: str  # says so where positions are not the net's own


def layout_of(net: pandapowerNet) -> Layout:
    """Lay out a net by its geodata if at least half of its buses have some, and else by its topology."""
    terminals, out_of_service = _list_connections(net)
    row_of = {bus: row for row, bus in enumerate(net.bus.index)}
    edges = np.array([(row_of[buses[0]], row_of[bus]) for buses in terminals.values() for bus in buses[1:]], int)
    start, end = edges.reshape(-1, 2).T
    graph = sparse.csr_matrix((np.ones(len(start)), (start, end)), (len(row_of), len(row_of)))

    xy = np.full((len(row_of), 2), np.nan)
    for bus, points in _read_geodata(net, "bus").items():
        xy[row_of[bus]] = points[0]
    placed = np.isfinite(xy).all(axis=1)
    routes: dict[int, Array] = {}
    if 2 * placed.sum() < len(xy) or not np.ptp(xy[placed], axis=0).any():
        xy, note = _place_by_topology(_connect_islands(graph)), "schematic layout, not from geodata"
    else:
        _, _, nearest = csgraph.dijkstra(
            _connect_islands(graph),
            directed=False,
            indices=np.flatnonzero(placed),
            return_predecessors=True,
            unweighted=True,
            min_only=True,
        )
        xy = xy[nearest]
        routes = _read_geodata(net, "line")
        note = "" if placed.all() else f"buses without geodata ({(~placed).sum():,}) are drawn at a neighbour"

    paths = {}
    for (table, index), buses in terminals.items():
        points = xy[[row_of[bus] for bus in buses]]
        if table == "trafo3w":
            star = points.mean(axis=0)
            points = np.array([points[0], star, points[1], star, points[2]])
        paths[table, index] = routes[index] if table == "line" and len(routes.get(index, ())) > 1 else points
    return Layout(dict(zip(row_of, xy, strict=True)), paths, out_of_service, note)


def _list_connections(net: pandapowerNet) -> tuple[dict[Element, list[int]], set[Element]]:
    """Return the buses of each branch and bus-bus switch, and which of those elements are off."""
    couplers = net.switch[net.switch.et == "b"]
    parts = [
        (name, net[name][list(BUS_COLUMNS.get(name, BUS_COLUMNS["line"]))], net[name].in_service)
        for name in BRANCH_TABLES
    ]
    terminals: dict[Element, list[int]] = {}
    out_of_service: set[Element] = set()
    for name, buses, is_on in [*parts, ("switch", couplers[["bus", "element"]], couplers.closed)]:
        buses = buses[buses.isin(net.bus.index).all(axis=1)]
        terminals |= {(name, index): row for index, row in zip(buses.index, buses.to_numpy().tolist(), strict=True)}
        out_of_service |= {(name, index) for index in is_on.index[~is_on.astype(bool)]}
    return terminals, out_of_service


def _read_geodata(net: pandapowerNet, table: str) -> dict[int, Array]:
    """Return the points of each row that has some, by index."""
    found = {}
    for index, geo in net[table].get("geo", pd.Series(dtype=object)).dropna().items():
        try:
            shape = json.loads(geo or "null") if isinstance(geo, str) else geo
            if shape is not None and len(shape["coordinates"]):
                found[index] = np.atleast_2d(np.array(shape["coordinates"], float))[:, [0, 1]]
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise InputError(
                f"net.{table}.geo at index {index} is no GeoJSON point or line. Correct it, or set it to None."
            ) from error
    return found


def _connect_islands(graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the graph symmetric and unweighted, with each island tied to the first so that distances are finite."""
    first_buses = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1][1:]
    ties = sparse.csr_matrix((np.ones(len(first_buses)), (np.zeros_like(first_buses), first_buses)), graph.shape)
    return ((graph + ties + graph.T + ties.T) > 0).astype(float)


def _place_by_topology(graph: sparse.csr_matrix) -> Array:
    """Return positions whose distances follow the number of branches between buses.

    The start is Brandes and Pich's pivot MDS, which networkx lacks. Its own layouts take minutes on large grids.
    """
    count = graph.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    pivots, hops, nearest = [0], [], np.full(count, np.inf)
    for _ in range(min(N_PIVOTS, count)):
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
        pivots.append(int(nearest.argmax()))
    squares = np.array(hops).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, spread, _ = np.linalg.svd(centred, full_matrices=False)
    xy = axes[:, :2] * np.sqrt(spread[:2])
    # Leaves of one bus are equally far from every pivot and would cover each other.
    xy += np.random.default_rng(0).normal(scale=0.15 * np.ptp(xy) / np.max(hops), size=xy.shape)
    if count <= MOST_FOR_KAMADA_KAWAI:
        placed = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph), pos=dict(enumerate(xy)))
        return np.array([placed[row] for row in range(count)])
    return xy
