"""The grid and its controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of, sum_by
from pandapower_scopf.grid.curves import Curves
from pandapower_scopf.grid.elements import Branches, Buses, Switches, Units
from pandapower_scopf.grid.levers import Levers
from pandapower_scopf.grid.limits import VM_RANGE, Kind, Limits, Stage
from pandapower_scopf.grid.links import Links

if TYPE_CHECKING:
    from pandapower_scopf.grid.network import Network
    from pandapower_scopf.grid.taps import Taps


@dataclass(frozen=True)
class Dispatch:
    """A value for every control."""

    p: Array  # by unit
    q: Array  # by unit
    vm: Array  # by node of the intact grid; a setpoint only where a unit regulates
    tap_pos: Array  # by tap changer or shunt bank
    va: Array | None = None  # by node: the angle that a slack there holds, where that is not `units.va`

    def controls(self) -> Array:
        """The controls that an action can move, in the order of `Actions.control`."""
        return np.concatenate([self.p, self.vm, self.tap_pos])


@dataclass(frozen=True)
class Point:
    """A dispatch and the voltages that it gives the intact grid."""

    dispatch: Dispatch
    vm: Array
    va: Array

    @property
    def voltage(self) -> Array:
        return self.vm * np.exp(1j * self.va)


@dataclass(frozen=True)
class Actions:
    """Corrective moves. Controls are numbered: P by unit, then voltage by node, then steps."""

    control: Array
    change: Array
    q_change: Array | None = None  # beside `change`, where load is shed

    def __len__(self) -> int:
        return len(self.control)

    def within(self, reach: Array) -> Actions:
        change = np.clip(self.change, -reach[self.control], reach[self.control])
        return Actions(self.control[change != 0], change[change != 0])


NO_ACTIONS = Actions(NO_INDICES, np.zeros(0))


@dataclass(frozen=True)
class Grid:
    base_mva: float
    buses: Buses
    switches: Switches
    branches: Branches
    units: Units
    links: Links
    curves: Curves  # of the units whose P can move
    taps: Taps
    intact: Network
    limits: Limits
    setpoints: Dispatch  # as the net's tables give them
    reach: Array  # by control: how far it can move after an outage
    enforce_q_lims: bool
    distributed_slack: bool
    levers: Levers
    start_vm: Array  # by bus: where the net tells runpp to start, else NaN
    start_va: Array

    @cached_property
    def has_zip_loads(self) -> bool:
        return bool(self.units.zip_shares.any())

    @cached_property
    def lossy_units(self) -> Array:
        return np.flatnonzero(self.units.resistance * self.intact.unit_on)

    @cached_property
    def left_to_balance(self) -> Array:
        """By unit: it is not controllable, but nothing else in its island can take up the imbalance."""
        units, intact = self.units, self.intact
        island = intact.island[intact.wiring.unit_node]
        dispatched = np.isin(island, island[intact.unit_on & units.controllable & (units.element != "dcline")])
        return (intact.slack_weight > 0 if self.distributed_slack else intact.slack) & ~dispatched

    @cached_property
    def moves_p(self) -> Array:
        """By unit: its P in the intact grid is not given."""
        lossy = mask_of(self.lossy_units, len(self.units.bus))
        return self.intact.unit_on & self.units.controllable | self.left_to_balance | lossy

    @cached_property
    def standby(self) -> Array:
        """By tap changer or shunt bank: it has no effect on the intact grid."""
        return ~mask_of(self.taps.device[self.intact.branch_share[self.taps.branch] > 0], len(self.taps))

    @property
    def unsupplied_load_mw(self) -> float:
        """The load in service that the intact grid does not reach."""
        dead = self.units.is_load & ~self.intact.unit_on
        return float(np.maximum(-self.setpoints.p[dead], 0).sum() * self.base_mva)

    def q_limits(self, dispatch: Dispatch) -> tuple[Array, Array]:
        """By unit, with each capability curve read at the dispatch's P."""
        if not len(self.curves):
            return self.units.q_min, self.units.q_max
        lower, upper = self.units.q_min.copy(), self.units.q_max.copy()
        lower[self.curves.unit], upper[self.curves.unit] = self.curves.limits(dispatch.p).T
        return lower, upper

    def at(self, dispatch: Dispatch) -> Grid:
        """This grid with the reactive limits that hold at `dispatch`."""
        if not len(self.curves):
            return self
        lower, upper = self.q_limits(dispatch)
        bounds = self.limits.bounds.copy()
        pairs = bounds.reshape(len(Stage), -1, 2)
        pairs[: Stage.SHORT_TERM, self.limits.quantities(Kind.Q)] = np.column_stack([upper, -lower])
        units = replace(self.units, q_min=lower, q_max=upper)
        return replace(self, units=units, limits=replace(self.limits, bounds=bounds))

    @property
    def first_vm_control(self) -> int:
        return len(self.units.bus)

    @property
    def first_tap_control(self) -> int:
        return len(self.units.bus) + self.intact.n_nodes

    @cached_property
    def control_range(self) -> tuple[Array, Array]:
        """By control: the lowest and highest value in the intact grid. Both are the setpoint where it is not free."""
        units, on, node = self.units, self.intact.unit_on, self.intact.wiring.unit_node
        sets_vm, holds_vm = (mask_of(node[on & own], self.intact.n_nodes) for own in (units.regulates, units.holds_vm))
        moves_p = self.moves_p & ~mask_of(self.links.receiver, len(on))
        free = np.concatenate([moves_p, sets_vm & ~holds_vm, np.ones(len(self.taps), bool)])
        ranges = (units.p_min, units.p_max), self.node_vm_limits(Stage.NORMAL), (self.taps.lowest, self.taps.highest)
        lowest, highest = (
            np.where(free, np.concatenate(ends), self.setpoints.controls()) for ends in zip(*ranges, strict=True)
        )
        return lowest, highest

    @cached_property
    def action_range(self) -> tuple[Array, Array]:
        """By control: the lowest and highest value that an action may leave."""
        vm_lower, vm_upper = self.node_vm_limits(Stage.OUTAGE)
        lower = np.concatenate([self.units.p_min, vm_lower, self.taps.lowest])
        return lower, np.concatenate([self.units.p_max, vm_upper, self.taps.highest])

    def node_vm_limits(self, stage: Stage) -> tuple[Array, Array]:
        """The tightest limits among each node's buses."""
        lower, upper = np.full(self.intact.n_nodes, VM_RANGE[0]), np.full(self.intact.n_nodes, VM_RANGE[1])
        bus_lower, bus_upper = self.limits.range_of(stage, Kind.VM)
        np.maximum.at(lower, self.intact.wiring.bus_node, bus_lower)
        np.minimum.at(upper, self.intact.wiring.bus_node, bus_upper)
        return lower, upper

    def admittances(self, tap_pos: Array) -> Array:
        """`branches.y` with the tap changers and shunt banks at these positions."""
        if not len(tap_pos):
            return self.branches.y
        y = self.branches.y.copy()
        y[self.taps.branch] = self.taps.admittances(tap_pos)
        return y

    def after_actions(self, dispatch: Dispatch, actions: Actions) -> Dispatch:
        if not len(actions):
            return dispatch
        controls = dispatch.controls()
        controls[actions.control] += actions.change
        p, vm, tap_pos = np.split(controls, [self.first_vm_control, self.first_tap_control])
        if len(self.links.sender):
            p = self.links.balanced(p, np.isin(self.links.sender, actions.control))
        q = dispatch.q
        if actions.q_change is not None:
            q = q + sum_by(actions.control, actions.q_change, len(controls))[: len(q)]
        return self.on_curves(replace(dispatch, p=p, q=q, vm=vm, tap_pos=tap_pos))

    def on_curves(self, dispatch: Dispatch) -> Dispatch:
        """runpp clips an sgen's Q to its capability curve."""
        if not (len(self.curves) and self.enforce_q_lims):
            return dispatch
        follows = mask_of(self.curves.unit, len(dispatch.p)) & ~self.units.regulates
        return replace(dispatch, q=np.where(follows, np.clip(dispatch.q, *self.q_limits(dispatch)), dispatch.q))
