"""Predictions for fitted or new rows, and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import OptionError, check_choice
from cdemodels.families import latent
from cdemodels.results.distant import DistantRows
from cdemodels.results.prediction.intervals import PredictionResults
from cdemodels.results.prediction.lazily import by_partition
from cdemodels.results.prediction.targets import linear_predictor, read_targets, spread
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.side_values import fitted_values
from cdemodels.tables.lazy import is_dask


def predict(
    fit: Fit,
    prepared: PreparedRows,
    data: Any = None,
    which: str = "mean",
    effects: bool = True,
    new_levels: str = "population",
    offset: Any = None,
    groups: Any = None,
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
    if data is None and isinstance(prepared, DistantRows):
        data = prepared.source
    if is_dask(data):
        how = {"effects": effects, "new_levels": new_levels, "offset": offset, "groups": groups}
        return by_partition(predict, fit, prepared, data, which=which, **how)
    needs = {"linear": "none", "var": "all"}.get(which, "mean")
    rows = read_targets(fit, prepared, data, effects, new_levels, offset, groups, needs)
    if which not in ("prob", "class"):
        values = _number(fit, which, rows.eta, rows.own.values)
        return pd.Series(spread(values, rows.usable), index=rows.index)
    probabilities = fit.probabilities(rows.eta)
    if which == "prob":
        labels = fit.outline.category_labels
        return pd.DataFrame(spread(probabilities, rows.usable), rows.index, labels)
    positions = spread(probabilities.argmax(axis=1), rows.usable, fill=-1)
    return pd.Series(fit.outline.labels_at(positions), index=rows.index)


def _number(fit: Fit, which: str, eta: Array, values: Array) -> Array:
    if which == "mean-main":
        return fit.family.mean(eta, values[1:])
    if which == "prob-main":
        return np.full(len(eta), latent.tails("logit", values[0])[1])
    if which == "linear":
        return eta
    return (fit.response_variance if which == "var" else fit.response_mean)(eta, values)


def get_prediction(
    fit: Fit,
    prepared: PreparedRows,
    data: Any = None,
    which: str = "mean",
    effects: bool = True,
    new_levels: str = "population",
    offset: Any = None,
    groups: Any = None,
) -> PredictionResults:
    """Predict with standard errors and intervals.

    The intervals carry the uncertainty of the coefficients, the thresholds and the effects,
    and the whole variance of a level that the fit did not see. They take the variances as known.

    Parameters
    ----------
    data, effects, new_levels, offset, groups
        As for `predict`.
    which : {"mean", "linear", "prob"}
        As for `predict`.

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
    rows = read_targets(fit, prepared, data, effects, new_levels, offset, groups, needs)
    return PredictionResults(fit, prepared, rows, which)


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
    observed = prepared.endog
    if fit.family.kind == "ordinal":
        observed = fit.outline.category_scores[observed.astype(int)]
    residuals = observed - fit.response_mean(eta, fitted_values(fit, prepared))
    trials = prepared.trials
    return residuals if trials is None else np.where(trials > 0, residuals, 0.0)


def _check_which(fit: Fit, which: str, choices: tuple[str, ...]) -> None:
    check_choice("which", which, choices)
    family = fit.family
    if which.endswith("-main") and fit.outline.formula_of("zi") is None:
        raise OptionError(f"which={which!r} needs a fit with zi=. Use which='mean'.")
    if which in ("prob", "class") and family.kind not in ("binary", "ordinal"):
        raise OptionError(
            f"which={which!r} needs a binary or ordinal response, and the {family.name} "
            "family has no categories. Use which='mean'."
        )
