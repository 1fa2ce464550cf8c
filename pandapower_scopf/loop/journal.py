"""The record of the rounds, and the dispatches that a full analysis has verified."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.tracker import Review

logger = logging.getLogger("pandapower_scopf")


@dataclass
class Round:
    """A row of `Result.rounds`."""

    objective: float = 0.0
    variables: int = 0
    constraints: int = 0
    iterations: int = 0
    in_nlp: int = 0
    checked: int = 0
    critical: int = 0
    selected: int = 0
    mispredicted: int = 0
    nlp_s: float = 0.0
    security_analysis_s: float = 0.0
    filter_s: float = 0.0
    pcopf_s: float = 0.0
    compression_s: float = 0.0


@dataclass(frozen=True)
class Verified:
    assessment: Assessment
    n_failing: int
    severity: float
    foreseen: bool


class Journal:
    def __init__(self) -> None:
        self.rounds: list[Round] = [Round()]
        self._best: Verified | None = None

    @contextmanager
    def timing(self, module: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        setattr(self.rounds[-1], module, getattr(self.rounds[-1], module) + time.perf_counter() - started)

    def close_round(self, assessment: Assessment, review: Review, iterations: int) -> None:
        row, optimum, verdicts = self.rounds[-1], assessment.optimum, assessment.verdicts.values()
        row.objective, row.variables, row.constraints = optimum.objective, optimum.n_variables, optimum.n_rows
        row.iterations = iterations - sum(earlier.iterations for earlier in self.rounds)
        row.in_nlp, row.checked = len({name for name, _ in optimum.problem.states}), len(verdicts)
        row.critical, row.selected, row.mispredicted = review.critical, review.selected, review.missed
        # The workers run both modules in one pass, so the wall time is split by what each took there.
        share = sum(verdict.pcopf_s for verdict in verdicts) / (sum(verdict.total_s for verdict in verdicts) or 1.0)
        row.pcopf_s, row.security_analysis_s = share * row.security_analysis_s, (1 - share) * row.security_analysis_s
        logger.info("%d: %s %s", len(self.rounds), row, review)

    def drop_unfinished_round(self) -> None:
        if not self.rounds[-1].constraints:
            self.rounds.pop()

    def offer(self, candidate: Verified) -> None:
        if self._best is None or _rank(candidate) < _rank(self._best):
            self._best = candidate

    @property
    def best(self) -> Assessment | None:
        return self._best.assessment if self._best else None


def _rank(point: Verified) -> tuple[float, ...]:
    """Secure points first, then those whose violations the NLP could not avoid, then the least-violating."""
    if not point.n_failing or point.foreseen:
        return point.n_failing > 0, 0, point.n_failing, point.assessment.optimum.merit
    return True, 1, point.severity, point.assessment.optimum.objective
