"""The rules that the rounds follow in each phase of the search, and how much effort a study's size allows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.study import Case, Study
from pandapower_scopf.tuning.loop import PenaltyLevel, Tuning


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What the rounds of one phase minimise, how accurately, and when they end."""

    # The NLP
    cost_weight: float = 1.0
    backoff_worth: float | None = None  # what a back-off may cost; None shares the cost accuracy among the limits
    rough_above: float = np.inf  # while some violation is larger, the NLP is solved only roughly

    # The end
    max_rounds: int | None = None
    tolerated_violation: float = 0.0  # up to which an outage is left to a later phase
    may_be_last: bool = False  # it tolerates no violation while no outage is given up

    # Giving up
    give_up_share: float  # of the outages that stall in one round
    final_give_up_share: float  # the same at the highest penalty
    candidates: frozenset[Case] = frozenset()  # the outages that a feasibility subproblem asks about

    @property
    def is_subproblem(self) -> bool:
        return bool(self.candidates)


def make_draft_rules(tuning: Tuning, effort: Effort, *, is_warm: bool) -> Rules:
    """Return the rules of the first phase, and of no other."""
    return replace(
        make_lenient_rules(tuning),
        rough_above=np.inf if is_warm else tuning.severe_violation,
        max_rounds=effort.draft_rounds,
        may_be_last=effort.refines_repeatedly,
    )


def make_lenient_rules(tuning: Tuning) -> Rules:
    """Return the rules of a phase that only has to find out which outages to give up, and leaves mild violations."""
    return Rules(
        tolerated_violation=tuning.severe_violation,
        give_up_share=tuning.lenient_give_up_share,
        final_give_up_share=tuning.lenient_give_up_share,
    )


def make_strict_rules(tuning: Tuning) -> Rules:
    """Return the rules of a phase that ends only when every outage is secure or given up."""
    return Rules(give_up_share=tuning.give_up_share, final_give_up_share=tuning.final_give_up_share)


def make_subproblem_rules(tuning: Tuning, candidates: Collection[Case]) -> Rules:
    """Return the rules of a feasibility subproblem, which asks whether the candidates can be secured at any cost."""
    return Rules(
        cost_weight=tuning.subproblem_cost_weight,
        backoff_worth=tuning.subproblem_backoff_worth,
        rough_above=tuning.doubtful_violation,
        max_rounds=tuning.subproblem_rounds,
        tolerated_violation=tuning.doubtful_violation,
        give_up_share=tuning.give_up_share,
        final_give_up_share=tuning.give_up_share,
        candidates=frozenset(candidates),
    )


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The work that is worth doing in a study of some size. Nothing else in the loop looks at that size."""

    # This depends on whether the grid is no larger than a district.
    affords_exact_states: bool  # a region that grows to the whole grid ends the misses of any limit

    # These depend on whether a sweep, a power flow for every outage, is cheap.
    checks_every_outage: bool  # in each round, and not just a watch list
    region_growth: int  # doublings of the region of a state that keeps being mispredicted

    # These depend on whether the rounds are cheap: both the sweep and the NLP are.
    refines_repeatedly: bool
    worthwhile_gain: float  # in cost accuracies: what another attempt at a lower cost must promise
    shortens_steps: bool  # after a miss or once the cost stands still, so that the rounds end soon
    tolerates_cheap_overloads: bool  # that have a price, but were not foreseen

    # These depend on whether the study is large: its NLP is dear, or it repeats a study whose sweep is dear.
    draft_rounds: int | None
    top_penalty_level: PenaltyLevel
    gross_misses: int  # that one gross misprediction counts as
    tries_exchanges: bool  # of outages that are given up for secure ones
    refines_despite_failures: bool  # a second time, although the cost depends more on which outages are given up
    rounds_off_rivals: bool  # rivals are the other iterates that might beat the last one
    defers_intact_overloads: bool  # to the next round, while some violation is severe


def choose_effort(study: Study, tuning: Tuning, *, is_repeat: bool = False) -> Effort:
    """Decide by the study's size which uncertain attempts to make.

    A large study makes few. A warm start with a dear sweep counts as large, since the earlier run has made them.
    """
    n_nodes = study.grids[0].intact.n_nodes
    is_sweep_cheap = len(study.outages) * n_nodes <= tuning.sweep_up_to
    most_variables = tuning.thorough_variables * len(study.grids) ** tuning.thorough_growth
    is_nlp_cheap = sum(map(_count_variables, study.grids)) < most_variables
    are_rounds_cheap = is_nlp_cheap and is_sweep_cheap
    is_thorough = is_nlp_cheap and (is_sweep_cheap or not is_repeat)
    return Effort(
        affords_exact_states=n_nodes <= tuning.district_nodes,
        checks_every_outage=is_sweep_cheap,
        region_growth=tuning.region_growth if is_sweep_cheap else tuning.slow_region_growth,
        refines_repeatedly=are_rounds_cheap,
        worthwhile_gain=tuning.worthwhile_gain if are_rounds_cheap else tuning.dear_worthwhile_gain,
        shortens_steps=not are_rounds_cheap,
        tolerates_cheap_overloads=not are_rounds_cheap,
        draft_rounds=None if is_thorough else tuning.draft_rounds,
        top_penalty_level=PenaltyLevel.HIGHEST if is_thorough else PenaltyLevel.HIGH,
        gross_misses=1 if is_thorough else tuning.gross_misses,
        tries_exchanges=is_thorough,
        refines_despite_failures=is_thorough,
        rounds_off_rivals=is_thorough,
        defers_intact_overloads=not is_thorough,
    )


def _count_variables(grid: Grid) -> int:
    """Count the voltages, powers and tap positions that the OPF of this grid chooses."""
    moves_q = grid.intact.unit_on & (grid.units.controllable | grid.units.regulates)
    return int(2 * grid.intact.live.sum() + grid.moves_p.sum() + moves_q.sum() + len(grid.taps))
