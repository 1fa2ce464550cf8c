"""Write the changes into the records of a PSS/E RAW file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pandapower_scopf.formats.case.psse.buses import ISOLATED_BUS
from pandapower_scopf.formats.case.psse.layouts import list_layouts
from pandapower_scopf.formats.case.psse.raw import Raw, read_raw
from pandapower_scopf.formats.case.psse.records import FIELD, Remarks
from pandapower_scopf.formats.messages import listing, warn
from pandapower_scopf.formats.writing.changes import Changes, find_power, refuse
from pandapower_scopf.formats.writing.source_text import SourceText, is_new
from pandapower_scopf.process import ignored_warnings

WINDING_BUSES = ("I", "J", "K")
IN_KV = 2  # the code CW of ratios that are given so


def update_raw(text: SourceText, changes: Changes, encoding: str | None) -> None:
    with ignored_warnings():
        raw = read_raw(text.path, encoding, Remarks(text.path))
    writer = _Writer(text, raw, changes)
    writer.write_buses()
    writer.write_machines()
    writer.write_loads()
    writer.write_shunts()
    writer.write_branches()
    writer.write_transformers()
    writer.check_dc_lines()


class _Writer:
    """Records go by their position among those of their kind, which is their `source_row` less one."""

    def __init__(self, text: SourceText, raw: Raw, changes: Changes) -> None:
        self._text, self._raw, self._changes = text, raw, changes
        self._vm_pu = changes.solved.res_bus.vm_pu
        layouts = list_layouts(raw.revision).items()
        self._fields = {
            kind: [word.partition("=")[0] for word in layout.partition("|")[0].split()] for kind, layout in layouts
        }

    def write_buses(self) -> None:
        for bus in self._changes.list_rows("bus").itertuples():
            self._write("bus", bus.source_row - 1, VM=bus.res_vm_pu, VA=bus.res_va_degree)
        for bus in self._changes.list_switched("bus").itertuples():
            self._write("bus", bus.source_row - 1, IDE=ISOLATED_BUS)

    def write_machines(self) -> None:
        """Write outputs, setpoints and statuses. One that regulates a remote bus gets that bus's voltage."""
        remote = self._raw["generator"]["IREG"]
        for name in ("ext_grid", "gen", "sgen"):
            units, switched = self._changes.list_rows(name), self._changes.list_switched(name)
            for unit in _select(units[units.in_service], "machine"):
                record = int(unit.source_row) - 1
                vs_pu = getattr(unit, "vm_pu", np.nan)
                if name != "sgen" and remote[record] not in (0, unit.bus):
                    vs_pu = self._vm_pu.get(remote[record], np.nan)
                self._write("generator", record, PG=unit.res_p_mw, QG=unit.res_q_mvar, VS=vs_pu)
            for unit in _select(switched, "machine"):
                self._write("generator", int(unit.source_row) - 1, STAT=unit.status)
        records = self._raw["FACTS device"]
        for record, device in zip(
            np.flatnonzero(records["J"] == 0).tolist(), _select(self._changes.list_rows("gen"), "facts"), strict=True
        ):
            if device.in_service != self._changes.before.gen.in_service[device.Index]:
                self._write("FACTS device", record, MODE=float(device.in_service))
            if device.in_service:
                self._write(
                    "FACTS device", record, VSET=self._vm_pu.get(records["REMOT"][record] or device.bus, np.nan)
                )

    def write_loads(self) -> None:
        """Share each load's change among its constant power, current and admittance, as the net shares the load."""
        loads, added, records = (
            self._changes.list_rows("load"),
            self._changes.find_added_power("load"),
            self._raw["load"],
        )
        for load in loads[added.abs() > 0].itertuples():
            record, more = int(load.source_row) - 1, dict[str, float]()
            for letter, change in (("p", added[load.Index].real), ("q", added[load.Index].imag)):
                current, admittance = (change * getattr(load, f"const_{part}_{letter}_percent") / 100 for part in "iz")
                own = letter.upper()
                more |= {f"{own}L": change - current - admittance, f"I{own}": current, f"Y{own}": admittance}
            more["YQ"] *= -1  # it is positive for a capacitor
            self._write("load", record, **{name: records[name][record] + change for name, change in more.items()})
        for load in self._changes.list_switched("load").itertuples():
            self._write("load", int(load.source_row) - 1, STAT=load.status)

    def write_shunts(self) -> None:
        """Write each changed shunt into its one record. The steps of a switched shunt add up to its BINIT."""
        shunts, added = self._changes.list_rows("shunt"), self._changes.find_added_power("shunt")
        is_changed = (added.abs() > 0) | shunts.index.isin(self._changes.list_switched("shunt").index)
        if not is_changed.any():
            return
        for (kind, bus, identifier), own in shunts.groupby(["source_kind", "bus", "source_id"]):
            if is_changed[own.index].any():
                record, more = self._find_shunt(kind, bus, identifier, own), added[own.index].sum()
                records = self._raw[f"{kind} shunt"]
                if kind == "switched" and "STAT" not in self._fields["switched shunt"]:
                    self._write("switched shunt", record, BINIT=-(find_power(own) * own.in_service).sum().imag)
                elif kind == "switched":
                    is_on = own.in_service | ~own.in_service.any()
                    self._write(
                        "switched shunt",
                        record,
                        BINIT=-(find_power(own) * is_on).sum().imag,
                        STAT=float(own.in_service.any()),
                    )
                else:
                    powers = {"GL": records["GL"][record] + more.real, "BL": records["BL"][record] - more.imag}
                    self._write("fixed shunt", record, STAT=float(own.in_service.any()), **powers)

    def _find_shunt(self, kind: str, bus: int, identifier: str, rows: pd.DataFrame) -> int:
        records = self._raw.tables.get(f"{kind} shunt")
        found = np.flatnonzero((records["I"] == bus) & (records["ID"] == identifier) if records else False)
        if len(found) != 1:  # it is part of a bus, a load or a transformer, or two records have one name
            refuse(self._changes.source, "shunt", rows.index, "step, power or status")
        return int(found[0])

    def write_branches(self) -> None:
        for name in ("line", "impedance", "switch"):
            for branch in self._changes.list_switched(name).itertuples():
                if pd.isna(getattr(branch, "source_row", np.nan)):  # the open winding of a transformer
                    refuse(self._changes.source, name, [branch.Index], "status")
                record = int(branch.source_row) - 1
                self._write(
                    "branch" if self._is_branch(record, branch) else "switching device", record, STAT=branch.status
                )

    def _is_branch(self, record: int, row: Any) -> bool:
        """Tell it from a switching device, whose records are counted apart."""
        records = self._raw["branch"]
        own = row.source_from_bus, row.source_to_bus, row.source_id
        return (
            record < len(records)
            and (abs(records["I"][record]), abs(records["J"][record]), records["ID"][record]) == own
        )

    def write_transformers(self) -> None:
        heads, windings, corrected = self._raw["transformer"], self._raw["winding"], []
        for name in ("trafo", "trafo3w"):
            for trafo in self._changes.list_switched(name).itertuples():
                self._write("transformer", int(trafo.source_row) - 1, STAT=trafo.status)
            for trafo in self._changes.find_tap_moves(name).itertuples():
                head, bus = int(trafo.source_row) - 1, getattr(trafo, f"{trafo.tap_side}_bus")
                record = 3 * head + [abs(heads[field][head]) for field in WINDING_BUSES].index(bus)
                unstated = self._changes.before.bus.vn_kv[bus] if heads["CW"][head] == IN_KV else 1.0
                ratio = (windings["WINDV"][record] or unstated) * trafo.factor if trafo.factor != 1 else np.nan
                self._write("winding", record, WINDV=ratio, ANG=windings["ANG"][record] + trafo.degrees)
                corrected += [f"{name} {trafo.Index}"] if windings["TAB"][record] else []
        if corrected:
            warn(f"PSS/E corrects the impedance of {listing(corrected)} for the new tap, which the study has not done.")

    def check_dc_lines(self) -> None:
        """Refuse a new flow, which follows from a DC line's data only together with its losses."""
        links, before = self._changes.list_rows("dcline"), self._changes.before.dcline
        if (
            is_changed := ~np.isclose(links.p_mw, before.p_mw, atol=1e-6) | (links.in_service != before.in_service)
        ).any():
            refuse(self._changes.source, "dcline", links.index[is_changed], "p_mw or in_service")

    def _write(self, kind: str, record: int, **values: float) -> None:
        """Write those fields of a record that have new values."""
        records = self._raw[kind]
        for name, value in values.items():
            if is_new(value, records[name][record]):
                number = records.lines[record]
                self._text.replace_number(number, self._reach_field(number, self._fields[kind].index(name)), value)

    def _reach_field(self, number: int, at: int) -> tuple[int, int]:
        """Return where a field stands. A line that ends before it gets empty fields up to it, which mean defaults."""
        line = self._text.get_line(number)
        if at < len(spans := _find_fields(line)):
            return spans[at]
        end, commas = spans[-1][1] + line.startswith(("'", '"'), spans[-1][1]), "," * (at + 1 - len(spans))
        self._text.set_line(number, line[:end] + commas + line[end:])
        return end + len(commas), end + len(commas)


def _find_fields(line: str) -> list[tuple[int, int]]:
    """Return where each field of a line stands, without its quotes."""
    spans, at = [], 0
    while (found := FIELD.match(line, at)) and found.lastgroup != "comment":
        spans.append(found.span(str(found.lastgroup)))
        at = found.end()
    return spans


def _select(units: pd.DataFrame, kind: str) -> Iterator[Any]:
    return units[units.get("source_kind", pd.Series(index=units.index)) == kind].itertuples()
