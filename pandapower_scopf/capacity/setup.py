"""The study that both capacities start from: the net's own dispatch, secured with the controls that are left."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import keep_idle_units_off, respect_state_of_charge
from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.notices import announce_unused_weights
from pandapower_scopf.adapter.read import read_grid, read_study_outages
from pandapower_scopf.adapter.table import Table, check_is_net, some, warn
from pandapower_scopf.adapter.units import typical_mva, unit_rows
from pandapower_scopf.capacity.baseline import Baseline
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.arrays import Array, mask_of, with_values
from pandapower_scopf.grid.costs import Costs, Transfer
from pandapower_scopf.grid.infeeds import schedules_ext_grids
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Period, Study
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.nlp.model.objective import no_objective
from pandapower_scopf.options import Options, options_from
from pandapower_scopf.progress import Progress
from pandapower_scopf.reports import summary
from pandapower_scopf.results.announcements import explain_infeasibility
from pandapower_scopf.results.result import Result

# A limit that the new power hardly loads would turn runscopf's own tolerances into many MW.
TOLERANCES = {"loading_tolerance_percent": 1e-3, "vm_tolerance_pu": 1e-5}
WITHOUT_MEANING = (
    "objective",
    "on_insecure",
    "load_shedding",
    "overload_price",
    "max_preventive_switchings",
    "min_redispatch_mw",
)


def capacity_options(function: str, net: pandapowerNet, mode: Any, given: Mapping[str, Any]) -> Options:
    """Check the net and the options that a capacity shares with `runscopf`."""
    options = options_from(function, {**TOLERANCES, **given, "mode": mode}, WITHOUT_MEANING)
    check_is_net(net)
    announce_unused_weights(net, options)
    return replace(options.complete_from(net), on_insecure="set_aside")


def check_own_options(redispatch: Any, min_distribution_factor_percent: Any) -> None:
    if not isinstance(redispatch, bool | np.bool_):
        raise InputError(f"redispatch must be True or False, not {redispatch!r}.")
    if not (is_number(min_distribution_factor_percent) and 0 <= min_distribution_factor_percent <= 100):
        raise InputError(
            f"min_distribution_factor_percent must be a number from 0 to 100, not {min_distribution_factor_percent!r}."
        )


@dataclass(frozen=True)
class Setup:
    """The grid of a capacity study, and by unit what holds still while the new power grows."""

    period: Period
    options: Options
    holds_p: Array
    holds_q: Array
    weight: Array  # shares of the difference, where a distributed slack takes it
    connected: Array  # by unit: the new power that is granted already, with Q as the imaginary part
    is_curtailable: bool = False  # the new power may be lowered after an outage

    @property
    def connected_amount(self) -> float:
        return float(np.abs(self.connected.real).sum())

    def with_grid(self, grid: Grid) -> Setup:
        return replace(self, period=replace(self.period, grid=grid))

    def pose(self, directions: Array, most: Array, outages: Mapping[str, Outage]) -> Period:
        """Return the period that moves the injections by up to `most` times each of the `directions`.

        These go by amount and unit, and their imaginary part is Q.
        """
        grid, own, moves = self.period.grid, self.period.grid.setpoints, directions.any(axis=0)
        is_connected = self.connected != 0
        grid = replace(
            grid,
            units=replace(grid.units, controllable=grid.units.controllable | moves | is_connected),
            setpoints=replace(own, p=own.p + self.connected.real, q=own.q + self.connected.imag),
        )
        if self.is_curtailable:
            grid = _allow_curtailment(grid, self.connected.real + most @ directions.real)
        is_tied = (moves & ~grid.intact.slack) | (self.weight != 0)
        holds_p = (self.holds_p | is_connected) & ~is_tied
        transfer = Transfer(directions, most, self.weight, is_tied, holds_p, self.holds_q)
        return Period(grid, _make_costs(grid, transfer), outages)

    def study(self, direction: Array, most: float, outages: Mapping[str, Outage]) -> Study:
        """Return the study of a single direction."""
        return Study([self.pose(direction[None], np.array([most]), outages)], self.options)

    def solve_baseline(self, negligible_percent: float, bar: Progress) -> Baseline:
        """Secure the grid without any new power. The controls relieve the outages that fail, as far as they can."""
        study = self.study(np.zeros(len(self.weight), complex), 0.0, self.period.outages)
        study = replace(study, options=replace(self.options, on_insecure="warn"))
        return Baseline(iscopf(study, bar, self.options.deadline()).get_period(), negligible_percent / 100)


def set_up(
    net: pandapowerNet,
    listed: list[Contingency],
    options: Options,
    moved: Mapping[str, list[int]],
    redispatch: bool,
    base_mva: float | None = None,
) -> Setup:
    """Read a private copy of the net, which this changes. `moved` are the rows whose P is to move, by table."""
    net.ext_grid["va_controllable"] = bool(options.distributed_slack)  # the weights then share, and no angle is held
    gen = Table(net, "gen")
    balances = gen.flag("slack", False)
    if options.distributed_slack:
        balances = (gen.number("slack_weight", 0.0) > 0) & (not redispatch)
    rows = {**moved, "gen": [*moved.get("gen", ()), *gen.index[balances]]}
    freed = {name: _make_controllable(net, name, own) for name, own in rows.items()}
    net.update(respect_state_of_charge(keep_idle_units_off(net, but=moved)))
    for name, own in moved.items():
        _stop_at_zero(net, name, own)
    grid = read_grid(net, options, optimise=True, base_mva=base_mva or _choose_base_mva(net))
    units, intact = grid.units, grid.intact
    was_fixed = mask_of(np.concatenate([unit_rows(units, *each) for each in freed.items()]), len(units.bus))
    grid = replace(grid, units=replace(units, holds_vm=units.holds_vm | was_fixed & units.regulates))
    # runpp gives a lone ext_grid without a weight no P, which the NLP holds already.
    is_free = (units.element == "ext_grid") & (intact.slack_weight == 0) & (not schedules_ext_grids(grid))
    is_free = (is_free if grid.distributed_slack else intact.slack) | mask_of(grid.links.receiver, len(was_fixed))
    is_free |= units.controllable & ~was_fixed & redispatch
    period = Period(grid, no_objective(grid).costs, read_study_outages(net, grid, listed))
    holds_p = intact.unit_on & units.controllable & ~is_free
    holds_q = ~units.regulates & (was_fixed | ~units.controllable)
    weight = np.zeros(len(was_fixed)) if redispatch else intact.slack_weight
    return Setup(period, options, holds_p, holds_q, weight, connected=np.zeros(len(weight), complex))


def check_baseline(
    net: pandapowerNet, setup: Setup, listed: list[Contingency], negligible_percent: float, bar: Progress, when: str
) -> Baseline:
    """Solve the study at 0 MW, have runpp confirm it, and warn of the outages that fail. `when` names its scenario."""
    try:
        baseline = setup.solve_baseline(negligible_percent, bar)
        result = Result(net, {each.name: each for each in listed}, baseline.solved)
    except NotConverged as error:
        error.args = (f"At 0 MW{when}, with the units at their own P: {explain_infeasibility(net, error)}",)
        raise
    if baseline.failing:
        heading = f"These contingencies fail at 0 MW already{when}, and may get no worse: {some(baseline.failing, 20)}."
        warn("\n".join([heading, *summary.failure_lines(result.contingencies, result.violations)]))
    return baseline


def _allow_curtailment(grid: Grid, largest_p: Array) -> Grid:
    """Let the new units move all the way to zero after an outage. `largest_p` is by unit, and zero for the others."""
    new, units = np.flatnonzero(largest_p), grid.units
    p_min = with_values(units.p_min, new, np.minimum(largest_p[new], 0.0))
    p_max = with_values(units.p_max, new, np.maximum(largest_p[new], 0.0))
    reach = np.abs(grid.reach_range)
    reach[:, new] = np.abs(largest_p[new])
    return replace(grid, units=replace(units, p_min=p_min, p_max=p_max), reach=reach.max(axis=0), reach_by_way=reach)


def _make_controllable(net: pandapowerNet, name: str, rows: list[int]) -> list[int]:
    """Make the fixed ones among these rows controllable, without giving them corrective actions. Returns those."""
    table = Table(net, name)
    controllable = table.flag("controllable", name == "gen")
    fixed = np.isin(table.index, rows) & ~controllable
    for column in ("ramp_mw_per_min", "ramp_vm_pu_per_min") if fixed.any() else ():
        net[name][column] = np.where(fixed, 0.0, table.number(column))
    net[name]["controllable"] = controllable | fixed
    return table.index[fixed].tolist()


def _stop_at_zero(net: pandapowerNet, name: str, rows: list[int]) -> None:
    """Keep a load from turning into a plant, and a plant into a load, unless its own limits say that it can."""
    table = Table(net, name)
    stops = np.isin(table.index, rows) & ~table.flag("slack", False) & (name != "storage")
    if stops.any():
        is_negative = table.required("p_mw") * table.required("scaling") < 0
        lowest_mw, highest_mw = table.limits("min_p_mw", "max_p_mw")
        net[name]["min_p_mw"] = table.number(
            "min_p_mw", np.where(stops & ~is_negative & (highest_mw >= 0), 0.0, np.nan)
        )
        net[name]["max_p_mw"] = table.number("max_p_mw", np.where(stops & is_negative & (lowest_mw <= 0), 0.0, np.nan))


def _choose_base_mva(net: pandapowerNet) -> float:
    """Choose a per-unit base of the size of a branch's rating, as a capacity is. The units may be far smaller."""
    line = Table(net, "line")
    rating_mva = np.sqrt(3) * line.number("max_i_ka") * Table(net, "bus").number("vn_kv")[line.bus("from_bus")]
    typical = np.median(rating_mva[rating_mva > 0]) if (rating_mva > 0).any() else 0.0
    return float(10 ** np.floor(np.log10(np.clip(typical, typical_mva(net), 10 * typical_mva(net)))))


def _make_costs(grid: Grid, transfer: Transfer) -> Costs:
    """Return the negative of the amounts in MW, as a linear cost on the P of the units that are tied to them."""
    tied, linear = transfer.is_tied, np.zeros(2 * len(transfer.is_tied))
    ways = np.vstack([transfer.directions.real, transfer.weight]).T[tied]
    linear[np.flatnonzero(tied)] = -np.linalg.pinv(ways)[:-1].sum(axis=0)
    constant = -linear[: len(tied)] @ grid.setpoints.p * grid.base_mva
    return replace(no_objective(grid).costs, constant=constant, linear=linear * grid.base_mva, transfer=transfer)
