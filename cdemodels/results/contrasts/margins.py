"""Marginal effects: how the expected response changes with each variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_values, pick_names, two_sided_pvalues
from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_choice, check_flag, warn
from cdemodels.estimation import tuning
from cdemodels.report.document import Summary
from cdemodels.report.summary import estimates_table
from cdemodels.results.contrasts.fitted_grid import Contrast, FittedGrid
from cdemodels.results.contrasts.movements import Blocks, Category, Number, movements
from cdemodels.results.prediction.transformation import scale_label
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.tables.labels import show

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class MarginalEffects:
    """Marginal effects, as returned by ``get_margeff``, under statsmodels' names.

    Attributes
    ----------
    names : list of str
        The variables. A categorical one has an effect for each of its columns.
    margeff, margeff_se, margeff_cov, df : ndarray
        The effects, their standard errors and covariance, and their degrees of freedom.
    margeff_options : dict
        ``at`` and ``method``.
    response : str or None
        The left of the formula, if that is a transformation. The effects are on its scale.
    """

    names: list[str]
    margeff: Array
    margeff_se: Array
    margeff_cov: Array
    df: Array
    margeff_options: dict[str, str]
    response: str | None = None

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
        margin = critical_values(alpha, self.df) * self.margeff_se
        return np.column_stack([self.margeff - margin, self.margeff + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, with statsmodels' column labels."""
        z = "t" if np.isfinite(self.df).any() else "z"
        labels = [_HEADINGS[self.margeff_options["method"]], "Std. Err.", z, f"Pr(>|{z}|)"]
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels += ["Conf. Int. Low", "Cont. Int. Hi."]
        headings = pd.Index(labels, name=self.response)
        return pd.DataFrame(np.column_stack(columns), self.names, headings)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay the effects out as a table that prints and exports like a fit's summary."""
        at, method = self.margeff_options["at"], self.margeff_options["method"]
        estimates = pd.Series(self.margeff, self.names)
        table = estimates_table(_HEADINGS[method], estimates, self.margeff_se, alpha, self.df)
        scale = "" if self.response is None else f"; on the scale of {self.response}"
        return Summary("Marginal Effects", f"at: {at}{scale}", [table])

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
    averaged: bool | None = None,
) -> MarginalEffects:
    """Estimate how the expected response changes with each variable, as statsmodels does.

    A variable moves all that depends on it: interactions, splines, random slopes, offsets and
    ``zi=``. If it enters only as one expression, such as ``log(x)``, the effect is for one unit of
    that. An ordinal response's mean is its expected score.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero"}
        Average over the fitted rows, or take one row with these values, the mean offset and no
        level of its own.
    method : {"dydx", "eyex", "dyex", "eydx"}
        The slope, the elasticity, or a semi-elasticity.
    atexog : dict, optional
        Values at which to hold some variables or columns, by name or by position among the columns.
    dummy, count : bool
        For a category, give the change from the reference category, and for a number that is 0 or
        1 that from 0 to 1. For other whole numbers, give half the change from one less to one more.
    effects : bool
        Whether the rows keep their own levels, as in `predict`. The result and its error are then
        for these levels, and not for the population that they came from.
    averaged : bool, optional
        Whether to average the response over what is not known about the effects, as in `predict`.
        By default it is, unless ``effects=False``, which then describes a typical level.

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
    _check(at, method, dummy, count, effects)
    averaged = effects if averaged is None else check_flag("averaged", averaged)
    grid = FittedGrid(fit, prepared, effects and at == "overall", averaged)
    moves = movements(grid)
    if not moves:
        raise OptionError("The model has no covariates, and so no marginal effects.")
    held = _read_atexog(fit.outline.exog_names, list(moves), atexog)
    if at != "overall":
        held = {name: _typical(at, own.x, grid.weights) for name, own in moves.items()} | held
        grid.collapse()
    # A category that is switched on comes first, as that switches the others off.
    for name, value in sorted(held.items(), key=lambda pair: pair[1] != 1):
        if name in moves:
            moves[name].hold(value)
        else:
            grid.held[fit.outline.design_names.index(name)] = value
    base = grid.blocks_at()
    found = [_effect(grid, base, own, method, dummy, count) for own in moves.values()]
    covariance, gradients = grid.covariance(found)
    fit.covariance.variances(gradients)  # It warns of rounding.
    blank = np.array([0.0 if own.is_estimable else np.nan for own in found])
    if lost := [name for name, own in zip(moves, found, strict=True) if not own.is_estimable]:
        warn(
            f"The effects of {show(lost)} cannot be estimated, for an empty cell or collinear "
            "columns, and are NaN. Use marginal_means with by=, or drop a term."
        )
    return MarginalEffects(
        list(moves),
        np.array([own.estimate for own in found]) + blank,
        np.sqrt(np.diag(covariance).clip(0)) + blank,
        covariance + blank + blank[:, None],
        fit.covariance.ddf(gradients),
        {"at": at, "method": method},
        scale_label(fit.outline, False),
    )


def _check(at: str, method: str, dummy: bool, count: bool, effects: bool) -> None:
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    check_choice("method", method, _HEADINGS)
    for name, value in {"dummy": dummy, "count": count, "effects": effects}.items():
        check_flag(name, value)
    if (dummy or count) and method.endswith("ex"):
        raise OptionError(f'method={method!r} has no discrete form. Use "dydx" or "eydx".')


def _read_atexog(columns: list[str], variables: list[str], atexog: Any) -> dict[str, float]:
    if atexog is None:
        return {}
    values: Any = atexog.values() if isinstance(atexog, Mapping) else [None]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise OptionError("atexog must be a dict of finite numbers, by column name or position.")
    positions, known = range(len(columns)), list(dict.fromkeys([*columns, *variables]))
    keys = [columns[int(k)] if isinstance(k, Integral) and k in positions else k for k in atexog]
    return dict(zip(keys and pick_names("column", keys, known), map(float, values), strict=True))


def _typical(at: str, x: Array, weights: Array) -> float:
    if at != "median":
        return float(weights @ x) if at == "mean" else 0.0
    order = np.argsort(x)
    halves = 0.5 + np.array([-1, 1]) * weights.min() / 4
    return float(x[order[np.searchsorted(weights[order].cumsum(), halves)]].mean())


def _effect(
    grid: FittedGrid, base: Blocks, move: Number | Category, method: str, dummy: bool, count: bool
) -> Contrast:
    multiplier: Array | float = 1.0
    if dummy and move.is_dummy:
        points = [list((base | own).items()) for own in move.off_and_on()]
    elif count and isinstance(move, Number) and move.is_count:
        below, above = move.around(1.0)
        points = [list((base | move.at(x)).items()) for x in (below, above)]
        multiplier = 1 / (above - below)
    else:
        step, slopes = tuning.DELTA_STEP * np.reshape(move.unit, (-1, 1)), move.derivative()
        points = [
            [*base.items(), *((block, by * own) for block, own in slopes.items())]
            for by in (-step, step)
        ]
        multiplier = (move.x if method.endswith("ex") else 1.0) / (2 * step[:, 0])
    in_logs = method.startswith("ey")
    return grid.contrast(zip((-multiplier, multiplier), points, strict=True), in_logs)
