"""Set the accuracy of the power flow, and when Newton's method renews its Jacobian or gives up.

Powers and voltages are in per unit. A kernel that reads one of these numbers is compiled again when it changes.
"""

# Accuracy

# The largest mismatch of a solution, as in runpp.
MISMATCH_TOLERANCE = 1e-8
# Rounding alone leaves this share of the largest admittance as a mismatch, which matters next to a very short branch.
ROUNDING_SHARE = 4e-15
# A solution outside these voltages is probably not the one that runpp finds, so it is sought again from runpp's start.
LOWEST_PLAUSIBLE_VM_PU = 0.5
HIGHEST_PLAUSIBLE_VM_PU = 1.5
# A rough power flow may leave this share of a typical branch's flow at a node, and a gen as far beyond a Q limit.
# That is enough to rank outages.
ROUGH_SHARE = 0.15

# When to give up. Steps are counted from the last time that a gen turned PQ.

# Chord steps are cheap and converge only linearly, so they get more than Newton steps do.
MAX_CHORD_STEPS = 30
MAX_NEWTON_STEPS = 12
# A lane that needs more steps would hold up the rest of its batch. It is solved alone instead.
MAX_BATCH_STEPS = 14
# The first steps may raise the mismatch or hardly lower it, and still lead to the solution.
SETTLING_STEPS = 2
# After those, a chord step that multiplies the mismatch by more than this has diverged.
MAX_CHORD_GROWTH = 10.0
# Newton's method is lost once more steps than this have left the mismatch above its least so far.
MAX_SETBACKS = 3
# A sum of mismatches beyond this has diverged, and further steps would overflow.
DIVERGED_MISMATCH = 1e12

# When to renew rows of the Jacobian. The ratios are those of the largest mismatch to that before the last step.

# Above this ratio, the rows with large mismatches are renewed.
SLOW_RATIO = 0.1
# A row's mismatch is large above this share of the largest one.
STALE_SHARE = 0.02
# Above this ratio, every row is renewed.
STALLED_RATIO = 0.6

# The LU does not pivot, so a 2x2 pivot with a smaller determinant than this gets the nudge added to its diagonal.
# The iteration on the exact mismatch makes up for the nudge.
SINGULAR_DETERMINANT = 1e-18
PIVOT_NUDGE = 1e-5

# Reactive limits. Which gens turn PQ is often plain long before the iteration ends.

# They turn PQ once the mismatch is below this share of the least distance between any gen's Q and its limit.
SWITCH_SHARE = 0.05
# Above this mismatch, the gens' Q is too inexact to decide anything.
ROUGHEST_SWITCH_MISMATCH = 1e-2
# Below this mismatch, further steps would not change the decision.
FINEST_SWITCH_MISMATCH = 1e-7

# Loops around the power flow

# The losses of an ssc depend on its current, so the power flow is repeated until they change by less than this.
SSC_LOSS_TOLERANCE = 10 * MISMATCH_TOLERANCE
MAX_SSC_LOSS_UPDATES = 20
# Losses depend on which units respond, so a pass can move a distributed slack past another unit's P limit.
MAX_SATURATION_PASSES = 8
# A fictitious source below this is only the mismatch that the intact grid's solution has left.
SMALLEST_SUPPORT = 1e-5

# On a smaller grid, batches save less than their kernels take to compile. The number of outages has no say in this,
# or an outage's last digits would depend on the others.
FEWEST_NODES_FOR_BATCHES = 1000
