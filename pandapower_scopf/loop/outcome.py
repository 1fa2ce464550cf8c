"""The answer, and what a warm start takes over."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.journal import Round
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.loop.triage import Failure
from pandapower_scopf.nlp.objective import Objective


@dataclass(frozen=True)
class Outcome:
    study: Study
    objective: Objective
    assessment: Assessment
    failures: Mapping[str, Failure]
    priced_out: list[str]
    rounds: list[Round]
    relaxed_objective: float
    stopped_by: str
    selection: Selection
    flow_limits: Array
