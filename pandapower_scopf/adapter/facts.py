"""svc, ssc and tcsc as runpp models them."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array

FACTS_TABLES = ("svc", "ssc", "tcsc")


def devices(net: pandapowerNet, name: str, controllable: bool) -> Table:
    """The table, with only the rows that regulate, or only the others, counted as in service."""
    table = Table(net, name)
    table.in_service = table.in_service & (table.flag("controllable", None) == controllable)
    return table


def base_ohm(table: Table, base_mva: float, column: str = "bus") -> Array:
    return table.net.bus.vn_kv.to_numpy(float)[table.bus(column)] ** 2 / base_mva


def thyristor_siemens(table: Table) -> Array:
    """The admittance of a capacitor beside a reactor that conducts from its firing angle on."""
    angle = np.radians(table.required("thyristor_firing_angle_degree"))
    with np.errstate(all="ignore"):
        reactor = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * table.required("x_l_ohm"))
        return -1j * (reactor + 1 / table.required("x_cvar_ohm"))


def ssc_siemens(table: Table) -> Array:
    with np.errstate(all="ignore"):
        return 1 / (table.required("r_ohm") + 1j * table.required("x_ohm"))


def check_facts(net: pandapowerNet) -> None:
    tcsc = devices(net, "tcsc", controllable=True)
    problem = "a tcsc that holds a power is not modelled. Set it to False to keep thyristor_firing_angle_degree."
    tcsc.reject(tcsc.in_service, "controllable", problem)
    check_ssc_numbering(net)


def check_ssc_numbering(net: pandapowerNet) -> None:
    """runpp takes the index of a fixed ssc's inner bus for its position."""
    fixed = ~Table(net, "ssc").flag("controllable", None)
    if fixed.any() and net.bus.index.max() >= len(net.bus):
        raise InputError(
            f"net.ssc, index {some(net.ssc.index[fixed])}, column controllable: runpp cannot solve a fixed ssc with "
            "gaps in net.bus.index. Call pandapower.toolbox.create_continuous_bus_index(net) first."
        )


def announce_svcs_beyond_range(solved: pandapowerNet) -> None:
    table = devices(solved, "svc", controllable=True)
    if table.in_service.any():
        angle = solved.res_svc.thyristor_firing_angle_degree.to_numpy(float)
        beyond = (angle < table.number("min_angle_degree")) | (angle > table.number("max_angle_degree"))
        if (beyond := beyond & table.in_service).any():
            warn(
                f"net.svc {some(table.index[beyond])} need a firing angle outside min_angle_degree and "
                "max_angle_degree, which runpp ignores. A gen with p_mw=0 and Q limits would keep to its range."
            )
