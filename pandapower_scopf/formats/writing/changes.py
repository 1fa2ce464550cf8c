"""Compare a net with the one that its file gives, and refuse the changes that a case file cannot hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.branches import NEEDED_COLUMNS, POSITIVE_COLUMNS
from pandapower_scopf.adapter.results import run_power_flow
from pandapower_scopf.adapter.topology import BUS_COLUMNS
from pandapower_scopf.adapter.units import RARE_TABLES, ZIP_COLUMNS
from pandapower_scopf.contingency import ELEMENTS
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.formats.messages import listing

# What describes the equipment, and not how it is operated.
EQUIPMENT = {
    *BUS_COLUMNS,
    *ZIP_COLUMNS,
    *(column for columns in (*NEEDED_COLUMNS.values(), *POSITIVE_COLUMNS.values()) for column in columns),
    *("element", "et", "z_ohm", "tap_side", "loss_percent", "loss_mw", "source_row", "source_id"),
} - {"df"}
UNMODELLED_TAPS = ("tap_dependency_table", "step_dependency_table", "tap_at_star_point")


def check_can_be_held(before: pandapowerNet, net: pandapowerNet, source: str) -> None:
    """Refuse rows that have come or gone, and changed equipment. New rows out of service, such as candidates, pass."""
    if "source_row" not in net.bus or not before.bus.index.isin(net.bus.index).any():
        raise InputError(f"The net was not read from {source}. Pass the file that read_case was given as like.")
    for name in dict.fromkeys([*ELEMENTS, *RARE_TABLES]):
        old, new = before[name], net[name]
        is_active = new["closed" if name == "switch" else "in_service"].astype(bool)
        if len(added := new.index[is_active].difference(old.index)):
            raise InputError(
                f"{source} has no record for the new {name} {listing(added)}. Save the net as .json instead."
            )
        if len(gone := old.index.difference(new.index)):
            raise InputError(
                f"The net lacks {name} {listing(gone)} of {source}. Take it out of service, and do not drop it."
            )
        for column in old.columns.intersection(new.columns).intersection(sorted(EQUIPMENT)):
            is_rating = column == "sn_mva" and name not in NEEDED_COLUMNS
            if not is_rating and len(rows := old.index[_differs(old[column], new[column][old.index])]):
                refuse(source, name, rows, column)
        for column in new.columns.intersection(UNMODELLED_TAPS):
            if len(rows := new.index[new[column].eq(True).fillna(False) & is_active]):
                refuse(source, name, rows, column)


def refuse(source: str, name: str, rows: Any, column: str) -> NoReturn:
    raise InputError(f"A change of {column} in net.{name} {listing(rows)} cannot be written into {source}.")


def _differs(old: pd.Series, new: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(old):
        before, after = (pd.to_numeric(each, errors="coerce").to_numpy(float, na_value=np.nan) for each in (old, new))
        return ~np.isclose(before, after, rtol=1e-7, atol=1e-9, equal_nan=True)
    return (old.astype(str) != new.astype(str)).to_numpy() & (old.notna() & old.ne("")).to_numpy()


def solve_power_flow(net: pandapowerNet) -> pandapowerNet:
    """Return a copy with the results of its own setpoints. The net's result tables may be those of other ones."""
    solved, options = working_copy(net), net.get("user_pf_options") or {}
    if not run_power_flow(solved, options.get("enforce_q_lims", False), options.get("distributed_slack", False)):
        raise NotConverged("The net's setpoints have no power flow, so there are no voltages to write.")
    return solved


@dataclass(frozen=True)
class Changes:
    """The net as its file gives it, and as it is now."""

    before: pandapowerNet
    solved: pandapowerNet
    source: str

    def list_rows(self, name: str) -> pd.DataFrame:
        """Return the file's rows of a table as they are now, with their results as columns that begin with `res_`."""
        rows = self.before[name].index
        return self.solved[name].loc[rows].join(self.solved[f"res_{name}"].add_prefix("res_"))

    def list_switched(self, name: str) -> pd.DataFrame:
        """Return the rows whose status has changed, with the new one as `status`."""
        column, rows = "closed" if name == "switch" else "in_service", self.list_rows(name)
        rows = rows.assign(status=rows[column].astype(float))
        if name == "bus" and len(revived := rows.index[rows.in_service & ~self.before.bus.in_service]):
            refuse(self.source, name, revived, column)  # the file does not say which type it would have
        return rows[rows[column] != self.before[name][column]]

    def find_added_power(self, name: str, counts_status: bool = False) -> pd.Series:
        """Return by row how much more complex power a load, an sgen or a shunt has."""
        tables = (net[name].loc[self.before[name].index] for net in (self.before, self.solved))
        old, new = (find_power(table) * (table.in_service if counts_status else 1) for table in tables)
        return new - old

    def find_tap_moves(self, name: str) -> pd.DataFrame:
        """Return the trafos whose tap has moved, with the `factor` on its winding's ratio and its added `degrees`."""
        rows = self.list_rows(name)
        (old_ratio, old_degrees), (ratio, degrees) = _read_taps(self.before[name]), _read_taps(rows)
        if len(odd := rows.index[np.isnan(ratio + degrees)]):
            refuse(self.source, name, odd, "tap_changer_type")
        rows = rows.assign(factor=ratio / old_ratio, degrees=degrees - old_degrees)
        return rows[~np.isclose(rows.factor, 1, rtol=0, atol=1e-10) | (np.abs(rows.degrees) > 1e-10)]


def find_power(table: pd.DataFrame) -> pd.Series:
    """Return the complex power of each load, sgen or shunt while it is in service."""
    return (table.p_mw.astype(float) + 1j * table.q_mvar.astype(float)) * table[
        "step" if "step" in table else "scaling"
    ].astype(float)


def _read_taps(trafos: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio and the angle that each tap changer gives, or NaN for one that changes both."""
    position, neutral, percent, degrees = (
        trafos[f"tap_{name}"].to_numpy(float, na_value=np.nan)
        for name in ("pos", "neutral", "step_percent", "step_degree")
    )
    steps, percent, degrees = map(np.nan_to_num, (position - neutral, percent, degrees))
    kind = trafos.tap_changer_type.astype(object).where(trafos.tap_changer_type.notna(), "").to_numpy()
    is_ratio, is_shift = np.isin(kind, ("Ratio", "Symmetrical")), kind == "Ideal"
    is_mixed = (steps != 0) & ((is_ratio & (degrees != 0)) | (is_shift & (percent != 0)))
    return np.where(is_mixed, np.nan, 1 + is_ratio * steps * percent / 100), is_shift * steps * degrees
