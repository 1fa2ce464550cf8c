"""An independent check of a result, by runpp and the limits in the net's tables."""

import warnings

import numpy as np
import pandapower as pp
from joblib import Parallel, delayed

RATED = ("line", "trafo", "trafo3w")
POWER_TOLERANCE_MW = 1e-3


def first_given(table, *columns):
    """By row. `read_case` leaves the limits after an outage NaN, and the normal ones then hold."""
    return table.reindex(columns=columns).astype(float).bfill(axis=1).iloc[:, 0]


def loading_limit(table, acted):
    """Before any action, the short-term limit holds too."""
    short_term = np.nan if acted else table.get("max_loading_percent_short_term", np.nan)
    return np.fmin(first_given(table, "max_loading_percent_nminus1", "max_loading_percent"), short_term)


def runpp_status(net, distributed_slack, acted=False):
    """'within', 'violated' or 'diverged', from pandapower's own results and the limits in the tables."""
    warnings.simplefilter("ignore")
    try:
        # Under a distributed slack, pandapower's compiled Jacobian overruns its buffer once most gens have turned PQ.
        pp.runpp(net, enforce_q_lims=True, distributed_slack=distributed_slack, numba=not distributed_slack)
    except pp.LoadflowNotConverged:
        return "diverged"
    broken = [
        net[f"res_{name}"].loading_percent > loading_limit(net[name], acted) + 0.1 for name in RATED if len(net[name])
    ]
    for side in ("from", "to"):
        vn_kv = net.bus.vn_kv[net.impedance[f"{side}_bus"]].to_numpy()
        loading = 100 * np.sqrt(3) * net.res_impedance[f"i_{side}_ka"] * vn_kv / net.impedance.sn_mva
        broken.append(loading > loading_limit(net.impedance, acted) + 0.1)
    vm_pu = net.res_bus.vm_pu
    lowest, highest = (first_given(net.bus, f"{end}_vm_nminus1_pu", f"{end}_vm_pu") for end in ("min", "max"))
    broken += [vm_pu > highest + 1e-3, vm_pu < lowest - 1e-3]
    for name in ("gen", "ext_grid"):
        units, result = net[name], net[f"res_{name}"]
        running = units.in_service & units.bus.map(vm_pu).notna()  # one that the outage cuts off has tripped
        for quantity in ("p_mw", "q_mvar"):
            room = np.minimum(units[f"max_{quantity}"] - result[quantity], result[quantity] - units[f"min_{quantity}"])
            broken.append(running & (room < -POWER_TOLERANCE_MW))
    return "violated" if any(each.any() for each in broken) else "within"


def confirm(result, distributed_slack=False, others=200, n_jobs=-1):
    """runpp on every binding, insecure and diverged outage and on random others. Returns the disagreements."""
    table = result.contingencies
    special = table.binding | table.status.isin(["insecure", "diverged"])
    rest = table.index[~special]
    names = [*table.index[special], *np.random.default_rng(0).choice(rest, min(others, len(rest)), replace=False)]
    expected = {"secure": "within", "corrected": "within", "insecure": "violated", "diverged": "diverged"}
    checks = (
        delayed(runpp_status)(result.net_after(name), distributed_slack, table.status[name] == "corrected")
        for name in names
    )
    found = dict(zip(names, Parallel(n_jobs, batch_size=1, max_nbytes=None)(checks), strict=True))
    wrong = {
        name: (table.status[name], status) for name, status in found.items() if status != expected[table.status[name]]
    }
    print(f"runpp confirms {len(names) - len(wrong)} of {len(names)} statuses", wrong or "")
    return wrong
