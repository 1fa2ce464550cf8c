"""The largest new plant or load at each bus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.members import check_index, is_number
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.units import rank_load_buses, unit_rows
from pandapower_scopf.capacity.baseline import Baseline
from pandapower_scopf.capacity.search import Capacity, find_largest_amount
from pandapower_scopf.capacity.setup import Setup, capacity_options, check_baseline, check_own_options, set_up
from pandapower_scopf.contingency import BASE_CASE, indices_of
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.arrays import mask_of, with_values
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.options import Mode
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.analysis import power_flow_seconds

COLUMNS = ("p_mw", "contingency", "element", "index", "quantity", "cause")
ROUNDS = 6  # about, for one bus


@sure_interrupts()
def hosting_capacity(
    net: pandapowerNet,
    buses: Any,
    contingencies: Any = "n-1",
    mode: Mode = "preventive",
    *,
    kind: Literal["sgen", "load"] = "sgen",
    q_per_p: float = 0.0,
    redispatch: bool = False,
    min_distribution_factor_percent: float = 3.0,
    **options: Any,
) -> pd.DataFrame:
    """Find the largest new sgen or load that each bus can take, on its own, with every listed outage secure.

    The slack takes the difference, and infeeds hold their angles. Controllable voltages, Q, taps and shunts help.

    Outages that fail at 0 MW stay in the study; a warning and the table's `attrs["set_aside"]` name them. The new power
    need not secure them, but it may break no limit that held, nor worsen a voltage that is outside by over 0.001 pu.

    Args:
        net: does not change.
        buses: indices of `net.bus`.
        contingencies: as for `runscopf`.
        mode: as for `runscopf`. The new unit takes no corrective action.
        kind: "sgen" or "load".
        q_per_p: the new unit's `q_mvar` per `p_mw`, as its own table signs them.
        redispatch: lets controllable units move their P, which they hold otherwise.
        min_distribution_factor_percent: a flow that is too high already stops the new power at 0 MW, unless less than
            this share of the new power adds to it.
        **options: those of `runscopf`, with tighter default tolerances.

    Returns:
        By bus: `p_mw`, the `contingency`, `element`, `index` and `quantity` that stop it, and the `cause`.
    """
    chosen = capacity_options("hosting_capacity", net, mode, options)
    check_own_options(redispatch, min_distribution_factor_percent)
    if kind not in ("sgen", "load"):
        raise InputError(f"kind must be 'sgen' or 'load', not {kind!r}.")
    if not (is_number(q_per_p) and np.isfinite(q_per_p)):
        raise InputError(f"q_per_p must be a finite number, not {q_per_p!r}.")
    if not (buses := list(dict.fromkeys(indices_of("buses", "bus", buses)))):
        raise InputError("buses is empty. Give some of net.bus.index.")
    for bus in buses:
        check_index(net, "bus", bus)
    listed, private = as_contingencies(net, contingencies), working_copy(net)
    rows = _add_idle_sgens(private, buses)
    setup, by_name = set_up(private, listed, chosen, {}, redispatch)
    grid = setup.period.grid
    new = unit_rows(grid.units, "sgen", rows)
    is_load = grid.units.is_load | mask_of(new, len(grid.units.bus)) & (kind == "load")
    grid = replace(grid, units=replace(grid.units, is_load=is_load))
    setup = replace(setup, period=replace(setup.period, grid=grid))

    per_mw = complex(1, q_per_p) * (1 if kind == "sgen" else -1)
    with Progress(chosen.progress) as bar, one_blas_thread():
        baseline = check_baseline(private, setup, by_name, min_distribution_factor_percent, bar)
        bar.heading = ""
        alone = replace(setup, options=replace(chosen, n_jobs=1)) if len(new) > 1 else setup
        seconds = ROUNDS * (0.03 + (len(listed) + 200) * power_flow_seconds(grid))
        workers = Workers(chosen.n_jobs if len(new) > 1 else 1, bar)
        found = workers.map("buses", _find_capacities, (alone, baseline, per_mw), new.tolist(), seconds)
    table = pd.DataFrame(found, pd.Index(buses, name="bus")).set_axis(COLUMNS, axis=1)
    table.attrs["set_aside"] = baseline.failing
    if len(short := table.index[~table.cause.isin(["limit", "collapse", "unbounded", "unsupplied"])]):
        warn(f"The search ended early at bus {some(short)}, which may take more. The column cause says why.")
    return table


def _find_capacities(context: tuple[Setup, Baseline, complex], units: Sequence[int]) -> list[Capacity]:
    return [_find_capacity(*context, unit) for unit in units]


def _find_capacity(setup: Setup, baseline: Baseline, per_mw: complex, unit: int) -> Capacity:
    """Find the capacity of one new unit, whose injection per MW is `per_mw`."""
    grid, bar = setup.period.grid, Progress(False)
    if not grid.intact.unit_on[unit]:
        return Capacity(0.0, cause="unsupplied")
    node = grid.intact.wiring.unit_node
    if grid.units.is_load[unit] and grid.units.zip_shares[node == node[unit]].any():
        setup = replace(setup, period=replace(setup.period, grid=_count_among_zip_loads(grid, unit)))
        try:
            baseline = setup.solve_baseline(100 * baseline.negligible_share, bar)
        except NotConverged:
            return Capacity(0.0, BASE_CASE)
    capacity, _ = find_largest_amount(setup, baseline, np.where(np.arange(len(node)) == unit, per_mw, 0), bar)
    return capacity


def _count_among_zip_loads(grid: Grid, unit: int) -> Grid:
    """Count the new load among its bus's loads, whose ZIP shares runpp averages even if it is at 0 MW."""
    loads = np.append(np.flatnonzero(grid.units.zip_rank >= 0), unit)
    ranks = rank_load_buses(grid.buses.index[grid.units.bus[loads]].tolist())
    return replace(grid, units=replace(grid.units, zip_rank=with_values(grid.units.zip_rank, loads, ranks)))


def _add_idle_sgens(net: pandapowerNet, buses: list[int]) -> list[int]:
    """Add an sgen at 0 MW to each bus, and return their indices.

    A new load is one too, with a negative P. Rows of net.load would change the ZIP shares at all these buses at once.
    """
    index = Table(net, "sgen").index.max(initial=-1) + 1 + np.arange(len(buses))
    columns = {"name": "new unit", "bus": buses, "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True}
    flags = dict.fromkeys(net.sgen.select_dtypes(bool).columns, False)
    new = pd.DataFrame(flags | columns, index)
    net["sgen"] = pd.concat([net.sgen, new]) if len(net.sgen) else new.reindex(columns=net.sgen.columns)
    return index.tolist()
