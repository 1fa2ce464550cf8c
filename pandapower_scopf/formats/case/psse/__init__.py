"""Read PSS/E RAW files of revisions 30 to 35, with their costs (.rop) and participation factors (.inl)."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.power_flow_options import (
    allow_for_zip_loads,
    find_start,
    start_flat_without_reactance,
    store_voltages,
)
from pandapower_scopf.formats.case.psse.buses import Buses
from pandapower_scopf.formats.case.psse.change_files import check_stands_alone
from pandapower_scopf.formats.case.psse.costs import add_costs
from pandapower_scopf.formats.case.psse.dc import add_dc_lines
from pandapower_scopf.formats.case.psse.lines import add_lines
from pandapower_scopf.formats.case.psse.loads import add_loads
from pandapower_scopf.formats.case.psse.machines import add_machines, add_statcoms
from pandapower_scopf.formats.case.psse.participation import add_participation
from pandapower_scopf.formats.case.psse.rates import add_rating_units
from pandapower_scopf.formats.case.psse.raw import read_raw
from pandapower_scopf.formats.case.psse.records import Remarks
from pandapower_scopf.formats.case.psse.shunts import add_shunts
from pandapower_scopf.formats.case.psse.transformers import add_three_winding, add_two_winding
from pandapower_scopf.formats.case.psse.unmodelled import check_unmodelled
from pandapower_scopf.formats.case.psse.voltages import HeldVoltages
from pandapower_scopf.formats.case.references import Reference, announce_imbalance, shape_references


def read_psse_net(
    path: Path, encoding: str | None, costs: Path | None, participation: Path | None, reference: Reference
) -> pandapowerNet:
    """Build the net of a RAW file. One warning lists all that is not read quite as PSS/E would."""
    remarks = Remarks(path)
    raw = read_raw(path, encoding, remarks)
    check_stands_alone(raw)
    check_unmodelled(raw)
    buses = Buses(raw)
    net = buses.create_net()
    add_lines(net, raw, buses)
    add_two_winding(net, raw, buses)
    trafo3w_voltages = add_three_winding(net, raw, buses)
    add_rating_units(net, raw)
    held = HeldVoltages(net, buses)
    machines = add_machines(net, raw, buses, held)
    add_statcoms(net, raw, buses, held)
    add_dc_lines(net, raw, buses, held)
    add_loads(net, raw, buses, held)
    add_shunts(net, raw, buses)
    if costs:
        add_costs(net, costs, encoding, machines, remarks)
    if participation:
        add_participation(net, participation, encoding, machines, remarks)
    say = partial(remarks.about, machines.records, machines.table == "ext_grid")
    shape_references(net, reference, bool(participation), machines.n_islands, say)
    start_flat_without_reactance(net)
    allow_for_zip_loads(net)
    if (solved := store_voltages(net, raw["bus"]["VM"], raw["bus"]["VA"], trafo3w_voltages)) is None:
        find_start(net, trafo3w_voltages)
    elif participation:
        announce_imbalance(solved, say)
    remarks.give()
    return net
