"""Resupply after every line outage of two MV grids, beside a plain enumeration of single ties with runpp."""

import argparse
import copy
import time

import networkx as nx
import pandapower as pp
import pandapower.networks
import simbench
from harness import introduce
from pandapower.topology import create_nxgraph

import pandapower_scopf as scopf

GRIDS = ("mv_oberrhein", "1-MV-semiurb--0-sw")


def load(name):
    """The open switches are the ties."""
    net = pandapower.networks.mv_oberrhein() if name == "mv_oberrhein" else simbench.get_simbench_net(name)
    net.pop("profiles", None)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.switch["switchable"] = ~net.switch.closed
    return net


def supplies_all(net):
    return net.res_bus.vm_pu[net.load.bus].notna().all()


def is_secure(net):
    try:
        pp.runpp(net, enforce_q_lims=True)
    except pp.LoadflowNotConverged:
        return False
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return supplies_all(net) and loading <= 100.1 and net.res_bus.vm_pu.dropna().between(0.899, 1.101).all()


def n_loops(net):
    graph = create_nxgraph(net)
    graph.add_edges_from(("source", bus) for bus in net.ext_grid.bus)
    return graph.number_of_edges() - graph.number_of_nodes() + nx.number_connected_components(graph)


def enumerated(net, keep_radial):
    """The outages that cut off load, and those that one tie mends. It stops at the first tie that does."""
    net, cutting, mended = copy.deepcopy(net), set(), set()
    for line in net.line.index:
        net.line.at[line, "in_service"] = False
        if not is_secure(net) and not supplies_all(net):
            cutting.add(f"line {line}")
            loops = n_loops(net) if keep_radial else None
            for tie in net.switch.index[net.switch.switchable]:
                net.switch.at[tie, "closed"] = True
                works = is_secure(net) and not (keep_radial and n_loops(net) > loops)
                net.switch.at[tie, "closed"] = False
                if works:
                    mended.add(f"line {line}")
                    break
        net.line.at[line, "in_service"] = True
    return cutting, mended


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=GRIDS, help="mv_oberrhein or SimBench codes")
    arguments = parser.parse_args()
    introduce()
    options = {"mode": "corrective", "max_lost_load_mw": 0, "on_insecure": "set_aside", "n_jobs": 1}
    for name in arguments.grids:
        net = load(name)
        outages = {"line": net.line.index.tolist()}
        is_secure(copy.deepcopy(net))  # both sides load or compile their kernels once
        scopf.runscopf(net, outages, **options)
        for keep_radial in (True, False):
            result, ours_s = timed(scopf.runscopf, net, outages, keep_radial=keep_radial, **options)
            (cutting, mended), theirs_s = timed(enumerated, net, keep_radial)
            ours = cutting.intersection(result.contingencies.query("status == 'corrected'").index)
            confirmed = sum(is_secure(result.net_after(outage)) for outage in ours)
            print(
                f"{name}, keep_radial={keep_radial}: {len(cutting)} of {len(net.line)} outages cut off load.",
                f"We resupply {len(ours)} in {ours_s:.2f} CPU s, and runpp confirms {confirmed}.",
                f"Enumeration resupplies {len(mended)} in {theirs_s:.1f} s, {theirs_s / ours_s:.1f} times as long.",
                f"Missed: {sorted(mended - ours)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
