"""The model, and the one call that builds and fits it."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import pandas as pd

from cdemodels import families
from cdemodels._base.arguments import check_keywords, support_sizes, with_pointers
from cdemodels._base.types import Array
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import CDEError, check_choice, warn
from cdemodels.estimation.estimators import Feature, estimator_for
from cdemodels.estimation.settings import DEFAULT_MAXITER, Settings
from cdemodels.estimation.solve.start import State
from cdemodels.families.base import Family
from cdemodels.families.options import check_options, distribution_of
from cdemodels.formula import (
    Design,
    Extras,
    Spec,
    Term,
    build_design,
    capture_context,
    design_from_arrays,
)
from cdemodels.formula.plan import plan_of
from cdemodels.preparation.arranged import check_design, prepare
from cdemodels.preparation.warm_start import starting_state
from cdemodels.results.core import CDEResults, forwarded
from cdemodels.results.distant import DistantRows, check_offered, needs_rows, not_on_dask
from cdemodels.results.fitting.cov_types import CovarianceRequest, check_small_sample
from cdemodels.results.fitting.whole_fit import fit_prepared
from cdemodels.results.membership import read_membership
from cdemodels.results.records import AbsentRows, Fit, Outline, PreparedRows, refuse_if_updated
from cdemodels.tables.lazy import collected_for, empty_like, is_dask
from cdemodels.tables.table import Table


class SupportSizes(NamedTuple):
    """Each factor's size; which of them a mixture is to choose, and how; and any notes on them."""

    sizes: tuple[int, ...]
    open_sizes: tuple[int, ...]
    by_bic: bool
    notes: tuple[str, ...]


class CDE:
    """A regression with crossed random effects.

    Most users want `cdemodels.fit` or `CDE.from_formula`. This constructor takes arrays.

    Parameters
    ----------
    endog : array-like
        The response. Two columns are binomial successes and failures.
    exog : array-like or None
        The covariates. An intercept is added unless there is a column of ones.
    groups : array-like
        The level labels, one column per factor.
    family, n_support, weights, offset, missing, zi, dispersion, var_weights, trials
        As for `cdemodels.fit`. The two formulas use the names of the columns of `exog`.

    Attributes
    ----------
    family : Family
    formula : str or None
    endog_names : str
    exog_names : list of str
        The fixed columns in the model. `dropped_columns` has the collinear ones.
    levels : dict
        Each factor's labels.
    n_support : dict
        Each factor's number of support points.
    categories : tuple or None
        The labels of a binary or ordinal response. Success is the last.
    index : Index
        The labels of the `n_rows` rows in use. `n_missing` rows were dropped.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_logistic()
    >>> model = cde.CDE(data["y"], data[["x1", "x2"]], data[["a", "b"]], family="binomial")
    >>> list(model.fit().params.index)
    ['Intercept', 'x1', 'x2']
    """

    prepared: PreparedRows
    spec: Spec
    family: Family
    formula: str | None
    endog_names: str
    categories: tuple[Any, ...] | None
    design_names: list[str]
    exog_names: list[str]
    dropped_columns: list[str]
    index: pd.Index
    input_index: pd.Index
    kept: Array | None
    n_rows: int
    n_missing: int
    levels: dict[str, pd.Index]
    n_support: dict[str, int]
    _support: SupportSizes

    endog: Array = forwarded(
        "prepared.endog",
        "The response as the family sees it: a proportion, or a category's position.",
    )
    exog: Array = forwarded(
        "prepared.exog",
        "The fixed part, rebuilt from the model's own copy, so exact only to rounding.",
    )
    trials: Array | None = forwarded("prepared.trials", "Each row's number of binomial trials.")
    weights: Array | None = forwarded("prepared.weights", "The frequency weights.")
    offset: Array | None = forwarded("prepared.offset", "The sum of all offsets.")
    terms: tuple[Term, ...] = forwarded(
        "prepared.terms", "Each factor's codes and multipliers, for the rows in use."
    )
    fingerprint: int = forwarded(
        "prepared.fingerprint",
        "Equal for two models of the same rows, response and weights, in any order.",
    )

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        family: Any = "gaussian",
        n_support: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        *,
        zi: str | None = None,
        dispersion: str | None = None,
        var_weights: Any = None,
        trials: Any = None,
    ) -> None:
        family = families.get(family)
        extras = _checked(family, Extras(zi, dispersion, var_weights, trials))
        with using_threads():
            design = design_from_arrays(
                endog, exog, groups, weights=weights, offset=offset, missing=missing, **extras
            )
        self._build(design, family, n_support, None, weights, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        n_support: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        *,
        zi: str | None = None,
        dispersion: str | None = None,
        var_weights: Any = None,
        trials: Any = None,
    ) -> CDE:
        """Build a model from a formula. See `cdemodels.fit` for the arguments."""
        family = families.get(family)
        extras = _checked(family, Extras(zi, dispersion, var_weights, trials))
        if is_dask(data):
            return _on_dask(formula, data, family, n_support, weights, offset, missing, **extras)
        data = collected_for(data, formula, weights, offset, zi, dispersion, var_weights, trials)
        with using_threads():
            design = build_design(
                formula,
                data,
                weights=weights,
                offset=offset,
                missing=missing,
                context=capture_context(),
                force_intercept=family.kind == "ordinal",
                **extras,
            )
        # A shallow copy costs nothing, and stays aligned if the caller sorts theirs in place.
        source = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        return model_of_design(design, family, n_support, source, weights, missing, cls)

    def _build(
        self,
        design: Design,
        family: Family,
        n_support: Any,
        source: Any,
        weights: Any,
        missing: str,
    ) -> None:
        response = distribution_of(family, "zi" in design.sides).prepare(design.response)
        design = replace(design, response=response)
        check_design(design, family)
        self.levels = {term.factor: term.labels for term in design.terms}
        self._set_support(n_support)
        prepared = prepare(design, family, source)
        outline = _with_arguments(prepared.outline, design.weights is not None, weights, missing)
        _expose(self, replace(prepared, outline=outline), len(response.values), design.n_missing)

    def _set_support(self, n_support: Any, by_bic: bool = True) -> None:
        counts = {name: len(labels) for name, labels in self.levels.items()}
        self.n_support, open_sizes, notes = support_sizes(n_support, counts)
        self._support = SupportSizes((*self.n_support.values(),), open_sizes, by_bic, (*notes,))
        for note in notes:
            warn(note)

    def with_support(self, n_support: Any, *, criterion: str = "bic") -> CDE:
        """Return this model with other support sizes. The two share their data.

        A mixture chooses any sizes that are left out by `criterion`, "bic" or "aic".
        """
        check_choice("criterion", criterion, ("bic", "aic"))
        other = copy.copy(self)
        CDE._set_support(other, n_support, criterion == "bic")
        return other

    def with_rows(self, rows: Any) -> CDE:
        """For the package itself: this model with another response, or a stand-in for its rows."""
        return restored_model(rows, self.n_rows, self.n_missing, support_sizes_of(self))

    @with_pointers
    def fit(
        self,
        method: str = "pooled",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int = 1,
        start: Any = None,
        maxiter: int = DEFAULT_MAXITER,
        tol: float | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        approximation: str = "auto",
        *,
        reml: bool = False,
        ddf: str | None = "auto",
        membership: Mapping[str, str] | None = None,
        within_variance: bool | str = "auto",
    ) -> CDEResults:
        """Fit the model. See `cdemodels.fit` for the arguments."""
        prepared, sizes = self.prepared, tuple(self.n_support.values())
        refuse_if_updated(prepared, "model.fit")
        settings = Settings(method, sizes, n_starts, maxiter, tol, seed, approximation, reml, ddf)
        settings, support = replace(settings, within_variance=within_variance), self._support
        if estimator_for(settings).supports(Feature.CHOICE_OF_GROUPS):
            settings = replace(settings, open_sizes=support.open_sizes, by_bic=support.by_bic)
        if isinstance(prepared, DistantRows):
            check_offered(method, cov_type, membership)
        with using_threads(n_jobs), reporting(progress, "fitting"):
            how = cov_type, cov_kwds or {}, membership, n_jobs, progress
            found = _fit_rows(prepared, settings, starting_state(prepared, start), *how)
        return CDEResults(self, replace(found, notes=(*self._support.notes, *found.notes)))

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look for."""
        names = self.prepared.outline.param_names
        return SimpleNamespace(param_names=names, xnames=self.exog_names, ynames=self.endog_names)

    def __repr__(self) -> str:
        return f"<CDE {self.formula or self.endog_names}, {self.family.name}, {self.n_rows:,} rows>"


@needs_rows
def _fit_rows(
    prepared: PreparedRows,
    settings: Settings,
    start: State | None,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any],
    membership: Mapping[str, str] | None,
    n_jobs: int | None,
    progress: bool | str,
) -> Fit:
    formulas, columns = read_membership(prepared, estimator_for(settings), membership)
    settings = replace(settings, membership=columns)
    return fit_prepared(prepared, settings, cov_type, cov_kwds, formulas, start, n_jobs, progress)


def model_of_design(
    design: Design,
    family: Family,
    n_support: Any,
    source: Any,
    weights: Any,
    missing: str,
    kind: type[CDE] = CDE,
) -> CDE:
    """`source` is the caller's table, and `weights` and `missing` are the caller's arguments."""
    model = kind.__new__(kind)
    kind._build(model, design, family, n_support, source, weights, missing)  # noqa: SLF001
    return model


class ModelWithoutRows(CDE):
    """A model whose rows are on a cluster, or were not saved."""

    index = forwarded("prepared.index", "The labels of the rows in use.")
    input_index = forwarded("prepared.input_index", "Those of all the rows.")
    kept = forwarded("prepared.kept", "Which of those are in use.")


def _with_arguments(outline: Outline, has_weights: bool, weights: Any, missing: str) -> Outline:
    """Note how to read further rows. The weights of a binomial proportion count as its trials."""
    column = weights if isinstance(weights, str) else "weights="
    return replace(outline, weights_argument=column if has_weights else None, missing=missing)


def _expose(model: CDE, prepared: PreparedRows, n_rows: int, n_missing: int) -> None:
    """Set the attributes that repeat the records'."""
    outline = prepared.outline
    shared = "spec", "family", "levels", "endog_names", "categories", "design_names", "exog_names"
    vars(model).update({name: getattr(outline, name) for name in shared})
    model.prepared, model.formula = prepared, outline.spec.formula
    model.n_rows, model.n_missing = n_rows, n_missing
    kept = outline.units.kept
    model.dropped_columns = [name for j, name in enumerate(outline.design_names) if j not in kept]
    if not isinstance(model, ModelWithoutRows):
        model.index, model.input_index = prepared.index, prepared.input_index
        model.kept = prepared.kept


def restored_model(
    prepared: PreparedRows, n_rows: int, n_missing: int, support: SupportSizes | None = None
) -> CDE:
    """A model of rows that are already prepared. Without `support`, call `with_support` next."""
    model = CDE.__new__(ModelWithoutRows if isinstance(prepared, AbsentRows | DistantRows) else CDE)
    _expose(model, prepared, n_rows, n_missing)
    if support is not None:
        n_support = dict(zip(model.levels, support.sizes, strict=True))
        vars(model).update(n_support=n_support, _support=support)
    return model


def support_sizes_of(model: CDE) -> SupportSizes:
    return vars(model)["_support"]._replace(sizes=tuple(model.n_support.values()))


def _on_dask(
    formula: str,
    frame: Any,
    family: Family,
    n_support: Any,
    weights: Any,
    offset: Any,
    missing: str,
    extras: Extras,
    is_binomial: bool,
) -> CDE:
    columns = {"weights": weights, "offset": offset}
    columns |= {"var_weights": extras.var_weights, "trials": extras.trials}
    for name, given in columns.items():
        if not (given is None or isinstance(given, str)):
            raise not_on_dask(f"{name}= as values", "Assign them to a column, and give its name.")
    try:
        from cdemodels.cluster.shares import SharedRows
    except ImportError as error:
        raise CDEError(
            f'A Dask frame needs more: pip install "dask[dataframe,distributed]". ({error})'
        ) from error
    given = weights, offset, missing, capture_context(), family.kind == "ordinal"
    plan = plan_of(formula, Table(empty_like(frame)), *given, extras, is_binomial)
    with reporting("auto", "reading the data"):
        rows: Any = SharedRows(frame, plan, family)
    has_weights = weights is not None and weights != rows.outline.spec.trials_argument
    rows.outline = _with_arguments(rows.outline, has_weights, weights, missing)
    return restored_model(rows, rows.count.n_used, rows.count.n_missing).with_support(n_support)


# The signature of `CDE.fit` is the one declaration of the options and their defaults.
FIT_OPTIONS = dict(list(inspect.signature(CDE.fit).parameters.items())[1:])


def _check_before_reading(options: Mapping[str, Any]) -> None:
    """Reading a Dask frame may take an hour, so a slip in the options must not wait for it."""
    check_offered(*map(options.get, ("method", "cov_type", "membership")))
    _settings_of(options)
    if options.get("cov_type") is not None:
        check_choice("cov_type", options["cov_type"], ("marginal", "plugin"))


def _settings_of(options: Mapping[str, Any], sizes: tuple[int, ...] = ()) -> Settings:
    names = ({own.name for own in fields(Settings)} & FIT_OPTIONS.keys()) - {"membership"}
    settings = Settings(sizes=sizes, **{n: options.get(n, FIT_OPTIONS[n].default) for n in names})
    estimator_for(settings)
    return settings


def checked_settings(model: CDE, options: Mapping[str, Any]) -> Settings:
    """Raise whatever `CDE.fit` would raise about these options, before many fits are begun."""
    settings, cov_type = (
        _settings_of(options, (*model.n_support.values(),)),
        options.get("cov_type"),
    )
    check_small_sample(model.prepared, settings, cov_type)
    read_membership(model.prepared, estimator_for(settings), options.get("membership"))
    CovarianceRequest(
        model.prepared, settings, cov_type, options.get("cov_kwds") or {}, None, False
    )
    return settings


def collected_for_fit(
    data: Any, formula: str, weights: Any, offset: Any, options: Mapping[str, Any]
) -> Any:
    """A lazy frame's columns for the model, and for the options that read its table later."""
    naming = [options.get(name) for name in (*Extras._fields, "membership", "cov_kwds")]
    return collected_for(data, formula, weights, offset, *naming)


def _checked(family: Family, extras: Extras) -> dict[str, Any]:
    """The arguments that the reading of a design needs for these."""
    check_options(family, extras.given)
    return {"extras": extras, "is_binomial": family.kind == "binary"}


def fit(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    n_support: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    *,
    zi: str | None = None,
    dispersion: str | None = None,
    var_weights: Any = None,
    trials: Any = None,
    **options: Any,
) -> CDEResults:
    """Fit a regression with crossed random effects.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"y ~ x + (1|user) + (1 + x|item)"``. A formula is code: take
        it only from a source that you trust.
    data : DataFrame
        From pandas, Polars or PyArrow, or a dict of arrays. It is not modified. A Dask frame is
        fitted on the current client, or else on a local one, and need not fit in memory.
    family : str, Family or statsmodels family
        "gaussian", "binomial" (or its links "logit", "probit" and "cloglog"), "poisson",
        "negative_binomial", "truncated_poisson", "truncated_negative_binomial", "gamma", "beta",
        "ordered_probit" or "ordered_logit".
    n_support : int, sequence or dict, optional
        Each factor's number of support points, by default the square root of its levels. A mixture
        chooses those that are not given, by BIC.
    weights : str or array-like, optional
        Frequency weights: a weight of 3 equals three copies of the row. As in R, those of a
        binomial proportion are its trials, unless `trials` is given.
    offset : str or array-like, optional
        Added to the linear predictor.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    zi : str, optional
        A formula such as ``"~ 1"`` or ``"~ mined"``, for the log odds that a count is an extra
        zero. With a truncated family every zero is one, which is a hurdle model.
    dispersion : str, optional
        A formula for the log of the gaussian variance, the negative binomial's theta, the gamma's
        shape or the beta's precision. Neither formula takes random terms.
    var_weights : str or array-like, optional
        Precision weights, as lme4's are: a gaussian or gamma row's variance is divided by its own.
    trials : str or array-like, optional
        The number of trials behind each proportion of a binomial response.
    method : {"pooled", "mixture", "smoothed", "discrete"}
        "pooled" is the normal mixed model, with partially pooled effects. "mixture" finds whether
        each factor's levels form a few groups or a continuum. "smoothed" is the estimator of
        Takeishi and Sugasawa, and "discrete" its first stage.
    cov_type : {"marginal", "plugin", "sandwich", "bootstrap", "parametric", "cluster"}, optional
        By default "marginal" under "pooled" and "mixture", and otherwise "plugin".
    cov_kwds : dict, optional
        See `CDEResults.get_robustcov_results`.
    n_starts : int
        How many starts to try. The best is kept.
    start : CDEResults, dict or array-like, optional
        An earlier fit, or starting coefficients.
    maxiter : int
        The most iterations or sweeps.
    tol : float, optional
        The gain in log-likelihood below which to stop. The default suits the problem's size.
    seed : int
        Seeds the extra starts, the probe vectors of large fits, and the bootstrap.
    n_jobs : int, optional
        Threads for the fit, and joblib workers for a bootstrap. By default a fit uses all cores.
    progress : bool or "auto"
        Whether to show a progress bar. "auto" shows one after two seconds, in a notebook or on a
        terminal. False also holds for whatever the results compute later.
    approximation : {"auto", "laplace", "quadrature", "ep"}
        How normal random effects are integrated out. "laplace" is lme4's default. "quadrature" is
        slower, and right with few binary rows a level. "auto" turns to it where Laplace's error in
        a coefficient or SD would reach a fifth of a standard error. "ep", expectation propagation,
        is a little closer only if two factors both have about three such rows a level.
    reml : bool
        Estimate a gaussian model's variances by restricted maximum likelihood, as lmer does.
    ddf : {"auto", "satterthwaite", "kenward-roger", None}
        The degrees of freedom of a gaussian model's t and F tests. None gives z and chi-squared
        tests. "auto" is Satterthwaite's under REML, and otherwise None.
    membership : dict, optional
        For a mixture, such as ``{"user": "~ age + region"}``: covariates of a factor's levels that
        inform their groups, through a multinomial logit. Each must be constant within a level.
    within_variance : {"auto", True, False}
        For a mixture: whether levels vary around their group's point. "auto" decides for each
        factor by BIC. False gives exact groups, whose standard errors are far too small for
        covariates that are constant within a level, unless the groups really are exact.

    Returns
    -------
    CDEResults

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data, family="ordered_probit")
    >>> list(res.params.index)
    ['age', '1|2', '2|3', '3|4', '4|5']
    """
    check_keywords("fit", options, [*(argument.name for argument in _own), *FIT_OPTIONS])
    extras = Extras(zi, dispersion, var_weights, trials)._asdict()
    progress = options.get("progress", "auto")
    if is_dask(data):
        _check_before_reading(options)
    with using_threads(options.get("n_jobs")), reporting(progress, "reading the data"):
        data = collected_for_fit(data, formula, weights, offset, extras | options)
        model = CDE.from_formula(
            formula, data, family, n_support, weights, offset, missing, **extras
        )
        return model.fit(**options)


# Spell out ``**options``, for `help` and a notebook's completion.
*_own, _ = inspect.signature(fit).parameters.values()
_options = [option.replace(kind=option.KEYWORD_ONLY) for option in FIT_OPTIONS.values()]
fit.__signature__ = inspect.signature(fit).replace(parameters=[*_own, *_options])  # type: ignore[attr-defined]
