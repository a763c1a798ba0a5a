"""Laplace's approximation for a batch. docs/derivation.md has its gradient.

The parameters are the columns' coefficients, the family's values, and those of `Roots`.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import stacked_inverse
from cdemodels.estimation.batch.bfgs import Points, Searches, maximise
from cdemodels.estimation.batch.densities import Densities, densities
from cdemodels.estimation.batch.equations import Design, Equations
from cdemodels.estimation.batch.roots import Roots
from cdemodels.families.base import Family

# The mode is found once no row's eta is likely to be further off than this.
_MODE_TOL = 1e-7
_MAX_MODE_STEPS = 40
_TOL = 1e-7
# With fewer rows than this for each effect, the effects may take over the rows' own dispersion. So
# there is a start with large variances, and with the log of the precision higher by so much.
_FEW_ROWS, _LITTLE_DISPERSION = 4, 5.0
# The rounds of reweighted least squares that give the first coefficients.
_FIRST_ROUNDS = 4
# The information about each of the family's values that the search first assumes, for each row.
_FIRST_INFORMATION = 0.15


class Mode(NamedTuple):
    """The effects' mode, with the rows' weighted curvature. `scores` is Z' times the rows'."""

    effects: Array
    eta: Array
    scores: Array
    rows: Densities
    curvature: Array
    equations: Equations


class LaplaceLikelihoods:
    """`y` and `weights` have a row for each response, and `first` has its first coefficients."""

    # The coefficients are not profiled out, so a search's first steps say little about its end.
    same_peak = 0.25

    def __init__(
        self, design: Design, family: Family, y: Array, weights: Array, offset: Array, first: Array
    ) -> None:
        self.design, self.family, self.y, self.weights = design, family, y, weights
        self.offset, self.n_columns, self.n_coefficients = offset, len(design.x), first.shape[1]
        self.n_locations = self.n_coefficients if family.has_thresholds else self.n_columns
        self.first, eta = first, first[:, : self.n_columns] @ design.x + offset
        curvature = densities(family, y, eta, first[:, self.n_columns :]).curvature
        self.roots = Roots(design.layout, (weights * curvature).sum(axis=1))

    def _at(self, which: Array, coefficients: Array, effects: Array, roots: Array) -> Mode:
        """The terms at these effects, whether or not they are the mode."""
        design, weights = self.design, self.weights[which]
        eta = coefficients[:, : self.n_columns] @ design.x + design.by_row(effects) + self.offset
        rows = densities(self.family, self.y[which], eta, coefficients[:, self.n_columns :])
        curvature = weights * rows.curvature
        equations = Equations(design, design.cross_products(curvature), roots)
        return Mode(effects, eta, design.totals(weights * rows.score), rows, curvature, equations)

    def _newton_step(self, at: Mode) -> Array:
        working = at.scores + self.design.totals(at.curvature * self.design.by_row(at.effects))
        return at.equations.solve(working[:, None])[1][:, 0] - at.effects

    def mode(self, which: Array, parameters: Array, effects: Array) -> Mode:
        """By penalised iteratively reweighted least squares. It is NaN where that fails."""
        coefficients, left = parameters[:, : self.n_coefficients], np.arange(len(which))
        roots, effects = self.roots.at(which, parameters[:, self.n_coefficients :]), effects.copy()
        for _ in range(_MAX_MODE_STEPS):
            at = self._at(which[left], coefficients[left], effects[left], roots[left])
            step = self._newton_step(at)
            reach = np.abs(self.design.by_row(step)).max(axis=1)
            effects[left] += step * _damping(reach)[:, None]
            # Newton's method leaves about the square of its step.
            left = left[reach**2 > _MODE_TOL]
            if not len(left):
                break
        effects[left] = np.nan
        return self._at(which, coefficients, effects, roots)

    def __call__(self, which: Array, parameters: Array, effects: Array) -> Points:
        return self.at_mode(which, parameters, self.mode(which, parameters, effects))

    def at_mode(self, which: Array, parameters: Array, at: Mode) -> Points:
        design, weights = self.design, self.weights[which]
        own = parameters[:, self.n_coefficients :]
        # The mode is not quite exact. This step finishes it, and s = Σ^-1 u is exact after it.
        working = at.scores + design.totals(at.curvature * design.by_row(at.effects))
        # The determinant's slope by each row's curvature, and so by its eta.
        by_curvature = -weights * at.equations.row_variances() / 2
        by_eta = by_curvature * at.rows.curvature_slopes(by_curvature)
        scores, effects = at.equations.solve(np.stack([working, design.totals(by_eta)], axis=1))
        last, through_mode = design.by_row(effects[:, 0] - at.effects), design.by_row(effects[:, 1])
        by_eta += weights * at.rows.score

        value = (weights * at.rows.objective + by_eta * last).sum(axis=1)
        value -= (np.einsum("ne,ne->n", scores[:, 0], effects[:, 0]) + at.equations.logdet) / 2
        by_beta = (by_eta - at.curvature * (through_mode + last)) @ design.x.T
        by_values = at.rows.value_gradient(weights, weights * (through_mode + last), by_curvature)
        pairs = np.stack([scores[:, 0] + scores[:, 1], scores[:, 0]], axis=1)
        slopes = design.level_products(scores, pairs) - at.equations.logdet_slopes()
        by_roots = self.roots.gradient(which, own, self.roots.at(which, own), slopes)
        return Points(parameters, value, np.hstack([by_beta, by_values, by_roots]), effects[:, 0])

    def least_squares(self, at: Mode) -> tuple[Array, Array]:
        """X'V^-1 X, and how the effects follow each column."""
        weighted = at.curvature[:, None] * self.design.x
        cross = self.design.totals(weighted)
        follow = at.equations.solve(cross)[1]
        return weighted @ self.design.x.T - cross @ follow.swapaxes(1, 2), follow

    def position(self, parameters: Array) -> Array:
        """The locations follow from the rest. A log dispersion's error is taken as a half."""
        dispersions = 2 * parameters[..., self.n_locations : self.n_coefficients]
        variances = self.roots.position(parameters[..., self.n_coefficients :])
        return np.concatenate([dispersions, variances], axis=-1)

    def _beginning(self, variances: Array, shift: float = 0.0) -> tuple[Array, Array, Array]:
        """Parameters near the joint mode for these variances, their rough covariance, the mode."""
        design, p, which = self.design, self.n_columns, np.arange(len(self.y))
        parameters = np.hstack([self.first, np.tile(variances, (len(which), 1))])
        parameters[:, self.n_locations : self.n_coefficients] += shift
        coefficients = parameters[:, : self.n_coefficients]
        effects = np.zeros((len(which), design.layout.size))
        roots = self.roots.at(which, parameters[:, self.n_coefficients :])
        for _ in range(_FIRST_ROUNDS):
            at = self._at(which, coefficients, effects, roots)
            step, (information, follow) = self._newton_step(at), self.least_squares(at)
            slope = (self.weights * at.rows.score - at.curvature * design.by_row(step)) @ design.x.T
            covariance = stacked_inverse(information)[0]
            change = np.einsum("nab,nb->na", covariance, slope)
            step -= np.einsum("na,nae->ne", change, follow)
            length = _damping(np.abs(design.by_row(step) + change @ design.x).max(axis=1))[:, None]
            coefficients[:, :p] += length * change
            effects += length * step
        inverses, others = np.zeros((len(which), *[parameters.shape[1]] * 2)), np.s_[p:]
        of_values = np.full(self.n_coefficients - p, _FIRST_INFORMATION * self.y.shape[1])
        inverses[:, :p, :p] = covariance
        inverses[:, others, others] = np.diag(1 / np.append(of_values, self.roots.n_levels))
        return parameters, inverses, effects

    def search(self) -> Searches:
        """See `maximise`. Each start has the coefficients that suit its variances."""
        variances = self.roots.starts()
        beginnings = list(map(self._beginning, variances))
        if self.family.dispersion_name and len(self.y[0]) < _FEW_ROWS * self.design.layout.size:
            beginnings.append(self._beginning(variances[1], _LITTLE_DISPERSION))
        starts, inverses, effects = (np.stack(own, axis=1) for own in zip(*beginnings, strict=True))
        return maximise(self, np.arange(len(starts)), starts, inverses, effects, _TOL)


def _damping(reach: Array) -> Array:
    """The share of a Newton step to take, if it would move some row's eta this far."""
    return np.where(reach > 1, (1 + np.log(reach)) / reach, 1.0)
