"""Run expressions on rows, remembering at the fit what new rows will need."""

import copy
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError, FormulaError, warn
from cdemodels.formula.evaluation import ambiguity, functions, r_semantics, reading
from cdemodels.formula.evaluation.bases import Memory
from cdemodels.formula.evaluation.functions import WITH_MEMORY, built_in_names
from cdemodels.formula.evaluation.reading import Categories, Coded, Value, columns_of
from cdemodels.formula.evaluation.safety import Untrusted, check_safe
from cdemodels.formula.syntax.expression import Expression
from cdemodels.tables.dtypes import as_series, has_wide_integers, is_number
from cdemodels.tables.gaps import CompleteRows, name_row
from cdemodels.tables.labels import tidy
from cdemodels.tables.matching import conform

_LAST_ROWS, _SAMPLED_ROWS, _REPEATS = 3, 16, 1_000
_MAX_SUMMARY_SIZE = 1_000


@dataclass
class Learnt:
    """What one expression computed from the fitted rows, and must reuse on new ones.

    Attributes
    ----------
    states, summaries
        By call: the state of a spline or the like, and results such as ``x.mean()``.
    dtypes
        Those of its columns.
    is_rowwise
        False if a row's value still depends on the rows that come with it.
    """

    states: dict[int, dict[str, Any]] = field(default_factory=dict)
    summaries: dict[int, Any] = field(default_factory=dict)
    dtypes: dict[str, Any] = field(default_factory=dict)
    is_rowwise: bool = True

    @property
    def depends_on_rows(self) -> bool:
        """Whether other rows would have given other columns."""
        return bool(any(self.states.values()) or self.summaries or not self.is_rowwise)


class Evaluator:
    """Evaluates expressions on some rows. One that is not yet in `learnt` is fitted to them.

    `notes` collects what a fit should warn of.
    """

    def __init__(
        self, rows: CompleteRows, context: Mapping[str, Any], learnt: dict[Expression, Learnt]
    ) -> None:
        self.rows, self.context, self.learnt = rows, context, learnt
        self._values: dict[Expression, Value] = {}
        self.notes: list[str] = []

    def __call__(self, expression: Expression) -> Value:
        if expression.source is None:
            return self.rows.columns[expression.variables[0]]
        if expression not in self._values:
            known = expression in self.learnt
            self._values[expression] = (self._replay if known else self._fit)(expression)
        return self._values[expression]

    def categories(self, expression: Expression) -> Coded:
        whole = self.rows.whole
        copies = None if whole is None else whole.stands_for(expression, len(self.rows))[0]
        return reading.read_categories(self(expression), expression.name, copies)

    def _fit(self, expression: Expression) -> Value:
        learnt = Learnt()
        for name in expression.variables:
            column = self.rows.columns[name]
            learnt.dtypes[name] = np.dtype(float) if has_wide_integers(column) else column.dtype
        value = self._run(expression, self.rows, learnt, is_fit=True)
        self.notes += ambiguity.on_subscripts(expression, self.context)
        if not expression.is_rowwise:
            trials = _trial_rows([self.rows.columns[name] for name in expression.variables], value)
            learnt.is_rowwise = all(self._agrees(expression, learnt, value, at) for at in trials)
        if self.rows.whole is not None and not learnt.is_rowwise:
            raise needs_all_rows(expression)
        self.learnt[expression] = learnt
        return value

    def _replay(self, expression: Expression) -> Value:
        learnt = self.learnt[expression]
        if not learnt.is_rowwise:
            warn(
                f"{expression.name} depends on all the rows that it is given, so it may mean "
                "something else in the new data. Compute it as a column before the fit."
            )
        columns = {name: self.rows.columns[name] for name in expression.variables}
        for name in columns:
            if name != expression.labelled:
                columns[name] = conform(columns[name], learnt.dtypes[name], name)
        return self._run(expression, CompleteRows(columns, self.rows.index), learnt, is_fit=False)

    def _agrees(self, expression: Expression, learnt: Learnt, value: Value, at: Array) -> bool:
        """Whether the rows at these positions get the same values without the others."""
        columns = {name: self.rows.columns[name].iloc[at] for name in expression.variables}
        columns = {name: column.reset_index(drop=True) for name, column in columns.items()}
        few = CompleteRows(columns, self.rows.index[at])
        try:
            alone = self._run(expression, few, learnt, is_fit=False)
            pairs = list(zip(columns_of(value), columns_of(alone), strict=True))
        except ValueError:
            return False
        return all(
            np.allclose(whole.iloc[at].astype(float), part.astype(float), rtol=1e-9, atol=1e-12)
            if is_number(whole) and is_number(part)
            else whole.iloc[at].tolist() == part.tolist()
            for whole, part in pairs
        )

    def _run(
        self, expression: Expression, rows: CompleteRows, learnt: Learnt, is_fit: bool
    ) -> Value:
        is_untrusted = isinstance(self.context, Untrusted)
        if is_untrusted:
            check_safe(expression, self.context)
        helpers, built_ins = r_semantics.HELPERS, built_in_names()
        if expression.revision == 1:
            helpers = r_semantics.HELPERS_OF_REVISION_1
            built_ins = built_ins | functions.FUNCTIONS_OF_REVISION_1
        names = {**helpers, "_cde_call": _caller(expression, rows, learnt, is_fit, self.notes)}
        for identifier, name in expression.names:
            built_in = built_ins.get(name)
            own = self.context.get(name, built_in)
            names[identifier] = own
            names[r_semantics.CALLED + identifier] = own if callable(own) else built_in
            if name in expression.variables and identifier != name:
                # A copy, since the caller's function may write to its argument.
                is_deep = is_untrusted or not expression.is_rowwise
                names[identifier] = rows.columns[name].copy(is_deep)
        try:
            with np.errstate(all="ignore"):
                code = r_semantics.compile_source(str(expression.source), expression.names)
                result = eval(code, names)
            value = _as_value(result, expression.name, len(rows))
        except CDEError:
            raise
        except Exception as error:
            raise FormulaError(_describe_failure(expression, rows, error)) from error
        for column in columns_of(value):
            _check_defined(column, expression, rows)
        return value


def _trial_rows(columns: list[pd.Series], value: Value) -> list[Array]:
    """Sets of rows on which to test whether an expression works row by row.

    One is the last few rows. The others are a sample with many repeats of one extreme row, which
    moves any mean, SD, quantile or count far enough for a cap or a threshold to take effect.
    """
    n_rows = len(columns[0])
    numeric = [own.to_numpy() for own in (*columns, *columns_of(value)) if is_number(own)]
    extremes = [at for own in numeric for at in (own.argmin(), own.argmax())] or [0, n_rows - 1]
    sample = np.append(extremes, np.linspace(0, n_rows - 1, _SAMPLED_ROWS).astype(int))
    swamped = [np.append(sample, np.full(_REPEATS, at)) for at in extremes[:2]]
    return [np.arange(max(n_rows - _LAST_ROWS, 0), n_rows), *swamped]


def needs_all_rows(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.name} is not offered on a Dask frame, as it needs all the rows at once. "
        "Compute it as a column first, or use the functions that learn from every partition: "
        "mean, sd, median, quantile, center, scale, poly, bs, ns, cut and dummy."
    )


def _caller(
    expression: Expression, rows: CompleteRows, learnt: Learnt, is_fit: bool, notes: list[str]
) -> Callable[..., Any]:
    """Return the function through which an expression makes its calls, and keeps their state."""
    ask = rows.asker(expression)
    name_of_built_in = {id(built_in_names().get(name)): name for _, name in expression.names}

    def call(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if number in learnt.summaries:
            return copy.copy(learnt.summaries[number])
        has_memory = getattr(function, "__module__", None) in [own.__name__ for own in WITH_MEMORY]
        is_stateful = getattr(function, "__is_stateful_transform__", False)
        if has_memory:
            args = (Memory(learnt.states.setdefault(number, {}), rows.weights, ask, notes), *args)
        elif is_stateful:
            kwargs["_state"] = learnt.states.setdefault(number, {})
        elif expression.revision > 1:
            args = r_semantics.as_floats(function, args)
        result = function(*args, **kwargs)
        notes.extend(
            ambiguity.on_call(expression.name, name_of_built_in.get(id(function)), args, result)
        )
        is_summary = is_fit and _is_summary(result, len(rows))
        if is_summary:
            learnt.summaries[number] = copy.copy(result)
        if rows.whole is not None and not has_memory:
            given = getattr(function, "__self__", None), *args, *kwargs.values()
            if is_stateful or (is_summary and any(_is_column(own, len(rows)) for own in given)):
                raise needs_all_rows(expression)
        return result

    return call


def _is_column(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series) or (
        isinstance(value, np.ndarray) and value.shape == (n_rows,)
    )


def _is_summary(result: Any, n_rows: int) -> bool:
    if type(result) in (np.ndarray, pd.Series):
        return result.shape[:1] != (n_rows,) and result.size <= _MAX_SUMMARY_SIZE
    return isinstance(result, numbers.Number | np.generic | pd.Timestamp | pd.Timedelta)


def _as_value(result: Any, name: str, n_rows: int) -> Value:
    if hasattr(result, "__formulaic_metadata__"):
        result = result.__wrapped__
    if isinstance(result, Categories):
        return replace(result, values=_as_column(result.values, name, n_rows))
    if isinstance(result, pd.DataFrame):
        result = dict(result.items())
    elif isinstance(result, np.ndarray) and result.ndim == 2 and result.shape[1] > 1:
        result = dict(enumerate(result.T))
    if isinstance(result, dict):
        return {key: _as_column(column, name, n_rows) for key, column in result.items()}
    return _as_column(result, name, n_rows)


def _as_column(values: Any, name: str, n_rows: int) -> pd.Series:
    if np.ndim(values) == 0 or len(values) != n_rows:
        raise FormulaError(f"{name} must give one value for each of the {n_rows:,} rows.")
    if isinstance(values, pd.Series) and not values.index.is_monotonic_increasing:
        in_order = values.sort_index()
        values = in_order if in_order.index.equals(pd.RangeIndex(n_rows)) else values
    return as_series(values, name)


def _check_defined(column: pd.Series, expression: Expression, rows: CompleteRows) -> None:
    is_bad = ~np.isfinite(column.to_numpy()) if column.dtype.kind == "f" else pd.isna(column.array)
    if is_bad.any():
        at = int(np.argmax(is_bad))
        inputs = ", ".join(
            f"{name} = {tidy(rows.columns[name].iloc[at : at + 1].tolist()[0])!r}"
            for name in expression.variables
        )
        raise DataError(
            f"{expression.name} is infinite or undefined in {is_bad.sum():,} of the rows: it is "
            f"{column.iloc[at]} in {name_row(rows.index, at)}, where {inputs}. Change the "
            "transform, or drop those rows."
        )


def _describe_failure(expression: Expression, rows: CompleteRows, error: Exception) -> str:
    message = f"{expression.name} cannot be evaluated: {error} ({type(error).__name__})."
    for name in expression.variables:
        column = rows.columns[name]
        if not is_number(column) and name != expression.labelled:
            message += f" Note that {name!r} holds {column.iloc[0]!r} and the like, not numbers."
    return message
