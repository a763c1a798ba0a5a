"""Every tolerance and tuning constant of the estimators and of inference, with its reason.

Coordinates are internal: columns are orthonormal and a gaussian response has unit variance, so no
number here depends on the user's units. docs/derivation.md has the symbols.
"""

# ---- Rounding
# What is lost to it: in a number near one, and of a sum over rows.
ROUNDING, ROUNDING_OF_SUMS = 1e-12, 1e-13
# A share of the largest of its kind that is none: of a square, and of the length of an axis.
NEGLIGIBLE, DEAD_AXIS = 1e-10, 1e-7

# ---- Newton's method and the effects' system
# A quadratic model says nothing about a move this long on a log or logit scale.
LONGEST_EFFECT_STEP, LONGEST_FIXED_STEP = 4.0, 16.0
# Coupled values level off far out, so a long step could strand them there with no slope back.
LONGEST_VALUE_STEP = 1.5
# Rows that are not concave can leave a level with less precision than its prior, or with none. It
# is given at least this share of the prior's, so that every step leads uphill.
LEAST_PRECISION = 0.2
# Newton's method needs far fewer of these, unless a likelihood has no maximum.
MAX_HALVINGS, MAX_MODE_STEPS, MAX_FIXED_STEPS = 30, 100, 200
# Where no step gains, a fit has converged if it expected to gain less than this.
STUCK_GAIN = 1e-4
# The squared residual of a Newton step's solve, relative: near the maximum, and far from it.
NEWTON_ACCURACY, ROUGH_NEWTON_ACCURACY = 1e-4, 0.1
# It may always leave this share of the tolerance. A step below this share of rounding is the last.
NEWTON_SHARE, LAST_STEP_SHARE = 0.3, 1e-3
# S is inverted at every iteration if it has at most this size; or this one, and this size x rows.
INVERTED_SIZES = 64, 400, 1.5e6
# Lead levels that are enough for a preconditioner's average.
PRECONDITIONING_LEVELS = 1024
# Conjugate gradients give up after this many products. A column rests at this share of its limit.
MAX_PRODUCTS, DONE_SHARE = 2000, 1e-8
# Colours x rows that cost next to nothing, and the range of colours that a fit uses.
CHEAP_PROBING, FEWEST_COLOURS, MOST_COLOURS = 2e5, 5, 32
# A factor with at most this many levels gets a colour each; one with at most this, half as many.
EXACT_LEVELS, NOISY_LEVELS = 24, 200

# ---- The start
# Bounds on a first variance: in units of an average level's sampling variance, and on eta's scale.
LEAST_FIRST_VARIANCE, LARGEST_FIRST_VARIANCE = 0.05, 2.0
# Reweighting a moment estimate more often than this changes nothing that matters.
MOMENT_ROUNDS = 3
# A start need only be near: these tolerances are for each row, and for each effect.
PLAIN_START_TOL, MODE_START_TOL = 0.3, 0.1
# The first update changes a variance by at most this factor, and keeps this share of sigma2.
FIRST_UPDATE, LEAST_FIRST_RESIDUAL = 5.0, 1e-3
# The mode behind a covariance or a standard error, which feel its error only at second order.
MODE_TOL = 1e-6

# ---- One evaluation of the marginal likelihood
# The default `tol`. Where there are probes, going further would only chase their noise.
EXACT_TOL, PROBED_TOL = 1e-7, 1e-3
# For each effect: the tolerance from which solves are rough, and that of a gaussian mode, which
# the evaluation's own solve completes.
ROUGH_FROM, GAUSSIAN_MODE_TOL = 0.01, 0.05
# An evaluation is repeated if it missed the mode by this many times its tolerance.
MISSED_MODE = 5.0
# The mode follows a covariance linearly only up to this relative change in it.
LINEAR_CHANGE = 0.5
# Bounds on the expected squares of the effects over those seen, which rescale the information.
LEAST_BALANCE, MOST_BALANCE = 0.05, 100.0
# The share of the expected information that is added, as the average one is zero when b is.
INFORMATION_RIDGE = 1e-3
# A spread has all but vanished when the determinant's slope by it is this share of the `edf`.
# Its curvature is then kept above this share of the plain one.
VANISHING_SLOPE, VANISHING_CURVATURE = 0.02, 1e-2
# Squared residuals of an evaluation's solve, relative to what each column is for. Results err by
# as much, or its root. Far from the peak, rough ones will do.
SOLVE_ACCURACY, ROUGH_SOLVE_ACCURACY = 1e-5, 3e-3
# The pairs' columns serve only the curvature, so they may be this much rougher.
CURVATURE_LENIENCY = 100
# The share of an evaluation's tolerance that the solve may leave of the mode's slope.
SLOPE_SHARE = 1e-2
# The last solution is a good start if no root has changed by more than this share.
WARM_CHANGE = 0.3
# The least share of a variance that the rows are taken to have removed.
LEAST_LEARNT = 1e-12
# The default `tol` of expectation propagation, whose iterations are dear and end less sharply.
PROPAGATION_TOL = 1e-2
# How often its rows' variances are refreshed at most, and how often before they are averaged.
MAX_REFRESHES, PLAIN_REFRESHES = 10, 2

# ---- Quadrature
# The error allowed in the sum of the lead's log integrals: for `llf`, and for a search, times the
# root of the levels.
LLF_ERROR, SEARCH_ERROR = 5e-3, 5e-3
# With exact solves, the most for each level. Under a huge variance, one tells very little.
LEVEL_ERROR = 1e-5
# The standard errors by which a grid may move a variance: with exact solves, and with probes.
GRID_SHIFT, PROBED_GRID_SHIFT = 0.01, 0.08
# A level's information about a log variance, over its learnt share squared. Gaussian rows give 0.5,
# and two binary ones this.
VARIANCE_INFORMATION = 0.2
# The nodes through one of the rest's levels, while the wider ones' posterior variance is below each
# limit. `llf` starts from the second.
LINE_SIZES = ((0.05, 3), (1.0, 5), (2.5, 9), (6.0, 17), (float("inf"), 25))
# A step keeps its grid if it changes no variance by this share, of itself plus a mild one.
SAME_GRID, MILD_VARIANCE = 0.15, 0.3
# The default `tol` where there are probes. Iterations are dear, and the last step is a good one.
PROBED_QUADRATURE_TOL = 2e-2
# The first mode's tolerance, for each of the rest's effects. That point is often near the peak.
QUADRATURE_START_TOL = 1e-3
# Laplace's approximation is given up if it is off by this many standard errors. The promise is 0.2,
# and the working curvature that they come from is rough.
MATERIAL_ERROR = 0.17
# It is checked from this `likely_error`, and passes at once if a first step is as short as this.
SUSPECT_ERROR, NEAR_ERROR = 0.1, 0.1
# A check that needs more iterations is following a variance to infinity.
MAX_CHECK_ITERATIONS = 40
# A grid that has run out of nodes is in doubt from this many times the error allowed.
DOUBTFUL_GRID = 20
# The bend of w is found over this step in eta. It is at most this under these links, and this under
# any other, as in a probit's tails.
BEND_STEP, MOST_BEND, ANY_BEND = 0.5, {"logit": 1.0, "log": 1.0}, 10.0

# ---- The search for a peak
# Variances in units of an average level's sampling variance: the smallest that the search
# visits, and the largest that is reported as zero.
VARIANCE_FLOOR, ZERO_VARIANCE = 1e-6, 3e-6
# The largest with which a covariance still moves like a singular one.
SLIGHT_VARIANCE = 1e-3
# A warm start may have a variance of zero. This over the number of rows is next to nothing.
SMALLEST_START = 1e-2
# A step that changes a variance by this share is beyond what the curvature here describes.
LONG_REACH = 0.8
# A squared distance, in standard errors, within which there is no second peak.
SAME_PEAK = 0.1
# The share of each variance that a later search's first steps keep, lest they leave its basin
# before the coefficients have adapted, or jump its peak on the way to zero.
CAUTION = (0.95, 0.95, 0.9, 0.5, 0.25)
# Where no step gains, a search has converged if it expected to gain less than this many `tol`.
STUCK_TOLS = 100
# A search leaves its draft once that peak is this near, in squared standard errors.
DRAFT_DECREMENT = 9.0
# After this many iterations the curvature is worth measuring.
SLOW_ITERATIONS = 12
# A step that gains nothing after this many halvings is no way up.
SEARCH_HALVINGS = 16
# The share of a step's expected gain that its mode may fall short by. After a failed step the mode
# is polished to this share of `tol`. A value is as good as another within this many roundings.
MODE_SHARE, POLISHED_SHARE, ROUNDINGS = 0.1, 1e-3, 10
# The best rate of convergence that is believed, and the change in a variance that counts as none.
FASTEST_RATE, SETTLED_CHANGE = 0.01, 0.01
# The barrier starts from a step of this many sampling variances, which are at most one over this.
INWARD_STEP, LEAST_CURVATURE = 0.1, 1e-8
# Enough secants to learn the whole curvature of most models.
SECANTS_KEPT = 24
# With this many secants, the curvature is trusted for a long step too.
TRUSTED_SECANTS = 3
# The log barrier's weight falls by this factor a round, within this many steps. Each goes at most
# this share of the way to the boundary.
BARRIER_FALL, BARRIER_STEPS, BARRIER_REACH = 30, 200, 0.97

# ---- Several peaks
# A scan sums levels whose odds, of learnt to unlearnt variance, are within a fifth of each other.
BINS_PER_OCTAVE = 4
# A scan runs from these odds for the largest level to those for a typical one, and at least so far.
LOWEST_ODDS, HIGHEST_ODDS, LEAST_REACH = 1e-2, 1e3, 64
# Of the locations' information. Less than this is lost in a scan's own error.
LEAST_INFORMATION_LEFT = 0.02
# A bump this shallow is rounding error. One this much higher needs no valley before it.
SHALLOWEST_VALLEY, CLEAR_GAIN = 1e-3, 1.0
# A peak is worth a search unless it is this far below, and half the valley's depth besides.
SCAN_MARGIN = 10.0
# A variance that leaves the effects all but free: on a link's scale, and over a gaussian sigma2.
FREE_VARIANCE, FREE_RATIO = 25.0, 1e4
# On a link's scale, the variance that Laplace's approximation flatters. No scan goes beyond it.
HUGE_VARIANCE = 100.0
# The share of levels with no maximum of their own from which it may do so.
EXTREME_SHARE = 0.4
# From this variance in all, it may also flatter the same fit with eta this many times as large.
LARGE_VARIANCE, INFLATION = 9.0, 2.5
# The rows' posterior variance from which it also has many peaks in the coefficients.
RUGGED_WIDTH = 4.0
# The share of its prior's precision below which a level is flat. A start may have such levels, so
# they count only from this iteration.
FLAT_PRECISION, FLAT_FROM = 0.4, 3
# Regressing the signs of eta on the columns has settled after this many rounds.
SIGN_ROUNDS = 20
# The share of a covariate's information from which the levels' means can outvote the rows.
BETWEEN_SHARE = 0.3
# With fewer degrees of freedom on an axis, and few enough rows, a second search is the surer sign.
FEW_LEVELS, FEW_ROWS = 12, 20_000
# What may be left to gain from the effects at a start, for the first gradient to be a true one.
RIVAL_START_TOL = 0.01
# What a start keeps of the variances that it gives up, so that they can grow back.
LEFT_OVER = 0.01
# With more effects than this for each row, no residuals are left to refit a spread to.
SATURATED = 0.9
# Searches that found the same peak differ by less than this, through where they stopped.
HIGHER_PEAK = 0.01
# A peak within this of the highest would pass a likelihood-ratio test on two parameters.
CLOSE_PEAK = 3.0
# Iterations for a later search, beyond twice the first one's, unless it has got higher by then.
PATIENCE = 40
# How often a new best peak is searched for signs of a still higher one.
SURVEY_ROUNDS = 3
# Two points whose heights differ by less lie on one ridge.
RIDGE_HEIGHT = 1e-3
# The SD of the log of a variance among the starts of `n_starts`.
START_SCATTER = 1.5

# ---- The determinant in llf
# A dense S of this size takes half a gigabyte, and some seconds.
LARGEST_DENSE = 8000
# A probe's solve takes about as many products as this many columns of S.
COLUMNS_PER_PROBE = 8
# S is factorised once if it has at most this size; or this one, and this much size x rows.
FACTORISED_SIZES = 128, 2500, 4e8
# The mode behind `llf`, whose determinant feels its error at first order: if dense, and if not.
DENSE_MODE_TOL, LARGE_MODE_TOL = 1e-9, 1e-3
# Lanczos quadrature errs by about the squared residual, which is counted here in nats.
LANCZOS_RESIDUAL = 0.02
# Beyond what a nested design needs, products to spend on forming S, and on factorising it.
SPARE_TO_FORM, SPARE_TO_FACTORISE = 2e6, 5e8
# Factorising a nested S takes at most this many times the products of forming it.
NESTED_FILL = 10

# ---- The paper's algorithms, and the pooled effects
# The default `tol` of a model without factors, whose steps are cheap and end sharply.
PLAIN_TOL = 1e-14
# A level moves only for this much, so that rounding cannot send it back and forth.
SMALLEST_GAIN = 1e-9
# With slopes, how many runners-up each level tries exactly before a sweep is the last.
RUNNERS_UP = 3
# The default `tol` of a sweep for each row, and the fewest rows that it counts.
SWEEP_TOL, SWEEP_TOL_ROWS = 1e-9, 100
# A level's own Newton estimate is trusted this far from its point, and at a start this far.
LONGEST_JUMP, LONGEST_FIRST_JUMP = 8.0, 2.0
# Rounds of points chasing members on the levels' quadratics, which cost no pass.
CHASING_ROUNDS = 50
# The ridge on each squared effect: to fix the locations, and to hold an unbounded point near 10.
LOCATING_RIDGE, BOUNDING_RIDGE = 1e-9, 1e-4
# A multiplier is a combination of the columns if no more than this share of its squares is left.
UNEXPLAINED = 1e-11
# A squared residual, in standard errors, that is no error whatever the right-hand side.
NO_RESIDUAL = 1e-20
# Entries of a levels x points block that is in memory at one time.
BLOCK_ENTRIES, LEAST_BLOCK_LEVELS = 2**16, 64
# Rounds of Lloyd's iteration: on a line, for a sketch that will be blurred, and in space.
LINE_ROUNDS, SKETCH_ROUNDS, SPACE_ROUNDS = 20, 4, 3
# Bins for each point before merging, which are too narrow to join what k-means would part.
BINS_PER_POINT = 16
# Up to this many points are split off one by one, with a tidying after each.
FEW_POINTS = 8
# Of the mean weight: what a level without information gets, so that no point is undefined.
LEAST_WEIGHT = 1e-6
# Chebyshev nodes for a level's likelihood, and more for each unit of eta that the points span.
CHEBYSHEV_NODES, NODES_PER_UNIT = 10, 2
# The blur is wide, so more components than this change nothing.
MAX_COMPONENTS = 24
# This many levels show the shape of a distribution as well as all of them.
LEVELS_FOR_SHAPE = 2048
# More EM steps for the shares would start to fit noise.
SHARE_UPDATES = 3
# Whitened points with less variance than this along an axis do not span it.
NO_SCATTER = 1e-12
# The shape of the prior is fitted to at least this many levels for each point.
LEVELS_PER_POINT = 4

# ---- The mixture
# Up to this many rows a pass costs little beside Python, so searches try every start, and this many
# random ones besides.
CHEAP_MIXTURE_ROWS, SPARE_STARTS = 50_000, 2
# The default `tol`: up to those rows, and beyond, where it is 0.05 standard errors.
MIXTURE_TOL, LARGE_MIXTURE_TOL = 1e-9, 1e-3
# Beyond those rows, sizes are compared to this `tol`, which is a few percent of a group's price.
SIZE_TOL = 0.3
# Points that the data cannot tell apart leave a flat valley. A search ends if this many iterations
# have gained less than this in all.
STALLED_ITERATIONS, STALLED_GAIN = 10, 1e-4
# The least mass of a point that is summed over, so that it can be divided by.
LEAST_MASS = 1e-25
# The precision of a normal prior on each membership slope, for a column of unit variance. It moves
# an estimate by about a thousandth of a standard error, and keeps one that separates finite.
MEMBERSHIP_RIDGE = 2.5e-3
# From this share of a slope's precision, that prior is what holds it.
PRIOR_SHARE = 0.02
# What is added to each curvature, as a share of what known memberships would give: at first, and
# at least. It is multiplied by the third after a failed step, and divided after a good one.
FIRST_DAMPING, LEAST_DAMPING, DAMPING_CHANGE = 3e-3, 1e-7, 8.0
# A step is good if it gains this share of what it promised. After one that fails, the memberships
# take a step of their own if they would gain this share.
GOOD_STEP, UNSETTLED_SHARE = 0.5, 0.03
# The most that one step moves a point, a coefficient, or a typical level's log odds.
LONGEST_MIXTURE_STEP = 2.0
# Squared residuals of the solve for how levels move one another: for a step, and a covariance.
COUPLING_ACCURACY, FINAL_COUPLING_ACCURACY = 0.1, 1e-8
# Levels share a bin if their estimates are within this many standard errors, and their curvatures
# within this many octaves.
BIN_ERRORS, BIN_OCTAVES = 0.25, 0.5
# A start's EM ends after this many rounds, or once a round gains less than this.
SEED_ROUNDS, SEED_GAIN = 60, 0.02
# A new point is tried at this many places, with each of these shares.
SEED_PLACES, SEED_SHARES = 24, (0.003, 0.03, 0.2)
# Starts whose log-likelihoods are closer than this lead to one peak.
SAME_SEED = 0.3
# Sizes go up by one as far as this, and then by this factor, until this many have failed to gain.
SINGLE_SIZES, SIZE_GROWTH, FAILED_SIZES = 8, 1.25, 2
# On many rows, a size is left once what it may still gain is this share of its distance behind.
LOSER_SHARE = 0.1
# From this far behind, its steps need not allow for the smaller factors' levels changing groups.
FAR_BEHIND = 20.0
# A point is spare if merging it with another costs less log-likelihood, or it has fewer levels.
SPARE_GAIN, SPARE_LEVELS = 0.01, 0.05
# A standard error from which a point is running to infinity, on the link's scale.
RUNAWAY_ERROR = 10.0
# Other sizes within this much of the criterion have odds of over 1 in 20, and get a note.
CLOSE_SIZES = 6.0
# The share of a level's information that doubt about its neighbours may take without a warning.
ENTANGLED_SHARE = 0.25

# ---- Standard errors and checks
# Each direction costs an evaluation. Up to this many rows x parameters, that is no concern.
AFFORDABLE_MEASURING = 1e5
# The effects' share of the degrees of freedom from which all, or only the variances, are measured.
SHARE_FOR_ALL, SHARE_FOR_VARIANCES = 0.01, 0.06
# The determinant moves some standard error by 3% or more from about this posterior variance of the
# rows, or this much `_coupling`. All directions are then measured, whatever the cost.
BENDING_WIDTH, BENDING_COUPLING = 0.2, 0.08
# A measured curvature beyond these multiples of the working one is noise, or no peak's.
FLATTEST, STEEPEST = 0.01, 1e4
# A spread with less information than this has run off to its limit.
SPENT_SPREAD = 1e-2
# Differences of the gradient are taken over these standard errors: if it is accurate to the `tol`
# that comes third, and if it is noisy. None changes a variance's root by more than the last share.
FINE_STEP, COARSE_STEP, FINE_TOL, LONGEST_DIFFERENCE = 0.01, 0.3, 1e-6, 0.1
# theta is as good as infinite from this many times the mean count, and as zero from this.
POISSON_THETA, LOGARITHMIC_THETA = 1e3, 1e-3
# A variance of an orthonormal coefficient beyond this means that the outcomes are separated.
SEPARATED = 1e3
# Squared residuals behind a covariance: the least squares one, the sandwich, and the effects'.
COVARIANCE_ACCURACY, SANDWICH_ACCURACY, EFFECTS_ACCURACY = 1e-8, 1e-16, 1e-6
# A bootstrap refit stops within a hundredth of a standard error.
REFIT_TOL = 1e-4
# The most of a column that levels are taken to explain by chance, so that all of it still counts.
MOST_BY_CHANCE = 0.98
# Separation is looked for if some direction has less information than this for each row.
THIN_INFORMATION = 3e-3
# It is found if a last Newton step still moves eta this far, in columns with this share of it.
SEPARATING_STEP, SEPARATING_SHARE = 0.02, 0.05
# The first sample has up to this many rows of so many lead levels. Each later one has more of both.
SAMPLE_ROWS, SAMPLE_LEVELS, SAMPLE_GROWTH = 12, 32, 4
# Every member of a team holds the whole sample, so beyond this size it grows no further.
MOST_GATHERED_ROWS = 100_000
# Less is rounding error: of a pattern's size, and of an entry's part in one that vanishes.
NO_PATTERN, NO_PART = 1e-7, 1e-6
# Past this many effects, a prediction takes each level's variance given the other factors' effects.
MOST_EFFECTS_TO_INVERT = 3000
# A saved fit keeps their whole covariance up to a megabyte, and beyond that only its longest axes.
MOST_SHARED_ENTRIES, SHARED_AXES_KEPT = 2**17, 8
# Its gradient may be a small difference of large numbers. Rounding may be this share of a variance.
PREDICTION_ACCURACY, SPOILT_SHARE = 1e-18, 0.01

# ---- REML and degrees of freedom
# REML is flat in the variance of a factor that the fixed part absorbs. Leaving it this share of
# its degrees of freedom sends that variance to zero, where the search would otherwise be lost.
LEAST_FREEDOM_LEFT = 1e-4
# Levels x colours behind a trace, whose relative noise is at most about one over the root of that:
# the least, which is exact up to 64 levels, and the most, which is taken where it is cheap.
LEVELS_BY_COLOURS = 4096, 65_536
# Colours x rows that are cheap beside a fit, and the entries of the probes solved at one time.
CHEAP_TRACES, PROBE_ENTRIES = 6e5, 2**20
# The squared residual of a probe's solve, relative. Its errors average out over the levels.
TRACE_ACCURACY = 1e-6
# A direction with less information is not identified. One level has about a half.
NO_INFORMATION = 1e-7
# This near to two degrees of freedom, Kenward and Roger's ratio of moments is 0 / 0.
NO_MOMENT = 1e-4
# Below this many, a 5% z test rejects over 6% of true nulls, and its table gets a note.
FEW_DEGREES = 30
# With this many more levels than coefficients in every factor, no pass is spent on that note.
PLAINLY_MANY_LEVELS = 90

# ---- Profiles and the parametric bootstrap
# A profile's penalty, in units of the component's own information. It holds the component within
# about a percent of its target, and a stiffer one makes the search for a correlation crawl.
TETHER = 100.0
# In standard errors: how far past a bound a target goes, and from where a limit is infinite.
OVERSHOOT, FARTHEST_LIMIT = 3.0, 1e6
# A residual variance this much smaller on the log scale is as good as none.
FARTHEST_LOG_VARIANCE = 12.0
# The relative error in a limit's likelihood-ratio root, and the `tol` of the searches behind it.
PROFILE_ACCURACY, PROFILE_TOL = 3e-4, 1e-5
# A search for a limit multiplies its distance by at most the square of this.
LONGEST_STRIDE = 2.0
# A search from a neighbouring point that needs more iterations has lost its way.
MAX_PROFILE_ITERATIONS = 200
# Simpson's rule is far closer than its gap to the trapezoid, which may be this share of the rise.
SIMPSON_GAP, MOST_BISECTIONS = 0.02, 6
# The most rows into which frequency weights are spelt out.
MOST_COPIES = 20_000_000

# ---- Contrasts
# A combination of columns this small beside its parts is rounding error.
ALIASED = 1e-7
# The entries of the largest grid of categories that is averaged over.
LARGEST_GRID = 1e8
# A difference step on eta's scale. It is taken twice over, which a shorter one would not bear.
DELTA_STEP = 1e-4
# The smallest p-value for which the studentised range is integrated.
TUKEY_TAIL = 1e-8
# Its quantiles are interpolated from this many, or from one if 1 / df varies by less than this.
TUKEY_NODES, SAME_FREEDOM = 4, 1e-4

# ---- Checks of the model
# A departure gets advice only if it is this large, as any is significant in enough rows.
# The RMS distance of the residuals' density from flat. Errors from t(8) give about this.
MATERIAL_SHAPE = 0.1
# The ratio of the residuals' variance to one, at which standard errors are about 5% off.
MATERIAL_DISPERSION = 1.1
# The RMS of a trend, in the residuals' SDs; and that of their spread, which is reached if one half
# of the rows has a quarter more variance than the other.
MATERIAL_TREND, MATERIAL_SPREAD = 0.05, 0.07
# The share of the rows that would have to be extra zeros.
MATERIAL_ZEROS = 0.02
# Shapiro and Wilk's W. Effects with a skewness of 0.6, or from t(6), give about this.
MATERIAL_W = 0.98
# The SD of what a gap in slopes adds to eta, over that of the effects. This share of the rows' own
# variance is added to theirs, so that effects which are tiny cannot make a tiny gap count.
MATERIAL_GAP, NOISE_SHARE = 0.1, 0.1
# Polynomials for location, spread, skewness and tails; and those that bend twice, for a trend.
SMOOTH_DEGREE, TREND_DEGREE = 4, 3
# Bins that are fine enough for a cubic, and the rows that are enough to place them.
BINS, ROWS_FOR_BINS = 32, 20_000
# More rows than this find nothing more that matters. The test of shape holds for these levels.
MOST_CHECKED_ROWS, FEWEST_CHECKED_LEVELS, MOST_CHECKED_LEVELS = 1_000_000, 5, 5000
# The least share of the zeros' variance that the estimates are taken to leave.
LEAST_ZERO_VARIANCE = 0.05
# Sweeps over the factors, and steps for each. A step of this many posterior SDs leaves about 0.6
# of the start's error, so that these leave next to none.
METROPOLIS_SWEEPS, METROPOLIS_STEPS, METROPOLIS_STRIDE = 3, 4, 2.4
# A summary notes a Pearson dispersion from this, if it is also so many standard errors above one.
GROSS_DISPERSION, GROSS_ERRORS = 2.0, 4.0
# It notes extra zeros from this share of the rows, and below this p-value.
GROSS_ZEROS, GROSS_PVALUE = 0.1, 1e-4
# One event where next to none were expected is no overdispersion. Rows count with this variance.
LEAST_ROW_VARIANCE = 0.05
# On a link's scale, a probability is 0 or 1 to the last digit from here.
FAR_ETA = 50.0
