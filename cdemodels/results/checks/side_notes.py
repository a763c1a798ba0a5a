"""Warnings and remarks on parameters of the family that have run off to a limit."""

import numpy as np

from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.results.records import PreparedRows
from cdemodels.rows.arranging.side_columns import SidePart
from cdemodels.tables.labels import show

# theta is as good as infinite from this many times the mean count, and as zero from this.
_POISSON_THETA, _LOGARITHMIC_THETA = 1e3, 1e-3

_CAUSES = {
    "zi": "some of its rows have no extra zeros, or nothing else",
    "variance": "some of its rows are fitted exactly",
    "theta": "some of its rows vary no more than the poisson family allows",
}


def _runaway(prepared: PreparedRows, fit: Estimate, part: SidePart) -> tuple[list[str], bool]:
    """The columns along which the likelihood has levelled off, and whether it has along all."""
    p, basis = prepared.problem.rows.n_columns, np.asarray(prepared.outline.units.value_basis)
    amounts, axes = np.linalg.eigh(fit.information[p:, p:][part.span, part.span])
    is_spent, basis = np.abs(amounts) < tuning.VANISHED_DISPERSION, basis[part.span, part.span]
    if not is_spent.any():
        return [], False
    shares = np.linalg.norm(basis @ axes[:, is_spent], axis=1) / np.linalg.norm(basis, axis=1)
    pairs = zip(part.names, shares > tuning.SEPARATING_SHARE * shares.max(), strict=True)
    return [name for name, is_off in pairs if is_off], bool(is_spent.all())


def limit_notes(prepared: PreparedRows, fit: Estimate) -> tuple[list[str], list[str]]:
    """Those that need a warning, and those that do not."""
    outline, warnings, remarks = prepared.outline, [], []
    values = fit.state.coefficients[prepared.problem.rows.n_columns :]
    kind = outline.family.dispersion_name
    for part in outline.sides:
        names, is_whole = _runaway(prepared, fit, part) if part.spec else ([], False)
        own = outline.units.values(outline.family, fit.state.coefficients)[part.span]
        if part.name == "zi" and is_whole and part.means @ own + part.mean_offset < 0:
            remarks.append(
                "The zero inflation is estimated at zero, so its coefficients mean nothing: the "
                "counts account for all the zeros. Leave out zi=."
            )
        elif names and (part.varies or kind != "theta"):
            cause = _CAUSES.get("zi" if part.name == "zi" else kind, _CAUSES["variance"])
            warnings.append(
                f"In {part.name}=, {show(names)} has no finite estimate, as {cause}. Its row of "
                "the table means nothing. Merge categories that are alike, or keep the term: "
                "leaving it out could bias the other coefficients."
            )
    if kind == "theta" and prepared.problem.family.has_vanishing_spread:
        rows = prepared.problem.rows
        mean = rows.total(lambda span: rows.y[span].sum()) / rows.total_rows
        if values[-1] > np.log(_POISSON_THETA * mean):
            remarks.append(
                "theta is very large: the counts vary no more than the poisson family allows."
            )
        elif values[-1] < np.log(_LOGARITHMIC_THETA) and not outline.family.has_plain_mean:
            warnings.append(
                "theta is estimated at zero, where the truncated counts are a logarithmic series. "
                "The slopes and predictions hold, but the intercept has no finite estimate."
            )
    return warnings, remarks
