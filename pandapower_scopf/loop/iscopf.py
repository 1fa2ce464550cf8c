"""The iterative SCOPF with network compression (paper, Fig. 2), and the order in which its aims are pursued."""

from __future__ import annotations

from pandapower_scopf.loop import triage, warm_start
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.outcome import Outcome
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.study import Study
from pandapower_scopf.progress import Progress


def iscopf(study: Study, progress: Progress, deadline: float, warm: Outcome | None) -> Outcome:
    """The priorities are strict: as many secure outages as possible, then relief for the others, then the cost."""
    modules = Modules(study, progress, deadline)
    search = Search(modules)
    best = search.secure_more(search.iterate(search.first_optimum(warm)))
    relaxed_objective = None
    if study.options.discrete and len(study.grid.steps):
        relaxed_objective = best.optimum.objective
        best = search.secure_more(search.iterate(search.round_off(best)))
    best = search.relieve(search.restart(best))

    stopped_by, capped = search.stopped_by, search.stopped_by != "converged"
    if warm and (earlier := warm_start.safer_earlier(modules, best, warm)):
        best, relaxed_objective, stopped_by = earlier, warm.relaxed_objective, stopped_by if capped else "warm_start"
    best = modules.shed_load(best)
    if modules.shed_late and best.failing:
        stopped_by, capped = "time_limit_s", True
    triage.rule_out(modules, search.selection, best, capped)
    return Outcome(
        study=study,
        objective=modules.master.objective,
        assessment=best,
        failures=triage.causes(search.selection, best, capped, modules.shed_late),
        priced_out=[] if capped else triage.priced_out(search.selection, best),
        rounds=modules.journal.closed(modules.master.iterations),
        relaxed_objective=best.optimum.objective if relaxed_objective is None else relaxed_objective,
        stopped_by=stopped_by,
        selection=search.selection,
        flow_limits=modules.master.flow_limits,
    )
