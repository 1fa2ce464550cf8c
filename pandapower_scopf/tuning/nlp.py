"""The numbers that shape the NLP and decide how closely Ipopt solves it.

Prices and penalties are multiples of the typical marginal cost. Powers and voltages are in per unit.
"""

from pandapower_scopf.tuning.loop import ProximalWeights

# The intact grid's limits
BASE_PENALTY = 1e3  # to begin with. It is raised if a limit gives way
BASE_OVER_OUTAGE_PENALTY = 3.0  # so that no post-contingency limit is kept at the expense of the intact grid's
BASE_TOLERANCE = 1e-6  # up to here a limit counts as kept: above Ipopt's error, and far below what users look at
NEAR_LIMIT = 0.8  # of its limit. A larger flow becomes a row, since the next solve may well push it over
ROUGH_OVERLOAD = 0.1  # of a branch without a row, which the first rough solve leaves to the next
Q_BACKOFF_PER_GEN = 5e-6  # at its very limit a gen turns PQ on rounding noise, and with many gens that cascades
LEAST_Q_BACKOFF = 2e-5  # above the solver's error
MOST_Q_BACKOFF = 2e-3  # below what shows in the cost

# The proximal term
ACTION_PROXIMAL = 2.5  # times that of the controls. Actions cost nothing, so they would run to where equivalents miss
SAG_PROXIMAL = 4.0  # on a gen's voltage sag at its Q limit, where the model has a kink
ROOM_PROXIMAL = 0.01  # on its reactive room, which may move freely as long as it stays positive
MANY_TAPS = 20  # more leave directions in which the cost is flat, and there Ipopt crawls without a proximal term

# A post-contingency state
RESTORATION_BACKOFF = 0.03  # a restored outage must solve when this much harsher, or runpp is left at the nose
COMPLEMENTARITY_PRICE = 10.0  # at more, the program is so nonconvex that Ipopt takes twice the iterations
PENALTY_PER_SUPPORT_PRICE = 3.0  # fictitious support costs less than a violation, so that real limits come first
LARGEST_SAG = 0.3  # of a gen's voltage in one solve. Beyond it lie collapsed solutions
SOURCE_PRICE = 3.0  # in penalties. At less, fictitious Q hides ordinary violations; at much more, Ipopt stalls anyway
SOURCE_NOISE = 1e-4  # the barrier leaves less fictitious Q
TRUSTED_VA, TRUSTED_VM = 0.6, 0.2  # how far from its anchor an equivalent is used. Beyond lie spurious solutions

# Priced overloads
PENALTY_OVER_PRICE = 3.0  # a state's penalty is at least this many times the price, so that an overload is just paid
OVERLOAD_NOISE = 1e-5  # of the rating. The barrier leaves less

# The saturating response of a distributed slack
CORNER_SHARE = 0.02  # of a unit's range: the width of its rounded corner, as gentle for a large unit as for a small one
NARROWEST_CORNER = 3e-3  # a sharper one stalls Ipopt
LEAK = 3e-3  # the share of its response that a saturated unit keeps, so that the state can always be balanced

# Pulls towards rest, on squared distances. They outweigh the barrier, but hardly any cost.
REDISPATCH_VM_REST, REDISPATCH_Q_REST = 1e-2, 1e-4  # a redispatch does not price these, and they should not wander
STANDBY_TAP_REST = 1e-3  # a tap without effect on the intact grid moves only to help an outage
SCHEDULE_VM_REST, SCHEDULE_Q_REST, SCHEDULE_TAP_REST = 1e-4, 1e-6, 1e-6  # what costs nothing does not jump

# Schedules
PACE_PENALTY = 30.0  # above what any unit asks, and below the mildest penalty on an outage's violation
OFF_PACE = 1e-4  # the barrier leaves less
STORAGE_BARRIER_GAP = 4.0  # in barriers: what a lossy storage seems to lose in an hour beyond its true loss
MOST_TANGENTS = 4  # to a storage's energy in one solve. They nearly always settle in two
TANGENT_GAIN = 1e-4  # of the merit, which another tangent must gain. A smaller one could cycle

# Scenarios
LEAST_SCENARIO_WEIGHT = 1e-3  # of the mean. Without any, a scenario's dispatch would be arbitrary
SCENARIO_REST = 1e-3  # pulls wind and taps towards the forecast's. It decides only where the cost does not

# An intact grid that cannot keep its limits
WIDENING_MARGIN = 1e-3  # beyond its least violations, weighted by their kind. Without it, one dispatch would be left

# Accuracy
BARRIER_PER_TOLERANCE = 1e-4  # by point of loading tolerance. Each limit that binds adds a barrier to the objective
LOWEST_BARRIER, HIGHEST_BARRIER = 1e-7, 1e-5  # below, iterations buy nothing; above, the error shows in the cost
ROUGH_MISMATCH = 5e-3  # that a rough solve may leave. The next round's power flows remove it
UNFINISHED_MISMATCH = 0.1  # with no more than this, an unfinished solve still tells what is violated
BINDING_MULTIPLIER = 1e-5  # a smaller one is the barrier's
BINDING_CUT_MULTIPLIER = 1e-2  # the same for a cut, whose distance from its bound is not looked at

# The diagnosis of an outage that fails on its own
REGION_CENTRES = 5  # its worst limits, around which a region grows. Milder ones lie along the same paths
WHOLE_GRID_NODES = 3000  # up to here the whole grid is solved, which makes `best_value` exact
DIAGNOSIS_PENALTY = 100.0  # on what is violated at the start
DIAGNOSIS_PENALTY_ON_OTHERS = 3e3  # on other flows, so that a violation is not just moved to another branch
DIAGNOSIS_NEAR_LIMIT = 0.7  # of its limit. With every control free, flows move further than in the SCOPF
DIAGNOSIS_SOLVES = 8  # each adds the flows that the last has overloaded
DIAGNOSIS_SWITCHINGS = 2  # of gens across a Q limit. More of them only swing back
DIAGNOSIS_NOISE = 2e-5  # above what the barrier leaves
DIAGNOSIS_P_PROXIMAL, DIAGNOSIS_OTHER_PROXIMAL = 0.02, 5e-4  # only so that the optimum is unique
REGION_P_PROXIMAL, REGION_OTHER_PROXIMAL = 0.1, 0.05  # a region's border would wander at the lighter ones
VOLTAGE_STEP_PROXIMAL = ProximalWeights(p=1e-3, vm=1e-3, tap_pos=1e-4)  # only so that the optimum is unique
