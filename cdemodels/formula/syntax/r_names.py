"""What to say to functions of R's packages that a formula here does not have."""

_STRUCTURES = {
    "diag": "Write (x || g); for categories, a term such as (0 + dummy(f, 'a') | g) for each.",
    "homdiag": "For categories f with one variance, write (1 | g:f).",
    "cs homcs": "For categories f with one variance and one positive correlation, write (1 | g/f).",
    "ar1 hetar1 ou toep homtoep rr": (
        "For a few categories t, (0 + factor(t) | g) estimates any covariance."
    ),
    "exp gau mat propto equalto": (
        "Levels are independent here: write (1 | site) for an effect of each."
    ),
}
STRUCTURES = {name: advice for names, advice in _STRUCTURES.items() for name in names.split()}
"""glmmTMB's covariance structures, as in ``ar1(0 + t | g)``, and the nearest thing here."""

_FUNCTIONS = {
    "s te ti t2 lo pspline rcs": (
        "Penalised smooths are not available. For a spline of fixed size write ns(x, df=4)."
    ),
    "Surv strata frailty cens": (
        "Survival models are not available. For events by period use family='cloglog', or "
        "family='poisson' with offset(log(time))."
    ),
    "cluster": "Pass cov_type='cluster' and cov_kwds={'groups': ...} to the fit.",
    "Error re gr": "Write a random term, such as (1 | subject).",
    "mm": "Multiple membership is not available: each row has one level of each factor.",
    "trials": "Write the response as cbind(successes, trials - successes).",
    "weights": "Pass weights= to the fit.",
    "interaction": "Write a:b.",
    "numFactor droplevels as.character": "Write factor(x).",
    "reorder": "State the order with factor(x, levels=c(...)).",
    "mo": "Monotonic effects are not available. Write factor(x).",
    "is.na": "Rows with a gap are dropped first, so compute this as a column before the fit.",
}
FUNCTIONS = {name: advice for names, advice in _FUNCTIONS.items() for name in names.split()}
