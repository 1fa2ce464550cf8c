"""Linear and mixed-integer programs by HiGHS. The build inside SciPy prints on standard output, so it is highspy's."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.process import call_in_side_thread

OPTIONS = {"output_flag": False, "threads": 1, "mip_max_nodes": 200, "mip_rel_gap": 0.01}
RESOLVING: dict[str, str | int] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 0,
    "simplex_scale_strategy": 0,
}
ROWS_AT_ONCE = 40


def _run(solver: highspy.Highs) -> highspy.HighsStatus:
    """Solve the model that `solver` holds, apart from the user's own use of HiGHS.

    HiGHS keeps one pool of workers for each thread that calls it, and the first solve fixes the size of that pool. In
    the user's thread, our solve would fix the size for the user's solves, or be refused after one of them. In a forked
    child, it would wait for workers that the fork has left behind.
    """
    return call_in_side_thread(solver.run)


def minimise(
    cost: Array, rows: sparse.csc_array, most: Array, lower: Array, upper: Array, whole: Array, presolve: bool
) -> Array | None:
    """The `x` between its bounds with `rows @ x <= most` and the least `cost @ x`; None if none is found."""
    solver = highspy.Highs()
    for name, value in (OPTIONS | {"presolve": "on" if presolve else "off"}).items():
        solver.setOptionValue(name, value)
    solver.passModel(
        *(len(cost), len(most), rows.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(cost, lower, upper, np.full(len(most), -np.inf), most),
        *(rows.indptr, rows.indices, rows.data, whole.astype(np.int32)),
    )
    _run(solver)
    is_found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(solver.getSolution().col_value) if is_found else None


class Vertex(NamedTuple):
    x: Array
    reduced_cost: Array


class LazyProgram:
    """One program for many costs, each solved from the last one's basis. A row enters once it is broken."""

    def __init__(self) -> None:
        self._solver, self._blocks = highspy.Highs(), list[tuple[Array, sparse.csr_array, Array]]()
        for name, value in RESOLVING.items():
            self._solver.setOptionValue(name, value)

    def variables(self, lower: Array, upper: Array) -> Array:
        self._solver.addVars(len(lower), lower, upper)
        return self._solver.getNumCol() - len(lower) + np.arange(len(lower))

    def rows(self, variables: Array, entries: Array, most: Array) -> None:
        """`entries @ x[variables] <= most`. All must be given before the first solve."""
        self._blocks.append((variables, sparse.csr_array(entries), most))

    def minimise(self, variables: Array, costs: Array) -> Vertex | None:
        solver, (rows, waiting), size = self._solver, self._waiting, self._solver.getNumCol()
        solver.changeColsCost(size, np.arange(size, dtype=np.int32), np.bincount(variables, costs, size).astype(float))
        while _run(solver) == highspy.HighsStatus.kOk and solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = solver.getSolution()
            found = Vertex(np.array(solution.col_value), np.array(solution.col_dual))
            if not len(broken := largest(rows @ found.x - waiting, ROWS_AT_ONCE, above=1e-6)):
                return found
            new, most, waiting[broken] = rows[broken], waiting[broken], np.inf
            solver.addRows(len(most), most - np.inf, most, new.nnz, new.indptr[:-1], new.indices, new.data)
        return None

    @cached_property
    def _waiting(self) -> tuple[sparse.csr_array, Array]:
        """All rows, and the bounds of those that have not entered."""
        size = self._solver.getNumCol()
        blocks = [
            sparse.csr_array((block.data, variables[block.indices], block.indptr), (len(most), size))
            for variables, block, most in self._blocks
        ]
        return sparse.vstack(blocks, format="csr"), np.concatenate([most for _, _, most in self._blocks])
