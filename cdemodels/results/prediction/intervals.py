"""Predictions with their standard errors and intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.arguments import critical_value, critical_values
from cdemodels.formula import UNSEEN
from cdemodels.inference import predictor_variance
from cdemodels.inference.mixture_errors import mixture_uncertainty
from cdemodels.results import side_values
from cdemodels.results.distant import beside_rows
from cdemodels.results.findings import effect_errors, kept_in_fit, reported_estimate
from cdemodels.results.prediction.targets import Targets, multiplier_matrix, spread
from cdemodels.results.records import Fit, PreparedRows

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


class PredictionResults:
    """Predictions and their uncertainty, as returned by ``get_prediction``."""

    # The fit's degrees of freedom are those of its coefficients, and say nothing of the effects.
    _use_t = False
    _own: side_values.OwnValues | None = None

    def __init__(self, fit: Fit, prepared: PreparedRows, rows: Targets, which: str) -> None:
        self._fit, self._which, self._own = fit, which, rows.own
        self._index, self._usable, self._eta = rows.index, rows.usable, rows.eta
        self._use_t = fit.covariance.freedom is not None and not rows.terms
        with using_threads(fit.n_jobs):
            self._gradient, self._effect_variance = _uncertainty(fit, prepared, rows)

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self._index)} rows; see summary_frame()>"

    @property
    def _values(self) -> side_values.OwnValues:
        return side_values.typical(self._fit) if self._own is None else self._own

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
        z: Any = critical_value(alpha)
        fit = self._fit
        if self._use_t:
            z = critical_values(alpha, fit.covariance.ddf(self._gradient))
        names = pd.Index(_COLUMNS)
        if self._which == "prob":
            labels = fit.outline.category_labels
            names = pd.MultiIndex.from_product([labels, _COLUMNS])
            columns = [part for k in range(len(labels)) for part in self._probability(k, z)]
        elif self._which == "linear":
            error = self._error()
            columns = [self._eta, error, self._eta - z * error, self._eta + z * error]
        elif fit.family.kind == "ordinal":
            columns = self._expected_score(z)
        else:
            columns = self._mean(z) if fit.outline.distribution.has_plain_mean else self._mixed(z)
            if fit.family.name == "gaussian":
                mean, error = columns[:2]
                reach = z * np.sqrt(
                    error**2 + fit.response_variance(self._eta, self._values.values)
                )
                names = pd.Index([*_COLUMNS, "obs_ci_lower", "obs_ci_upper"])
                columns += [mean - reach, mean + reach]
        return pd.DataFrame(spread(np.column_stack(columns), self._usable), self._index, names)

    def _select(self, frame: pd.DataFrame, column: str) -> Array:
        chosen = frame.xs(column, axis=1, level=1) if self._which == "prob" else frame[column]
        return chosen.to_numpy(copy=True)

    def _error(self, threshold_mix: Array | None = None) -> Array:
        """Return the standard error of the predictor, less a weighted mean of the thresholds."""
        gradient, covariance = self._gradient, self._fit.covariance.covering(self._gradient)
        n_thresholds = len(self._fit.outline.threshold_names)
        if threshold_mix is not None and n_thresholds:
            gradient = gradient.copy()
            gradient[:, -n_thresholds:] -= threshold_mix
        return np.sqrt(
            predictor_variance.quadratic_form(gradient, covariance) + self._effect_variance
        )

    def _mean(self, z: float, threshold_mix: Array | None = None) -> list[Array]:
        """Carry the interval through the link, so that it stays in the response's range."""
        eta, error = self._eta, self._error(threshold_mix)
        mean = partial(self._fit.response_mean, values=self._values.values)
        ends = np.sort([mean(eta + sign * z * error) for sign in (-1, 1)], axis=0)
        return [mean(eta), np.abs(_slope(mean, eta)) * error, *ends]

    def _mixed(self, z: float) -> list[Array]:
        """A mean that depends on the family's parameters too, with their uncertainty."""
        fit, eta, own = self._fit, self._eta, self._values
        steepness = _slope(partial(fit.response_mean, values=own.values), eta)
        gradient = steepness[:, None] * self._gradient
        gradient[:, len(fit.params) :] += own.slopes(partial(fit.response_mean, eta))
        variance = predictor_variance.quadratic_form(gradient, fit.covariance.covering(gradient))
        error = np.sqrt(variance + steepness**2 * self._effect_variance)
        mean = fit.response_mean(eta, own.values)
        return [mean, error, *side_values.count_limits(fit, mean, z * error)]

    def _expected_score(self, z: float) -> list[Array]:
        gaps = np.abs(np.diff(self._fit.outline.category_scores))
        influence = np.maximum(_threshold_densities(self._fit, self._eta), 1e-300) * gaps
        return self._mean(z, influence / influence.sum(axis=1, keepdims=True))

    def _probability(self, category: int, z: float) -> list[Array]:
        """Bound a probability over the confidence ellipse of the two cuts around its category.

        It peaks in the middle of the scale, where the delta method would show no uncertainty.
        """
        fit, eta = self._fit, self._eta
        densities = _threshold_densities(fit, eta)
        cuts = np.eye(densities.shape[1])
        below, above = max(category - 1, 0), min(category, len(cuts) - 1)
        low, high = self._error(cuts[below]), self._error(cuts[above])
        middle = self._error((cuts[below] + cuts[above]) / 2)
        covariance = 2 * middle**2 - (low**2 + high**2) / 2
        correlation = np.clip(covariance / np.maximum(low * high, 1e-300), -1, 1)

        def at(shift_below: Array | float, shift_above: Array | float) -> Array:
            upper = fit.probabilities(eta + shift_above)
            lower = fit.probabilities(eta + shift_below)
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


def _uncertainty(fit: Fit, prepared: PreparedRows, rows: Targets) -> tuple[Array, Array]:
    """Each row's gradient in the coupled coefficients, and the variance that its effects add."""
    size = len(fit.params if fit.covariance.joint is None else fit.covariance.joint)
    gradient, variance = np.zeros((len(rows.eta), size)), np.zeros(len(rows.eta))
    gradient[:, : rows.exog.shape[1]] = rows.exog
    if not rows.terms:
        return gradient, variance

    outline, state, entries = fit.outline, reported_estimate(fit, prepared).state, []
    jacobian = outline.units.joint_jacobian(outline.family, size)
    if fit.estimate.latent is not None:
        by_factor = [
            (
                np.where(term.codes == UNSEEN, -1, outline.layout.factors[k].rank[term.codes]),
                multiplier_matrix(term) @ outline.outward(k),
                rows.newcomers.get(term.factor),
            )
            for k, term in enumerate(rows.terms)
        ]
        slopes, variance = mixture_uncertainty(fit.estimate.latent, size, by_factor)
        return gradient + slopes @ np.linalg.inv(jacobian), variance
    for k, term in enumerate(rows.terms):
        z, unseen = multiplier_matrix(term) @ outline.outward(k), term.codes == UNSEEN
        variance[unseen] += ((z[unseen] @ state.covariances[k]) * z[unseen]).sum(axis=1).clip(0)
        z[unseen] = 0.0
        entries.append((outline.layout.factors[k].rank[term.codes], z))
    slopes, of_seen = effects_posterior(fit, prepared).of_rows(outline.layout, entries)
    return gradient + slopes @ np.linalg.inv(jacobian), variance + of_seen


@kept_in_fit
@beside_rows
def effects_posterior(fit: Fit, prepared: PreparedRows) -> predictor_variance.EffectsPosterior:
    outline, state = fit.outline, reported_estimate(fit, prepared).state
    if fit.estimate.is_pooled:
        problem = fit.estimate.as_integrated(prepared.problem)
        return predictor_variance.pooled_posterior(problem, state)
    # The other methods' covariances take the effects as given.
    by_factor = zip(outline.layout.factors, effect_errors(fit, prepared), strict=True)
    errors = [own[factor.held] / outline.units.spread for factor, own in by_factor]
    coefficients = state.coefficients.copy()
    coefficients[-1:] += np.log(fit.scale_correction)  # The last is the log variance, if any.
    state = replace(state, coefficients=coefficients)
    return predictor_variance.posterior_from_errors(prepared.problem, state, errors)


def _slope(function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a function of the linear predictor, row by row."""
    step = 1e-5 * np.maximum(np.abs(eta), 1.0)
    return ((function(eta + step) - function(eta - step)).T / (2 * step)).T


def _threshold_densities(fit: Fit, eta: Array) -> Array:
    """Return the latent density at each threshold: rows by thresholds."""
    return -_slope(fit.probabilities, eta).cumsum(axis=1)[:, :-1]
