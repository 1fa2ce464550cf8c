"""Work out a network's automatic response: which units hold voltages and take up the imbalance, as in `runpp`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network

PQ, PV, REFERENCE, FIXED = 0, 1, 2, 3
UNLIMITED_MVAR = 1e9  # runpp's stand-in for a missing limit


@dataclass(frozen=True, eq=False)
class Response:
    """The role of each node in a power flow, and how the units of a node share what it has to supply."""

    # by node
    kind: Array  # PQ, PV, REFERENCE, or FIXED for a dead node
    q_min: Array  # summed over the regulating units; no limit at a slack, which never turns PQ
    q_max: Array
    weight: Array  # share of a distributed slack; empty without one
    zip_shares: Array  # empty without ZIP loads
    # by balancing unit
    balancing: Array
    group: Array  # the imbalance that it shares in
    group_share: Array
    node_share: Array  # its part of what its node takes up
    # by slack unit
    slacks: Array
    others_q_min: Array  # what the node's other units deliver before the slack has to
    others_q_max: Array
    q_share: Array
    q_rest: Array


def find_response(grid: Grid, network: Network, dispatch: Dispatch | None = None) -> Response:
    """Return the response of this network. With a `dispatch`, capability curves are read at its P."""
    units, node, n_nodes = grid.units, network.wiring.unit_node, network.n_nodes
    lower, upper = grid.q_limits(dispatch) if dispatch else (units.q_min, units.q_max)
    regulating = np.flatnonzero(network.unit_on & units.regulates & ~network.slack)
    slacks = np.flatnonzero(network.slack)
    kind = np.where(network.live, PQ, FIXED).astype(np.int8)
    kind[node[regulating]] = kind[node[slacks]] = PV
    references = slacks[:1] if grid.distributed_slack else slacks
    kind[node[references]] = REFERENCE

    q_min = sum_by(node[regulating], lower[regulating] - units.q_overshoot[regulating], n_nodes)
    q_max = sum_by(node[regulating], upper[regulating] + units.q_overshoot[regulating], n_nodes)
    equal_share = 1 / np.bincount(node[slacks])[node[slacks]]
    q_share, q_shift = equal_share, np.zeros(len(slacks))
    if (equal_share < 1).any():
        q_share, q_offset = reactive_split(grid, slacks, node[slacks], lower, upper)
        q_shift = -q_offset / q_share
    # An idle ext_grid rests at zero, but a slack gen moves through its range together with its neighbours.
    rest = np.where(units.element[slacks] == "gen", np.clip(0, lower[slacks], upper[slacks]), 0) / q_share
    others_q_min, others_q_max = q_min[node[slacks]] + q_shift, q_max[node[slacks]] + q_shift
    q_min[node[slacks]], q_max[node[slacks]] = -np.inf, np.inf

    if grid.distributed_slack:
        balancing = np.flatnonzero(network.slack_weight)
        group_share = network.slack_weight[balancing] / network.slack_weight.sum()
        weight = sum_by(node[balancing], group_share, n_nodes)
        group = np.zeros(len(balancing), np.int64)
        node_share = group_share / weight[node[balancing]]
    else:
        balancing = slacks
        group_share = node_share = equal_share
        weight = np.zeros(0)
        group = np.searchsorted(np.flatnonzero(np.bincount(node[slacks])), node[slacks])
    return Response(
        kind=kind,
        q_min=q_min,
        q_max=q_max,
        weight=weight,
        zip_shares=_average_zip_shares(grid, network),
        balancing=balancing,
        group=group,
        group_share=group_share,
        node_share=node_share,
        slacks=slacks,
        others_q_min=others_q_min,
        others_q_max=others_q_max,
        q_share=q_share,
        q_rest=rest,
    )


def update_response(grid: Grid, intact: Response, network: Network, lost: Array, dispatch: Dispatch) -> Response:
    """Return the response of a network with the intact grid's nodes and no new slack, in which the `lost` units stop.

    Most outages that cut something off lose just constant injections, and then only the dead nodes differ.
    """
    has_role = grid.units.regulates[lost] | (grid.units.slack_weight[lost] != 0)
    if has_role.any() or len(grid.curves) or grid.has_zip_loads:
        return find_response(grid, network, dispatch)
    return replace(intact, kind=np.where(network.live, intact.kind, np.int8(FIXED)))


def reactive_split(grid: Grid, rows: Array, node: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the `share` and `offset` with which runpp gives each of these units `share * total + offset` of Q.

    `total` is the Q of the unit's node, and all units there end at the same point within their ranges. An ext_grid has
    no range in runpp, and units that all have none share equally.
    """
    units, far = grid.units, UNLIMITED_MVAR / grid.base_mva
    if not grid.enforce_q_lims:  # runpp reads capability curves only to enforce them
        lower, upper = units.q_columns.T
    ranges = np.clip([lower[rows] - units.q_overshoot[rows], upper[rows] + units.q_overshoot[rows]], -far, far)
    lowest, highest = np.where(units.element[rows] == "ext_grid", 0.0, ranges)
    group = np.unique(node, return_inverse=True)[1]
    span = np.maximum(highest - lowest, 1e-12)
    middle = (lowest + highest) / 2
    share = span / np.bincount(group, span)[group]
    return share, middle - share * np.bincount(group, middle)[group]


def _average_zip_shares(grid: Grid, network: Network) -> Array:
    """Return each node's ZIP shares.

    runpp scales all constant injections of a node by the plain mean of its loads' shares.
    """
    if not grid.has_zip_loads:
        return np.zeros((0, 4))
    loads = np.flatnonzero(network.unit_on & (grid.units.zip_rank >= 0))
    top_rank = np.zeros(network.n_nodes, np.int64)
    np.maximum.at(top_rank, network.wiring.unit_node[loads], grid.units.zip_rank[loads])
    loads = loads[grid.units.zip_rank[loads] == top_rank[network.wiring.unit_node[loads]]]
    node = network.wiring.unit_node[loads]
    shares = np.zeros((network.n_nodes, 4))
    np.add.at(shares, node, grid.units.zip_shares[loads] / np.bincount(node, minlength=1)[node, None])
    return shares
