"""Hold the matrices of a MATPOWER case, and the line that each row came from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE
from pypower.idx_dcline import c as DCLINE
from pypower.idx_gen import GEN_BUS, GEN_STATUS

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, warn
from pandapower_scopf.wording import plural

BUS_COLUMNS = {"gen": [GEN_BUS], "branch": [F_BUS, T_BUS], "dcline": [DCLINE["F_BUS"], DCLINE["T_BUS"]]}
STATUS_COLUMN = {"gen": GEN_STATUS, "branch": BR_STATUS, "dcline": DCLINE["BR_STATUS"]}


@dataclass(frozen=True)
class MatpowerCase:
    """The matrices of a MATPOWER or PYPOWER case, by name, with what messages need to point at a row."""

    origin: str
    base_mva: float
    matrices: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    lines: dict[str, list[int]]

    def __getitem__(self, table: str) -> np.ndarray:
        return self.matrices[table]

    def bus_positions(self, table: str) -> np.ndarray:
        """Return, for each end of the table's elements, their rows in the bus matrix, or -1 for an unknown bus."""
        buses = pd.Index(self["bus"][:, BUS_I])
        return np.array([buses.get_indexer(self[table][:, column]) for column in BUS_COLUMNS[table]])

    def in_service(self, table: str) -> np.ndarray:
        """Tell by row what is in service. As in MATPOWER, an isolated bus takes its elements out with it."""
        connected = (self["bus"][self.bus_positions(table), BUS_TYPE] != NONE).all(axis=0)
        return connected & (self[table][:, STATUS_COLUMN[table]] > 0)

    def names(self, table: str, otherwise: list[str]) -> np.ndarray:
        return np.array(self.labels.get(f"{table}_name", otherwise), dtype=object)

    def error(self, table: str, row: int, problem: str) -> InputError:
        line = f", line {self.lines[table][row]}" if table in self.lines else ""
        return InputError(f"{self.origin}{line}: {table} row {row + 1} {problem}")

    def refuse(self, table: str, is_faulty: np.ndarray, problem: str) -> None:
        if is_faulty.any():
            raise self.error(table, int(np.argmax(is_faulty)), problem)

    def warn(self, table: str, is_affected: np.ndarray, remark: str) -> None:
        rows = np.flatnonzero(is_affected) + 1
        if len(rows):
            warn(f"{self.origin}, {table} {plural('row', len(rows))} {listing(rows)}: {remark}")
