"""Each time step's net as a grid with costs and outages. Steps with the same branches and topology share those."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter import time_limits
from pandapower_scopf.adapter.availability import cap_sgens_at_setpoints, keep_idle_units_off
from pandapower_scopf.adapter.profiles import OPTIONAL_COLUMNS, Profiles, find_sgens_bound_by_profile
from pandapower_scopf.adapter.read import Structure, complete_grid, read_structure, read_study_outages
from pandapower_scopf.adapter.redispatch import read_objective_costs
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Period
from pandapower_scopf.grid.time_limits import Storage, Totals
from pandapower_scopf.options import Options

SETPOINTS = ("p_mw", "q_mvar", "scaling", "vm_pu", "min_e_mwh", "max_e_mwh")
WITHOUT_STRUCTURE = ("poly_cost", "pwl_cost", "interface", "constraint", "constraint_term")
UNIT_TABLES = ("gen", "sgen", "load", "storage", "ext_grid")


@dataclass(frozen=True)
class Step:
    net: pandapowerNet
    period: Period
    ramps: dict[time_limits.Label, time_limits.Ramp]
    storage: Storage
    totals: Totals


class StepReader:
    def __init__(
        self, net: pandapowerNet, profiles: Profiles, listed: list[Contingency], options: Options, step_min: float
    ) -> None:
        self._net, self._profiles, self._listed = net, profiles, listed
        self._options, self._step_min = options, step_min
        self._bound_sgens = find_sgens_bound_by_profile(profiles)
        self._known: dict[Hashable, tuple[Structure, dict[str, Outage]]] = {}

    def read(self, step: int, base_mva: float) -> Step:
        """Read one time step. Its structure and its branch outages are reused from an earlier step that has them."""
        options = self._options
        with at_time_step(self._profiles.time_steps[step]):
            net = self._read_net(step)
            key = self._structural_values(step), Table(net, "gen").number("slack_weight").tobytes()
            structure, shared = self._known.get(key, (None, {}))
            structure = structure or read_structure(net, options, True, base_mva)
            grid, totals = time_limits.take_totals(net, complete_grid(structure, net, options, optimise=True))
            # Which part of a split grid lives on depends on its loads, so those outages are worked out anew.
            own = read_study_outages(net, grid, [each for each in self._listed if each.name not in shared])
            outages = {each.name: shared.get(each.name) or own[each.name] for each in self._listed}
            self._known.setdefault(key, (structure, {n: each for n, each in own.items() if each.touches_only_branches}))
            period = Period(grid, read_objective_costs(net, grid, options), outages)
            ramps = time_limits.read_ramps(net, grid, self._step_min, options.discrete)
            return Step(net, period, ramps, time_limits.read_storage(net, grid), totals)

    def _read_net(self, step: int) -> pandapowerNet:
        """Return the net in this time step, with the P limits of what is available in it."""
        net = self._profiles.at(self._net, step)
        if self._options.objective == "redispatch":
            return keep_idle_units_off(net)
        if self._options.objective != "deviation" and len(self._bound_sgens):
            return cap_sgens_at_setpoints(net, self._bound_sgens)
        return net

    def _structural_values(self, step: int) -> Hashable:
        """Return this step's values of the profiles that change the admittances or the topology."""
        columns = self._profiles.columns.items()
        return tuple(values[step].tobytes() for (name, column), (_, values) in columns if _is_structural(name, column))


def _is_structural(table: str, column: str) -> bool:
    is_setpoint = table in UNIT_TABLES and column in SETPOINTS
    return not (is_setpoint or table in WITHOUT_STRUCTURE or column in OPTIONAL_COLUMNS.get(table, ()))


@contextmanager
def at_time_step(label: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In time step {label}: {error}") from None
