"""Read MATPOWER, PYPOWER and PSS/E cases as pandapower nets."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

from pandapower.auxiliary import pandapowerNet
from pypower.idx_bus import VA, VM

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.branches import add_branches
from pandapower_scopf.formats.case.buses import create_net_with_buses
from pandapower_scopf.formats.case.cost_rows import CostRows
from pandapower_scopf.formats.case.costs import add_costs, add_start_costs
from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.dclines import add_dclines
from pandapower_scopf.formats.case.loading import load_case
from pandapower_scopf.formats.case.power_flow_options import start_flat_without_reactance, store_voltages
from pandapower_scopf.formats.case.psse import read_psse_net
from pandapower_scopf.formats.case.ratings import state_missing_ratings
from pandapower_scopf.formats.case.references import Reference, announce_imbalance, shape_references
from pandapower_scopf.formats.case.units import add_units, states_shares
from pandapower_scopf.formats.case.voltage_control import find_voltage_control
from pandapower_scopf.formats.text import as_path, find_companion
from pandapower_scopf.run_record import records_its_reading

OTHER_FORMATS = {
    ".py": "is a program, and a file is never executed. Import it and pass its case dict.",
    ".sav": "is PSS/E's binary format. Save the case as a .raw file.",
    ".rawx": "is PSS/E's JSON format. Save the case as a .raw file.",
    **dict.fromkeys((".rop", ".inl"), "goes with a .raw file. Pass that, and this one is read from beside it."),
    **dict.fromkeys((".json", ".xlsx", ".csv", ".con"), "is not a case. read_case takes .m, .mat and .raw files."),
}


@records_its_reading
def read_case(
    path_or_ppc: str | os.PathLike[str] | Mapping[str, Any],
    *,
    encoding: str | None = None,
    costs: str | os.PathLike[str] | Literal[False] | None = None,
    participation: str | os.PathLike[str] | Literal[False] | None = None,
    reference: Reference = "auto",
) -> pandapowerNet:
    """Read a MATPOWER `.m` or `.mat` file, a PYPOWER dict or a PSS/E `.raw` file as a net with the same power flow.

    Ratings, ramps, participation factors and costs come along. The bus numbers become `net.bus.index`, and the
    `source_*` columns lead back to the case.

    Args:
        path_or_ppc: the file, which is never executed, or the dict, which is left as it was.
        encoding: the code page of a file that is not Unicode.
        costs: the `.rop` of a `.raw` file. By default it is the one of the same stem, if any. False reads none.
        participation: the same for the `.inl`.
        reference: the table of the reference machines: "ext_grid", or "gen" with `slack=True`. "auto" takes an
            ext_grid unless the case has participation factors with which a distributed slack would lose its output.
    """
    if not isinstance(reference, str) or reference not in get_args(Reference):
        raise InputError(f"reference must be 'auto', 'ext_grid' or 'gen', not {reference!r}.")
    source: Path | Mapping[str, Any]
    if isinstance(path_or_ppc, Mapping) and not isinstance(path_or_ppc, pandapowerNet):
        source = path_or_ppc
    else:
        source = as_path(path_or_ppc, "the path of a MATPOWER or PSS/E file, or a PYPOWER case dict")
        if problem := OTHER_FORMATS.get(source.suffix.lower()):
            raise InputError(f"{source.name} {problem}")
        if source.suffix.lower() == ".raw":
            companions = find_companion(source, costs, ".rop"), find_companion(source, participation, ".inl")
            return state_missing_ratings(read_psse_net(source, encoding, *companions, reference))
    if costs is not None or participation is not None:
        raise InputError("costs and participation go with a PSS/E .raw file. A MATPOWER case holds its own.")
    return state_missing_ratings(_build_matpower_net(load_case(source, encoding), reference))


def _build_matpower_net(case: MatpowerCase, reference: Reference) -> pandapowerNet:
    """Build the net from a case's checked matrices."""
    control, costs = find_voltage_control(case), CostRows()
    net = create_net_with_buses(case)
    add_branches(net, case)
    units = add_units(net, case, control)
    add_costs(costs, case, "gencost", units)
    add_start_costs(net, case, units)
    add_costs(costs, case, "dclinecost", add_dclines(net, case, control))
    costs.write(net)
    say, is_weighted = partial(case.warn, "gen", control.gen_is_slack), states_shares(case, control)
    shape_references(net, reference, is_weighted, control.n_islands, say)
    start_flat_without_reactance(net)
    solved = store_voltages(net, case["bus"][:, VM], case["bus"][:, VA])
    if is_weighted and solved is not None:
        announce_imbalance(solved, say)
    return net
