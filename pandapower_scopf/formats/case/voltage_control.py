"""Find which buses hold which voltage, and which generators are slacks, by the rules of MATPOWER's power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PQ, REF
from pypower.idx_dcline import c as DCLINE
from pypower.idx_gen import VG

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.slacks import Slacks, choose_slacks
from pandapower_scopf.formats.messages import listing


@dataclass(frozen=True)
class VoltageControl:
    """The voltage setpoint of each bus, and the role of each generator."""

    bus_vm_pu: np.ndarray  # NaN where nothing in service holds the voltage
    gen_holds_voltage: np.ndarray
    gen_is_slack: np.ndarray
    n_islands: int


def find_voltage_control(case: MatpowerCase) -> VoltageControl:
    """Settle the setpoints of the generators and DC lines at each bus, and choose the slacks."""
    gen_bus, gen_vm_pu = case.bus_positions("gen")[0], case["gen"][:, VG]
    link_is_on = case.in_service("dcline")
    terminal_bus = case.bus_positions("dcline")[:, link_is_on].ravel()
    terminal_vm_pu = case["dcline"][link_is_on][:, [DCLINE["VF"], DCLINE["VT"]]].T.ravel()

    holds_voltage = (case["bus"][gen_bus, BUS_TYPE] != PQ) | np.isin(gen_bus, terminal_bus)
    regulates = holds_voltage & case.in_service("gen")
    case.refuse("gen", regulates & (gen_vm_pu <= 0), "needs a positive voltage setpoint VG.")
    # The last setpoint at a bus counts, but a DC line that carries nothing leaves the generators theirs.
    is_idle = np.tile(case["dcline"][link_is_on, DCLINE["PF"]] == 0, 2)
    last_vm_pu = dict(zip(terminal_bus[is_idle], terminal_vm_pu[is_idle], strict=True))
    last_vm_pu.update(zip(gen_bus[regulates], gen_vm_pu[regulates], strict=True))
    last_vm_pu.update(zip(terminal_bus[~is_idle], terminal_vm_pu[~is_idle], strict=True))
    bus_vm_pu = np.array([last_vm_pu.get(position, np.nan) for position in range(len(case["bus"]))])
    case.warn(
        "gen",
        regulates & (gen_vm_pu != bus_vm_pu[gen_bus]),
        "VG gives way to the setpoint of the last generator or DC line at the same bus, as in MATPOWER.",
    )
    slacks = _find_slacks(case, gen_bus, regulates)
    return VoltageControl(bus_vm_pu, holds_voltage, slacks.is_slack, slacks.n_islands)


def _find_slacks(case: MatpowerCase, gen_bus: np.ndarray, regulates: np.ndarray) -> Slacks:
    """Choose the slacks, and warn of stand-ins and of buses that none supplies."""
    if not regulates.any():
        raise InputError(f"{case.origin} has no slack. It needs a generator in service at a bus of type 3 or 2.")
    bus = case["bus"]
    ends = case.bus_positions("branch")[:, case.in_service("branch")]
    slacks = choose_slacks(ends, bus[:, BUS_TYPE] == REF, gen_bus, regulates)
    case.warn(
        "gen",
        slacks.stands_in,
        "no reference bus in its island has a generator in service, so the slack is at the first PV bus, "
        f"{listing(bus[gen_bus[slacks.stands_in], BUS_I].astype(int))}.",
    )
    case.warn(
        "bus",
        (bus[:, BUS_TYPE] != NONE) & ~slacks.bus_is_supplied,
        "no path leads to a generator that holds a voltage, so nothing there is supplied.",
    )
    return slacks
