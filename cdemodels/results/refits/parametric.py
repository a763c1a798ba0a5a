"""Parametric bootstraps: whole refits to responses that are drawn from a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.settings import Settings
from cdemodels.inference.covariance import marginal, scale_correction
from cdemodels.results.records import Covariance, Fit, PreparedRows
from cdemodels.results.refits.drawing import Draws, places_of_copies, with_copies
from cdemodels.results.refits.engine import Refitter, Responses, on_same_rows
from cdemodels.results.refits.refit_table import SEPARATED, Refits

# Two likelihood-ratio statistics closer than this are tied, as many are at zero.
_TIED = 1e-4


class Bootstrap(NamedTuple):
    """How many data sets to draw, and how to go about it."""

    n_boot: int
    seed: int
    n_jobs: int | None
    progress: bool | str


def as_fitted(fit: Estimate) -> Settings:
    """The settings for data simulated from a fit: its own, with the approximation that it chose."""
    return replace(fit.settings, n_starts=1, approximation=fit.approximation or "auto")


def _bare_fit(settings: Settings, prepared: PreparedRows) -> Fit:
    problem, outline = prepared.problem, prepared.outline
    found, n = estimate(problem, settings), len(outline.param_names)
    internal = marginal(problem, found)
    jacobian = outline.jacobian(len(internal))[:n]
    covariance = Covariance("marginal", jacobian @ internal @ jacobian.T, "marginal", ())
    return Fit(outline, found, covariance, scale_correction(problem, found), (), None, False)


def _refits(
    prepared: PreparedRows, settings: Settings, read: Callable[[Array], Responses], how: Bootstrap
) -> Refits:
    settings = replace(settings, ddf=None)
    refitter = Refitter(prepared, settings, on_same_rows(prepared, partial(_bare_fit, settings)))
    return refitter.run(read, how.n_boot, how.n_jobs, how.progress, "bootstrap")


def _require_enough(is_kept: Array, cure: str) -> None:
    if is_kept.sum() < min(len(is_kept), 2):
        raise DataError(
            f"Only {is_kept.sum()} of {len(is_kept)} simulated data sets could be fitted, as "
            f"happens under separation or with a very rare category. Simplify the model, or {cure}."
        )


def left_out_note(n_kept: int, n_boot: int, consequence: str) -> list[str]:
    return [
        f"{n_boot - n_kept} of {n_boot} simulated data sets had no finite or converged fit and "
        f"were left out, so {consequence}."
    ] * (n_kept < n_boot)


def sound_refits(prepared: PreparedRows, fit: Estimate, how: Bootstrap, cure: str) -> Refits:
    """The refits that have finite and converged estimates."""
    prepared = with_copies(prepared)
    table = _refits(prepared, as_fitted(fit), Draws.of(prepared, fit, how.seed), how)
    _require_enough(table.flags == "", cure)
    return Refits(*(values[table.flags == ""] for values in vars(table).values()))


def parametric_covariance(
    prepared: PreparedRows, fit: Estimate, how: Bootstrap
) -> tuple[Array, int]:
    """That of the internal coefficients, and how many refits it comes from."""
    table = sound_refits(prepared, fit, how, 'use "marginal"')
    n = prepared.problem.n_coupled(fit.state.coefficients)
    draws = np.hstack([table.params, table.side_params])[:, :n]
    centred = np.linalg.solve(prepared.outline.jacobian(n), (draws - draws.mean(axis=0)).T)
    return centred @ centred.T / (len(draws) - 1), len(draws)


def _for_tests(fit: Fit, prepared: PreparedRows) -> Settings:
    """A bootstrap test holds whatever its statistic, so it takes the one that is quickest."""
    settings = as_fitted(fit.estimate)
    is_laplace_sound = fit.estimate.is_normal and prepared.problem.family.is_concave
    return replace(settings, approximation="laplace") if is_laplace_sound else settings


def likelihood_ratio_pvalue(
    small: tuple[Fit, PreparedRows], large: tuple[Fit, PreparedRows], how: Bootstrap
) -> tuple[float, int]:
    """From data drawn under the smaller model, and how many of those data sets it rests on."""
    (null, rows), other = small, large[1]
    settings, observed = [_for_tests(*small), _for_tests(*large)], rows.endog
    if len({own.approximation for own in settings} - {"auto"}) > 1:
        settings = [as_fitted(null.estimate), as_fitted(large[0].estimate)]
    # The two fits may have read the same rows in different orders.
    order = rows.distinct_labels.get_indexer(other.distinct_labels)
    if rows.weights is not None:
        counts = rows.weights.astype(np.int64)
        order, observed = places_of_copies(counts, order), np.repeat(observed, counts)
    rows = with_copies(rows)
    draws = Draws.of(rows, null.estimate, how.seed)

    def read(order: Array | slice, numbers: Array) -> Responses:
        """The last response is the real one, so that its statistic is found in the same way."""
        values = draws(numbers).values
        values[numbers == how.n_boot] = observed
        return Responses(values[:, order])

    with_real = how._replace(n_boot=how.n_boot + 1)
    first = _refits(rows, settings[0], partial(read, slice(None)), with_real)
    second = _refits(with_copies(other), settings[1], partial(read, order), with_real)
    statistics = 2 * (second.llf - first.llf).clip(0)
    # Under separation a coefficient is infinite, but the likelihood has its limit.
    is_kept = np.isin(first.flags, ("", SEPARATED)) & np.isin(second.flags, ("", SEPARATED))
    if not is_kept[-1]:
        raise DataError(
            "The bootstrap's fit of the real data did not converge, so it has no statistic. "
            "Simplify the model, or leave out bootstrap=."
        )
    _require_enough(is_kept[:-1], "leave out bootstrap=")
    return float(np.mean(statistics[is_kept] >= statistics[-1] - _TIED)), int(is_kept.sum()) - 1
