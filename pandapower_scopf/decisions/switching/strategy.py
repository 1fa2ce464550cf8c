"""The strategy that adds one switching after another."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.decisions.outcome import Failures, Outcome, Standing
from pandapower_scopf.decisions.search import Part, Search, Strategy
from pandapower_scopf.decisions.switching.estimates import are_estimates_dear, rank_by_estimates
from pandapower_scopf.decisions.switching.marks import Marks
from pandapower_scopf.decisions.switching.shortlist import Shortlist
from pandapower_scopf.tuning import decisions as tuning


@dataclass
class PreventiveSwitching(Strategy):
    noun = "switching"

    marks: Marks
    seeks_savings: bool = True  # or else only actions that secure more

    def propose(self, search: Search, best: Outcome) -> Iterator[Sequence[Decisions]]:
        options, taken = best.posed.reader.options, best.decisions
        n_left = options.max_preventive_switchings - len(taken.switchings)
        if n_left <= 0 or not any(best.periods) or not (self.seeks_savings or best.standing.failing):
            return
        moves = Shortlist(self.marks, best).choose(options.keep_radial, n_left)
        candidates = [replace(taken, moves=(*taken.moves, move)) for move in moves]
        size, n_batches = tuning.CONFIRMED_AT_ONCE, tuning.SWITCHING_BATCHES_IN_VAIN
        # Where estimates are dear, each batch comes from its own part of the shortlist, and a gain spares the rest.
        n_parts = n_batches if any(are_estimates_dear(solved) for solved in best.periods if solved) else 1
        n_in_part = max(math.ceil(len(candidates) / n_parts), 1)
        n_estimated = min(n_in_part, len(candidates)) if taken.moves else len(candidates)  # later actions gain less
        for start in range(0, n_estimated, n_in_part):
            ranked = rank_by_estimates(search, best, candidates[start : start + n_in_part])
            search.may_go_on()  # the estimates end early once the time is up
            for first in range(0, min(len(ranked), size * n_batches // n_parts), size):
                yield ranked[first : first + size]

    def rank(self, decisions: Decisions, standing: Standing, best: Standing) -> tuple[Failures, float]:
        """Each action has to save more than the cost accuracy, unless it secures an outage."""
        n_actions = len(decisions.switchings)
        return (
            standing.failures,
            standing.objective + best.cost_accuracy * n_actions if self.seeks_savings else n_actions,
        )

    def leave_out_each(self, decisions: Decisions) -> Mapping[Part, Decisions]:
        return {
            move: replace(decisions, moves=tuple(other for other in decisions.moves if other != move))
            for move in decisions.moves
        }
