"""What single outages cost, by solving again without each."""

from __future__ import annotations

from collections import Counter
from numbers import Integral

import numpy as np
import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.iscopf import Outcome, iscopf
from pandapower_scopf.process import one_blas_thread
from pandapower_scopf.progress import Progress


def savings(outcome: Outcome, step: int, n: int) -> pd.DataFrame:
    """Outages that the dispatch does not secure stay out, or a dropped one's place would go to them."""
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise InputError(f"n must be a whole number above zero, not {n!r}.")
    at, found = outcome.position, {}
    left_out = {*at.failing, *at.given_up, *(case for case, verdict in at.verdicts.items() if verdict.shed_load_mw)}
    with Progress(at.study.options.progress) as bar, one_blas_thread():
        present = _without(outcome, left_out, bar) if at.relief else outcome
        for case in _dearest(present, step, left_out)[:n]:
            bar.heading = ""
            other = _without(present, left_out | {case}, bar)
            saving = present.position.optimum.objective - other.position.optimum.objective
            # The present dispatch stays possible, so a search that ends higher has saved nothing.
            is_whole = not other.position.failing
            found[case.name] = max(saving, 0.0) if is_whole else np.nan, other.stopped_by
    table = pd.DataFrame(
        found.values(), pd.Index(list(found), dtype=object, name="contingency"), ["saving", "stopped_by"]
    )
    return table.astype({"saving": float}).sort_values("saving", ascending=False, kind="stable")


def _dearest(outcome: Outcome, step: int, left_out: set[Case]) -> list[Case]:
    """By what the objective would gain if each one's binding limits gave way a little."""
    at, pressure = outcome.position, Counter[Case]()
    for (case, _), state in at.optimum.states.items():
        found = state.forecast
        if case.step == step and case not in left_out and (found.binds.any() or state.support_price > 1e-3):
            pressure[case] += (found.price / at.limits(case).weight_of(found.limit)).sum() + state.support_price
    return [case for case, _ in pressure.most_common()]


def _without(outcome: Outcome, cases: set[Case], bar: Progress) -> Outcome:
    study = outcome.position.study.secured_without(cases)
    return iscopf(study, bar, study.options.deadline(), outcome)
