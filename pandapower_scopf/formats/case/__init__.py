"""MATPOWER and PYPOWER cases as pandapower nets."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.branches import add_branches
from pandapower_scopf.formats.case.buses import net_with_buses
from pandapower_scopf.formats.case.costs import add_costs
from pandapower_scopf.formats.case.dclines import add_dclines
from pandapower_scopf.formats.case.loading import load_case
from pandapower_scopf.formats.case.units import add_units
from pandapower_scopf.formats.case.voltage_control import voltage_control


def read_case(path_or_ppc: str | os.PathLike[str] | Mapping[str, Any], *, encoding: str | None = None) -> pandapowerNet:
    """A MATPOWER `.m` or `.mat` file, or a PYPOWER case dict, as a net with the same power flow.

    Ratings, ramps, participation factors and costs come along. The bus numbers become `net.bus.index`, and the
    `source_*` columns lead back to the case. A file is never executed, and a dict is left as it was.
    `encoding` names the code page of a file that is not Unicode.
    """
    case = load_case(path_or_ppc, encoding)
    control = voltage_control(case)
    net = net_with_buses(case)
    add_branches(net, case)
    add_costs(net, case, "gencost", add_units(net, case, control))
    add_costs(net, case, "dclinecost", add_dclines(net, case, control))
    return net
