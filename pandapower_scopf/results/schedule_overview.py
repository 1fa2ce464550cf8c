"""A schedule in the terms of the reports, in which an outage in one time step is one contingency."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pandapower_scopf.reports import summary
from pandapower_scopf.reports.failures import FAILING
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.results.coverage import describe_default_limits, describe_unlimited_elements

if TYPE_CHECKING:
    from pandapower_scopf.results.schedule import Schedule

BETWEEN_STEPS = ("ramp_mw", "ramp_steps", "e_mwh")


def overview(schedule: Schedule) -> Overview:
    """Gather the facts, figures and tables that a schedule's report shows."""
    first, by_step = schedule._results[0], tabulate_steps(schedule)
    contingencies = _flat(schedule.contingencies.reset_index()).set_index("contingency")
    tables = {"time_steps": by_step.assign(time_step=by_step.time_step.map(str)), "contingencies": contingencies}
    tables |= {name: _flat(getattr(schedule, name)) for name in ("violations", "binding", "corrective_actions")}
    objective = first._solved.options.objective
    figures = {objective: schedule.objective, "time steps": len(by_step)}
    figures |= {status: int(count) for status, count in contingencies.status.value_counts().items()}
    period = f"{len(by_step)} of {60 * schedule._hours:g} minutes, from {by_step.time_step.iloc[0]}"
    facts = [(objective, summary.amount(schedule.objective)), ("period", period)]
    if first._solved.options.overload_price:
        facts.append(("cost of the overloads", summary.amount(schedule.overload_cost)))
    facts += describe_default_limits(schedule._defaults)
    coverages = {f" at {label}": step._coverage for label, step in schedule.steps.items()}
    facts += describe_unlimited_elements(coverages)
    open_ties = dict.fromkeys(tie for step in schedule._results for tie in step._open_ties)
    facts += summary.contingency_facts(contingencies, list(open_ties))
    if len(insecure := by_step.time_step[by_step.failing > 0]):
        facts.append(("time steps not secure", summary.first_names([str(label) for label in insecure])))
    between = schedule.binding[schedule.binding.quantity.isin(BETWEEN_STEPS)]
    if names := [f"{row.element} {row[3]} {row.quantity}" for row in between.itertuples(index=False)]:
        facts.append(("binding between steps", summary.first_names(list(dict.fromkeys(names)))))
    facts.append(("rounds", f"{len(schedule.rounds)}, {schedule.rounds.filter(regex='_s$').sum().sum():.1f} s"))
    notes = summary.STOP_NOTES.get(schedule.stopped_by), is_penalised(schedule) and summary.PENALTY_NOTE
    facts += [("note", note) for note in notes if note]
    title = f"Schedule ({first._solved.options.mode})"
    return Overview(title, schedule.secure, figures, facts, schedule._origin.facts(), tables, is_penalised(schedule))


def is_penalised(schedule: Schedule) -> bool:
    return any(step._penalised for step in schedule._results)


def tabulate_steps(schedule: Schedule) -> pd.DataFrame:
    """Tabulate each time step's cost, failing outages and extremes."""
    steps = schedule._results
    columns = {
        "time_step": schedule.time_steps,
        "cost_per_hour": [step.cost for step in steps],
        "failing": [int(step.contingencies.status.isin(FAILING).sum()) for step in steps],
        "max_loading_percent": [step.contingencies.max_loading_percent.max() for step in steps],
        "min_vm_pu": [step.contingencies.min_vm_pu.min() for step in steps],
        "max_vm_pu": [step.contingencies.max_vm_pu.max() for step in steps],
    }
    return pd.DataFrame(columns)


def sheets(schedule: Schedule) -> dict[str, pd.DataFrame]:
    """Excel has no time zones, so timestamps that have one are text."""
    found = {
        "time_steps": tabulate_steps(schedule),
        "dispatch": schedule._stacked(lambda step: step.dispatch),
        "storage": _long(schedule, "res_storage", "p_mw", "e_mwh", "soc_percent"),
        "prices": _long(schedule, "res_bus", "lam_p", "lam_q"),
        "contingencies": schedule.contingencies.reset_index(),
    }
    found |= {name: getattr(schedule, name) for name in ("violations", "binding", "corrective_actions")}
    if len(schedule._results[0].redispatch):
        found["redispatch"] = schedule._stacked(lambda step: step.redispatch)
    is_plain = getattr(schedule.time_steps, "tz", None) is None
    found = {
        name: table if is_plain else table.assign(time_step=table.time_step.map(str)) for name, table in found.items()
    }
    return found | {"rounds": schedule.rounds}


def _long(schedule: Schedule, name: str, *columns: str) -> pd.DataFrame:
    return schedule._stacked(lambda step: step._base.tables[name][list(columns)].reset_index(names="index"))


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    names = [f"{name} at {label}" for name, label in zip(table.contingency, table.time_step, strict=True)]
    flat = table.drop(columns="time_step").assign(contingency=np.array(names, object))
    # Where clocks go back, an hour occurs twice.
    if "status" in flat:
        flat["contingency"] += np.where(flat.contingency.duplicated(), " (again)", "")
    return flat
