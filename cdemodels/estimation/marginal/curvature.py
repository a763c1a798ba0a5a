"""The marginal likelihood's Hessian by finite differences, where the working one is not enough.

The *working* curvature is the average information that comes with each evaluation. Outside the
gaussian family it misses the curvature of the log-determinant, which also correlates the
coefficients with the variances. That matters where the effects take many degrees of freedom, and
under rare events, where a larger variance and a lower intercept give the same mean.
"""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import inverse_root, positive_inverse, symmetric
from cdemodels._runtime.progress import reach
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.term_space import StructuredSpace, TermSpace

# Each direction costs an evaluation. Up to this many rows x parameters, that is no concern.
_AFFORDABLE_MEASURING = 1e5
# With more columns than this, and more rows x columns, only a sample of directions is measured.
_FEW_COLUMNS, _SAMPLED_FROM = 5, 4e5
# The ratios that such a sample may give.
_SAMPLED_RATIOS = 0.5, 2.0
# All directions are measured if the effects take the first share of the degrees of freedom and
# measuring is cheap. If it is not cheap, only the variances are, from the second share.
_SHARE_FOR_ALL, _SHARE_FOR_VARIANCES = 0.01, 0.06
# The determinant moves some standard error by 3% or more from about this posterior variance of the
# rows, or this much `_coupling`. All directions are then measured, whatever the cost.
_MATERIAL_VARIANCE, _MATERIAL_COUPLING = 0.2, 0.08
# A measured curvature outside these multiples of the working one is noise, or is not at a maximum.
_FLATTEST, _STEEPEST = 0.01, 1e4
# The finite-difference step in standard errors: if the gradient is accurate, and if it is noisy.
_FINE_STEP, _COARSE_STEP = 0.01, 0.3
# The gradient counts as accurate in a small model that is fitted to a `tol` below this.
_FINE_TOL = 1e-6
# The mode then needs this tolerance, as a small variance's step changes the gradient very little.
_FINE_MODE_TOL = 1e-14
# No coarse step changes a standard deviation by more than this share.
_LONGEST_DIFFERENCE = 0.1
# A level is taken to have at least this much information, so that it can be divided by.
_LEAST_CURVATURE = 1e-8


def _is_fine(laplace: Laplace, tol: float) -> bool:
    return laplace.columns.is_small and tol < _FINE_TOL


def _mode_tol(laplace: Laplace, tol: float) -> float:
    return min(tol, _FINE_MODE_TOL) if _is_fine(laplace, tol) else tuning.MODE_SHARE * tol


def sampling_variances(at: Evaluation) -> Array:
    """For each factor, the sampling variance of an average level's own estimate of an effect."""
    return 1 / np.maximum(at.mean_curvature, _LEAST_CURVATURE)


def with_curvature(information: Array, steps: Array, changes: Array) -> Array:
    """The block BFGS update: the nearest matrix that turns `steps` into `changes`."""
    seen, believed = symmetric(steps.T @ changes), information @ steps
    ratios = np.linalg.eigvals(np.linalg.solve(steps.T @ believed, seen)).real
    if not ((ratios > _FLATTEST) & (ratios < _STEEPEST)).all():
        return information
    gained = changes @ np.linalg.solve(seen, changes.T)
    return information + gained - believed @ np.linalg.solve(steps.T @ believed, believed.T)


class FixedRankCoordinates:
    """Coordinates around a point in which a singular covariance keeps its rank.

    They are the coefficients, then the directions in which the structured terms keep to any bounds
    that they meet, then the free entries of each unstructured root on its `nonzero` axes. A
    combination of the family's parameters that has run off to its limit is held fixed.
    """

    def __init__(self, laplace: Laplace, at: Evaluation, nonzero: Sequence[Array]) -> None:
        n, self.laplace, self.origin = laplace.n_locations, laplace, at
        dispersions = slice(n, laplace.n_coefficients)
        amounts, axes = np.linalg.eigh(at.information[dispersions, dispersions])
        axes *= np.where(at.parameters[dispersions] @ axes < 0, -1, 1) if len(axes) > 1 else 1
        axes = np.eye(len(at.parameters))[:, dispersions] @ axes
        is_held = amounts <= tuning.VANISHED_DISPERSION
        self.axes = np.hstack([np.eye(len(axes), n), axes[:, ~is_held]])
        self.held = axes[:, is_held] / np.sqrt(np.abs(amounts[is_held]).clip(tuning.ROUNDING))
        self.roots = [root * mask for root, mask in zip(at.roots, nonzero, strict=True)]
        # The moves of each unstructured term: a column of its root, and what is added to that.
        self.moves: list[tuple[TermSpace, int, Array]] = []
        for term in laplace.space.terms:
            if isinstance(term, StructuredSpace):
                self._add_face(term)
                continue
            root, is_nonzero = at.roots[term.k][term.block], nonzero[term.k][term.block[0]]
            lengths = np.linalg.norm(root, axis=0)
            # A term's axes are sorted by rising variance, so `a` is the longer one.
            for a in np.flatnonzero(is_nonzero).tolist():
                self.moves += [
                    (term, a, root[:, b] * lengths[a] / lengths[b]) for b in range(a + 1)
                ]
        self.size = self.axes.shape[1] + len(self.moves)
        derivative = self.at(np.zeros(self.size))[1]
        self.gradient = at.gradient @ derivative
        self.information = derivative.T @ at.information @ derivative

    def _add_face(self, term: StructuredSpace) -> None:
        n, at = self.laplace.n_coefficients, self.origin
        free = term.face(at.parameters[n:][term.span], sampling_variances(at)[term.k])[1]
        axes = np.zeros((len(at.parameters), free.shape[1]))
        axes[n:][term.span] = free
        self.axes = np.hstack([self.axes, axes])

    def at(self, point: Array) -> tuple[Array, Array]:
        """The change in the parameters at a point, and its derivative there."""
        n, n_linear = self.laplace.n_coefficients, self.axes.shape[1]
        change, derivative = self.axes @ point[:n_linear], np.zeros((len(self.axes), self.size))
        derivative[:, :n_linear] = self.axes
        roots = {term: self.roots[term.k][term.block].copy() for term, _, _ in self.moves}
        for amount, (term, a, move) in zip(point[n_linear:], self.moves, strict=True):
            roots[term][:, a] += amount * move
        for term, root in roots.items():
            before = self.roots[term.k][term.block]
            change[n:][term.span] = term.parameters(root @ root.T - before @ before.T)
        for column, (term, a, move) in enumerate(self.moves, n_linear):
            product = np.outer(roots[term][:, a], move)
            derivative[n:][term.span, column] = term.parameters(product + product.T)
        return change, derivative

    def measure(self, first: int, tol: float, stage: str = "") -> tuple[Array, Array] | None:
        """Short steps along the coordinates from `first` on, and the gradient's fall on each.

        With a `stage`, it reports its progress.
        """
        return self._measure_along(np.eye(self.size)[:, first:], tol, stage)

    def measure_sample(self, tol: float, stage: str) -> tuple[Array, Array] | None:
        """As `measure`, but a few combinations of the columns' coefficients stand for them all.

        The intercept and the linear predictor have curvatures of their own. For other combinations,
        the true curvature is the working one times a ratio that is nearly the same for all those
        that vary within levels, and for all those that vary between levels. `information` is
        multiplied by these two ratios.
        """
        p, at, identity = self.laplace.problem.rows.n_columns, self.origin, np.eye(self.size)
        working, given_effects = self.information[:p, :p], at.sums.information[:p, :p]
        root, special = inverse_root(working), np.column_stack([identity[:p, 0], at.parameters[:p]])
        special, others = np.hsplit(root @ np.linalg.svd(root.T @ working @ special)[0], [2])
        ratios, axes = np.linalg.eigh(others.T @ given_effects @ others)
        others = others @ axes
        others *= np.where(at.parameters[:p] @ given_effects @ others < 0, -1, 1)
        absorbed = np.sqrt((1 - 1 / ratios).clip(0))
        is_between = absorbed > (absorbed.min() + absorbed.max()) / 2
        kinds = np.unique(is_between) == is_between[:, None]
        sampled = identity[:, :p] @ others @ kinds
        directions = np.hstack([identity[:, :p] @ special, sampled, identity[:, p:]])
        measured = self._measure_along(directions, tol, stage)
        if measured is not None:
            falls = measured[1] @ np.linalg.lstsq(measured[0], sampled, rcond=None)[0]
            ratios = kinds @ (np.einsum("ij,ij->j", sampled, falls) / kinds.sum(axis=0))
            duals = working @ others
            working += duals * (ratios.clip(*_SAMPLED_RATIOS) - 1) @ duals.T
        return measured

    def _measure_along(self, axes: Array, tol: float, stage: str) -> tuple[Array, Array] | None:
        laplace, at, n = self.laplace, self.origin, self.laplace.n_locations
        steps = axes @ np.linalg.cholesky(positive_inverse(axes.T @ self.information @ axes))
        is_fine = _is_fine(laplace, tol)
        steps *= _FINE_STEP if is_fine else _COARSE_STEP
        longest = _FINE_STEP if is_fine else _LONGEST_DIFFERENCE
        # A forward difference depends on its direction, so choose that whatever the columns' signs.
        steps *= np.where(at.parameters[:n] @ self.information[:n] @ steps < 0, -1, 1)
        falls = np.empty_like(steps)
        for done, (step, fall) in enumerate(zip(steps.T, falls.T, strict=True)):
            if stage:
                reach(done / steps.shape[1], stage)
            step /= max(np.abs(step[n:]).max(initial=0.0) / longest, 1)
            change, derivative = self.at(step)
            valid = laplace.problem.admits((at.parameters + change)[: laplace.n_coefficients])
            moved = laplace.move(at, change, _mode_tol(laplace, tol)) if valid else None
            if moved is None:
                return None
            fall[:] = self.gradient - moved.gradient @ derivative
        return steps, falls

    def covariance(self, measured: tuple[Array, Array] | None) -> Array:
        """The parameters' covariance, from the working curvature and whatever was measured."""
        information = with_curvature(self.information, *measured) if measured else self.information
        derivative = self.at(np.zeros(self.size))[1]
        return derivative @ positive_inverse(information) @ derivative.T + self.held @ self.held.T


def _coupling(laplace: Laplace, at: Evaluation, nonzero: Sequence[Array], cov: Array) -> float:
    """Roughly the largest share by which uncertainty about the variances inflates `cov`."""
    slope = at.determinant_slope[: laplace.n_locations]
    pairs = zip(at.reliability_totals(2), nonzero, strict=True)
    squares = np.concatenate([own[mask] for own, mask in pairs])
    # A log variance has a sampling variance of 2 / squares, and scales the determinant's slope.
    return float(slope @ cov @ slope * 2 / squares.min(initial=np.inf))


def _first_measured(
    laplace: Laplace, at: Evaluation, nonzero: Sequence[Array], cov: Array
) -> int | None:
    """The parameter from which on to measure the curvature, or None if there is no need."""
    nobs = laplace.problem.rows.nobs
    is_cheap = nobs * len(at.parameters) <= _AFFORDABLE_MEASURING
    # However many rows there are, a variance that few levels inform moves the errors.
    is_loose = any(own.min() < tuning.FEW_LEVELS for own in at.reliability_totals())
    if (
        (is_cheap and (at.edf >= _SHARE_FOR_ALL * nobs or laplace.problem.family.is_coupled))
        or (is_loose and laplace.problem.rows.total_rows <= tuning.FEW_ROWS)
        or at.width > _MATERIAL_VARIANCE
        # Expectation propagation is used on data where the determinant matters, but hides that.
        or at.row_variances is not None
        or (at.sums.lead is not None and laplace.columns.is_small)
        or _coupling(laplace, at, nonzero, cov) > _MATERIAL_COUPLING
    ):
        return 0
    return laplace.n_locations if at.edf >= _SHARE_FOR_VARIANCES * nobs else None


def is_separated(laplace: Laplace, at: Evaluation) -> bool:
    """Whether the likelihood is so flat that neither its peak nor its curvature means anything."""
    return bool((np.diag(least_squares_covariance(laplace, at)) > tuning.SEPARATED).any())


def least_squares_covariance(laplace: Laplace, at: Evaluation) -> Array:
    """The locations' covariance if the variances were known and the determinant constant."""
    return positive_inverse(at.information[: laplace.n_locations, : laplace.n_locations])


def parameter_covariance(
    laplace: Laplace, at: Evaluation, nonzero: Sequence[Array] | None, tol: float
) -> Array:
    """The covariance of the estimates.

    It covers all the parameters, or only the coupled ones where the others can be taken as known.
    `nonzero` marks the axes with variance, if the fit converged.
    """
    least_squares = least_squares_covariance(laplace, at)
    if laplace.problem.family.is_location_scale:
        return least_squares
    if nonzero is None or is_separated(laplace, at):
        return positive_inverse(at.information[: laplace.n_coupled, : laplace.n_coupled])
    first = _first_measured(laplace, at, nonzero, least_squares)
    # On integrated rows even the working curvature ties the locations to the lead's variance.
    if first is None and at.sums.lead is None and not laplace.problem.family.is_coupled:
        return least_squares
    if first is None:
        return FixedRankCoordinates(laplace, at, nonzero).covariance(None)
    rows, measured = laplace.problem.rows, laplace.surrogate() or laplace
    is_sampled = first == 0 and rows.n_columns > max(_FEW_COLUMNS, _SAMPLED_FROM / rows.total_rows)
    # The gradient at the origin must be as accurate as at the ends of the steps.
    if is_sampled or measured is not laplace or _is_fine(laplace, tol):
        origin = measured.move(at, 0 * at.parameters, _mode_tol(laplace, tol))
        laplace, at = (measured, origin) if origin else (laplace, at)
    coordinates, stage = FixedRankCoordinates(laplace, at, nonzero), "standard errors"
    if is_sampled:
        return coordinates.covariance(coordinates.measure_sample(tol, stage))
    return coordinates.covariance(coordinates.measure(first, tol, stage))
