"""pandapower's own power flow, with limits read straight from the tables."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd

SIDES = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def power_flow(net, enforce_q_lims=True, distributed_slack=False, **options):
    """Whether runpp converges."""
    options |= {"enforce_q_lims": enforce_q_lims, "distributed_slack": distributed_slack}
    # Compiling pays on large grids alone. Under a distributed slack, the compiled Jacobian can overrun its buffer.
    options["numba"] = len(net.bus) > 2000 and not distributed_slack
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.runpp(net, lightsim2grid=False, **options)
    except pp.LoadflowNotConverged:
        return False
    return True


def column(table, *names, default=np.nan):
    """Row by row, the first of these columns that holds a number."""
    values = np.full(len(table), float(default))
    for name in reversed(names):
        if name in table:
            given = table[name].to_numpy(float, na_value=np.nan)
            values = np.where(np.isnan(given), values, given)
    return values


def limits_of(net, name, quantity):
    """A unit table's lower and upper limits, with capability curves read at each `p_mw`."""
    table = net[name]
    limits = [column(table, f"{end}_{quantity}") for end in ("min", "max")]
    if quantity == "q_mvar" and "q_capability_characteristic" in net:
        for row in np.flatnonzero(column(table, "reactive_capability_curve") > 0):
            points = net.q_capability_curve_table
            points = points[points.id_q_capability_curve == table.id_q_capability_characteristic.iloc[row]]
            for limit, end in zip(limits, ("min", "max"), strict=True):
                limit[row] = np.interp(table.p_mw.iloc[row], points.p_mw, points[f"q_{end}_mvar"])
    return limits


def power_tolerance_mw(net):
    """1e-5 of the solver's base power, which is 100 MVA unless a test's net says otherwise."""
    return 1e-5 * net.get("solver_base_mva", 100)


def energised(net, name):
    buses = net.bus.index.get_indexer(net[name].bus)
    return net[name].in_service.to_numpy(bool) & ~np.isnan(net.res_bus.vm_pu.to_numpy()[buses])


def loading_percent(net, name, flow_limit="current"):
    table, result = net[name], net[f"res_{name}"]
    # runpp gives an impedance no loading, nor a trafo3w that has one of its buses out of service.
    if flow_limit == "current" and name != "impedance" and not (name == "trafo3w" and result.loading_percent.hasnans):
        return result.loading_percent
    ends = []
    for side in SIDES[name]:
        s_mva = np.hypot(result[f"p_{side}_mw"], result[f"q_{side}_mvar"])
        kv = net.bus.vn_kv[table[f"{side}_bus"]].to_numpy()
        if name == "line":
            rating_mva = np.sqrt(3) * kv * table.max_i_ka * table.df * table.parallel
        elif name == "trafo":
            rating_mva = table.sn_mva * table.df * table.parallel
        else:
            rating_mva = table["sn_mva" if name == "impedance" else f"sn_{side}_mva"]
        if flow_limit == "current":
            s_mva = np.sqrt(3) * (table[f"vn_{side}_kv"] if name == "trafo3w" else kv) * result[f"i_{side}_ka"]
        ends.append(100 * s_mva / rating_mva)
    return pd.concat(ends, axis=1).max(axis=1)


def interface_flows(net):
    flows = pd.Series(0.0, net.interface.index)
    for own, name, index, side in net.interface_branch.to_numpy():
        flows[own] += np.nan_to_num(net[f"res_{name}"].at[index, f"p_{side}_mw"])
    return flows.where(net.interface.in_service).to_numpy()


def constraint_values(net):
    values = pd.Series(0.0, net.constraint.index)
    for own, name, index, quantity, weight in net.constraint_term.to_numpy():
        values[own] += weight * np.nan_to_num(net[f"res_{name}"].at[index, quantity])
    return values.where(net.constraint.in_service).to_numpy()


def broken_steps(base, after, vm_tolerance_pu=1e-3):
    """As `broken_limits`, for two solved nets. Nobody may have acted in `after`."""
    rise = after.res_bus.vm_pu.reindex(base.bus.index) - base.res_bus.vm_pu
    return {
        ("bus", bus, quantity): step[bus]
        for quantity, step in (("vm_drop_pu", -rise), ("vm_rise_pu", rise))
        for bus in step.index[step > column(base.bus, f"max_{quantity}") + vm_tolerance_pu]
    }


def limited_quantities(net, stage, enforce_q_lims=True, distributed_slack=False, flow_limit="current"):
    """(element, quantity, values, lower, upper) of a solved net. `stage` is "base", "outage" or "short_term"."""
    loading_columns = {
        "base": ["max_loading_percent"],
        "outage": ["max_loading_percent_nminus1", "max_loading_nminus1_percent", "max_loading_percent"],
        "short_term": ["max_loading_percent_short_term"],
    }[stage]
    for name in SIDES:
        if len(net[name]):
            has_default = name == "impedance" or np.isnan(column(net[name], "max_loading_percent")).all()
            default = 100.0 if has_default and stage != "short_term" else np.inf
            upper = column(net[name], *loading_columns, default=default)
            loading = loading_percent(net, name, flow_limit).to_numpy()
            yield name, "loading_percent", loading, -np.inf, np.where(upper == 0, np.inf, upper)
    if stage == "short_term":
        return
    if len(net.get("interface", ())):
        names = ["{}_p_nminus1_mw", "{}_p_mw"] if stage == "outage" else ["{}_p_mw"]
        limits = (column(net.interface, *(name.format(end) for name in names)) for end in ("min", "max"))
        yield "interface", "p_mw", interface_flows(net), *limits
    if stage == "base" and len(net.get("constraint", ())):
        yield "constraint", "value", constraint_values(net), *limits_of(net, "constraint", "value")
    vm_columns = ["{}_vm_nminus1_pu", "{}_vm_pu"] if stage == "outage" else ["{}_vm_pu"]
    lower, upper = (
        column(net.bus, *(name.format(end) for name in vm_columns), default=usual if unstated else np.nan)
        for end, usual in (("min", 0.9), ("max", 1.1))
        for unstated in [np.isnan(column(net.bus, f"{end}_vm_pu")).all()]
    )
    yield "bus", "vm_pu", column(net.res_bus, "vm_pu"), lower, upper
    if stage == "base" and "max_va_diff_degree" in net.line:
        start, end = (net.res_bus.va_degree[net.line[f"{side}_bus"]].to_numpy() for side in SIDES["line"])
        opened = net.switch.element[(net.switch.et == "l") & ~net.switch.closed]
        across = np.where(net.line.in_service & ~net.line.index.isin(opened), (start - end + 180) % 360 - 180, np.nan)
        yield "line", "va_diff_degree", across, *limits_of(net, "line", "va_diff_degree")
    for name in ("ext_grid", "gen"):
        table, is_slack = net[name], column(net[name], "slack", default=True) > 0
        balances = column(table, "slack_weight") != 0 if distributed_slack else is_slack
        for quantity, counts in (("p_mw", balances), ("q_mvar", is_slack & enforce_q_lims)):
            values = np.where(counts & energised(net, name), column(net[f"res_{name}"], quantity), np.nan)
            yield name, quantity, values, *limits_of(net, name, quantity)


def broken_limits(net, stage="outage", loading_tolerance_percent=0.1, vm_tolerance_pu=1e-3, **options):
    """(element, index, quantity) to value, for each limit that a solved net breaks."""
    margins = dict.fromkeys(("p_mw", "q_mvar", "value"), power_tolerance_mw(net))
    margins |= {"loading_percent": loading_tolerance_percent, "vm_pu": vm_tolerance_pu, "va_diff_degree": 1e-3}
    return {
        (element, net[element].index[row], quantity): values[row]
        for element, quantity, values, lower, upper in limited_quantities(net, stage, **options)
        for row in np.flatnonzero((values > upper + margins[quantity]) | (values < lower - margins[quantity]))
    }


def assert_within_ranges(solved, with_q):
    """Controllable units keep their P and Q ranges, and taps and shunts theirs."""
    for name in ("gen", "sgen", "load", "storage", "ext_grid"):
        table, margin = solved[name], power_tolerance_mw(solved)
        movable = (column(table, "controllable", default=name == "gen") > 0) | (name == "ext_grid")
        for quantity in ("p_mw", "q_mvar") if with_q else ("p_mw",):
            values = column(solved[f"res_{name}"] if name in ("gen", "ext_grid") else table, quantity)
            values[~(movable & energised(solved, name))] = np.nan
            lower, upper = limits_of(solved, name, quantity)
            if name == "gen" and quantity == "q_mvar":  # runpp splits a bus's Q by ranges that it has widened
                margin += max(solved.user_pf_options.get(option, 0) for option in ("delta", "delta_q"))
            assert not ((values > upper + margin) | (values < lower - margin)).any(), (name, quantity, values)
    for name in ("trafo", "trafo3w", "shunt"):
        table = solved[name][column(solved[name], "controllable", default=0).astype(bool)]
        if name == "shunt":
            assert table.step.between(0, table.max_step).all()
        else:
            assert table.tap_pos.between(table.tap_min, table.tap_max).all()
