"""One outage's state with every control free, in a region whose border supplies whatever is asked of it.

That is a relaxation of the whole grid: limits that the region cannot keep, no dispatch keeps.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.limits import VM_RANGE, Kind, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.balance import StateVariables, add_balance
from pandapower_scopf.nlp.model.soft_limits import add_soft_limits
from pandapower_scopf.nlp.program import NO_ROW, OBJECTIVE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.tuning import nlp as tuning

KEY = "alone"
FAR = 1e6  # for no limit, where that is scaled
AT_BOUND = 2e-4
WORTH_SWITCHING = 0.02 * tuning.DIAGNOSIS_PENALTY  # the multiplier of a gen's voltage bound


class FreeState:
    """Builds the diagnosis's program, and remembers on which side of its reactive limit each gen is."""

    def __init__(self, grid: Grid, flow: Flow, stage: Stage, inner: Array, violated: Array) -> None:
        """Take the region in which the `inner` nodes must balance. Only `violated` limits and flows may give way."""
        self.grid, self.flow, self.stage, self.inner, self.network = grid, flow, stage, inner, flow.network
        ends = self.network.wiring.branch_nodes
        self.branches = np.flatnonzero(inner[ends].any(axis=1) & (self.network.branch_share > 0))
        self.present = inner | mask_of(ends[self.branches], len(inner))
        self.unit_inside = self.network.unit_on & inner[self.network.wiring.unit_node]
        inside = np.zeros(len(violated), bool)
        for kind, own, position in grid.limits.by_kind(violated):
            modelled = (self.present if kind.is_local else inner) | ~self.network.live
            inside[own] = modelled[kind.nodes(grid, position)].all(axis=1) & (not kind.needs_intact)
        self.violated = violated[inside]
        # Each limit is moved out by its tolerance, so whatever then gives way is a violation.
        bounds = grid.limits.bounds[stage] + np.repeat(grid.limits.tolerance, 2 * np.diff(grid.limits.starts))
        bounds[self.violated] = np.inf
        self._upper, self._lower = bounds[::2], -bounds[1::2]
        price, p = grid.levers.shedding_price, flow.equations.dispatch.p
        self._sheds = self.unit_inside & (p < 0) & (price is not None and np.isfinite(price)) & (stage == Stage.OUTAGE)
        self._setpoints = lowest, highest = self._find_setpoint_range()
        has_gens = self._sum_over_gens(np.ones(len(grid.units.bus))) > 0
        is_limited = has_gens & grid.enforce_q_lims & (self._sum_over_gens(self.network.slack) == 0)
        # Gens without a reactive range are at both their limits, so their voltage floats on either side.
        floats = is_limited & (self._sum_over_gens(grid.units.q_max - grid.units.q_min) <= 0)
        self._holds, self._may_switch = has_gens & ~floats, is_limited & ~floats
        # By node: -1 where the gens are out of reactive power and below any setpoint, 1 where above.
        # A gen that has turned PQ never turns back, so it may be stuck at the opposite limit. No best setting has that.
        vm, q = np.abs(flow.voltage), flow.regulated_q(np.arange(len(inner)))
        is_at_lower = q - flow.equations.nodes.q_min < flow.equations.nodes.q_max - q
        side = np.select([(vm > highest) & is_at_lower, (vm < lowest) & ~is_at_lower], [1, -1], 0)
        self._beyond = np.where(self._may_switch & flow.switched, side, 0)

    def build(self, flow_limits: Array, support: Array | None, is_whole_grid: bool) -> Program:
        """Build the program. `support` is the fictitious injections that `flow` needed, which it is to do without."""
        grid, program = self.grid, Program()
        self.at = at = self._add_variables(program)
        nodes = np.flatnonzero(self.inner)
        p_row, q_row = np.full((2, len(self.inner)), NO_ROW)
        p_row[nodes], q_row[nodes] = program.rows((KEY, "p"), nodes), program.rows((KEY, "q"), nodes)
        add_balance(program, grid, at, self.branches, p_row, q_row)
        links = np.flatnonzero(self.unit_inside[grid.links.sender] & self.unit_inside[grid.links.receiver])
        rows = program.rows((KEY, "link"), links, anchored=True)
        program.linear(rows, at.p[grid.links.receiver[links]], 1.0)
        program.linear(rows, at.p[grid.links.sender[links]], -grid.links.gain[links])
        shed, dispatch = np.flatnonzero(self._sheds & ~grid.units.controllable), self.flow.equations.dispatch
        rows = program.rows((KEY, "shed"), shed, anchored=True)
        program.linear(rows, at.q[shed], 1.0)
        program.linear(rows, at.p[shed], -dispatch.q[shed] / dispatch.p[shed])
        others = np.concatenate([at.q, at.vm, at.va, at.tap_pos])
        p_weight = tuning.DIAGNOSIS_P_PROXIMAL if is_whole_grid else tuning.REGION_P_PROXIMAL
        other_weight = tuning.DIAGNOSIS_OTHER_PROXIMAL if is_whole_grid else tuning.REGION_OTHER_PROXIMAL
        program.squared_distance(at.p, np.full(len(at.p), p_weight))
        program.squared_distance(others, np.full(len(others), other_weight))

        self.support = program.variables((KEY, "support"), np.arange(1), 1.0, 0.0, 0.0 if support is None else 1.0)
        if support is not None:
            program.linear(p_row, self.support, -support.real)
            program.linear(q_row, self.support, -support.imag)
            program.linear(
                OBJECTIVE, self.support, tuning.DIAGNOSIS_PENALTY_ON_OTHERS * max(np.abs(support).max(), 1.0)
            )
        limit = np.union1d(self.violated, flow_limits)
        penalty = np.where(np.isin(limit, self.violated), tuning.DIAGNOSIS_PENALTY, tuning.DIAGNOSIS_PENALTY_ON_OTHERS)
        self.soft = add_soft_limits(program, grid, KEY, at, self.stage, limit, grid.limits.tolerance_of(limit), penalty)
        return program

    def _get_limits(self, kind: Kind) -> tuple[Array, Array]:
        chosen = self.grid.limits.quantities(kind)
        return self._lower[chosen], self._upper[chosen]

    def _find_setpoint_range(self) -> tuple[Array, Array]:
        """Return each node's lowest and highest setpoint: its range in the intact grid, and an action beyond that."""
        grid, parent = self.grid, self.network.wiring.parent
        held = mask_of(grid.intact.wiring.unit_node[grid.units.holds_vm & grid.intact.unit_on], grid.intact.n_nodes)
        reach = grid.reach[grid.first_vm_control : grid.first_tap_control] if self.stage == Stage.OUTAGE else 0.0
        lowest, highest = (np.where(held, grid.setpoints.vm, bound) for bound in grid.node_vm_limits(Stage.NORMAL))
        return (lowest - reach)[parent], (highest + reach)[parent]

    def _add_variables(self, program: Program) -> StateVariables:
        """Add the state's variables. They start at its power flow, and the free ones keep their limits as bounds."""
        grid, flow, network, units = self.grid, self.flow, self.network, self.grid.units
        response, dispatch, node = flow.equations.response, flow.equations.dispatch, network.wiring.unit_node
        regulates = units.regulates & network.unit_on
        p, q = dispatch.p.copy(), dispatch.q.copy()
        p[response.balancing] = flow.balancing_p()
        missing = flow.regulated_q(node) - sum_by(node, np.where(regulates, q, 0.0), network.n_nodes)[node]
        q[regulates] += (missing / np.maximum(sum_by(node, regulates, network.n_nodes)[node], 1))[regulates]

        moves_p = self.unit_inside & (grid.moves_p | mask_of(response.balancing, len(p))) | self._sheds
        moves_q = self.unit_inside & (units.controllable | units.regulates) | self._sheds
        # Only a slack's limits are judged after an outage. Every other unit is held within its own.
        p_limits = np.where(mask_of(response.balancing, len(p)), self._get_limits(Kind.P), (units.p_min, units.p_max))
        if scheduled := flow.equations.scheduled:
            changed = flow.equations.outage.changed
            room = np.clip(p_limits[:, changed] - scheduled.p[changed], -FAR, FAR)
            p_limits[:, changed] = p[changed] + room * flow.equations.outage.slopes(scheduled)[0][changed]
        q_limits = np.where(network.slack, self._get_limits(Kind.Q), (units.q_min, units.q_max))
        if not grid.enforce_q_lims:
            q_limits[:, regulates] = [[-np.inf], [np.inf]]
        p_limits[0, self._sheds] = np.where(units.controllable, units.p_min, p)[self._sheds]
        p_limits[1, self._sheds], q_limits[:, self._sheds & ~units.controllable] = 0.0, [[-np.inf], [np.inf]]
        turns = ~mask_of(node[network.slack & units.holds_va & (not grid.distributed_slack)], network.n_nodes)

        vm_limits, beyond = self._find_vm_limits(), self._beyond
        at_limit = regulates & (beyond[node] != 0)
        q_limits[:, at_limit] = np.where(beyond[node] < 0, units.q_max, units.q_min)[at_limit]
        moves_tap = mask_of(grid.taps.device[np.isin(grid.taps.branch, self.branches)], len(grid.taps))

        def add(name: str, start: Array, moves: Array, limits: Array | tuple) -> Array:
            return program.variables(
                (KEY, name), np.arange(len(start)), start, *(np.where(moves, bound, start) for bound in limits)
            )

        return StateVariables(
            network=network,
            response=response,
            vm=add("vm", np.abs(flow.voltage), self.present, vm_limits),
            va=add("va", np.angle(flow.voltage), self.present & turns, (-np.inf, np.inf)),
            p=add("p", p, moves_p, p_limits),
            q=add("q", q, moves_q, q_limits),
            tap_pos=add("tap_pos", dispatch.tap_pos, moves_tap, (grid.taps.lowest, grid.taps.highest)),
            switched=np.zeros(network.n_nodes, bool),
        )

    def _find_vm_limits(self) -> Array:
        """Return each node's bounds. A regulated one is below, within or above its setpoints, by its gens' side."""
        vm_limits = np.array([np.full(self.network.n_nodes, bound) for bound in VM_RANGE])
        for bound, own, tightest in zip(vm_limits, self._get_limits(Kind.VM), (np.maximum, np.minimum), strict=True):
            tightest.at(bound, self.network.wiring.bus_node, own)
        (lowest, highest), beyond = self._setpoints, self._beyond
        held = np.choose(beyond + 1, [0, lowest, highest]), np.choose(beyond + 1, [lowest, highest, np.inf])
        vm_limits[:, self._holds] = np.clip(held, *vm_limits)[:, self._holds]
        return vm_limits

    @property
    def gen_sides(self) -> Array:
        return self._beyond

    def take_gen_sides(self, sides: Array) -> bool:
        """Put the gens on the sides that another period's diagnosis has found, unless that has other nodes."""
        if len(sides) != len(self._beyond):
            return False
        self._beyond = np.where(self._may_switch, sides, 0)
        return True

    def switch_gens(self, solution: NlpSolution) -> bool:
        """Let each gen that is at the end of both its voltage and its reactive range pass to the other side."""
        vm, q = solution.x[self.at.vm], self._sum_over_gens(solution.x[self.at.q])
        gains = self._may_switch & (np.abs(solution.bound_multipliers[self.at.vm]) > WORTH_SWITCHING)
        lowest, highest = self._setpoints
        q_min, q_max = self._sum_over_gens(self.grid.units.q_min), self._sum_over_gens(self.grid.units.q_max)
        low = gains & (np.abs(vm - lowest) < AT_BOUND) & (q > q_max - AT_BOUND)
        high = gains & (np.abs(vm - highest) < AT_BOUND) & (q < q_min + AT_BOUND)
        self._beyond = np.select([(low | high) & (self._beyond != 0), low, high], [0, -1, 1], self._beyond)
        return bool((low | high).any())

    def _sum_over_gens(self, by_unit: Array) -> Array:
        chosen = self.grid.units.regulates & self.unit_inside
        return sum_by(self.network.wiring.unit_node[chosen], by_unit[chosen], len(self.inner))
