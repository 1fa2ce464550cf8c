"""Pose the study of just the net itself, and turn its outcome into a `Result`."""

from __future__ import annotations

from pandapower_scopf.adapter.availability import respect_state_of_charge
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.decisions.outcome import Outcome, Posed
from pandapower_scopf.grid.study import Study
from pandapower_scopf.results.result import Result


def pose_one_period(base_mva: float, reader: PeriodReader) -> Posed:
    net = respect_state_of_charge(reader.read_available_net(0))
    return Posed(reader, [0], [net], [1.0], [Study([reader.read_lone_period(net, 0, base_mva)], reader.options)])


def conclude_one_period(outcome: Outcome) -> Result:
    """Have runpp confirm the outcome, or raise its error."""
    outcome.raise_first_error()
    (solved,) = outcome.periods
    assert solved
    return Result(outcome.posed.nets[0], outcome.posed.reader.contingencies, solved, outcome.decided)
