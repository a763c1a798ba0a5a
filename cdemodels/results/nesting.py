"""Whether one model is a special case of another, judged from their columns and factors."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.solve.term_space import TermSpace, term_space
from cdemodels.families.varying.regressed import Predictor, Regressed
from cdemodels.results.distant import needs_rows
from cdemodels.results.records import AbsentRows, Fit, PreparedRows
from cdemodels.results.sketches import Sketcher, Span

# The relative error of a sketch that is rebuilt from the estimators' coordinates.
_ROUNDING = 1e-10
# Two covariances are the same if they differ by less than this share.
_SAME_COVARIANCE = 1e-5


class TermSketch(NamedTuple):
    """A covariance term: a hash of its factor's grouping of the rows, and its multipliers' span."""

    partition: int
    multipliers: Span
    space: TermSpace

    def contains(self, other: "TermSketch") -> bool:
        return self.partition == other.partition and self.multipliers.contains(other.multipliers)

    def allows(self, others: list["TermSketch"]) -> bool:
        """Whether its structure can give the covariance that these blocks of its span add up to."""
        total = np.zeros_like(self.space.basis)
        for other in others:
            mixing = self.multipliers.coefficients(other.multipliers)
            if mixing is None:
                return False
            total += mixing @ other.space.covariance(other.space.typical()) @ mixing.T
        nearest = self.space.covariance(self.space.parameters(total))
        return not others or np.abs(nearest - total).max() <= _SAME_COVARIANCE * total.max()


class GroupModel(NamedTuple):
    """The shape of a mixture's points for one factor, and the columns that inform its groups.

    `shape` ends in a further 1 if levels vary within the groups.
    """

    shape: tuple[int, ...]
    columns: Span


class SideModel(NamedTuple):
    """The columns of "zi" or "dispersion", and its fitted values, which include any offset."""

    columns: Span
    values: Array


@dataclass(frozen=True)
class Structure:
    """A fit's predictors as sketches (see `sketches`), so that it holds no rows.

    Attributes
    ----------
    identity
        Equal for fits whose rows can be matched up.
    family
        Equal for fits with the same distribution and link.
    fixed
        The fixed columns, with a constant where thresholds stand in for the intercept.
    """

    identity: int
    family: str
    constant: Array
    fixed: Span
    offset: Array
    blocks: list[TermSketch]
    groups: dict[str, GroupModel]
    sides: dict[str, SideModel]

    @property
    def depth(self) -> int:
        return len(self.constant)

    def contains(self, small: "Structure") -> bool:
        """Whether some value of this model's parameters gives each distribution of `small`."""
        return (
            self.family == small.family
            and self._has_groups(small.groups)
            and self._has_blocks(small.blocks)
            and self.fixed.contains(small.fixed)
            and self._reaches(self.fixed, self.offset, small.offset)
            and self._has_sides(small)
        )

    def _reaches(self, span: Span, own: Array, other: Array) -> bool:
        """Whether two columns differ by a combination of the span's."""
        depth = min(len(own), len(other))
        size = np.abs(own).max() + np.abs(self.constant).max()
        return span.holds(other[:depth] - own[:depth], _ROUNDING * size)

    def _has_sides(self, small: "Structure") -> bool:
        if "zi" in self.sides and "zi" not in small.sides:
            # No zero inflation is the limit of a constant one. Slopes would then have no meaning.
            columns = self.sides["zi"].columns
            if columns.width != 1 or not columns.holds(self.constant):
                return False
        return all(
            (own := self.sides.get(name)) is not None
            and own.columns.contains(other.columns)
            and self._reaches(own.columns, own.values, other.values)
            for name, other in small.sides.items()
        )

    def _has_groups(self, groups: dict[str, GroupModel]) -> bool:
        """Fewer groups are a special case too, but not one for which a test holds."""
        return self.groups.keys() == groups.keys() and all(
            own.shape == groups[name].shape and own.columns.contains(groups[name].columns)
            for name, own in self.groups.items()
        )

    def _has_blocks(self, others: list[TermSketch]) -> bool:
        """An unstructured block takes any in its span. A structured one takes only what fits."""
        for own in sorted(self.blocks, key=lambda own: not own.space.structure.is_unstructured):
            within = [other for other in others if own.contains(other)]
            if own.space.structure.is_unstructured or own.allows(within):
                others = [other for other in others if not own.contains(other)]
        return not others


def widest_span(fit: Fit) -> int:
    outline = fit.outline
    parts: list[Any] = [outline.units, *outline.sides, *outline.membership]
    return max([len(part.kept) for part in parts] + [f.width for f in outline.layout.factors])


@needs_rows
def structure_of(fit: Fit, prepared: PreparedRows, depth: int) -> Structure:
    """Sketch a fit with this many sums a column, or return the sketches that it was saved with."""
    if isinstance(prepared, AbsentRows):
        return prepared.structure
    sketcher, rows, family = Sketcher(prepared, depth), prepared.problem.rows, fit.family
    constant, fixed = sketcher.of_one(lambda _: 1.0), sketcher.of_fixed_part()
    has_fixed_thresholds = family.kind == "ordinal" and not family.has_thresholds
    held = [float(v) for v in family.describe(fit.family_values).values() if has_fixed_thresholds]
    blocks, groups = [], {}
    for k, (name, factor) in enumerate(zip(fit.outline.levels, rows.layout.factors, strict=True)):
        partition, multipliers = sketcher.partition(k), constant[:, None]
        if rows.multipliers is not None:
            multipliers = sketcher.of(partial(rows.multipliers_of, k))
        for term in factor.terms:
            span = Span.of(multipliers[:, term.columns])
            blocks.append(TermSketch(partition, span, term_space(k, factor, term)))
        if fit.estimate.groups:
            found = fit.estimate.groups[k]
            traits = sketcher.of(partial(_by_row, found.columns[1:], rows.codes(k)))
            shape = found.points.shape + (1,) * (found.root is not None)
            groups[name] = GroupModel(shape, Span.of(np.c_[constant, traits]))
    offset = 0 * constant if rows.offset is None else sketcher.of_one(rows.offset.__getitem__)
    return Structure(
        sketcher.identity,
        f"{type(family).__name__} {family.link} {held}",
        constant,
        Span.of(np.column_stack([constant, fixed]) if family.has_thresholds else fixed),
        offset * fit.outline.units.scale,
        blocks,
        groups,
        _sides(fit, prepared, sketcher, constant),
    )


def _by_row(by_level: Array, codes: Array, rows: slice) -> Array:
    return np.array([own[codes[rows]] for own in by_level])


def _by_span(columns: Array, rows: slice) -> Array:
    return columns[:, rows]


def _sides(
    fit: Fit, prepared: PreparedRows, sketcher: Sketcher, constant: Array
) -> dict[str, SideModel]:
    family, side, only_constant = prepared.problem.family, sketcher.rows.side, constant[:, None]
    if not isinstance(family, Regressed):
        plain = SideModel(Span.of(only_constant), 0 * constant)
        return {"dispersion": plain} if fit.family.dispersion_name else {}
    sides, internal = {}, fit.estimate.state.coefficients[sketcher.rows.n_columns :]

    def values(own: Predictor, rows: slice) -> Any:
        found = own.at(internal, None if side is None else side[:, rows])
        return found + 2 * math.log(fit.outline.units.scale)

    for part, own in zip(fit.outline.sides, family.predictors, strict=True):
        columns = only_constant[:, : len(part.kept)]
        if own.columns is not None and side is not None:
            columns = sketcher.of(partial(_by_span, side[own.columns]))
        sides[part.name] = SideModel(Span.of(columns), sketcher.of_one(partial(values, own)))
    return sides


def have_same_columns(fits: list[Fit], structures: list[Structure]) -> bool:
    """Whether the fits have the very same columns and offset, with the columns in any order."""
    (first, *others), depth = fits, min(len(own.fixed.basis) for own in structures)
    names = first.outline.exog_names
    if len({own.identity for own in structures}) > 1:
        return False
    if any(set(fit.outline.exog_names) != set(names) for fit in others):
        return False

    def columns(fit: Fit, own: Structure) -> Array:
        exog = own.fixed.basis[:depth] @ np.linalg.inv(fit.outline.units.basis)
        order = list(map(fit.outline.exog_names.index, names))
        return np.column_stack([exog[:, order], own.offset[:depth]])

    ours, *theirs = map(columns, fits, structures)
    return bool((np.abs(ours - np.array(theirs)) <= _ROUNDING * np.abs(ours).max(axis=0)).all())
