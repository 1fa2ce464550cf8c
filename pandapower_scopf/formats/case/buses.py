"""Create the buses with their loads and shunts, which is the part of a case that pandapower's converter gets right."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.converter.pypower import from_ppc
from pypower.idx_bus import BASE_KV, BUS_AREA, BUS_I

from pandapower_scopf.formats.case.data import MatpowerCase

STAND_IN_KV = 1.0


def create_net_with_buses(case: MatpowerCase) -> pandapowerNet:
    """Return a new net with the case's buses, loads and shunts."""
    bus = case["bus"].copy()
    lacks_kv = bus[:, BASE_KV] == 0
    case.warn(
        "bus", lacks_kv, f"BASE_KV is 0, so {STAND_IN_KV:g} kV stands in. Only values in kA and ohm depend on it."
    )
    bus[lacks_kv, BASE_KV] = STAND_IN_KV
    numbers = bus[:, BUS_I].astype(np.int64)
    net = from_ppc(
        {
            "baseMVA": case.base_mva,
            "bus": bus,
            "bus_name": case.names("bus", [str(number) for number in numbers]),
            "gen": case["gen"][:0],
            "branch": case["branch"][:0],
        }
    )
    del net["_from_ppc_lookups"]
    net.bus["area"] = bus[:, BUS_AREA]
    net.bus["source_row"] = np.arange(len(bus)) + 1
    net.bus["source_bus"] = numbers
    for table in ("load", "sgen", "shunt"):
        net[table]["source_bus"] = net[table].bus.astype(np.int64)
        net[table]["name"] = ("shunt at " if table == "shunt" else "load at ") + net[table].bus.astype(str)
    return net
