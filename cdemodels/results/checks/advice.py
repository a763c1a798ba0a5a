"""What to try next when a check fails."""

from cdemodels.families.zeros.truncated import Truncated
from cdemodels.inference.checking.row_checks import Check
from cdemodels.results.records import Outline

_ROW_EFFECTS = 'Add a random effect with a level for each row, or pass cov_type="cluster".'
_OTHER_SHAPES = {
    "gaussian": (
        "Look for outliers in plot_diagnostics(), and for unequal variances (dispersion=). For "
        'positive, skewed amounts try family="gamma" or the log of the response.'
    ),
    "gamma": 'Try the log of the response with family="gaussian", or dispersion=.',
    "beta": 'Try dispersion=, or the logit of the response with family="gaussian".',
}


def _variable(outline: Outline, column: int) -> str | None:
    """The column as a formula would have it, if it is a variable just as it stands in the data."""
    name = outline.exog_names[column]
    return name if name in outline.spec.described and name.isidentifier() else None


def _term(outline: Outline, column: int) -> str:
    return next(term for term, own in outline.term_positions.items() if column in own)


def _against(outline: Outline, check: Check) -> str:
    return "the fitted values" if check.column is None else repr(outline.exog_names[check.column])


def on_overdispersion(outline: Outline) -> str:
    family = outline.family
    if family.kind == "binary" or family.dispersion_name:
        return _ROW_EFFECTS
    if isinstance(family, Truncated):
        return 'Try family="truncated_negative_binomial".'
    zeros = "" if outline.formula_of("zi") else ', or zi="~ 1" if the cause is extra zeros'
    return f'Try family="negative_binomial"{zeros}.'


def on_uniformity(outline: Outline, check: Check) -> str:
    family = outline.family
    if family.kind == "count" and family.dispersion_name:
        zeros = 'zi="~ 1"' if outline.formula_of("zi") is None else "covariates in zi="
        cure = f"Try {zeros}, dispersion=, or a random effect with a level for each row."
    elif family.kind == "count":
        cure = on_overdispersion(outline)
    elif family.kind == "binary":
        cure = f'Try another link, such as family="cloglog". {_ROW_EFFECTS}'
    elif family.kind == "ordinal":
        other = "ordered_logit" if family.link == "probit" else "ordered_probit"
        cure = f'Try family="{other}".'
    else:
        cure = _OTHER_SHAPES.get(family.name, "Try another family.")
    return f"The residuals do not have the distribution that the family gives them. {cure}"


def on_trend(outline: Outline, check: Check) -> str:
    if check.column is None:
        cure = "Try interactions such as a*b, a transformed response, or another link"
    elif name := _variable(outline, check.column):
        cure = f"Try bs({name}, df=4) in its place, or add I({name}^2)"
    else:
        cure = "Try a spline, as in bs(x, df=4), or one with more degrees of freedom"
    return f"The residuals have a trend along {_against(outline, check)}. {cure}."


def on_dispersion(outline: Outline, check: Check) -> str:
    if check.statistic > 1:
        return (
            "The response varies more than the family allows, so the standard errors are too "
            f"small. {on_overdispersion(outline)}"
        )
    return (
        "The response varies less than the family allows, so the standard errors may be too "
        'large. Try cov_type="cluster", or for a few distinct values family="ordered_logit".'
    )


def on_spread(outline: Outline, check: Check) -> str:
    part = outline.formula_of("dispersion")
    terms = [term for term in part.spec.term_columns if term != "Intercept"] if part else []  # type: ignore[union-attr]
    if check.column is None:
        cure = "Try dispersion= with the formula's covariates"
        cure += ', or family="gamma".' if outline.family.is_location_scale else "."
    elif (term := _term(outline, check.column)) in terms:
        cure = "Try a spline of it in dispersion=, as in bs(x, df=4)."
    else:
        cure = f"Try dispersion={'~ ' + ' + '.join([*terms, term])!r}."
    return f"The residuals' spread changes with {_against(outline, check)}. {cure}"


def on_zeros(outline: Outline, check: Check) -> str:
    is_poisson = not outline.family.dispersion_name
    hurdle = f'family="truncated_{"poisson" if is_poisson else "negative_binomial"}"'
    if check.statistic == 0:
        return (
            f"There are no zeros, though the model expects some. If none can occur, try {hurdle}."
        )
    if check.statistic < 1:
        return f'There are fewer zeros than the model expects. Try {hurdle} with zi="~ 1".'
    cure = 'Try zi="~ 1"' + (', or family="negative_binomial".' if is_poisson else ".")
    return f"There are more zeros than the model expects. {cure}"


def on_shape(outline: Outline, factor: str, check: Check) -> str:
    effect = outline.effect_names[factor][check.column or 0]
    what = "effects" if effect == "Intercept" else f"slopes of {effect!r}"
    return (
        f"The {what} for {factor!r} are not normal: see plot_effects(). Add a covariate that tells "
        'its levels apart, or try method="mixture" and compare the two fits.'
    )


def on_slope_gap(outline: Outline, factor: str, check: Check) -> str:
    column = check.column or 0
    cure = "Add its mean in each level as a covariate"
    if (name := _variable(outline, column)) and factor.isidentifier():
        mean = f"{name}_by_{factor}"
        cure = (
            f"Set data[{mean!r}] = data.groupby({factor!r})[{name!r}].transform('mean'), and add "
            f"+ {mean} to the formula"
        )
    return (
        f"The slope of {outline.exog_names[column]!r} between the levels of {factor!r} differs "
        f"from that within them by {check.statistic:.2g}, and the table mixes the two. {cure}: "
        "its own coefficient is then the slope within levels."
    )
