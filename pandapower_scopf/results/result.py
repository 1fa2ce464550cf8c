"""What `runscopf` and `run_security_analysis` return."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import NOTHING_DECIDED, Decided
from pandapower_scopf.adapter.default_limits import Column, find_default_limits
from pandapower_scopf.adapter.levers import find_resupplying_ties
from pandapower_scopf.adapter.notices import announce_rewritten_weights
from pandapower_scopf.adapter.results import base_results
from pandapower_scopf.adapter.topology import Split
from pandapower_scopf.adapter.write import setpoint_shift, start_from_results, write_dispatch, write_real_outputs
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.nlp.model.objective import total_cost
from pandapower_scopf.process import held_interrupts
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.names import Names
from pandapower_scopf.reports.origin import Origin
from pandapower_scopf.results.base import Report
from pandapower_scopf.results.coverage import Coverage
from pandapower_scopf.results.nets.equivalents import Equivalents
from pandapower_scopf.results.nets.outage_net import write_state
from pandapower_scopf.results.nets.stored_tables import store, store_power_flow
from pandapower_scopf.results.tables import security as tables
from pandapower_scopf.results.tables.actions import list_action_facts, tabulate_actions
from pandapower_scopf.results.tables.commitment import list_commitment_facts, tabulate_commitment
from pandapower_scopf.results.tables.dispatch import tabulate_dispatch
from pandapower_scopf.results.tables.redispatch import list_redispatch_facts, tabulate_redispatch
from pandapower_scopf.results.tables.security_cost import find_savings
from pandapower_scopf.results.tables.topology import tabulate_topology
from pandapower_scopf.results.tables.worst import States, WorstTables
from pandapower_scopf.security.verdict import Setting, Verdict
from pandapower_scopf.security.worst import State

TABLES = ("contingencies", "violations", "binding", "corrective_actions", "rounds")
OPTIONAL_TABLES = ("topology", "commitment", "redispatch")


@dataclass(frozen=True, repr=False, eq=False)
class SecurityAnalysis(Report):
    """The security of a net at its present setpoints. See docs/results.md."""

    secure: bool
    contingencies: pd.DataFrame
    violations: pd.DataFrame
    unsupplied_load_mw: float = 0.0
    _open_ties: tuple[str, ...] = ()
    _defaults: Mapping[Column, float] = field(default_factory=dict)
    _coverage: Coverage | None = None
    _worst: WorstTables | None = None
    _origin: Origin | None = None

    def _title(self) -> str:
        return "Security analysis"

    def _facts(self) -> summary.Facts:
        contingencies, violations = self._outage_tables
        facts = summary.contingency_facts(contingencies, self._open_ties) + _unsupplied(self.unsupplied_load_mw)
        return facts + summary.base_case_facts(contingencies, violations)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(zip(("contingencies", "violations"), self._outage_tables, strict=True))


def _unsupplied(load_mw: float) -> summary.Facts:
    return [("not supplied", f"{load_mw:.6g} MW of load that the intact grid does not reach")] if load_mw else []


class Result(Report):
    """A dispatch and the full AC analysis that verified it. See docs/results.md."""

    _period_labels: pd.Index | None = None  # of the schedule or the scenarios that it is part of

    def __init__(
        self,
        net: pandapowerNet,
        listed: Mapping[str, Contingency],
        solved: PeriodSolution,
        decided: Decided = NOTHING_DECIDED,
        row: int = 0,
    ) -> None:
        """Keeps `net`, which must be a private copy with the decisions in it."""
        solution, grid, point, options = solved.whole, solved.grid, solved.point, solved.options
        self._net, self._listed, self._solved, self._decided = net, listed, solved, decided
        self._base = base_results(net, grid, solved.intact.point, solved.node_prices / grid.base_mva)
        self._orders, hours = decided.decisions.commitment.get_orders(row), decided.decisions.commitment.hours
        self.cost: float = total_cost(solved.period.costs, self._base.point) + self._orders.cost_eur / hours
        of_changes, relaxed = self._orders.objective_eur / hours, solved.relaxed_objective
        self.objective: float = self.cost if options.objective == "cost" else solved.objective + of_changes
        self.relaxed_objective: float = self.objective if relaxed == solved.objective else relaxed + of_changes
        self.overload_cost: float = solved.overload_cost
        self.unsupplied_load_mw: float = grid.unsupplied_load_mw
        self.stopped_by: str = solution.stopped_by
        self.contingencies, self.violations, self.binding = tables.make_security_tables(solved)
        status = self.contingencies.status
        takes_actions = status.index[(status == "corrected") | status.index.isin(solved.priced)]
        self.corrective_actions = tabulate_actions(solved, takes_actions)
        self.rounds = pd.DataFrame(solution.rounds, pd.RangeIndex(1, len(solution.rounds) + 1, name="round"))
        self.secure: bool = bool(status.isin(["secure", "corrected"]).all()) and not len(solved.intact.violations)
        kept_nodes = {state.contingency: state.kept_nodes for state in solved.outage_states}
        regions = {
            name: (listed[name], nodes)
            for name, nodes in kept_nodes.items()
            if nodes is not None and status[name] != "diverged"
        }
        self.equivalents = Equivalents(partial(self.net_after, BASE_CASE), regions, options)
        self._takes_actions = frozenset(takes_actions)
        shed_mw = [solved.verdicts[name].shed_load_mw for name in status.index]
        self.contingencies["shed_load_mw"] = np.array(shed_mw, float)
        self._names = names = Names(net, listed)
        self.redispatch = names.added_to(tabulate_redispatch(grid, solved.period.costs.redispatch, point.dispatch))
        self._priced_out = solved.priced_out
        outage_fails = len(solved.failures) > len(solved.priced)
        self._fails_unpriced = outage_fails or len(solved.intact.violations) > 0
        self._penalised = solution.prices_hold_penalty or (outage_fails and options.on_insecure != "set_aside")
        self.contingencies, self.violations = names.added_to(self.contingencies), names.added_to(self.violations)
        self.binding = names.added_to(self.binding.assign(includes_penalty=self._penalised))
        self.corrective_actions = names.added_to(self.corrective_actions)
        states = {name: self._state(name) for name in status.index}
        self._worst = WorstTables([States(Setting(grid, point), states)], names, options)
        self._open_ties = find_resupplying_ties(grid, [outage for outage, _ in states.values()])
        self._defaults = find_default_limits(net)
        self._coverage = Coverage(
            grid, point, states, tables.find_unlimited_extremes(solved.verdicts, self.contingencies, solved.priced)
        )
        self._origin: Origin = Origin.of(net, dict(vars(options)))
        self._savings: pd.DataFrame | None = None

    def cost_of_security(self, n: int = 5) -> pd.DataFrame:
        """Find what the objective would fall by if one outage alone were dropped, by solving again without it.

        Args:
            n: the number of binding outages to try, which are those that look dearest by their shadow prices.

        Returns:
            By contingency, its `saving`, the largest first. Reports show the latest such table.
        """
        self._savings = self._names.added_to(find_savings(self._solved, n))
        return self._savings.copy()

    @cached_property
    def topology(self) -> pd.DataFrame:
        """The preventive switchings and bus splits, with the `saving` that would be lost without each `action`."""
        return self._names.added_to(tabulate_topology(self._net, self._decided, self._period_labels))

    @cached_property
    def commitment(self) -> pd.DataFrame:
        """Each unit that starts or stops, with that `change` and its `cost`."""
        return self._names.added_to(tabulate_commitment(self._orders))

    @cached_property
    def dispatch(self) -> pd.DataFrame:
        """Each optimised setpoint, `before` as the net had it and `after` as `apply` leaves it."""
        after = self._solved.point.dispatch
        return self._names.added_to(tabulate_dispatch(self._net, self._solved.grid, after, self._orders.stopped))

    def apply(self, net: pandapowerNet, *, real_outputs: bool = False) -> None:
        """Write the setpoints into the input tables of `net`, so that `runpp` reproduces the dispatch.

        These cases need more than the setpoints:

        - Commitment. The committable units that are off go out of service, and the others into it.
        - Preventive switching. The actions of `topology` are made, and a split adds a bus and an open coupler.
        - A distributed slack with an ext_grid. An ext_grid has no P setpoint; it only gets its share of the
          imbalance. So the weighted units' `p_mw` are shifted to leave exactly that imbalance, and `user_pf_options`
          gets `distributed_slack=True` and `init="results"`. Read the outputs from `res_gen`. A slack gen in place of
          the ext_grid avoids the shift.
        - Several ext_grids under a distributed slack. `runpp` reaches their dispatch only through weights in
          proportion to their outputs, so `apply` rewrites their `slack_weight` and warns. The applied net then
          answers outages differently; `net_after` sets the weights for each outage. Slack gens in their place avoid
          this.
        - Several slacks in an island. All ext_grids but one get their `va_degree`. A second slack gen has no such
          column, so `init="results"` holds its angle. Slack gens that share a bus get `slack_weight=1` if they have
          none, and after a redispatch their `p_mw`, controllable or not.
        - A grid on which `runpp`'s own start fails, or one with FACTS. `user_pf_options` gets `init="results"`, and
          an svc that regulates gets its solved firing angle. It also gets `lightsim2grid=False` with a distributed
          slack, a wider `tolerance_mva` beside a tiny impedance, and `max_iteration=100` with ZIP loads.
        - Tap and step tables. Controllable trafos that share a table each get a copy, since `runpp` would give all of
          them one position. With `discrete=False`, an interpolated row is added for each fractional position.

        Args:
            net: the net that was solved, or a copy of it.
            real_outputs: shifts no `p_mw` and rewrites no weight, as a case that is passed on needs. Under a
                distributed slack with an ext_grid, `runpp` then reproduces the dispatch without `distributed_slack`,
                and this package's studies read the ext_grid's output from its `scheduled_p_mw`.
        """
        grid, dispatch = self._solved.grid, self._solved.point.dispatch
        self._check_rows(net, ())
        with held_interrupts():
            self._write_decisions(net)
            write_dispatch(net, grid, dispatch)
            if real_outputs and setpoint_shift(grid, dispatch).any():
                write_real_outputs(net, grid, dispatch)
            if self._base.needs_start:
                store_power_flow(net, self._base)
                start_from_results(net)
        if self._listed and not real_outputs:
            announce_rewritten_weights(grid, dispatch)

    def net_after(self, name: str) -> pandapowerNet:
        """Return a copy of the net with the dispatch, this outage and its corrective actions applied."""
        if name not in self._listed and name != BASE_CASE:
            raise InputError(f"This result has no contingency {name!r}. See result.contingencies.index.")
        net, grid, point = copy.deepcopy(self._net), self._solved.grid, self._solved.point
        store_power_flow(net, self._base)
        if self._base.needs_start:
            start_from_results(net)
        if name == BASE_CASE:
            write_dispatch(net, grid, point.dispatch)
        else:
            write_state(net, grid, point, self._listed[name], *self._state(name))
        return net

    def _write_decisions(self, net: pandapowerNet) -> None:
        """Change the user's grid. A split gives it a bus, which needs its results too."""
        self._decided.decisions.write(net)
        self._orders.write(net)
        if len(self._net.bus) > len(self._list_own_rows("bus")):
            store_power_flow(net, self._base)

    def _list_own_rows(self, name: str) -> pd.Index:
        """Return the index of a table as the user's net has it, without the bars and couplers of the splits."""
        n_splits = sum(isinstance(action, Split) for action in self._decided.decisions.switchings)
        return self._net[name].index[: len(self._net[name]) - n_splits]

    def _get_table(self, name: str) -> pd.DataFrame:
        """Return one of runpp's result tables."""
        return self._base.tables[name]

    def _check_rows(self, net: pandapowerNet, tables: Iterable[str]) -> None:
        self._decided.decisions.check_fits(net, int(self._list_own_rows("bus").max()))
        for name in {*self._solved.grid.units.element, *self._solved.grid.taps.element, *tables}:
            if len(missing := self._net[name].index.difference(net[name].index if name in net else [])):
                raise InputError(f"net.{name} has no index {missing[0]}. Apply a result to the net that it came from.")

    def _state(self, name: str) -> State:
        """Actions that are not enough are not taken."""
        verdict = self._solved.verdicts[name] if name in self._takes_actions else Verdict(converged=True)
        return verdict.switched or self._solved.period.outages[name], verdict.actions

    def _title(self) -> str:
        return f"SCOPF result ({self._solved.options.mode})"

    def _facts(self) -> summary.Facts:
        """List the labelled lines of the summary."""
        value = summary.amount(self.objective)
        if self.relaxed_objective != self.objective:
            value += f" (before rounding: {summary.amount(self.relaxed_objective)})"
        facts = [
            (self._solved.options.objective, value),
            *list_commitment_facts(self.commitment),
            *list_redispatch_facts(self.redispatch),
        ]
        if self._solved.options.overload_price:
            facts.append(("cost of the overloads", summary.amount(self.overload_cost)))
        if len(self.redispatch):
            facts.append(("cost of the dispatch", summary.amount(self.cost)))
        facts += summary.contingency_facts(self.contingencies, self._open_ties)
        facts += summary.base_case_facts(self.contingencies, self.violations)
        facts += list_action_facts(self.corrective_actions, self.contingencies)
        facts += _unsupplied(self.unsupplied_load_mw)
        if binding := self.contingencies.index[self.contingencies.binding].tolist():
            facts.append(("binding", summary.first_names(binding)))
            facts.append(("their cost", summary.savings_text(self._savings)))
        facts.append(("rounds", f"{len(self.rounds)}, {self.rounds.filter(regex='_s$').sum().sum():.1f} s"))
        if note := summary.STOP_NOTES.get(self.stopped_by):
            facts.append(("note", note))
        return facts

    def _figures(self) -> dict[str, float]:
        figures: dict[str, float] = {self._solved.options.objective: self.objective}
        if self.relaxed_objective != self.objective:
            figures["before rounding"] = self.relaxed_objective
        if len(self.redispatch):
            figures["cost of the dispatch"] = self.cost
        return {**figures, **super()._figures()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        found = {name: getattr(self, name) for name in ("dispatch", *self._stored())}
        return found if self._savings is None else found | {"cost_of_security": self._savings}

    def _stored(self) -> tuple[str, ...]:
        return (*(name for name in OPTIONAL_TABLES if len(getattr(self, name))), *TABLES)

    def _write_results(self, net: pandapowerNet) -> None:
        accepted = self._solved.options.on_insecure != "raise" or not self._fails_unpriced
        for name in OPTIONAL_TABLES:
            net.pop(f"res_scopf_{name}", None)
        store(net, self._base, {name: getattr(self, name) for name in self._stored()}, self.cost, self.secure, accepted)
        for name in ("bus", "switch") if len(self._net.bus) > len(net.bus) else ():  # the net is not split yet
            net[f"res_{name}"] = net[f"res_{name}"].loc[net[name].index]
