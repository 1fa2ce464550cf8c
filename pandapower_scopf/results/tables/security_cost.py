"""What single outages cost, by solving again without each."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.process import one_blas_thread
from pandapower_scopf.progress import Progress


def find_savings(solved: PeriodSolution, n: int) -> pd.DataFrame:
    """Return what dropping each of the `n` dearest outages would save.

    The outages that the dispatch does not secure stay out, or a dropped one's place would go to them.
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise InputError(f"n must be a whole number above zero, not {n!r}.")
    present, left_out, rows = solved.whole, solved.whole.not_secured_by_dispatch, {}
    with Progress(solved.options.progress) as bar, one_blas_thread():
        if present.is_relieved:
            present = _solve_without(present, left_out, bar)
        dearest = [case for case in present.get_period(solved.number).rank_binding_outages() if case not in left_out]
        for case in dearest[:n]:
            bar.heading = ""
            other = _solve_without(present, left_out | {case}, bar)
            # The present dispatch stays possible, so a search that ends higher has saved nothing.
            saving = np.nan if other.failing else max(present.objective - other.objective, 0.0)
            rows[case.name] = saving / present.study.weights[solved.number], other.stopped_by
    table = pd.DataFrame(
        rows.values(), pd.Index(list(rows), dtype=object, name="contingency"), ["saving", "stopped_by"]
    )
    return table.astype({"saving": float}).sort_values("saving", ascending=False, kind="stable")


def _solve_without(solution: Solution, cases: set[Case], bar: Progress) -> Solution:
    study = solution.study.drop_unsecured(cases)
    return iscopf(study, bar, study.options.deadline(), solution.warm_start)
