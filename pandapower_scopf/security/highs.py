"""Solve linear and mixed-integer programs with highspy. The HiGHS inside SciPy prints on standard output."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.process import call_in_side_thread
from pandapower_scopf.tuning import security as tuning

OPTIONS = {"output_flag": False, "threads": 1, "mip_max_nodes": tuning.MAX_BRANCH_NODES, "mip_rel_gap": tuning.MIP_GAP}
# Presolve and scaling would lose the last basis, and HiGHS itself chooses the simplex method that suits that basis.
RESOLVING: dict[str, str | int] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 0,
    "simplex_scale_strategy": 0,
}


def _run(solver: highspy.Highs) -> highspy.HighsStatus:
    """Solve the model that `solver` holds, apart from the user's own use of HiGHS.

    HiGHS keeps one pool of workers for each thread that calls it, and the first solve fixes the size of that pool. In
    the user's thread, our solve would fix the size for the user's solves, or be refused after one of them. In a forked
    child, it would wait for workers that the fork has left behind.
    """
    return call_in_side_thread(solver.run)


def minimise(
    cost: Array,
    rows: sparse.csc_array,
    most: Array,
    lower: Array,
    upper: Array,
    whole: Array,
    presolve: bool,
    options: Mapping[str, float] | None = None,
) -> Array | None:
    """Return the `x` between its bounds with `rows @ x <= most` and the least `cost @ x`, or None if none is found."""
    solver = _load(cost, rows, most, lower, upper, whole, presolve, options)
    _run(solver)
    return _get_solution(solver)


def dive(cost: Array, rows: sparse.csc_array, most: Array, lower: Array, upper: Array, whole: Array) -> Array | None:
    """Return a good `x` of such a program, or None if rounding up leads to none.

    The linear relaxation is solved again and again from its last basis, each time with some more of the `whole`
    variables rounded up. Those that are nearest to their next value go first.
    """
    solver = _load(cost, rows, most, lower, upper, np.zeros_like(whole), False, None)
    _run(solver)
    while (x := _get_solution(solver)) is not None:
        fraction = np.where(whole, x.round(5) % 1, 0.0)
        if not fraction.any():
            return x
        chosen = largest(fraction, max(int(tuning.DIVE_SHARE * np.count_nonzero(fraction)), 1))
        solver.changeColsBounds(len(chosen), chosen.astype(np.int32), np.ceil(x[chosen]), upper[chosen])
        _run(solver)
    return None


def _load(
    cost: Array,
    rows: sparse.csc_array,
    most: Array,
    lower: Array,
    upper: Array,
    whole: Array,
    presolve: bool,
    options: Mapping[str, float] | None,
) -> highspy.Highs:
    solver = highspy.Highs()
    for name, value in (OPTIONS | {"presolve": "on" if presolve else "off", **(options or {})}).items():
        solver.setOptionValue(name, value)
    solver.passModel(
        len(cost),
        len(most),
        rows.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,  # the objective's offset
        cost,
        lower,
        upper,
        np.full(len(most), -np.inf),
        most,
        rows.indptr,
        rows.indices,
        rows.data,
        whole.astype(np.int32),
    )
    return solver


def _get_solution(solver: highspy.Highs) -> Array | None:
    is_found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(solver.getSolution().col_value) if is_found else None


class Vertex(NamedTuple):
    x: Array
    reduced_cost: Array


class _Rows(NamedTuple):
    """`entries @ x[variables] <= most`"""

    variables: Array
    entries: sparse.csr_array
    most: Array


class LazyProgram:
    """One program for many costs, each solved from the last one's basis. A row enters once it is broken."""

    def __init__(self) -> None:
        self._solver = highspy.Highs()
        self._blocks: list[_Rows] = []
        for name, value in RESOLVING.items():
            self._solver.setOptionValue(name, value)

    def add_variables(self, lower: Array, upper: Array) -> Array:
        """Add variables with these bounds, and return their numbers."""
        self._solver.addVars(len(lower), lower, upper)
        return self._solver.getNumCol() - len(lower) + np.arange(len(lower))

    def add_rows(self, variables: Array, entries: Array, most: Array) -> None:
        """Add the rows `entries @ x[variables] <= most`. All must be given before the first solve."""
        self._blocks.append(_Rows(variables, sparse.csr_array(entries), most))

    def minimise(self, variables: Array, costs: Array) -> Vertex | None:
        """Minimise `costs @ x[variables]`, and return None if that fails."""
        solver, size = self._solver, self._solver.getNumCol()
        rows, waiting = self._all_rows.entries, self._all_rows.most
        solver.changeColsCost(size, np.arange(size, dtype=np.int32), np.bincount(variables, costs, size).astype(float))
        while _run(solver) == highspy.HighsStatus.kOk and solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = solver.getSolution()
            found = Vertex(np.array(solution.col_value), np.array(solution.col_dual))
            broken = largest(rows @ found.x - waiting, tuning.ROWS_AT_ONCE, above=tuning.BROKEN_ROW)
            if not len(broken):
                return found
            new, most = rows[broken], waiting[broken]
            solver.addRows(
                len(most), np.full(len(most), -np.inf), most, new.nnz, new.indptr[:-1], new.indices, new.data
            )
            waiting[broken] = np.inf
        return None

    @cached_property
    def _all_rows(self) -> _Rows:
        """Stack the blocks. Once a row has entered the solver, its bound here is made infinite."""
        size = self._solver.getNumCol()
        widened = [
            sparse.csr_array((entries.data, variables[entries.indices], entries.indptr), (len(most), size))
            for variables, entries, most in self._blocks
        ]
        bounds = np.concatenate([block.most for block in self._blocks])
        return _Rows(np.arange(size), sparse.vstack(widened, format="csr"), bounds)
