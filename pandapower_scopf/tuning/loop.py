"""The numbers of the iterative SCOPF. `benchmarks/scoreboard.py --set NAME=VALUE` tries another value.

A penalty is a multiple of the typical marginal cost per unit of violation. A violation is weighted by its kind, so
that 0.1 is an overload of 10 points or a voltage that is 0.01 pu outside its band.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple


class PenaltyLevel(IntEnum):
    """How dear the violation of a post-contingency limit is. It only ever rises during a run."""

    MILD = 0
    HIGH = 1
    HIGHEST = 2


class ProximalWeights(NamedTuple):
    """The price of a control's squared distance from the last iterate."""

    p: float
    vm: float
    tap_pos: float

    def scale(self, factor: float) -> "ProximalWeights":
        return ProximalWeights(self.p * factor, self.vm * factor, self.tap_pos * factor)


@dataclass(frozen=True)
class Tuning:
    # Penalties
    mild_penalty: float = 100.0  # shows cheaply which outages are dear, and keeps the NLP well scaled
    high_penalty: float = 1e3  # holds the outages that a feasibility subproblem has secured
    highest_penalty: float = 3e4  # for those that need a control with hardly any effect on their limit
    relief_penalty: float = 3.0  # buys an outage that is given up what relief is cheap
    shedding_relief_penalty: float = 50.0  # the same where load is shed otherwise, which is worse than a dear dispatch
    collapse_vm_pu: float = 0.8  # no equivalent holds below this voltage, so such an outage gets no relief

    # What counts as a large study, and as a dear sweep
    thorough_variables: int = 10_000  # of the intact grids. A larger NLP is not solved on the off chance
    thorough_growth: float = 1 / 3  # that limit grows with this power of the periods, whose grids factor one by one
    sweep_up_to: int = 500_000  # outages times nodes. Up to here, checking all costs less than a late surprise
    draft_rounds: int = 2  # of a large study: they give up the bulk, and the next phase upsets what more would settle
    watched_local: int = 120  # outages nearest to each kind of local limit. They spare most of the dear sweeps
    harmless_strain: float = 0.6  # of the room to a limit. An outage that takes up less is not surveyed again
    watched_global: int = 40  # the same for a slack's limits, which rank the outages alike at any dispatch

    # The active set
    new_limits: int = 8  # of a kind, per state and round: mending the worst mends most of the others
    states_per_global_limit: int = 2  # nearly every outage may break a slack's limit, and the worst stand for the rest
    exact_nodes: int = 1200  # of all states together. Up to here, exact states are no slower than compressed ones
    clearance: float = 10.0  # in typical mispredictions. A state this far inside its limits rests

    # The proximal term
    proximal_weights: ProximalWeights = ProximalWeights(p=0.03, vm=30.0, tap_pos=3e-3)  # barely slows a useful move
    proximal_rise: float = 3.0  # after a rejected step
    proximal_fall: float = 0.5  # after a step that was predicted right
    proximal_rise_on_miss: float = 2.0  # where rounds are too dear to let mispredictions go on
    proximal_rise_when_idle: float = 4.0  # the same once the cost stands still, so that nothing is lost
    heaviest_proximal: float = 300.0  # what is mispredicted even then is a kink, which shorter steps do not mend
    retry_proximal: float = 1e-3  # makes the optimum unique for a second try of a solve that failed
    refinement_proximals: tuple[float, ...] = (0.003, 1.0, 100.0)  # tried in turn: the lightest goes furthest
    probing_proximal: float = 0.1  # for a further refinement where rounds are dear: it shows most of what is to gain
    setback: float = 3.0  # the factor by which violations may grow in a step. The next round usually mends that much

    # Mispredictions
    new_cuts: int = 3  # per misprediction, on its worst limits
    kept_cuts: int = 3  # rounds that a cut lasts. It stops swings across a gen's Q limit, but may cut off the optimum
    backoff_per_error: float = 2.0  # the next error may be larger than the last
    least_backoff: float = 0.01  # in typical mispredictions. Below that it is lost in the solver's tolerance
    most_backoff: float = 2.0  # the same, times one more than the misses. A larger error calls for cuts instead
    backoff_growth: float = 4.0  # of what a back-off may cost, with each miss, so that the misses must end
    misses_to_grow: int = 3  # until then, cuts are cheaper than a larger region
    region_growth: int = 3  # doublings at once, which ends the misses within few rounds
    slow_region_growth: int = 1  # the same where a sweep is dear: on such a grid a large region slows every round
    gross_error: float = 0.1  # weighted as a violation. It comes from a collapse, which no short step or region mends
    gross_misses: int = 3  # that such an error counts as in a large study
    restoration_misses: int = 2  # that one failed restoration counts as, since no cut or back-off can help it

    # Giving up
    severe_violation: float = 0.2  # such an outage is screened before it enters, and its first solves are rough
    ample_reach: float = 1.5  # times an overload. If a redispatch can relieve this much, screening would pass it
    doubtful_violation: float = 0.02  # a smaller one may be the error of an equivalent
    misses_to_give_up: int = 9  # of one state, which is then too near to collapse. A slight violation gets twice that
    stall: float = 0.7  # of a violation. If the NLP leaves more of it, the outage has stalled
    lenient_give_up_share: float = 0.8  # of the stalled outages per round, where few rounds matter most
    give_up_share: float = 0.5  # the same under strict rules. Giving up one outage may free the others
    final_give_up_share: float = 0.3  # the same at the highest penalty, after which no outage is tried again
    largest_queue: int = 50  # of outages that fail at one slack's limit. Above the mild penalty, these stall one by one
    weak_slack_share: float = 0.1  # of the outages. If more exceed a slack's range by all of it, no dispatch will help
    last_attempts_up_to: int = 3  # failing outages. With more, the list is hardly one that can be secured
    blocking_share: float = 0.05  # of the largest multipliers. Smaller ones are the barrier's, and block nobody
    neighbourhood_nodes: int = 150  # tells whose blocker an outage is, where several are given up at once

    # The feasibility subproblem
    subproblem_cost_weight: float = 1 / 300  # acts as the highest penalty, with better scaling
    subproblem_backoff_worth: float = 0.01  # at more, back-offs crowd out the limits of other outages
    subproblem_rounds: int = 15  # ends one that neither secures its outages nor stalls
    district_nodes: int = 1000  # around its outages. On a whole continent it would take minutes
    shared_district: float = 0.5  # of their nodes, above which two outages compete and are tried together
    exchanges_in_vain: int = 2  # later ones seldom secure an outage

    # The NLP's accuracy
    accuracy_per_tolerance: float = 0.5  # a loading tolerance of 1% leaves the cost uncertain by about this many %
    finest_accuracy: float = 5e-6  # as a share of the objective: about the barrier's own error
    coarsest_accuracy: float = 1e-3  # a larger gain is worth another round at any tolerance
    exact_accuracy_gain: float = 100.0  # an NLP without a proximal term reaches its optimum this much more closely
    worthwhile_gain: float = 0.5  # in cost accuracies. A refinement whose NLP promises less ends at once
    dear_worthwhile_gain: float = 4.0  # the same where rounds are dear. The power flows take back much of a promise
    enough_iterations: int = 70  # a solve that crawls does better from a new iterate
    wider_vm_pu: float = 0.03  # tight voltage bands wall the first OPF into poor local optima

    # The round-off
    few_devices: int = 8  # are rounded one by one and both ways, since a single position weighs most there
    first_tap_share: float = 0.6  # of the taps, fixed in the first batch. The others make up for them
    already_whole: float = 1e-3  # of a position: the barrier keeps a variable this far from its bound
    acceptable_loss: float = 3e-3  # of the objective. Below it, trying neighbouring positions seldom gains
    repair_variables: int = 30_000  # of all solves that try neighbouring positions
    least_repairs: int = 3  # solves, where the intact grid's limits are broken
    most_repairs: int = 150  # solves, on a tiny grid
    repair_gain: float = 1e-5  # of the merit. A smaller one is noise, and could cycle
    steep_shares: tuple[float, ...] = (0.25, 0.6)  # of the steepest gradient: devices above it move together first
    paired_devices: int = 6  # the steepest, which are also tried in pairs, since parallel trafos move only together

    # The time limit
    shedding_time_share: float = 0.3  # is kept for load shedding, without which those outages would just fail

    def penalty(self, level: PenaltyLevel) -> float:
        by_level = {
            PenaltyLevel.MILD: self.mild_penalty,
            PenaltyLevel.HIGH: self.high_penalty,
            PenaltyLevel.HIGHEST: self.highest_penalty,
        }
        return by_level[level]


TUNING = Tuning()
