"""From prepared rows to a `Fit`, for the model's own response or for another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import warn
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.inference.covariance import scale_correction
from cdemodels.results.checks.notes import fit_notes
from cdemodels.results.fitting.cov_types import CovarianceRequest, check_small_sample, takes_options
from cdemodels.results.records import Fit, Membership, PreparedRows
from cdemodels.results.refits.other_response import read_response, with_response


def fit_prepared(
    prepared: PreparedRows,
    settings: Settings,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None = None,
    membership: tuple[Membership, ...] = (),
    start: State | None = None,
    n_jobs: int | None = None,
    progress: bool | str = False,
) -> Fit:
    check_small_sample(prepared, settings, cov_type)
    outline = replace(prepared.outline, membership=membership) if membership else prepared.outline
    request = CovarianceRequest(prepared, settings, cov_type, cov_kwds or {}, n_jobs, progress)
    with using_threads(n_jobs):
        found = estimate(prepared.problem, settings, start)
        notes = (*(note for own in membership for note in own.notes), *fit_notes(prepared, found))
        covariance = request.compute(found)
    correction, later = scale_correction(prepared.problem, found), "auto" if progress else False
    return Fit(outline, found, covariance, correction, notes, n_jobs, later)


def refitted(fit: Fit, prepared: PreparedRows, y: Any) -> tuple[Fit, PreparedRows]:
    """The fit of another response, with the same settings, and the rows that hold it."""
    rows, cov_type = with_response(prepared, read_response(prepared, y)), fit.covariance.kind
    if is_dropped := takes_options(cov_type):
        warn(
            f"A fit does not keep the options of cov_type={cov_type!r}, so the refit has the "
            "default covariance. Call get_robustcov_results on it."
        )
    given = None if is_dropped else cov_type, None, fit.outline.membership, None
    with reporting(fit.progress, "fitting"):
        return fit_prepared(rows, fit.estimate.settings, *given, fit.n_jobs, fit.progress), rows
