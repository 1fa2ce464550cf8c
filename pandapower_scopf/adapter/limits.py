"""Read limits and ramps from their columns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.adapter.constraints import read_constraints
from pandapower_scopf.adapter.default_limits import N1_SPELLINGS, NO_LIMIT, Column, find_default_limits
from pandapower_scopf.adapter.interfaces import read_interfaces
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.units import by_unit
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Branches, Buses, Units
from pandapower_scopf.grid.limit_kind import LimitKind
from pandapower_scopf.grid.limits import ANGLE_TOLERANCE, POWER_TOLERANCE, Kind, Limits, Stage
from pandapower_scopf.grid.links import Links
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.taps import Taps
from pandapower_scopf.limits.angle import AngleDifference
from pandapower_scopf.limits.loading import Loading
from pandapower_scopf.limits.outputs import ActivePower, ReactivePower
from pandapower_scopf.limits.voltage import Voltage
from pandapower_scopf.limits.voltage_step import VoltageStep
from pandapower_scopf.options import Options

SMALLEST_TOLERANCE = 1e-7  # below this, a power flow's own error would count as a violation


def read_limits(
    net: pandapowerNet,
    buses: Buses,
    branches: Branches,
    units: Units,
    intact: Network,
    base_mva: float,
    options: Options,
) -> Limits:
    """Read every limit of the net: first the kinds of `Kind`, and then those that only some nets have."""
    angle_branches, angle_bounds = _read_angle_limits(net, branches, intact)
    starts = np.cumsum([0, branches.buses.size, len(buses.index), len(units.bus), len(units.bus), len(angle_branches)])
    bounds = np.full((len(Stage), starts[-1], 2), np.inf)
    loading, vm, p, q, va_diff = np.split(bounds, starts[1:-1], axis=1)
    va_diff[Stage.NORMAL] = angle_bounds
    defaults = find_default_limits(net)
    for name in RATED_TABLES:
        ends = np.flatnonzero((branches.element == name)[:, None] & (branches.rating > 0))
        rows = net[name].index.get_indexer(branches.index[ends // 2])
        loading[:, ends, 0] = _read_loading_limits(net, name, defaults)[:, rows]
    if options.mode == "preventive":
        # Nobody acts, so the state right after the outage is the lasting one.
        loading[Stage.OUTAGE] = np.minimum(loading[Stage.OUTAGE], loading[Stage.SHORT_TERM])
        loading[Stage.SHORT_TERM] = np.inf
    for stage, (lower, upper) in zip((Stage.NORMAL, Stage.OUTAGE), _read_voltage_limits(net, defaults), strict=True):
        vm[stage, : len(net.bus)] = np.column_stack([upper, -lower])
        p[stage] = np.column_stack([units.p_max, -units.p_min])
        q[stage] = np.column_stack([units.q_max, -units.q_min])
    # These gens balance the grid only once they replace a lost slack.
    stands_by = (units.size > 0) & ~units.slack & (units.slack_weight == 0)
    p[Stage.OUTAGE] = np.where(stands_by[:, None] & np.isinf(p[Stage.OUTAGE]), units.size[:, None], p[Stage.OUTAGE])
    kinds: tuple[LimitKind, ...] = (
        Loading(max(options.loading_tolerance_percent / 100, SMALLEST_TOLERANCE)),
        Voltage(max(options.vm_tolerance_pu, SMALLEST_TOLERANCE)),
        ActivePower(POWER_TOLERANCE),
        ReactivePower(POWER_TOLERANCE),
        AngleDifference(ANGLE_TOLERANCE, angle_branches),
    )
    optional_kinds = (
        read_interfaces(net, branches, units, base_mva),
        read_constraints(net, units, intact, base_mva),
        _read_voltage_steps(net, kinds[Kind.VM].tolerance, options),
    )
    for kind, own in filter(None, optional_kinds):
        kinds = (*kinds, kind)
        starts = np.append(starts, starts[-1] + own.shape[1])
        bounds = np.concatenate([bounds, own], axis=1)
    return Limits(kinds, starts, bounds.reshape(len(Stage), -1))


def _read_voltage_steps(net: pandapowerNet, tolerance: float, options: Options) -> tuple[VoltageStep, Array] | None:
    """Return the limited drops and rises with their bounds, or None. They hold before any corrective action."""
    table = Table(net, "bus")
    largest = np.array([table.not_negative(f"max_vm_{way}_pu") for way in ("drop", "rise")])
    ways, buses = np.nonzero(np.isfinite(largest) & table.in_service)
    if not len(buses):
        return None
    stage = Stage.OUTAGE if options.mode == "preventive" else Stage.SHORT_TERM
    bounds = np.full((len(Stage), len(buses), 2), np.inf)
    bounds[stage, :, 0] = largest[ways, buses]
    return VoltageStep(tolerance, buses, sign=np.array([-1.0, 1.0])[ways]), bounds


def _read_angle_limits(net: pandapowerNet, branches: Branches, intact: Network) -> tuple[Array, Array]:
    """Return the branches that join their two buses and limit the angle between them, and their bounds."""
    bounds = np.full((len(branches.index), 2), np.inf)
    for name in ("line", "trafo", "impedance"):
        lower, upper = Table(net, name).limits("min_va_diff_degree", "max_va_diff_degree")
        bounds[branches.element == name] = np.radians(np.column_stack([upper, -lower]))
    attached = (intact.wiring.branch_nodes == intact.wiring.bus_node[branches.buses]).all(axis=1)
    limited = np.flatnonzero((intact.branch_share > 0) & attached & (bounds < np.pi).any(axis=1))
    return limited, bounds[limited]


def _read_loading_limits(net: pandapowerNet, name: str, defaults: Mapping[Column, float]) -> Array:
    """Read one table's limits by stage and row, as shares of the rating."""
    table = Table(net, name)
    unstated: Array | float = defaults.get((name, "max_loading_percent"), np.inf)
    if name == "impedance":
        unstated = 100.0  # as in runopp
    elif name == "line":
        unstated = np.where(table.number("max_i_ka") > 0, unstated, np.inf)
    normal = table.not_negative("max_loading_percent", unstated)
    first, second = (table.not_negative(column) for column in N1_SPELLINGS)
    table.reject(np.abs(first - second) > 0, N1_SPELLINGS[0], f"differs from {N1_SPELLINGS[1]}. Keep one of them.")
    stated = np.where(np.isnan(first), second, first)
    outage = np.where(np.isnan(stated), normal, stated)
    percent = np.array([normal, outage, table.not_negative("max_loading_percent_short_term", np.inf)])
    percent[percent == 0] = np.inf
    lasting = percent[Stage.OUTAGE]
    if (tighter := (percent[Stage.SHORT_TERM] < lasting) & np.isfinite(lasting) & table.in_service).any():
        warn(
            f"net.{name} {some(table.index[tighter])}: max_loading_percent_short_term is below the lasting limit after "
            "an outage, and so it decides. Raise it, or set it to NaN."
        )
    if name == "line":
        unrated = np.isfinite(percent).any(axis=0) & ~(table.number("max_i_ka") > 0)
        table.reject(
            unrated, "max_i_ka", "is NaN or zero, yet the line has a loading limit. Rate it or drop the limit."
        )
    return percent / 100


def _read_voltage_limits(
    net: pandapowerNet, defaults: Mapping[Column, float]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Read each bus's lowest and highest voltage in the intact grid, and then after an outage."""
    bus, gen = Table(net, "bus"), Table(net, "gen")
    lowest, highest = defaults.get(("bus", "min_vm_pu"), -np.inf), defaults.get(("bus", "max_vm_pu"), np.inf)
    for table in (bus, gen):
        remedy = "pu, which holds as no bus states that limit. State it, as with set_limits."
        table.reject(table.number("min_vm_pu") > highest, "min_vm_pu", f"is above a max_vm_pu of {highest} {remedy}")
        table.reject(table.number("max_vm_pu") < lowest, "max_vm_pu", f"is below a min_vm_pu of {lowest} {remedy}")
    lower, upper = _drop_placeholders(*bus.limits("min_vm_pu", "max_vm_pu", lowest, highest))
    gen_lower, gen_upper = _drop_placeholders(*gen.limits("min_vm_pu", "max_vm_pu"))
    np.maximum.at(lower, gen.bus(), gen_lower)
    np.minimum.at(upper, gen.bus(), gen_upper)
    gen.reject((lower > upper)[gen.bus()], "min_vm_pu", "and max_vm_pu leave no room within its bus's limits.")
    return (lower, upper), _drop_placeholders(*bus.limits("min_vm_nminus1_pu", "max_vm_nminus1_pu", lower, upper))


def _drop_placeholders(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the voltage limits with infinities for the 0 and 2 pu that pandapower fills in for no limit."""
    has_lower, has_upper = lower > NO_LIMIT["min_vm_pu"], upper != NO_LIMIT["max_vm_pu"]
    return np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf)


def read_reach(
    net: pandapowerNet, base_mva: float, units: Units, links: Links, taps: Taps, intact: Network, options: Options
) -> Array:
    """Return how far each control can move down and up after an outage, which is its ramp times the corrective time."""
    if options.mode == "preventive" or not options.corrective_time_min:
        return np.zeros((2, len(units.bus) + intact.n_nodes + len(taps)))
    p = _read_p_ramps(net, base_mva, units, options)
    p[:, links.receiver] = 0
    p[:, ~intact.unit_on] = 0
    others = np.concatenate([_read_vm_ramps(net, units, intact), _read_tap_ramps(net, taps)])
    reach = np.hstack([p, [others, others]]) * options.corrective_time_min
    if options.discrete and len(taps):
        reach[:, -len(taps) :] = np.floor(reach[:, -len(taps) :] + 1e-9)
    return reach


def _read_p_ramps(net: pandapowerNet, base_mva: float, units: Units, options: Options) -> Array:
    """Return each unit's ramps down and up, in per unit per minute.

    Only gens and sgens have a default, a share of `max_p_mw`, and only their ramps can differ by way.
    """
    ramps = np.zeros((2, len(units.bus)))
    for name in ("gen", "sgen", "storage", "load", "dcline"):
        table = Table(net, name)
        movable = table.flag("controllable", name == "gen") | (name == "dcline")
        default = np.zeros(len(table))
        if name in ("gen", "sgen"):
            default = np.abs(table.number("max_p_mw")) * options.default_ramp_percent_per_min / 100
        down = up = _read_ramp(table, "ramp_mw_per_min", movable, default)
        if name in ("gen", "sgen"):
            down = _read_ramp(table, "ramp_down_mw_per_min", movable, up)
        ramps += np.array([by_unit(net, units, name, ramp, 0.0) for ramp in (down, up)]) / base_mva
    return ramps


def _read_vm_ramps(net: pandapowerNet, units: Units, intact: Network) -> Array:
    """Return the ramp of each node's voltage setpoint. Its units share that setpoint, so the slowest sets the pace."""
    unit_ramps = np.zeros(len(units.bus))
    for name in ("gen", "ext_grid"):
        table = Table(net, name)
        ramp = _read_ramp(table, "ramp_vm_pu_per_min", table.flag("controllable", name == "gen"), 0.0)
        unit_ramps += by_unit(net, units, name, ramp, 0.0)
    regulating = units.regulates & intact.unit_on
    ramps = np.zeros(intact.n_nodes)
    ramps[intact.wiring.unit_node[regulating]] = np.inf
    np.minimum.at(ramps, intact.wiring.unit_node[regulating], unit_ramps[regulating])
    return ramps


def _read_tap_ramps(net: pandapowerNet, taps: Taps) -> Array:
    """Return the tap positions per minute of each tap changer and shunt bank."""
    ramps = np.zeros(len(taps))
    for name in ("trafo", "trafo3w", "shunt"):
        table = Table(net, name)
        own = taps.element == name
        # A spare trafo is out of service, but has a tap to move once it is switched in.
        table.in_service = table.in_service | np.isin(table.index, taps.index[own])
        ramp = _read_ramp(table, "ramp_steps_per_min", table.flag("controllable", False), 0.0)
        ramps[own] = ramp[table.frame.index.get_indexer(taps.index[own])]
    return ramps


def _read_ramp(table: Table, column: str, movable: Array, default: float | Array) -> Array:
    """Return each row's ramp, or zero if it cannot move. Warn of a ramp that is idle, and of one that is unknown."""
    stated = table.not_negative(column)
    if (idle := (stated > 0) & ~movable & table.in_service).any():
        warn(f"net.{table.name} {some(table.index[idle])}: {column} has no effect, as controllable is not True.")
    ramp = table.number(column, default)
    if (unknown := np.isnan(ramp) & movable & table.in_service).any():
        warn(f"net.{table.name} {some(table.index[unknown])} hold their P: they have no {column} and no max_p_mw.")
    return np.where(movable & table.in_service, np.nan_to_num(ramp, posinf=1e9), 0.0)
