"""Resolve PSS/E's transformer codes into per-unit values on the system's and the buses' bases.

A transformer is an ideal ratio at each winding, with the impedances between them and the magnetising admittance at
the bus of winding 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.formats.case.branches import IDLE_REACTANCE_PU
from pandapower_scopf.formats.case.psse.buses import Buses
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records

RATIO_CONTROLS, ANGLE_CONTROLS = (1, 2), (3, 5)
# A correction table beyond these ratios is one over angles.
LOWEST_CORRECTED_RATIO, HIGHEST_CORRECTED_RATIO = 0.5, 1.5
# What five decimals of a ratio, or three of an angle, can miss a step by.
ROUNDING_PU, ROUNDING_DEGREE = 2e-5, 2e-3


@dataclass(frozen=True)
class Winding:
    """One winding of each of several transformers. Its taps lie `step` apart from `lowest`, in pu or degrees."""

    records: Records
    bus: np.ndarray
    nominal_pu: np.ndarray
    ratio: np.ndarray
    shifts: np.ndarray  # the tap moves the angle, not the ratio
    has_range: np.ndarray
    is_controlled: np.ndarray
    lowest: np.ndarray
    step: np.ndarray
    correction: np.ndarray

    def tap_columns(self, scale: np.ndarray | float = 1.0) -> dict[str, np.ndarray]:
        """Return the columns of a tap changer that gives the angle if the winding `shifts`, else `scale` times the
        ratio.
        """
        value = np.where(self.shifts, self.records["ANG"], self.ratio * scale)
        neutral, unit = np.where(self.shifts, 0.0, 1.0), np.where(self.shifts, 1.0, scale)
        step = np.where(self.has_range, self.step * unit, np.abs(value - neutral))
        divisor, last = np.where(step > 0, step, 1.0), self.records["NTP"] - 1
        # Positions count from the one nearest to neutral.
        first = -np.clip(np.round((neutral - self.lowest * unit) / divisor), 0, last) + 0.0
        position = first + (value - self.lowest * unit) / divisor
        is_whole = np.abs(position - np.round(position)) * step < np.where(self.shifts, ROUNDING_DEGREE, ROUNDING_PU)
        position = np.where(is_whole, np.round(position), position)
        position = np.where(self.has_range, position, np.sign(value - neutral))
        return {
            "tap_changer_type": np.where(self.shifts, "Ideal", "Ratio").astype(object),
            "tap_pos": position + 0.0,
            "tap_neutral": np.round(position - (value - neutral) / divisor, 10) + 0.0,
            "tap_min": np.where(self.has_range, first, np.nan),
            "tap_max": np.where(self.has_range, first + last, np.nan),
            "tap_step_percent": np.where(self.shifts, np.nan, step * 100),
            "tap_step_degree": np.where(self.shifts, step, 0.0),
            "controllable": self.is_controlled,
        }

    @property
    def ratio_beside_tap(self) -> np.ndarray:
        """The part of the ratio that the tap changer does not give."""
        return np.where(self.shifts, self.ratio, 1.0)

    @property
    def degree_beside_tap(self) -> np.ndarray:
        """The part of the angle that the tap changer does not give."""
        return np.where(self.shifts, 0.0, self.records["ANG"])


def read_winding(raw: Raw, buses: Buses, rows: np.ndarray, count: int) -> Winding:
    """Read winding `count`, from 0, of the transformers `rows`. The code CW says in which unit its ratios are."""
    head, records = raw["transformer"].where(rows), raw["winding"].where(3 * rows + count)
    bus, code = buses.find(head, "IJK"[count]), head.code("CW", 1, 2, 3)
    kv = buses.kv[bus]
    head.refuse((code == 2) & ~buses.states_kv[bus], "gives its windings in kV, so its buses need a BASKV.")
    nominal_pu = np.where((records["NOMV"] > 0) & buses.states_kv[bus], records["NOMV"] / kv, 1.0)
    to_pu = np.select([code == 1, code == 2], [1.0, 1 / kv], nominal_pu)
    ratio = np.where(records["WINDV"] == 0, np.where(code == 2, kv, 1.0), records["WINDV"]) * to_pu
    records.refuse(ratio <= 0, "needs a positive WINDV.")

    control = np.abs(records["COD"])
    moves_angle = np.isin(control, ANGLE_CONTROLS)
    lowest, highest = (
        np.where(moves_angle, records.given(field, 0.0), records.given(field, default / to_pu) * to_pu)
        for field, default in (("RMI", 0.9), ("RMA", 1.1))
    )
    step = (highest - lowest) / np.maximum(records["NTP"] - 1, 1)
    present = np.where(moves_angle, records["ANG"], ratio)
    has_range = (step > 0) & (records["NTP"] >= 2) & (records["NTP"] % 1 == 0) & (moves_angle | (lowest > 0))
    has_range &= (lowest - step / 2 <= present) & (present <= highest + step / 2)
    is_asked = np.isin(records["COD"], RATIO_CONTROLS + ANGLE_CONTROLS)
    remark = "the tap is fixed, because RMI, RMA and NTP give no range around its position."
    raw.remarks.about(records, is_asked & ~has_range, remark)
    raw.remarks.about(records, records["COD"] == 4, "a tap that controls a DC line is fixed.")
    is_controlled = is_asked & has_range
    remark = "the impedance is corrected for the present tap, and stays so when the tap moves."
    raw.remarks.about(records, is_controlled & (records["TAB"] != 0), remark)
    correction = _read_corrections(raw, records, ratio)
    shifts = moves_angle & has_range
    return Winding(records, bus, nominal_pu, ratio, shifts, has_range, is_controlled, lowest, step, correction)


def _read_corrections(raw: Raw, records: Records, ratio: np.ndarray) -> np.ndarray:
    """Return the factor on each winding's impedance, from its correction table at the present ratio or angle."""
    factors = np.ones(len(records), complex)
    for row in np.flatnonzero(records["TAB"]).tolist():
        if (table := raw.corrections.get(records["TAB"][row])) is None:
            raise records.error(row, f"names correction table {records['TAB'][row]:g}, which the file lacks.")
        is_by_angle = table.taps[0] < LOWEST_CORRECTED_RATIO or table.taps[-1] > HIGHEST_CORRECTED_RATIO
        factors[row] = np.interp(records["ANG"][row] if is_by_angle else ratio[row], table.taps, table.factors)
    return factors


def read_impedance_pu(raw: Raw, rows: np.ndarray, pair: int, in_service: np.ndarray) -> np.ndarray:
    """Return the impedance between the windings 1 and 2, 2 and 3, or 3 and 1, for `pair` 1, 2 or 3.

    CZ 1 gives it on the system's base, 2 on the pair's own, and 3 as the load loss in W and the magnitude.
    """
    records = raw["transformer impedance"].where(rows)
    code, r, x = raw["transformer"].where(rows).code("CZ", 1, 2, 3), records[f"R{pair}"], records[f"X{pair}"]
    records.refuse(np.isnan(x), "lacks the values for its third winding.")
    own_mva = _read_own_mva(raw, records, pair, code > 1)
    r = np.where(code == 3, r / 1e6 / own_mva, r)
    records.refuse((code == 3) & (np.abs(r) > np.abs(x)), "has a load loss that exceeds its impedance.")
    x = np.where(code == 3, np.sign(x) * np.sqrt(np.abs(x**2 - r**2)), x)
    is_zero = (r == 0) & (x == 0)
    records.refuse(is_zero & in_service, "is zero. Give it a small reactance.")
    remark = f"out of service and without impedance, so a reactance of {IDLE_REACTANCE_PU:g} stands in."
    raw.remarks.about(records, is_zero, remark)
    return np.where(is_zero, 1j * IDLE_REACTANCE_PU, (r + 1j * x) * raw.base_mva / own_mva)


def read_magnetising_pu(raw: Raw, rows: np.ndarray, first: Winding) -> np.ndarray:
    """Return the magnetising admittance. CM 1 gives it as G and B, and 2 as no-load loss in W and exciting current."""
    head = raw["transformer"].where(rows)
    is_measured = head.code("CM", 1, 2) == 2
    own_mva = _read_own_mva(raw, raw["transformer impedance"].where(rows), 1, is_measured)
    g, current = head["MAG1"] / 1e6 / own_mva, np.abs(head["MAG2"])
    remark = "the no-load loss needs more than the exciting current, so the magnetising susceptance is 0."
    raw.remarks.about(head, is_measured & (current > 0) & (g > current), remark)
    measured = (g - 1j * np.sqrt(np.maximum(current**2 - g**2, 0))) * own_mva / raw.base_mva / first.nominal_pu**2
    return np.where(is_measured, measured, head["MAG1"] + 1j * head["MAG2"])


def _read_own_mva(raw: Raw, records: Records, pair: int, is_used: np.ndarray) -> np.ndarray:
    """Return the base of a pair of windings where that `is_used`, and else the system's."""
    own_mva = np.where(is_used, records.given(f"SBASE{pair}", raw.base_mva), raw.base_mva)
    records.refuse(own_mva <= 0, "needs a positive SBASE.")
    return own_mva
