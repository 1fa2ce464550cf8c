"""Set how much of the grid a post-contingency state keeps in the SCOPF, and which limits it monitors.

Powers and voltages are in per unit. A state starts at level 0, and the loop raises its level when it is mispredicted.
"""

# The size of the active region. Small regions keep the NLP fast, and the power flows catch what they miss.

# Each level multiplies the sizes below by this, and divides the `region_*` thresholds by it.
GROWTH_PER_LEVEL = 2
# From this level on, a state keeps the whole grid.
EXACT_LEVEL = 6
# It also does where its region has this share of the nodes, since a dense equivalent of the rest would save nothing.
MAX_KEPT_SHARE = 0.6
# The nodes that the outage changes most, beside those that it touches.
DIRECT_NODES = 4
# The gens that answer the outage most, since they are the likeliest to reach a reactive limit.
RESPONDING_NODES = 3
# The gens whose reactive limits matter most to the monitored limits.
SUPPORTING_NODES = 2
# The controls to which the monitored limits are most sensitive. Their nodes join the region.
INDIRECT_CONTROLS = 3

# Further controls act only through their sensitivities, from outside the region.
OUTER_CONTROLS = 30
# Their number grows by at most this factor. Their effect is only linear, so more would add to the misprediction.
MAX_OUTER_GROWTH = 2
# One that changes no weighted limit by this much over its range is not worth a variable.
SMALLEST_OUTER_EFFECT = 1e-4
# For every so many of them, one of the largest units is added, which can balance what the others move.
OUTER_CONTROLS_PER_BALANCING_UNIT = 3

# Reactive power

# The reactive power that it takes to move a gen's voltage by one per unit. It makes voltages and powers comparable.
TYPICAL_STIFFNESS = 20.0
# A gen that answers the outage with less reactive power than this does not count as responding.
SMALLEST_RESPONSE = 1e-3
# A gen's worth as a supporting node is divided by 1 + this * its room, as a limit that is far off seldom binds.
ROOM_DISCOUNT = 5
# A supporting node needs at least this share of the greatest worth.
SMALLEST_WORTH_SHARE = 0.05
# A reactive limit with this much room is out of reach, and is not modelled.
FAR_FROM_Q_LIMIT = 30.0
# A gen that has turned PQ and has more room than this on one side is held at its other limit.
AT_Q_LIMIT = 1e-4
# The benefit of reactive power is judged by this many of the monitored limits. The others add little.
BENEFIT_LIMITS = 8
# There, a limit that holds weighs this much beside one that is violated.
HOLDING_LIMIT_WEIGHT = 0.01

# The limits that a state monitors, beside those that were violated

# This many limits that the outage brings near are added, as the next step would probably break them.
NEAR_LIMITS = 3
# Corrective actions move the flows farther, so a state with actions gets more.
NEAR_LIMITS_WITH_ACTIONS = 12
# A state with the whole grid has every node anyway, so further limits cost it little.
NEAR_LIMITS_IF_EXACT = 36
# A limit counts as brought near if the outage takes it through one of this many parts of its kind's near band.
NEAR_BAND_PARTS = 5
# An imbalance that drives this many units past their P limit would drive any other that the NLP puts there.
# So all balancing units are monitored then.
SEVERAL_UNITS = 10

# An outage whose power flow diverges

# The least share of it that fictitious sources must undo is found by this many bisections, each a power flow.
SUPPORT_BISECTIONS = 6
# This share is added. Right at the nose of the PV curve, the NLP's first steps would be wild.
EXTRA_SUPPORT = 0.1

# No branch takes more than all of a lost one's power, but for its own losses. A larger share is fitted to noise.
LARGEST_SHARE = 1.5
# Extra losses above this share of the lost power come from sagging voltages, which only a region can follow.
LARGEST_LOSS_SHARE = 0.1

# The equivalent

# An outer node that injects less than this joins no REI node, since its direction is only rounding noise.
NEGLIGIBLE_POWER = 1e-7
# An equivalent couples all its boundary nodes, most of them weakly, and the NLP's time grows with the couplings.
# Those below these shares of both nodes' own terms are lumped: in the admittances, and in the correction of the slope.
WEAK_CURVATURE = 0.1
WEAK_SLOPE = 0.03

# A guess of the time for one snapshot, in power flows. It decides only how work is shared among workers.
POWER_FLOWS_PER_SNAPSHOT = 12
