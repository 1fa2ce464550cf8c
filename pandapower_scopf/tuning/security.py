"""Steer the security analysis and the searches for corrective actions, load shedding and switchings.

Powers and voltages are in per unit. The *severity* of a state is the weighted sum of its violations, in per unit of
power. The *effort* of some actions is the weighted sum of their absolute moves.
"""

# Severity

# Only this many violations of each kind of limit count, and get a row in a linear program. Mending the worst usually
# mends the others.
WORST_OF_EACH_KIND = 12

# Strain

# The share of the present room to a limit that is taken to stay at another dispatch.
ROOM_THAT_STAYS = 0.5
# These stand for no room and for no power in a division.
SMALLEST_ROOM = 1e-9
LEAST_DIVERTED_POWER = 1e-6

# The effort of moving a control. A voltage setpoint has a far smaller range than a unit's P has.
P_EFFORT = 1.0  # per unit of power
VM_EFFORT = 30.0  # per unit of voltage
TAP_EFFORT = 0.3  # per tap position of a tap changer or a shunt

# The linear program that chooses moves

# A move or a shortfall below this is rounding noise.
SMALLEST_MOVE = 1e-9
SMALLEST_SHORTFALL = 1e-9
# The program first gets only this many of the most effective controls for each limit, since a small one solves faster.
FIRST_CANDIDATES = 25
# That first try is skipped unless it leaves less than this share of the controls.
MAX_CANDIDATE_SHARE = 0.5
# Under `max_actions`, each limit offers this many more of its strongest controls than may move, to leave a choice.
SPARE_CANDIDATES = 4
# This stands for an unlimited move, which a binary variable could not switch off.
FARTHEST_MOVE = 100.0
# A power flow checks every choice, so a mixed-integer program need not prove that it is the best.
MAX_BRANCH_NODES = 200
MIP_GAP = 0.01
DIVE_SHARE = 0.025  # of the fractional variables, which are rounded at once. More is hardly faster, and ends dearer

# The trust region of corrective actions and of load shedding

# After a rejected step, the radius is this share of that step's length, so the next step is clearly another.
RADIUS_SHRINK = 0.4

# Corrective actions

# The effort that one per unit of severity is worth. It is so high that any useful move comes before a violation.
CORRECTIVE_PENALTY = 1e3
# Each step costs a power flow, and an outage that the search cannot correct still goes to the SCOPF.
MAX_CORRECTIVE_STEPS = 14
MAX_CORRECTIVE_REJECTIONS = 3
# The first steps choose all actions anew. Later ones only add to them, which cannot swing between two vertices.
FRESH_STEPS = 4
# A step aims past a limit by this share of the violation, which makes up for curvature and saves a step.
OVERSHOOT = 0.02
# The same share for a move that is planned with the intact grid's sensitivities, which are less exact.
BLIND_OVERSHOOT = 0.1
# The search ends once the linear model expects more than this share of the severity to remain.
HOPELESS_SHARE = 0.95
# The same share for an outage that is given up, where only a step that mends most of it is worth a power flow.
BRIEF_HOPELESS_SHARE = 0.3
# Limits this near to binding are watched while earlier actions are made smaller, or the first step would break them.
NEARLY_BINDING = 0.01

# Under `max_actions`, the controls that the SCOPF may move are ranked by their effect on this many limits.
CAPPING_LIMITS = 8
# There, a local limit that holds with room to spare weighs this much beside one that binds.
CAPPING_SLACK_WEIGHT = 0.01

# Load shedding

# The effort of shedding one per unit of the cheapest load. It is so high that any other control is moved first.
SHEDDING_EFFORT = 1e3
# One per unit of severity is worth this multiple of the dearest load's effort, so shedding comes before a violation.
SHEDDING_PENALTY = 1e3
# Shedding is the last resort and runs only once, so it gets more steps than corrective actions do.
MAX_SHEDDING_STEPS = 16
# A step that promises to save less than this share of the effort is not worth its power flows.
SHEDDING_ACCURACY = 1e-4
# Each step is followed by at most this many additions that make up for the curvature of the limits.
MAX_MENDING_STEPS = 6
# Those end once the linear model expects more than this share of the severity to remain.
MENDING_HOPELESS_SHARE = 0.5
# Shedding is also tried on this many of the least-violating switched topologies. Each costs a whole search.
SHEDDING_TOPOLOGIES = 4
# Unserved load is compared to this many decimals, so that a switching has to save a noticeable amount.
UNSERVED_DECIMALS = 4

# Switching. Each candidate costs a power flow, and these numbers bound how many are tried.

# The candidates for the first switching, beside those that resupply load.
FIRST_SWITCHING_TRIES = 24
# The topologies that get one more switching, and the candidates for each of them.
BEAM_WIDTH = 8
FURTHER_SWITCHING_TRIES = 8
# The least-violating topologies, which are compared by what securing them would cost the dispatch.
SHORTLIST = 8
# The topologies of each depth that also get corrective actions, and the same for an outage that is given up.
TOPOLOGIES_WITH_CONTROLS = 2
BRIEF_TOPOLOGIES_WITH_CONTROLS = 1
# An insecure topology counts as better only below this share of another's price, or the rounds would swing.
CLEAR_GAIN = 0.9
# Candidates are ranked by their effect on this many of the worst violations. Each costs one adjoint solve.
RANKING_LIMITS = 6
# An opening that cuts off this share of a violation's cause may be enough, as the estimate is only of first order.
ENOUGH_RELIEF = 0.9
# The other branches at a node offer no detour if they have less than this share of its admittance.
SMALLEST_DETOUR_SHARE = 1e-6

# The price of securing a topology, in typical marginal costs

# Per unit of effort. Corrective actions are nearly free.
ACTION_PRICE = 1e-4
# Per unit of effort, added to every move of the dispatch. Among moves that seem free, the shorter more likely are.
LEAST_DISPATCH_PRICE = 1e-2
# Per unit of severity that no move mends. It outweighs any redispatch.
UNMENDED_PRICE = 1e3

# Tangent cuts

# A cut keeps only this many controls, since longer rows make the NLP's factors dense.
MAX_CUT_CONTROLS = 400
# How far a voltage setpoint and a tap position may typically move, so that their slopes compare with those by P.
TYPICAL_VM_MOVE = 0.1
TYPICAL_TAP_MOVE = 10.0
# A control that changes the limit by less than this over its typical move is left out.
SMALLEST_CUT_EFFECT = 1e-7

# The linear program that picks outages for a feasibility subproblem

# A limit of the intact grid gets a row if it is this near, weighted by its kind. Farther ones seldom come to bind.
NEAR_INTACT_LIMIT = 0.3
# The same for the reactive limits of a node's gens.
NEAR_Q_LIMIT = 1.0
# A control that changes a limit by less than this over its range is left out of the row, which keeps the rows sparse.
SMALLEST_CHOICE_EFFECT = 3e-4
# This stands for the range of a control that has a wider one, or none.
WIDEST_CONTROL_RANGE = 10.0
# Each state gets variables for only this many corrective actions, the most effective ones.
MAX_CHOICE_ACTIONS = 30
# This many secure outages are asked to make way, those most to blame first. Each costs a few solves.
MAX_RIVALS = 10
# The price of a secure outage's violation, against 1 for the outages that are asked about. So it stays secure.
KEEP_PRICE = 1e3
# An outage fits if its least violation is below this.
FITTING_VIOLATION = 1e-5
# A secure outage stands in another's way if its multiplier is above this.
BLOCKING_MULTIPLIER = 1e-3
# Rows enter the program once they are broken by more than this, and this many at a time. Most never do.
BROKEN_ROW = 1e-6
ROWS_AT_ONCE = 40

# Guesses of time. They decide only how work is shared among workers, and never change an answer.

POWER_FLOW_BASE_S = 1.5e-4
POWER_FLOW_S_PER_NODE = 5e-7
# An outage takes this many times as long where there are corrective actions, and as many times less in a batch.
CORRECTIVE_SLOWDOWN = 3
BATCH_SPEEDUP = 3
# The time for one state, in power flows.
POWER_FLOWS_PER_CUT = 3
POWER_FLOWS_PER_SHEDDING = 100
# The worst values of this many outages travel back from a worker as one array.
OUTAGES_PER_TASK = 256
