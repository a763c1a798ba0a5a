"""What to try next when a check fails.

Advice must be safe to follow. So it names only what the model can take, and where a cure could
bias an estimate or change its meaning, it says when.
"""

from typing import NamedTuple

from cdemodels.families.zeros.truncated import Truncated
from cdemodels.inference.checking.row_checks import Check
from cdemodels.results.records import Outline

SIMPLIFY = (
    "Simplify the random terms: first their correlations, with ||, and then the slopes of "
    "covariates that you do not test. Leaving out a factor that varies makes the errors too small."
)
# With fewer levels than this in any factor, a cluster covariance is too small.
_FEWEST_CLUSTERS = 40


class Case(NamedTuple):
    """What the advice on the rows depends on, beyond the check that failed."""

    outline: Outline
    is_restricted: bool
    is_positive: bool
    has_several_trials: bool
    is_underdispersed: bool
    gains_from_inflation: bool


def _variable(outline: Outline, column: int) -> str | None:
    """The column as a formula would have it, if it is a variable just as it stands in the data."""
    name = outline.exog_names[column]
    return name if name in outline.spec.described and name.isidentifier() else None


def _term(outline: Outline, column: int) -> str:
    return next(term for term, own in outline.term_positions.items() if column in own)


def _against(outline: Outline, check: Check) -> str:
    return "the fitted values" if check.column is None else repr(outline.exog_names[check.column])


def _robust_errors(outline: Outline) -> str:
    if not outline.levels:
        return ' cov_type="sandwich" gives errors that allow for it.'
    has_enough = min(map(len, outline.levels.values())) >= _FEWEST_CLUSTERS
    return ' cov_type="cluster" gives errors that allow for it.' * has_enough


def _without_reml(case: Case) -> str:
    warning = " dispersion= needs reml=False, whose errors are too small in a small sample."
    return warning if case.is_restricted else ""


def on_overdispersion(outline: Outline) -> str:
    family = outline.family
    if family.kind == "binary" or family.dispersion_name:
        has_row_effects = any(len(labels) == outline.nobs for labels in outline.levels.values())
        cure = "Add a random effect with a level for each row."
        cure = "Look for a term that the model lacks." if has_row_effects else cure
        return cure + _robust_errors(outline)
    if isinstance(family, Truncated):
        return 'Try family="truncated_negative_binomial".'
    zeros = "" if outline.has_zi else ', or zi="~ 1" if the cause is extra zeros'
    return f'Try family="negative_binomial"{zeros}.'


def _on_continuous_shape(case: Case) -> str:
    name = case.outline.family.name
    if name == "gamma":
        return (
            'Try dispersion=, or the log of the response with family="gaussian", whose '
            "coefficients compare geometric means."
        )
    if name == "beta":
        return (
            'Try dispersion=, or the logit of the response with family="gaussian", whose '
            "coefficients compare mean logits."
        )
    if name != "gaussian":
        return "Try another family."
    return (
        "Look for outliers in plot_diagnostics(), but remove only those that are errors, and for "
        f"unequal variances (dispersion=).{_without_reml(case)}"
    ) + case.is_positive * (
        ' For skewed amounts try family="gamma" or the log of the response, which turn the '
        "coefficients from differences into log ratios."
    )


def on_uniformity(case: Case, check: Check) -> str:
    outline, family = case.outline, case.outline.family
    if case.is_underdispersed:
        cure = "They vary too little: see the check of dispersion."
    elif family.kind == "count" and family.dispersion_name:
        zeros = 'zi="~ 1", ' * case.gains_from_inflation
        zeros = "covariates in zi=, " if outline.has_zi else zeros
        cure = f"Try {zeros}covariates in dispersion=, or a term that the model lacks."
    elif family.kind == "count":
        cure = on_overdispersion(outline)
    elif family.kind == "binary":
        cure = f'Try another link, such as family="{_other_link(outline)}".'
        # One trial's variance follows from its mean, so an effect of its own is not identified.
        cure += f" {on_overdispersion(outline)}" * case.has_several_trials
    elif family.kind == "ordinal":
        cure = f'Try family="{_other_link(outline)}".'
    else:
        cure = _on_continuous_shape(case)
    return f"The residuals do not have the distribution that the family gives them. {cure}"


def _other_link(outline: Outline) -> str:
    if outline.family.kind == "ordinal":
        return "ordered_logit" if outline.family.link == "probit" else "ordered_probit"
    return "logit" if outline.family.link == "cloglog" else "cloglog"


def on_trend(case: Case, check: Check) -> str:
    outline = case.outline
    if check.column is None:
        cure = "Try interactions such as a*b"
        if outline.family.kind in ("binary", "ordinal"):
            cure += f', or another link, such as family="{_other_link(outline)}"'
        elif outline.family.is_location_scale:
            cure += ", or a transformed response, which changes what the coefficients mean"
    elif name := _variable(outline, check.column):
        cure = f"Try bs({name}, df=4) in its place, or C({name}) if it has only a few values"
    else:
        cure = "Try a spline, as in bs(x, df=4), or one with more degrees of freedom"
    return f"The residuals have a trend along {_against(outline, check)}. {cure}."


def on_dispersion(case: Case, check: Check) -> str:
    if check.statistic > 1:
        return (
            "The response varies more than the family allows, so the standard errors are too "
            f"small. {on_overdispersion(case.outline)}"
        )
    return (
        "The response varies less than the family allows, so the standard errors may be too "
        f"large, which errs on the safe side.{_robust_errors(case.outline)}"
    )


def on_unequal_variance(case: Case, check: Check) -> str:
    outline, part = case.outline, case.outline.formula_of("dispersion")
    spec = part.spec if part else None
    if check.column is None:
        cure = "Try dispersion= with the formula's covariates"
        is_gamma_possible = outline.family.is_location_scale and case.is_positive
        cure += ', or family="gamma", whose coefficients are log ratios' * is_gamma_possible
    elif spec is None:
        cure = f"Try dispersion={'~ ' + _term(outline, check.column)!r}"
    elif (term := _term(outline, check.column)) in spec.term_columns:
        cure = "Try a spline of it in dispersion=, as in bs(x, df=4)"
    else:
        cure = f"Try dispersion={f'{spec.formula} + {term}'!r}"
    slope = bool(outline.levels) * (
        " But first try a random slope: a missing one looks the same, and leaves the errors too "
        "small."
    )
    where = _against(outline, check)
    return f"The residuals' variance changes with {where}. {cure}.{slope}{_without_reml(case)}"


def on_extra_zeros(outline: Outline, gains_from_inflation: bool) -> str:
    is_poisson = not outline.family.dispersion_name
    if gains_from_inflation:
        return 'Try zi="~ 1"' + (', or family="negative_binomial".' if is_poisson else ".")
    cure = 'family="negative_binomial"' if is_poisson else "dispersion= with the same covariates"
    return (
        "They lie where the counts are small, so zero inflation is unlikely to help: the variance "
        f"may grow with the mean in another way than the family assumes. Try {cure}."
    )


def on_zeros(case: Case, check: Check) -> str:
    is_poisson = not case.outline.family.dispersion_name
    hurdle = f'family="truncated_{"poisson" if is_poisson else "negative_binomial"}"'
    if check.statistic == 0:
        return (
            f"There are no zeros, though the model expects some. If none can occur, try {hurdle}."
        )
    if check.statistic < 1:
        return (
            f"There are fewer zeros than the model expects. Try {hurdle}, with the same covariates "
            "in zi=. Its main coefficients then describe only the counts above zero."
        )
    cure = on_extra_zeros(case.outline, case.gains_from_inflation)
    return f"There are more zeros than the model expects. {cure}"


def on_shape(outline: Outline, factor: str, check: Check) -> str:
    effect = outline.effect_names[factor][check.column or 0]
    what = "effects" if effect == "Intercept" else f"slopes of {effect!r}"
    return (
        f"The {what} for {factor!r} are not normal: see plot_effects(). Add a covariate that tells "
        "its levels apart, but none that a treatment or the response could have changed. Or try "
        'method="mixture" and compare the two fits.'
    )


def on_slope_gap(outline: Outline, factor: str, suggests_dropout: bool, check: Check) -> str:
    column = check.column or 0
    found = (
        f"The slope of {outline.exog_names[column]!r} between the levels of {factor!r} differs "
        f"from that within them by {check.statistic:.2g}"
    )
    if suggests_dropout:
        return (
            f"{found}. But the levels' covariates go with their numbers of rows, as when subjects "
            "drop out, which opens such a gap even in a right model. If dropping out depends only "
            "on outcomes that were observed, keep the model. Level means of the covariates would "
            "stand for the dropout, and bias the other coefficients, a treatment's among them."
        )
    cure = "add its mean in each level as a covariate"
    if (name := _variable(outline, column)) and factor.isidentifier():
        mean = f"{name}_by_{factor}"
        cure = (
            f"set data[{mean!r}] = data.groupby({factor!r})[{name!r}].transform('mean'), and add "
            f"+ {mean} to the formula"
        )
    return (
        f"{found}, and the table mixes the two. If earlier outcomes can affect this covariate or "
        "which rows a level has, as with a lagged response, an adjusted dose or dropout, its level "
        f"mean would bias the fit. Otherwise {cure}: its own coefficient is then the slope within "
        "levels."
    )
