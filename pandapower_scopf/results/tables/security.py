"""The result tables."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.labels import label_limits
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.loop.solution import Failure, PeriodSolution
from pandapower_scopf.reports.failures import NO_POWER_FLOW
from pandapower_scopf.security.losses import Losses
from pandapower_scopf.security.measure import NO_VIOLATIONS, Extremes, Violations
from pandapower_scopf.security.verdict import Reading, Verdict

LIMIT_COLUMNS = ["contingency", "element", "index", "quantity", "value", "limit"]
NOTHING_VIOLATED = pd.DataFrame(columns=LIMIT_COLUMNS).astype({"index": np.int64, "value": float, "limit": float})


def find_status(verdict: Verdict, blackout: bool) -> str:
    if blackout or (verdict.converged and not verdict.within_limits):
        return "insecure"
    if not verdict.converged:
        return "diverged"
    return "corrected" if verdict.acts else "secure"


def make_security_tables(solved: PeriodSolution) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the tables of the contingencies, of the violations and of the binding limits."""
    grid = solved.grid.at(solved.point.dispatch)
    contingencies = tabulate_contingencies(solved.verdicts, solved.losses, solved.priced)
    before_actions = np.array([100 * verdict.untouched.extremes.max_loading for verdict in solved.verdicts.values()])
    contingencies["max_loading_percent_before_actions"] = np.where(np.isinf(before_actions), np.nan, before_actions)
    binding = tabulate_binding_limits(grid, solved)
    contingencies["in_nlp"] = contingencies.index.isin([state.contingency for state in solved.outage_states])
    contingencies["binding"] = contingencies.index.isin(binding.contingency)
    failures = [solved.failures.get(name, Failure("")) for name in contingencies.index]
    contingencies["cause"] = np.array([failure.cause for failure in failures], object)
    contingencies["conflicts_with"] = np.array([", ".join(failure.conflicts_with) for failure in failures], object)
    violations = tabulate_violations(grid, solved.verdicts, solved.losses, solved.intact.violations, solved.priced)
    violations["best_value"] = _find_best_values(grid, violations, solved.failures)
    return contingencies, violations, binding


def tabulate_contingencies(
    verdicts: Mapping[str, Verdict], losses: Losses, priced: Collection[str] = ()
) -> pd.DataFrame:
    """Tabulate each outage's status, extremes and losses."""
    status = [find_status(verdict, lost) for verdict, lost in zip(verdicts.values(), losses.blackout, strict=True)]
    shown = [_choose_reading(verdicts[name], own, name in priced) for name, own in zip(verdicts, status, strict=True)]
    extremes = np.reshape([reading.extremes for reading in shown], (-1, 3))
    extremes[np.isinf(extremes)] = np.nan
    vm_steps = np.reshape([verdict.vm_steps for verdict in verdicts.values()], (-1, 2))
    columns = {
        "status": np.array(status, object),
        "in_nlp": False,
        "binding": False,
        "max_loading_percent": 100 * extremes[:, 0],
        "min_vm_pu": extremes[:, 1],
        "max_vm_pu": extremes[:, 2],
        "lost_load_mw": losses.load_mw,
        "lost_gen_mw": losses.gen_mw,
        "new_slack": losses.new_slack,
        "lost_charging_mw": losses.charging_mw,
        "max_vm_drop_pu": vm_steps[:, 0],
        "max_vm_rise_pu": vm_steps[:, 1],
    }
    return pd.DataFrame(columns, pd.Index(list(verdicts), dtype=object, name="contingency"))


def tabulate_violations(
    grid: Grid,
    verdicts: Mapping[str, Verdict],
    losses: Losses,
    base: Violations = NO_VIOLATIONS,
    priced: Collection[str] = (),
) -> pd.DataFrame:
    """Tabulate the limits that the intact grid and the insecure outages break, and the blackouts."""
    parts = [(BASE_CASE, Stage.NORMAL, base)]
    for (name, verdict), blackout in zip(verdicts.items(), losses.blackout, strict=True):
        if (status := find_status(verdict, blackout)) == "insecure":
            parts.append((name, Stage.OUTAGE, _choose_reading(verdict, status, name in priced).violations))
            parts.append((name, Stage.SHORT_TERM, verdict.short_term.violations))
    if not (any(len(found) for *_, found in parts) or losses.blackout.any()):  # as in most periods of an analysis
        return NOTHING_VIOLATED.reset_index(drop=True)
    table = _tabulate_limits(
        grid, [(name, stage, found.limit, found.excess, found.excess) for name, stage, found in parts]
    )
    table = table.drop_duplicates([*LIMIT_COLUMNS[:4], "limit"])[LIMIT_COLUMNS]
    if losses.blackout.any():
        names, lost = np.array(list(verdicts), object), losses.blackout
        rows = zip(
            LIMIT_COLUMNS,
            (names[lost], "", -1, "lost_load_mw", losses.load_mw[lost], losses.allowed_mw[lost]),
            strict=True,
        )
        table = pd.concat([part for part in (table, pd.DataFrame(dict(rows))) if len(part)])
    return table.reset_index(drop=True)


def tabulate_missing_power_flow() -> pd.DataFrame:
    """Return the one row of violations that stands for an intact grid without a power flow."""
    return pd.DataFrame([(BASE_CASE, "", -1, NO_POWER_FLOW, np.nan, np.nan)], columns=LIMIT_COLUMNS)


def tabulate_binding_limits(grid: Grid, solved: PeriodSolution) -> pd.DataFrame:
    """Return the limits that are reached. A shadow price is what the objective would fall by per unit of relief."""
    parts = []
    for state in (*solved.intact_states, *solved.outage_states):
        found = state.forecast
        # A violated limit's multiplier is only the penalty.
        binds = found.binds & (found.excess <= grid.limits.tolerance_of(found.limit))
        parts.append((state.contingency, state.stage, found.limit[binds], found.excess[binds], found.price[binds]))
    table = _tabulate_limits(grid, parts).rename(columns={"amount": "shadow_price"})
    by_limit = table.groupby([*LIMIT_COLUMNS[:4], "limit"], sort=False, as_index=False)
    return by_limit.agg({"value": "first", "shadow_price": "sum"})[[*LIMIT_COLUMNS, "shadow_price"]]


def _find_best_values(grid: Grid, violations: pd.DataFrame, failures: Mapping[str, Failure]) -> Array:
    """Return each quantity of an unsecurable outage at the best setting, or its limit if that setting keeps it."""
    unsecurable = {name: failure.best for name, failure in failures.items() if failure.cause == "unsecurable"}
    best = np.where(violations.contingency.isin(list(unsecurable)), violations.limit, np.nan)
    rows = violations.reset_index(drop=True).groupby(LIMIT_COLUMNS[:4]).indices if unsecurable else {}
    for name, shortfalls in unsecurable.items():
        for stage, found in shortfalls.items():
            for *where, value, limit, _ in zip(*label_limits(grid, stage, found.limit, found.excess), strict=True):
                for row in rows.get((name, *where), ()):
                    if violations.limit.iloc[row] == limit:
                        best[row] = max(best[row], value, key=lambda each: abs(each - limit))
    return best


def find_unlimited_extremes(
    verdicts: Mapping[str, Verdict], table: pd.DataFrame, priced: Collection[str] = ()
) -> dict[str, Extremes]:
    """Return by contingency the extremes of the elements without limits, in the state that `table` shows."""
    statuses = table.status.to_dict().items()
    return {name: _choose_reading(verdicts[name], own, name in priced).unlimited for name, own in statuses}


def _choose_reading(verdict: Verdict, status: str, is_priced: bool) -> Reading:
    """Return the reading to report. Actions that are not enough are left out, unless what remains is paid for."""
    return verdict.lasting if status == "corrected" or is_priced else verdict.untouched


def _tabulate_limits(grid: Grid, parts: Sequence[tuple[str, Stage, Array, Array, Array]]) -> pd.DataFrame:
    """Tabulate limits, given in parts of (contingency, stage, limits, excess, amount). The largest excess leads."""
    names, stages, *arrays = zip(*parts, strict=True)
    part = np.repeat(np.arange(len(parts)), [len(limit) for limit in arrays[0]])
    limit, excess, amount = (np.concatenate([NO_INDICES, *values]) for values in arrays)
    order = np.lexsort((-excess, part))
    labels = label_limits(grid, np.array(stages)[part], limit[order], excess[order])
    columns = dict(zip(LIMIT_COLUMNS, (np.array(names, object)[part], *labels[:5]), strict=True))
    return pd.DataFrame(columns | {"amount": amount[order] / labels.scale})
