"""Read fixed and switched shunts."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.buses import Buses, set_columns
from pandapower_scopf.formats.case.psse.layouts import N_SHUNT_BLOCKS
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records

NAME_OF_KIND = {"fixed": "shunt", "switched": "switched shunt", "load": "load", "magnetising": "magnetising of circuit"}
MAX_STEPS = 10_000
# Files give a step to two decimals, so the sum of several may miss BINIT by this much for each.
ROUNDING_MVAR = 0.005


class Bank(NamedTuple):
    """One row of `net.shunt` for a switched shunt: its steps of one size, or a fixed rest."""

    step_mvar: float
    step: float
    max_step: float
    can_switch: bool


def add_admittances(
    net: pandapowerNet, buses: Buses, records: Records, y_mva: np.ndarray, in_service: np.ndarray, kind: str
) -> np.ndarray:
    """Create a shunt for each record, and return their indices. `y_mva` is G + jB at 1 pu, positive for a capacitor."""
    if not len(records):
        return np.zeros(0, np.int64)
    bus = buses.find(records)
    index = pp.create_shunts(
        net, buses.number[bus], -y_mva.imag + 0.0, y_mva.real, vn_kv=buses.kv[bus], in_service=in_service
    )
    columns = buses.bus_element_columns(records, NAME_OF_KIND[kind])
    set_columns(net.shunt, index, columns | {"source_kind": kind})
    return index


def add_shunts(net: pandapowerNet, raw: Raw, buses: Buses) -> None:
    """Create the fixed shunts, and then the switched ones."""
    bus = raw["bus"].where((raw["bus"]["GL"] != 0) | (raw["bus"]["BL"] != 0))  # Revision 30 has them there.
    bus.columns.update(ID=np.full(len(bus), "1", object), STAT=np.ones(len(bus)))
    for records in (bus, raw["fixed shunt"]):
        in_service = buses.is_running(records, buses.find(records))
        add_admittances(net, buses, records, records["GL"] + 1j * records["BL"], in_service, "fixed")
    _add_switched(net, raw, buses)
    net.shunt["source_bus"] = net.shunt.bus.astype(np.int64)


def _add_switched(net: pandapowerNet, raw: Raw, buses: Buses) -> None:
    """Create a shunt for each size of step. With a table of steps in one row, runpp would report no power at step 0."""
    records = raw["switched shunt"]
    counts, sizes_mvar, is_on = (
        np.column_stack([records[f"{field}{at}"] for at in range(N_SHUNT_BLOCKS)]) for field in "NBS"
    )
    is_count = (counts >= 0) & (counts <= MAX_STEPS) & (counts % 1 == 0)
    records.refuse(~is_count.all(axis=1), f"needs a whole number of up to {MAX_STEPS:,} steps in each block.")
    # The first empty block ends the list.
    is_listed = np.logical_and.accumulate((counts != 0) & (sizes_mvar != 0), axis=1)
    counts = np.where(is_listed & (is_on != 0), counts, 0.0)
    banks = [
        (row, *bank)
        for row in range(len(records))
        for bank in _split_into_banks(counts[row], sizes_mvar[row], records["BINIT"][row])
    ]
    row, size_mvar, step, max_step, can_switch = np.reshape(banks, (-1, 5)).T
    records = records.where(row.astype(np.int64))
    in_service = buses.is_running(records, buses.find(records))
    index = add_admittances(net, buses, records, 1j * size_mvar, in_service, "switched")
    set_columns(net.shunt, index, {"step": step, "max_step": max_step.astype(net.shunt.max_step.dtype)})
    # pandapower's create functions fail on a plain bool column that they do not know.
    net.shunt["controllable"] = pd.Series(False, net.shunt.index, "boolean")
    net.shunt.loc[index, "controllable"] = (records["MODSW"] != 0) & (can_switch > 0)
    remark = "BINIT is no sum of whole steps, so a step is fractional, or the rest is a fixed row."
    raw.remarks.about(records, (step % 1 != 0) | ((can_switch == 0) & (records["N0"] > 0)), remark)


def _split_into_banks(counts: np.ndarray, sizes_mvar: np.ndarray, present_mvar: float) -> list[Bank]:
    """Return a bank for each size of block, switched on so that together they give `present_mvar`."""
    blocks = [(size, count) for size, count in zip(sizes_mvar.tolist(), counts.tolist(), strict=True) if count]
    # Blocks switch on in their order, or else in whatever combination is nearest.
    for order in (blocks, sorted(blocks, key=lambda block: -abs(block[0]))):
        steps, rest_mvar = _switch_on(order, present_mvar, whole=True)
        if abs(rest_mvar) <= ROUNDING_MVAR * sum(steps.values()):
            break
    else:
        steps, rest_mvar = _switch_on(blocks, present_mvar, whole=False)
    is_rounding = abs(rest_mvar) <= ROUNDING_MVAR * sum(steps.values())
    # What the file's rounding has lost goes to the steps that are on, so that the power flow stays the stored one.
    extra_mvar = rest_mvar / sum(steps.values()) if is_rounding and rest_mvar else 0.0
    banks = []
    for size in dict(blocks):
        step_mvar = size + extra_mvar if steps[size] > 0 else size
        max_step = sum(count for own, count in blocks if own == size)
        banks.append(Bank(step_mvar, steps[size], max_step, can_switch=True))
    return banks if is_rounding and banks else [*banks, Bank(rest_mvar, step=1, max_step=1, can_switch=False)]


def _switch_on(blocks: list[tuple[float, float]], wanted_mvar: float, whole: bool) -> tuple[dict[float, float], float]:
    """Switch blocks on in their order. Return the number that are on of each size, and the Mvar that they leave."""
    steps: dict[float, float] = defaultdict(float)
    for size, count in blocks:
        fitting = wanted_mvar / size
        if whole:
            fitting = np.floor(fitting + 0.1)
        taken = float(np.clip(round(fitting, 12), 0, count))
        steps[size] += taken
        wanted_mvar -= taken * size
    return steps, wanted_mvar
