"""The fixed terms with an indicator for every category, which is the same under any coding."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product as cross
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.formula.columns.coding import Coding, Operand
from cdemodels.formula.syntax.expression import Expression, Product, name_of

# A product of numeric columns and of dummies, each as its expression and its position there.
_Monomial = frozenset[tuple[Expression, int]]


@dataclass(frozen=True)
class IndicatedTerm:
    """A term's columns for each combination of its categories.

    Attributes
    ----------
    columns
        Each as a combination of the design's columns. The first are those that R's treatment
        contrasts would keep, with the categories sorted.
    within
        The positions of the terms that contain it: they have its numbers, and more categoricals.
    """

    name: str
    columns: Array
    within: list[int]


def indicated_terms(coding: Coding, origins: Mapping[Expression, Array]) -> list[IndicatedTerm]:
    """Write each term's indicators in the design's own columns, whatever their contrasts.

    Numeric columns are measured from their `origins`, if the model has the terms that this needs.
    """
    present = list(map(set, coding.products))
    origins = {
        part: origin
        for part, origin in origins.items()
        if all(term - {part} in present or term == {part} for term in present)
    }
    widths = {o.expression: len(o.names) for group in coding.groups for o in group}
    design = [
        column
        for group in coding.groups
        for column in _expand(coding, {o.expression: _values(coding, o) for o in group}, {})
    ]
    indicators = []
    for term in coding.products:
        sizes = [len(coding.categories[e]) if e in coding.categories else widths[e] for e in term]
        operands = {e: np.eye(size) for e, size in zip(term, sizes, strict=True)}
        # Without an intercept, a term's own columns have nothing to take up the change.
        columns = _expand(coding, operands, origins if len(term) > 1 or set() in present else {})
        indicators.append([columns[j] for j in _treatment_first(coding, term, sizes)])

    everything = [column for columns in indicators for column in columns]
    known = dict.fromkeys(monomial for column in design + everything for monomial in column)
    given, wanted = (_matrix(columns, list(known)) for columns in (design, everything))
    lengths = np.linalg.norm(given, axis=0).clip(np.finfo(float).tiny)
    solved = np.linalg.lstsq(given / lengths, wanted, rcond=None)[0].round(13) / lengths[:, None]
    if not np.allclose(given @ solved, wanted, atol=1e-8):
        raise OptionError(
            "Some contrasts of the model do not tell all their categories apart, so its terms "
            "depend on the coding. Give k - 1 contrasts for k categories, or use wald_test_terms."
        )
    parts = np.split(solved, np.cumsum(list(map(len, indicators)))[:-1], axis=1)
    return [
        IndicatedTerm(name_of(term), columns, _containing(coding, term))
        for term, columns in zip(coding.products, parts, strict=True)
    ]


def _containing(coding: Coding, term: Product) -> list[int]:
    return [
        position
        for position, other in enumerate(coding.products)
        if set(term) < set(other) and set(other) - set(term) <= coding.categories.keys()
    ]


def _sorted_positions(categories: Sequence[Any]) -> list[int]:
    try:
        return sorted(range(len(categories)), key=categories.__getitem__)
    except TypeError:
        return sorted(range(len(categories)), key=lambda position: repr(categories[position]))


def _values(coding: Coding, operand: Operand) -> Array:
    """Its columns, with a row for each sorted category. Numeric columns stand for themselves."""
    categories = coding.categories.get(operand.expression)
    if categories is None:
        return np.eye(len(operand.names))
    values = operand.contrasts
    if values is None:
        values = np.eye(len(categories))[:, list(operand.indicated or ())]
    return values[_sorted_positions(categories)]


def _expand(
    coding: Coding, operands: dict[Expression, Array], origins: Mapping[Expression, Array]
) -> list[dict[_Monomial, float]]:
    """The columns of a product, the first operand varying fastest, as sums of monomials."""
    keys, matrices = [], []
    for part, values in reversed(operands.items()):
        own = [frozenset([(part, position)]) for position in range(len(values))]
        if part in coding.categories:
            # A function of the category is its first value, plus dummies times differences.
            own[0], values = frozenset(), np.vstack([values[:1], values[1:] - values[0]])
        elif part in origins:
            own, values = [frozenset(), *own], np.vstack([-origins[part], values])
        keys.append(own)
        matrices.append(values)
    monomials = [frozenset().union(*parts) for parts in cross(*keys)]
    matrix: Array = reduce(np.kron, [np.ones((1, 1)), *matrices])
    return [{monomials[i]: column[i] for i in np.flatnonzero(column)} for column in matrix.T]


def _matrix(columns: list[dict[_Monomial, float]], monomials: list[_Monomial]) -> Array:
    row_of = {monomial: i for i, monomial in enumerate(monomials)}
    matrix = np.zeros((len(monomials), len(columns)))
    for j, column in enumerate(columns):
        matrix[[row_of[monomial] for monomial in column], j] = list(column.values())
    return matrix


def _treatment_first(coding: Coding, term: Product, sizes: list[int]) -> Array:
    """R drops a categorical's first column from a term, if the model has that term without it."""
    present = [set(), *map(set, coding.products)]
    is_reduced = [part in coding.categories and set(term) - {part} in present for part in term]
    cells = np.indices(sizes).reshape(len(term), math.prod(sizes), order="F")
    is_dropped = (cells[np.flatnonzero(is_reduced)] == 0).any(axis=0)
    return np.argsort(is_dropped, kind="stable")
