"""Build compressed nets for users, as `compress` and `Result.equivalents` return them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.agreement import list_branch_sides
from pandapower_scopf.adapter.changes import write_changes
from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.equivalent_net import build_equivalent_net, keep_whole_elements
from pandapower_scopf.adapter.facts import check_ssc_numbering
from pandapower_scopf.adapter.read import announce_idle_contingencies, read_grid, read_outages
from pandapower_scopf.adapter.refusals import check_xward_numbering
from pandapower_scopf.adapter.results import run_power_flow
from pandapower_scopf.adapter.table import check_is_net
from pandapower_scopf.adapter.write import find_misstarted_line_ends, write_dispatch, write_outage
from pandapower_scopf.compression import region
from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.rei import Reduction
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError, NotConverged, ScopfWarning
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.options import FlowLimit, Options, names_unknown_options, options_among
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow, present_state
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.process import ignored_warnings, one_blas_thread, raise_lost_interrupt, sure_interrupts
from pandapower_scopf.security.measure import measure

FLOW_ACCURACY = 0.015  # of a kept branch's rating, after the outage
EXACT_PU = 1e-7
WATCHED_BRANCHES = 3
INDIRECT_CONTROLS = 10
RESPONDING_NODES = 6
LAST_LEVEL = 8


@names_unknown_options()
@sure_interrupts()
def compress(
    net: pandapowerNet,
    contingency: Any,
    *,
    enforce_q_lims: bool = Options.enforce_q_lims,
    distributed_slack: bool | None = Options.distributed_slack,
    flow_limit: FlowLimit | None = Options.flow_limit,
    region_vm_pu: float = Options.region_vm_pu,
    region_va_degree: float = Options.region_va_degree,
    region_loading_percent: float = Options.region_loading_percent,
    region_sensitivity_percent: float = Options.region_sensitivity_percent,
) -> pandapowerNet:
    """Return the active region of one contingency, with an REI equivalent of the rest, as a new pandapower net.

    The new net is exact at the present setpoints, with the lost elements still in service. Its region grows until
    the kept branches' flows after the outage match the full grid's. `compression_factor` is the share of buses gone.

    Args:
        net: does not change.
        contingency: a `Contingency`, or one row as in `{"line": [3]}`.
        enforce_q_lims: whether a gen turns PQ at its reactive limit.
        distributed_slack: whether the units share an imbalance by `slack_weight`. `None` follows `net.user_pf_options`.
        flow_limit: whether ratings are a "current" or a "power". `None` follows each branch's column of that name.
        region_vm_pu: the region starts with each bus whose voltage changes by more than this.
        region_va_degree: it has each branch whose angle difference changes by more than this.
        region_loading_percent: it has each branch whose loading changes by more than this.
        region_sensitivity_percent: it has each control that can move a critical loading by more than this.
    """
    chosen = options_among(locals())
    check_is_net(net)
    chosen = chosen.complete_from(net)
    listed = as_contingencies(net, contingency)
    if len(listed) != 1:
        raise InputError(f"compress takes one contingency, not {len(listed)}. A Contingency can lose several elements.")
    announce_idle_contingencies(net, listed)
    return build_compressed_net(net, listed[0], chosen, NO_INDICES)


def build_compressed_net(
    net: pandapowerNet, contingency: Contingency, options: Options, at_least: Array
) -> pandapowerNet:
    """Grow the region from the nodes `at_least` until runpp on the small net matches the full grid after the outage.

    Each level halves the impact that brings a node in, and the last keeps the whole grid.
    """
    grid = read_grid(net, replace(options, mode="preventive"), optimise=False)
    is_ext_grid = grid.units.element == "ext_grid"
    if grid.setpoints.p[is_ext_grid].any():  # runpp knows no scheduled_p_mw, so the gens' setpoints must stand for it
        if not grid.intact.slack_weight[is_ext_grid].any():
            raise InputError("runpp gives an ext_grid without a weight no P. Use read_case(..., reference='gen').")
        net = copy.deepcopy(net)
        write_dispatch(net, grid, present_state(grid)[0].dispatch)
        grid = read_grid(net, replace(options, mode="preventive"), optimise=False)
    (outage,) = read_outages(net, grid, [contingency])
    with one_blas_thread():
        point, before = present_state(grid)
        after = None if outage.leaves_no_slack(grid.intact) else PowerFlow(grid, point).solve(outage)
        if after is None:
            raise NotConverged(f"{contingency.name!r} has no power flow solution, so it has no active region either.")
        kept = region.find_essential_nodes(grid, outage, after, NO_INDICES)
        kept[at_least] = kept[_find_named_nodes(grid, contingency)] = True
        kept[_find_indirect_region(grid, before, after, options)] = True
        score = region.impact(grid, before, after, region_thresholds(options))
        reduction = Reduction(grid, before)
        for level in range(LAST_LEVEL + 1):
            raise_lost_interrupt()
            kept[region.find_responding_nodes(grid, before, after, RESPONDING_NODES * 2**level)] = True
            kept = keep_whole_elements(grid, kept | (score > 0.5**level) | (level == LAST_LEVEL))
            small = build_equivalent_net(net, grid, before, kept, reduction.make_equivalent(kept))
            check_ssc_numbering(small)
            if grid.distributed_slack:
                check_xward_numbering(small)
            if find_misstarted_line_ends(small, contingency.elements.get("bus", [])):
                del small.user_pf_options["init"]
            if (
                _make_exact(small, grid)
                and _measure_flow_error(small, grid, contingency, outage, after) <= FLOW_ACCURACY
            ):
                return small
    raise NotConverged(f"pandapower's power flow does not reproduce the state after {contingency.name!r}.")


class Equivalents(Mapping[str, pandapowerNet]):
    """The equivalent net of each contingency, by name. Each is built on first use."""

    def __init__(
        self,
        base_net: Callable[[], pandapowerNet],
        regions: Mapping[str, tuple[Contingency, Array]],
        options: Options,
    ) -> None:
        self._base_net, self._regions, self._options = base_net, regions, options
        self._built: dict[str, pandapowerNet] = {}

    def __getitem__(self, name: str) -> pandapowerNet:
        if name not in self._built:
            contingency, kept = self._regions[name]
            with ignored_warnings(ScopfWarning):  # the run gave them already
                self._built[name] = build_compressed_net(self._base_net(), contingency, self._options, kept)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._regions

    def __iter__(self) -> Iterator[str]:
        return iter(self._regions)

    def __len__(self) -> int:
        return len(self._regions)

    def __repr__(self) -> str:
        return f"Equivalents({list(self)})"


def _find_named_nodes(grid: Grid, contingency: Contingency) -> Array:
    """Return the nodes of the contingency's elements, also of those whose loss changes nothing."""
    buses = [np.flatnonzero(np.isin(grid.buses.index, contingency.elements.get("bus", ())))]
    for name, rows in contingency.touched.items():
        buses.append(grid.branches.buses[(grid.branches.element == name) & np.isin(grid.branches.index, rows)].ravel())
        buses.append(grid.units.bus[(grid.units.element == name) & np.isin(grid.units.index, rows)])
    opened = np.isin(grid.switches.index, contingency.elements.get("switch", ()))
    ends = grid.switches.branch_end[opened]
    buses += [grid.switches.buses[opened].ravel(), grid.branches.buses[ends[ends >= 0] // 2].ravel()]
    found = np.concatenate(buses)
    return grid.intact.wiring.bus_node[found[found >= 0]]


def _find_indirect_region(grid: Grid, before: Flow, after: Flow, options: Options) -> Array:
    """Return the nodes of the controllable units that can most relieve the branches that the outage loads most."""
    rise = (measure(grid, after) - measure(grid, before))[grid.limits.quantities(Kind.LOADING)]
    ends = largest(np.nan_to_num(rise), 2 * WATCHED_BRANCHES, above=options.region_loading_percent / 100)
    units = grid.units
    span = np.where(np.isfinite(units.p_max - units.p_min), units.p_max - units.p_min, np.abs(grid.setpoints.p))
    span = np.where(units.controllable & after.network.unit_on, span, 0.0)
    gradient = Sensitivity(grid, after).of_limits(2 * ends)[:, : len(span)]
    threshold = options.region_sensitivity_percent / 100
    return region.control_nodes(
        grid, region.influential_controls(gradient, span, span > 0, threshold, INDIRECT_CONTROLS)
    )


def _make_exact(small: pandapowerNet, grid: Grid) -> bool:
    """Run the power flow, and tell whether it gives the full grid's voltages.

    If other gens reach their Q limits than in the full grid, try again with each gen's present voltage as its setpoint.
    """
    start = {name: table.copy() for name, table in small.items() if name.startswith("res_") and len(table)}
    expected = start["res_bus"].vm_pu
    for _ in range(2):
        solved = run_power_flow(small, grid.enforce_q_lims, grid.distributed_slack)
        if solved and not ((small.res_bus.vm_pu - expected).abs() > EXACT_PU).any():
            return True
        small.update(start)
        on = small.gen.in_service
        small.gen.loc[on, "vm_pu"] = expected[small.gen.bus[on]].to_numpy()
    return False


def _measure_flow_error(
    small: pandapowerNet, grid: Grid, contingency: Contingency, outage: Outage, after: Flow
) -> float:
    """Return the largest difference from the full grid's flows after the outage, as a share of the branch's rating."""
    trial = copy.deepcopy(small)
    write_changes(trial, grid, outage, after.equations.dispatch)
    write_outage(trial, grid, contingency, outage)
    if not run_power_flow(trial, grid.enforce_q_lims, grid.distributed_slack):
        return np.inf
    branches, share = grid.branches, after.network.branch_share
    voltage = after.voltage[after.network.wiring.branch_nodes]
    s = voltage * np.conj((after.equations.branch_y * voltage[:, None, :]).sum(axis=2)) * share[:, None]
    worst = 0.0
    for side in list_branch_sides(grid):
        rows, end = side.branches, side.end
        is_kept = np.isin(branches.index[rows], trial[side.table].index)
        rows = rows[is_kept & (share[rows] * branches.rating[rows, end] > 0)]
        result = trial[f"res_{side.table}"].loc[branches.index[rows]]
        found = (result[f"p_{side.name}_mw"] + 1j * result[f"q_{side.name}_mvar"]).to_numpy(complex) / grid.base_mva
        rating = branches.rating[rows, end] * share[rows] * np.minimum(np.abs(voltage[rows, end]), 1)
        worst = max(worst, np.nan_to_num(np.abs(found - s[rows, end]) / rating, nan=np.inf).max(initial=0.0))
    return worst
