"""Create and read the candidates for reinforcement."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import Build
from pandapower_scopf.adapter.interfaces import INTERFACES
from pandapower_scopf.adapter.members import LISTED_INDEX, check_index, is_number
from pandapower_scopf.adapter.profiles import Profiles
from pandapower_scopf.adapter.table import Table, check_is_net
from pandapower_scopf.adapter.topology import SWITCH_KINDS
from pandapower_scopf.contingency import ELEMENTS, indices_of
from pandapower_scopf.errors import InputError

CANDIDATE_TABLES = ("line", "trafo", "shunt", "gen", "sgen", "storage")
MAX_CANDIDATES = 2000


def create_parallel_candidates(net: pandapowerNet, element: str, indices: Any, construction_cost: Any) -> list[int]:
    """Add copies of existing branches as candidates for `plan_reinforcement`.

    Each copy is out of service. It has the limits and the switches of its original, and joins the same interfaces.

    Args:
        net: gets a row for each copy.
        element: "line" or "trafo".
        indices: of the branches to copy.
        construction_cost: one number for all copies, or one for each, such as `2e5 * net.line.length_km`.

    Returns:
        The indices of the copies, in the order of `indices`.
    """
    check_is_net(net)
    if element not in ("line", "trafo"):
        raise InputError(f"element must be 'line' or 'trafo', not {element!r}.")
    originals = indices_of("indices", element, indices)
    for index in originals:
        check_index(net, element, index)
    costs, table = _spread_costs(construction_cost, originals), net[element]
    if not originals:
        return []
    new = (int(table.index.max()) + 1 + np.arange(len(originals))).tolist()
    copies = table.loc[originals].set_axis(new)
    names = [
        f"{f'{element} {index}' if pd.isna(name) else name}, parallel" for index, name in table.name[originals].items()
    ]
    cleared = dict.fromkeys(table.columns.intersection([LISTED_INDEX, "replaces"]), np.nan)
    net[element] = pd.concat([table, copies.assign(name=names, in_service=False, construction_cost=costs, **cleared)])
    pairs = list(zip(originals, new, strict=True))
    _copy_switches(net, element, pairs)
    INTERFACES.copy_members(net, element, pairs)
    return new


def _spread_costs(given: Any, originals: list[int]) -> list[float]:
    """Return one cost for each copy. A series that has all the originals' indices goes by those."""
    if isinstance(given, pd.Series) and given.index.is_unique and pd.Index(originals).isin(given.index).all():
        given = given[originals]
    costs = list(given) if np.ndim(given) == 1 else [given] * len(originals)
    if len(costs) != len(originals):
        raise InputError(f"construction_cost has {len(costs)} values for {len(originals)} branches. Give one for each.")
    for cost in costs:
        if not (is_number(cost) and 0 <= cost < np.inf):
            raise InputError(f"construction_cost must be a finite number, zero or more, not {cost!r}.")
    return [float(cost) for cost in costs]


def _copy_switches(net: pandapowerNet, element: str, pairs: list[tuple[int, int]]) -> None:
    own = net.switch[net.switch.et == SWITCH_KINDS[element]]
    copies = pd.concat([own[own.element == original].assign(element=copied) for original, copied in pairs])
    if len(copies):
        copies = copies.set_axis(net.switch.index.max() + 1 + np.arange(len(copies))).astype(net.switch.dtypes)
        net["switch"] = pd.concat([net.switch, copies.drop(columns=LISTED_INDEX, errors="ignore")])


def read_candidates(net: pandapowerNet) -> list[Build]:
    """Read and check the rows that have a `construction_cost`."""
    candidates = []
    for name in (name for name in ELEMENTS if net[name].columns.isin(["construction_cost", "replaces"]).any()):
        table = Table(net, name)
        cost, replaces = table.number("construction_cost"), table.number("replaces")
        is_candidate, does_replace = ~np.isnan(cost), ~np.isnan(replaces)
        problems = (
            (is_candidate & (name not in CANDIDATE_TABLES), f"only a {', '.join(CANDIDATE_TABLES)} can be built."),
            ((cost < 0) | np.isinf(cost), "must be a finite number, zero or more."),
            (is_candidate & table.in_service, "marks a candidate, but it is in service. Change one of the two."),
            (does_replace & ~is_candidate, "is missing, though the row replaces another."),
        )
        for is_wrong, problem in problems:
            if is_wrong.any():
                table.fail(is_wrong, "construction_cost", problem)
        if (names_nothing := does_replace & ~np.isin(replaces, table.index[table.in_service])).any():
            table.fail(names_nothing, "replaces", f"names no row of net.{name} that is in service.")
        for row in np.flatnonzero(is_candidate):
            replaced = int(replaces[row]) if does_replace[row] else None
            candidates.append(Build(name, int(table.index[row]), float(cost[row]), replaced))
    if len(candidates) > MAX_CANDIDATES:
        raise InputError(f"The net has {len(candidates):,} candidates, and a plan takes at most {MAX_CANDIDATES:,}.")
    return candidates


def check_state_is_fixed(candidates: list[Build], scenarios: Profiles) -> None:
    """Refuse scenarios that switch a candidate, or a row that one replaces."""
    for toggle in (toggle for build in candidates for toggle in build.toggles):
        if toggle.index in scenarios.rows_of(toggle.element, "in_service"):
            raise InputError(
                f"The scenarios set in_service of {toggle.element} {toggle.index}, which the plan may build or "
                "replace. Leave that row out of them."
            )
