"""The means of a run, and its journal, which is all that changes in place."""

import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pandapower_scopf.loop.position import Position
from pandapower_scopf.loop.tuning import Tuning
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.verdict import Verdict

logger = logging.getLogger("pandapower_scopf")

COUNTS = ("variables", "constraints", "iterations", "in_nlp", "checked", "critical", "selected", "mispredicted")
TIMES = ("nlp_s", "security_analysis_s", "filter_s", "pcopf_s", "compression_s")
NO_ROUND = {"objective": 0.0} | dict.fromkeys(COUNTS, 0) | dict.fromkeys(TIMES, 0.0)


class Journal:
    """Work counts towards the round that it leads to, or after the last round towards that one."""

    def __init__(self) -> None:
        self.rounds: list[dict[str, float]] = []  # the rows of `Result.rounds`
        self.row = dict(NO_ROUND)
        self.contenders: list[Position] = []  # for the answer
        self.stopped_by = "converged"

    @contextmanager
    def timing(self, module: str, found: Collection[Verdict] = ()) -> Iterator[None]:
        """The workers correct outages as they find them, so the wall time is split by what each took there."""
        started = time.perf_counter()
        yield
        share = sum(verdict.pcopf_s for verdict in found) / (sum(verdict.total_s for verdict in found) or 1.0)
        self.row["pcopf_s"] += (correcting := share * (time.perf_counter() - started))
        self.row[module] += time.perf_counter() - started - correcting

    def close_round(self, at: Position) -> None:
        row, optimum, verdicts = self.row, at.optimum, at.verdicts
        row.update(objective=optimum.objective, variables=optimum.n_variables, constraints=optimum.n_rows)
        row.update(in_nlp=len({key.case for key in optimum.states}), checked=len(verdicts), critical=len(at.failing))
        row.update(selected=len(at.waiting), mispredicted=sum(model.has_missed for model in at.pursued.values()))
        self.contenders = [*(each for each in self.contenders if each.optimum is not optimum), at]
        self.rounds, self.row = [*self.rounds, row], dict(NO_ROUND)
        logger.log(logging.DEBUG if at.offered else logging.INFO, "Round %d: %s", len(self.rounds), row)


@dataclass(frozen=True)
class Run:
    master: Master
    workers: Workers
    tuning: Tuning
    max_rounds: float
    deadline: float
    screen: Callable[["Run", Position], Position]  # sees the outages before the filter does
    journal: Journal = field(default_factory=Journal)

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def goes_on(self) -> bool:
        """Ask only with work left to do, since a cap then counts as having cut the run short."""
        if self.is_late:
            self.journal.stopped_by = "time_limit_s"
        elif len(self.journal.rounds) >= self.max_rounds:
            self.journal.stopped_by = "max_rounds"
        return self.journal.stopped_by == "converged"

    def affords(self, at: Position) -> bool:
        return at.optimum.n_variables < self.tuning.spare_variables * len(at.study.grids) ** self.tuning.spare_power

    def sweeps(self, at: Position) -> bool:
        return len(at.study.outages) * at.study.grids[0].intact.n_nodes <= self.tuning.sweep_up_to

    def accuracy(self, at: Position) -> float:
        """The change of the objective that is too small to go on for."""
        share = np.clip(at.study.options.loading_tolerance_percent / 200, *self.tuning.cost_accuracy)
        return float(share * max(abs(at.optimum.objective), self.master.scale))
