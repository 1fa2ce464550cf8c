"""Turn generators into ext_grids, gens and sgens."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pypower.idx_bus import VA
from pypower.idx_gen import (
    APF,
    GEN_BUS,
    MBASE,
    PC1,
    PC2,
    PG,
    PMAX,
    PMIN,
    QG,
    QMAX,
    QMIN,
    RAMP_10,
    RAMP_30,
    RAMP_AGC,
    VG,
)

from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.references import describe_unusable_range, is_unusable_range
from pandapower_scopf.formats.case.voltage_control import VoltageControl

LIMIT_COLUMNS = {"min_p_mw": PMIN, "max_p_mw": PMAX, "min_q_mvar": QMIN, "max_q_mvar": QMAX}
LABEL_COLUMNS = {"type": "gentype", "fuel": "genfuel"}
# Stands for an infinite ramp, which JSON cannot hold.
MAX_RAMP_MW_PER_MIN = 1e6


def add_units(net: pandapowerNet, case: MatpowerCase, control: VoltageControl) -> list[tuple[str, int]]:
    """Create the units, and return the table and index of each row of the gen matrix."""
    gen, position = case["gen"], case.bus_positions("gen")[0]
    bus = gen[:, GEN_BUS].astype(np.int64)
    vm_pu = np.where(np.isnan(control.bus_vm_pu[position]), gen[:, VG], control.bus_vm_pu[position])
    sn_mva = np.where(gen[:, MBASE] > 0, gen[:, MBASE], case.base_mva)
    is_slack, is_sgen = control.gen_is_slack, ~control.gen_holds_voltage
    is_gen = ~is_slack & ~is_sgen

    table = np.select([is_slack, is_gen], ["ext_grid", "gen"], "sgen")
    index = np.zeros(len(gen), np.int64)
    for row in np.flatnonzero(is_slack):
        index[row] = pp.create_ext_grid(net, bus[row], vm_pu[row], va_degree=case["bus"][position[row], VA])
    net.ext_grid["scheduled_p_mw"], net.ext_grid["sn_mva"] = gen[is_slack, PG], sn_mva[is_slack]
    index[is_gen] = pp.create_gens(net, bus[is_gen], gen[is_gen, PG], vm_pu[is_gen], sn_mva=sn_mva[is_gen])
    index[is_sgen] = pp.create_sgens(net, bus[is_sgen], gen[is_sgen, PG], gen[is_sgen, QG], sn_mva=sn_mva[is_sgen])

    columns = _tabulate_shared_columns(case, control)
    for name in ("ext_grid", "gen", "sgen"):
        own = columns[table == name].set_axis(index[table == name])
        _fill(net[name], own.drop(columns="slack_weight") if name == "sgen" else own)
    _warn_of_unmodelled(case, is_sgen)
    for limits, columns_at in {"PMIN and PMAX": [PG, PMIN, PMAX], "QMIN and QMAX": [QG, QMIN, QMAX]}.items():
        case.warn("gen", is_slack & is_unusable_range(*gen[:, columns_at].T), describe_unusable_range(limits))
    return list(zip(table.tolist(), index.tolist(), strict=True))


def states_shares(case: MatpowerCase, control: VoltageControl) -> bool:
    """Tell whether a running generator that holds a voltage has a participation factor."""
    return bool((case["gen"][case.in_service("gen") & control.gen_holds_voltage, APF] > 0).any())


def _tabulate_shared_columns(case: MatpowerCase, control: VoltageControl) -> pd.DataFrame:
    """Return the columns that ext_grids, gens and sgens all get, by row of the gen matrix."""
    gen, in_service = case["gen"], case.in_service("gen")
    source_row = np.arange(len(gen)) + 1
    return pd.DataFrame(
        {
            "name": case.names("gen", [f"unit {row}" for row in source_row]),
            "in_service": in_service,
            "controllable": True,
            **{name: np.where(np.isinf(gen[:, at]), np.nan, gen[:, at]) for name, at in LIMIT_COLUMNS.items()},
            "ramp_mw_per_min": _read_ramps(gen),
            "slack_weight": gen[:, APF] if states_shares(case, control) else control.gen_is_slack.astype(float),
            **{name: case.labels[field] for name, field in LABEL_COLUMNS.items() if field in case.labels},
            "source_row": pd.array(source_row, dtype="Int64"),
            "source_bus": gen[:, GEN_BUS].astype(np.int64),
        }
    )


def _fill(table: pd.DataFrame, columns: pd.DataFrame) -> None:
    """Set the columns for their rows only, since negative loads share net.sgen with the units."""
    for name, values in columns.items():
        if name in table and len(columns) < len(table):
            table.loc[columns.index, name] = values
        else:
            table[name] = values


def _read_ramps(gen: np.ndarray) -> np.ndarray:
    """Return the first stated ramp in MW per minute, beginning with those whose time is that of corrective actions."""
    ramps = [gen[:, RAMP_10] / 10, gen[:, RAMP_30] / 30, gen[:, RAMP_AGC]]
    return np.minimum(np.select([ramp > 0 for ramp in ramps], ramps, np.nan), MAX_RAMP_MW_PER_MIN)


def _warn_of_unmodelled(case: MatpowerCase, is_sgen: np.ndarray) -> None:
    """Warn of the generators' data that the net does not hold."""
    gen, in_service = case["gen"], case.in_service("gen")
    case.warn(
        "gen",
        in_service & (gen[:, PC1] != gen[:, PC2]),
        "the capability curve (PC1 to QC2MAX) is not enforced, only QMIN and QMAX.",
    )
    case.warn(
        "gen",
        in_service & (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0) & gen[:, [QMIN, QMAX]].any(axis=1),
        "a dispatchable load is read as a unit with negative output; its power factor is not held constant.",
    )
    case.warn(
        "gen",
        in_service & is_sgen & (gen[:, APF] > 0),
        "APF is not used, because a unit at a PQ bus is an sgen, which takes no share of the slack.",
    )
