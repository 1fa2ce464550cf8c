"""The iterative SCOPF with network compression (paper, Fig. 2)."""

from __future__ import annotations

from pandapower_scopf.loop.run_state import Outcome, Run
from pandapower_scopf.loop.study import Study
from pandapower_scopf.progress import Progress


def iscopf(study: Study, progress: Progress, deadline: float, warm: Outcome | None) -> Outcome:
    run = Run(study, progress, deadline)  # load flow
    optimum = run.warm_optimum(warm) if warm else run.base_optimum()
    while True:
        assessment, settled = run.analyse_and_filter(optimum)  # with the post-contingency OPF in corrective mode
        if settled and not run.needs_rounding:
            return run.outcome(assessment, "converged")
        if cap := run.cap_reached():
            return run.outcome(assessment, cap)
        problem = run.compress(assessment)
        optimum = run.round_steps(problem, optimum) if settled else run.solve(problem, optimum)
        if not (optimum.feasible or optimum.is_draft):
            return run.outcome(assessment, run.cap_reached() or "solver_failure")
