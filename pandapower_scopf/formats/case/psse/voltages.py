"""Keep one voltage setpoint for each bus, or group of buses tied by switches, as runpp needs."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.buses import Buses
from pandapower_scopf.formats.case.slacks import label_parts


class HeldVoltages:
    """The node of each bus, and the setpoint of each node so far, or NaN."""

    def __init__(self, net: pandapowerNet, buses: Buses) -> None:
        ties = net.switch[(net.switch.et == "b") & net.switch.closed]
        ends = np.array([net.bus.index.get_indexer(ties[column]) for column in ("bus", "element")])
        self.node = label_parts(ends, len(buses.number))
        self.node_vm_pu = np.full(len(self.node), np.nan)

    def hold(self, bus: np.ndarray, vm_pu: np.ndarray, regulates: np.ndarray) -> np.ndarray:
        """Return the setpoints to use: the first one given for each bus, in this or an earlier call."""
        node = self.node[bus]
        new = np.flatnonzero(regulates & np.isnan(self.node_vm_pu[node]))
        first = new[np.unique(node[new], return_index=True)[1]]
        self.node_vm_pu[node[first]] = vm_pu[first]
        return np.where(np.isnan(self.node_vm_pu[node]), vm_pu, self.node_vm_pu[node])
