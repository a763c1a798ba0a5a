"""Another response for rows that are already prepared."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.families.response import Response
from cdemodels.families.varying.regressed import Regressed
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.formula.extras import successes_of
from cdemodels.results.records import PreparedRows
from cdemodels.rows.arranging.variation import require_variation
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.layout import Layout
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.labels import show
from cdemodels.tables.table import check_aligned, split_columns


def read_response(prepared: PreparedRows, y: Any) -> Array:
    """As the family sees it. `y` may be for the rows in use, or for all the input rows."""
    columns = split_columns(y, "y")
    if len(columns) != 1:
        raise DataError(
            f"y has {len(columns)} columns. Give one response, or for several use cde.fit_many. "
            "For cbind(successes, failures), give the successes."
        )
    values, name = as_series(columns[0][1], "y"), prepared.outline.endog_names
    is_whole = len(values) == prepared.n_input_rows
    if not is_whole and len(values) != len(prepared.index):
        raise DataError(
            f"y has {len(values):,} values, but the model uses {len(prepared.index):,} rows. Give "
            "one value for each."
        )
    check_aligned(y, prepared.input_index if is_whole else prepared.index, "y")
    values = values[prepared.is_kept] if is_whole else values
    if values.isna().any():
        raise DataError(
            f"y is missing in {values.isna().sum():,} rows, and a refit keeps the model's rows. "
            "Use cde.fit or cde.fit_many, which leave such rows out."
        )
    return family_values(prepared, values, name)


def family_values(prepared: PreparedRows, values: pd.Series, name: str, rows: Any = ...) -> Array:
    """Check a response at these rows. Labels become positions, and successes proportions."""
    outline, trials = prepared.outline, prepared.trials
    labels = outline.categories
    if labels is not None and (outline.family.kind == "ordinal" or labels != (0, 1)):
        positions = outline.category_labels.get_indexer(values.astype(object))
        if (positions < 0).any():
            raise DataError(
                f"The response {name!r} has the value {values[positions < 0].tolist()[0]!r}, "
                f"which is not one of the model's categories ({show(labels)}). Correct it."
            )
        return positions.astype(float)
    response = Response(name, read_numbers(values, name))
    if not np.isfinite(response.values).all():
        raise DataError(f"The response {name!r} has an infinite value. Correct it.")
    if trials is not None and outline.spec.trials_argument is not None:
        response = successes_of(response, trials[rows], "trials", prepared.index[rows])
    elif trials is not None:
        response = replace(response, trials=trials[rows])
    return outline.distribution.prepare(response).values


def standardised(rows: Rows, net: Array, weights: Array) -> tuple[Array, Array]:
    """The centres and scales of gaussian responses, which are along the last axis."""
    total = weights.sum(axis=-1)
    centre = (weights * net).sum(axis=-1) / total
    scale = np.sqrt((weights * np.square(net - centre[..., None])).sum(axis=-1) / total)
    return centre * rows.has_intercept, np.where(scale > 0, scale, 1.0)


def with_response(prepared: PreparedRows, values: Array) -> PreparedRows:
    """`values` are in the caller's order. The columns and any factorisation are shared."""
    outline, rows, family = prepared.outline, prepared.problem.rows, prepared.problem.family
    require_variation(
        Response(outline.endog_names, values, outline.categories, trials=prepared.trials)
    )
    if outline.family.kind == "ordinal":
        counts = np.bincount(values.astype(np.intp), minlength=len(outline.category_labels))
        if not counts.all():
            raise DataError(
                f"The response lacks the category {show(outline.category_labels[counts == 0])}, so "
                "it needs fewer thresholds than the model has. Fit it with cde.fit."
            )
    y, offset, units = np.empty(rows.n_rows), rows.offset, outline.units
    y[rows.destination] = values
    if outline.family.is_location_scale:
        offset = None if offset is None else offset * units.scale
        weights = np.ones(len(y)) if rows.weights is None else rows.weights
        centre, scale = standardised(rows, y if offset is None else y - offset, weights)
        units = _rescaled(units, prepared.problem, float(centre), float(scale))
        y, offset = (
            (y - units.centre) / units.scale,
            None if offset is None else offset / units.scale,
        )
    layout = _with_extreme_shares(rows, outline.distribution.escape(y))
    other = replace(rows, y=y, offset=offset, layout=layout)
    other.cache = rows.cache
    return replace(
        prepared,
        outline=replace(outline, units=units, layout=layout),
        problem=LocalProblem(other, family),
        exact_endog=values.copy() if outline.family.is_location_scale else None,
    )


def _rescaled(units: Units, problem: LocalProblem, centre: float, scale: float) -> Units:
    """The scale can change only if the columns of the log variance can take up a constant."""
    if not isinstance(problem.family, Regressed):
        return replace(units, centre=centre, scale=scale)
    constant = problem.family.predictors[-1].means
    if constant @ constant < 1 - tuning.UNEXPLAINED:
        return replace(units, centre=centre)
    shift = 2 * math.log(scale / units.scale) * (np.asarray(units.value_basis) @ constant)
    return replace(units, centre=centre, scale=scale, value_origin=units.value_origin + shift)


def _with_extreme_shares(rows: Rows, escapes: Array | None) -> Layout:
    if escapes is None:
        return rows.layout
    factors = []
    for k, factor in enumerate(rows.layout.factors):
        one_sided = np.abs(rows.level_totals(k, escapes.__getitem__))
        is_extreme = one_sided == rows.level_totals(k, lambda span: None)
        factors.append(replace(factor, extreme_share=float(is_extreme.mean())))
    return replace(rows.layout, factors=tuple(factors))
