"""Model svc, ssc and tcsc as runpp does."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array

FACTS_TABLES = ("svc", "ssc", "tcsc")


def select_devices(net: pandapowerNet, name: str, controllable: bool) -> Table:
    """Return the table, with only the rows that regulate, or only the others, counted as in service."""
    table = Table(net, name)
    table.in_service = table.in_service & (table.flag("controllable", None) == controllable)
    return table


def compute_base_ohm(table: Table, base_mva: float, column: str = "bus") -> Array:
    """Return the base impedance `vn_kv**2 / base_mva` at each row's bus."""
    return table.net.bus.vn_kv.to_numpy(float)[table.bus(column)] ** 2 / base_mva


def compute_thyristor_siemens(table: Table) -> Array:
    """Return the admittance of a capacitor beside a reactor that conducts from its firing angle `a` on.

    It is `-1j * ((2 * (pi - a) + sin(2 * a)) / (pi * x_l_ohm) + 1 / x_cvar_ohm)`.
    """
    angle = np.radians(table.required("thyristor_firing_angle_degree"))
    with np.errstate(all="ignore"):
        reactor = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * table.required("x_l_ohm"))
        return -1j * (reactor + 1 / table.required("x_cvar_ohm"))


def compute_ssc_siemens(table: Table) -> Array:
    with np.errstate(all="ignore"):
        return 1 / (table.required("r_ohm") + 1j * table.required("x_ohm"))


def check_facts(net: pandapowerNet) -> None:
    """Refuse the tcscs and sscs that are not modelled, or that runpp cannot solve."""
    tcsc = select_devices(net, "tcsc", controllable=True)
    problem = "a tcsc that holds a power is not modelled. Set it to False to keep thyristor_firing_angle_degree."
    tcsc.reject(tcsc.in_service, "controllable", problem)
    check_ssc_numbering(net)


def check_ssc_numbering(net: pandapowerNet) -> None:
    """Refuse a fixed ssc beside gaps in the bus index. runpp takes the index of its inner bus for its position."""
    fixed = ~Table(net, "ssc").flag("controllable", None)
    if fixed.any() and net.bus.index.max() >= len(net.bus):
        raise InputError(
            f"net.ssc, index {some(net.ssc.index[fixed])}, column controllable: runpp cannot solve a fixed ssc with "
            "gaps in net.bus.index. Call pandapower.toolbox.create_continuous_bus_index(net) first."
        )


def announce_svcs_beyond_range(solved: pandapowerNet) -> None:
    """Warn of the svcs whose firing angle in the solved net lies outside their range."""
    table = select_devices(solved, "svc", controllable=True)
    if table.in_service.any():
        angle = solved.res_svc.thyristor_firing_angle_degree.to_numpy(float)
        beyond = (angle < table.number("min_angle_degree")) | (angle > table.number("max_angle_degree"))
        if (beyond := beyond & table.in_service).any():
            warn(
                f"net.svc {some(table.index[beyond])} need a firing angle outside min_angle_degree and "
                "max_angle_degree, which runpp ignores. A gen with p_mw=0 and Q limits would keep to its range."
            )
