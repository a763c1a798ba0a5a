"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.results.arguments import critical_value
from cdemodels.results.outcomes import category_labels, category_scores, response_mean
from cdemodels.results.rows import Rows, spread
from cdemodels.results.uncertainty import (
    predictor_uncertainty,
    quadratic_form,
    slope,
    threshold_densities,
)

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


class PredictionResults:
    """Predictions and their uncertainty, as returned by ``get_prediction``."""

    def __init__(self, res: CDEResults, rows: Rows, which: str) -> None:
        self._res, self._which = res, which
        self._index, self._usable, self._eta = rows.index, rows.usable, rows.eta
        self._covariance = res.cov_params().to_numpy()
        self._gradient, self._effect_variance = predictor_uncertainty(res, rows)

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self._index)} rows; see summary_frame()>"

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.summary_frame()

    @property
    def predicted_mean(self) -> Array:
        """The predictions, as an array."""
        return self._select(self._frame, "mean")

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        return self._select(self._frame, "mean_se")

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the intervals at level ``1 - alpha``, with lower and upper on the last axis."""
        frame = self.summary_frame(alpha)
        return np.stack([self._select(frame, column) for column in _COLUMNS[2:]], axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with their intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row per input row, with ``mean``, ``mean_se``, ``mean_ci_lower`` and
            ``mean_ci_upper``. A gaussian mean also has ``obs_ci_lower`` and ``obs_ci_upper``,
            for a new observation. With ``which="prob"`` the columns repeat under each category.
        """
        z = critical_value(alpha)
        res = self._res
        names = pd.Index(_COLUMNS)
        if self._which == "prob":
            labels = category_labels(res)
            names = pd.MultiIndex.from_product([labels, _COLUMNS])
            columns = [part for k in range(len(labels)) for part in self._probability(k, z)]
        elif self._which == "linear":
            error = self._error()
            columns = [self._eta, error, self._eta - z * error, self._eta + z * error]
        elif res.family.kind == "ordinal":
            columns = self._expected_score(z)
        else:
            columns = self._mean(z)
            if res.family.name == "gaussian":
                mean, error = columns[:2]
                reach = z * np.sqrt(error**2 + res.family.variance(self._eta, res.family_values))
                names = pd.Index([*_COLUMNS, "obs_ci_lower", "obs_ci_upper"])
                columns += [mean - reach, mean + reach]
        return pd.DataFrame(spread(np.column_stack(columns), self._usable), self._index, names)

    def _select(self, frame: pd.DataFrame, column: str) -> Array:
        chosen = frame.xs(column, axis=1, level=1) if self._which == "prob" else frame[column]
        return chosen.to_numpy(copy=True)

    def _error(self, threshold_mix: Array | None = None) -> Array:
        """Return the standard error of the predictor, less a weighted mean of the thresholds."""
        gradient = self._gradient
        n_thresholds = len(self._res.threshold_names)
        if threshold_mix is not None and n_thresholds:
            gradient = gradient.copy()
            gradient[:, -n_thresholds:] -= threshold_mix
        return np.sqrt(quadratic_form(gradient, self._covariance) + self._effect_variance)

    def _mean(self, z: float, threshold_mix: Array | None = None) -> list[Array]:
        """Carry the interval through the link, so that it stays in the response's range."""
        res, eta, error = self._res, self._eta, self._error(threshold_mix)
        ends = np.sort([response_mean(res, eta + sign * z * error) for sign in (-1, 1)], axis=0)
        steepness = np.abs(slope(lambda at: response_mean(res, at), eta))
        return [response_mean(res, eta), steepness * error, *ends]

    def _expected_score(self, z: float) -> list[Array]:
        gaps = np.abs(np.diff(category_scores(self._res)))
        influence = np.maximum(threshold_densities(self._res, self._eta), 1e-300) * gaps
        return self._mean(z, influence / influence.sum(axis=1, keepdims=True))

    def _probability(self, category: int, z: float) -> list[Array]:
        """Bound a probability over the confidence ellipse of the two cuts around its category.

        It peaks in the middle of the scale, where the delta method would show no uncertainty.
        """
        res, eta = self._res, self._eta
        densities = threshold_densities(res, eta)
        cuts = np.eye(densities.shape[1])
        below, above = max(category - 1, 0), min(category, len(cuts) - 1)
        low, high = self._error(cuts[below]), self._error(cuts[above])
        middle = self._error((cuts[below] + cuts[above]) / 2)
        covariance = 2 * middle**2 - (low**2 + high**2) / 2
        correlation = np.clip(covariance / np.maximum(low * high, 1e-300), -1, 1)

        def at(shift_below: Array | float, shift_above: Array | float) -> Array:
            upper = res.family.probabilities(eta + shift_above, res.family_values)
            lower = res.family.probabilities(eta + shift_below, res.family_values)
            return upper[:, category] + (upper - lower)[:, :category].sum(axis=1)

        estimate = least = most = at(0.0, 0.0)
        turn = np.arccos(correlation)
        for angle in (0.0, np.pi) if below == above else _ANGLES:
            value = np.clip(at(z * low * np.cos(angle), z * high * np.cos(angle + turn)), 0, 1)
            least, most = np.minimum(least, value), np.maximum(most, value)

        a = low * densities[:, below] * (category > 0)
        b = high * densities[:, above] * (category < len(cuts))
        error = np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0.0))
        return [estimate, error, least, most]
