"""Define the grid, its controls, and the values that they can take."""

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
        """Return the values of the controls that an action can move, in the order of `Actions.control`."""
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
    """The corrective moves after one outage. Controls are numbered: P by unit, voltage by node, then tap positions."""

    control: Array
    change: Array
    q_change: Array | None = None  # beside `change`, where load is shed

    def __len__(self) -> int:
        return len(self.control)

    def within(self, lowest: Array, highest: Array) -> Actions:
        """Return these moves, each cut to its control's range, and without those that come to nothing."""
        change = np.clip(self.change, lowest[self.control], highest[self.control])
        return Actions(self.control[change != 0], change[change != 0])


NO_ACTIONS = Actions(NO_INDICES, np.zeros(0))


@dataclass(frozen=True)
class Grid:
    """The intact grid in per unit, with its setpoints, its limits and what may be controlled."""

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
    reach_by_way: Array | None = None  # (2, control): down and up, where they differ. `reach` is then the larger
    is_infeasible: bool = False  # no dispatch keeps its own limits, so those of a study are widened

    @cached_property
    def has_zip_loads(self) -> bool:
        return bool(self.units.zip_shares.any())

    @cached_property
    def lossy_units(self) -> Array:
        """The running sscs whose P is the loss in their resistance."""
        return np.flatnonzero((self.units.resistance != 0) & self.intact.unit_on)

    @cached_property
    def left_to_balance(self) -> Array:
        """A mask of the units that take up their island's imbalance because no unit there is controllable."""
        units, intact = self.units, self.intact
        island = intact.island[intact.wiring.unit_node]
        dispatched = np.isin(island, island[intact.unit_on & units.controllable & (units.element != "dcline")])
        balances = intact.slack_weight > 0 if self.distributed_slack else intact.slack
        return balances & ~dispatched

    @cached_property
    def moves_p(self) -> Array:
        """A mask of the units whose P in the intact grid is a variable."""
        lossy = mask_of(self.lossy_units, len(self.units.bus))
        return (self.intact.unit_on & self.units.controllable) | self.left_to_balance | lossy

    @cached_property
    def reach_range(self) -> tuple[Array, Array]:
        """The lowest and highest change of each control after an outage."""
        down, up = (self.reach, self.reach) if self.reach_by_way is None else np.minimum(self.reach_by_way, self.reach)
        return -down, up

    @cached_property
    def intact_p_range(self) -> tuple[Array, Array]:
        """The lowest and highest P of each unit in the intact grid. A start or an order may narrow its own range."""
        lower, upper = self.limits.range_of(Stage.NORMAL, Kind.P)
        return np.maximum(self.units.p_min, lower), np.minimum(self.units.p_max, upper)

    def narrow_p(self, lower: Array, upper: Array) -> Grid:
        """Return the grid with these further limits on each unit's P, which hold in the intact grid only."""
        bounds, (own_lower, own_upper) = self.limits.bounds.copy(), self.limits.range_of(Stage.NORMAL, Kind.P)
        lower, upper = np.clip([lower, upper], own_lower, own_upper)
        bounds[Stage.NORMAL].reshape(-1, 2)[self.limits.quantities(Kind.P)] = np.column_stack(
            [upper, -np.minimum(lower, upper)]
        )
        return replace(self, limits=replace(self.limits, bounds=bounds))

    @cached_property
    def standby(self) -> Array:
        """A mask of the tap changers and shunt banks that have no effect on the intact grid."""
        return ~mask_of(self.taps.device[self.intact.branch_share[self.taps.branch] > 0], len(self.taps))

    @property
    def unsupplied_load_mw(self) -> float:
        """The load in service that the intact grid does not reach."""
        dead = self.units.is_load & ~self.intact.unit_on
        return float(np.maximum(-self.setpoints.p[dead], 0).sum() * self.base_mva)

    def q_limits(self, dispatch: Dispatch) -> tuple[Array, Array]:
        """Return each unit's lower and upper Q limit, with capability curves read at the dispatch's P."""
        if not len(self.curves):
            return self.units.q_min, self.units.q_max
        lower, upper = self.units.q_min.copy(), self.units.q_max.copy()
        lower[self.curves.unit], upper[self.curves.unit] = self.curves.limits(dispatch.p).T
        return lower, upper

    def at(self, dispatch: Dispatch) -> Grid:
        """Return this grid with the reactive limits that hold at `dispatch`."""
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
        """The lowest and highest value of each control in the intact grid. Both are the setpoint if it is not free."""
        units, on, node = self.units, self.intact.unit_on, self.intact.wiring.unit_node
        sets_vm = mask_of(node[on & units.regulates], self.intact.n_nodes)
        holds_vm = mask_of(node[on & units.holds_vm], self.intact.n_nodes)
        moves_p = self.moves_p & ~mask_of(self.links.receiver, len(on))
        is_free = np.concatenate([moves_p, sets_vm & ~holds_vm, np.ones(len(self.taps), bool)])
        lowest, highest = self._find_ranges(Stage.NORMAL)
        setpoints = self.setpoints.controls()
        return np.where(is_free, lowest, setpoints), np.where(is_free, highest, setpoints)

    @cached_property
    def action_range(self) -> tuple[Array, Array]:
        """The lowest and highest value that an action may leave each control at."""
        return self._find_ranges(Stage.OUTAGE)

    def _find_ranges(self, stage: Stage) -> tuple[Array, Array]:
        """Return the lower and upper limit of each control in this stage."""
        vm_lower, vm_upper = self.node_vm_limits(stage)
        p_lower, p_upper = self.intact_p_range if stage is Stage.NORMAL else (self.units.p_min, self.units.p_max)
        lower = np.concatenate([p_lower, vm_lower, self.taps.lowest])
        upper = np.concatenate([p_upper, vm_upper, self.taps.highest])
        return lower, upper

    def node_vm_limits(self, stage: Stage) -> tuple[Array, Array]:
        """Return each node's lower and upper voltage limit, which are the tightest among its buses."""
        lower, upper = np.full(self.intact.n_nodes, VM_RANGE[0]), np.full(self.intact.n_nodes, VM_RANGE[1])
        bus_lower, bus_upper = self.limits.range_of(stage, Kind.VM)
        np.maximum.at(lower, self.intact.wiring.bus_node, bus_lower)
        np.minimum.at(upper, self.intact.wiring.bus_node, bus_upper)
        return lower, upper

    def admittances(self, tap_pos: Array) -> Array:
        """Return `branches.y` with the tap changers and shunt banks at these positions."""
        if not len(tap_pos):
            return self.branches.y
        y = self.branches.y.copy()
        y[self.taps.branch] = self.taps.admittances(tap_pos)
        return y

    def after_actions(self, dispatch: Dispatch, actions: Actions) -> Dispatch:
        """Return the dispatch with the actions added. The far ends of dclines and capability curves follow."""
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
        """Return the dispatch with each sgen's Q clipped to its capability curve, as runpp does."""
        if not (len(self.curves) and self.enforce_q_lims):
            return dispatch
        follows = mask_of(self.curves.unit, len(dispatch.p)) & ~self.units.regulates
        return replace(dispatch, q=np.where(follows, np.clip(dispatch.q, *self.q_limits(dispatch)), dispatch.q))
