"""Checks the PSS/E RAW files in a folder and below it.

python benchmarks/psse_cases.py FOLDER              runpp against the stored voltages, and against pypowsybl's
python benchmarks/psse_cases.py FOLDER --opf        also the plain OPF of each file that has a .rop beside it
python benchmarks/psse_cases.py FOLDER --outages    only the SCOPF of each file with a .con, checked with runpp

PowerModels.jl and PowerModelsSecurityConstrained.jl have such files in their test/data folders.
pypowsybl is optional: pip install pypowsybl.
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_scopf import InputError, read_case, read_contingencies

LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU, POWER_TOLERANCE_MVA = 0.1, 1e-3, 0.01


def voltages_pu(net: pp.pandapowerNet) -> pd.Series:
    return net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))


def powsybl_voltages_pu(path: Path, net: pp.pandapowerNet, at_dispatch: bool) -> pd.Series | None:
    """Its own reading of the file, solved at the file's dispatch or at the net's."""
    import pypowsybl
    from pypowsybl import loadflow

    grid = pypowsybl.network.load(str(path))
    slack_bus = pd.concat([net.ext_grid.bus, net.gen.bus[net.gen.slack]]).iloc[0]
    ids = {name.replace(" ", ""): name for name in grid.get_generators().index}
    for unit in pd.concat([net.ext_grid.assign(p_mw=0.0), net.gen]).itertuples() if at_dispatch else ():
        target_kv = unit.vm_pu * net.bus.vn_kv[unit.bus]
        grid.update_generators(id=ids[f"B{unit.bus}-G{unit.source_id}"], target_p=unit.p_mw, target_v=target_kv)
    parameters = loadflow.Parameters(
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        distributed_slack=False,
        use_reactive_limits=False,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", "generatorsWithZeroMwTargetAreNotStarted": "false"},
    )
    if loadflow.run_ac(grid, parameters)[0].status != loadflow.ComponentStatus.CONVERGED:
        return None
    buses = grid.get_bus_breaker_view_buses().rename(lambda name: int(name.removeprefix("B")))
    va_degree = buses.v_angle - buses.v_angle[slack_bus] + net.res_bus.va_degree.get(slack_bus, 0.0)
    return buses.v_mag / net.bus.vn_kv * np.exp(1j * np.deg2rad(va_degree))


def power_flow_row(path: Path, net: pp.pandapowerNet, label: str, at_dispatch: bool = False) -> str:
    stored = voltages_pu(net)
    with contextlib.suppress(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
    other = powsybl_voltages_pu(path, net, at_dispatch) if importlib.util.find_spec("pypowsybl") else None
    if not net.converged:
        return f"| {label} | no power flow | {'none' if other is None else 'it finds one'} |"
    differences = [np.nan if given is None else (voltages_pu(net) - given).abs().max() for given in (stored, other)]
    return f"| {label} | {differences[0]:.0e} | {differences[1]:.0e} |"


def opf_rows(path: Path, net: pp.pandapowerNet, label: str) -> str:
    continuous = pp.runscopf(copy.deepcopy(net), [], flow_limit="power", discrete=False).cost
    stepped = pp.runscopf(copy.deepcopy(net), [], flow_limit="power").cost
    net.shunt["controllable"] = False
    fixed = pp.runscopf(net, [], flow_limit="power")
    fixed.apply(net)
    pp.reset_results(net)
    costs = f"cost {fixed.cost:,.2f} with fixed shunts, {continuous:,.2f} with continuous, {stepped:,.2f} in steps"
    return power_flow_row(path, net, f"{label}, at its optimum: {costs}", at_dispatch=True)


def keeps_limits(net: pp.pandapowerNet) -> bool:
    """After an outage, by runpp, with ratings in MVA."""
    try:
        pp.runpp(net, enforce_q_lims=True, distributed_slack=True, numba=False)
    except pp.LoadflowNotConverged:
        return False
    excess = [net.res_bus.vm_pu - net.bus.max_vm_nminus1_pu, net.bus.min_vm_nminus1_pu - net.res_bus.vm_pu]
    excess = [values / VM_TOLERANCE_PU for values in excess]
    line_mva = np.sqrt(3) * net.line.max_i_ka * net.bus.vn_kv[net.line.from_bus].to_numpy()
    for table, rating_mva, ends in (("line", line_mva, ("from", "to")), ("trafo", net.trafo.sn_mva, ("hv", "lv"))):
        for end in ends:
            percent = (
                np.hypot(net[f"res_{table}"][f"p_{end}_mw"], net[f"res_{table}"][f"q_{end}_mvar"]) / rating_mva * 100
            )
            excess.append((percent - net[table].max_loading_percent_nminus1) / LOADING_TOLERANCE_PERCENT)
    for table in ("gen", "ext_grid"):
        units = net[table][net[table].in_service & net.res_bus.vm_pu[net[table].bus].notna().to_numpy()]
        for column in ("p_mw", "q_mvar"):
            output = net[f"res_{table}"][column][units.index]
            excess += [
                values / POWER_TOLERANCE_MVA
                for values in (output - units[f"max_{column}"], units[f"min_{column}"] - output)
            ]
    return not any((values > 1).any() for values in excess)


def outage_row(path: Path, net: pp.pandapowerNet, label: str) -> str:
    outages, start = read_contingencies(path.with_suffix(".con"), net), time.process_time()
    options = {"distributed_slack": True, "enforce_p_lims": True, "flow_limit": "power", "on_insecure": "warn"}
    result = pp.runscopf(net, outages, n_jobs=1, **options)
    seconds, table = time.process_time() - start, result.contingencies
    is_secure = table.status == "secure"
    disputed = [name for name, secure in is_secure.items() if keeps_limits(result.net_after(name)) != secure]
    return (
        f"{label}: {is_secure.sum()} of {len(table)} outages secure at a cost of {result.cost:,.2f}, in {seconds:.0f} "
        f"CPU seconds. runpp disputes {len(disputed)} verdicts {disputed}. "
        f"Insecure: {table.cause[~is_secure].to_dict()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--opf", action="store_true")
    parser.add_argument("--outages", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if not arguments.outages:
        print("| file | from the stored voltages (pu) | from pypowsybl (pu) |\n| --- | ---: | ---: |")
    for path in sorted(path for path in arguments.folder.rglob("*") if path.suffix.lower() == ".raw"):
        label = str(path.relative_to(arguments.folder))
        try:
            net = read_case(path)
        except InputError as error:
            print(f"| {label} | {error} | |")
            continue
        if not arguments.outages:
            print(power_flow_row(path, copy.deepcopy(net), label), flush=True)
        if arguments.opf and path.with_suffix(".rop").exists():
            print(opf_rows(path, copy.deepcopy(net), label), flush=True)
        if arguments.outages and path.with_suffix(".con").exists():
            print(outage_row(path, net, label), flush=True)


if __name__ == "__main__":
    main()
