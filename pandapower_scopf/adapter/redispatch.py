"""Read the redispatch prices of `poly_cost`, and find the dispatch that they are counted from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.costs import find_cost_units, read_costs
from pandapower_scopf.adapter.read import unit_names
from pandapower_scopf.adapter.table import Table, warn
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.costs import Costs, Redispatch
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import own_state

UP, DOWN = "redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"


def read_objective_costs(net: pandapowerNet, grid: Grid, options: Options) -> Costs:
    """Read the costs, and with them the redispatch prices if those are the objective."""
    costs = read_costs(net, grid, announce_default=options.objective == "cost")
    return replace(costs, redispatch=read_redispatch(net, grid)) if options.objective == "redispatch" else costs


def read_redispatch(net: pandapowerNet, grid: Grid) -> Redispatch:
    """Read the prices of leaving the net's own power flow. A unit without both prices holds its P."""
    table, units = Table(net, "poly_cost"), grid.units
    up, down = table.number(UP), table.number(DOWN)
    unit, scale = find_cost_units(table, grid)
    for column, price in ((UP, up), (DOWN, down)):
        table.reject(np.isinf(price), column, "is infinite. Give it a number, or NaN to hold the unit's P.")
    table.reject(up + down < 0, DOWN, f"plus {UP} is negative, which is not convex. Raise one of the two.")
    priced, on = ~np.isnan(up + down), grid.intact.unit_on[unit]
    table.reject(priced & (np.bincount(unit, priced)[unit] > 1), UP, "prices one unit twice. Keep one row's prices.")
    if (half := (np.isnan(up) != np.isnan(down)) & on).any():
        warn(f"{unit_names(units, unit[half])} hold their P: redispatch needs both {UP} and {DOWN}.")
    if (fixed := priced & on & ~units.controllable[unit]).any():
        warn(
            f"{unit_names(units, unit[fixed])} hold their P despite their redispatch prices: controllable is not True."
        )
    if not (takes_part := priced & on & units.controllable[unit]).any():
        raise InputError(
            f"objective='redispatch' needs a controllable unit in service with both {UP} and {DOWN} in net.poly_cost."
        )
    if (present := own_state(grid)) is None:
        raise InputError(
            "objective='redispatch' counts from the net's own power flow, which has no solution. Correct the setpoints."
        )
    moves = mask_of(np.concatenate([unit[takes_part], grid.lossy_units]), len(units.bus))
    # One end of a dcline follows the other.
    moves[grid.links.sender] |= moves[grid.links.receiver]
    moves[grid.links.receiver] = True
    holds = grid.intact.unit_on & ~moves
    _check_held_ranges(grid, present.dispatch.p, holds & (units.controllable | grid.intact.slack))
    return Redispatch(present.dispatch, unit[takes_part], scale[takes_part], up[takes_part], down[takes_part], holds)


def _check_held_ranges(grid: Grid, p: Array, held: Array) -> None:
    """Refuse a redispatch in which a unit would have to hold a P outside its own limits."""
    units = grid.units
    if len(outside := np.flatnonzero(held & (np.abs(p - np.clip(p, units.p_min, units.p_max)) > POWER_TOLERANCE))):
        p_mw = p[outside[0]] * units.sign[outside[0]] * grid.base_mva
        raise InputError(
            f"{unit_names(units, outside)} would hold a P outside min_p_mw and max_p_mw ({p_mw:.6g} MW in the net's "
            "own power flow). Make them controllable with both redispatch prices, or correct the setpoints."
        )
