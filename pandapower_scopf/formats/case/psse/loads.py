"""Read loads of constant power, current and admittance."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.buses import Buses, number_rows, set_columns
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.shunts import add_admittances
from pandapower_scopf.formats.case.psse.voltages import HeldVoltages

# Keeps two shares that add up to 100% from exceeding it by rounding, which runpp refuses.
SHARE_MARGIN_PERCENT = 1e-10


def add_loads(net: pandapowerNet, raw: Raw, buses: Buses, held: HeldVoltages) -> None:
    """Create the loads with their ZIP shares, and shunts for what such shares cannot hold.

    runpp applies the mean shares of a bus's loads to all its injections, so each load gets those of the bus.
    """
    records = raw["load"]
    if not len(records):
        return
    bus = buses.find(records)
    node, in_service = held.node[bus], buses.is_running(records, bus)
    own_generation = np.where(records["DGENF"] != 0, records["DGENP"] + 1j * records["DGENQ"], 0)
    raw.remarks.about(records, own_generation != 0, "the load's own generation (DGENP, DGENQ) is taken off it.")
    power = records["PL"] + 1j * records["QL"] - own_generation
    current, admittance = records["IP"] + 1j * records["IQ"], records["YP"] - 1j * records["YQ"]
    total = power + current + admittance

    group = np.where(in_service, node, len(held.node) + np.arange(len(records)))
    sgen_nodes = held.node[net.bus.index.get_indexer(net.sgen.bus)]
    has_shares = np.isnan(held.node_vm_pu[node]) & ~np.isin(node, sgen_nodes)
    shares: dict[str, np.ndarray] = {}
    differs = np.zeros(len(records), bool)
    for letter, part in (("p", np.real), ("q", np.imag)):
        of_total, of_current, of_admittance = (np.bincount(group, part(x))[group] for x in (total, current, admittance))
        i_percent, z_percent = np.array([of_current, of_admittance]) * 100 / np.where(of_total != 0, of_total, 1)
        has_shares &= (of_total != 0) | ((of_current == 0) & (of_admittance == 0))
        has_shares &= i_percent + z_percent <= 100 + SHARE_MARGIN_PERCENT
        differs |= ~np.isclose(part(total) * [i_percent, z_percent] / 100, part([current, admittance])).all(axis=0)
        z_percent = np.where(i_percent + z_percent > 100, z_percent - 2 * SHARE_MARGIN_PERCENT, z_percent)
        shares |= {f"const_i_{letter}_percent": i_percent, f"const_z_{letter}_percent": z_percent}
    remark = "runpp gives the loads of a bus one mix of power, current and admittance, here that of their sum."
    raw.remarks.about(records, has_shares & differs, remark)

    # Where shares cannot hold it, a current is half power and half admittance: right in value and slope at vm_pu.
    vm_pu = np.where(np.isnan(held.node_vm_pu[node]), buses.vm_pu[bus], held.node_vm_pu[node])
    load = np.where(has_shares, total, power + current * vm_pu / 2)
    shunt = np.where(has_shares, 0, admittance + current / vm_pu / 2)
    index = pp.create_loads(net, buses.number[bus], load.real, load.imag, in_service=in_service, controllable=False)
    columns = {name: np.where(has_shares, percent, 0.0) for name, percent in shares.items()}
    set_columns(
        net.load, index, columns | buses.bus_element_columns(records, "load") | {"source_row": number_rows(records)}
    )
    chosen = shunt != 0
    add_admittances(net, buses, records.where(chosen), shunt[chosen].conj(), in_service[chosen], "load")
    remark = "runpp's shares cannot hold this load, so its admittance, and half of its current, is in net.shunt."
    raw.remarks.about(records, chosen, remark)
