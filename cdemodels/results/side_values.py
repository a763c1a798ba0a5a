"""The family's own parameters, row by row, and the tables of ``zi=`` and ``dispersion=``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import warn
from cdemodels.estimation import tuning
from cdemodels.families.varying.regressed import Regressed
from cdemodels.formula.spec import PRECISIONS_KEY, Spec
from cdemodels.report.sheet import SideSheet
from cdemodels.results.records import Fit, Outline, PreparedRows
from cdemodels.rows.arranging.side_columns import SidePart


class OwnValues(NamedTuple):
    """The ``values`` of the response's distribution at some rows.

    Attributes
    ----------
    values
        One of each for all the rows, or (values, rows).
    designs
        Each one's derivative by its own coefficients: one for all the rows, or a row for each.
    """

    values: Array
    designs: list[Array]

    def at(self, rows: Array) -> "OwnValues":
        if self.values.ndim == 1:
            return self
        designs = [own if own.ndim == 1 else own[rows] for own in self.designs]
        return OwnValues(self.values[:, rows], designs)

    def slopes(self, function: Callable[[Array], Any]) -> Array:
        """Differentiate a function of the values by their coefficients, along a new last axis."""
        parts = [np.empty((*np.shape(function(self.values)), 0))]
        for unit, design in zip(np.eye(len(self.values)), self.designs, strict=True):
            step = tuning.DELTA_STEP * (unit if self.values.ndim == 1 else unit[:, None])
            rise = function(self.values + step) - function(self.values - step)
            parts.append(np.asarray(rise / (2 * tuning.DELTA_STEP))[..., None] * design)
        return np.concatenate(parts, axis=-1)


def typical(fit: Fit) -> OwnValues:
    """The values of the average row, with a precision weight of one."""
    designs = [part.means for part in fit.outline.sides]
    return OwnValues(fit.typical_values, designs or [np.ones(1)] * len(fit.typical_values))


def moving_the_mean(outline: Outline) -> list[SidePart]:
    """The formulas through which covariates change the expected response."""
    moves = {"zi": True, "dispersion": not outline.family.has_plain_mean}
    return [part for part in outline.sides if part.varies and moves[part.name]]


def columns_at(prepared: PreparedRows, part: SidePart, rows: slice) -> Array:
    """The kept columns of one formula, for a slice of the rows in the estimators' order."""
    family, own = prepared.problem.family, prepared.problem.rows
    assert isinstance(family, Regressed)
    columns = family.predictors[prepared.outline.sides.index(part)].columns
    if columns is None or own.side is None:
        return np.ones((len(own.y[rows]), 1))
    inverse = np.linalg.inv(np.asarray(prepared.outline.units.value_basis)[part.span, part.span])
    return own.side[columns, rows].T @ inverse


def fitted_columns(prepared: PreparedRows, part: SidePart) -> Array:
    """The kept columns of one formula, for the rows in use."""
    return prepared.in_input_order(columns_at(prepared, part, slice(None)))


def values_at(fit: Fit, prepared: PreparedRows, rows: slice) -> Array:
    """The ``values`` of a slice of the rows in the estimators' order."""
    family, own = prepared.problem.family, prepared.problem.rows
    if not isinstance(family, Regressed) or own.side is None:
        return fit.typical_values
    internal, side = fit.estimate.state.coefficients[own.n_columns :], own.side[:, rows]
    values = np.array(
        [np.broadcast_to(p.at(internal, side), side.shape[1]) for p in family.predictors]
    )
    values[-1] += 2 * math.log(fit.outline.units.scale) + math.log(fit.scale_correction)
    return values


def fitted_values(fit: Fit, prepared: PreparedRows) -> Array:
    """The ``values`` of the rows in use."""
    values = values_at(fit, prepared, slice(None))
    return values if values.ndim == 1 else np.array(list(map(prepared.in_input_order, values)))


def fitted(fit: Fit, prepared: PreparedRows) -> OwnValues:
    """The values of the rows in use, with their derivatives."""
    if prepared.problem.rows.side is None:
        return typical(fit)
    designs = [fitted_columns(prepared, part) for part in fit.outline.sides]
    return OwnValues(fitted_values(fit, prepared), designs)


def with_columns(fit: Fit, given: dict[SidePart, tuple[Array, Any]], n_rows: int) -> OwnValues:
    """The values of rows with these kept columns and offsets. The other parameters are typical."""
    own = typical(fit)
    if not given:
        return own
    values, designs = np.repeat(own.values[:, None], n_rows, axis=1), list(own.designs)
    for j, part in enumerate(fit.outline.sides):
        if part in given:
            designs[j], offset = given[part]
            values[j] = designs[j] @ fit.side_params[part.span] + offset
    return OwnValues(values, designs)


def replayed(fit: Fit, data: Any, n_rows: int, needs: str) -> OwnValues:
    """The values of new rows, with NaN where a covariate is missing.

    `needs` is "none", "mean" or "all": the parameters that matter, and so must be in the data.
    """
    outline, given = fit.outline, {}
    parts = {"none": [], "mean": moving_the_mean(outline), "all": outline.sides}[needs]
    for part in parts:
        offset: Any = 0.0
        columns = np.ones((n_rows, 1))
        if part.varies and part.spec is not None:
            new = part.spec.replay(data, effects=False)
            columns, offset = new.exog[:, part.kept], 0.0 if new.offset is None else new.offset
        if part.name == "dispersion" and outline.spec.precisions_argument is not None:
            sign = getattr(outline.family, "precision_sign", 0)
            offset = offset + sign * np.log(_precisions(outline.spec, data))
        given[part] = columns, offset
    return with_columns(fit, given, n_rows)


def _precisions(spec: Spec, data: Any) -> Array | float:
    if (weights := spec.precisions(data)) is not None:
        return weights
    cure = f"Add the column {spec.precisions_argument!r} to the data."
    if spec.precisions_argument == PRECISIONS_KEY:
        cure = 'The fit was given an array: name a column, as in var_weights="n", and fit again.'
    warn(f"The new rows have no precision weights, so each gets a weight of one. {cure}")
    return 1.0


def coefficients(fit: Fit, name: str) -> pd.DataFrame:
    """One formula's estimates and standard errors, or none if the model lacks it."""
    part, joint = fit.outline.formula_of(name), fit.covariance.joint
    if part is None or joint is None:
        return pd.DataFrame({"params": [], "bse": []}, pd.Index([], dtype=object), dtype=float)
    errors = np.sqrt(np.diag(joint)[len(fit.params) :].clip(0))
    columns = {"params": fit.side_params[part.span], "bse": errors[part.span]}
    return pd.DataFrame(columns, part.names)


def sheets(fit: Fit) -> list[SideSheet]:
    """What reports show of each formula."""
    found = []
    for part in fit.outline.sides:
        if part.spec is not None:
            title = f"Dispersion (log {fit.family.dispersion_name})"
            if part.name == "zi":
                title = f"{'Zero inflation' if fit.family.has_plain_mean else 'Hurdle'} (logit)"
            params, bse = (column for _, column in coefficients(fit, part.name).items())
            found.append(SideSheet(part.name, title, str(part.spec.formula), params, bse))
    return found
