"""Every number that steers the loop. None depends on the size of the grid, and docs/method.md defines the words.

Prices are multiples of the typical marginal cost, per unit of power. Arrays go by `Kind`: loading, voltage, P, Q.
"""

from typing import Final

import numpy as np

from pandapower_scopf.grid.arrays import Array

# Penalties on what the NLP leaves violated
PENALTY: Final[float] = 100.0  # above what nearly every limit is worth, yet Ipopt needs few iterations for it
STRICTNESS: Final[float] = 300.0  # a retry counts the cost this much less, so that price decides no failure
NEWCOMER_PENALTY: Final[float] = 1000.0  # the most on a new state: it may be past securing, and drag all others
RETRY_SHARE: Final[float] = 0.1  # of the penalty, for a retried outage: a violation then falls on it, not on others
MODEST_PENALTY: Final[float] = 3.0  # on failing outages, unless they are set aside: buys only effective relief
SHEDDING_PENALTY: Final[float] = 50.0  # on outages that will shed load: above any cost, below a secure outage's
SHEDDING_SHARE: Final[float] = 0.3  # of time_limit_s is kept for load shedding, which comes last
COLLAPSE_VM_PU: Final[float] = 0.8  # a failing outage with a lower voltage gets no relief: no small model holds there
BASE_PENALTY_STEP: Final[float] = 300.0  # the intact grid's penalty rises by this whenever one of its limits gives way

# Selection
NEW_LIMITS: Final[int] = 8  # per state, kind and round: the worst few usually cover the rest
STATES_PER_UNIT_LIMIT: Final[int] = 2  # nearly every outage breaks the slack's limit, and the worst cover the others
ALWAYS_SWEEP_UP_TO: Final[int] = 300  # outages: fewer are checked in full each round, as a short list would save little
WATCHED_SHARE: Final[Array] = np.array([0.05, 0.02, 0.005, 0.0])  # of all outages: those nearest a limit are rechecked
MANY_STATES: Final[int] = 80  # with fewer, rest saves less than it risks, and rounds without a miss come by themselves
IDLE: Final[Array] = np.array([0.05, np.inf, 0.1, 0.1])  # a state this far inside its limits rests; voltages drift
EXACT_BUDGET_NODES: Final[int] = 1200  # compression="auto" keeps exact states while an NLP iteration stays cheap

# Triage
SEVERE: Final[Array] = np.array([0.2, 0.04, np.inf, np.inf])  # a violation that is screened before it enters the NLP
DISTRICT_NODES: Final[int] = 1000  # at most: holds a national grid, whose ties to the others are few
WHOLE_GRID_NODES: Final[int] = 3000  # on a larger grid, the first bound on an outage's best values has to do
NEIGHBOURHOOD_NODES: Final[int] = 150  # outages whose neighbourhoods are apart are judged in the same solve
CONCEDED_SHARE: Final[tuple[float, float]] = (0.8, 0.5)  # of those left violated go at once; fewer if Ipopt was stopped
BLOCKING_SHARE: Final[float] = 0.05  # of the largest multiplier: a state with less is not named as in the way
TRIAL_NEIGHBOURS: Final[int] = 16  # the most states beside an outage in a trial; with more, it would save little
FEW_NEIGHBOURS: Final[int] = 5  # a first trial beside these takes a fraction of the time, and most fail already there
MOST_TRIES: Final[int] = 3  # retries of one outage, and solves of one retry; more only go round in circles
RETRY_DAMPING: Final[float] = 10.0  # times the light one: with no cost to hold it, a retry's dispatch would wander
DECIDING_LEVEL: Final[int] = 2  # of the regions in a close conflict, where exact states would be too large
RETRY_PROGRESS: Final[tuple[float, float]] = (0.5, 0.8)  # a retry whose first or later solve leaves more has stalled
RETRY_BUDGET: Final[int] = 1_500_000  # variables times iterations, after which the outages still due share one retry
EXCHANGE_BUDGET: Final[int] = 1_500_000  # variables times iterations that may go into exchanges that gain nothing
EXCHANGE_ROUNDS: Final[int] = 30  # none begins later, which leaves the default max_rounds room for the last steps
CROWD: Final[int] = 30  # outages that violate one limit: more than this are triaged by bisection, not one by one

# Convergence
LARGEST_BACK_OFF: Final[Array] = np.array([0.004, 0.002, 0.05, 0.05])  # aiming further inside a limit costs too much
WIDEST_MARGIN: Final[Array] = LARGEST_BACK_OFF / 2  # what a compressed state typically misses by
MARGIN_SHARE: Final[float] = 0.25  # of the cost accuracy, for all margins together
MOST_MISSED_ROUNDS: Final[int] = 10  # in a row: by then the state is exact, and no smooth model of it holds
TOPOLOGY_CHANGES: Final[int] = 3  # per state that earn another round; two switchings can take turns in looking better
COST_ACCURACY: Final[tuple[float, float]] = (2e-5, 1e-3)  # it follows the loading tolerance between these
SETTLING_SHARE: Final[float] = 0.1  # while a round adds more of the states, the next NLP is only solved roughly
ROUND_ITERATIONS: Final[int] = 70  # of Ipopt: after these, new anchors and more damping get further than going on
IMPROVING_ROUNDS: Final[int] = 5  # then damping rises even if the cost still swings
LIGHT_DAMPING: Final[tuple[float, ...]] = (0.003, 3.0, 3e-4)  # P, voltage, step: pins only what the cost leaves open
NOTICEABLE_MOVE: Final[tuple[float, ...]] = (1e-3, 3e-5, 3e-3)  # P, voltage, step: smaller moves are noise
ON_REVERSAL, ON_PROGRESS = 6.0, 0.4  # a control's damping grows faster than it decays, so that every swing dies
HEAVY_DAMPING: Final[tuple[float, float]] = (30.0, 3000.0)  # multiples of the light one, once only mending is left
WIDER_VM_PU: Final[float] = 0.03  # the first solve widens the voltage bands, which wall in poor local optima
Q_MARGIN_PER_GEN: Final[float] = 5e-6  # at its very limit a gen turns PQ on noise, and with many that cascades
Q_MARGIN_RANGE: Final[tuple[float, float]] = (2e-5, 2e-3)  # above the solver's error, below what shows in the cost

# Round-off
ALREADY_WHOLE: Final[float] = 1e-3  # of a step: the barrier keeps a variable this far from its bound
FEW_DEVICES: Final[int] = 8  # up to this many are fixed one at a time, with both neighbours tried
REPAIR_BUDGET_VARIABLES: Final[int] = 100_000  # summed over the solves that try neighbouring steps
REPAIR_SOLVES: Final[tuple[int, int]] = (3, 150)  # the fewest and the most of them
ACCEPTABLE_LOSS: Final[float] = 3e-3  # of the relaxed objective: a rounding that costs less is not searched further
