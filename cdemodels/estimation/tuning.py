"""The tolerances that several files share. Any other stands beside the algorithm that uses it.

Coordinates are internal: columns are orthonormal and a gaussian response has unit variance, so no
number here depends on the user's units.
"""

# ---- Rounding error
# Its size in a number near one, and relative to a sum over rows.
ROUNDING, ROUNDING_OF_SUMS = 1e-12, 1e-13
# A square, or the length of an axis, counts as zero below this share of the largest of its kind.
NEGLIGIBLE, ZERO_AXIS = 1e-10, 1e-7
# A multiplier is a combination of the columns if no more than this share of its squares is left.
UNEXPLAINED = 1e-11
# A combination of columns this small beside its parts is rounding error.
ALIASED = 1e-7
# An entry has no part in a combination that vanishes if its coefficient there is smaller.
NO_PART = 1e-6
# A squared residual, in standard errors, that is no error whatever the right-hand side.
NO_RESIDUAL = 1e-20
# On a link's scale, a probability is 0 or 1 to the last digit from here.
FAR_ETA = 50.0

# ---- Newton's method
# A quadratic model says nothing about a longer move of an effect on a log or logit scale.
LONGEST_EFFECT_STEP = 4.0
# Rows that are not concave can leave a level with less precision than its prior, or with none. It
# is given at least this share of the prior's, so that every step leads uphill.
LEAST_PRECISION = 0.2
# Newton's method needs far fewer steps than this, unless a likelihood has no maximum.
MAX_FIXED_STEPS = 200
# The relative squared residual of the linear solve in a Newton step, near the maximum.
NEWTON_ACCURACY = 1e-4
# The tolerance of the effects' mode at the start of a fit, for each effect.
MODE_START_TOL = 0.1
# That of the mode behind a standard error, which feels its error only at second order.
MODE_TOL = 1e-6
# That of the mode behind a likelihood that is only approximate anyway.
LARGE_MODE_TOL = 1e-3

# ---- The marginal likelihood
# The default `tol` of a small model, and of a large one, where it is 0.03 standard errors.
SMALL_MODEL_TOL, LARGE_MODEL_TOL = 1e-7, 1e-3
# The relative squared residual that is enough for a solve far from the peak.
ROUGH_SOLVE_ACCURACY = 3e-3
# That of a solve behind the effects' posterior.
EFFECTS_ACCURACY = 1e-6
# A level's reliability is taken to be at least this, so that it can be divided by.
LEAST_RELIABILITY = 1e-12
# The smallest variance that the search visits, in units of an average level's sampling variance.
VARIANCE_FLOOR = 1e-6
# The largest that is reported as zero, in the same units.
ZERO_VARIANCE = 3e-6
# The mode of the effects may fall short by this share of what a step is expected to gain.
MODE_SHARE = 0.1
# From this posterior variance of the rows, Laplace's approximation has many spurious peaks.
MULTIMODAL_VARIANCE = 4.0
# It may have one if this share of a factor's levels have no finite estimate of their own, or if the
# effects of binary rows have this total variance.
EXTREME_SHARE, LARGE_VARIANCE = 0.4, 9.0
# A variance is poorly determined if its effects have fewer degrees of freedom than this.
FEW_LEVELS = 12
# Up to this many rows a restart costs little, so it is tried on weaker evidence.
FEW_ROWS = 20_000
# Two searches that found the same peak differ in log-likelihood by less than this.
HIGHER_PEAK = 0.01
# A peak within this of the highest would pass a likelihood-ratio test on two parameters.
CLOSE_PEAK = 3.0
# Two points whose log-likelihoods differ by less lie on one ridge.
RIDGE_HEIGHT = 1e-3
# A dispersion parameter with less information than this has run off to its limit.
VANISHED_DISPERSION = 1e-2
# A variance of an orthonormal coefficient beyond this means that the outcomes are separated.
SEPARATED = 1e3
# A column takes part in separation if it has this share of the step that runs to infinity.
SEPARATING_SHARE = 0.05
# A bootstrap refit stops within a hundredth of a standard error.
REFIT_TOL = 1e-4
# A difference step on eta's scale. It is taken twice over, which a shorter one would not bear.
DELTA_STEP = 1e-4

# ---- Support points and mixtures
# At a start, a level's own Newton estimate is trusted this far from its point.
LONGEST_FIRST_JUMP = 2.0
# A level without information gets this share of the mean weight, so that no point is undefined.
LEAST_WEIGHT = 1e-6
# Up to this many rows a pass costs little beside Python, so searches try every start.
CHEAP_MIXTURE_ROWS = 50_000
# The least mass of a point that is summed over, so that it can be divided by.
LEAST_MASS = 1e-25
# The precision of a normal prior on each membership slope, for a column of unit variance. It moves
# an estimate by about a thousandth of a standard error, and keeps one that separates finite.
MEMBERSHIP_RIDGE = 2.5e-3
# Starts whose log-likelihoods are closer than this lead to one peak.
SAME_SEED = 0.3
# Other sizes within this much of the criterion have odds of over 1 in 20, and get a note.
CLOSE_SIZES = 6.0
# The share of a level's information that doubt about its neighbours may take without a warning.
ENTANGLED_SHARE = 0.25
