"""An outage, written into a net by the documented rules and by none of the package's code."""

import copy

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from pandapower_scopf import Contingency
from verification.oracle.limits import column

LOAD_TABLES = ("load", "motor", "ward", "xward", "asymmetric_load")


def load_mw(net):
    """The load in service at each bus, at nominal voltage."""
    motor = [column(net.motor, name) for name in ("pn_mech_mw", "loading_percent", "scaling", "efficiency_percent")]
    amounts = [column(net.load, "p_mw") * column(net.load, "scaling"), np.prod(motor[:3], axis=0) / motor[3]]
    phases = sum(column(net.asymmetric_load, f"p_{phase}_mw") for phase in "abc")
    amounts += [column(net.ward, "ps_mw"), column(net.xward, "ps_mw"), phases * column(net.asymmetric_load, "scaling")]
    total = dict.fromkeys(net.bus.index, 0.0)
    for name, p_mw in zip(LOAD_TABLES, amounts, strict=True):
        for bus, value, on in zip(net[name].bus, p_mw, net[name].in_service, strict=True):
            total[bus] += max(value, 0) * on
    return pd.Series(total)


def served_load_mw(solved):
    return load_mw(solved)[solved.res_bus.vm_pu.notna()].sum()


def _parts(net):
    return [sorted(part) for part in nx.connected_components(create_nxgraph(net, include_dclines=False))]


def most_injection_mw(net, buses):
    """With every unit on these buses at the end of its range that supplies most."""
    total = -load_mw(net)[buses].sum() + 0.0
    for name, sign in (("gen", 1), ("sgen", 1), ("storage", -1), ("load", -1)):
        rows = net[name][net[name].in_service & net[name].bus.isin(buses)]
        present = column(rows, "p_mw") * column(rows, "scaling")
        end = column(rows, "max_p_mw" if sign > 0 else "min_p_mw", default=sign * np.inf)
        most = np.where(column(rows, "controllable", default=name == "gen") > 0, end, present)
        if name == "gen":
            most = np.where(np.isnan(capacity := column(rows, "max_p_mw", "sn_mva")), most, capacity)
        total += sign * most.sum() + (present.sum() if name == "load" else 0)
    lines = net.dcline[net.dcline.in_service]
    return np.inf if (lines.from_bus.isin(buses) | lines.to_bus.isin(buses)).any() else total


def with_outage(net, contingency, distributed_slack=False, switchings=()):
    """A copy without the contingency's elements, and with the slack where the documented rules put it."""
    after = copy.deepcopy(net)
    for name, rows in contingency.elements.items():
        for row in rows:
            if contingency.one_circuit and name in ("line", "trafo") and after[name].at[row, "parallel"] > 1:
                after[name].at[row, "parallel"] -= 1
            else:
                after[name].at[row, "closed" if name == "switch" else "in_service"] = False
    for name, row, state, closes in switchings:
        after[name].at[row, state] = bool(closes)
    for change in getattr(contingency, "changes", ()):  # the benchmarks also check revisions without them
        _change(after, change)
    parts, load, live = _parts(after), load_mw(after), set()

    def slacks(part):
        gens = after.gen[after.gen.slack]
        tables = {"ext_grid": after.ext_grid, "gen": gens}
        return [(name, i) for name, rows in tables.items() for i in rows.index[rows.in_service & rows.bus.isin(part)]]

    for island in _parts(net):
        own = [part for part in parts if not set(part).isdisjoint(island)]
        if not own or not (net.ext_grid.bus.isin(island).any() or net.gen.bus[net.gen.slack].isin(island).any()):
            continue
        main = max(own, key=lambda part: (len(part), load[part].sum(), bool(slacks(part))))
        gens = after.gen[after.gen.in_service & after.gen.bus.isin(main)]
        capacity = column(gens, "max_p_mw", "sn_mva", default=0)
        if not slacks(main) and capacity.any() and most_injection_mw(after, main) >= 0:
            after.gen.loc[gens.index[capacity.argmax()], ["slack", "max_p_mw"]] = True, capacity.max()
        for part in own:
            if part is not main and slacks(main) and (distributed_slack or not load[part].any()):
                for name, row in slacks(part):
                    after[name].at[row, "in_service"] = False
            if slacks(part):
                live.update(part)
    # runpp would feed a dcline's live end, and search for islands through a bus that is out of service.
    for name in ("dcline", "impedance", "tcsc"):
        after[name]["in_service"] &= after[name].from_bus.isin(live) & after[name].to_bus.isin(live)
    on = after.bus.index[after.bus.in_service]
    opened = after.switch[(after.switch.et == "t") & ~after.switch.closed]
    for bus in (after.trafo.hv_bus, after.trafo.lv_bus):  # an open switch parts it from that bus, and leaves it live
        parted = opened.element[opened.bus.to_numpy() == bus[opened.element].to_numpy()]
        after.trafo["in_service"] &= bus.isin(on) | bus.index.isin(parted)
    after.xward["in_service"] &= after.xward.bus.isin(live)
    if after.user_pf_options.get("init") == "results":
        if len(switchings):  # the results have nothing for a bus that a closing brings to life
            _start_revived(after)
        _start_loose_ends(after, contingency.elements.get("bus", []))
    return after if live else None


def _change(net, change):
    rows = [(name, i) for name, own in change.elements.items() for i in own if net[name].in_service[i]]
    setpoints = np.array([net[name].p_mw[i] * net[name].scaling[i] for name, i in rows])
    p_mw = np.array([net.res_gen.p_mw[i] if name == "gen" else np.nan for name, i in rows])  # with its share of a slack
    p_mw = np.where(np.isnan(p_mw), setpoints, p_mw)
    moves = [column(net[name].loc[[i]], "controllable", default=name == "gen")[0] > 0 for name, i in rows]
    size = np.array([column(net[name].loc[[i]], "max_p_mw")[0] for name, i in rows]) if any(moves) else np.abs(p_mw)
    share = size / size.sum() if size.sum() > 0 else np.full(len(rows), 1 / len(rows))
    for (name, i), before, part, is_controllable in zip(rows, p_mw, share, moves, strict=True):
        if change.by_percent is not None:
            after = before * (1 + change.by_percent / 100)
        else:
            after = change.to_mw * part if change.by_mw is None else before + change.by_mw * part
            after = after if name == "storage" or change.by_mw is None else max(after, min(before, 0))
        if name == "gen":
            move_gen(net, i, after - before)
        else:
            follows = name == "load" and (change.by_percent is not None or not is_controllable)
            net[name].at[i, "q_mvar"] *= net[name].scaling[i] * (after / before if follows and before else 1)
            net[name].loc[i, ["p_mw", "scaling"]] = after, 1.0


def move_gen(net, row, by_mw):
    """runpp reads a capability curve at `p_mw`, and the scaling may hold the shift of a distributed slack."""
    net.gen[["p_mw", "scaling"]] = net.gen[["p_mw", "scaling"]].astype(float)
    p_mw, scaling = net.gen.p_mw[row], net.gen.scaling[row]
    moved_mw = p_mw + by_mw or 1e-9
    net.gen.loc[row, ["p_mw", "scaling"]] = moved_mw, (p_mw * scaling + by_mw) / moved_mw


def _start_revived(net):
    graph, known = create_nxgraph(net), set(net.res_bus.index[net.res_bus.vm_pu.notna()])
    for bus, path in nx.multi_source_dijkstra_path(graph, known.intersection(graph), weight=lambda *_: 1).items():
        if bus not in known:
            net.res_bus.loc[bus, ["vm_pu", "va_degree"]] = net.res_bus.loc[path[0], ["vm_pu", "va_degree"]]


def _start_loose_ends(net, lost):
    """runpp would start a line's end on a lost bus at zero degrees, whatever the results say."""
    for side in ("from_bus", "to_bus"):
        for line, bus in net.line[side][net.line[side].isin(lost)].items():
            own = net.bus.index.max() + 1
            net.bus.loc[own, ["name", "vn_kv"]] = "loose end", net.bus.vn_kv[bus]
            net.bus["in_service"] = net.bus.in_service.ne(False)
            net.res_bus.loc[own], net.line.at[line, side] = net.res_bus.loc[bus], own
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == line) & (net.switch.bus == bus), "bus"] = own


def single_outages(net, *elements):
    return [
        Contingency(f"{name} {index}", {name: [index]}, one_circuit=True)
        for name in elements
        for index in net[name].index[net[name]["closed" if name == "switch" else "in_service"]]
    ]
