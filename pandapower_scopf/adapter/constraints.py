"""Fill and read `net.constraint` and `net.constraint_term`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.members import Listing, as_limits, check_entries, check_index, check_range, is_number
from pandapower_scopf.adapter.table import check_is_net, unit_names
from pandapower_scopf.adapter.units import unit_rows
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Units
from pandapower_scopf.grid.limits import POWER_TOLERANCE, Stage
from pandapower_scopf.grid.network import Network
from pandapower_scopf.limits.constraint import Constraint

CONSTRAINTS = Listing("constraint", "constraint_term", {"column": object, "weight": float})
ELEMENTS = ("gen", "sgen", "ext_grid", "load", "storage")
COLUMNS = ("p_mw", "q_mvar")


def create_constraint(
    net: pandapowerNet,
    terms: Iterable[tuple[str, int, str, float]],
    max_value: float = np.nan,
    min_value: float = np.nan,
    name: str | None = None,
    summed: bool = False,
) -> int:
    """Limit a weighted sum of the units' powers in the intact grid. The sum is then `net.res_constraint.value`.

    Args:
        net: gets a row in `net.constraint`, and one in `net.constraint_term` for each term.
        terms: each as `(element, index, column, weight)`, such as `("gen", 0, "p_mw", 0.9)`. The column is `p_mw` or
            `q_mvar`, signed as in the unit's result table.
        max_value: NaN is no limit.
        min_value: NaN is no limit.
        name: for reports.
        summed: in a schedule, limit the total of each step's value times its hours, and not each step's value.

    Returns:
        Its index.
    """
    check_is_net(net)
    members = check_entries(terms, "terms", "element", "index", "column", "weight")
    for member in members:
        _check_term(net, *member)
    limits = as_limits(max_value=max_value, min_value=min_value)
    check_range("min_value", limits["min_value"], "max_value", limits["max_value"])
    if not isinstance(summed, bool | np.bool_):
        raise InputError(f"summed must be True or False, not {summed!r}.")
    return CONSTRAINTS.append(net, {"name": name, **limits, "summed": bool(summed)}, members)


def read_constraints(
    net: pandapowerNet, units: Units, intact: Network, base_mva: float
) -> tuple[Constraint, Array] | None:
    """Return the constraints in service with their bounds by stage, position and side, or None if there are none."""
    if not (found := CONSTRAINTS.read(net)):
        return None
    table, members, owner = found
    element, index, column = members.text("element"), CONSTRAINTS.indices(members), members.text("column")
    weight, rows = members.required("weight"), np.zeros(len(members), np.int64)
    for term in zip(element.tolist(), index, column.tolist(), weight, strict=True):
        _check_term(net, *term)
    for name in np.unique(element):
        rows[element == name] = unit_rows(units, name, index[element == name])
    is_q = column == "q_mvar"
    _check_sharing(units, intact, rows[is_q])
    largest = np.zeros(len(table))
    np.maximum.at(largest, owner, np.abs(weight))
    largest[largest == 0] = 1.0
    factor = np.where(intact.unit_on[rows], weight * units.sign[rows], 0.0) / largest[owner]
    lower, upper = table.limits("min_value", "max_value")
    bounds = np.full((len(Stage), len(table), 2), np.inf)
    bounds[Stage.NORMAL] = np.column_stack([upper, -lower]) / (largest * base_mva)[:, None]
    return Constraint(POWER_TOLERANCE, table.index, largest * base_mva, owner, rows, is_q, factor), bounds


def _check_term(net: pandapowerNet, element: str, index: int, column: Any, weight: Any) -> None:
    """Refuse a term that is not a finite weight on the P or Q of a unit in the net."""
    if element not in ELEMENTS:
        raise InputError(f"A constraint sums units, not {element!r}. Use one of {', '.join(ELEMENTS)}.")
    check_index(net, element, index)
    if not isinstance(column, str) or column not in COLUMNS:
        raise InputError(f"The term of {element} {index} takes the column 'p_mw' or 'q_mvar', not {column!r}.")
    if not (is_number(weight) and np.isfinite(weight)):
        raise InputError(f"The weight of {element} {index} must be a finite number, not {weight!r}.")


def _check_sharing(units: Units, intact: Network, rows: Array) -> None:
    """Refuse a term on the Q of a unit where an ext_grid and a gen regulate one node."""
    node, regulating = intact.wiring.unit_node, units.regulates & intact.unit_on
    is_ext_grid = units.element == "ext_grid"
    shared = np.intersect1d(node[regulating & is_ext_grid], node[regulating & ~is_ext_grid])
    if len(unsettled := rows[regulating[rows] & np.isin(node[rows], shared)]):
        raise InputError(
            f"A constraint has the q_mvar of {unit_names(units, unsettled)}, where an ext_grid and a gen share a bus. "
            "No dispatch sets how runpp splits their Q. Drop the term, or make the gen an sgen."
        )
