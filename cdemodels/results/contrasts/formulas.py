"""A fit's stored formulas: their columns at any values, and which combinations can be estimated.

Means and marginal effects are contrasts of predictions at chosen values of the user's variables.
Those values reach the columns in two steps: `Spec.values_at` runs the expressions, and
`columns_at` multiplies them out. In between, a category can be replaced by a mix of categories.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.formula import Spec
from cdemodels.formula.columns.coding import Coding, Operand
from cdemodels.formula.syntax.expression import Expression, Product
from cdemodels.results.records import Outline
from cdemodels.rows.arranging.side_columns import SidePart

Group = tuple[Operand, ...]
Values = dict[Expression, Array]


def groups_of(coding: Coding) -> Iterator[tuple[Group, slice]]:
    """Each product of operands, and where its columns stand."""
    first = 0
    for group in coding.groups:
        width = int(np.prod([len(operand.names) for operand in group]))
        yield group, slice(first, first + width)
        first += width


def parts_of(groups: Iterable[Group]) -> Product:
    return tuple(dict.fromkeys(operand.expression for group in groups for operand in group))


def columns_at(group: Group, values: Mapping[Expression, Array]) -> Array:
    """A group's columns. A value with one row stands for all the rows."""
    columns = np.ones((1, 1))
    for operand in group:
        own = values[operand.expression]
        if operand.indicated is not None:
            own = own[:, list(operand.indicated)]
        elif operand.contrasts is not None:
            own = own @ operand.contrasts
        crossed = own[:, :, None] * columns[:, None]
        columns = crossed.reshape(len(crossed), -1)
    return columns


@dataclass(frozen=True, eq=False)
class Formula:
    """The fixed part of the main formula or of a side formula. The fields are as in `Outline`."""

    spec: Spec
    kept: Array
    aliases: Array | None
    basis: Array

    @classmethod
    def of(cls, outline: Outline, side: SidePart | None = None) -> "Formula":
        if side is None:
            return cls(outline.spec, outline.units.kept, outline.aliases, outline.units.basis)
        assert side.spec is not None
        basis = np.asarray(outline.units.value_basis)[side.span, side.span]
        return cls(side.spec, side.kept, side.aliases, basis)

    @property
    def has_dropped_columns(self) -> bool:
        return len(self.kept) < len(self.spec.fixed.names)

    @cached_property
    def _sizes(self) -> Array:
        """The root mean square of each kept column."""
        return np.linalg.norm(np.linalg.inv(self.basis), axis=0)

    @cached_property
    def design_in_kept(self) -> Array:
        """Each column of the design as a combination of the kept ones, on the fitted rows."""
        size = len(self.spec.fixed.names)
        matrix = np.eye(size)[self.kept]
        if self.has_dropped_columns:
            if self.aliases is None:
                raise OptionError(
                    "This fit dropped collinear columns, and was stored by a version that did not "
                    "record how they depend on the others. Fit the model again from its data."
                )
            shares = np.abs(self.aliases) * self._sizes[:, None]
            is_real = shares > tuning.NEGLIGIBLE * shares.max(axis=0, initial=0.0)
            matrix[:, np.setdiff1d(range(size), self.kept)] = self.aliases * is_real
        return matrix

    def in_kept_columns(self, combinations: Array) -> Array:
        """Rewrite combinations of the design's columns. What cancels becomes exactly zero."""
        matrix = self.design_in_kept
        rewritten, sizes = matrix @ combinations, np.abs(matrix) @ np.abs(combinations)
        return np.where(np.abs(rewritten) > tuning.ALIASED * sizes, rewritten, 0.0)

    def sketch(self, combinations: Array) -> Array:
        """Short columns whose products are the mean products of these over the fitted rows."""
        return np.linalg.solve(self.basis, self.in_kept_columns(combinations))

    def are_estimable(self, rows: Array) -> Array:
        """Whether each row's dropped columns follow from its kept ones as they do in the data."""
        matrix, kept = self.design_in_kept, rows[:, self.kept]
        sizes = (np.abs(kept) + self._sizes) @ np.abs(matrix) + np.abs(rows).max(0, initial=0.0)
        return np.all(np.abs(rows - kept @ matrix) <= tuning.ALIASED * sizes, axis=1)
