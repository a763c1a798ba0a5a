"""From a design whose family has read its response, to the rows and outline of a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import DataError, warn
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.families.base import Family
from cdemodels.families.options import distribution_of
from cdemodels.families.ordinal import Ordinal
from cdemodels.formula import INTERCEPT, Design
from cdemodels.results.records import Outline, PreparedRows
from cdemodels.rows.arranging.arrange import arrange
from cdemodels.rows.arranging.side_columns import (
    above_hurdle,
    estimable_columns,
    known_dispersion,
    with_side_formulas,
)
from cdemodels.rows.arranging.variation import require_variation
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units
from cdemodels.tables.labels import show

# Entries of the design matrix below which arranging it is quicker on one thread.
_THREADED_FROM = 500_000
_HURDLE_CURE = (
    "A hurdle model estimates its formula from those counts alone. If a category has only zeros, "
    "its variable must be in zi= for the model to predict them."
)


def check_design(design: Design, family: Family) -> None:
    require_variation(design.response)
    check_factors(design, family, len(design.response.values))


def check_factors(design: Design, family: Family, n_rows: int) -> None:
    for term in design.terms:
        if len(term.labels) == 1:
            raise DataError(
                f"The factor {term.factor!r} has only one level, {term.labels.tolist()[0]!r}, so "
                "its effect cannot be told from the intercept. Remove its term."
            )
    side = design.sides.get("dispersion")
    is_known = side is not None and (side.offset is not None or not side.columns)
    if design.var_weights is None and not is_known:
        _require_replication(design, family, n_rows)


def _require_replication(design: Design, family: Family, n_rows: int) -> None:
    """An intercept for each row is confounded with the residual, unless precisions are known."""
    for term in design.terms if family.is_location_scale else ():
        if len(term.labels) == n_rows and any(z is None for z in term.multipliers):
            raise DataError(
                f"The factor {term.factor!r} has one row per level, so under the {family.name} "
                "family its effects cannot be told from the residuals. Remove its term, or if the "
                "rows differ in precision, give their unequal weights as var_weights=."
            )


def prepare(design: Design, family: Family, source: Any, runs: Array | None = None) -> PreparedRows:
    """`source` is the caller's table. For `runs`, see `arrange`."""
    response = design.response
    is_small = len(response.values) * len(design.names) < _THREADED_FROM
    with using_threads(1 if is_small else None):
        family = _with_thresholds_held(family, design)
        distribution = distribution_of(family, "zi" in design.sides)
        counted, estimable = above_hurdle(distribution, response.values), design
        if counted is not None:
            columns = estimable_columns(design.columns, design.spec, counted)
            estimable = replace(design, columns=columns)
        rows, units = _arrange(distribution, estimable, runs)
        problem, units, sides = with_side_formulas(distribution, design, rows, units)
    if sides and len(sides[-1].kept) and known_dispersion(problem, slice(0)) is None:
        _require_replication(design, family, rows.total_rows)

    notes, among = design.notes, "" if counted is None else " among the counts above zero"
    if dropped := [name for j, name in enumerate(design.names) if j not in units.kept]:
        listed = ", ".join(map(repr, dropped))
        note = f"Dropped {listed}: constant, or collinear with earlier columns{among}."
        notes += (note if counted is None else f"{note} {_HURDLE_CURE}",)
        warn(notes[-1])
    for part in sides:
        if lost := [name for name in part.design_names if name not in part.names]:
            where = "" if part.name == "zi" else among
            notes += (f"Dropped {show(lost)} from {part.name}=: constant, or collinear{where}.",)
            warn(notes[-1])
    outline = Outline(
        spec=design.spec,
        family=family,
        units=units,
        layout=rows.layout,
        levels={term.factor: term.labels for term in design.terms},
        effect_names={term.factor: term.columns for term in design.terms},
        endog_names=response.name,
        categories=response.categories if family.kind in ("binary", "ordinal") else None,
        design_names=list(design.names),
        nobs=int(rows.nobs) if rows.nobs.is_integer() else rows.nobs,
        df_model=rows.n_columns - rows.has_intercept,
        notes=notes,
        aliases=_aliases(rows, units, design, counted is not None) if dropped else None,
        sides=sides,
    )
    exact = large_zeros(rows.n_rows) if family.is_location_scale else None
    if exact is not None:
        exact[:] = response.values
    is_intercept = [[z is None for z in term.multipliers] for term in design.terms]
    labels = design.index, design.input_index, design.kept
    return PreparedRows(outline, problem, *labels, is_intercept, exact, source)


def _arrange(family: Family, design: Design, runs: Array | None) -> tuple[Rows, Units]:
    intercept = design.names[:1] == (INTERCEPT,) and design.columns[0].strides == (0,)
    fixed, others = (design.columns, design.coded, intercept), (design.weights, design.offset)
    return arrange(family, design.response, *fixed, design.terms, *others, runs)


def _aliases(rows: Rows, units: Units, design: Design, is_hurdle: bool) -> Array:
    """Regress each dropped column on the kept ones, over the rows that inform their estimates."""
    sizes, solved = np.linalg.norm(np.linalg.inv(units.basis), axis=0), []
    column, weights = large_zeros(rows.n_rows), rows.weights
    if is_hurdle:
        weights = np.greater(rows.y, 0.5, out=large_zeros(rows.n_rows))
        weights *= 1.0 if rows.weights is None else rows.weights

    def mean_products(read: Callable[[slice], Array]) -> Array:
        """Of a column with each stored one, and with itself."""

        def products(span: slice) -> Array:
            values = read(span)
            weighted = values * (1.0 if weights is None else weights[span])
            # Thresholds leave the intercept out of the stored columns.
            intercept = [weighted.sum()] * (len(sizes) - rows.n_columns)
            return np.hstack([intercept, rows.column_totals(weighted, span), weighted @ values])

        return rows.total(products) / rows.total_weight

    to_kept = units.basis
    if is_hurdle and rows.n_columns:
        # The stored columns are orthonormal only over all the rows.
        axes = np.eye(rows.n_columns)
        gram = [mean_products(partial(rows.columns_times, axis))[:-1] for axis in axes]
        to_kept = units.basis @ np.linalg.inv(gram)
    for j in np.setdiff1d(range(len(design.columns)), units.kept):
        for span in rows.spans:
            column[rows.destination[span]] = design.columns[j][span]
        means = mean_products(column.__getitem__)
        own = to_kept @ means[:-1]
        solved.append(own * (np.abs(own) * sizes > tuning.NEGLIGIBLE * np.sqrt(means[-1])))
    return np.column_stack(solved)


def _with_thresholds_held(family: Family, design: Design) -> Family:
    """Resolve ``thresholds="fixed"`` to those of the model without effects."""
    if not (isinstance(family, Ordinal) and family.thresholds == "fixed"):
        return family
    free = replace(family, thresholds=None)
    rows, units = _arrange(free, replace(design, terms=()), None)
    plain = fit_given_effects(LocalProblem(rows, free), rows.start(free), None)
    return replace(family, thresholds=units.values(free, plain.coefficients).tolist())
