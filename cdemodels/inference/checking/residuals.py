"""Deviance, Pearson and quantile residuals, in the rows' internal order and units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.sorted_rows import Run

# A summary notes a Pearson dispersion from this, if it is also so many standard errors above one.
_GROSS_DISPERSION, _GROSS_ERRORS = 2.0, 4.0
# One event where next to none were expected is no overdispersion. So each row counts with at
# least this variance.
_LEAST_ROW_VARIANCE = 0.05


class Fitted:
    """Some of the rows, or all, with the distribution that a state gives each."""

    def __init__(
        self,
        problem: LocalProblem,
        state: State,
        taken: Array | slice = slice(None),
        eta: Array | None = None,
    ) -> None:
        rows, self.taken = problem.rows, taken
        self.family, self.y = rows.family_for(problem.family, taken), rows.y[taken]
        self.values = state.coefficients[rows.n_columns :]
        at = state.coefficients, state.effects
        self.eta = rows.linear_predictor(*at)[taken] if eta is None else eta
        self.trials = None if rows.trials is None else rows.trials[taken]

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Dunn and Smyth's randomised quantile residuals, standard normal under any family."""
        from scipy.special import ndtri

        given = self.y, self.eta, self.values, self.trials
        below, above = self.family.tails(*given)
        if self.family.kind != "continuous":
            mass, share = np.exp(self.family.loglike(*given)), rng.random(len(self.y))
            below, above = below + share * mass, above + (1 - share) * mass
        # From the nearer tail, as the other has rounded to one.
        distance = -ndtri(np.minimum(below, above).clip(TINY, 0.5))
        return np.where(below < above, -distance, distance)

    def deviance_residuals(self) -> Array:
        """The signed root of twice what each row would gain from an eta of its own."""
        family, y, values = self.family, self.y, self.values
        start, score, curvature, _ = family.terms(y, self.eta, values, None)
        escape = family.escape(y)
        escape = np.zeros(len(y)) if escape is None else escape
        # A row whose M rises for ever has reached its limit there.
        far = self.eta + escape * (np.abs(self.eta) + tuning.FAR_ETA)
        limits = family.objective(y, far, values)
        signs = np.where(escape != 0, escape, np.sign(score))
        eta, height, reach = self.eta, start, np.where(escape != 0, 0.0, tuning.LONGEST_EFFECT_STEP)
        for _ in range(tuning.MAX_FIXED_STEPS):
            step = np.clip(score / (np.abs(curvature) + tuning.ROUNDING**2), -reach, reach)
            if (step * score <= tuning.ROUNDING_OF_SUMS * (1 + np.abs(height))).all():
                break
            trial = family.terms(y, eta + step, values, None)
            gains = trial.objective >= height
            moved = zip((eta + step, *trial[:3]), (eta, height, score, curvature), strict=True)
            eta, height, score, curvature = (np.where(gains, new, old) for new, old in moved)
            reach = np.where(gains, np.maximum(reach, 2 * np.abs(step)), np.abs(step) / 4)
        gain = np.maximum(height, limits) - start
        return signs * np.sqrt(2 * gain * (1.0 if self.trials is None else self.trials))


def fitted_total(problem: LocalProblem, state: State, read: Callable[[Fitted], Any]) -> Array:
    """The sum of what `read` gives along its last axis, each row counted by its frequency."""
    rows, predict = problem.rows, problem.rows.predictor(state.coefficients, state.effects)

    def of_chunk(chunk: Run) -> Array:
        return read(Fitted(problem, state, chunk.rows, predict(chunk)))

    return rows.add_up_observations("total of fitted rows", of_chunk)


def _pearson_terms(own: Fitted) -> Array:
    """For each row: if it has no trials; its squared Pearson residual; and that, bounded."""
    trials = np.ones(len(own.y)) if own.trials is None else own.trials
    squares = trials * np.square(own.y - own.family.mean(own.eta, own.values))
    variances = own.family.variance(own.eta, own.values)
    bounded = trials * squares / np.maximum(trials * variances, _LEAST_ROW_VARIANCE)
    return np.array([trials == 0, squares / np.maximum(variances, tuning.ROUNDING), bounded])


def has_fixed_variance(problem: LocalProblem) -> bool:
    """Whether these are counts or trials whose variance follows from their mean."""
    family, trials = problem.family, problem.rows.trials
    if family.kind == "binary":
        return trials is not None and problem.rows.largest(trials.__getitem__) > 1
    return family.kind == "count" and not family.dispersion_name


def gross_overdispersion(problem: LocalProblem, state: State) -> float | None:
    """Pearson's statistic over its degrees of freedom, if that is far too large to be chance."""
    empty, pearson, bounded = fitted_total(problem, state, _pearson_terms).tolist()
    df = max(problem.rows.nobs - empty - len(state.coefficients), 1.0)
    least = max(_GROSS_DISPERSION * df, df + _GROSS_ERRORS * np.sqrt(2 * df))
    return pearson / df if pearson > least and bounded > least else None
