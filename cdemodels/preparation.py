"""From a design whose family has read its response, to the rows and outline of a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from cdemodels._runtime.sharing import team
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.errors import DataError, warn
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.families.base import Family
from cdemodels.families.options import distribution_of
from cdemodels.families.ordinal import Ordinal
from cdemodels.families.response import require_variation
from cdemodels.formula import INTERCEPT, Design
from cdemodels.results.records import Outline, PreparedRows
from cdemodels.rows.arranging.arrange import arrange
from cdemodels.rows.arranging.side_columns import pose
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units
from cdemodels.tables.labels import show

# Entries of the design matrix below which arranging it is quicker on one thread.
_THREADED_FROM = 500_000


def check_design(design: Design, family: Family) -> None:
    require_variation(design.response)
    check_factors(design, family, len(design.response.values))


def check_factors(design: Design, family: Family, n_rows: int) -> None:
    is_known = "dispersion" in design.sides and not design.sides["dispersion"].columns
    for term in design.terms:
        if len(term.labels) == 1:
            raise DataError(
                f"The factor {term.factor!r} has only one level, {term.labels.tolist()[0]!r}, so "
                "its effect cannot be told from the intercept. Remove its term."
            )
        if len(term.labels) == n_rows and family.is_location_scale and not is_known:
            raise DataError(
                f"The factor {term.factor!r} has one row per level, so under the {family.name} "
                "family its effects cannot be told from the residuals. Remove its term."
            )


def prepare(design: Design, family: Family, source: Any, runs: Array | None = None) -> PreparedRows:
    """`source` is the caller's table. For `runs`, see `arrange`."""
    response = design.response
    is_small = len(response.values) * len(design.names) < _THREADED_FROM
    with using_threads(1 if is_small else None):
        family = _with_thresholds_held(family, design)
        distribution = distribution_of(family, "zi" in design.sides)
        rows, units = _arrange(distribution, design, runs)
        problem, units, sides = pose(distribution, design, rows, units)

    notes = design.notes
    if dropped := [name for j, name in enumerate(design.names) if j not in units.kept]:
        listed = ", ".join(map(repr, dropped))
        notes += (f"Dropped {listed}: constant, or collinear with earlier columns.",)
        warn(notes[-1])
    for part in sides:
        if lost := [name for name in part.design_names if name not in part.names]:
            notes += (f"Dropped {show(lost)} from {part.name}=: constant, or collinear.",)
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
        aliases=_aliases(rows, units, design) if dropped else None,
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


def _aliases(rows: Rows, units: Units, design: Design) -> Array:
    """Regress each dropped column on the kept ones, which are stored orthonormal."""
    sizes, solved = np.linalg.norm(np.linalg.inv(units.basis), axis=0), []
    column = large_zeros(rows.n_rows)

    def products(span: slice) -> Array:
        weighted = column[span] * (1.0 if rows.weights is None else rows.weights[span])
        # Thresholds leave the intercept out of the stored columns.
        intercept = [weighted.sum()] * (len(sizes) - rows.n_columns)
        return np.hstack([intercept, rows.column_totals(weighted, span), weighted @ column[span]])

    for j in np.setdiff1d(range(len(design.columns)), units.kept):
        for span in team.row_spans(rows.n_rows):
            column[rows.destination[span]] = design.columns[j][span]
        means = team.over_rows(products, rows.n_rows) / rows.total_weight
        own = units.basis @ means[:-1]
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
