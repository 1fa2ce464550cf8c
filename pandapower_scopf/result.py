"""What `runscopf` and `run_security_analysis` return."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf import summary, tables
from pandapower_scopf.adapter.results import base_results
from pandapower_scopf.adapter.write import start_from_results, write_dispatch, write_outage
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.equivalents import Equivalents
from pandapower_scopf.errors import InputError
from pandapower_scopf.iscopf import Outcome
from pandapower_scopf.nlp.objective import total_cost

TABLES = ("contingencies", "violations", "binding", "corrective_actions", "rounds")


@dataclass(frozen=True, repr=False, eq=False)
class SecurityAnalysis:
    """The security of a net at its present setpoints. See docs/results.md."""

    secure: bool
    contingencies: pd.DataFrame
    violations: pd.DataFrame

    def __repr__(self) -> str:
        heading = f"Security analysis: {'secure' if self.secure else 'NOT secure'}"
        lines = summary.status_lines(self.contingencies) + summary.failure_lines(self.contingencies, self.violations)
        return "\n  ".join([heading, *lines])


class Result:
    """A dispatch and the full AC analysis that verified it. See docs/results.md."""

    def __init__(self, net: pandapowerNet, listed: Mapping[str, Contingency], outcome: Outcome) -> None:
        """Keeps `net`, which must be a private copy."""
        grid, assessment, optimum = outcome.study.grid, outcome.assessment, outcome.assessment.optimum
        self._net, self._listed, self._outcome = net, listed, outcome
        self._base = base_results(net, grid, optimum.point, optimum.prices * outcome.objective.scale / grid.base_mva)
        self.objective: float = optimum.objective
        self.relaxed_objective: float = outcome.relaxed_objective
        self.cost: float = total_cost(outcome.study.costs, optimum.point)
        self.stopped_by: str = outcome.stopped_by
        self.contingencies = tables.contingency_table(assessment.verdicts, assessment.losses)
        self.violations = tables.violation_table(grid, assessment.verdicts, assessment.losses)
        self.binding = tables.binding_table(grid, optimum, outcome.objective.scale)
        status = self.contingencies.status
        self.corrective_actions = tables.action_table(grid, optimum.point.dispatch, assessment.verdicts, status)
        self.rounds = pd.DataFrame(map(asdict, outcome.rounds), pd.RangeIndex(1, len(outcome.rounds) + 1, name="round"))
        self.contingencies["in_nlp"] = status.index.isin([name for name, _ in optimum.problem.states])  # type: ignore
        self.contingencies["binding"] = status.index.isin(self.binding.contingency)
        self.secure: bool = bool(status.isin(["secure", "corrected"]).all())
        regions = {
            name: (listed[name], given.snapshot.compression.kept)
            for (name, _), given in optimum.problem.states.items()
            if given.snapshot.compression and status[name] != "diverged"
        }
        self.equivalents = Equivalents(partial(self.net_after, BASE_CASE), regions, outcome.study.options)
        self._corrected = frozenset(status.index[status == "corrected"])

    def apply(self, net: pandapowerNet) -> None:
        """Write the setpoints into the input tables of `net`, so that `runpp` reproduces the dispatch."""
        grid = self._outcome.study.grid
        for name in {*grid.units.element, *grid.steps.element}:
            if len(missing := self._net[name].index.difference(net[name].index)):
                raise InputError(f"net.{name} has no index {missing[0]}. Apply a result to the net that it came from.")
        write_dispatch(net, grid, self._outcome.assessment.optimum.point.dispatch)
        if self._base.needs_start:
            self._write_base_tables(net)
            start_from_results(net)

    def net_after(self, name: str) -> pandapowerNet:
        """A copy of the net with the dispatch, this outage and its corrective actions applied."""
        if name not in self._listed and name != BASE_CASE:
            raise InputError(f"This result has no contingency {name!r}. See result.contingencies.index.")
        study, assessment = self._outcome.study, self._outcome.assessment
        net, dispatch = copy.deepcopy(self._net), assessment.optimum.point.dispatch
        self._write_base_tables(net)
        if name in self._corrected:
            dispatch = study.grid.after_actions(dispatch, assessment.verdicts[name].actions)
        write_dispatch(net, study.grid, dispatch)
        if self._base.needs_start:
            start_from_results(net)
        if name != BASE_CASE:
            write_outage(net, study.grid, self._listed[name], study.outages[name])
        return net

    def __repr__(self) -> str:
        return "\n  ".join(self._summary())

    def _summary(self) -> list[str]:
        options = self._outcome.study.options
        lines = [f"SCOPF result ({options.mode}): {'secure' if self.secure else 'NOT secure'}"]
        relaxed = (
            f" (before rounding: {self.relaxed_objective:,.2f})" if self.relaxed_objective != self.objective else ""
        )
        lines.append(f"{options.objective}: {self.objective:,.2f}{relaxed}")
        lines += summary.status_lines(self.contingencies) + summary.failure_lines(self.contingencies, self.violations)
        if binding := self.contingencies.index[self.contingencies.binding].tolist():
            more = f" and {len(binding) - summary.SHOWN} more" if len(binding) > summary.SHOWN else ""
            lines.append(f"binding: {', '.join(binding[: summary.SHOWN])}{more}")
        lines.append(f"rounds: {len(self.rounds)}, {self.rounds.filter(regex='_s$').sum().sum():.1f} s")
        return lines + [note for reason, note in summary.STOP_NOTES.items() if reason == self.stopped_by]

    def _write_base_tables(self, net: pandapowerNet) -> None:
        for name, table in self._base.tables.items():
            net[name] = table.copy()

    def _write_results(self, net: pandapowerNet) -> None:
        self._write_base_tables(net)
        for name in TABLES:
            net[f"res_scopf_{name}"] = getattr(self, name).copy()
        net["res_cost"], net["OPF_converged"], net["converged"] = self.cost, self.secure, False
