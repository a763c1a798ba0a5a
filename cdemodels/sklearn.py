"""Estimators for scikit-learn's pipelines, searches and cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdemodels import families, model
from cdemodels._base.types import Array
from cdemodels.errors import DataError, FormulaError, OptionError, check_choice, check_flag
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.formula.evaluation.context import adding_context
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.lazy import is_lazy
from cdemodels.tables.table import Table, is_table, split_columns

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'cdemodels.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6".'
    ) from error

__all__ = ["CDEClassifier", "CDERegressor"]

_OWN_PARAMETERS = ("formula", "family", "new_levels", "averaged", "context")


class _Estimator(BaseEstimator):
    averaged, within_variance = True, "auto"  # For pickles that are older than these arguments.

    def __init__(
        self,
        formula: str = ".",
        family: Any = None,
        *,
        n_support: Any = None,
        method: str = "pooled",
        offset: str | None = None,
        zi: str | None = None,
        dispersion: str | None = None,
        var_weights: str | None = None,
        trials: str | None = None,
        membership: Mapping[str, str] | None = None,
        within_variance: bool | str = "auto",
        approximation: str = "auto",
        reml: bool = False,
        ddf: str | None = "auto",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int = 1,
        start: Any = None,
        maxiter: int = DEFAULT_MAXITER,
        tol: float | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        missing: str = "raise",
        new_levels: str = "population",
        averaged: bool = True,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        # scikit-learn finds the parameters in this signature, and then among the attributes.
        for name, value in list(locals().items()):
            if name != "self":
                setattr(self, name, value)

    def _table(self, X: Any, reset: bool) -> Any:
        """A table as it is, and an array as one with the columns x0, x1, ..."""
        if is_lazy(X) or (isinstance(X, Mapping) and not hasattr(X, "toarray")):
            raise DataError("scikit-learn splits X by rows, so pass a DataFrame or an array.")
        is_unnamed = isinstance(X, pd.DataFrame) and X.columns.inferred_type == "integer"
        if is_unnamed or not hasattr(X, "columns"):
            array = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
            names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(array.shape[1])])
            # An array has lost the order of a frame's categories.
            frame = X.reset_index(drop=True) if is_unnamed else pd.DataFrame(array)
            return frame.set_axis(names, axis=1).infer_objects()
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any, name: Any) -> None:
        check_choice("new_levels", self.new_levels, ("population", "raise"))
        check_flag("averaged", self.averaged)
        if not isinstance(self.formula, str) or "~" in self.formula.strip().removeprefix("~"):
            raise FormulaError(
                f"formula={self.formula!r} must have no left side, as the response is y. Write it "
                "like 'age + (1|user)'."
            )
        table = Table(X := self._table(X, reset=True))
        if table.n_rows < 2:
            raise DataError(f"A fit needs several rows, but n_samples={table.n_rows}.")
        if len(y) != table.n_rows:
            raise DataError(f"y has {len(y):,} values, but X has {table.n_rows:,} rows.")
        name = name if isinstance(name, str) and name.isidentifier() else "y"
        while name in table or name in (self.context or {}):
            name += "_"
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in _OWN_PARAMETERS}
        for option in ("offset", "var_weights", "trials"):
            if not isinstance(options[option], str | None):
                raise OptionError(f"{option} must name a column of X, to be split with the rows.")
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if weights is not None and weights.ndim == 0 and weights.dtype.kind in "fiu":
            weights = weights.item()
        # As a variable with one value a row, y joins the table without a copy of it.
        with adding_context({**(self.context or {}), name: y}):
            formula = f"`{name}` ~ {self.formula.strip().removeprefix('~').strip()}"
            self.results_ = model.fit(formula, X, family, weights=weights, **options)

    def _predict(self, X: Any, which: str) -> Any:
        check_is_fitted(self)
        X = self._table(X, reset=False)
        found = self.results_.predict(X, which, new_levels=self.new_levels, averaged=self.averaged)
        if n_gaps := int(pd.DataFrame(found).isna().any(axis=1).sum()):
            raise DataError(
                f"X has a missing value (NaN) in {n_gaps:,} of its rows, in a column that the "
                "model uses. Impute those values, or drop the rows."
            )
        return found

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")


def _response(estimator: Any, y: Any) -> Any:
    """By position, as everywhere in scikit-learn. A categorical keeps its order."""
    if y is None:
        raise DataError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    if is_table(y) and len(columns := split_columns(y, "y")) == 1:
        column_or_1d(np.empty((1, 1)), warn=True)  # For scikit-learn's own warning of the shape.
        return as_series(columns[0][1], "y").array
    is_arrow = type(y).__module__.startswith("pyarrow") and not is_table(y)
    if isinstance(y, pd.Categorical) or is_arrow or (hasattr(y, "name") and len(y.shape) == 1):
        return as_series(y, "y").array
    return column_or_1d(y, warn=True)


class CDERegressor(RegressorMixin, _Estimator):
    """A regression with crossed random effects, which predicts the mean response.

    Parameters
    ----------
    formula : str
        Without a left side, such as ``"age + (1|user) + (1|movie)"``. Its names are the columns of
        X, which for an array are x0, x1, ... By default all of them are fixed terms.
    family : str or Family, optional
        By default gaussian. Under an ordinal one, the prediction is the expected rating.
    missing : {"raise", "drop"}
        What a gap in the training rows leads to. In rows to predict it is always an error.
    new_levels : {"population", "raise"}
        Whether a level that the fit did not see is predicted from all levels, or is an error.
    averaged : bool
        Whether predictions are averaged over what is not known about the effects, which calibrates
        them. If False, the effects' means are put through the link, as in lme4.
    context : dict, optional
        Your own functions and variables that the formula uses, by name. Other processes cannot
        find them otherwise, as under a search's ``n_jobs``.
    offset, var_weights, trials : str, optional
        Columns of X.
    n_support, method, zi, dispersion, membership, within_variance, approximation, reml, ddf
        As for `cdemodels.fit`.
    cov_type, cov_kwds, n_starts, start, maxiter, tol, seed, n_jobs, progress
        Likewise.

    Attributes
    ----------
    results_ : CDEResults
        The fit, with its ``summary()`` and ``save()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> from sklearn.model_selection import cross_val_score
    >>> data = cde.datasets.simulate_ratings()
    >>> estimator = CDERegressor("age + genre + (1|user) + (1|movie)")
    >>> cross_val_score(estimator, data.drop(columns="rating"), data["rating"], cv=3).shape
    (3,)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CDERegressor":
        """Fit to a table with covariates and ids. `sample_weight` counts repeats of a row."""
        family = "gaussian" if self.family is None else self.family
        self._fit(X, _response(self, y), sample_weight, family, getattr(y, "name", None))
        return self

    def predict(self, X: Any) -> Array:
        """Return each row's expected response."""
        return self._predict(X, "mean").to_numpy(copy=True)


class CDEClassifier(ClassifierMixin, _Estimator):
    """A binary or ordinal regression with crossed random effects.

    More than two classes must have an order: as numbers, or as an ordered categorical.

    Parameters
    ----------
    family : str or Family, optional
        By default "binomial" for two classes, and "ordered_logit" for more.
    formula, **others
        As for `CDERegressor`.

    Attributes
    ----------
    classes_ : ndarray
        Sorted, as scikit-learn's scorers need, whatever their order in the model.
    results_ : CDEResults

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> X, y = data.drop(columns="rating"), data["rating"]
    >>> CDEClassifier("age + (1|user) + (1|movie)").fit(X, y).predict_proba(X.head(2)).shape
    (2, 5)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CDEClassifier":
        """Fit to a table with covariates and ids. `sample_weight` counts repeats of a row."""
        name, y = getattr(y, "name", None), _response(self, y)
        is_known = ~pd.isna(y)
        labels = np.asarray(y[is_known])
        check_classification_targets(labels)
        classes = np.unique(labels)
        default = "binomial" if len(classes) <= 2 else "ordered_logit"
        family = families.get(default if self.family is None else self.family)
        if family.kind not in ("binary", "ordinal"):
            raise OptionError(f"The {family.name} family has no classes. Use CDERegressor.")
        if (weights := np.asarray(sample_weight)).shape == y.shape:
            is_known &= weights != 0
        if len(np.unique(np.asarray(y[is_known]))) == 1:
            raise DataError("The rows that count have only one class. Check y and its weights.")
        if family.kind == "binary" and len(classes) > 2:
            raise DataError(
                f"y has {len(classes)} classes, and the {family.name} family takes two. If they "
                'have an order, use family="ordered_logit".'
            )
        if len(classes) == 2 and not getattr(y, "ordered", False):
            y = pd.Categorical(y, classes, ordered=True)
        self._fit(X, y, sample_weight, family, name)
        self.classes_ = classes
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's own checks score it on classes that have no order.
        tags.classifier_tags.poor_score = True
        return tags

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each of `classes_`."""
        table = self._predict(X, "prob")
        # A class may be only in rows that were dropped, or had no weight.
        probabilities = np.zeros((len(table), len(self.classes_)))
        places = np.searchsorted(self.classes_, np.asarray(table.columns, self.classes_.dtype))
        probabilities[:, places] = table.to_numpy()
        return probabilities

    def predict(self, X: Any) -> Array:
        """Return each row's most probable class."""
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]
