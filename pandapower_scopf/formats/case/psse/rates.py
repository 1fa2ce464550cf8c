"""Read the rates of branches and windings, and the units that the header gives them."""

from __future__ import annotations

from functools import partial

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records
from pandapower_scopf.formats.case.ratings import convert_rates

# An impedance is always a line in the file.
RATED_BY = {"XFRRAT": ("transformer", ("trafo", "trafo3w")), "NXFRAT": ("line", ("line", "impedance"))}


def read_rates_mva(records: Records) -> np.ndarray:
    """Return the rates A, B and C of each record."""
    rates = np.column_stack([records[f"RATE{letter}"] for letter in "ABC"])
    records.refuse(rates.min(axis=1) < 0, "has a negative rating.")
    return rates


def read_ratings(raw: Raw, records: Records) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the MVA that count as 100%, and the three limits in percent of them, by column."""
    return convert_rates(read_rates_mva(records), partial(raw.remarks.about, records))


def add_rating_units(net: pandapowerNet, raw: Raw) -> None:
    """Write into `flow_limit` whether ratings are currents or powers.

    PSS/E takes a missing code from its own settings, which the file does not tell.
    """
    for field, (word, tables) in RATED_BY.items():
        code = raw.header[field]
        for table in tables:
            net[table]["flow_limit"] = np.full(len(net[table]), "power" if code[0] <= 0 else "current", object)
        is_rated = any((net[table].filter(like="max_loading_percent") > 0).any(axis=None) for table in tables)
        remark = f"the header has no {field}, so {word} ratings count as currents. For MVA, pass flow_limit='power'."
        raw.remarks.about(raw.header, np.isnan(code) & is_rated, remark)
