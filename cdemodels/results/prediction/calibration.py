"""Compare predictions with the responses that were observed, in bins of the prediction."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value
from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError, check_integer
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.fitted_rows import select_rows
from cdemodels.formula.syntax.expression import variables_of
from cdemodels.report import check_plots
from cdemodels.results.prediction.predicting import predict
from cdemodels.results.prediction.responses import read_response, response_parts
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.tables.lazy import collected_for
from cdemodels.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(
    fit: Fit,
    prepared: PreparedRows,
    data: Any = None,
    *,
    ax: Axes | None = None,
    n_bins: int = 10,
    averaged: bool = True,
    alpha: float = 0.05,
    offset: Any = None,
) -> Axes:
    """Plot the mean response against the mean prediction, in equal bins of the prediction.

    Parameters
    ----------
    data : data frame, optional
        Rows with their response, best ones that the fit has not seen. By default the fitted rows.
        Their own responses have shaped the effects, so with few rows a level their points lie on a
        steeper line than the diagonal, even under the true model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    n_bins : int
        Rows with the same prediction share a bin, so there may be fewer.
    averaged, offset
        As for `predict`.
    alpha : float
        The bars have level ``1 - alpha``, under the model's variance and for independent rows.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_integer("n_bins", n_bins, 1)
    z, outline = critical_value(alpha), fit.outline
    if data is None:
        kept, observed = prepared.is_kept, prepared.endog
        given = [prepared.weights, prepared.trials]
    else:
        spec, formulas = outline.spec, [own.formula for own in outline.specs]
        arguments = spec.offset_argument, spec.precisions_argument, spec.trials_argument
        data = collected_for(data, *formulas, *arguments, outline.weights_argument, offset)
        kept, observed, *given = _responses(fit, Table(data))
    observed = outline.scores(observed)
    weights = np.prod([np.ones(len(observed)), *(own for own in given if own is not None)], axis=0)

    def predicted(which: str) -> Array:
        found = predict(fit, prepared, data, which, offset=offset, averaged=averaged)
        return found.to_numpy()[kept]

    rows = pd.DataFrame({"predicted": predicted("mean"), "observed": observed, "variance": np.nan})
    with suppress(CDEError):  # The bars need the family's variance, and the columns of dispersion=.
        rows["variance"] = predicted("var")
    is_usable = rows["predicted"].notna().to_numpy() & (weights > 0)
    if not is_usable.any():
        raise DataError("No row has both a response and a prediction. Fill in the missing values.")
    bins = _binned(rows[is_usable], weights[is_usable], n_bins)
    return check_plots.calibration(ax, bins, z, str(outline.endog_names), data is None)


def _responses(fit: Fit, table: Table) -> tuple[Array, Array, Array | None, Array | None]:
    """Which rows have a response; and for those, its values, frequencies and trials."""
    outline, spec = fit.outline, fit.outline.spec
    parts, trials = response_parts(outline, table), spec.trials_argument
    weights = outline.weights_argument if outline.weights_argument in table.names else None
    names = variables_of([parts]) if trials is None else (*variables_of([parts]), trials)
    rows, count = select_rows(table, names, None if weights == trials else weights)
    count.check("drop", weights)
    evaluate = Evaluator(rows, spec.context.restore(), dict(spec.learnt))
    response = read_response(outline, parts, evaluate, rows, trials)
    has_response = rows.expand(np.ones(len(rows), bool), False)
    return has_response, response.values, rows.weights, response.trials


def _binned(rows: pd.DataFrame, weights: Array, n_bins: int) -> pd.DataFrame:
    """Each bin's means, and the variance of its mean response."""
    places = np.unique(rows["predicted"], return_inverse=True)[1]
    shares = np.bincount(places, weights) / weights.sum()
    bins = ((shares.cumsum() - shares / 2) * n_bins).astype(int)[places]
    totals = pd.Series(weights).groupby(bins).sum()
    means = rows.mul(weights, axis=0).groupby(bins).sum(min_count=1).div(totals, axis=0)
    return means.assign(variance=means["variance"] / totals)
