"""The results of a fit. This class labels the numbers, and other modules compute them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property, wraps
from operator import attrgetter
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from cdemodels._base.arguments import (
    critical_value,
    critical_values,
    two_sided_pvalues,
    with_pointers,
)
from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_flag
from cdemodels.estimation.fit import DiscreteEstimate
from cdemodels.estimation.solve.determinant import Likelihood
from cdemodels.families.base import Family
from cdemodels.families.ordinal import threshold_names
from cdemodels.report.document import Summary
from cdemodels.report.sheet import Sheet
from cdemodels.report.summary import estimates_table, summarise
from cdemodels.results import (
    findings,
    hypotheses,
    league,
    membership,
    plotting,
    side_values,
    variances,
)
from cdemodels.results.checks import diagnosis
from cdemodels.results.contrasts import anova, margins, means
from cdemodels.results.distant import DistantRows, NeedsLocalRows, check_offered, not_on_dask
from cdemodels.results.fitting.cov_types import other_covariance
from cdemodels.results.fitting.whole_fit import refitted
from cdemodels.results.interop import TableHooks
from cdemodels.results.prediction import calibration, predicting, simulation, targets
from cdemodels.results.records import Fit, NotAfterUpdate, PreparedRows, refuse_if_updated
from cdemodels.results.updating.held import updated

P = ParamSpec("P")
T = TypeVar("T")


def forwarded(path: str, doc: str) -> Any:
    """Make a read-only attribute of one that a record holds."""
    return property(attrgetter(path), doc=doc)


def _of_side(formula: str, column: str, doc: str) -> Any:
    """Make a Series of ``zi=`` or ``dispersion=``, which is empty if the model has none."""
    return property(
        lambda res: side_values.coefficients(res.record, formula)[column].rename(None), doc=doc
    )


def _on_fit(function: Callable[Concatenate[Fit, P], T]) -> Callable[Concatenate[Any, P], T]:
    """Make a method of a function that needs the fit but not its rows."""
    function = with_pointers(function)

    @wraps(function)
    def method(self: CDEResults, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return function(self.record, *args, **kwargs)

    return method


def _with_rows(
    function: Callable[Concatenate[Fit, PreparedRows, P], T],
) -> Callable[Concatenate[Any, P], T]:
    """Make a method of a function that may need the rows as well."""
    function = with_pointers(function)

    @wraps(function)
    def method(self: CDEResults, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(self.record, self.model.prepared, *args, **kwargs)
        except NeedsLocalRows:
            raise not_on_dask(function.__name__) from None
        except NotAfterUpdate:
            raise NotAfterUpdate(function.__name__) from None

    signature = inspect.signature(function)
    first, _, *others = signature.parameters.values()
    method.__signature__ = signature.replace(parameters=[first, *others])  # type: ignore[attr-defined]
    return method


class CDEResults(TableHooks):
    """A fitted model. Criteria and per-level results are computed on first use.

    Attributes
    ----------
    model : CDE
    converged : bool
    n_iter : int
    method, cov_type : str
    approximation : str or None
        How normal effects were integrated out: "laplace", "quadrature" or "ep".
    nobs : int or float
        The rows in use, counting frequency weights.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> res.conf_int().shape
    (2, 2)
    >>> list(res.random_effects)
    ['user', 'movie']
    """

    model: Any
    record: Fit
    approximation: str | None
    nobs: float
    threshold_names: list[str]
    method: str
    converged: bool
    n_iter: int
    n_support: dict[str, int]
    cov_type: str
    cov_description: str
    # `cdemodels.storage` gives the class this method, and its way of being pickled.
    save: ClassVar[Callable[..., None]]
    # This one builds models of planned designs, so `cdemodels.repeated` gives it.
    power: ClassVar[Callable[..., pd.DataFrame]]

    reml: bool = forwarded("record.estimate.settings.reml", "Whether the fit is by REML.")
    family: Family = forwarded("record.family", "The outcome's family.")
    family_values: Array = forwarded(
        "record.family_values", "The family's own parameters, as its methods take them."
    )
    n_params: int = forwarded(
        "record.n_params", "The number of free parameters that `aic` and `bic` count."
    )
    df_model: int = forwarded(
        "record.outline.df_model", "The number of coefficients, less the intercept and thresholds."
    )
    df_resid: float = forwarded("record.df_resid", "`nobs` less the length of `params`.")
    cov_re: dict[str, pd.DataFrame] = forwarded(
        "record.cov_re", "For each factor, the covariance of its effects."
    )
    zi_params: pd.Series = _of_side(
        "zi", "params", "The coefficients of the log odds of an extra zero."
    )
    zi_bse: pd.Series = _of_side("zi", "bse", "The standard errors of `zi_params`.")
    dispersion_params: pd.Series = _of_side(
        "dispersion", "params", "The coefficients of the log variance, theta, shape or precision."
    )
    dispersion_bse: pd.Series = _of_side(
        "dispersion", "bse", "The standard errors of `dispersion_params`."
    )

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self.record = model, fit
        outline, estimate = fit.outline, fit.estimate
        self.approximation, self.nobs = estimate.approximation, outline.nobs
        self.threshold_names = list(outline.threshold_names)
        self.method, self.converged = estimate.settings.method, bool(estimate.converged)
        self.n_iter = len(estimate.history) - 1
        self.n_support = dict(zip(outline.levels, estimate.settings.sizes, strict=True))
        self.cov_type, self.cov_description = fit.covariance.kind, fit.covariance.description

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Every warning and remark, as in the summary."""
        fit, rows = self.record, self.model.prepared
        on_tests = findings.small_sample_notes(fit, rows)
        on_family = diagnosis.overdispersion_notes(fit, rows) + diagnosis.zero_notes(fit, rows)
        return (*fit.outline.notes, *fit.notes, *on_family, *fit.covariance.notes, *on_tests)

    def _about(self) -> str:
        return f"{self.family.name}, {self.method}, {self.model.n_rows:,} rows"

    def __repr__(self) -> str:
        return f"<CDEResults {self.model.formula or self.model.endog_names}, {self._about()}>"

    def _repr_html_(self) -> str:
        """The coefficients alone, as the rest of a summary may pass over the rows again."""
        table = estimates_table("coef", self.params, self.bse, 0.05, self.ddf)
        notes = [*self.record.notes, "summary() has the factors, the criteria and all the notes."]
        title = self.model.formula or str(self.model.endog_names)
        return Summary(title, self._about(), [table] * bool(table.rows), notes).as_html()

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.record.outline.param_names, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then any thresholds."""
        return self._series(self.record.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(np.diag(self.record.covariance.matrix).clip(0)))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics, or the t statistics if `use_t`."""
        return self.params / self.bse

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution, with `ddf` degrees of freedom."""
        return self.record.covariance.freedom is not None

    @property
    def ddf(self) -> pd.Series:
        """Each coefficient's denominator degrees of freedom, which are infinite under z tests."""
        return self._series(self.record.covariance.ddf())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        df = self.record.covariance.ddf()
        return self._series(two_sided_pvalues(self.tvalues.to_numpy(), df))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha``, in columns 0 and 1."""
        margin = critical_values(alpha, self.record.covariance.ddf()) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        names = self.params.index
        return pd.DataFrame(self.record.covariance.matrix.copy(), names, names)

    def get_robustcov_results(
        self, cov_type: str = "sandwich", use_t: bool | None = None, **cov_kwds: Any
    ) -> CDEResults:
        """Return the same fit with another covariance.

        Parameters
        ----------
        cov_type : {"marginal", "plugin", "sandwich", "bootstrap", "parametric", "cluster"}
        use_t : None or False
            As in statsmodels. The fit's `ddf` decides: "marginal" and "parametric" keep its t
            tests, and the others use the normal distribution.
        groups : str, list of str or array-like
            For "cluster": one grouping or several. By default the model's factors.
        use_correction : bool
            For "cluster": whether to apply the small-sample correction, as by default.
        n_boot : int
            For "bootstrap": the draws for each kind of weight. For "parametric": the data sets
            to simulate and refit. By default 200.
        resample : {"levels", "rows"}
            For "bootstrap": what gets a weight. By default levels under ``method="pooled"``.
        seed, n_jobs, progress
            For "bootstrap" and "parametric": as for the fit.

        Examples
        --------
        >>> import cdemodels as cde
        >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
        >>> res.get_robustcov_results("cluster", groups="user").cov_type
        'cluster'
        """
        if use_t:
            raise OptionError("t tests come from the fit's reml= and ddf=. Leave out use_t.")
        refuse_if_updated(self.model.prepared, "get_robustcov_results")
        fit, prepared = self.record, self.model.prepared
        if isinstance(prepared, DistantRows):
            check_offered(cov_type=cov_type)
        covariance = other_covariance(fit, prepared, cov_type, cov_kwds)
        return CDEResults(self.model, replace(fit, covariance=covariance))

    @with_pointers
    def update(
        self,
        data: Any,
        *,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        var_weights: Any = None,
    ) -> CDEResults:
        """Return a new result whose random effects have also seen these rows.

        The coefficients, the variances and the family's parameters are held. Known levels'
        effects improve, and new levels are added. No earlier row is needed, so a loaded fit can
        be updated, and so can the result. It keeps no rows, and has no likelihood.

        Parameters
        ----------
        data : DataFrame
            Rows that the fit has not seen, with the response and the model's other columns.
        weights, offset, trials, var_weights : str or array-like, optional
            As for `cdemodels.fit`. By default, the columns that the fit was given.

        Examples
        --------
        >>> import cdemodels as cde
        >>> data = cde.datasets.simulate_ratings()
        >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data.head(15_000))
        >>> later = res.update(data.tail(5_000))
        >>> later.params.equals(res.params)
        True
        """
        given = {"weights": weights, "offset": offset, "trials": trials, "var_weights": var_weights}
        model = self.model
        fit, rows = updated(self.record, model.prepared, model.n_rows, data, given)
        return CDEResults(model.with_rows(rows), fit)

    def refit(self, y: Any) -> CDEResults:
        """Return the fit of another response, with the same rows, model and options.

        The formula is not read again, and the design is shared. For many responses,
        `cdemodels.fit_many` is far quicker.

        Parameters
        ----------
        y : array-like
            On the scale that `simulate` returns: after any transformation on the left of the
            formula, in the response's own labels, and the successes for ``cbind``. It has a value
            for each row in use, or for each row of the data.

        Examples
        --------
        >>> import cdemodels as cde
        >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
        >>> res.refit(res.simulate(seed=0)).converged
        True
        """
        refuse_if_updated(self.model.prepared, "refit")
        if isinstance(self.model.prepared, DistantRows):
            raise not_on_dask("refit", "Assign the response to a column, and fit that.")
        fit, rows = refitted(self.record, self.model.prepared, y)
        return CDEResults(self.model.with_rows(rows), fit)

    @property
    def n_added(self) -> int:
        """The rows that `update` has added since the fit."""
        return getattr(self.model.prepared, "n_added", 0)

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters by name, such as ``theta``. None that a formula varies."""
        if self.record.outline.has_dispersion_covariates:
            return {}
        named = self.family.describe(self.family_values)
        if self.family.kind != "ordinal":
            return named
        names = threshold_names(self.record.outline.categories or ())
        return dict(zip(names, named.values(), strict=True))

    @property
    def scale(self) -> float:
        """The dispersion: the residual variance if gaussian, 1 / shape if gamma, otherwise 1.

        It is for a precision weight of one. Under ``dispersion=`` it is the rows' geometric mean.
        """
        return self.family.scale(self.family_values)

    @property
    def likelihood_kind(self) -> str:
        """Whether `llf` is "marginal" over the effects, "conditional" on them or "restricted"."""
        return "restricted" if self.reml else self.record.estimate.likelihood_kind

    def _likelihood(self, asked: str) -> Likelihood:
        refuse_if_updated(self.model.prepared, asked)
        return findings.likelihood(self.record, self.model.prepared)

    @property
    def llf(self) -> float:
        """The log-likelihood: marginal, or under "discrete" and "smoothed" given the effects.

        Under REML it is the restricted one, so that lme4's REML criterion is ``-2 * llf``.
        """
        return self._likelihood("llf").value

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`, which is 0 unless the model is large."""
        return self._likelihood("llf_error").error

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_params - 2 * self._likelihood("aic").value

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return math.log(self.nobs) * self.n_params - 2 * self._likelihood("bic").value

    def summary(
        self, alpha: float = 0.05, title: str | None = None, *, exponentiate: bool = False
    ) -> Summary:
        """Summarise the model, its coefficients, its factors and its warnings.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        title : str, optional
            Replaces the default title.
        exponentiate : bool
            Add a table of odds ratios under the logit link, rate or mean ratios under the log
            link, or hazard ratios under cloglog.

        Returns
        -------
        Summary
            Prints as text and shows as HTML in a notebook. It also has ``as_text()``,
            ``as_html()``, ``as_latex()`` and ``as_markdown()``.

        Examples
        --------
        >>> import cdemodels as cde
        >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
        >>> print(res.summary(title="Ratings").as_markdown().splitlines()[0])
        **Ratings**
        """
        critical_value(alpha)
        return summarise(sheet_of(self), alpha, title, check_flag("exponentiate", exponentiate))

    support_aic = cached_property(_with_rows(findings.support_aic))
    residual_variance = cached_property(_with_rows(findings.residual_variance))
    effect_variance = property(_on_fit(variances.effect_variance))
    variance_components = _with_rows(variances.variance_components)
    rsquared_marginal = property(_with_rows(variances.rsquared_marginal))
    rsquared_conditional = property(_with_rows(variances.rsquared_conditional))
    icc = property(_with_rows(variances.icc))
    icc_interval = _with_rows(variances.icc_interval)
    level_table = _with_rows(league.level_table)
    history = property(_with_rows(findings.history))
    random_effects = cached_property(_with_rows(findings.random_effects))
    random_effects_se = cached_property(_with_rows(findings.random_effects_se))
    support = cached_property(_with_rows(findings.support))
    memberships = cached_property(_with_rows(findings.memberships))
    membership_probabilities = _with_rows(findings.membership_probabilities)
    cov_within = property(_on_fit(membership.cov_within))
    support_se = property(_on_fit(membership.support_se))
    membership_params = property(_on_fit(membership.membership_params))
    membership_bse = property(_on_fit(membership.membership_bse))
    linear_predictor = _with_rows(targets.linear_predictor)
    predict = _with_rows(predicting.predict)
    get_prediction = _with_rows(predicting.get_prediction)
    fittedvalues = property(_with_rows(predicting.fittedvalues))
    resid = property(_with_rows(predicting.resid))
    resid_pearson = property(_with_rows(predicting.resid_pearson))
    resid_deviance = property(_with_rows(diagnosis.resid_deviance))
    resid_quantile = property(_with_rows(diagnosis.resid_quantile))
    diagnose = _with_rows(diagnosis.diagnose)
    plot_diagnostics = _with_rows(diagnosis.plot_diagnostics)
    simulate = _with_rows(simulation.simulate)
    t_test = _on_fit(hypotheses.t_test)
    wald_test = _on_fit(hypotheses.wald_test)
    wald_test_terms = _on_fit(hypotheses.wald_test_terms)
    anova = _with_rows(anova.anova)
    marginal_means = _with_rows(means.marginal_means)
    get_margeff = _with_rows(margins.get_margeff)
    plot_coefficients = _on_fit(plotting.plot_coefficients)
    plot_effects = _with_rows(plotting.plot_effects)
    plot_calibration = _with_rows(calibration.plot_calibration)
    plot_blocks = _with_rows(plotting.plot_blocks)
    plot_term = _with_rows(plotting.plot_term)
    plot_convergence = _with_rows(plotting.plot_convergence)


def sheet_of(res: CDEResults) -> Sheet:
    """Copy out what reports show."""
    model, family, categories, own = res.model, res.family, res.model.categories, res.family_params
    freedom, estimate = res.record.covariance.freedom, res.record.estimate
    has_precisions = model.spec.precisions_argument is not None
    values = {
        "formula": model.formula,
        "response": str(model.endog_names),
        "success": str(categories[-1]) if family.kind == "binary" and categories else None,
        "ddf_method": freedom and freedom.method,
        "family_params": {k: v for k, v in own.items() if k not in res.threshold_names},
        "sides": side_values.sheets(res.record),
        "has_mean_residual": has_precisions or res.record.outline.has_dispersion_covariates,
        "n_rows": model.n_rows,
        "n_dropped": model.prepared.n_input_rows - model.n_rows,
        "n_missing": model.n_missing,
        "n_levels": {name: len(labels) for name, labels in model.levels.items()},
        "title": res.record.estimator.title if model.levels and not estimate.is_normal else None,
        "points_heading": res.record.estimator.points_heading if model.levels else None,
        "support_aic": res.support_aic if isinstance(estimate, DiscreteEstimate) else None,
        "support": res.support if estimate.groups else {},
    }
    if res.n_added:
        values |= dict.fromkeys(("llf", "llf_error", "aic", "bic"), math.nan)
    alike = {f.name: getattr(res, f.name) for f in fields(Sheet) if f.name not in values}
    return Sheet(**values, **alike)
