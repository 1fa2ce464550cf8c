"""Turn machines into ext_grids, gens and sgens, and STATCOMs into gens."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import BUS_COLUMNS
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.psse.buses import LOAD_BUS, SWING_BUS, Buses, number_rows, set_columns
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records, Remarks
from pandapower_scopf.formats.case.psse.voltages import HeldVoltages
from pandapower_scopf.formats.case.references import describe_unusable_range, is_unusable_range
from pandapower_scopf.formats.case.slacks import Slacks, choose_slacks

# What a file's rounding and PSS/E's tolerances leave.
ROUNDING_MVAR, ROUNDING_PU = 0.01, 2e-5


@dataclass(frozen=True)
class Machines:
    """The machines' records, with the table and index that each has in the net."""

    records: Records
    table: np.ndarray
    index: np.ndarray
    in_service: np.ndarray
    n_islands: int

    def element(self, row: int) -> tuple[str, int]:
        return str(self.table[row]), int(self.index[row])

    def match_records(self, records: Records, remarks: Remarks) -> list[tuple[int, int]]:
        """Pair each row of `records` with the machines that have its bus and identifier."""
        keys = _list_keys(records)
        first_row = {key: row for row, key in reversed(list(enumerate(keys)))}
        records.refuse(np.array([first_row[key] != row for row, key in enumerate(keys)]), "repeats an earlier machine.")
        pairs = [(row, machine) for row, key in enumerate(keys) for machine in self._rows_of_key.get(key, [])]
        if not pairs:
            raise InputError(f"{records.path.name} names no machine of {self.records.path.name}. Is it another case's?")
        is_unknown = np.array([key not in self._rows_of_key for key in keys])
        remarks.about(records, is_unknown, f"{self.records.path.name} has no such machine.")
        return pairs

    @cached_property
    def _rows_of_key(self) -> dict[tuple[float, str], list[int]]:
        rows = defaultdict(list)
        for row, key in enumerate(_list_keys(self.records)):
            rows[key].append(row)
        return rows


def _list_keys(records: Records) -> list[tuple[float, str]]:
    """Return each record's bus and identifier, by which other files name a machine."""
    return [(bus, identifier.lstrip("0")) for bus, identifier in zip(records["I"], records["ID"], strict=True)]


def add_machines(net: pandapowerNet, raw: Raw, buses: Buses, held: HeldVoltages) -> Machines:
    """Create an ext_grid for each slack, an sgen for each machine at a load bus, and a gen for any other."""
    records = raw["generator"]
    bus = buses.find(records)
    in_service, is_sgen = buses.is_running(records, bus), buses.kind[bus] == LOAD_BUS
    regulates = in_service & ~is_sgen
    raw.remarks.about(records, in_service & is_sgen, "a machine at a bus of type 1 is an sgen, and holds no voltage.")
    slacks = _find_slacks(net, raw, buses, held.node, bus, regulates)
    is_slack = slacks.is_slack
    min_q_mvar, max_q_mvar = _read_q_limits(records)
    own_vm_pu = _choose_setpoints(raw, buses, bus, regulates, (min_q_mvar, max_q_mvar))
    vm_pu = held.hold(bus, own_vm_pu, regulates)
    remark = "VS gives way to that of the first machine at this bus, or at one tied to it."
    raw.remarks.about(records, regulates & (np.abs(vm_pu - own_vm_pu) > ROUNDING_PU), remark)

    is_swing = regulates & (buses.kind[bus] == SWING_BUS)
    min_q_mvar, max_q_mvar = _free_swing_machines(raw, is_slack, is_swing, min_q_mvar, max_q_mvar)

    number, p_mw, is_gen = buses.number[bus], records["PG"], ~is_slack & ~is_sgen
    sn_mva = np.where(records["MBASE"] > 0, records["MBASE"], raw.base_mva)
    table, index = np.select([is_slack, is_gen], ["ext_grid", "gen"], "sgen"), np.zeros(len(records), np.int64)
    for row in np.flatnonzero(is_slack):
        index[row] = pp.create_ext_grid(net, number[row], vm_pu[row], va_degree=buses.records["VA"][bus[row]])
    net.ext_grid["scheduled_p_mw"], net.ext_grid["sn_mva"] = p_mw[is_slack], sn_mva[is_slack]
    index[is_gen] = pp.create_gens(net, number[is_gen], p_mw[is_gen], vm_pu[is_gen], sn_mva=sn_mva[is_gen])
    index[is_sgen] = pp.create_sgens(
        net, number[is_sgen], p_mw[is_sgen], records["QG"][is_sgen], sn_mva=sn_mva[is_sgen]
    )
    columns = buses.bus_element_columns(records, "unit") | {
        "in_service": in_service,
        "controllable": np.ones(len(records), bool),
        **{"min_p_mw": records["PB"], "max_p_mw": records["PT"], "min_q_mvar": min_q_mvar, "max_q_mvar": max_q_mvar},
        "source_row": number_rows(records),
        "source_kind": np.full(len(records), "machine", object),
    }
    for name in ("ext_grid", "gen", "sgen"):
        set_columns(net[name], index[table == name], columns, table == name)
    return Machines(records, table, index, in_service, slacks.n_islands)


def _read_q_limits(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper Q limits. WMOD 2 takes them from a power factor, and WMOD 3 holds that factor."""
    mode, power_factor = records["WMOD"], records["WPF"]
    by_factor = np.isin(mode, (2, 3))
    records.refuse(by_factor & ((power_factor == 0) | (np.abs(power_factor) > 1)), "needs a power factor as its WPF.")
    q_mvar = records["PG"] * np.tan(np.arccos(np.where(by_factor, power_factor, 1)))
    return (
        np.select([mode == 2, mode == 3], [-np.abs(q_mvar), q_mvar], records["QB"]),
        np.select([mode == 2, mode == 3], [np.abs(q_mvar), q_mvar], records["QT"]),
    )


def _free_swing_machines(
    raw: Raw, is_slack: np.ndarray, is_swing: np.ndarray, min_q_mvar: np.ndarray, max_q_mvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Q limits, with NaN for swing machines whose limits only fill the fields.

    PSS/E ignores a swing machine's limits. Two zeros beside a stored output show that none are meant.
    """
    records = raw["generator"]
    is_free = is_swing & (records["QB"] == 0) & (records["QT"] == 0) & (np.abs(records["QG"]) > ROUNDING_MVAR)
    is_free &= ~np.isin(records["WMOD"], (2, 3))
    remark = "QT and QB are 0 but QG is not, so this swing machine has no reactive limits, as in PSS/E's power flow."
    raw.remarks.about(records, is_free, remark)
    is_unusable = is_unusable_range(records["QG"], min_q_mvar, max_q_mvar)
    raw.remarks.about(records, is_slack & ~is_free & is_unusable, describe_unusable_range("QB and QT"))
    is_unusable = is_unusable_range(records["PG"], records["PB"], records["PT"])
    raw.remarks.about(records, is_slack & is_unusable, describe_unusable_range("PB and PT"))
    return np.where(is_free, np.nan, min_q_mvar), np.where(is_free, np.nan, max_q_mvar)


def _choose_setpoints(
    raw: Raw, buses: Buses, bus: np.ndarray, regulates: np.ndarray, limits_mvar: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Return each machine's VS, or its bus's stored voltage where the machines there do not hold VS."""
    records, stored_pu = raw["generator"], buses.vm_pu[bus]
    records.refuse(regulates & (records["VS"] <= 0), "needs a positive voltage setpoint VS.")
    is_remote = (records["IREG"] != 0) & (records["IREG"] != records["I"])
    remark = "a gen cannot regulate a remote bus (IREG), so it holds its own at the stored voltage."
    raw.remarks.about(records, regulates & is_remote, remark)
    above_min, above_max = (
        np.bincount(bus, np.where(regulates, records["QG"] - limit, 0.0))[bus] for limit in limits_mvar
    )
    excess_pu = stored_pu - records["VS"]
    is_limited = (excess_pu > ROUNDING_PU) & (above_min < ROUNDING_MVAR)
    is_limited |= (excess_pu < -ROUNDING_PU) & (above_max > -ROUNDING_MVAR)
    is_limited &= buses.is_solved & regulates & ~is_remote & (buses.kind[bus] != SWING_BUS)
    remark = "the machine is at a reactive limit in the stored solution, so the voltage there replaces its VS."
    raw.remarks.about(records, is_limited, remark)
    return np.where(is_remote | is_limited | (records["VS"] <= 0), stored_pu, records["VS"])


def _find_slacks(
    net: pandapowerNet, raw: Raw, buses: Buses, node: np.ndarray, bus: np.ndarray, regulates: np.ndarray
) -> Slacks:
    """Choose the slacks, and remark on stand-ins and on buses that none supplies."""
    records = raw["generator"]
    if not regulates.any():
        raise InputError(f"{records.path.name} has no slack. It needs a machine in service at a bus of type 3 or 2.")
    is_swing = np.bincount(node, buses.kind == SWING_BUS, len(node)) > 0
    slacks = choose_slacks(node[_list_joined_buses(net)], is_swing, node[bus], regulates)
    remark = "no swing bus in its island has a machine in service, so this one is the slack."
    raw.remarks.about(records, slacks.stands_in, remark)
    remark = "no path leads to a machine that holds a voltage, so nothing there is supplied."
    raw.remarks.about(buses.records, buses.in_service & ~slacks.bus_is_supplied[node], remark)
    return slacks


def _list_joined_buses(net: pandapowerNet) -> np.ndarray:
    """Return two rows of bus positions, with a column for each path through a branch in service."""
    is_open = set(net.switch.loc[net.switch.et == "t3", ["element", "bus"]].itertuples(index=False, name=None))
    pairs = [
        net[table].loc[net[table].in_service, list(BUS_COLUMNS[table])] for table in ("line", "trafo", "impedance")
    ]
    for index, *ends in net.trafo3w.loc[net.trafo3w.in_service, list(BUS_COLUMNS["trafo3w"])].itertuples():
        connected = [bus for bus in ends if (index, bus) not in is_open]
        pairs.append([(connected[0], bus) for bus in connected])
    numbers = np.concatenate([np.asarray(rows, np.int64) for rows in pairs])
    return net.bus.index.get_indexer(numbers.ravel()).reshape(-1, 2).T


def add_statcoms(net: pandapowerNet, raw: Raw, buses: Buses, held: HeldVoltages) -> None:
    """Create a gen without active power for each FACTS device that has no series element."""
    records = raw["FACTS device"].where(raw["FACTS device"]["J"] == 0)
    if not len(records):
        return
    bus = buses.find(records)
    in_service = (records["MODE"] != 0) & buses.in_service[bus]
    records.refuse((records["VSET"] <= 0) | (records["SHMX"] < 0), "needs a positive VSET and SHMX.")
    is_local = (records["REMOT"] == 0) | (records["REMOT"] == records["I"])
    vm_pu = held.hold(bus, np.where(is_local & (not buses.is_solved), records["VSET"], buses.vm_pu[bus]), in_service)
    index = pp.create_gens(net, buses.number[bus], 0.0, vm_pu, in_service=in_service, controllable=True)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": -records["SHMX"], "max_q_mvar": records["SHMX"]}
    names = {"name": records["NAME"], "source_id": records["NAME"], "source_kind": "facts"}
    set_columns(net.gen, index, limits | names | {"source_bus": buses.number[bus]})
    net.gen["source_bus"] = net.gen.source_bus.astype(np.int64)
    remark = "this FACTS device is a gen without active power, limited to SHMX in Mvar and not in current."
    raw.remarks.about(records, in_service, remark)
