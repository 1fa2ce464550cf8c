"""Power flows of one dispatch under any outage, on one shared factorisation."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import NO_OUTAGE, Outage
from pandapower_scopf.grid.response import FIXED, PQ, REFERENCE, response_of
from pandapower_scopf.powerflow import block_lu, newton
from pandapower_scopf.powerflow.block_lu import Factors, Pattern
from pandapower_scopf.powerflow.dc_start import dc_polar, dc_start, stated_start
from pandapower_scopf.powerflow.flow import Equations, Flow, equations_of, nodes_of
from pandapower_scopf.powerflow.saturation import Saturated, outputs, saturate

MISMATCH_TOLERANCE = 1e-8
PLAUSIBLE_VM_PU = (0.5, 1.5)
MOST_LOSS_UPDATES = 20


class PowerFlow:
    """Solves outages one at a time from the same start, so that no result depends on another. Not thread-safe."""

    def __init__(self, grid: Grid, point: Point) -> None:
        self.grid, self.point = grid, point
        self.intact = equations_of(grid, grid.intact, point.dispatch)
        self.start = _at_setpoints(self.intact, point.voltage)
        # Rounding alone leaves this much mismatch next to a very short branch.
        self.tolerance = max(MISMATCH_TOLERANCE, 4e-15 * np.abs(self.intact.y).max())
        self.shared_factors = factored(self.intact.pattern, self.intact.y, self.intact.nodes, self.start)
        self._factors = Factors(*(part.copy() for part in self.shared_factors))
        self._changed = np.zeros(grid.intact.n_nodes, bool)
        if any(kind.needs_intact for kind in grid.limits.kinds):
            self.intact = replace(self.intact, before=self.before)

    @cached_property
    def before(self) -> Flow:
        """The intact grid's power flow. Far from any solution, its start stands for it."""
        return self.solve() or Flow(self.intact, self.intact.nodes, self.start, np.zeros_like(self.start))

    def solve(
        self,
        outage: Outage = NO_OUTAGE,
        actions: Actions = NO_ACTIONS,
        support: float = 0.0,
        solved: Flow | None = None,
        insists: bool = True,
    ) -> Flow | None:
        """None if the power flow diverges. `support` is the share of the outage that fictitious sources undo.

        `solved` is the flow before any unit saturates, where a batch has found it. Unless it `insists`, it gives up
        before the dear start from a DC power flow.
        """
        solve = partial(self._solve, outage, actions, support, insists)
        flow = solved or solve(None)
        return saturate(self.grid, flow, solve) if flow and self.grid.levers.enforce_p_lims else flow

    def start_currents(self, branches: Array) -> Array:
        """The magnitude at each branch's first end, before any outage."""
        voltage = self.start[self.grid.intact.wiring.branch_nodes[branches]]
        return np.abs((self.intact.branch_y[branches, 0] * voltage).sum(axis=1))

    def is_plain(self, outage: Outage) -> bool:
        """Whether one run of `newton.iterate` from `start`, on the intact pattern and at constant power, solves it."""
        grid = self.grid
        return not (outage.wiring or len(outage.new_slacks) or grid.has_zip_loads or len(grid.lossy_units))

    def _solve(
        self, outage: Outage, actions: Actions, support: float, insists: bool, held: Saturated | None
    ) -> Flow | None:
        equations, stale = self.equations_after(outage, actions, held)
        if support:
            s_fixed = equations.nodes.s_fixed + support * self.support_injections(equations)
            equations = replace(equations, nodes=equations.nodes._replace(s_fixed=s_fixed))
        start = self.start[equations.network.wiring.parent] if outage.wiring else self.start
        if len(actions) or len(outage.new_slacks):
            start = _at_setpoints(equations, start)
        if outage.wiring is None:
            block_lu.restore_rows(equations.pattern, self._factors, self.shared_factors, self._changed)
            factors, changed = self._factors, self._changed
        else:
            factors, changed = block_lu.empty_factors(equations.pattern), np.zeros(len(start), bool)
        iterate = partial(self._iterate, equations, factors, stale, changed)
        # The intact grid may start far off, and from there chord steps can end on another solution than runpp's.
        newton_first = outage is NO_OUTAGE
        flow = iterate(start, full_newton=newton_first) or iterate(start, full_newton=not newton_first)
        if support or outage is NO_OUTAGE or (flow and _is_plausible(flow)):
            return flow
        if not insists:
            return None
        # Where the outage opens a wide angle, Newton may diverge or stray to a remote solution. runpp's start decides.
        va = self.point.va[equations.network.wiring.parent]
        vm, va = dc_polar(self.grid, equations.network, equations.response, equations.dispatch, va)
        start = np.where(equations.nodes.kind < REFERENCE, vm * np.exp(1j * va), start)
        return iterate(start, full_newton=True)

    def support_injections(self, equations: Equations) -> Array:
        """By node: what would have to be injected for the outage to leave all voltages as they are."""
        network, dispatch = equations.network, equations.outage.dispatch(self.grid, self.point.dispatch)
        s = np.empty(network.n_nodes, complex)
        newton.node_powers(equations.pattern, equations.y, self.start[network.wiring.parent], s)
        s -= sum_by(network.wiring.unit_node, (dispatch.p + 1j * dispatch.q) * network.unit_on, network.n_nodes)
        return np.where(network.live & (np.abs(s) > 1e-5), s, 0)

    def _iterate(
        self, equations: Equations, factors: Factors, stale: Array, changed: Array, start: Array, full_newton: bool
    ) -> Flow | None:
        flow = self._newton(equations, factors, stale, changed, start, full_newton)
        if not len(self.grid.lossy_units):
            return flow
        for _ in range(MOST_LOSS_UPDATES):
            if flow is None or (equations := _with_ssc_losses(self.grid, flow)) is flow.equations:
                return flow
            flow = self._newton(equations, factors, stale, changed, start, full_newton=True)
        return None

    def _newton(
        self, equations: Equations, factors: Factors, stale: Array, changed: Array, start: Array, full_newton: bool
    ) -> Flow | None:
        kind, s_fixed, p_regulating, *constants = equations.nodes
        nodes = newton.Nodes(kind.copy(), s_fixed.copy(), p_regulating.copy(), *constants)
        voltage, s = start.copy(), np.empty_like(start)
        converged = newton.iterate(
            equations.pattern,
            factors,
            equations.y,
            nodes,
            voltage,
            s,
            stale,
            changed,
            self.tolerance,
            self.grid.enforce_q_lims,
            full_newton,
        )
        return Flow(equations, nodes, voltage, s) if converged else None

    def equations_after(
        self, outage: Outage, actions: Actions = NO_ACTIONS, held: Saturated | None = None
    ) -> tuple[Equations, Array]:
        """The equations, and the nodes whose rows differ from the shared Jacobian's."""
        grid, intact = self.grid, self.intact
        network = outage.network(grid.intact)
        dispatch, cause = (
            outage.dispatch(grid, self.point.dispatch, actions),
            (outage, self.point.dispatch, intact.before),
        )
        if held:
            network, dispatch = held.applied(network, dispatch)
        if outage.wiring:
            return equations_of(grid, network, dispatch, cause), np.ones(network.n_nodes, bool)

        branches, branch_y = outage.branches, intact.branch_y
        if len(actions) and actions.control.max() >= grid.first_tap_control:
            moved = np.isin(grid.taps.device, actions.control - grid.first_tap_control)
            branches, branch_y = np.union1d(branches, grid.taps.branch[moved]), grid.admittances(dispatch.tap_pos)
        y = intact.y.copy()
        after = branch_y[branches] * network.branch_share[branches, None, None]
        np.add.at(y, intact.slots[branches], after - intact.branch_y[branches] * self._was_on(branches))
        stale = mask_of(network.wiring.branch_nodes[branches], network.n_nodes)

        response, nodes = intact.response, intact.nodes
        if held or not outage.touches_only_branches or (len(actions) and len(grid.curves)):
            response = response_of(grid, network, dispatch)
            stale |= response.kind != intact.response.kind
        if response is not intact.response or len(actions):
            nodes = nodes_of(grid, network, response, dispatch)
        return Equations(network, response, dispatch, intact.pattern, intact.slots, branch_y, y, nodes, *cause), stale

    def _was_on(self, branches: Array) -> Array:
        return self.grid.intact.branch_share[branches, None, None]


def factored(pattern: Pattern, y: Array, nodes: newton.Nodes, voltage: Array) -> Factors:
    """The factors of the Jacobian at `voltage`."""
    factors = block_lu.empty_factors(pattern)
    newton.factor(pattern, factors, y, nodes, voltage, np.ones(len(voltage), bool), np.ones(len(voltage), bool))
    return factors


def settle(grid: Grid, start: Point) -> Point | None:
    """The intact grid's power flow without reactive limits, with the slack and the reactive outputs filled in."""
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
    """`settle` at the net's own setpoints, from where runpp starts, or failing that from the DC start."""
    stated = stated_start(grid, grid.setpoints)
    return (stated and settle(grid, stated)) or settle(grid, dc_start(grid, grid.setpoints))


def present_state(grid: Grid) -> tuple[Point, Flow]:
    """The power flow of the net's own setpoints, before and after reactive limits."""
    point = own_state(grid)
    flow = PowerFlow(grid, point).solve() if point else None
    if point is None or flow is None:
        reason = " within the reactive limits (enforce_q_lims=False ignores them)" if point else ""
        raise NotConverged(
            f"The net's present setpoints have no power flow solution{reason}. runscopf may find some that do."
        )
    return point, flow


def _with_ssc_losses(grid: Grid, flow: Flow) -> Equations:
    """The equations with each ssc drawing what its present current loses; the same ones if it does already."""
    equations, units = flow.equations, grid.lossy_units[flow.network.unit_on[grid.lossy_units]]
    node, p = flow.network.wiring.unit_node[units], equations.dispatch.p.copy()
    current = np.hypot(p[units], flow.compensator_q(node)) / np.abs(flow.voltage[node])
    change = -grid.units.resistance[units] * current**2 - p[units]
    if (np.abs(change) < 10 * MISMATCH_TOLERANCE).all():
        return equations
    p[units] += change
    nodes = equations.nodes._replace(p_regulating=equations.nodes.p_regulating + sum_by(node, change, len(flow.s)))
    return replace(equations, dispatch=replace(equations.dispatch, p=p), nodes=nodes)


def _is_plausible(flow: Flow) -> bool:
    squared, (lowest, highest) = flow.voltage.real**2 + flow.voltage.imag**2, PLAUSIBLE_VM_PU
    return not (flow.network.live & ((squared < lowest**2) | (squared > highest**2))).any()


def _at_setpoints(equations: Equations, voltage: Array) -> Array:
    kind = equations.nodes.kind
    setpoint = equations.dispatch.vm[equations.network.wiring.parent]
    return np.where((kind == PQ) | (kind == FIXED), voltage, voltage / np.abs(voltage) * setpoint)
