"""Refuse matrices that describe no grid."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypower import idx_brch, idx_bus, idx_dcline, idx_gen
from pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PQ, PV, REF

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.data import BUS_COLUMNS, MatpowerCase

# pandapower allocates an array as long as the largest bus index.
MAX_BUS_NUMBER = 10**8
COLUMN_OF = {"bus": vars(idx_bus), "gen": vars(idx_gen), "branch": vars(idx_brch), "dcline": idx_dcline.c}
FINITE = {
    "bus": ("BUS_I", "PD", "QD", "GS", "BS", "VA", "BASE_KV"),
    "gen": ("PG", "QG", "VG", "GEN_STATUS", "APF"),
    "branch": ("BR_R", "BR_X", "BR_B", "TAP", "SHIFT"),
    "dcline": ("BR_STATUS", "PF", "VF", "VT", "LOSS0", "LOSS1"),
}
NOT_NEGATIVE = {
    "bus": ("BASE_KV",),
    "gen": ("RAMP_AGC", "RAMP_10", "RAMP_30", "APF"),
    "branch": ("RATE_A", "RATE_B", "RATE_C", "TAP"),
}


def check_case(case: MatpowerCase) -> None:
    """Raise an error at the first row with a value that no power flow can use."""
    for table in ("bus", "gen"):
        if not len(case[table]):
            raise InputError(f"{case.origin}: {table} has no rows.")
    for table, names in FINITE.items():
        for name in names:
            case.refuse(table, ~np.isfinite(case[table][:, COLUMN_OF[table][name]]), f"needs a finite {name}.")
    for table, names in NOT_NEGATIVE.items():
        for name in names:
            case.refuse(table, case[table][:, COLUMN_OF[table][name]] < 0, f"has a negative {name}.")
    _check_buses(case)
    branch = case["branch"]
    case.refuse("branch", ~np.isin(branch[:, BR_STATUS], (0, 1)), "needs a BR_STATUS of 0 or 1.")
    is_short = (branch[:, BR_R] == 0) & (branch[:, BR_X] == 0) & case.in_service("branch")
    case.refuse("branch", is_short, "has no impedance. Give it a small BR_X, or merge its buses.")


def _check_buses(case: MatpowerCase) -> None:
    """Refuse unusable bus numbers and types, and elements at buses that the case lacks."""
    numbers = case["bus"][:, BUS_I]
    is_usable = (numbers % 1 == 0) & (numbers >= 0) & (numbers <= MAX_BUS_NUMBER)
    case.refuse("bus", ~is_usable, f"needs a whole bus number from 0 to {MAX_BUS_NUMBER:,}.")
    case.refuse("bus", pd.Index(numbers).duplicated(), "repeats the number of an earlier bus.")
    case.refuse("bus", ~np.isin(case["bus"][:, BUS_TYPE], (PQ, PV, REF, NONE)), "needs a BUS_TYPE of 1, 2, 3 or 4.")
    for table, columns in BUS_COLUMNS.items():
        for row, end in np.argwhere(case.bus_positions(table).T < 0):
            raise case.error(table, row, f"names bus {case[table][row, columns[end]]:.10g}, which the case lacks.")
