"""What a fit remembers of its formula and data, in order to read new rows the same way."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, OptionError, suggest
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.coding import Coding
from cdemodels.formula.columns.grouping import Grouping, Term
from cdemodels.formula.columns.variables import Variable
from cdemodels.formula.evaluation.context import Snapshot
from cdemodels.formula.evaluation.evaluate import Evaluator, Learnt
from cdemodels.formula.evaluation.reading import columns_of, one_column, read_numbers
from cdemodels.formula.fitted_rows import read_precisions
from cdemodels.formula.syntax.expression import Expression, Product, name_of, variables_of
from cdemodels.tables.gaps import MISSING, complete_rows
from cdemodels.tables.labels import as_index
from cdemodels.tables.matching import UNSEEN, find_categories
from cdemodels.tables.table import Table

OFFSET_KEY, TRIALS_KEY, PRECISIONS_KEY = "offset=", "trials=", "var_weights="

_OnCompleteRows = Callable[[Iterable[str]], Evaluator]


@dataclass(frozen=True)
class NewRows:
    """New data, one row per input row, with NaN wherever a covariate or offset is missing.

    Attributes
    ----------
    exog
        float64, with the columns of `Design.names`.
    terms
        As in the `Design`, with the fitted labels; empty when effects were not asked for.
    unseen
        For each factor with UNSEEN codes, the first few of those labels.
    """

    index: pd.Index
    exog: Array
    offset: Array | None
    terms: tuple[Term, ...]
    unseen: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Spec:
    """The recipe for making a fit's columns from new data. It holds no rows, and can be pickled.

    Attributes
    ----------
    formula
        None for a model given as arrays.
    offsets
        The formula's ``offset()`` terms.
    offset_argument
        The column named by the ``offset`` argument; `OFFSET_KEY` if that was an array.
    learnt
        What each expression computed from the fitted rows, such as a spline's knots.
    context
        The caller's functions and variables that the formula uses.
    trials_argument, precisions_argument
        Like `offset_argument`, for a proportion's trials and for ``var_weights``.
    """

    formula: str | None
    fixed: Coding = field(repr=False)
    groupings: tuple[Grouping, ...] = field(repr=False)
    offsets: tuple[Expression, ...] = field(repr=False)
    offset_argument: str | None = field(repr=False)
    described: dict[str, Variable] = field(repr=False)
    learnt: dict[Expression, Learnt] = field(repr=False)
    context: Snapshot = field(repr=False)
    layout: ArrayLayout | None = field(repr=False)
    trials_argument: str | None = field(default=None, repr=False, kw_only=True)
    precisions_argument: str | None = field(default=None, repr=False, kw_only=True)

    @property
    def term_columns(self) -> dict[str, tuple[str, ...]]:
        """The names of the columns of each fixed term, ``Intercept`` included."""
        return dict(self.fixed.term_columns)

    @property
    def variables(self) -> tuple[str, ...]:
        """The data columns that the fixed part uses."""
        return self.fixed.variables

    @property
    def codings(self) -> list[Coding]:
        """That of the fixed part, and then those of the random terms."""
        return [self.fixed, *(own for grouping in self.groupings for own in grouping.codings)]

    @property
    def categories(self) -> dict[Expression, tuple[Any, ...]]:
        """The categories of each categorical expression, in the fixed part or a random slope."""
        return {part: known for own in self.codings for part, known in own.categories.items()}

    @property
    def all_offsets(self) -> Product:
        """The formula's offsets, and the ``offset`` argument as a column."""
        name = self.offset_argument
        return self.offsets if name is None else (*self.offsets, Expression.of_column(name))

    def columns_read(self, effects: bool) -> set[str]:
        """The names of all the columns that may be read from new rows."""
        products = [*self.fixed.products, self.offsets]
        for grouping in self.groupings if effects else ():
            products += [grouping.parts, *(p for own in grouping.codings for p in own.products)]
        named = {self.offset_argument, self.precisions_argument}
        return {*variables_of(products), *(name for name in named if name is not None)}

    def replay(
        self, data: Any, *, effects: bool = True, offset: Any = None, groups: Any = None
    ) -> NewRows:
        """Read new rows as the fitted ones were read.

        Parameters
        ----------
        data
            A table of any kind that can be fitted; for one row also a Series or a dict of
            scalars. For a model given as arrays, the new `exog`.
        effects
            Whether to read the factors and slopes.
        offset
            A column name, array or number, in place of the fit's ``offset`` argument. It is
            needed if that was an array.
        groups
            The new `groups` of a model given as arrays.

        Returns
        -------
        NewRows

        Examples
        --------
        >>> from cdemodels.formula import build_design
        >>> data = {"y": [1, 2, 4], "x": [1, 2, 3], "g": [7, 7, 8]}
        >>> new = build_design("y ~ scale(x) + (1|g)", data).spec.replay({"x": 4, "g": "8"})
        >>> new.exog, new.terms[0].codes.tolist()
        (array([[1., 2.]]), [1])
        """
        table = self._table(data, groups, effects)
        on_complete_rows = self._evaluators(table)
        exog = _matrix(self.fixed, on_complete_rows)
        total_offset = self._offset(table, offset, on_complete_rows)
        terms, unseen = [], {}
        for grouping in self.groupings if effects else ():
            for name in variables_of([grouping.parts]):
                if name not in table:
                    raise DataError(
                        f"{table.describe_absent(name)} To predict for a typical level, without "
                        "the factors, pass effects=False."
                    )
            evaluate = on_complete_rows(variables_of([grouping.parts]))
            codes, labels = grouping.find_levels(evaluate)
            columns = _multipliers(grouping, on_complete_rows)
            terms.append(grouping.term(evaluate.rows.expand(codes, MISSING), columns))
            if labels:
                unseen[grouping.name] = labels
        return NewRows(table.index, exog, total_offset, tuple(terms), unseen)

    def unknown_levels(self, data: Any, groups: Any = None) -> tuple[Term, ...]:
        """The terms of new rows whose levels are not known. Only the slopes' columns are read."""
        table = self._table(data, groups, False)
        on_complete_rows, codes = self._evaluators(table), np.full(table.n_rows, UNSEEN, np.int32)
        return tuple(own.term(codes, _multipliers(own, on_complete_rows)) for own in self.groupings)

    def own_levels(self, data: Any, groups: Any = None) -> list[Array]:
        """Number each factor's levels in new rows, whether the fit saw them or not."""
        on_complete_rows, found = self._evaluators(self._table(data, groups, True)), []
        for grouping in self.groupings:
            evaluate = on_complete_rows(variables_of([grouping.parts]))
            found.append(evaluate.rows.expand(grouping.number_levels(evaluate), MISSING))
        return found

    def precisions(self, data: Any) -> Array | None:
        """The precision weights of new rows, if they have the column that the fit was given."""
        name = self.precisions_argument
        if name is None or name not in (table := self._table(data, None, False)):
            return None
        rows = complete_rows(table, [name])[0]
        return rows.expand(read_precisions(rows, name) if len(rows) else np.empty(0), np.nan)

    def grid(self, name: str, n: int = 100) -> tuple[Array, Array]:
        """Vary one variable, and hold the others at their mean or commonest category.

        Parameters
        ----------
        name
            A variable of the fixed part, or a term of one variable.
        n
            The number of equally spaced points in a numeric range.

        Returns
        -------
        values : ndarray
            Numbers over the fitted range, or the categories as objects.
        exog : ndarray
            One row of the design for each value.

        Examples
        --------
        >>> from cdemodels.formula import build_design
        >>> data = {"y": [1, 2, 4], "x": [1, 2, 3], "z": [0, 0, 6]}
        >>> values, exog = build_design("y ~ I(x^2) + z", data).spec.grid("x", n=2)
        >>> exog
        array([[1., 1., 2.],
               [1., 9., 2.]])
        """
        if not isinstance(n, int | np.integer) or n < 2:
            raise OptionError(f"n must be a whole number of at least 2, not {n!r}.")
        variable = self.variable_of(name)
        values = self.described[variable].grid(n)
        columns = {key: [other.typical] * len(values) for key, other in self.described.items()}
        return values, _matrix(self.fixed, self._evaluators(Table({**columns, variable: values})))

    def values_at(self, parts: Product, columns: Mapping[str, Any]) -> dict[Expression, Array]:
        """Each expression's numbers at these values of its variables, as rows by columns.

        A categorical one has an indicator for each of its categories.
        """
        evaluate = self._evaluators(Table(columns))(variables_of([parts]))
        categories, found = self.categories, {}
        for part in parts:
            if part in categories:
                known = as_index(categories[part])
                codes = find_categories(one_column(evaluate(part), part.name), known, part.name)
                found[part] = np.equal(codes[:, None], np.arange(len(known))).astype(float)
            else:
                numbers = [read_numbers(own, part.name) for own in columns_of(evaluate(part))]
                found[part] = np.column_stack(numbers)
        return found

    def is_condition(self, part: Expression) -> bool:
        """Whether an expression of the fixed part is true or false, as ``I(age > 40)`` is."""
        row = Table({name: [self.described[name].typical] for name in part.variables})
        value = self._evaluators(row)(part.variables)(part)
        return isinstance(value, pd.Series) and value.dtype.kind == "b"

    def variable_of(self, name: str) -> str:
        """Return the data column behind a fixed term of one variable, or that column itself."""
        if name in self.described:
            return name
        terms = {name_of(p): variables_of([p]) for p in self.fixed.products if p}
        for term, variables in terms.items():
            if not is_spelling_of(name, term):
                continue
            if len(variables) == 1:
                return variables[0]
            raise OptionError(f"The term {term!r} has several variables. Name one of {variables}.")
        raise OptionError(
            f"{name!r} is not a variable or term of the fixed part."
            f"{suggest(name, [*self.described, *terms])} Its variables are {self.variables}."
        )

    def _table(self, data: Any, groups: Any, effects: bool) -> Table:
        if self.layout is not None:
            return self.layout.table(data, groups, effects)
        if groups is not None:
            raise OptionError("groups= is for models given as arrays. Put the factors in the data.")
        if isinstance(data, pd.Series):
            if data.name in self.variables and data.name not in data.index:
                return Table(data.to_frame())
            index = pd.Index([0 if data.name is None else data.name])
            data = {key: pd.Series([value], index) for key, value in data.items()}
        elif isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            data = pd.DataFrame(data, dtype=object)
        return Table(data)

    def _evaluators(self, table: Table) -> _OnCompleteRows:
        context = self.context.restore()
        return lambda names: Evaluator(complete_rows(table, names)[0], context, self.learnt)

    def _offset(self, table: Table, given: Any, on_complete_rows: _OnCompleteRows) -> Array | None:
        if given is None and self.offset_argument == OFFSET_KEY:
            raise DataError(
                "The fit's offset was an array, so the new rows need their own: pass offset=. "
                "An offset given as a column name or as offset() is found by itself."
            )
        if given is not None and self.offsets and self.offset_argument is None:
            raise OptionError(
                "The formula's offset() is computed from the new data. Leave out offset=, and "
                "change that column instead."
            )
        column = self.offset_argument if given is None else table.argument(OFFSET_KEY, given)
        parts = self.offsets if column is None else (*self.offsets, Expression.of_column(column))
        if not parts:
            return None
        evaluate = on_complete_rows(variables_of([parts]))
        total = np.zeros(len(evaluate.rows))
        for part in parts if len(total) else ():
            total += read_numbers(evaluate(part), part.name)
        return evaluate.rows.expand(total, np.nan)


def is_spelling_of(name: object, term: str) -> bool:
    return _squeeze(name) == _squeeze(term)


def _squeeze(name: object) -> str:
    return "".join(str(name).split()).replace('"', "'").replace("**", "^")


def _multipliers(grouping: Grouping, on_complete_rows: _OnCompleteRows) -> list[Array]:
    return [column for block in grouping.codings for column in _matrix(block, on_complete_rows).T]


def _matrix(coding: Coding, on_complete_rows: _OnCompleteRows) -> Array:
    evaluate = on_complete_rows(coding.variables)
    matrix = np.empty((len(evaluate.rows), len(coding.names)), order="F")
    for j, column in enumerate(coding.columns(evaluate, {}) if len(matrix) else ()):
        matrix[:, j] = column
    return evaluate.rows.expand(matrix, np.nan)
