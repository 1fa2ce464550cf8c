"""A warm start's own dispatch as the answer, so that on an unchanged net a run never ends less secure than it began."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.study import Study


def safer_earlier(study: Study, found: Assessment, earlier_study: Study, earlier: Assessment) -> Assessment | None:
    """`earlier`, cut down to the present outages, if it solves the present problem and fewer of them failed there."""
    failed = sum(not verdict.within_limits for name, verdict in earlier.mendable.items() if name in study.outages)
    if failed >= found.n_failing or not _same(_base_problem(study), _base_problem(earlier_study)):
        return None
    optimum = earlier.optimum
    kept = [key for key in optimum.problem.states if _same(study.outages.get(key[0]), earlier_study.outages[key[0]])]
    problem = replace(optimum.problem, states={key: optimum.problem.states[key] for key in kept})
    forecasts = {key: optimum.forecasts[key] for key in kept}
    return replace(earlier, optimum=replace(optimum, problem=problem, forecasts=forecasts))


def _base_problem(study: Study) -> tuple[Any, ...]:
    return study.grid, study.costs, study.options.objective, study.options.discrete


def _same(one: Any, other: Any) -> bool:
    """Equality of nested dataclasses and arrays, in which NaN equals NaN."""
    if type(one) is not type(other):
        return False
    if is_dataclass(one):
        return all(_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind in "fc")
