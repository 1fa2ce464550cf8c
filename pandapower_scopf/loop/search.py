"""What stays the same from round to round, and the journal, which is all that changes in place."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.rules import Effort, Rules
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.verdict import Verdict
from pandapower_scopf.tuning.loop import Tuning

logger = logging.getLogger("pandapower_scopf")

COUNTS = ("variables", "constraints", "iterations", "in_nlp", "checked", "critical", "selected", "mispredicted")
TIMES = ("nlp_s", "security_analysis_s", "filter_s", "pcopf_s", "compression_s")
EMPTY_ROW = {"objective": 0.0} | dict.fromkeys(COUNTS, 0) | dict.fromkeys(TIMES, 0.0)


class StopReason(StrEnum):
    """Why a run ended. The values are those of `Result.stopped_by`."""

    CONVERGED = "converged"  # also while the run goes on
    MAX_ROUNDS = "max_rounds"
    TIME_LIMIT = "time_limit_s"
    SOLVER_FAILURE = "solver_failure"
    WARM_START = "warm_start"  # the earlier dispatch was more secure than any that the run found


class Journal:
    """The record of a run. Work counts towards the round that it leads to."""

    def __init__(self) -> None:
        self.rounds: list[dict[str, float]] = []  # the rows of `Result.rounds`
        self.row = dict(EMPTY_ROW)  # of the round under way
        self.contenders: list[Iterate] = []  # the iterates that the answer is chosen from
        self.relaxed_objectives: list[float] | None = None  # by period, once taps are rounded
        self.stop_reason = StopReason.CONVERGED
        self.is_shedding_cut_short = False  # by the time limit, with outages left that it might have secured

    @property
    def is_stopped(self) -> bool:
        return self.stop_reason is not StopReason.CONVERGED

    @contextmanager
    def time_module(self, column: str, verdicts: Collection[Verdict] = ()) -> Iterator[None]:
        """Add the time of the enclosed work to a column of the round.

        Workers seek corrective actions as they check outages, so that time is split by what the `verdicts` took.
        """
        started = time.perf_counter()
        yield
        elapsed_s = time.perf_counter() - started
        share = sum(verdict.pcopf_s for verdict in verdicts) / (sum(verdict.total_s for verdict in verdicts) or 1.0)
        self.row["pcopf_s"] += share * elapsed_s
        self.row[column] += (1 - share) * elapsed_s

    def close_round(self, iterate: Iterate, log_level: int) -> None:
        """Complete the round's row, and enter its iterate as a contender for the answer."""
        optimum = iterate.optimum
        self.row.update(
            objective=optimum.objective,
            variables=optimum.n_variables,
            constraints=optimum.n_rows,
            in_nlp=len({key.case for key in optimum.states}),
            checked=len(iterate.verdicts),
            critical=len(iterate.failing),  # the user's column counts those that are given up too
            selected=len(iterate.entering_states),
            mispredicted=len([state for state in iterate.active_set.values() if state.is_mispredicted]),
        )
        self.contenders = [*(each for each in self.contenders if each.optimum is not optimum), iterate]
        self.rounds.append(self.row)
        logger.log(log_level, "Round %d: %s", len(self.rounds), self.row)
        self.row = dict(EMPTY_ROW)

    def list_rounds(self) -> list[dict[str, float]]:
        """Return the rows of all rounds. The work after the last one counts towards it."""
        *earlier, last = self.rounds
        return [*earlier, {column: amount + self.row[column] for column, amount in last.items()}]


@dataclass(frozen=True, kw_only=True)
class Search:
    """The means of a run, and the rules of its present phase."""

    master: Master
    workers: Workers
    tuning: Tuning
    effort: Effort
    rules: Rules
    max_rounds: float = np.inf  # of all phases together
    deadline: float = np.inf
    screen: Callable[[Search, Iterate], Iterate] | None = None  # may give outages up before the filter sees them
    journal: Journal = field(default_factory=Journal)

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def request_more_work(self) -> bool:
        """Return whether the run may go on. If a cap forbids it, record that cap as the reason why the run stops.

        So call it only with work left to do.
        """
        if self.is_late:
            self.journal.stop_reason = StopReason.TIME_LIMIT
        elif len(self.journal.rounds) >= self.max_rounds:
            self.journal.stop_reason = StopReason.MAX_ROUNDS
        return not self.journal.is_stopped

    def ignore_deadline(self) -> Search:
        """Return the search for work without which there would be no answer."""
        return replace(self, deadline=np.inf)

    def find_cost_accuracy(self, iterate: Iterate) -> float:
        """Return the change of the objective that is too small to go on for."""
        tuning, tolerance = self.tuning, iterate.study.options.loading_tolerance_percent / 100
        share = np.clip(tuning.accuracy_per_tolerance * tolerance, tuning.finest_accuracy, tuning.coarsest_accuracy)
        return float(share * max(abs(iterate.optimum.objective), self.master.scale))
