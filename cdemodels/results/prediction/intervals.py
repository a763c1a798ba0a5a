"""Predictions with their standard errors and intervals."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value, critical_values
from cdemodels._base.types import TINY, Array
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import OptionError
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.formula import UNSEEN
from cdemodels.results import side_values
from cdemodels.results.findings import reported_estimate
from cdemodels.results.prediction.counts import count_quantiles
from cdemodels.results.prediction.deviations import Deviations, deviations_of, variance_gradients
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.seen_levels import effects_posterior, n_coefficients
from cdemodels.results.prediction.targets import Targets, among_all_rows, multiplier_matrix
from cdemodels.results.prediction.transformation import scale_label
from cdemodels.results.records import Fit, PreparedRows

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


class PredictionResults:
    """Predictions and their uncertainty, as returned by ``get_prediction``."""

    # The fit's degrees of freedom are those of its coefficients, and say nothing of the effects.
    _use_t = False
    _own: side_values.OwnValues | None = None
    # The fields of the `Deviations` that the mean is averaged over.
    _averaged: tuple[Any, ...] | None = None
    # For an average over all levels: see `variance_gradients`.
    _variance_gradients: tuple[Array, Array] | None = None
    # For a new observation: the variance of the effects that the mean leaves out, or None if that
    # is not known; and for a count, the values of the family's parameters.
    _left_out: Array | float | None = 0.0
    _count_values: Array | None = None

    def __init__(
        self,
        prepared: PreparedRows,
        scale: ResponseScale,
        rows: Targets,
        which: str,
        count_values: Array | None,
    ) -> None:
        self._fit = fit = scale.fit
        self._which, self._own, self._count_values = which, rows.own, count_values
        self._index, self._usable, self._eta = rows.index, rows.usable, rows.eta
        self._use_t = fit.covariance.freedom is not None and not rows.terms
        with using_threads(fit.n_jobs):
            self._gradient, self._effect_variance = _uncertainty(fit, prepared, rows)
        if scale.deviations is not None and not scale.is_linear:
            self._averaged = tuple(scale.deviations)
            if rows.left_out:
                multipliers = map(multiplier_matrix, rows.left_out)
                moments = [z[:, :, None] * z[:, None] for z in multipliers]
                self._variance_gradients = variance_gradients(fit, prepared, moments)
        if rows.left_out is None:
            self._left_out = None
        elif rows.left_out and (count_values is not None or fit.family.name == "gaussian"):
            own = scale.deviations or deviations_of(fit, prepared, len(rows.eta), rows.left_out)
            self._left_out = own.variance + own.discrete_variance

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self._index)} rows; see summary_frame()>"

    @property
    def _values(self) -> side_values.OwnValues:
        return side_values.typical(self._fit) if self._own is None else self._own

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._table(0.05, False)

    @property
    def _scale(self) -> ResponseScale:
        return ResponseScale(self._fit, Deviations(*self._averaged) if self._averaged else None)

    @property
    def _interval_scale(self) -> ResponseScale:
        """An interval for a row's own levels already spans their effects."""
        return ResponseScale(self._fit) if self._variance_gradients is None else self._scale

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
        frame = self._table(alpha, False)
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
            ``mean_ci_upper``. A gaussian mean, and an averaged count, also has ``obs_ci_lower``
            and ``obs_ci_upper`` for a new observation, if the data have the columns of any random
            slopes and of ``dispersion=``. With ``which="prob"`` the columns repeat under each
            category.
        """
        return self._table(alpha, self._which == "mean" and self._left_out is not None)

    def _table(self, alpha: float, with_observation: bool) -> pd.DataFrame:
        z: Any = critical_value(alpha)
        fit = self._fit
        if self._use_t:
            z = critical_values(alpha, fit.covariance.ddf(self._gradient))
        names = pd.Index(_COLUMNS, name=scale_label(fit.outline, False))
        if self._which == "prob":
            names = pd.MultiIndex.from_product([fit.outline.category_labels, _COLUMNS])
            estimates = enumerate(self._scale.probabilities(self._eta).T)
            columns = [part for k, own in estimates for part in self._probability(k, own, z)]
        elif self._which == "linear":
            error = self._error(self._gradient)
            columns = [self._eta, error, self._eta - z * error, self._eta + z * error]
        else:
            columns = self._mean(z)
        if with_observation and (limits := self._observation(alpha, z)):
            names = pd.Index([*_COLUMNS, "obs_ci_lower", "obs_ci_upper"], name=names.name)
            columns += limits
        table = among_all_rows(np.column_stack(columns), self._usable)
        return pd.DataFrame(table, self._index, names)

    def _select(self, frame: pd.DataFrame, column: str) -> Array:
        chosen = frame.xs(column, axis=1, level=1) if self._which == "prob" else frame[column]
        return chosen.to_numpy(copy=True)

    def _error(self, gradient: Array, by_variance: Array | None = None) -> Array:
        """The standard error of the predictor, plus `by_variance` times the effects' variance."""
        variance = self._effect_variance
        if self._variance_gradients is not None and by_variance is not None:
            shared, own = (by_variance[:, None] * part for part in self._variance_gradients)
            gradient, variance = gradient + shared, variance + np.square(own).sum(axis=1)
        return np.sqrt(self._fit.covariance.variances(gradient) + variance)

    def _mean(self, z: Array | float) -> list[Array]:
        eta, own = self._eta, self._values
        slopes, gradient = self._scale.slopes(eta, own), self._gradient.copy()
        # Each source of error is counted as the change in eta that would do the same to the mean.
        steepness = np.where(slopes.by_eta == 0, np.inf, slopes.by_eta)
        first = gradient.shape[1] - slopes.by_values.shape[1]
        gradient[:, first:] += slopes.by_values / steepness[:, None]
        error = self._error(gradient, slopes.by_variance / steepness)
        se = np.abs(slopes.by_eta) * error
        return [slopes.mean, se, *self._interval_scale.limits(eta, own.values, z * error)]

    def _observation(self, alpha: float, z: Array | float) -> list[Array]:
        """The limits for a new observation, if the family has them."""
        fit, eta = self._fit, self._eta
        if fit.family.name != "gaussian" and self._count_values is None:
            return []
        variance = self._error(self._gradient) ** 2 + self._left_out
        if self._count_values is None:
            margin = z * np.sqrt(variance + fit.response_variance(eta, self._values.values))
            return [eta - margin, eta + margin]
        own = Deviations(*self._averaged or ())
        normal = (variance - own.discrete_variance).clip(0)
        given = self._count_values, own._replace(variance=normal)
        with suppress(OptionError):  # The caller's own family need not have tails.
            return [count_quantiles(fit, eta, *given, p) for p in (alpha / 2, 1 - alpha / 2)]
        return []

    def _cut(self, k: int) -> tuple[Array, Array, Array]:
        """At the cut above category k: the latent density, and the arguments of `_error`."""
        scale, gradient = self._scale, self._gradient.copy()
        if n_thresholds := len(self._fit.outline.threshold_names):
            gradient[:, k - n_thresholds] -= 1
        tails = np.array([scale.tails(self._eta + by * scale.step, k) for by in (-1, 0, 1)])
        # Differences of the smaller tail keep their digits.
        before, at, after = np.where(tails[1, 0] < 0.5, -tails[:, 0], tails[:, 1])
        density = (after - before) / (2 * scale.step)
        by_variance = (after - 2 * at + before) / (2 * scale.step**2) / (density + TINY)
        return density, gradient, by_variance

    def _probability(self, category: int, estimate: Array, z: Array | float) -> list[Array]:
        """Bound a probability over the confidence ellipse of the two cuts around its category.

        It peaks in the middle of the scale, where the delta method would show no uncertainty.
        """
        last, scale = len(self._fit.outline.category_labels) - 1, self._interval_scale
        below, above = max(category - 1, 0), min(category, last - 1)
        (density_below, *lower), (density_above, *upper) = self._cut(below), self._cut(above)
        low, high = self._error(*lower), self._error(*upper)
        middle = self._error(*((a + b) / 2 for a, b in zip(lower, upper, strict=True)))
        covariance = 2 * middle**2 - (low**2 + high**2) / 2
        correlation = np.clip(covariance / np.maximum(low * high, TINY), -1, 1)

        def at(shift_below: Array | float, shift_above: Array | float) -> Array:
            under, over = scale.tails(self._eta + shift_below, below)
            if below == above:
                return over if category else under
            up_to, beyond = scale.tails(self._eta + shift_above, above)
            return np.where(under > 0.5, over - beyond, up_to - under).clip(0, 1)

        least = most = at(0.0, 0.0)
        turn = np.arccos(correlation)
        for angle in (0.0, np.pi) if below == above else _ANGLES:
            value = at(z * low * np.cos(angle), z * high * np.cos(angle + turn))
            least, most = np.minimum(least, value), np.maximum(most, value)

        a, b = low * density_below * (category > 0), high * density_above * (category < last)
        error = np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0.0))
        return [estimate, error, least, most]


def _uncertainty(fit: Fit, prepared: PreparedRows, rows: Targets) -> tuple[Array, Array]:
    """Each row's gradient by the coefficients, and the variance that its effects add."""
    size = n_coefficients(fit)
    gradient, variance = np.zeros((len(rows.eta), size)), np.zeros(len(rows.eta))
    gradient[:, : rows.exog.shape[1]] = rows.exog
    if not rows.terms:
        return gradient, variance

    outline, estimate, entries = fit.outline, reported_estimate(fit, prepared), []
    for k, term in enumerate(rows.terms):
        levels = np.where(term.codes == UNSEEN, -1, outline.layout.factors[k].rank[term.codes])
        z = multiplier_matrix(term) @ outline.outward(k)
        entries.append((levels, z, rows.newcomers.get(term.factor)))
    if isinstance(estimate, MixtureEstimate):
        slopes, of_levels = estimate.mixture.predictor_uncertainty(size, entries)
    else:
        for (levels, z, _), prior in zip(entries, estimate.state.covariances, strict=True):
            unseen = levels < 0
            variance[unseen] += ((z[unseen] @ prior) * z[unseen]).sum(axis=1).clip(0)
            z[unseen] = 0.0
        seen = [own[:2] for own in entries]
        slopes, of_levels = effects_posterior(fit, prepared).of_rows(outline.layout, seen)
    return gradient + slopes @ np.linalg.inv(outline.jacobian(size)), variance + of_levels
