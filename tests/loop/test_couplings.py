"""A coupling that the package does not know: a star of load scenarios that share one gen's output."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from loop_steps import read_study, start_study, state_of
from small_nets import two_buses

from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.active_set import extend_active_set
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.nlp.model.coupling import Coupling, CouplingRows, LinkReport
from pandapower_scopf.progress import Progress


def find_gen(grid):
    return np.flatnonzero(grid.units.element == "gen")


class NoLinks(CouplingRows):
    def report(self, solution, points):
        return LinkReport()


@dataclass(frozen=True)
class Star(Coupling):
    def add_rows(self, program, bases, terms):
        hub, *others = (base.variables.p[find_gen(base.grid)] for base in bases)
        rows = program.scope("star").rows("same output", np.arange(len(others)))
        program.linear(rows, np.concatenate(others), 1.0)
        program.linear(rows, hub, -1.0)
        return NoLinks()

    def find_neighbours(self, period):
        return [0] if period else []


@dataclass(frozen=True)
class HeldOutput(Coupling):
    p: float

    def add_rows(self, program, bases, terms):
        row = program.scope("held").rows("output", np.arange(1), self.p, self.p)
        program.linear(row, bases[0].variables.p[find_gen(bases[0].grid)], 1.0)
        return NoLinks()

    def find_neighbours(self, period):
        return []


class RigidStar(Star):
    """In a feasibility subproblem the gen is held at zero."""

    def isolate(self, period, points):
        return HeldOutput(["alone"], [1.0], p=0.0)


def couple(coupling, loads_mw):
    studies = []
    for load_mw in loads_mw:
        net = two_buses(rating_mva=80)
        net.load["p_mw"] = load_mw
        studies.append(read_study(net, {"line": [0]}))
    return replace(studies[0], periods=[each.periods[0] for each in studies], coupling=coupling)


def solve(coupling, loads_mw):
    return iscopf(couple(coupling, loads_mw), Progress(False), np.inf)


def test_a_star_weighs_its_scenarios_and_secures_each():
    solution = solve(Star(["low", "mid", "high"], [0.5, 0.3, 0.2]), [70.0, 90.0, 110.0])
    periods = [solution.get_period(number) for number in range(3)]
    gen_mw = [period.point.dispatch.p[find_gen(period.grid)] * period.grid.base_mva for period in periods]
    assert not solution.failing
    assert np.ravel(gen_mw) == pytest.approx([30, 30, 30], abs=0.05)
    assert solution.objective == pytest.approx(30 * 50 + 10 * (0.5 * 40 + 0.3 * 60 + 0.2 * 80), abs=2)


def test_a_feasibility_subproblem_keeps_what_the_coupling_isolates(retune):
    """The high scenario's overload is severe, so it is screened. There it fails, since the gen cannot move."""
    retune(ample_reach=np.inf, last_attempts_up_to=0)
    assert solve(RigidStar(["low", "high"], [0.5, 0.5]), [70.0, 110.0]).failing == [Case(1, "line 0")]


def test_a_new_state_starts_with_the_region_that_it_has_in_a_neighbouring_period():
    search, first = start_study(couple(Star(["hub", "other"], [0.5, 0.5]), [90.0, 95.0]))
    hub, other = state_of(Case(0, "line 0")), state_of(Case(1, "line 0"))
    known = replace(first, models={hub: first.models[hub]._replace(region_level=2)})
    assert extend_active_set(search.tuning, known, known.critical, "critical").models[other].region_level == 2
