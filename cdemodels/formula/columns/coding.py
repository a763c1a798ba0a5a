"""Make the columns of a sum of terms, the same way for the fitted rows and for new ones.

formulaic would copy every column into one matrix, where these may be views of the data.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, FormulaError
from cdemodels.formula.columns.size import Width, check_size
from cdemodels.formula.evaluation import ambiguity, reading
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import Coded, Value, columns_of, one_column, read_numbers
from cdemodels.formula.syntax.expression import (
    INTERCEPT,
    Expression,
    Product,
    name_of,
    variables_of,
)
from cdemodels.tables.labels import as_index, show
from cdemodels.tables.matching import find_categories


@dataclass(frozen=True)
class Operand:
    """The columns that one expression brings to a product.

    Attributes
    ----------
    indicated
        For dummies, the category that each column marks.
    contrasts
        For other contrasts, a row per category and a column per name.
    """

    expression: Expression
    names: tuple[str, ...]
    indicated: tuple[int, ...] | None = None
    contrasts: Array | None = None

    def columns(self, value: Value, codes: Array | None) -> list[Array]:
        if codes is not None and self.indicated is not None:
            return [np.equal(codes, category).view(np.int8) for category in self.indicated]
        if self.contrasts is not None:
            return [contrast[codes] for contrast in self.contrasts.T]
        parts = columns_of(value)
        if len(parts) != len(self.names):
            raise DataError(
                f"{self.expression.name} gave {len(self.names)} columns in the fit, but gives "
                f"{len(parts)} here. Compute them as columns before the fit."
            )
        return [read_numbers(part, self.expression.name) for part in parts]


class CodedColumns(NamedTuple):
    """Columns that are the same in any two rows with the same code."""

    span: slice
    codes: Array


@dataclass(frozen=True)
class Coding:
    """How a sum of terms becomes columns.

    Attributes
    ----------
    groups
        In each, every column of each operand is multiplied by every column of the others.
    categories
        The categories of each categorical expression.
    """

    groups: tuple[tuple[Operand, ...], ...]
    categories: dict[Expression, tuple[Any, ...]]
    term_columns: dict[str, tuple[str, ...]]
    products: tuple[Product, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for group in self.groups for name in _names(group))

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of(self.products)

    def columns(self, evaluate: Evaluator, coded: Mapping[Expression, Coded]) -> list[Array]:
        """Return the columns. Categories that are not `coded` yet are matched to the fit's."""
        codes = {part: column.codes for part, column in coded.items()}
        for part, known in self.categories.items():
            if part not in codes:
                column = one_column(evaluate(part), part.name)
                codes[part] = find_categories(column, as_index(known), part.name)
        columns = []
        for group in self.groups:
            if not group:
                columns.append(np.broadcast_to(1.0, len(evaluate.rows)))
                continue
            parts = [o.columns(evaluate(o.expression), codes.get(o.expression)) for o in group]
            for name, factors in zip(_names(group), _cross(parts), strict=True):
                columns.append(_multiply(factors, name))
        return columns

    def coded_columns(self, coded: Mapping[Expression, Coded]) -> tuple[CodedColumns, ...]:
        """The groups that have only categoricals, each with its combinations of categories."""
        found, first = [], 0
        for group in self.groups:
            span, parts = slice(first, first + len(_names(group))), [o.expression for o in group]
            if parts and all(part in coded for part in parts):
                codes = coded[parts[0]].codes
                for part in parts[1:]:
                    codes = codes * np.int32(len(self.categories[part])) + coded[part].codes
                found.append(CodedColumns(span, codes))
            first = span.stop
        return tuple(found)


def fit_coding(
    products: Sequence[Product], evaluate: Evaluator, notes: list[str], factor: str | None
) -> tuple[Coding, dict[Expression, Coded]]:
    """Find the coding of some terms on the fitted rows, and their categorical columns.

    `factor` is the name after the bar, or None for the fixed part.
    """
    values = {part: evaluate(part) for product in products for part in product}
    coded = {e: evaluate.categories(e) for e, v in values.items() if reading.is_categorical(v)}
    widths = {part: Width(len(columns_of(value)), False) for part, value in values.items()}
    widths |= {part: Width(len(column.categories), True) for part, column in coded.items()}
    check_size(products, widths, len(evaluate.rows), factor)

    def operand(part: Expression, reduced: bool) -> Operand:
        if part in coded:
            return _contrasts(part, coded[part], reduced)
        if isinstance(value := values[part], dict):
            return Operand(part, tuple(f"{part.name}[{key}]" for key in value))
        return Operand(part, (part.name,))

    groups: list[tuple[Operand, ...]] = []
    term_columns = {}
    for product, chosen in zip(products, choose_coding(products, coded), strict=True):
        added = [tuple(itertools.starmap(operand, group)) for group in chosen]
        groups += added
        term_columns[name_of(product)] = tuple(name for group in added for name in _names(group))
    for part, column in coded.items():
        notes += column.notes
        if any(o.expression == part and not o.names for group in groups for o in group):
            notes.append(
                f"{part.name!r} is constant, with only the category {column.categories[0]!r} in "
                "the rows used, and was dropped."
            )
    flags = [e for e, v in values.items() if isinstance(v, pd.Series) and v.dtype.kind == "b"]
    notes += ambiguity.on_booleans(products, flags, coded)
    categories = {part: column.categories for part, column in coded.items()}
    coding = Coding(tuple(groups), categories, term_columns, tuple(products))
    if twice := [name for name, count in Counter(coding.names).items() if count > 1]:
        raise FormulaError(
            f"Two columns of the model would be named {twice[0]!r}. Rename or remove one of them."
        )
    return coding, coded


def choose_coding(
    products: Sequence[Product], categorical: Collection[Expression]
) -> list[list[tuple[tuple[Expression, bool], ...]]]:
    """Say which categorical expressions give up a category, so that no column is redundant.

    formulaic decides this on made-up names, so that it never has to read R's spellings or the rows.

    Returns
    -------
    list
        For each product, its groups of columns; for each group, the expressions multiplied
        and whether each is reduced.
    """
    if not categorical:
        return [[tuple((part, False) for part in product)] for product in products]
    parts = dict.fromkeys(part for product in products for part in product)
    aliases = {part: f"{'c' if part in categorical else 'x'}{i}" for i, part in enumerate(parts)}
    meanings = {name: part for part, name in aliases.items()}
    terms = tuple(tuple(aliases[part] for part in product) for product in products)
    return [
        [tuple((meanings[f.factor.expr], f.reduced) for f in g.factors) for g in term.scoped_terms]
        for term in _structure(terms)
    ]


@lru_cache(maxsize=256)
def _structure(terms: tuple[tuple[str, ...], ...]) -> Any:
    """Return formulaic's plan for terms in the categories c0, c1, ... and numbers x0, x1, ..."""
    from formulaic import Formula

    kinds = {"c": pd.Categorical(["a", "b"]), "x": [0.0, 1.0]}
    rows = pd.DataFrame({name: kinds[name[0]] for term in terms for name in term})
    written = [":".join(term) or "1" for term in terms]
    formula: Any = Formula(written, _ordering="none")  # type: ignore[call-arg]
    return formula.get_model_matrix(rows, output="numpy", context={}).model_spec.structure


def _cross(parts: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """Cross some lists, the first varying fastest, as in formulaic and R."""
    return [combination[::-1] for combination in itertools.product(*reversed(parts))]


def _names(group: tuple[Operand, ...]) -> list[str]:
    return [":".join(names) or INTERCEPT for names in _cross([o.names for o in group])]


def _multiply(factors: tuple[Array, ...], name: str) -> Array:
    try:
        with np.errstate(over="raise", under="ignore"):
            return reduce(np.multiply, factors)
    except FloatingPointError as error:
        raise DataError(f"{name!r} is too large for a float. Rescale its columns.") from error


def _contrasts(expression: Expression, column: Coded, reduced: bool) -> Operand:
    name, categories = expression.name, list(column.categories)
    if column.contrasts is None or not reduced or len(categories) == 1:
        indicated = tuple(range(int(reduced), len(categories)))
        mark = "T." if reduced else ""
        names = tuple(f"{name}[{mark}{categories[i]}]" for i in indicated)
        return Operand(expression, names, indicated=indicated)

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = column.contrasts() if isinstance(column.contrasts, type) else column.contrasts
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(categories, reduced_rank=True).to_numpy(np.float64)
        fields = contrasts.get_coding_column_names(categories, reduced_rank=True)
        template = contrasts.get_factor_format(categories, reduced_rank=True)
    except Exception as error:
        raise FormulaError(
            f"The contrasts of {name} do not suit its categories ({show(categories)}): {error}"
        ) from error
    names = tuple(template.format(name=name, field=field) for field in fields)
    return Operand(expression, names, contrasts=matrix)
