"""Read the curves of controllable tap changers and shunt banks, and set their tap positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy.interpolate import CubicSpline

from pandapower_scopf.adapter.admittances import Admittances
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Branches
from pandapower_scopf.grid.taps import Taps

POSITION_COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
TABLE_FLAG = {"trafo": "tap_dependency_table", "trafo3w": "tap_dependency_table", "shunt": "step_dependency_table"}
TABLE_NAME = dict.fromkeys(("trafo", "trafo3w"), "trafo_characteristic_table") | {"shunt": "shunt_characteristic_table"}
TAP_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")
FEWEST_PIECES = 16  # keeps a spline within 1e-6 of the closed form between whole tap positions


class _Devices(NamedTuple):
    """The controllable tap changers and shunt banks, with their lowest, highest and present tap positions."""

    element: Array
    rows: Array  # the index in the element's table
    lowest: Array
    highest: Array
    present: Array


def read_taps(admittances: Admittances, branches: Branches, optimise: bool) -> tuple[Taps, Array]:
    """Return the curves and the present tap positions. This moves the taps of the working copy."""
    by_table = [_read_devices(Table(admittances.net, name), optimise) for name in POSITION_COLUMN]
    controlled = _Devices(*map(np.concatenate, zip(*by_table, strict=True)))
    element, index, lowest, highest, present = controlled
    span = highest - lowest
    n_pieces = (span * np.ceil(FEWEST_PIECES / span)).astype(int)
    branch, device = _find_branches(controlled, branches)
    sampled = _sample_admittances(admittances, branches, controlled, n_pieces, branch)
    if len(broken := device[~np.isfinite(sampled).all(axis=(0, 2, 3))]):
        table = Table(admittances.net, element[broken[0]])
        problem = "with tap_min spans steps that give no finite admittance."
        table.fail(table.index == index[broken[0]], "tap_max", problem)
    varies = (sampled != sampled[:1]).any(axis=(0, 2, 3))
    branch, device, sampled = branch[varies], device[varies], sampled[:, varies]
    pieces = n_pieces[device]
    first_piece = np.cumsum(pieces) - pieces
    coefficients = _fit_splines(sampled, span[device], pieces, first_piece)
    taps = Taps(element, index, lowest, highest, device, branch, first_piece, pieces, coefficients)
    return taps, np.clip(present, lowest, highest)


def _find_branches(controlled: _Devices, branches: Branches) -> tuple[Array, Array]:
    """Return the devices' branches, and the device of each. Dead ones count too, since a switching may wake them."""
    labels = zip(controlled.element, controlled.rows, strict=True)
    device_of_label = {label: device for device, label in enumerate(labels)}
    rows = np.flatnonzero(np.isin(branches.element, controlled.element))
    device = np.array([device_of_label.get((branches.element[row], branches.index[row]), -1) for row in rows], int)
    return rows[device >= 0], device[device >= 0]


def _sample_admittances(
    admittances: Admittances, branches: Branches, controlled: _Devices, n_pieces: Array, branch: Array
) -> Array:
    """Move all taps through their ranges together, and return pandapower's admittances by knot and `branch`."""
    span = controlled.highest - controlled.lowest
    samples = []
    for knot in range(n_pieces.max(initial=-1) + 1):
        tap_pos = controlled.lowest + span * np.minimum(knot, n_pieces) / n_pieces
        set_positions(admittances.net, controlled.element, controlled.rows, tap_pos)
        y = branches.y.copy()
        for name, values in (admittances.series() | {"shunt": admittances.shunts()}).items():
            if name in POSITION_COLUMN:
                y[np.flatnonzero(branches.element == name)[: len(values)]] = values
        samples.append(y[branch])
    return np.array(samples).reshape(len(samples), len(branch), 2, 2)


def _fit_splines(sampled: Array, span: Array, n_pieces: Array, first_piece: Array) -> Array:
    """Return `Taps.coefficients`. Curves of one span have the same knots, so they are fitted together."""
    coefficients = np.zeros((n_pieces.sum(), 4, 2, 2), complex)
    for length, count in set(zip(span, n_pieces, strict=True)):
        alike = np.flatnonzero(span == length)
        spline = CubicSpline(np.linspace(0, length, count + 1), sampled[: count + 1, alike])
        coefficients[first_piece[alike, None] + np.arange(count)] = spline.c.transpose(2, 1, 0, 3, 4)
    return coefficients


def _read_devices(table: Table, optimise: bool) -> _Devices:
    """Return the controllable devices of one table. Each needs a range of whole tap positions."""
    chosen = table.flag("controllable", False) & table.in_service & optimise
    if table.name == "shunt":
        lowest_column = highest_column = "max_step"
        lowest = np.zeros(len(table))
    else:
        lowest_column, highest_column = "tap_min", "tap_max"
        lowest = table.number(lowest_column)
        _check_tap_changers(table, chosen)
    highest = table.number(highest_column)
    remedy = "Give the element a range of whole steps, or set controllable to False."
    for column, values in ((lowest_column, lowest), (highest_column, highest)):
        table.reject(chosen & ~(np.isfinite(values) & (values == np.round(values))), column, f"is no step. {remedy}")
    table.reject(chosen & (lowest >= highest), highest_column, f"leaves no range to control. {remedy}")
    for row in np.flatnonzero(chosen & table.flag(TABLE_FLAG[table.name], False)):
        listed = _get_characteristic(table.net, table.name, table.number("id_characteristic_table")[row]).step
        if missing := sorted(set(range(int(lowest[row]), int(highest[row]) + 1)) - set(listed)):
            problem = f"has no step {missing[0]} in net.{TABLE_NAME[table.name]}. List every step of its range."
            table.fail(np.array([row]), "id_characteristic_table", problem)
    present = table.required(POSITION_COLUMN[table.name], chosen)
    element = np.full(chosen.sum(), table.name)
    return _Devices(element, table.index[chosen], lowest[chosen], highest[chosen], present[chosen])


def _check_tap_changers(table: Table, chosen: Array) -> None:
    """Refuse a controllable tap whose position would have no effect in runpp."""
    sides = ("hv", "lv") if table.name == "trafo" else ("hv", "mv", "lv")
    table.reject(chosen & ~np.isin(table.text("tap_side"), sides), "tap_side", f"must be one of {', '.join(sides)}.")
    by_formula = chosen & ~table.flag("tap_dependency_table", False)
    kind = table.text("tap_changer_type")
    problem = f"must be one of {', '.join(TAP_CHANGER_TYPES)} for a controllable tap, or tap_pos does nothing."
    table.reject(by_formula & ~np.isin(kind, TAP_CHANGER_TYPES), "tap_changer_type", problem)
    table.required("tap_neutral", by_formula)
    shifts_phase = (kind == "Ideal") & (table.number("tap_step_degree", 0) != 0)
    moves = (table.number("tap_step_percent", 0) != 0) | shifts_phase
    table.reject(by_formula & ~moves, "tap_step_percent", "is zero or NaN, so the controllable tap does nothing.")
    at_star = by_formula & table.flag("tap_at_star_point", False) & np.isnan(table.number("tap_step_degree"))
    table.reject(at_star, "tap_step_degree", "is NaN, so runpp ignores this tap at the star point. Set it to 0.")


def set_positions(net: pandapowerNet, element: Array, index: Array, position: Array) -> None:
    """Write positions so that runpp reads them right, also where a table gives their values."""
    for name, column in POSITION_COLUMN.items():
        if not (chosen := element == name).any():
            continue
        rows, values = index[chosen], position[chosen]
        if (values != np.round(values)).any():
            net[name][column] = net[name][column].astype(float)
        net[name].loc[rows, column] = pd.Series(values, rows).astype(net[name][column].dtype)
        from_table = Table(net, name).flag(TABLE_FLAG[name], False)[net[name].index.get_indexer(rows)]
        for row, value in zip(rows[from_table], values[from_table], strict=True):
            if name != "shunt":
                _give_own_characteristic(net, name, row)
            _list_position(net, name, net[name].at[row, "id_characteristic_table"], value)


def separate_tap_tables(net: pandapowerNet) -> None:
    """Give each controllable tap a table of its own, as `set_positions` will. That changes how runpp reads the rest."""
    for name in ("trafo", "trafo3w"):
        table = Table(net, name)
        chosen = table.flag("controllable", False) & table.flag(TABLE_FLAG[name], False) & table.in_service
        for row in table.index[chosen]:
            _give_own_characteristic(net, name, row)


def announce_shared_tap_tables(net: pandapowerNet) -> None:
    """Warn of trafos that share a characteristic at different tap positions."""
    for name in ("trafo", "trafo3w"):
        table = Table(net, name)
        if (chosen := table.flag(TABLE_FLAG[name], False)).any():
            positions = pd.Series(table.number("tap_pos")[chosen], table.index[chosen])
            differs = positions.groupby(table.number("id_characteristic_table")[chosen]).transform("nunique") > 1
            if differs.any():
                warn(
                    f"net.{name} {some(positions.index[differs])} share a tap table at different tap_pos. runpp reads "
                    "one position for all of them, and so does this study. Give each its own id_characteristic_table."
                )


def _get_characteristic(net: pandapowerNet, name: str, identifier: float) -> pd.DataFrame:
    listed = net[TABLE_NAME[name]]
    return listed[listed.id_characteristic == identifier]


def _append(net: pandapowerNet, name: str, rows: pd.DataFrame) -> None:
    net[TABLE_NAME[name]] = pd.concat([net[TABLE_NAME[name]], rows], ignore_index=True)


def _give_own_characteristic(net: pandapowerNet, name: str, row: int) -> None:
    """Copy a shared characteristic for this trafo. runpp gives all that share one the last one's tap position."""
    identifier = net[name].at[row, "id_characteristic_table"]
    if (net[name].id_characteristic_table == identifier).sum() > 1:
        unused = int(net[TABLE_NAME[name]].id_characteristic.max()) + 1
        _append(net, name, _get_characteristic(net, name, identifier).assign(id_characteristic=unused))
        net[name].at[row, "id_characteristic_table"] = unused


def _list_position(net: pandapowerNet, name: str, identifier: int, position: float) -> None:
    """Add an interpolated row for a tap position that the characteristic lacks, since runpp only looks them up."""
    listed = _get_characteristic(net, name, identifier)
    if (listed.step == position).any():
        return
    whole = listed[listed.step == listed.step.astype(float).round()].sort_values("step")
    row = whole.iloc[:1].assign(step=position)
    for column in whole.columns.difference(["id_characteristic", "step"]):
        values = pd.to_numeric(whole[column], errors="coerce").to_numpy(float, na_value=np.nan)
        if np.isfinite(values).all():
            row[column] = float(CubicSpline(whole.step.to_numpy(float), values)(position))
    _append(net, name, row)
