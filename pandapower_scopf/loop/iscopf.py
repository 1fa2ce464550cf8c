"""The iterative SCOPF with network compression, after Platbrood et al., section III.

`plan.py` lists the phases. Within each, `rounds.py` runs the loop of the paper's Fig. 2.
"""

from __future__ import annotations

from dataclasses import replace

from pandapower_scopf.grid.study import Study
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.plan import plan_phases
from pandapower_scopf.loop.relief import shed_load_after_failing_outages
from pandapower_scopf.loop.rules import choose_effort, make_strict_rules
from pandapower_scopf.loop.search import Search, StopReason, logger
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.loop.solves import solve_base_opf
from pandapower_scopf.loop.triage.diagnosis import diagnose_failing_outages
from pandapower_scopf.loop.triage.screening import screen_new_outages
from pandapower_scopf.loop.warm_start import WarmStart, keep_safer_dispatch, resume
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.start import cold_start
from pandapower_scopf.progress import Progress
from pandapower_scopf.tuning import loop as loop_tuning


def iscopf(study: Study, progress: Progress, deadline: float, warm: WarmStart | None = None) -> Solution:
    """Find the cheapest dispatch that secures as many of the study's outages as can be.

    Raises:
        NotConverged: the intact grid cannot keep its limits.
    """
    starts = [cold_start(grid) for grid in study.grids]
    search = start_search(study, Master.of(study, starts), progress, deadline)

    resumed = resume(search, study, warm) if warm else None
    if resumed:
        search, iterate = replace(search, effort=choose_effort(study, search.tuning, is_repeat=True)), resumed
    else:
        opf = solve_base_opf(search.ignore_deadline(), starts)
        iterate = Iterate(study, opf, move_prices=search.master.find_move_prices(opf))

    for phase in plan_phases(study.options, search.tuning, search.effort, is_warm=resumed is not None):
        logger.debug("Phase: %s", phase.name)
        iterate = phase.run(replace(search, rules=phase.rules), iterate)

    if warm:
        iterate = keep_safer_dispatch(search, iterate, warm)
    iterate = _drop_needless_actions(search, iterate)
    if study.options.load_shedding:
        iterate = shed_load_after_failing_outages(search, iterate, deadline)
    return _conclude(search, iterate)


def start_search(study: Study, master: Master, progress: Progress, deadline: float) -> Search:
    """Gather the means of a run. With load shedding, the search ends early enough to leave time for that."""
    options, tuning = study.options, loop_tuning.TUNING
    if options.load_shedding and options.time_limit_s:
        deadline -= tuning.shedding_time_share * options.time_limit_s
    return Search(
        master=master,
        workers=Workers(options.n_jobs, progress),
        tuning=tuning,
        effort=choose_effort(study, tuning),
        rules=make_strict_rules(tuning),
        max_rounds=options.max_rounds,
        deadline=deadline,
        screen=screen_new_outages,
    )


def _drop_needless_actions(search: Search, iterate: Iterate) -> Iterate:
    """Minimise the corrective actions that were taken over from earlier rounds because they were enough."""
    tidy = {case: verdict for case, verdict in iterate.verdicts.items() if not verdict.is_untidy}
    return check_outages(search, replace(iterate, verdicts=tidy), iterate.study.outages, is_tidy=True)


def _conclude(search: Search, answer: Iterate) -> Solution:
    """Diagnose the outages that fail, and wrap the answer for the other packages."""
    journal = search.journal
    stop_reason = StopReason.TIME_LIMIT if journal.is_shedding_cut_short else journal.stop_reason
    findings = diagnose_failing_outages(search, answer)
    return Solution(
        rounds=journal.list_rounds(),
        stopped_by=stop_reason.value,
        relaxed_objectives=journal.relaxed_objectives or [base.objective for base in answer.optimum.bases],
        cost_accuracy=search.find_cost_accuracy(answer),
        _answer=answer,
        _scale=search.master.scale,
        _findings=findings,
        _is_shedding_cut_short=journal.is_shedding_cut_short,
    )
