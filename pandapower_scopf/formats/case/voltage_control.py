"""Which buses hold which voltage, and which generators are slacks, by the rules of MATPOWER's power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PQ, REF
from pypower.idx_dcline import c as DCLINE
from pypower.idx_gen import VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.data import Case
from pandapower_scopf.formats.messages import listing


@dataclass(frozen=True)
class VoltageControl:
    bus_vm_pu: np.ndarray  # NaN where nothing in service holds the voltage
    gen_holds_voltage: np.ndarray
    gen_is_slack: np.ndarray


def voltage_control(case: Case) -> VoltageControl:
    gen_bus, gen_vm_pu = case.bus_positions("gen")[0], case["gen"][:, VG]
    link_is_on = case.in_service("dcline")
    terminal_bus = case.bus_positions("dcline")[:, link_is_on].ravel()
    terminal_vm_pu = case["dcline"][link_is_on][:, [DCLINE["VF"], DCLINE["VT"]]].T.ravel()

    holds_voltage = (case["bus"][gen_bus, BUS_TYPE] != PQ) | np.isin(gen_bus, terminal_bus)
    regulates = holds_voltage & case.in_service("gen")
    case.refuse("gen", regulates & (gen_vm_pu <= 0), "needs a positive voltage setpoint VG.")
    last_vm_pu = dict(zip([*gen_bus[regulates], *terminal_bus], [*gen_vm_pu[regulates], *terminal_vm_pu], strict=True))
    bus_vm_pu = np.array([last_vm_pu.get(position, np.nan) for position in range(len(case["bus"]))])
    case.warn(
        "gen",
        regulates & (gen_vm_pu != bus_vm_pu[gen_bus]),
        "VG gives way to the setpoint of the last generator or DC line at the same bus, as in MATPOWER.",
    )
    return VoltageControl(bus_vm_pu, holds_voltage, _slacks(case, gen_bus, regulates))


def _slacks(case: Case, gen_bus: np.ndarray, regulates: np.ndarray) -> np.ndarray:
    """The first running generator of each reference bus; in an island without any, that of its first PV bus."""
    if not regulates.any():
        raise InputError(f"{case.origin} has no slack. It needs a generator in service at a bus of type 3 or 2.")
    bus = case["bus"]
    ends = case.bus_positions("branch")[:, case.in_service("branch")]
    island = connected_components(coo_array((np.ones(ends.shape[1]), ends), shape=(len(bus),) * 2), directed=False)[1]
    held_bus, first_of_bus = np.unique(gen_bus[regulates], return_index=True)
    is_reference = bus[held_bus, BUS_TYPE] == REF
    stands_in = np.zeros_like(is_reference)
    stands_in[np.unique(island[held_bus], return_index=True)[1]] = True
    stands_in &= ~np.isin(island[held_bus], island[held_bus[is_reference]])

    first_gen, rows = np.flatnonzero(regulates)[first_of_bus], np.arange(len(gen_bus))
    case.warn(
        "gen",
        np.isin(rows, first_gen[stands_in]),
        "no reference bus in its island has a generator in service, so the slack is at the first PV bus, "
        f"{listing(bus[held_bus[stands_in], BUS_I].astype(int))}.",
    )
    case.warn(
        "bus",
        (bus[:, BUS_TYPE] != NONE) & ~np.isin(island, island[held_bus]),
        "no path leads to a generator that holds a voltage, so nothing there is supplied.",
    )
    return np.isin(rows, first_gen[is_reference | stands_in])
