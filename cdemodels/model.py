"""The front door: a model, and the one call that builds and fits it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels import families
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.errors import DataError, warn
from cdemodels.estimation.fit import estimate
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.families.base import Family
from cdemodels.families.ordinal import Ordinal, threshold_names
from cdemodels.families.response import Response, require_variation
from cdemodels.formula import (
    INTERCEPT,
    Design,
    Term,
    build_design,
    capture_context,
    design_from_arrays,
)
from cdemodels.options import fit_settings, support_sizes
from cdemodels.results.core import CDEResults, Fit
from cdemodels.results.covariances import CovarianceRequest
from cdemodels.results.notes import fit_notes
from cdemodels.rows.arrange import arrange
from cdemodels.rows.problem import LocalProblem
from cdemodels.warm_start import starting_state

# Entries of the design matrix below which arranging it is quicker on one thread.
_THREADED_FROM = 500_000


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
    family, n_support, weights, offset, missing
        As for `cdemodels.fit`.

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
    ) -> None:
        family = families.get(family)
        with using_threads():
            design = design_from_arrays(
                endog, exog, groups, weights=weights, offset=offset, missing=missing
            )
        self._build(design, family, n_support, None)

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
    ) -> CDE:
        """Build a model from a formula. See `cdemodels.fit` for the arguments."""
        family = families.get(family)
        with using_threads():
            design = build_design(
                formula,
                data,
                weights=weights,
                offset=offset,
                missing=missing,
                context=capture_context(),
                force_intercept=family.kind == "ordinal",
            )
        # A shallow copy costs nothing, and stays aligned if the caller sorts theirs in place.
        source = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        model = cls.__new__(cls)
        model._build(design, family, n_support, source)
        return model

    def _build(self, design: Design, family: Family, n_support: Any, source: Any) -> None:
        response = family.prepare(design.response)
        require_variation(response)
        for term in design.terms:
            _check_factor(term, family, len(response.values))
        self.levels = {term.factor: term.labels for term in design.terms}
        self._set_support(n_support)
        is_small = len(response.values) * len(design.names) < _THREADED_FROM
        with using_threads(1 if is_small else None):
            self.family = _with_thresholds_held(family, response, design)
            rows, self._units = _arrange(self.family, response, design, design.terms)
        self._problem = LocalProblem(rows, self.family)
        self._source = source
        self._effect_names = {term.factor: term.columns for term in design.terms}
        self._intercepts = [[z is None for z in term.multipliers] for term in design.terms]
        # Standardising rounds the response, so its exact values are kept too.
        self._endog = response.values.copy() if family.is_location_scale else None

        self.spec, self.formula = design.spec, design.spec.formula
        self.endog_names = response.name
        self.categories = response.categories if family.kind in ("binary", "ordinal") else None
        self.index, self.input_index, self.kept = design.index, design.input_index, design.kept
        self.n_rows, self.n_missing = rows.n_rows, design.n_missing
        self.design_names = list(design.names)
        kept = [design.names[position] for position in self._units.kept]
        self.exog_names = kept[self.family.has_thresholds :]
        self.dropped_columns = [name for name in design.names if name not in kept]
        self._threshold_names = threshold_names(self.categories or ()) * self.family.has_thresholds
        self._param_names = self.exog_names + self._threshold_names
        self._notes = design.notes
        if self.dropped_columns:
            self._notes += (
                f"Dropped {', '.join(map(repr, self.dropped_columns))}: constant, or collinear "
                "with earlier columns.",
            )
            warn(self._notes[-1])

    def _set_support(self, n_support: Any) -> None:
        counts = {name: len(labels) for name, labels in self.levels.items()}
        self.n_support, self._support_notes = support_sizes(n_support, counts)
        for note in self._support_notes:
            warn(note)

    def with_support(self, n_support: Any) -> CDE:
        """Return this model with other support sizes. The two share their data."""
        other = copy.copy(self)
        other._source = self._source
        other._set_support(n_support)
        return other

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
    ) -> CDEResults:
        """Fit the model. See `cdemodels.fit` for the arguments."""
        settings = fit_settings(
            method, self.n_support.values(), n_starts, maxiter, tol, seed, approximation
        )
        request = CovarianceRequest.checked(
            self, settings, cov_type, cov_kwds or {}, n_jobs, progress
        )
        with using_threads(n_jobs), reporting(progress, "fitting"):
            found = estimate(self._problem, settings, starting_state(self, start))
            notes = fit_notes(self, found)
        return CDEResults(self, Fit(found, request.compute(self, found), notes, n_jobs))

    def _in_input_order(self, values: Array | None) -> Any:
        return None if values is None else values[self._problem.rows.destination]

    @property
    def endog(self) -> Array:
        """The response as the family sees it: a proportion, or a category's position."""
        if self._endog is not None:
            return self._endog.copy()
        return self._in_input_order(self._problem.rows.y)

    @property
    def exog(self) -> Array:
        """The fixed part, rebuilt from the model's own copy, so exact only to rounding."""
        inverse, stored = np.linalg.inv(self._units.basis), self._problem.rows.matrix
        if self.family.has_thresholds:
            return self._in_input_order(stored) @ inverse[1:, 1:] + inverse[0, 1:]
        return self._in_input_order(stored) @ inverse

    @property
    def trials(self) -> Array | None:
        """Each row's number of binomial trials."""
        return self._in_input_order(self._problem.rows.trials)

    @property
    def weights(self) -> Array | None:
        """The frequency weights."""
        return self._in_input_order(self._problem.rows.frequencies)

    @property
    def offset(self) -> Array | None:
        """The sum of all offsets."""
        offset = self._in_input_order(self._problem.rows.offset)
        return None if offset is None else offset * self._units.spread

    @property
    def terms(self) -> tuple[Term, ...]:
        """Each factor's codes and multipliers, for the rows in use."""
        rows, terms = self._problem.rows, []
        for k, (name, labels) in enumerate(self.levels.items()):
            factor = rows.layout.factors[k]
            codes = np.argsort(factor.rank).astype(np.int32)[self._in_input_order(rows.codes(k))]
            multipliers: list[Array | None] = [None] * factor.width
            for a in np.flatnonzero(np.logical_not(self._intercepts[k])):
                own = np.linalg.inv(factor.basis)[:, a] @ rows.multipliers[factor.slots]  # type: ignore[index]
                multipliers[a] = self._in_input_order(own)
            columns = self._effect_names[name]
            terms.append(Term(name, codes, labels, columns, tuple(multipliers), factor.blocks))
        return tuple(terms)

    @cached_property
    def fingerprint(self) -> int:
        """Equal for two models of the same rows, response and weights, in any order."""
        ones = np.ones(self.n_rows)
        extras = [ones if values is None else values for values in (self.weights, self.trials)]
        table = pd.DataFrame(np.column_stack([self.endog + 0.0, *extras]), self.index)
        return int(pd.util.hash_pandas_object(table).to_numpy().sum())

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look for."""
        return SimpleNamespace(
            param_names=self._param_names, xnames=self.exog_names, ynames=self.endog_names
        )

    def __getstate__(self) -> dict[str, Any]:
        # The caller's whole table, unused columns and all, has no place in a pickle.
        return self.__dict__ | {"_source": None}

    def __repr__(self) -> str:
        return f"<CDE {self.formula or self.endog_names}, {self.family.name}, {self.n_rows:,} rows>"


def _has_intercept(design: Design) -> bool:
    return design.names[:1] == (INTERCEPT,) and design.columns[0].strides == (0,)


def _arrange(family: Family, response: Response, design: Design, terms: tuple[Term, ...]) -> Any:
    intercept = _has_intercept(design)
    return arrange(
        family, response, design.columns, intercept, terms, design.weights, design.offset
    )


def _with_thresholds_held(family: Family, response: Response, design: Design) -> Family:
    """Resolve ``thresholds="fixed"`` to those of the model without effects."""
    if not (isinstance(family, Ordinal) and family.thresholds == "fixed"):
        return family
    free = replace(family, thresholds=None)
    rows, units = _arrange(free, response, design, ())
    plain = fit_given_effects(LocalProblem(rows, free), rows.start(free), None)
    return replace(family, thresholds=units.values(free, plain.coefficients).tolist())


def _check_factor(term: Term, family: Family, n_rows: int) -> None:
    if len(term.labels) == 1:
        raise DataError(
            f"The factor {term.factor!r} has only one level, {term.labels.tolist()[0]!r}, so its "
            "effect cannot be told from the intercept. Remove its term."
        )
    if len(term.labels) == n_rows and family.is_location_scale:
        raise DataError(
            f"The factor {term.factor!r} has one row per level, so under the {family.name} family "
            "its effects cannot be told from the residuals. Remove its term."
        )


def fit(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    n_support: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    *,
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
) -> CDEResults:
    """Fit a regression with crossed random effects.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"y ~ x + (1|user) + (1 + x|item)"``. A formula is code: take
        it only from a source that you trust.
    data : DataFrame
        From pandas, Polars or PyArrow, or a dict of arrays. It is not modified.
    family : str, Family or statsmodels family
        "gaussian", "binomial" (or its links "logit", "probit" and "cloglog"), "poisson",
        "negative_binomial", "gamma", "ordered_probit" or "ordered_logit".
    n_support : int, sequence or dict, optional
        Each factor's number of support points, by default the square root of its levels.
    weights : str or array-like, optional
        Frequency weights: a weight of 3 equals three copies of the row.
    offset : str or array-like, optional
        Added to the linear predictor.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    method : {"pooled", "smoothed", "discrete"}
        "pooled" gives the table of a mixed model. "smoothed" is the estimator of Takeishi and
        Sugasawa, and "discrete" its first stage.
    cov_type : {"marginal", "plugin", "sandwich", "bootstrap", "cluster"}, optional
        By default "marginal" for a pooled fit, and otherwise "plugin".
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
        Whether to show a progress bar. "auto" shows one after two seconds.
    approximation : {"auto", "laplace", "ep"}
        How a pooled fit integrates the effects out. "laplace" is lme4's way. "ep", expectation
        propagation, is slower, and far closer with few binary rows a level. "auto" turns to it
        only where Laplace's error exceeds half a standard error.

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
    with using_threads(n_jobs):
        model = CDE.from_formula(formula, data, family, n_support, weights, offset, missing)
    return model.fit(
        method,
        cov_type,
        cov_kwds,
        n_starts,
        start,
        maxiter,
        tol,
        seed,
        n_jobs,
        progress,
        approximation,
    )
