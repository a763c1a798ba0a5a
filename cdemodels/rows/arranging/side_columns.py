"""Arranges the columns of the *side* formulas, ``zi=`` and ``dispersion=``, and precision weights.

They become sorted, orthonormal columns, and a family whose parameters depend on those.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels.families.base import Family
from cdemodels.families.varying.by_row import VaryingFamily
from cdemodels.families.varying.regressed import Predictor, Regressed
from cdemodels.families.zeros.inflated import ZeroInflated
from cdemodels.formula import INTERCEPT, Design, Side, Spec
from cdemodels.rows.arranging import ordering
from cdemodels.rows.arranging.conditioning import condition
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units

# An offset is a combination of the columns if no more than this is left of it, on a log scale.
_NO_OFFSET = 1e-12


@dataclass(frozen=True, eq=False)
class SidePart:
    """One of the family's parameters in the caller's terms. It holds no rows.

    Attributes
    ----------
    name
        "zi" or "dispersion".
    spec
        Its formula. Without one, it has an intercept alone.
    kept
        The positions of the formula's columns that are in the model.
    span
        Their coefficients, among the family's values.
    means, mean_offset
        The means of the kept columns and of the formula's offset, over the fitted rows.
    aliases
        Each dropped column as a combination of the kept ones, if any was dropped.
    """

    name: str
    spec: Spec | None
    kept: Array
    span: slice
    means: Array
    mean_offset: float
    aliases: Array | None = None

    @property
    def design_names(self) -> tuple[str, ...]:
        return (INTERCEPT,) if self.spec is None else self.spec.fixed.names

    @property
    def names(self) -> list[str]:
        return [self.design_names[position] for position in self.kept]

    @property
    def varies(self) -> bool:
        return self.spec is not None and bool(self.spec.variables or self.spec.offsets)


def with_side_formulas(
    family: Family, design: Design, rows: Rows, units: Units
) -> tuple[LocalProblem, Units, tuple[SidePart, ...]]:
    """The problem for the estimators. Any side formulas join the arranged rows and their units."""
    if not design.sides and design.var_weights is None:
        return LocalProblem(rows, family), units, ()
    assert isinstance(family, VaryingFamily)
    builder = _Builder(rows, design.weights)
    if "zi" in design.sides:
        builder.add("zi", design.sides["zi"], lambda rows: 0.0)
    if family.dispersion_name:
        scale, sign = -2 * math.log(units.scale), family.precision_sign
        precisions = design.var_weights

        def known(rows: slice) -> Array | float:
            return scale if precisions is None else scale + sign * np.log(precisions[rows])

        side, counted = design.sides.get("dispersion"), above_hurdle(family, design.response.values)
        if side is not None and counted is not None:
            side = replace(side, columns=estimable_columns(side.columns, side.spec, counted))
        builder.add("dispersion", side, known)
    size = builder.parts[-1].span.stop
    basis, origin = np.zeros((size, size)), np.zeros(size)
    for part, (own, absorbed) in zip(builder.parts, builder.to_caller, strict=True):
        basis[part.span, part.span], origin[part.span] = own, -own @ absorbed
    regressed = Regressed(family, tuple(builder.predictors), bool(design.sides))
    problem = LocalProblem(replace(rows, side=builder.sorted_side()), regressed)
    return problem, replace(units, value_basis=basis, value_origin=origin), tuple(builder.parts)


def known_dispersion(problem: LocalProblem, rows: slice | Array) -> Array | None:
    """What weights or an offset add to these rows' log dispersion, if its columns cannot."""
    family = problem.family
    if not (isinstance(family, Regressed) and family.dispersion_name):
        return None
    offset = family.predictors[-1].offset
    return None if offset is None else np.asarray(problem.rows.side)[offset, rows]


def above_hurdle(family: Family, y: Array) -> Array | None:
    """In a hurdle model, 1 for the rows that inform its counts' parameters and 0 for the zeros."""
    if not (isinstance(family, ZeroInflated) and family.is_hurdle):
        return None
    return np.greater(y, 0.5, out=large_zeros(len(y)))


def estimable_columns(columns: Sequence[Array], spec: Spec, counted: Array) -> tuple[Array, ...]:
    """With zeros in place of each column that is collinear among the counted rows."""
    if not columns:
        return ()
    kept = condition(columns, len(counted), counted, () in spec.fixed.products).kept
    zeros = np.broadcast_to(0.0, len(counted))
    return tuple(column if j in kept else zeros for j, column in enumerate(columns))


class _Builder:
    """Collects the side array, one parameter at a time.

    Whatever the columns can express of an offset moves into their coefficients. These are then
    near zero for a standardised response, whatever the scale of its weights.
    """

    def __init__(self, rows: Rows, frequencies: Array | None) -> None:
        self.rows, self.frequencies = rows, frequencies
        self.stored: list[Array] = []
        self.predictors: list[Predictor] = []
        self.parts: list[SidePart] = []
        self.to_caller: list[tuple[Array, Array]] = []

    def _mean(self, read: Callable[[slice], Any]) -> Any:
        return workers.row_mean("mean of side columns", read, self.rows.n_rows, self.frequencies)

    def _products(self, columns: Array, other: Array) -> Any:
        return self._mean(lambda rows: columns[:, rows] * other[rows])

    def _store(self, columns: Array) -> slice:
        self.stored += list(columns)
        return slice(len(self.stored) - len(columns), len(self.stored))

    def add(self, name: str, side: Side | None, known: Callable[[slice], Array | float]) -> None:
        """`known` gives what the rows add to the parameter, apart from the formula's own offset."""
        n_rows, kept, basis = self.rows.n_rows, np.zeros(1, np.intp), np.eye(1)
        columns, offset = np.broadcast_to(1.0, (1, n_rows)), large_zeros(n_rows)
        is_constant = side is None or side.spec.fixed.products == ((),)
        if side is not None and not side.columns:
            columns, kept, basis = columns[:0], kept[:0], np.eye(0)
        elif side is not None and not is_constant:
            has_intercept = () in side.spec.fixed.products
            found = condition(side.columns, n_rows, self.frequencies, has_intercept)
            columns, kept, basis = large_zeros((len(found.kept), n_rows)), found.kept, found.basis
            for rows in workers.row_spans(n_rows):
                columns[:, rows] = found.apply(side.columns, rows).T
        if side is not None and side.offset is not None:
            offset += side.offset
        first = self.parts[-1].span.stop if self.parts else 0
        span, spec = slice(first, first + len(kept)), None if side is None else side.spec
        means = np.ones(1) if is_constant else self._mean(lambda rows: columns[:, rows])
        typical = means @ np.linalg.inv(basis), float(self._mean(offset.__getitem__))
        given = () if side is None else side.columns
        dropped = [column for j, column in enumerate(given) if j not in kept]
        products = [self._products(columns, column) for column in dropped]
        aliases = basis @ np.transpose(products) if dropped else None
        self.parts.append(SidePart(name, spec, kept, span, *typical, aliases))

        for rows in workers.row_spans(n_rows):
            offset[rows] += known(rows)
        absorbed = self._products(columns, offset)
        for rows in workers.row_spans(n_rows):
            offset[rows] -= absorbed @ columns[:, rows]
        self.to_caller.append((basis, absorbed))
        place = None if is_constant else self._store(columns)
        is_left = np.abs(workers.extent("range of a side offset", offset)).max() > _NO_OFFSET
        at = self._store(offset[None]).start if is_left else None
        mean_offset = float(self._mean(offset.__getitem__))
        self.predictors.append(Predictor(span, place, at, means, mean_offset))

    def sorted_side(self) -> Array | None:
        if all(own.columns is None and own.offset is None for own in self.predictors):
            return None
        side = large_zeros((len(self.stored), self.rows.n_rows))
        for column, out in zip(self.stored, side, strict=True):
            ordering.place_rows(column[:, None], self.rows.destination, out)
        return side
