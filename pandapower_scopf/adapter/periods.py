"""Each period's net as a grid with its outages. Periods with the same branches and topology share those."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.availability import cap_sgens_at_setpoints, keep_idle_units_off, respect_state_of_charge
from pandapower_scopf.adapter.committable import limit_to_initial_ramps, read_initial_outputs_mw
from pandapower_scopf.adapter.contingencies import as_contingencies, is_n_minus_1
from pandapower_scopf.adapter.costs import read_costs
from pandapower_scopf.adapter.curves import follows_curve
from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.orders import COMMITTED_TABLES, NO_COMMITMENT
from pandapower_scopf.adapter.profiles import OPTIONAL_COLUMNS, Profiles, find_sgens_bound_by_profile, name_period
from pandapower_scopf.adapter.read import (
    Structure,
    announce_idle_contingencies,
    complete_grid,
    read_structure,
    read_study_outages,
)
from pandapower_scopf.adapter.redispatch import read_objective_costs, read_redispatch
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.units import INJECTION_SIGNS, reread_injections, typical_mva
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.costs import Redispatch
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Period
from pandapower_scopf.options import Options
from pandapower_scopf.process import raise_lost_interrupt
from pandapower_scopf.progress import Progress

INJECTION_COLUMNS = ("p_mw", "q_mvar", "scaling")
SETPOINTS = (*INJECTION_COLUMNS, "vm_pu", "min_e_mwh", "max_e_mwh", "soc_percent")
WITHOUT_STRUCTURE = ("poly_cost", "pwl_cost", "interface", "constraint", "constraint_term")
UNIT_TABLES = ("gen", "sgen", "load", "storage", "ext_grid")
READING_GRACE_S = 10.0  # past the time limit; a short study is still read, so that it gets its capped answer

Read = TypeVar("Read")


class _Known(NamedTuple):
    """The first period that was read with some structure."""

    structure: Structure
    grid: Grid
    outages: dict[str, Outage]  # those that hold in every period with that structure


class PeriodReader:
    """Reads the time steps or the scenarios of one study. Without `optimise`, every setpoint counts as fixed."""

    def __init__(
        self, net: pandapowerNet, profiles: Profiles, contingencies: object, options: Options, optimise: bool = True
    ) -> None:
        self.net, self.profiles, self.options, self._optimise = working_copy(net), profiles, options, optimise
        ever_in_service = profiles.ever_in_service(self.net)
        listed = as_contingencies(ever_in_service, contingencies)
        announce_idle_contingencies(ever_in_service, listed)
        self.contingencies = {entry.name: entry for entry in listed}
        self._listed, self._is_n_minus_1, self.decisions = listed, is_n_minus_1(contingencies), Decisions()
        self._bound_sgens = find_sgens_bound_by_profile(profiles)
        self._known: dict[Hashable, _Known] = {}
        self._markets: dict[tuple[int, float], Redispatch] = {}
        # In an optimisation, and on a capability curve, a unit's limits follow its P.
        has_fixed_limits = not optimise and not follows_curve(Table(net, "sgen")).any()
        self._varies_only_injections = has_fixed_limits and all(
            (name in INJECTION_SIGNS and column in INJECTION_COLUMNS) or _is_structural(name, column)
            for name, column in profiles.columns
        )

    def decide(self, decisions: Decisions) -> PeriodReader:
        """Return a reader of the same study, with the grid as these decisions change the user's own."""
        reader = copy.copy(self)
        listed = decisions.adapt_contingencies(self.net, self._listed, self._is_n_minus_1)
        reader.decisions, reader.contingencies = decisions, {each.name: each for each in listed}
        if decisions.actions != self.decisions.actions:
            reader._known, reader._markets = {}, {}
        return reader

    def read_each(self, read: Callable[[int], Read], deadline: float, bar: Progress) -> list[Read]:
        """Call `read` for every period, unless that alone would end far past the time limit."""
        found, started, labels = list[Read](), time.monotonic(), self.profiles.labels
        noun = name_period(labels)
        bar.start(f"reading {noun}s", len(labels))
        for row in range(len(labels)):
            now = time.monotonic()
            if now > deadline and row > 1 and (left_s := (now - started) / row * (len(labels) - row)) > READING_GRACE_S:
                raise InputError(
                    f"time_limit_s ran out after {row:,} of {len(labels):,} {noun}s were read, and the others would "
                    f"take about {left_s:,.0f} s more. Raise it, or choose fewer {labels.name}s."
                )
            with self.profiles.naming(row):
                found.append(read(row))
            bar.advance(1)
            raise_lost_interrupt()
        return found

    def choose_base_mva(self) -> float:
        """Choose one per-unit base for all periods: the median of those that a few of them would get."""
        found = []
        for row in np.unique(np.linspace(0, len(self.profiles.labels) - 1, 8).astype(int)):
            with self.profiles.naming(row):
                found.append(typical_mva(self.profiles.at(self.net, row)))
        return float(np.sort(found)[len(found) // 2])

    def read_available_net(self, row: int) -> pandapowerNet:
        """Return the net in this period and under the decisions, with the P limits of what is available in it."""
        net, commitment = self.decisions.apply_to_copy(self.profiles.at(self.net, row)), self.decisions.commitment
        commitment.get_orders(row).write(net)
        if self.options.objective == "redispatch":
            started = commitment.list_free_to_run(row)
            return keep_idle_units_off(
                net, {name: [unit.row for unit in started if unit.element == name] for name in COMMITTED_TABLES}
            )
        if self.options.objective != "deviation" and len(self._bound_sgens):
            return cap_sgens_at_setpoints(net, self._bound_sgens)
        return net

    def read_period(self, net: pandapowerNet, row: int, base_mva: float) -> Period:
        """Read the grid, the costs and the outages of `net`, which is that of this row."""
        (grid, outages), commitment = self.read_grid(net, row, base_mva), self.decisions.commitment
        if commitment == NO_COMMITMENT:
            return Period(grid, read_objective_costs(net, grid, self.options), outages)
        costs = read_costs(net, grid, announce_default=False)
        if self.options.objective == "redispatch":
            costs = replace(costs, redispatch=self._read_market(row, base_mva))
        period = Period(grid, costs, outages)
        return (
            commitment.relax(period)
            if commitment.relaxed
            else commitment.get_orders(row).narrow(period, self.options.min_redispatch_mw)
        )

    def read_lone_period(self, net: pandapowerNet, row: int, base_mva: float) -> Period:
        """Read a period that has no time step before it, and so starts from the units' `initial_p_mw`."""
        initial_mw = read_initial_outputs_mw(self.profiles.at(self.net, row))
        return limit_to_initial_ramps(
            self.read_period(net, row, base_mva), net, initial_mw, self.decisions.commitment.relaxed
        )

    def _read_market(self, row: int, base_mva: float) -> Redispatch:
        """Read what a redispatch counts from, which is the power flow with the market's own commitment."""
        if (row, base_mva) not in self._markets:
            market = self.decide(replace(self.decisions, commitment=NO_COMMITMENT))
            net = respect_state_of_charge(market.read_available_net(row))
            self._markets[row, base_mva] = read_redispatch(net, market.read_grid(net, row, base_mva)[0])
        return self._markets[row, base_mva]

    def read_grid(self, net: pandapowerNet, row: int, base_mva: float) -> tuple[Grid, dict[str, Outage]]:
        """Read the grid and the outages. The structure and most outages are reused from an earlier period."""
        stopped = self.decisions.commitment.get_orders(row).stopped
        key = base_mva, stopped, self._list_structural_values(row), Table(net, "gen").number("slack_weight").tobytes()
        known = self._known.get(key)
        structure = known.structure if known else read_structure(net, self.options, self._optimise, base_mva)
        if known and self._varies_only_injections:
            grid = reread_injections(net, known.grid)
        else:
            grid = complete_grid(structure, net, self.options, self._optimise)
        shared = known.outages if known else {}
        own = read_study_outages(net, grid, [each for name, each in self.contingencies.items() if name not in shared])
        lasting = {name: outage for name, outage in own.items() if not (outage.depends_on_power or outage.shifts)}
        self._known.setdefault(key, _Known(structure, grid, lasting))
        return grid, {name: shared.get(name) or own[name] for name in self.contingencies}

    def _list_structural_values(self, row: int) -> Hashable:
        """Return this period's values of the profiles that change the admittances or the topology."""
        columns = self.profiles.columns.items()
        return tuple(values[row].tobytes() for (name, column), (_, values) in columns if _is_structural(name, column))


def _is_structural(table: str, column: str) -> bool:
    is_setpoint = table in UNIT_TABLES and column in SETPOINTS
    return not (is_setpoint or table in WITHOUT_STRUCTURE or column in OPTIONAL_COLUMNS.get(table, ()))
