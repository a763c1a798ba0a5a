"""Predictions for fitted or new rows, and residuals."""

from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError, OptionError, check_choice, check_flag, warn
from cdemodels.families import latent
from cdemodels.results.distant import DistantRows
from cdemodels.results.prediction.deviations import deviations_of
from cdemodels.results.prediction.intervals import PredictionResults
from cdemodels.results.prediction.lazily import by_partition
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.seen_levels import reported_posteriors
from cdemodels.results.prediction.targets import (
    Targets,
    among_all_rows,
    linear_predictor,
    read_targets,
    with_columns_collected,
)
from cdemodels.results.prediction.transformation import scale_label, transformation_of
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.side_values import fitted_values, replayed
from cdemodels.tables.lazy import is_dask

# `predict` points to averaged=True if that would change its total by this share, on this many rows.
_NOTABLE_GAP, _ROWS_TO_JUDGE = 0.1, 5000
_HAVE_WARNED: WeakSet[Fit] = WeakSet()


def predict(
    fit: Fit,
    prepared: PreparedRows,
    data: Any = None,
    which: str = "mean",
    effects: bool = True,
    new_levels: str = "population",
    offset: Any = None,
    groups: Any = None,
    *,
    averaged: bool | None = None,
    back_transform: bool = False,
) -> pd.Series | pd.DataFrame:
    """Predict the response for each row of the data.

    Parameters
    ----------
    data : data frame or array, optional
        The covariates and factors; the response is not needed. By default, the data that
        the model was fitted to.
    which : {"mean", "linear", "prob", "class", "var", "mean-main", "prob-main"}
        The expected response; the linear predictor, offset included; the probability of each
        category; or the most probable category. The mean of an ordinal response is its expected
        label, or its expected score from 1 to K if the labels are not numbers. "var" is the
        response's variance, for one trial. Under ``zi=``, "mean-main" is the mean of the counts
        alone, and "prob-main" the probability of being one of them rather than an extra zero.
    effects : bool
        Whether to add each level's estimated effects. If False, the factors are not needed.
    new_levels : {"population", "nan", "raise"}
        What a level that the fit did not see gets: the mean effect, no prediction, or an error.
        That mean is zero, unless ``membership=`` makes it depend on the level's covariates.
    offset : str or array, optional
        The offset of the new rows, for a model that was given its offset as an array.
    groups : data frame or array, optional
        The factors of the new rows, for a model built from arrays.
    averaged : bool, optional
        Average the response over what is not known about the effects: over the posterior of a level
        that the fit saw, and over all levels for an unseen one or under ``effects=False``. By
        default the effects' means are put through the link, as in lme4, which is too low for rare
        events. It then warns, once for each fit, if the two differ by more than 10% overall.
    back_transform : bool
        Undo a transformation on the left of the formula, such as ``log(rt)``. That gives the median
        of ``rt``, or with ``averaged=True`` its mean.

    Returns
    -------
    Series or DataFrame
        One row per input row, on its index, and missing where a value that it needs is missing.
        ``which="prob"`` gives one column per category. For a Dask frame it is a lazy one.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data, family="ordered_probit")
    >>> res.predict(data.head(2), which="prob").shape
    (2, 5)
    """
    _check_which(fit, which, ("mean", "linear", "prob", "class", "var", "mean-main", "prob-main"))
    is_averaged = averaged is not None and check_flag("averaged", averaged)
    scale = ResponseScale(fit, None, transformation_of(fit.outline, back_transform))
    if scale.transformation is not None and which != "mean":
        raise OptionError(f"back_transform=True is for which='mean', not which={which!r}.")
    if data is None and isinstance(prepared, DistantRows):
        data = prepared.source
    if is_dask(data):
        how = {"effects": effects, "new_levels": new_levels, "offset": offset, "groups": groups}
        how |= {"averaged": is_averaged, "back_transform": back_transform}
        return by_partition(predict, fit, prepared, data, which=which, **how)
    needs = {"linear": "none", "var": "all"}.get(which, "mean")
    if is_averaged and scale.transformation is not None and not scale.transformation.is_linear:
        needs = "all"
    data = with_columns_collected(fit, data, offset)
    rows = read_targets(fit, prepared, data, effects, new_levels, offset, groups, needs)
    if is_averaged and which != "linear":
        scale = _averaging(prepared, scale, rows)
    elif averaged is None and which in ("mean", "prob") and not scale.is_linear:
        with suppress(CDEError):  # Where averaging is not offered, there is nothing to point to.
            _point_to_averaging(prepared, scale, rows)
    values = among_all_rows(_predicted(scale, which, rows.eta, rows.own.values), rows.usable)
    if which == "prob":
        return pd.DataFrame(values, rows.index, fit.outline.category_labels)
    if which == "class":
        positions = np.where(np.isnan(values[:, 0]), -1, values.argmax(axis=1))
        return pd.Series(fit.outline.labels_at(positions), rows.index)
    return pd.Series(values, rows.index, name=scale_label(fit.outline, back_transform))


def _predicted(scale: ResponseScale, which: str, eta: Array, values: Array) -> Array:
    if which in ("prob", "class"):
        return scale.probabilities(eta)
    if which.endswith("-main"):
        counted = np.full(len(eta), latent.tails("logit", values[0])[1])
        without_zeros = np.concatenate([np.full_like(values[:1], -np.inf), values[1:]])
        return counted if which == "prob-main" else scale.mean(eta, without_zeros)
    if which == "linear":
        return eta
    return scale.variance(eta, values) if which == "var" else scale.mean(eta, values, warns=True)


def _averaging(
    prepared: PreparedRows, scale: ResponseScale, rows: Targets, **how: Any
) -> ResponseScale:
    """The scale that averages over the effects of these rows."""
    if rows.left_out is None:
        raise DataError(
            "averaged=True averages over the random slopes too, so the data need usable values of "
            "their columns. Add those, or leave out averaged=."
        )
    given = len(rows.eta), rows.terms or rows.left_out, rows.newcomers
    return replace(scale, deviations=deviations_of(scale.fit, prepared, *given, **how))


def _point_to_averaging(prepared: PreparedRows, scale: ResponseScale, rows: Targets) -> None:
    if scale.fit in _HAVE_WARNED or not scale.fit.outline.levels:
        return
    rows = rows.every(1 + len(rows.eta) // _ROWS_TO_JUDGE)
    plain = scale.mean(rows.eta, rows.own.values)

    def gap(**how: Any) -> float:
        averaged = _averaging(prepared, scale, rows, **how).mean(rows.eta, rows.own.values)
        with np.errstate(all="ignore"):
            return float(np.nansum(averaged - plain) / np.nansum(np.abs(plain)))

    # The first look needs no pass over the fitted rows.
    if abs(gap(posteriors=reported_posteriors)) > _NOTABLE_GAP / 2 and abs(gap()) > _NOTABLE_GAP:
        _HAVE_WARNED.add(scale.fit)
        warn(
            "These predictions put the effects' means through the link, as lme4 does. Averaged "
            f"over the effects, the mean response would change by {gap():+.0%}. Pass averaged=True "
            "for predictions that average to the observed response, or averaged=False to keep "
            "these without a warning."
        )


def get_prediction(
    fit: Fit,
    prepared: PreparedRows,
    data: Any = None,
    which: str = "mean",
    effects: bool = True,
    new_levels: str = "population",
    offset: Any = None,
    groups: Any = None,
    *,
    averaged: bool = False,
) -> PredictionResults:
    """Predict with standard errors and intervals.

    The intervals carry the uncertainty of the coefficients, the thresholds and the effects,
    and the whole variance of a level that the fit did not see.

    Parameters
    ----------
    data, effects, new_levels, offset, groups
        As for `predict`.
    which : {"mean", "linear", "prob"}
        As for `predict`.
    averaged : bool
        As for `predict`. With effects, the interval is still that for the row's own levels. Under
        ``effects=False`` it is for the average over all levels, and allows for the error in their
        estimated variance. A count also gets an interval for a new observation.

    Returns
    -------
    PredictionResults
        With ``summary_frame(alpha)``, ``predicted_mean``, ``se_mean`` and ``conf_int(alpha)``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data, family="ordered_probit")
    >>> list(res.get_prediction(data.head(2)).summary_frame())
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    """
    _check_which(fit, which, ("mean", "linear", "prob"))
    # A gaussian mean comes with an interval for a new observation.
    needs = "none" if which == "linear" else "all" if fit.family.is_location_scale else "mean"
    data = with_columns_collected(fit, data, offset)
    rows = read_targets(fit, prepared, data, effects, new_levels, offset, groups, needs)
    scale = ResponseScale(fit)
    if check_flag("averaged", averaged) and which != "linear":
        scale = _averaging(prepared, scale, rows)
    count_values = None
    if fit.family.kind == "count" and which == "mean" and averaged:
        with suppress(CDEError):  # Only a new count's interval needs the columns of dispersion=.
            own = rows.own if data is None else replayed(fit, data, len(rows.usable), "all")
            count_values = (own if data is None else own.at(rows.usable)).values
    return PredictionResults(prepared, scale, rows, which, count_values)


def fittedvalues(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """Return the expected response of the rows in use, effects included.

    Returns
    -------
    Series
        As ``predict()``, without the rows that were dropped.
    """
    eta, values = linear_predictor(fit, prepared), fitted_values(fit, prepared)
    return pd.Series(fit.response_mean(eta, values), index=prepared.index)


def resid(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """Return the response less its fitted value, for the rows in use.

    Returns
    -------
    Series
        On the scale of `fittedvalues`: a proportion for binomial trials, and 0 if there are none.
    """
    return pd.Series(_residuals(fit, prepared, linear_predictor(fit, prepared)), prepared.index)


def resid_pearson(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """Return each residual over the standard deviation that the model gives its row.

    Returns
    -------
    Series
        For the rows in use. The standard deviation includes the scale and the number of trials,
        so these have a variance near one in every family. Frequency weights do not enter.
    """
    eta = linear_predictor(fit, prepared)
    residuals, trials = _residuals(fit, prepared, eta), prepared.trials
    if trials is not None:
        residuals *= np.sqrt(trials)
    # A probability that rounds to 0 or 1 must not give 0 / 0.
    variance = fit.response_variance(eta, fitted_values(fit, prepared))
    deviation = np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    return pd.Series(residuals / deviation, index=prepared.index)


def _residuals(fit: Fit, prepared: PreparedRows, eta: Array) -> Array:
    observed, trials = fit.outline.scores(prepared.endog), prepared.trials
    residuals = observed - fit.response_mean(eta, fitted_values(fit, prepared))
    return residuals if trials is None else np.where(trials > 0, residuals, 0.0)


def _check_which(fit: Fit, which: str, choices: tuple[str, ...]) -> None:
    check_choice("which", which, choices)
    family = fit.family
    if which.endswith("-main") and not fit.outline.has_zi:
        raise OptionError(f"which={which!r} needs a fit with zi=. Use which='mean'.")
    if which in ("prob", "class") and family.kind not in ("binary", "ordinal"):
        raise OptionError(
            f"which={which!r} needs a binary or ordinal response, and the {family.name} "
            "family has no categories. Use which='mean'."
        )
