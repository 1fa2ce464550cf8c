"""Write an outage, and all that answers it, into a net that holds the dispatch."""

from __future__ import annotations

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.changes import write_changes
from pandapower_scopf.adapter.write import write_dispatch, write_outage
from pandapower_scopf.adapter.write_actions import (
    write_response,
    write_revived_voltages,
    write_shed_load,
    write_switchings,
)
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.grid.infeeds import schedules_ext_grids
from pandapower_scopf.grid.model import Actions, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import toggles_of
from pandapower_scopf.powerflow.power_flow import PowerFlow


def write_state(
    net: pandapowerNet, grid: Grid, point: Point, contingency: Contingency, outage: Outage, actions: Actions
) -> None:
    """Write the state after an outage and its actions, so that runpp finds it. `outage` includes the switchings."""
    dispatch = outage.dispatch(grid, point.dispatch, actions)
    flow = None
    responds = grid.levers.enforce_p_lims or schedules_ext_grids(grid)
    if (responds or toggles_of(outage)) and not outage.leaves_no_slack(grid.intact):
        flow = PowerFlow(grid, point).solve(outage, actions)
    write_changes(net, grid, outage, dispatch)
    write_dispatch(net, grid, dispatch)
    write_shed_load(net, grid, actions, dispatch)
    write_switchings(net, grid, outage)
    if flow and toggles_of(outage):
        write_revived_voltages(net, flow)
    write_outage(net, grid, contingency, outage)
    if flow and responds:
        write_response(net, grid, outage, dispatch, flow)
