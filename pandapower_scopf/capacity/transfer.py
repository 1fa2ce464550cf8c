"""The largest further power from some units to others."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.members import check_index, is_number
from pandapower_scopf.adapter.table import each_warning_once, unit_names, warn
from pandapower_scopf.adapter.units import unit_rows
from pandapower_scopf.capacity.cases import Case, Variants, check_cases, find_least, list_failing
from pandapower_scopf.capacity.search import Capacity, find_largest_amount
from pandapower_scopf.capacity.setup import capacity_options, check_own_options, set_up
from pandapower_scopf.contingency import BASE_CASE, indices_of
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.options import Mode
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.result import Result

ELEMENTS = ("gen", "sgen", "storage", "load", "ext_grid")

Shares = dict[str, dict[int, float]]  # NaN for a share by size


@dataclass(frozen=True)
class TransferCapacity:
    """The answer of `transfer_capacity`. Its fields can also be read as `capacity["p_mw"]`.

    Attributes:
        p_mw: the largest secure transfer, on top of the net's own dispatch.
        contingency: the outage that stops it, or "base".
        element: the table of the limit that stops it.
        index: its row there.
        quantity: what is limited, as in `violations`.
        cause: "limit", "collapse", or why the search ended early.
        set_aside: the outages that fail at 0 MW, which the transfer is not asked to secure.
        scenario: the one that stops it, which `net_after` is of. `None` without scenarios.
    """

    p_mw: float
    contingency: str
    element: str
    index: int
    quantity: str
    cause: str
    set_aside: list[str]
    _result: Result = field(repr=False, compare=False)
    scenario: Hashable = None

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def net_after(self, name: str = BASE_CASE) -> pandapowerNet:
        """Return a copy of the net at this transfer, with its setpoints, and with this outage and its actions."""
        return self._result.net_after(name)


@sure_interrupts()
@each_warning_once()
def transfer_capacity(
    net: pandapowerNet,
    source: Mapping[str, Any],
    sink: Mapping[str, Any],
    contingencies: Any = "n-1",
    mode: Mode = "preventive",
    *,
    redispatch: bool = False,
    min_distribution_factor_percent: float = 3.0,
    scenarios: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    **options: Any,
) -> TransferCapacity:
    """Find how much more the source can inject, and the sink less, with every listed outage secure.

    Units keep their P limits and their Q. One without limits stops at zero, but for a storage or a slack. The slack
    takes the losses, and infeeds hold their angles. Controllable voltages, Q, taps and shunts help. Outages that fail
    at 0 MW may get no worse, as in `hosting_capacity`, and a warning names them.

    Args:
        net: does not change.
        source: units and their shares, as `{"gen": {3: 0.6, 4: 0.4}}`, or `{"gen": [3, 4]}` for shares by size,
            which is `max_p_mw`, or else `p_mw`.
        sink: the same. A load there takes more.
        contingencies: as for `runscopf`.
        mode: as for `runscopf`.
        redispatch: lets the other controllable units move their P, which they hold otherwise.
        min_distribution_factor_percent: as in `hosting_capacity`.
        scenarios: as for `runscopf_scenarios`. The capacity is the least of any.
        **options: those of `runscopf`, with tighter default tolerances.
    """
    chosen = capacity_options("transfer_capacity", net, mode, options)
    check_own_options(redispatch, min_distribution_factor_percent)
    sides = {"source": _read_shares(net, "source", source), "sink": _read_shares(net, "sink", sink)}
    moved = {name: [row for side in sides.values() for row in side.get(name, ())] for name in ELEMENTS[:-1]}
    variants = Variants(net, scenarios, contingencies)
    nets, setups, directions = [], [], []
    for row in range(len(variants.names)):
        with variants.naming(row):
            nets.append(variants.copy_net(row, redispatch, moved["sgen"]))
            setups.append(set_up(nets[row], variants.contingencies, chosen, moved, redispatch))
            directions.append(_find_direction(setups[row].period.grid, sides))
    with Progress(chosen.progress) as bar, one_blas_thread():
        cases = check_cases(variants, nets, setups, min_distribution_factor_percent, bar)
        outcomes = _search_cases(cases, directions, bar)
        found, row = find_least([capacity for capacity, _ in outcomes])
        if found.cause == "unbounded":
            raise InputError("The transfer is unbounded: no limit lies between source and sink. Set their P limits.")
        solved = outcomes[row][1].get_period()
        listed = {each.name: each for each in variants.contingencies if each.name in solved.period.outages}
        result = Result(nets[row], listed, solved)
    if found.cause not in ("limit", "collapse"):
        warn(f"The search ended early ({found.cause}), so more than {found.p_mw:.6g} MW may be secure.")
    return TransferCapacity(*found._replace(row=int(found.row)), list_failing(cases), result, variants.names[row])


def _search_cases(cases: Sequence[Case], directions: Sequence[Array], bar: Progress) -> list[tuple[Capacity, Solution]]:
    """Find the capacity in each case, side by side."""
    if len(cases) == 1:
        return [find_largest_amount(*cases[0], directions[0], bar)]
    tasks = [(case.on_one_core(), direction) for case, direction in zip(cases, directions, strict=True)]
    workers = Workers(cases[0].setup.options.n_jobs, bar)
    return workers.map("scenarios", _search_chunk, None, tasks, cases[0].guess_seconds())


def _search_chunk(_: None, tasks: Sequence[tuple[Case, Array]]) -> list[tuple[Capacity, Solution]]:
    return [find_largest_amount(*case, direction, Progress(False)) for case, direction in tasks]


def _find_direction(grid: Grid, sides: Mapping[str, Shares]) -> Array:
    """Return each unit's injection per MW of the transfer."""
    raised, lowered = (_spread_over_units(grid, *side) for side in sides.items())
    _check_direction(grid, raised, lowered)
    return raised - lowered + 0j


def _read_shares(net: pandapowerNet, side: str, given: Any) -> Shares:
    """Check the user's source or sink, and return its shares by table and index."""
    if not isinstance(given, Mapping):
        raise InputError(f"{side} must be a dict such as {{'gen': {{3: 0.6, 4: 0.4}}}} or {{'gen': [3, 4]}}.")
    found: Shares = {}
    for name, rows in given.items():
        if name not in ELEMENTS:
            raise InputError(f"{side}: unknown element {name!r}. Use one of {', '.join(ELEMENTS)}.")
        is_stated = isinstance(rows, Mapping | pd.Series)
        indices = indices_of(side, name, list(rows.keys()) if is_stated else rows)
        found[name] = {index: rows[index] if is_stated else np.nan for index in indices}
        for index, share in found[name].items():
            check_index(net, name, index)
            if is_stated and not (is_number(share) and 0 <= share < np.inf):
                raise InputError(f"{side}: the share of {name} {index} must be a number, zero or more, not {share!r}.")
    by_size = [np.isnan(share) for shares in found.values() for share in shares.values()]
    if not by_size:
        raise InputError(f"{side} has no unit.")
    if any(by_size) != all(by_size):
        raise InputError(f"{side} states some shares and not others. Give all units one, or none.")
    return found


def _spread_over_units(grid: Grid, side: str, shares: Shares) -> Array:
    """Return a share for each unit of the grid, which add up to 1. A unit's size is its `max_p_mw`, or else its P."""
    units, found = grid.units, np.zeros(len(grid.units.bus))
    rows = np.concatenate([unit_rows(units, name, list(own)) for name, own in shares.items()])
    stated = np.array([share for own in shares.values() for share in own.values()], float)
    size = np.where(units.sign > 0, units.p_max, -units.p_min)[rows]
    has_size = np.isfinite(size) & (size != 0)  # a unit that only draws power has a max_p_mw of 0
    size = np.abs(np.where(has_size, size, grid.setpoints.p[rows])) if len(rows) > 1 else 1.0
    found[rows] = np.where(np.isnan(stated), np.where(grid.intact.unit_on[rows], size, 0.0), stated)
    if len(off := np.flatnonzero((found != 0) & ~grid.intact.unit_on)):
        raise InputError(f"{side}: {unit_names(units, off)} has a share, but is out of service or cut off.")
    if not found.any():
        raise InputError(f"The shares of the {side} sum to zero. Give a unit in service a share above zero.")
    return found / found.sum()


def _check_direction(grid: Grid, raised: Array, lowered: Array) -> None:
    """Refuse a source and a sink between which no power can be sent."""
    intact, units, moves = grid.intact, grid.units, raised + lowered > 0
    island = intact.island[intact.wiring.unit_node]
    if len(both := np.flatnonzero(raised * lowered)):
        raise InputError(f"{unit_names(units, both)} is in the source and in the sink. Keep it in one of them.")
    if len(np.unique(island[moves])) > 1:
        raise InputError("Source and sink are not all in one island, so no power can flow between them.")
    if grid.distributed_slack:
        return
    if (moves & intact.slack).any() and (intact.slack & (island == island[moves][0])).sum() > 1:
        names = unit_names(units, np.flatnonzero(moves & intact.slack))
        raise InputError(f"{names} is one of several slacks, which hold their angles and not a share. Make it a gen.")
