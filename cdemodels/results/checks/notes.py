"""What a reader of the table should know about how the fit went."""

import numpy as np

from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.estimation.fit import Estimate, NormalEstimate
from cdemodels.estimation.marginal.multistart import SecondPeak
from cdemodels.inference.diagnostics import separating_columns
from cdemodels.inference.identification import unidentified_factors
from cdemodels.results.checks.advice import SIMPLIFY
from cdemodels.results.checks.mixture_notes import mixture_remarks, mixture_warnings
from cdemodels.results.checks.side_notes import limit_notes
from cdemodels.results.checks.singular import singular_notes
from cdemodels.results.records import Outline, PreparedRows

_FINER = {"quadrature": "quadrature", "ep": "expectation propagation"}


def fit_notes(prepared: PreparedRows, fit: Estimate) -> tuple[str, ...]:
    """Give the fit's warnings, and return them with the remarks that need no warning."""
    outline, problem, family = prepared.outline, prepared.problem, prepared.problem.family
    notes, values = [], fit.state.coefficients[problem.rows.n_columns :]
    separating = separating_columns(problem, outline.units, fit)
    if len(separating):
        names = ", ".join(repr(outline.exog_names[column]) for column in separating)
        notes.append(
            f"Separation: {names} predicts some outcomes perfectly, so its coefficient has no "
            "finite estimate and its row of the table means nothing. Remove it if it was derived "
            "from the response. Otherwise leaving it out would bias the other coefficients, so "
            "keep it and test it with cde.compare, or merge categories that are alike."
        )
    if family.is_location_scale and values[0] < np.log(1e-12):
        notes.append(
            "The model fits the response exactly, so its standard errors and likelihood mean "
            "nothing. Check for a covariate or factor that repeats the response."
        )
    at_limits, remarks = limit_notes(prepared, fit)
    notes += at_limits
    n_dispersions = len(fit.state.coefficients) - problem.n_locations(fit.state.coefficients)
    has_dispersion = n_dispersions > sum(len(p.kept) for p in outline.sides if p.name == "zi")
    unidentified = unidentified_factors(problem, has_dispersion) if fit.is_normal else []
    if unidentified:
        names = " and ".join(repr(list(outline.levels)[k]) for k in unidentified)
        notes.append(
            f"The design cannot identify the variances of {names}: other values fit just as well, "
            "so those shown are arbitrary. A level may have too few rows or too little variety for "
            "its effects, or a term may repeat another, the fixed part or the rows' own variance. "
            "Drop a slope or a term without which llf is as high."
        )
    if isinstance(fit, NormalEstimate) and fit.is_doubtful and fit.converged:
        notes.append(
            "The effects are so large for the data in each level that the likelihood could only "
            "be roughly approximated, and the estimates may be biased. " + SIMPLIFY
        )
    notes += mixture_warnings(outline, fit)
    for note in notes:
        warn(note)
    if not fit.converged:
        n_iter = len(fit.history) - 1
        if notes:
            cure = "The cause is in the warning before this one."
        elif fit.settings.approximation == "laplace" and not family.is_concave and outline.levels:
            cure = 'Laplace\'s approximation may have no peak here. Use approximation="auto".'
        elif n_iter >= fit.settings.maxiter:
            cure = "Raise maxiter, or continue with start= this fit."
        else:
            cure = SIMPLIFY
        notes.append(
            f"The fit did not converge in {n_iter} iterations, so its numbers may be wrong. {cure}"
        )
        warn(notes[-1], ConvergenceWarning)
    notes += mixture_remarks(outline, fit)
    if isinstance(fit, NormalEstimate) and fit.second_peak and not unidentified:
        notes.append(_second_peak_note(outline, fit, fit.second_peak))
    notes += singular_notes(outline, fit)
    if fit.approximation in _FINER and fit.settings.approximation == "auto":
        notes.append(
            "The levels have too little data for Laplace's approximation, so the effects were "
            f'integrated out by {_FINER[fit.approximation]}. approximation="laplace" gives '
            "lme4's default fit."
        )
    return (*notes, *remarks)


def _second_peak_note(outline: Outline, fit: Estimate, peak: SecondPeak) -> str:
    """Name the variance and the coefficient that differ most between the two peaks."""
    units, states = outline.units, (peak.state, fit.state)
    sds = units.scale * np.sqrt([[np.trace(c) for c in state.covariances] for state in states])
    k = np.abs(sds[0] - sds[1]).argmax()
    changes = f"the SD of {list(outline.levels)[k]!r} is {sds[0, k]:.3g} (here {sds[1, k]:.3g})"
    if outline.param_names and fit.marginal_cov is not None:
        there, here = (units.params(outline.family, state.coefficients) for state in states)
        jacobian = units.jacobian(outline.family, len(fit.marginal_cov))
        j = (np.square(there - here) / np.diag(jacobian @ fit.marginal_cov @ jacobian.T)).argmax()
        changes += f" and {outline.param_names[j]!r} is {there[j]:.3g} (here {here[j]:.3g})"
    return (
        f"The likelihood has a second peak only {abs(peak.shortfall):.2g} below this one, where "
        f"{changes}. The data hardly choose between them, and the standard errors allow for this "
        "one alone."
    )
