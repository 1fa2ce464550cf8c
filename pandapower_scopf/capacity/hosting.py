"""The largest new plant or load at each bus, on its own or together with the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.members import check_index, is_number
from pandapower_scopf.adapter.table import Table, each_warning_once, some, warn
from pandapower_scopf.adapter.units import rank_load_buses, unit_rows
from pandapower_scopf.capacity.cases import Case, Least, Variants, check_cases, find_least, list_failing
from pandapower_scopf.capacity.joint import Applicants, Rule
from pandapower_scopf.capacity.search import Capacity, find_largest_amount
from pandapower_scopf.capacity.setup import Setup, capacity_options, check_own_options, set_up
from pandapower_scopf.contingency import BASE_CASE, indices_of
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.arrays import Array, mask_of, with_values
from pandapower_scopf.options import Mode, Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress

COLUMNS = ("p_mw", "contingency", "element", "index", "quantity", "cause")
FINAL_CAUSES = ("limit", "collapse", "unbounded", "unsupplied", "request")


class NewUnits(NamedTuple):
    """What is to be connected."""

    buses: list[int]
    is_load: bool
    per_mw: complex  # the injection, with Q as the imaginary part
    is_curtailable: bool
    is_joint: bool


@sure_interrupts()
@each_warning_once()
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
    scenarios: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    joint: Rule | None = None,
    curtailable: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Find the largest new sgen or load that each bus can take, with every listed outage secure.

    The slack takes the difference, and infeeds hold their angles. Controllable voltages, Q, taps and shunts help.

    Outages that fail at 0 MW stay in the study; a warning and the table's `attrs["set_aside"]` name them. The new power
    need not secure them, but it may break no limit that held, nor worsen a voltage that is outside by over 0.001 pu.

    Args:
        net: does not change.
        buses: indices of `net.bus`, or `{bus: requested_mw}` for a `joint` capacity.
        contingencies: as for `runscopf`.
        mode: as for `runscopf`.
        kind: "sgen" or "load".
        q_per_p: the new unit's `q_mvar` per `p_mw`, as its own table signs them.
        redispatch: lets controllable units move their P, which they hold otherwise.
        min_distribution_factor_percent: a flow that is too high already stops the new power at 0 MW, unless less than
            this share of the new power adds to it.
        scenarios: as for `runscopf_scenarios`. The capacity holds in each, with controls of its own.
        joint: connects all requests at once. "max" finds the largest sum, "pro_rata" the largest common share, and
            "queue" gives each in turn what the earlier ones leave. `None` studies each bus on its own.
        curtailable: the new unit's P may be lowered after an outage, so only the short-term limits hold before that.
            Otherwise it takes no corrective action.
        **options: those of `runscopf`, with tighter default tolerances.

    Returns:
        By bus: `p_mw`, the `contingency`, `element`, `index` and `quantity` that stop it, and the `cause`. Scenarios
            add the `scenario` that stops it, and a joint capacity adds `requested_mw`.
    """
    chosen = capacity_options("hosting_capacity", net, mode, options)
    check_own_options(redispatch, min_distribution_factor_percent)
    _check_new_unit(kind, q_per_p, curtailable)
    requested_mw = _read_requests(net, buses, joint)
    variants = Variants(net, scenarios, contingencies)
    per_mw = complex(1, q_per_p) * (1 if kind == "sgen" else -1)
    new = NewUnits(list(requested_mw.index), kind == "load", per_mw, bool(curtailable), joint is not None)
    if curtailable and chosen.mode == "preventive":  # the curtailment is then the only action
        chosen = replace(chosen, mode="corrective", corrective_time_min=0.0, max_switchings=0)
    nets, setups, units = _set_up_cases(variants, new, chosen, redispatch)

    with Progress(chosen.progress) as bar, one_blas_thread():
        cases = check_cases(variants, nets, setups, min_distribution_factor_percent, bar)
        bar.heading = ""
        if joint:
            found = _connect_jointly(cases, units, requested_mw.to_numpy(), per_mw, joint, bar)
        else:
            found = _connect_singly(cases, units, per_mw, bar)
    table = pd.DataFrame([each.capacity for each in found], requested_mw.index).set_axis(COLUMNS, axis=1)
    if scenarios is not None:
        is_stopped = ~table.cause.isin(["request", "unbounded"])
        table["scenario"] = pd.Series([variants.names[each.case] for each in found], table.index, object).where(
            is_stopped, ""
        )
    if joint:
        table["requested_mw"] = requested_mw
    table.attrs["set_aside"] = list_failing(cases)
    if len(short := table.index[~table.cause.isin(FINAL_CAUSES)]):
        warn(f"The search ended early at bus {some(short)}, which may take more. The column cause says why.")
    return table


def _check_new_unit(kind: Any, q_per_p: Any, curtailable: Any) -> None:
    if kind not in ("sgen", "load"):
        raise InputError(f"kind must be 'sgen' or 'load', not {kind!r}.")
    if not (is_number(q_per_p) and np.isfinite(q_per_p)):
        raise InputError(f"q_per_p must be a finite number, not {q_per_p!r}.")
    if not isinstance(curtailable, bool | np.bool_):
        raise InputError(f"curtailable must be True or False, not {curtailable!r}.")


def _read_requests(net: pandapowerNet, given: Any, joint: Any) -> pd.Series:
    """Return the requested MW by bus, which are infinite where just the buses are given."""
    if not (joint is None or (isinstance(joint, str) and joint in get_args(Rule))):
        raise InputError(f"joint must be 'max', 'pro_rata', 'queue' or None, not {joint!r}.")
    # Without `joint`, a Series is a column of buses, such as `net.load.bus`.
    has_requests = isinstance(given, Mapping) or (isinstance(given, pd.Series) and joint is not None)
    if joint and not has_requests:
        raise InputError(f"joint={joint!r} needs the requests, as a dict such as {{bus: requested_mw}}.")
    buses = indices_of("buses", "bus", list(given.keys()) if has_requests else given)
    if not len(buses):
        raise InputError("buses is empty. Give some of net.bus.index.")
    if has_requests and len(set(given.keys())) < len(given):
        raise InputError("A bus has two requests. Give their sum.")
    for bus in buses:
        check_index(net, "bus", bus)
        if has_requests and not (is_number(given[bus]) and 0 <= given[bus] < np.inf):
            raise InputError(f"The request at bus {bus} must be a finite number of 0 MW or more, not {given[bus]!r}.")
    return pd.Series({bus: given[bus] if has_requests else np.inf for bus in buses}, dtype=float).rename_axis("bus")


def _set_up_cases(
    variants: Variants, new: NewUnits, options: Options, redispatch: bool
) -> tuple[list[pandapowerNet], list[Setup], Array]:
    """Return each scenario's net and setup, with an idle unit at each bus, and the numbers of those units."""
    nets, setups = [], list[Setup]()
    for row in range(len(variants.names)):
        with variants.naming(row):
            nets.append(variants.copy_net(row, redispatch))
            added = _add_idle_sgens(nets[-1], new.buses)
            base_mva = setups[0].period.grid.base_mva if setups and new.is_joint else None
            setup = set_up(nets[-1], variants.contingencies, options, {}, redispatch, base_mva)
        grid = setup.period.grid
        units = unit_rows(grid.units, "sgen", added)
        is_load = grid.units.is_load | mask_of(units, len(grid.units.bus)) & new.is_load
        grid = replace(grid, units=replace(grid.units, is_load=is_load))
        setups.append(replace(setup.with_grid(grid), is_curtailable=new.is_curtailable))
    return nets, setups, units


def _connect_singly(cases: Sequence[Case], units: Array, per_mw: complex, bar: Progress) -> list[Least]:
    """Find each new unit's own capacity, in all cases side by side."""
    tasks = [(number, unit) for unit in units.tolist() for number in range(len(cases))]
    workers = Workers(cases[0].setup.options.n_jobs if len(tasks) > 1 else 1, bar)
    cases = [case.on_one_core() for case in cases] if len(tasks) > 1 else cases
    found = workers.map("buses", _find_capacities, (cases, per_mw), tasks, cases[0].guess_seconds())
    return [find_least(found[first : first + len(cases)]) for first in range(0, len(tasks), len(cases))]


def _connect_jointly(
    cases: Sequence[Case], units: Array, requested_mw: Array, per_mw: complex, rule: Rule, bar: Progress
) -> list[Least]:
    """Connect all applicants at once. Those that ask for nothing, or that some case cuts off, take no part."""
    is_on = np.array([case.setup.period.grid.intact.unit_on[units] for case in cases])
    found = [Least(Capacity(0.0, cause="request" if own.all() else "unsupplied"), int(own.argmin())) for own in is_on.T]
    if len(open_rows := np.flatnonzero(is_on.all(axis=0) & (requested_mw > 0))):
        cases = [_count_among_zip_loads(case, units[open_rows]) for case in cases]
        workers = Workers(cases[0].setup.options.n_jobs if len(cases) > 1 else 1, bar)
        applicants = Applicants(cases, units[open_rows], requested_mw[open_rows], per_mw, workers)
        for row, least in zip(open_rows, applicants.connect(rule), strict=True):
            found[row] = least
    return found


def _find_capacities(context: tuple[Sequence[Case], complex], tasks: Sequence[tuple[int, int]]) -> list[Capacity]:
    cases, per_mw = context
    return [_find_capacity(cases[number], per_mw, unit) for number, unit in tasks]


def _find_capacity(case: Case, per_mw: complex, unit: int) -> Capacity:
    """Find the capacity of one new unit, whose injection per MW is `per_mw`."""
    is_on = case.setup.period.grid.intact.unit_on
    if not is_on[unit]:
        return Capacity(0.0, cause="unsupplied")
    try:
        case = _count_among_zip_loads(case, np.array([unit]))
    except NotConverged:
        return Capacity(0.0, BASE_CASE)
    capacity, _ = find_largest_amount(*case, np.where(np.arange(len(is_on)) == unit, per_mw, 0), Progress(False))
    return capacity


def _count_among_zip_loads(case: Case, new: Array) -> Case:
    """Count new loads among their buses' loads, whose ZIP shares runpp averages even if they are at 0 MW."""
    grid = case.setup.period.grid
    units, node = grid.units, grid.intact.wiring.unit_node
    if not len(new := new[units.is_load[new] & np.isin(node[new], node[units.zip_shares.any(axis=1)])]):
        return case
    loads = np.append(np.flatnonzero(units.zip_rank >= 0), new)
    ranks = with_values(units.zip_rank, loads, rank_load_buses(grid.buses.index[units.bus[loads]].tolist()))
    setup = case.setup.with_grid(replace(grid, units=replace(units, zip_rank=ranks)))
    return Case(setup, setup.solve_baseline(100 * case.baseline.negligible_share, Progress(False)))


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
