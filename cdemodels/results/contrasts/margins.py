"""Marginal effects: how the expected response changes with each column of the fixed part."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.arguments import critical_values, pick_names, two_sided_pvalues
from cdemodels.errors import OptionError, check_choice, check_flag
from cdemodels.estimation import tuning
from cdemodels.formula import INTERCEPT
from cdemodels.report.document import Summary
from cdemodels.report.summary import estimates_table
from cdemodels.results import side_values
from cdemodels.results.contrasts import delta_method
from cdemodels.results.findings import random_effects
from cdemodels.results.prediction.targets import multiplier_matrix
from cdemodels.results.records import Fit, PreparedRows

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class MarginalEffects:
    """Marginal effects, as returned by ``get_margeff``, under statsmodels' names.

    Attributes
    ----------
    names : list of str
        The columns, which are those of the fixed part without the intercept.
    margeff, margeff_se, margeff_cov, df : ndarray
        The effects, their standard errors and covariance, and their degrees of freedom.
    margeff_options : dict
        ``at`` and ``method``.
    """

    names: list[str]
    margeff: Array
    margeff_se: Array
    margeff_cov: Array
    df: Array
    margeff_options: dict[str, str]

    @property
    def tvalues(self) -> Array:
        """The z or t statistics."""
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.inf)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return two_sided_pvalues(self.tvalues, self.df)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the intervals at level ``1 - alpha``, as two columns."""
        reach = critical_values(alpha, self.df) * self.margeff_se
        return np.column_stack([self.margeff - reach, self.margeff + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, with statsmodels' column labels."""
        z = "t" if np.isfinite(self.df).any() else "z"
        labels = [_HEADINGS[self.margeff_options["method"]], "Std. Err.", z, f"Pr(>|{z}|)"]
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels += ["Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(columns), self.names, labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay the effects out as a table that prints and exports like a fit's summary."""
        at, method = self.margeff_options["at"], self.margeff_options["method"]
        estimates = pd.Series(self.margeff, self.names)
        table = estimates_table(_HEADINGS[method], estimates, self.margeff_se, self.df, alpha)
        return Summary("Marginal Effects", f"at: {at}", [table])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def get_margeff(
    fit: Fit,
    prepared: PreparedRows,
    at: str = "overall",
    method: str = "dydx",
    atexog: Mapping[Any, float] | None = None,
    dummy: bool = False,
    count: bool = False,
    *,
    effects: bool = True,
) -> MarginalEffects:
    """Estimate how the expected response changes with each column, as statsmodels does.

    Each column moves on its own, also if it is part of an interaction or a spline: for those, see
    `marginal_means`. An ordinal response's mean is its expected score.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero"}
        Average over the fitted rows, or take one row with these values, the mean offset and
        effects of zero.
    method : {"dydx", "eyex", "dyex", "eydx"}
        The slope, the elasticity, or a semi-elasticity.
    atexog : dict, optional
        Values at which to hold some columns, by name or position.
    dummy, count : bool
        For columns of 0 and 1, give the change from 0 to 1. For other whole numbers, give half
        the change from one less to one more.
    effects : bool
        Whether the rows keep their levels' estimated effects, as in `predict`. The standard errors
        take those as known.

    Returns
    -------
    MarginalEffects
        With ``margeff``, ``margeff_se``, ``summary()`` and ``summary_frame()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("y ~ x1 + x2 + (1|a) + (1|b)", cde.datasets.simulate_logistic(), "binomial")
    >>> res.get_margeff().summary_frame()["dy/dx"].round(1).to_dict()
    {'x1': -0.2, 'x2': 0.1}
    """
    _check(fit, at, method, dummy, count, effects)
    names, exog = fit.outline.exog_names, prepared.exog
    changes = [_change(column, dummy, count) for column in exog.T]
    for name, value in _held(names, atexog).items():
        exog[:, names.index(name)] = value
    weights = np.ones(len(exog)) if prepared.weights is None else prepared.weights
    offset: Any = np.zeros(len(exog)) if prepared.offset is None else prepared.offset
    if at != "overall":
        exog, offset = _one_row(at, exog, names, weights), np.average(offset, weights=weights)
        weights = np.ones(1)
    eta, weights = exog @ fit.params[: len(names)] + offset, weights / weights.sum()
    slopes: dict[str, Any] = dict(zip(names, fit.params, strict=False))
    for term in prepared.terms if effects and at == "overall" else ():
        by_row = random_effects(fit, prepared)[term.factor].to_numpy()[term.codes]
        eta += (by_row * multiplier_matrix(term)).sum(axis=1)
        for name, own in zip(term.columns, by_row.T, strict=True):
            if name in slopes:
                slopes[name] = slopes[name] + own

    shown = [j for j, name in enumerate(names) if name != INTERCEPT]
    averages = []
    for j in shown:
        effect = partial(_effect, fit, method, changes[j], exog[:, j])
        averages.append(_average(fit, effect, exog, j, eta, slopes[names[j]], weights))
    estimates, gradients = (np.array(part) for part in zip(*averages, strict=True))
    errors, df = delta_method.errors_and_freedom(fit, gradients)
    covariance, options = (
        gradients @ fit.covariance.covering(gradients) @ gradients.T,
        {"at": at, "method": method},
    )
    return MarginalEffects([names[j] for j in shown], estimates, errors, covariance, df, options)


def _check(fit: Fit, at: str, method: str, dummy: bool, count: bool, effects: bool) -> None:
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    check_choice("method", method, _HEADINGS)
    for name, value in {"dummy": dummy, "count": count, "effects": effects}.items():
        check_flag(name, value)
    if (dummy or count) and method.endswith("ex"):
        raise OptionError(f'method={method!r} has no discrete form. Use "dydx" or "eydx".')
    if not set(fit.outline.exog_names) - {INTERCEPT}:
        raise OptionError("The model has no covariates, and so no marginal effects.")
    for part in side_values.moving_the_mean(fit.outline):
        raise OptionError(
            f"get_margeff moves the columns of the main formula, but here those of {part.name}= "
            "change the mean too. Use marginal_means, with at= for a number."
        )


def _held(names: list[str], atexog: Any) -> dict[str, float]:
    if atexog is None:
        return {}
    values: Any = atexog.values() if isinstance(atexog, Mapping) else [None]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise OptionError("atexog must be a dict of finite numbers, by column name or position.")
    keys = [
        names[int(k)] if isinstance(k, Integral) and k in range(len(names)) else k for k in atexog
    ]
    return dict(zip(keys and pick_names("column", keys, names), values, strict=True))


def _change(column: Array, dummy: bool, count: bool) -> str:
    """How a column is moved: "dummy", "count" or "slope"."""
    if not (dummy or count) or np.abs(column - np.rint(column)).max() > tuning.ALIASED:
        return "slope"
    if np.isin(np.rint(column), (0, 1)).all():
        return "dummy" if dummy else "slope"
    return "count" if count and np.rint(column.min()) >= 0 else "slope"


def _one_row(at: str, exog: Array, names: list[str], weights: Array) -> Array:
    if at == "zero":
        return np.array([[float(name == INTERCEPT) for name in names]])
    if at == "mean":
        return np.average(exog, axis=0, weights=weights)[None]
    order = np.argsort(exog, axis=0)
    totals, half = weights[order].cumsum(axis=0), weights.sum() / 2
    middles = np.array([(totals < half).sum(axis=0), (totals <= half).sum(axis=0)])
    return np.take_along_axis(exog, np.take_along_axis(order, middles, 0), 0).mean(axis=0)[None]


def _effect(
    fit: Fit, method: str, change: str, x: Array, eta: Array, slope: Array, values: Array
) -> Array:
    """Each row's effect of the column x, whose coefficient there is `slope`."""

    def response(at: Array) -> Array:
        mean = fit.response_mean(at, values)
        if method.startswith("ey") and (mean <= 0).any():
            raise OptionError(f'method={method!r} needs means above zero. Use "dydx" or "dyex".')
        return np.log(mean) if method.startswith("ey") else mean

    if change == "dummy":
        return response(eta + (1 - x) * slope) - response(eta - x * slope)
    if change == "count":
        return (response(eta + slope) - response(eta - slope)) / 2
    derivative = slope * delta_method.slope_by_eta(fit, response, eta)
    return derivative * x if method.endswith("ex") else derivative


def _average(
    fit: Fit,
    effect: Callable[[Array, Array, Array], Array],
    exog: Array,
    j: int,
    eta: Array,
    slope: Array,
    weights: Array,
) -> tuple[float, Array]:
    """The mean effect of column j, and its gradient by ``params``."""
    own = side_values.typical(fit)
    values = own.values
    by_beta = (
        weights * delta_method.slope_by_eta(fit, lambda e: effect(e, slope, values), eta)
    ) @ exog
    step = tuning.DELTA_STEP * (abs(fit.params[j]) or fit.covariance.matrix[j, j] ** 0.5)
    higher, lower = (weights @ effect(eta, slope + shift, values) for shift in (step, -step))
    by_beta[j] += (higher - lower) / (2 * step)
    by_cuts = delta_method.slopes_by_values(fit, lambda v: weights @ effect(eta, slope, v), own)
    return float(weights @ effect(eta, slope, values)), np.concatenate([by_beta, by_cuts])
