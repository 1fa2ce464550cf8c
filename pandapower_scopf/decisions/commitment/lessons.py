"""What the SCOPF has found of earlier proposals, as cuts on the binary choices of the next.

A period's *choices* are whether each committable unit is on, and then whether each redispatched one falls and rises.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import Array, largest, sum_by
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.study import Period
from pandapower_scopf.linear.program import LinearProgram
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.tuning import decisions as tuning


@dataclass
class Lessons:
    n_periods: int
    tried: list[Array] = field(default_factory=list)  # the choices of all periods, which are not proposed again
    failed: list[tuple[int, Array]] = field(default_factory=list)  # a period, and choices that leave it insecure
    helpers: list[tuple[int, Array]] = field(default_factory=list)  # a period, and units of which one has to run
    gaps: dict[tuple[int, bytes], float] = field(default_factory=dict)  # what a period's choices cost beyond the model

    @property
    def has_any(self) -> bool:
        return bool(self.tried or self.helpers)

    def add_cuts(self, program: LinearProgram, choices: Array, weights: Array, scale: float) -> Array:
        """Add the cuts on these variables by period. Returns the variables of the periods' scaled gaps."""
        for tried in self.tried:
            _add_distance_row(program, choices.ravel(), tried.ravel(), least=1.0)
        for period, failed in self.failed:
            program.add_slacks(
                _add_distance_row(program, choices[period], failed, least=1.0), tuning.FAILED_PATTERN_PRICE
            )
        for period, units in self.helpers:
            row = _add_distance_row(program, choices[period, units], np.zeros(len(units), bool), least=1.0)
            program.add_slacks(row, tuning.FAILED_PATTERN_PRICE)

        # Choices that are new are taken to have the smallest gap that their period has shown, or none.
        smallest = np.zeros(self.n_periods)
        for (period, _), gap in self.gaps.items():
            smallest[period] = min(smallest[period], gap / scale)
        gaps = program.add_variables(smallest, np.inf)
        program.add_cost(weights, gaps)
        for (period, known), gap in self.gaps.items():
            if (excess := gap / scale - smallest[period]) > 0:
                row = _add_distance_row(
                    program, choices[period], np.frombuffer(known, bool), gap / scale, factor=excess
                )
                program.add_terms(row, -1.0, gaps[period])
        return gaps


def _add_distance_row(
    program: LinearProgram, variables: Array, values: Array, least: float, factor: float = 1.0
) -> Array:
    """Add the row `factor * distance >= least`, where the distance counts the variables that differ from `values`."""
    row = program.add_rows(np.array(factor * values.sum() - least))
    program.add_terms(row, np.where(values, factor, -factor), variables)
    return row


def find_helping_units(solved: PeriodSolution, name: str, relaxed: Period, stopped: Array, blames_any: bool) -> Array:
    """Return those of the `stopped` units that are nearest to a lack of reactive power, or none if that is no cause.

    `name` is a failing outage, or `BASE_CASE`. With `blames_any`, each limit that it breaks counts as such a lack.
    """
    grid, limits = solved.grid, solved.grid.limits
    broken = solved.intact.violations.limit if name == BASE_CASE else solved.verdicts[name].list_violations()[0]
    reactive = broken[np.isin(limits.kind(broken), (Kind.VM, Kind.Q)) | limits.needs_intact(broken) | blames_any]
    nodes, ends = limits.nodes(grid, reactive), grid.intact.wiring.branch_nodes
    if name != BASE_CASE and not solved.verdicts[name].converged:
        outage = solved.period.outages[name]
        nodes = np.append(ends[outage.branches], grid.intact.wiring.unit_node[outage.units])
    if not len(nodes):
        return np.zeros(0, np.int64)
    admittance, size = np.abs(grid.branches.y[:, 0, 1]) * grid.intact.branch_share, grid.intact.n_nodes
    graph = sparse.csr_array((admittance[admittance > 0], tuple(ends[admittance > 0].T)), (size, size))
    graph.data = 1 / graph.data
    distance = dijkstra(graph, directed=False, indices=np.unique(nodes), min_only=True)[
        grid.intact.wiring.unit_node[stopped]
    ]
    units = relaxed.grid.units
    can_help = relaxed.grid.intact.unit_on[stopped] & (units.q_max > units.q_min)[stopped]
    return largest(np.where(can_help, -distance, -np.inf), tuning.HELPING_UNITS)


def find_missed_supporters(relaxed: PeriodSolution, at: Array, is_on: Array) -> list[Array]:
    """Return the half of the stopped plants that give the most reactive power in the `relaxed` answer.

    `at` are the committable units, and `is_on` tells which run. A plant is the units of one node, as positions in
    `at`. Only those are listed that can give its reactive power alone, or else the one that comes nearest.
    """
    grid, units = relaxed.grid, relaxed.grid.units
    node = grid.intact.wiring.unit_node[at]
    q = sum_by(node, relaxed.point.dispatch.q[at], grid.intact.n_nodes)
    stopped = np.setdiff1d(node[grid.intact.unit_on[at]], node[is_on])
    plants = []
    for each in stopped[largest(np.abs(q[stopped]), (len(stopped) + 1) // 2, above=0.0)]:
        plant = np.flatnonzero((node == each) & grid.intact.unit_on[at])
        reach = units.q_max[at[plant]] if q[each] > 0 else -units.q_min[at[plant]]
        plants.append(plant[reach >= min(abs(q[each]), reach.max())])
    return plants
