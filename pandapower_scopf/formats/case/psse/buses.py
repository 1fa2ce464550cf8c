"""Read the buses, and find them for other records."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.buses import STAND_IN_KV
from pandapower_scopf.formats.case.checks import MAX_BUS_NUMBER
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records
from pandapower_scopf.formats.messages import error_at

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = 1, 2, 3, 4


class Buses:
    """The checked buses of a RAW file. Other records refer to them by position."""

    def __init__(self, raw: Raw) -> None:
        self._raw = raw
        self.records = bus = raw["bus"]
        if not len(bus):
            raise error_at(bus.path, 4, "the file has no buses.")
        is_usable = (bus["I"] % 1 == 0) & (bus["I"] > 0) & (bus["I"] <= MAX_BUS_NUMBER)
        bus.refuse(~is_usable, f"needs a whole number from 1 to {MAX_BUS_NUMBER:,}.")
        self.number = bus["I"].astype(np.int64)
        self._index = pd.Index(bus["I"])
        bus.refuse(self._index.duplicated(), "repeats the number of an earlier one.")
        bus.refuse(bus["BASKV"] < 0, "has a negative BASKV.")
        self.kind = bus.code("IDE", LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS)
        self.in_service = self.kind != ISOLATED_BUS
        self.states_kv = bus["BASKV"] > 0
        self.kv = np.where(self.states_kv, bus["BASKV"], STAND_IN_KV)
        self.vm_pu = np.where(bus["VM"] > 0, bus["VM"], 1.0)
        self.is_solved = bool(np.ptp(bus["VA"]))

    def find(self, records: Records, field: str = "I") -> np.ndarray:
        """Return the position of the bus in each record's `field`. A minus sign only marks the metered end."""
        positions = self._index.get_indexer(np.abs(records[field]))
        for row in np.flatnonzero(positions < 0)[:1]:
            raise records.error(row, f"names bus {abs(records[field][row]):.10g}, which the file lacks.")
        return positions

    def is_running(self, records: Records, *ends: np.ndarray) -> np.ndarray:
        """Tell which records are in service. An isolated bus takes its elements out with it."""
        return (records.code("STAT", 0, 1) == 1) & self.in_service[np.array(ends)].all(axis=0)

    def bus_element_columns(self, records: Records, word: str) -> dict[str, Any]:
        """Return the name and the `source_` columns of elements at one bus, such as "load 1 at 101"."""
        numbers = self.number[self.find(records)]
        return {
            "name": np.array(
                [f"{word} {id_} at {bus}" for id_, bus in zip(records["ID"], numbers, strict=True)], object
            ),
            "source_bus": numbers,
            "source_id": records["ID"],
        }

    def branch_columns(self, records: Records, *ends: np.ndarray) -> dict[str, Any]:
        """Return the name and the `source_` columns of branches between these ends."""
        numbers = self.number[np.array(ends)]
        records.refuse((np.diff(np.sort(numbers, axis=0), axis=0) == 0).any(axis=0), "joins a bus to itself.")
        names = [
            name or f"{'-'.join(map(str, buses))} circuit {circuit}"
            for name, buses, circuit in zip(records["NAME"], numbers.T, records["ID"], strict=True)
        ]
        return {
            "name": np.array(names, object),
            "source_id": records["ID"],
            "source_from_bus": numbers[0],
            "source_to_bus": numbers[1],
        }

    def create_net(self) -> pandapowerNet:
        """Return a new net with only the buses, their limits, areas, zones and owners."""
        raw, bus = self._raw, self.records
        remark = f"BASKV is 0, so {STAND_IN_KV:g} kV stands in. Only values in kA and ohm depend on it."
        raw.remarks.about(bus, ~self.states_kv, remark)
        net = pp.create_empty_network(name=raw.title, f_hz=float(raw.f_hz), sn_mva=float(raw.base_mva))
        names = [name or str(number) for name, number in zip(bus["NAME"], self.number, strict=True)]
        pp.create_buses(net, len(bus), self.kv, index=self.number, name=names, in_service=self.in_service)
        limits = {"min_vm_pu": "NVLO", "max_vm_pu": "NVHI", "min_vm_nminus1_pu": "EVLO", "max_vm_nminus1_pu": "EVHI"}
        for column, field in limits.items():
            net.bus[column] = np.where(bus[field] > 0, bus[field], np.nan)
        for column in ("area", "zone", "owner"):
            bus.refuse(~(np.abs(bus[column.upper()]) <= MAX_BUS_NUMBER), f"has no usable {column.upper()}.")
            net.bus[column] = bus[column.upper()].astype(np.int64)
        for column in ("area", "zone"):
            name_of = dict(zip(raw[column]["I"], raw[column]["NAME"], strict=True))
            net.bus[f"{column}_name"] = [name_of.get(number, "") for number in net.bus[column]]
        net.bus["source_row"], net.bus["source_bus"] = number_rows(bus), self.number
        return net


def number_rows(records: Records) -> np.ndarray:
    """Return the `source_row` of each record, counted from 1."""
    return np.arange(len(records)) + 1


def set_columns(table: pd.DataFrame, index: Any, columns: dict[str, Any], chosen: Any = slice(None)) -> None:
    """Set the columns of the rows `index` to their `chosen` values. Several kinds of record may share a table."""
    for name, values in columns.items():
        new = pd.Series(values[chosen] if isinstance(values, np.ndarray) else values, index)
        if name in table and len(new) < len(table):
            table.loc[new.index, name] = new
        else:
            table[name] = new.astype("Int64") if name == "source_row" else new
