"""Elements, controls and the grid that holds them. Powers are injections; rows out of service keep their place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import VM_RANGE, Kind, Limits, Stage

if TYPE_CHECKING:
    from pandapower_scopf.grid.network import Network
    from pandapower_scopf.grid.steps import Steps


@dataclass(frozen=True)
class Buses:
    """The net's buses, then the star points of trafo3ws and the inner buses of xwards."""

    index: Array  # -1 for an inner bus
    vn_kv: Array
    in_service: Array


@dataclass(frozen=True)
class Switches:
    index: Array
    closed: Array
    buses: Array  # (n, 2): the buses that the switch fuses, else -1
    branch_end: Array  # 2 * branch + side that the switch disconnects, else -1
    branch: Array  # the branch that a switch with an impedance is, else -1
    open_end_drops_branch: bool


@dataclass(frozen=True)
class Branches:
    """Every admittance. A shunt is a branch with both ends on one bus and only `y[0, 0]`."""

    element: Array
    index: Array
    buses: Array  # (n, 2)
    y: Array  # (n, 2, 2): currents into both ends from both voltages
    in_service: Array
    circuits: Array
    rating: Array  # (n, 2): the current or power at 100% loading; 0 where an end has no loading
    rated_by_power: Array


@dataclass(frozen=True)
class Units:
    """Every injection. A dcline is two units, and an xward is a load and a voltage source."""

    element: Array
    index: Array
    bus: Array
    in_service: Array
    sign: Array  # turns an injection into the element's own `p_mw`
    is_load: Array
    regulates: Array  # holds its bus's voltage
    slack: Array
    slack_weight: Array
    va: Array  # the angle that a slack holds
    controllable: Array
    holds_vm: Array  # its voltage setpoint is not optimised
    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    size: Array  # ranks the gens that could replace a lost slack
    zip_shares: Array  # (n, 4): constant current and impedance shares of P, then of Q
    zip_rank: Array  # of fused buses, the loads with the highest rank set the shares; -1 for other units


@dataclass(frozen=True)
class Links:
    """dclines: `p[receiver] = gain * p[sender] - loss`."""

    sender: Array
    receiver: Array
    gain: Array
    loss: Array


@dataclass(frozen=True)
class Dispatch:
    """A value for every control."""

    p: Array  # by unit
    q: Array  # by unit
    vm: Array  # by node of the intact grid; a setpoint only where a unit regulates
    step: Array  # by tap changer or shunt bank

    def controls(self) -> Array:
        """The controls that an action can move, in the order of `Actions.control`."""
        return np.concatenate([self.p, self.vm, self.step])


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
    steps: Steps
    intact: Network
    limits: Limits
    setpoints: Dispatch  # as the net's tables give them
    reach: Array  # by control: how far it can move after an outage
    enforce_q_lims: bool
    distributed_slack: bool
    start_vm: Array  # by bus: where the net tells runpp to start, else NaN
    start_va: Array

    @cached_property
    def has_zip_loads(self) -> bool:
        return bool(self.units.zip_shares.any())

    @property
    def first_vm_control(self) -> int:
        return len(self.units.bus)

    @property
    def first_step_control(self) -> int:
        return len(self.units.bus) + self.intact.n_nodes

    @cached_property
    def action_range(self) -> tuple[Array, Array]:
        """By control: the lowest and highest value that an action may leave."""
        vm_lower, vm_upper = self.node_vm_limits(Stage.OUTAGE)
        lower = np.concatenate([self.units.p_min, vm_lower, self.steps.lowest])
        return lower, np.concatenate([self.units.p_max, vm_upper, self.steps.highest])

    def node_vm_limits(self, stage: Stage) -> tuple[Array, Array]:
        """The tightest limits among each node's buses."""
        lower, upper = np.full(self.intact.n_nodes, VM_RANGE[0]), np.full(self.intact.n_nodes, VM_RANGE[1])
        bus_lower, bus_upper = self.limits.range_of(stage, Kind.VM)
        np.maximum.at(lower, self.intact.wiring.bus_node, bus_lower)
        np.minimum.at(upper, self.intact.wiring.bus_node, bus_upper)
        return lower, upper

    def admittances(self, step: Array) -> Array:
        """`branches.y` with the tap changers and shunt banks at these positions."""
        if not len(step):
            return self.branches.y
        y = self.branches.y.copy()
        y[self.steps.branch] = self.steps.admittances(step)
        return y

    def after_actions(self, dispatch: Dispatch, actions: Actions) -> Dispatch:
        if not len(actions):
            return dispatch
        controls = dispatch.controls()
        controls[actions.control] += actions.change
        p, vm, step = np.split(controls, [self.first_vm_control, self.first_step_control])
        p[self.links.receiver] = self.links.gain * p[self.links.sender] - self.links.loss
        return replace(dispatch, p=p, vm=vm, step=step)
