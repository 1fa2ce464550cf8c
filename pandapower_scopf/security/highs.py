"""Linear and mixed-integer programs by HiGHS. The build inside SciPy prints on standard output, so it is highspy's."""

from __future__ import annotations

import highspy
import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array

OPTIONS = {"output_flag": False, "mip_max_nodes": 200, "mip_rel_gap": 0.01}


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
    solver.run()
    is_found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(solver.getSolution().col_value) if is_found else None
