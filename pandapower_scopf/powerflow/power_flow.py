"""Solve the power flows of one dispatch under any outage, on one shared factorisation."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import NO_OUTAGE, Outage
from pandapower_scopf.grid.response import FIXED, PQ, REFERENCE, find_response, update_response
from pandapower_scopf.powerflow import block_lu, newton
from pandapower_scopf.powerflow.block_lu import Factors
from pandapower_scopf.powerflow.dc_start import dc_polar, dc_start, stated_start
from pandapower_scopf.powerflow.flow import Equations, Flow, build_equations, build_nodes
from pandapower_scopf.powerflow.jacobian import ONLY_LANE, factor_jacobian
from pandapower_scopf.powerflow.saturation import Saturated, outputs, saturate
from pandapower_scopf.powerflow.system import node_powers, single_system
from pandapower_scopf.tuning.power_flow import (
    HIGHEST_PLAUSIBLE_VM_PU,
    LOWEST_PLAUSIBLE_VM_PU,
    MAX_SSC_LOSS_UPDATES,
    MISMATCH_TOLERANCE,
    ROUNDING_SHARE,
    SMALLEST_SUPPORT,
    SSC_LOSS_TOLERANCE,
)


class PowerFlow:
    """Solves outages one at a time from the same start, so that no result depends on another. Not thread-safe."""

    def __init__(self, grid: Grid, point: Point) -> None:
        self.grid, self.point = grid, point
        self.intact = build_equations(grid, grid.intact, point.dispatch)
        self.start = _move_to_setpoints(self.intact, point.voltage)
        self.tolerance = max(MISMATCH_TOLERANCE, ROUNDING_SHARE * float(np.abs(self.intact.y).max()))
        self.accuracy = newton.Accuracy(self.tolerance, q_leeway=0.0 if grid.enforce_q_lims else np.inf)
        self.shared_factors = factor_jacobian(self.intact.pattern, self.intact.y, self.intact.nodes, self.start)
        self._factors = block_lu.derive_factors(self.shared_factors)
        self._scratch = newton.single_scratch(self.intact.nodes)
        if any(kind.needs_intact for kind in grid.limits.kinds):
            self.intact = replace(self.intact, before=self.before)

    @cached_property
    def before(self) -> Flow:
        """Return the intact grid's power flow. Where it has no solution, the start stands for it."""
        return self.solve() or Flow(self.intact, self.intact.nodes, self.start, np.zeros_like(self.start))

    def solve(
        self,
        outage: Outage = NO_OUTAGE,
        actions: Actions = NO_ACTIONS,
        support: float = 0.0,
        solved: Flow | None = None,
        insists: bool = True,
    ) -> Flow | None:
        """Return the power flow after an outage and some actions, or None if it diverges.

        `support` is the share of the outage that fictitious sources undo. `solved` is the flow before any unit
        saturates, where a batch has found it. Unless it `insists`, it gives up before the dear start from a DC power
        flow.
        """
        solve = partial(self._solve, outage, actions, support, insists)
        flow = solved or solve(None)
        if flow and self.grid.levers.enforce_p_lims:
            return saturate(self.grid, flow, solve)
        return flow

    def start_currents(self, branches: Array) -> Array:
        """Return the magnitude of the current at each branch's first end, before any outage."""
        voltage = self.start[self.grid.intact.wiring.branch_nodes[branches]]
        return np.abs((self.intact.branch_y[branches, 0] * voltage).sum(axis=1))

    def is_plain(self, outage: Outage) -> bool:
        """Return whether one run of `newton.iterate` from `start`, on the intact pattern, solves the outage."""
        return not (outage.wiring or len(outage.new_slacks) or len(self.grid.lossy_units))

    def _solve(
        self, outage: Outage, actions: Actions, support: float, insists: bool, held: Saturated | None
    ) -> Flow | None:
        """Solve with the `held` units at their P limits: by chord steps, else by Newton's, else from runpp's start."""
        equations, stale = self.equations_after(outage, actions, held)
        if support:
            s_fixed = equations.nodes.s_fixed + support * self.support_injections(equations)
            equations = replace(equations, nodes=equations.nodes._replace(s_fixed=s_fixed))
        start = self.start[equations.network.wiring.parent] if outage.wiring else self.start
        if len(actions) or len(outage.new_slacks):
            start = _move_to_setpoints(equations, start)
        if outage.wiring is None:
            factors = self._factors
            factors.is_own[:] = False
        else:
            factors = block_lu.empty_factors(equations.pattern)
        iterate = partial(self._iterate_with_ssc_losses, equations, factors, stale.view(np.uint8))
        if outage is NO_OUTAGE:
            # The intact grid may start far off, and from there chord steps can end on another solution than runpp's.
            return iterate(start, newton.FULL_NEWTON) or iterate(start, newton.CHORD)
        flow = iterate(start, newton.CHORD) or iterate(start, newton.FULL_NEWTON)
        if support or (flow and _is_plausible(flow)):
            return flow
        if not insists:
            return None
        # Where the outage opens a wide angle, Newton may diverge or stray to a remote solution. runpp's start decides.
        return iterate(self._dc_voltages(equations, start), newton.FULL_NEWTON)

    def _dc_voltages(self, equations: Equations, start: Array) -> Array:
        """Return runpp's start: flat magnitudes and the angles of a DC power flow. References keep their `start`."""
        reference_va = self.point.va[equations.network.wiring.parent]
        vm, va = dc_polar(self.grid, equations.network, equations.response, equations.dispatch, reference_va)
        return np.where(equations.nodes.kind < REFERENCE, vm * np.exp(1j * va), start)

    def support_injections(self, equations: Equations) -> Array:
        """Return, by node, what would have to be injected for the outage to leave all voltages as they are."""
        network, dispatch = equations.network, equations.outage.dispatch(self.grid, self.point.dispatch)
        system = single_system(equations.y, equations.nodes, self.start[network.wiring.parent])
        node_powers(equations.pattern, system, np.empty((network.n_nodes, 2)))
        injected = np.where(network.unit_on, dispatch.p + 1j * dispatch.q, 0)
        missing = system.s - sum_by(network.wiring.unit_node, injected, network.n_nodes)
        return np.where(network.live & (np.abs(missing) > SMALLEST_SUPPORT), missing, 0)

    def _iterate_with_ssc_losses(
        self, equations: Equations, factors: Factors, stale: Array, start: Array, policy: newton.Policy
    ) -> Flow | None:
        """Run Newton's method, and run it again until each ssc draws what its current loses."""
        flow = self._iterate(equations, factors, stale, start, policy)
        if not len(self.grid.lossy_units):
            return flow
        for _ in range(MAX_SSC_LOSS_UPDATES):
            if flow is None:
                return None
            equations = _update_ssc_losses(self.grid, flow)
            if equations is flow.equations:
                return flow
            flow = self._iterate(equations, factors, stale, start, newton.FULL_NEWTON)
        return None

    def _iterate(
        self, equations: Equations, factors: Factors, stale: Array, start: Array, policy: newton.Policy
    ) -> Flow | None:
        system = single_system(equations.y, equations.nodes.copy_for_switching(), start.copy())
        scratch = newton.single_scratch(equations.nodes) if equations.outage.wiring else self._scratch
        if newton.iterate(equations.pattern, factors, system, stale, ONLY_LANE, policy, self.accuracy, scratch):
            return Flow(equations, system.nodes, system.voltage, system.s)
        return None

    def equations_after(
        self, outage: Outage, actions: Actions = NO_ACTIONS, held: Saturated | None = None
    ) -> tuple[Equations, Array]:
        """Return the equations after an outage, and a mask of the nodes whose Jacobian rows it changes."""
        grid, intact = self.grid, self.intact
        network = outage.network(grid.intact)
        dispatch = outage.dispatch(grid, self.point.dispatch, actions)
        if held:
            network, dispatch = held.apply(network, dispatch)
        if outage.wiring:
            equations = build_equations(grid, network, dispatch)
            equations = replace(equations, outage=outage, scheduled=self.point.dispatch, before=intact.before)
            return equations, np.ones(network.n_nodes, bool)

        branches, branch_y = outage.branches, intact.branch_y
        if len(actions) and actions.control.max() >= grid.first_tap_control:
            moved = np.isin(grid.taps.device, actions.control - grid.first_tap_control)
            branches = np.union1d(branches, grid.taps.branch[moved])
            branch_y = grid.admittances(dispatch.tap_pos)
        y = intact.y.copy()
        y_after = branch_y[branches] * network.branch_share[branches, None, None]
        y_before = intact.branch_y[branches] * grid.intact.branch_share[branches, None, None]
        np.add.at(y, intact.slots[branches], y_after - y_before)
        stale = mask_of(network.wiring.branch_nodes[branches], network.n_nodes)

        response, nodes = intact.response, intact.nodes
        if held or not outage.touches_only_branches or (len(actions) and len(grid.curves)):
            if held or len(outage.new_slacks):
                response = find_response(grid, network, dispatch)
            else:
                response = update_response(grid, intact.response, network, outage.units, dispatch)
            stale |= response.kind != intact.response.kind
        if response is not intact.response or len(actions):
            nodes = build_nodes(grid, network, response, dispatch)
        equations = Equations(
            network=network,
            response=response,
            dispatch=dispatch,
            pattern=intact.pattern,
            slots=intact.slots,
            branch_y=branch_y,
            y=y,
            nodes=nodes,
            outage=outage,
            scheduled=self.point.dispatch,
            before=intact.before,
        )
        return equations, stale


def settle(grid: Grid, start: Point) -> Point | None:
    """Solve the intact grid without reactive limits, and return the point with the slack's P and all Q filled in."""
    flow = PowerFlow(replace(grid, enforce_q_lims=False), start).solve()
    if flow is None:
        return None
    network, units = grid.intact, grid.units
    p, q = outputs(flow, at_voltage=grid.distributed_slack), start.dispatch.q.copy()
    regulating = np.flatnonzero(units.regulates & network.unit_on)
    node = network.wiring.unit_node[regulating]
    missing = flow.regulated_q(node) - sum_by(node, q[regulating], network.n_nodes)[node]
    q[regulating] += missing / np.bincount(node)[node]
    va = start.va + np.angle(flow.voltage / start.voltage)
    return Point(replace(start.dispatch, p=p, q=q), np.abs(flow.voltage), va)


def own_state(grid: Grid) -> Point | None:
    """Solve the intact grid at the net's own setpoints, from where runpp starts or else from the DC start."""
    stated = stated_start(grid, grid.setpoints)
    if stated and (point := settle(grid, stated)):
        return point
    return settle(grid, dc_start(grid, grid.setpoints))


def present_state(grid: Grid) -> tuple[Point, Flow]:
    """Return the power flow of the net's own setpoints, before and after reactive limits, or raise `NotConverged`."""
    point = own_state(grid)
    flow = PowerFlow(grid, point).solve() if point else None
    if point is None or flow is None:
        reason = " within the reactive limits (enforce_q_lims=False ignores them)" if point else ""
        raise NotConverged(
            f"The net's present setpoints have no power flow solution{reason}. runscopf may find some that do."
        )
    return point, flow


def _update_ssc_losses(grid: Grid, flow: Flow) -> Equations:
    """Return the equations with each ssc drawing `r |I|^2` at its present current; the same ones if it does already."""
    equations, units = flow.equations, grid.lossy_units[flow.network.unit_on[grid.lossy_units]]
    node, p = flow.network.wiring.unit_node[units], equations.dispatch.p.copy()
    current = np.hypot(p[units], flow.compensator_q(node)) / np.abs(flow.voltage[node])
    change = -grid.units.resistance[units] * current**2 - p[units]
    if (np.abs(change) < SSC_LOSS_TOLERANCE).all():
        return equations
    p[units] += change
    nodes = equations.nodes._replace(p_regulating=equations.nodes.p_regulating + sum_by(node, change, len(flow.s)))
    return replace(equations, dispatch=replace(equations.dispatch, p=p), nodes=nodes)


def _is_plausible(flow: Flow) -> bool:
    vm = np.abs(flow.voltage[flow.network.live])
    return not np.count_nonzero((vm < LOWEST_PLAUSIBLE_VM_PU) | (vm > HIGHEST_PLAUSIBLE_VM_PU))


def _move_to_setpoints(equations: Equations, voltage: Array) -> Array:
    """Return the voltages with each regulated magnitude at its setpoint."""
    kind = equations.nodes.kind
    setpoint = equations.dispatch.vm[equations.network.wiring.parent]
    return np.where((kind == PQ) | (kind == FIXED), voltage, voltage / np.abs(voltage) * setpoint)
