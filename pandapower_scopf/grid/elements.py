"""Hold a net's elements as arrays. Powers are injections, and rows out of service keep their place."""

from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Buses:
    """The net's buses, then the star points of trafo3ws and the inner buses of xwards and sscs."""

    index: Array  # -1 for an inner bus
    vn_kv: Array
    in_service: Array


@dataclass(frozen=True)
class Switches:
    """The net's switches. Each fuses two buses, disconnects a branch end, or is a branch itself."""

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
    holds_va: Array  # that angle is not dispatched, even beside other slacks
    controllable: Array
    holds_vm: Array  # its voltage setpoint is not optimised
    p_min: Array
    p_max: Array
    q_min: Array  # with a capability curve, the widest that it gets
    q_max: Array
    q_columns: Array  # (n, 2): the limits without its capability curve
    q_overshoot: Array  # how far beyond a reactive limit runpp lets it go
    prices_q: Array  # its reactive power has a cost, or is in a constraint
    size: Array  # the capacity within which a gen can replace a lost slack; 0 if the net states none
    resistance: Array  # of an ssc that holds its bus's voltage, whose P is what that loses
    zip_shares: Array  # (n, 4): constant current and impedance shares of P, then of Q
    zip_rank: Array  # of fused buses, the loads with the highest rank set the shares; -1 for other units
