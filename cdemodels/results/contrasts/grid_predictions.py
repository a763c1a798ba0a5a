"""Predictions at the rows of a reference grid, with their gradients."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels.formula import UNSEEN
from cdemodels.results import side_values
from cdemodels.results.contrasts.reference_grid import ReferenceGrid
from cdemodels.results.findings import mean_offset
from cdemodels.results.prediction.deviations import Deviations, deviations_of, variance_gradients
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.seen_levels import n_coefficients
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.rows.arranging.side_columns import SidePart


class GridPredictions(NamedTuple):
    """One for each row of the main formula's design in `rows`.

    Attributes
    ----------
    gradients, other_errors
        By the coefficients, and by standard normals that are independent of those.
    limits
        From the half-widths of symmetric intervals to limits that stay in the response's range.
    """

    rows: Array
    means: Array
    gradients: Array
    other_errors: Array
    is_estimable: Array
    limits: Callable[[Array], Array]


def predictions_on(
    grid: ReferenceGrid,
    fit: Fit,
    prepared: PreparedRows,
    sides: list[SidePart],
    offset: float | None,
    scale: ResponseScale | None,
    averaged: bool,
) -> GridPredictions:
    """`sides` go with the grid's formulas after the first. No `scale` is that of the link."""
    outline, designs = fit.outline, [grid.design(formula.spec) for formula in grid.formulas]
    pairs = zip(grid.formulas, designs, strict=True)
    is_estimable = np.all([formula.are_estimable(rows) for formula, rows in pairs], axis=0)
    exog = designs[0][:, outline.exog_columns]
    eta = exog @ fit.params[: exog.shape[1]]
    eta += grid.offset(outline.spec, mean_offset(fit, prepared)) if offset is None else offset
    other_errors = np.empty((len(eta), 0))
    if scale is None or scale.is_linear:
        # A latent scale has no origin of its own, so it is measured from the mean threshold.
        n_cuts = len(outline.threshold_names)
        by_cuts = np.full((len(eta), n_cuts), -1 / max(n_cuts, 1))
        eta += by_cuts @ fit.params[exog.shape[1] :]
        found = designs[0], eta, np.hstack([exog, by_cuts]), other_errors, is_estimable
        return GridPredictions(*found, lambda margin: eta + np.outer([-1, 1], margin))

    given = {
        side: (rows[:, side.kept], grid.offset(formula.spec, side.mean_offset))
        for side, formula, rows in zip(sides, grid.formulas[1:], designs[1:], strict=True)
    }
    own = side_values.with_columns(fit, given, len(eta))
    moments: list[Array] = []
    if averaged:
        deviations, moments = _all_levels(grid, fit, prepared)
        scale = replace(scale, deviations=deviations)
    slopes, gradients = scale.slopes(eta, own), np.zeros((len(eta), n_coefficients(fit)))
    gradients[:, : exog.shape[1]] = slopes.by_eta[:, None] * exog
    gradients[:, gradients.shape[1] - slopes.by_values.shape[1] :] += slopes.by_values
    if moments:
        moments = [slopes.by_variance[:, None, None] * moment for moment in moments]
        by_coefficient, other_errors = variance_gradients(fit, prepared, moments)
        gradients += by_coefficient

    def limits(margin: Array) -> Array:
        return scale.limits(eta, own.values, margin / (np.abs(slopes.by_eta) + TINY))

    return GridPredictions(designs[0], slopes.mean, gradients, other_errors, is_estimable, limits)


def _all_levels(
    grid: ReferenceGrid, fit: Fit, prepared: PreparedRows
) -> tuple[Deviations, list[Array]]:
    """The effects' distribution at each row, and the second moments of their multipliers."""
    spec, n_rows = fit.outline.spec, len(grid.occurs)
    terms, moments, further = [], [], np.zeros(n_rows)
    for k, grouping in enumerate(spec.groupings):
        products = grid.multipliers(spec, grouping.codings)
        if products is None:
            # A slope's variable that is not on the grid varies as it does in the fitted rows.
            root = np.linalg.inv(fit.outline.layout.factors[k].basis)
            z, moment = np.tile(root[0], (n_rows, 1)), np.tile(root.T @ root, (n_rows, 1, 1))
        else:
            z, moment = products[:, 0, 1:], products[:, 1:, 1:]
        terms.append(grouping.term(np.full(n_rows, UNSEEN), list(z.T)))
        moments.append(moment)
        scatter = moment - z[:, :, None] * z[:, None]
        further += np.einsum("nab,ab->n", scatter, fit.cov_re[grouping.name].to_numpy()).clip(0)
    deviations = deviations_of(fit, prepared, n_rows, terms)
    return deviations._replace(variance=deviations.variance + further), moments
