"""The numbers of the search for switchings, reinforcements and commitments.

Penalties and prices are multiples of the typical marginal cost, and violations are weighted as in `loop.py`.
"""

# The linear estimate
PASSES = 4  # of power flows and a linear program. The last ones seldom change the order of the candidates
STATES_PER_PASS = 25  # the worst ones, whose tangents mend most of the others
CUTS_PER_OUTAGE = 4
INTACT_CUTS = 30
NEAR_LOADING = 0.25  # a loading this near to its limit gets a tangent, as the next dispatch may reach it
NEAR_VOLTAGE_PU = 0.03  # the same for a voltage after an outage, which falls fast on the way to a collapse
VM_STEP_PU = 0.03  # the most that a voltage setpoint moves in one pass, where the cost counts
OWN_STIFFNESS_SHARE = 0.3  # of the admittances at a gen. Its neighbours follow its voltage, and so it needs less Q
RETREATS = 3  # each halves a step after which more outages diverge
ACTIONS_PER_OUTAGE = 30  # controls that may act. More would make the program large and hardly lessen a violation
COST_ERROR = 1e-4  # of the objective: what the tangents to all curved costs together may fall short by
MOST_COST_TANGENTS = 60  # of one unit
MOVE_PRICES = (0.1, 30.0, 0.1, 1.0)  # of P, a voltage setpoint, a tap and Q. All but P then move only to keep limits
INTACT_PENALTY = 1e5
OUTAGE_PENALTY = 1e4
YIELDING_PENALTY = 300.0
LINEAR_ERROR = 0.005  # a smaller violation may be the tangents' own error, so the SCOPF has to decide
FORESEEN_WITHIN = 0.005  # a power flow that is no worse than this confirms the linear program

# Switching
MOVABLE_FEEDERS = 9  # of one bus, by their flow. Each one more doubles the ways to split it
SCREENED_PARTINGS = 1000  # with the largest first-order gains. A DC analysis finds what they overload
SCREENED_BRANCHES = 40  # around each one's site
RELIEF_PER_OVERLOAD = 10.0  # so a new overload of 10 points undoes the relief of one failing outage
SPLITS_PER_BUS = 12  # a third of the estimates. The first-order gain finds the bus far better than the way to split it
OPENINGS_PER_TIE = 3  # with `keep_radial`: those with the least flow, among the branches of its loop
PRICED_STATES = 40  # of a period, the dearest and the worst, which the first-order gains come from
ESTIMATED_SWITCHINGS = 36  # in each step of the search
ESTIMATED_WORK = 200_000  # outages times nodes. An estimate of a larger grid checks only the outages at risk
OUTAGES_AT_RISK = 60  # those with the highest loadings, beside the ones in the NLP and those near the change
HOPS_AT_RISK = 2  # branches from the change
CONFIRMED_AT_ONCE = 2
SWITCHING_BATCHES_IN_VAIN = 2  # later ones seldom gain

# Reinforcement
ENUMERATED_CANDIDATES = 10  # up to here every cheaper set is estimated
PLANS_IN_VAIN = 40  # that the SCOPF refutes in a row. The estimates then miss something that decides
SHORTFALL_OF_FAILING = 0.05  # added to each weighted violation, so that to end one is worth more than to lessen another
DETOUR_COST = 2.0  # times a part's cost: what may be added in its place, since other parts may then go too

# Commitment
DISCHARGE_PRICE = 1e-3
THOROUGH_CHOICES = 100  # binary variables. Up to here, the search goes for the last tenth of a percent
COMMITMENTS_IN_VAIN = (1, 12)  # that are confirmed without a gain, in a large search and in a thorough one
REPAIRS = 8  # further ones, while something fails that the relaxation secures
WORTH_CONFIRMING = (3e-3, -3e-4)  # the share of the objective that a proposal must promise. The model errs both ways
MIP_GAPS = (2e-3, 1e-5)
MIP_NODES = (20, 2000)
MOST_ROWS_TO_BRANCH = 15_000  # HiGHS takes minutes over the first node of a program with three times as many
MIP_PASSES = (2, 3)  # after those of its linear relaxation
LEAST_MIP_S = 10.0  # even after the time limit, since there is no answer without a commitment
FAILED_PATTERN_PRICE = 1e3  # so that one is proposed again only if nothing else is feasible
HELPING_UNITS = 4  # the nearest that are off. One of them is started for a lack of reactive power
FIRST_BACKOFF = 0.01  # from the limits of an outage that has failed twice. It doubles with each further failure
MODEL_ERROR = 5e-3  # of the objective. To keep all units on is confirmed too, unless it is dearer by more than this
