"""The record of the rounds."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.selection import Review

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


class Journal:
    """Work counts towards the round that it leads to, or after the last round towards that one."""

    def __init__(self) -> None:
        self.rounds: list[Round] = []
        self._open = Round()

    @contextmanager
    def timing(self, module: str) -> Iterator[None]:
        started, before = time.perf_counter(), self._seconds()
        yield
        nested = self._seconds() - before
        setattr(self._open, module, getattr(self._open, module) + time.perf_counter() - started - nested)

    def close_round(self, assessment: Assessment, review: Review, iterations: int) -> None:
        row, optimum, verdicts = self._open, assessment.optimum, assessment.verdicts.values()
        row.objective, row.variables, row.constraints = optimum.objective, optimum.n_variables, optimum.n_rows
        row.iterations = iterations - sum(earlier.iterations for earlier in self.rounds)
        row.in_nlp, row.checked = len({name for name, _ in optimum.problem.states}), len(verdicts)
        row.critical, row.selected, row.mispredicted = review.critical, review.selected, review.missed
        # The workers run both modules in one pass, so the wall time is split by what each took there.
        share = sum(verdict.pcopf_s for verdict in verdicts) / (sum(verdict.total_s for verdict in verdicts) or 1.0)
        row.pcopf_s, row.security_analysis_s = (
            row.pcopf_s + share * row.security_analysis_s,
            (1 - share) * row.security_analysis_s,
        )
        self.rounds.append(row)
        self._open = Round()
        logger.info("%d: %s", len(self.rounds), row)

    def closed(self, iterations: int) -> list[Round]:
        last = self.rounds[-1]
        last.iterations += iterations - sum(row.iterations for row in self.rounds)
        for name, seconds in vars(self._open).items():
            if name.endswith("_s"):
                setattr(last, name, getattr(last, name) + seconds)
        return self.rounds

    def _seconds(self) -> float:
        return sum(seconds for name, seconds in vars(self._open).items() if name.endswith("_s"))
