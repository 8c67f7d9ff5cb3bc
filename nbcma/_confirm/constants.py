"""The confirmation's thresholds, each with its reason."""

# What counts as a difference of values.
MARGIN = 10.0  # times a run's tolerance or resolution: nearer values may differ by chance
RELATIVE = 1e3  # times ftol, of the value: a run agrees to a tenth of this
GAP = 1e-7  # of the value: how closely a Lagrangian bounds it with inexact multipliers
DEAREST = 100.0  # times the value or its first spread: the most that a multiplier may stand for
DIGITS = 1e-5  # of the value: coarser rounding than this can hide a slope
COARSE = 1e-4  # of the first values' spread: a coarser resolution is noise, not rounding
VANISHED = 30.0  # times the resolution: a smaller value is only what rounding has left

# The poll.
STRIDE = 10.0  # between steps: a dip that gains thrice the slack is wider than this
REACH = 30.0  # times a variable's extent: the last step, unless the value still changes
FARTHEST = 1e30  # and the last in any case, where a run would count as diverged
LONG = 0.3  # of a variable's size: one more step after the value has risen
DIVISIONS = 12  # of a variable without effect, towards 0: from 1 down to a picounit
ORIGIN = 1e-20  # of a variable: the probe that stands for 0, which may be singular itself
AT_ZERO = 100.0  # deviations: within them a run cannot tell a variable from 0
SHRUNK = 1e-3  # of the first step: below it a deviation or width has closed in on something
MOVED = 0.01  # of a variable's size: a change that makes it another value

# The bowl.
RISE = 3e3  # times the resolution: differences then have three digits, yet stay local
ROUNDINGS = 1e4  # of a variable: the shortest step that rounding does not distort
PARABOLA = 0.25  # by which the rises at two lengths may miss a square law
RESCALINGS = 4  # of an axis: at a hundredfold each, a longer one is level
PIVOT = 0.1  # of an axis's curvature: a remainder below it is no better than its error
HESSIANS = 3  # each along the conjugate axes of the one before
MOST_AXES = 100  # up to which the learnt axes are used, and not the variables
PAIRS = 90  # evaluations that pairs of axes may always take: ten variables need them
PAIRS_SHARE = 0.06  # of the evaluations so far, if that is more

# Further runs from the point.
SHARE = 0.1  # of each variable's size: the steps of a return, at first
SHORTEST = 1e-3  # and at least: below it a slope hides within the slack
LONGER = 5.0  # times those steps, after a return to the same value elsewhere
INWARD = 1e-6  # of a level valley's variables: the last return's start, halfway down DIVISIONS
CHANCE = 1e-4  # of returns ending so near by luck, each at its distance over its steps
TRIES = 5  # runs from one point
RUNS = 20  # such runs in all, besides two for each discrete variable
DEPTHS = 12  # times that a run may go on with finer tolerances: 1e-130 of its first values
