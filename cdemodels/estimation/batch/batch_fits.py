"""Whole fits for a batch of responses, and which models it serves."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.batch.approximation import integrated_fits
from cdemodels.estimation.batch.batch_gaussian import GaussianLikelihoods
from cdemodels.estimation.batch.batch_laplace import LaplaceLikelihoods
from cdemodels.estimation.batch.equations import Design
from cdemodels.estimation.batch.peaks import BatchFits, inverse_roots
from cdemodels.estimation.batch.roots import Roots
from cdemodels.estimation.settings import DEFAULT_MAXITER, Settings
from cdemodels.estimation.solve.start import State
from cdemodels.families.base import Family
from cdemodels.families.gaussian import Gaussian
from cdemodels.families.varying.regressed import Regressed
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import WholeRows

# The largest arrays of a batch should hold about this many numbers for each start.
_BATCH_ENTRIES = 120_000
# With more such numbers over all of a response's starts, the general search is the quicker. The
# first is for gaussian rows.
_MOST_WORK = 100_000, 50_000
# The rows that a response has must keep this share of each column's sum of squares.
_LEAST_SPAN = 1e-7


class Batch:
    """A small model, ready for any responses. They are in the rows' sorted order.

    Attributes
    ----------
    size
        How many responses are best fitted together.
    """

    def __init__(self, problem: Problem, settings: Settings, rows: WholeRows) -> None:
        self.family, self.settings, self.rows = problem.family, settings, rows
        self.layout, self.design = problem.rows.layout, Design(problem.rows.layout, rows)
        self.size = max(int(_BATCH_ENTRIES / (_entries(problem) + len(rows.y))), 1)

    def gaussian(self, y: Array, weights: Array, precisions: Array | float) -> GaussianLikelihoods:
        """`precisions` multiply any that the model has."""
        own = self.family.on_rows(self.rows.side).terms(y[0], y[0], np.zeros(1), None).curvature
        given = weights, precisions * own, self.settings.reml
        return GaussianLikelihoods(self.design, y, *given)

    def laplace(self, y: Array, weights: Array) -> LaplaceLikelihoods:
        weights = np.broadcast_to(weights, y.shape)
        first = np.array(list(map(self._start, y, weights)))
        return LaplaceLikelihoods(self.design, self.family, y, weights, self.rows.offset, first)

    @np.errstate(all="ignore")
    def fit(
        self, y: Array, is_used: Array | bool = True, precisions: Array | float = 1.0
    ) -> BatchFits:
        """A gaussian `y` is standardised, and net of any offset. Unused rows need a valid value."""
        x, weights = self.design.x, np.atleast_2d(is_used * self.rows.weights)
        if self.family.is_location_scale:
            fits = self.gaussian(y, weights, precisions).fits()
        else:
            fits = integrated_fits(self.laplace(y, weights), self.settings.approximation)
        least = inverse_roots(x * weights[:, None] @ x.T, 1.0)[1]
        return fits._replace(is_done=fits.is_done & (least > _LEAST_SPAN * weights.sum(axis=1)))

    def _start(self, y: Array, weights: Array) -> Array:
        (level, values), shares = self.family.start(y, weights), weights / weights.sum()
        offset = shares @ self.rows.offset
        beta = (level - offset) * (self.design.x @ shares)
        return np.concatenate([beta, np.add(values, offset * self.family.has_thresholds)])

    def state(self, coefficients: Array, variances: Array) -> State:
        """One response's estimates, as the start of a single fit."""
        covariances = [variances[factor.slots, factor.slots] for factor in self.layout.factors]
        return State(coefficients, np.zeros(self.layout.size), covariances)


def _entries(problem: Problem) -> float:
    """About the size of one search's arrays. Gaussian rows are read once, and not in each step."""
    rows, layout = problem.rows, problem.rows.layout
    of_rows = rows.total_rows * (0.05 if problem.family.is_location_scale else 2.0)
    return of_rows + (layout.rest_size + rows.n_columns + 2) * layout.total_size


def _is_small(problem: Problem) -> bool:
    work = len(Roots(problem.rows.layout, np.ones(1)).starts()) * _entries(problem)
    most = _MOST_WORK[not problem.family.is_location_scale]
    return work <= most and problem.rows.total_rows <= tuning.FEW_ROWS


def _is_known(family: Family) -> bool:
    """The gaussian batch has its own formulas, and any other needs a concave family's terms."""
    if family.is_location_scale:
        return type(family.family if isinstance(family, Regressed) else family) is Gaussian
    return family.is_concave and not (family.is_coupled or isinstance(family, Regressed))


def batch_for(problem: Problem, settings: Settings) -> Batch | None:
    """None unless the model is small, and a batch gives its fit under normal effects."""
    rows = problem.rows
    if (
        not rows.layout.factors
        or settings.approximation not in ("auto", "laplace")
        or (settings.n_starts, settings.tol) != (1, None)
        or settings.maxiter < DEFAULT_MAXITER
        or not _is_known(problem.family)
        or any(factor.structured_names for factor in rows.layout.factors)
        or not _is_small(problem)
    ):
        return None
    whole = rows.whole_rows()
    return whole and Batch(problem, settings, whole)
