"""The Laplace marginal likelihood under normal effects: its gradient and curvature at a point.

The *parameters* are the coefficients followed by the free entries of the covariances.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cdemodels._runtime.blocks import NOTHING, mean_block
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._types import Array
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.newton import Mode, Problem, coefficient_columns, find_mode
from cdemodels.estimation.solve.probes import fitting_colours, make_probes
from cdemodels.estimation.solve.system import EffectsSystem, Solution, is_small
from cdemodels.rows.in_memory import Sums

# Squared residuals relative to what each solve is for. Results err by as much, or its root.
_ACCURACY = 1e-5
_ROUGH_ACCURACY = 3e-3
# An evaluation is repeated if it missed the mode by this many times its tolerance.
_MISSED_MODE = 5.0


@dataclass(frozen=True)
class Evaluation:
    """The likelihood around one point.

    Attributes
    ----------
    value
        Without its constant. For a large system, with S reduced to its diagonal blocks.
    determinant_slope
        The part of the coefficients' gradient that comes from the determinant, through w.
    information
        An approximation to the negative Hessian. Its block for the locations is the generalised
        least squares information, X'WX - X'WZ A^-1 Z'WX.
    sums
        Those at the mode, without the rows' weights.
    whitened, roots
        The effects' mode is ``root @ whitened``.
    mode_error
        Twice what the effects were short of their mode, where that limits the accuracy.
    is_rough
        Whether the solves were cut short, as they are far from the solution.
    solution, response
        ``solution.vectors @ response`` is the derivative of `whitened` by the parameters.
    edf
        The effects' effective degrees of freedom.
    learnt
        For each factor, (levels, width): the share of each prior variance that the rows remove.
    mean_curvature
        For each factor, the information that an average level has about one effect.
    width
        The root mean square of the rows' posterior variances, weighted by w.
    row_variances
        Under expectation propagation, what the next evaluation tilts the rows by.
    """

    parameters: Array
    value: float
    gradient: Array
    determinant_slope: Array
    information: Array
    sums: Sums
    whitened: Array
    roots: list[Array]
    mode_error: float
    is_rough: bool
    solution: Solution
    response: Array
    edf: float
    learnt: list[Array]
    mean_curvature: list[float]
    width: float
    row_variances: Array | None


class Determinant(NamedTuple):
    """What a pass over the rows finds about -logdet(A) / 2.

    Attributes
    ----------
    spreads
        As `Rows.pull_spreads` gives them.
    by_coefficient, by_effect
        Its slopes through w.
    width, row_variances
        As in an `Evaluation`.
    """

    spreads: Array
    by_coefficient: Array
    by_effect: Array
    width: float = 0.0
    row_variances: Array | None = None


class Laplace:
    """Evaluates the likelihood with one fixed set of probes."""

    name = "laplace"

    def __init__(self, problem: Problem, n_coefficients: int, seed: int) -> None:
        self.problem, self.layout = problem, problem.rows.layout
        self.space = CovarianceSpace(self.layout)
        self.n_coefficients = n_coefficients
        self.n_locations = problem.n_locations(np.empty(n_coefficients))
        self.is_exact = is_small(problem.rows)
        # After the coefficients' columns and the mode's, one column for each pair of effects.
        edges = n_coefficients + 1 + np.cumsum([0] + [f.width**2 for f in self.layout.factors])
        self.pair_columns = [slice(a, b) for a, b in pairwise(edges)]
        self.n_columns = int(edges[-1])
        if self.is_exact:
            colours = {k: self.layout.factors[k].n_levels for k in self.layout.rest}
        else:
            colours = fitting_colours(self.layout, problem.rows.nobs, self.n_columns)
        self.probes = make_probes(self.layout, colours, seed)

    @property
    def has_exact_value(self) -> bool:
        return self.is_exact

    @property
    def default_tol(self) -> float:
        """Where there are probes, going further would only chase their noise."""
        return 1e-7 if self.is_exact else 1e-3

    def covariances(self, parameters: Array) -> list[Array]:
        return self.space.unpack(parameters[self.n_coefficients :])

    def predicted_effects(self, at: Evaluation, step: Array) -> Array:
        """The effects' mode after a step, to first order where that can be trusted."""
        change = at.response @ step
        for columns in self.pair_columns:
            if np.abs(change[columns]).max() > 0.5:
                change[columns] = 0.0
        return self.layout.transform(at.roots, at.whitened + at.solution.vectors @ change)

    def move(self, at: Evaluation, step: Array, tol: float) -> Evaluation | None:
        return self.evaluate(at.parameters + step, self.predicted_effects(at, step), tol, at)

    def evaluate(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None = None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        """Evaluate, from effects that are first brought within `tol` of their mode.

        Returns None where the likelihood is not finite.
        """
        at = self._evaluate(self.problem, parameters, effects, tol, near, sums)
        if at is None or at.mode_error < _MISSED_MODE * tol:
            return at
        # The mode was judged level by level, which misses what nested levels gain only together.
        effects = self.layout.transform(at.roots, at.whitened)
        return self._evaluate(self.problem, parameters, effects, tol**2 / at.mode_error, at)

    def _evaluate(
        self,
        problem: Problem,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        layout, n = self.layout, self.n_coefficients
        roots = self.space.roots(self.covariances(parameters))
        if not all(root.any(axis=0).all() for root in roots):
            return None
        inverse_roots = [np.linalg.inv(root) for root in roots]
        whitened = layout.transform(inverse_roots, effects)
        is_quadratic = self.problem.family.is_location_scale
        mode_tol = max(tol, 0.05 * layout.size) if is_quadratic else tol
        mode = find_mode(problem, parameters[:n], whitened, roots, mode_tol, sums=sums)
        if not np.isfinite(mode.objective + mode.decrement):
            return None
        system, sums = mode.system, mode.system.sums
        accuracy = _ROUGH_ACCURACY if tol > 0.01 * layout.size and not self.is_exact else _ACCURACY
        solution, squares = self._solve(mode, tol, accuracy, near)
        forms, correction = solution.forms, solution.vectors[:, n]
        whitened = mode.whitened + correction

        totals, determinant = self._posterior(mode, solution)
        learnt = [1 - np.einsum("laa->la", inverses) for inverses in system.block_inverses]
        kept = replace(sums, weights=NOTHING)
        sums.release()
        pull = layout.transform([root.T for root in roots], determinant.by_effect)
        through_mode = pull @ solution.vectors
        gradient = np.zeros(len(parameters))
        determinant_slope = determinant.by_coefficient - through_mode[:n]
        gradient[:n] = sums.gradient - forms[:n, n] + determinant_slope
        mode_error = float(forms[n, n])
        if is_quadratic:
            # One Newton step finds the mode exactly, and this is its only second-order term.
            gradient[n - 1] += 0.5 * (forms[n, n] - correction @ correction)
            # w is a constant over the variance, so that slope is half the degrees of freedom.
            gradient[n - 1] += 0.5 * (layout.size - sum(map(np.trace, totals)))
            mode_error = float(np.square(solution.residual[:, n : n + 1]).sum())

        response = np.zeros((len(forms), len(parameters)))
        response[:n, :n] = -np.eye(n)
        balance, ridge, edf = np.ones(len(forms)), np.zeros(len(forms)), 0.0
        for k, factor in enumerate(layout.factors):
            own, columns, width = factor.of(whitened), self.pair_columns[k], factor.width
            freedom = factor.n_levels * np.eye(width) - totals[k]
            slope = 0.5 * (own.T @ own - freedom) + through_mode[columns].reshape(width, width)
            relative = inverse_roots[k] @ self.space.units[k] @ inverse_roots[k].T
            response[columns, n:] = relative.reshape(self.space.size, -1).T
            gradient += slope.ravel() @ response[columns]
            # Average information, rescaled to its expectation: Fisher scoring, which needs one
            # step in a balanced design however far off the variance is.
            expected = np.maximum(np.diag(freedom), 1e-300)
            seen = np.maximum(expected + 2 * np.diag(slope), 1e-2 * expected)
            balance[columns] = np.tile(np.sqrt(np.maximum(expected / seen, 0.05)), width)
            ridge[columns] = 1e-3 * np.outer(expected, expected).ravel() / factor.n_levels
            edf += expected.sum()

        information = self._information(sums.information, forms, squares, response, balance, ridge)
        if problem.family.has_vanishing_spread and abs(determinant.by_coefficient[-1]) < 0.02 * edf:
            # Likelihood and determinant both turn linear in exp(-value), where curvature is slope.
            own = information[n - 1, n - 1]
            bend = determinant_slope[-1]
            information[n - 1, n - 1] = max(own + bend, abs(gradient[n - 1]), 1e-2 * own)
        if not np.isfinite(gradient.sum() + information.sum()):
            return None
        logdet = system.exact_logdet if self.is_exact else system.block_logdet
        return Evaluation(
            parameters,
            mode.objective + 0.5 * (forms[n, n] - logdet) + through_mode[n],
            gradient,
            determinant_slope,
            information,
            kept,
            whitened,
            roots,
            mode_error,
            accuracy == _ROUGH_ACCURACY,
            solution,
            response,
            edf,
            learnt,
            [float(np.trace(block)) / len(block) for block in sums.mean_curvature],
            determinant.width,
            determinant.row_variances,
        )

    def _solve(
        self, mode: Mode, tol: float, accuracy: float, near: Evaluation | None
    ) -> tuple[Solution, Array]:
        """Solve for all columns together. Also returns the pair columns' cross-products."""
        system, n = mode.system, self.n_coefficients
        rhs, scales = coefficient_columns(system, self.n_columns - n)
        rhs[:, n] = mode.slope
        squares = np.zeros((self.n_columns, self.n_columns))
        probe_scales = np.ones(self.probes.matrix.shape[1])
        # The decrement cannot see an error along an axis of no variance, but this step mends it.
        whitened = mode.whitened + mode.block_step
        for k, factor in enumerate(self.layout.factors):
            own, width, columns = factor.of(whitened), factor.width, self.pair_columns[k]
            for a in range(width):
                first = columns.start + a * width
                factor.of(rhs)[:, a, first : first + width] = own
                squares[first : first + width, first : first + width] = own.T @ own
            # What is wanted is I - A^-1, which is tiny where the data say little.
            learnt = np.maximum(1 - np.diag(mean_block(system.level_inverses[k])), 1e-12)
            scales[columns] = np.repeat(learnt, width) * np.diag(squares)[columns] * 100
            if k in self.probes.columns:
                span = self.probes.columns[k]
                n_colours = (span.stop - span.start) // width
                probe_scales[span] = np.repeat(learnt, n_colours) * factor.n_levels / n_colours
        limits = accuracy * np.concatenate([scales, probe_scales])
        limits[n] = max(accuracy * (mode.slope @ mode.slope), 1e-2 * tol)
        if self.is_exact:
            return system.solve(rhs, self.n_columns, limits), squares
        start = None if near is None else self._warm_start(near, system)
        return system.solve(rhs, self.n_columns, limits, self.probes.matrix, start), squares

    def _warm_start(self, near: Evaluation, system: EffectsSystem) -> Array | None:
        """The last solution, rescaled as if the data fixed the effects and the prior did not."""
        changes = [
            np.linalg.solve(new, old) for new, old in zip(system.roots, near.roots, strict=True)
        ]
        if any(np.abs(change - np.eye(len(change))).max() > 0.3 for change in changes):
            return None
        start: Array = np.empty(near.solution.rest.shape)
        for k in self.layout.rest:
            span, shape = self.layout.rest_span(k), (-1, len(changes[k]), start.shape[1])
            earlier = near.solution.rest[span].reshape(shape)
            np.einsum("ab,lbc->lac", changes[k], earlier, out=start[span].reshape(shape))
        start[:, self.n_coefficients] = 0.0
        return start

    def _posterior(self, mode: Mode, solution: Solution) -> tuple[list[Array], Determinant]:
        """Each factor's summed diagonal blocks of A^-1, and the determinant's slopes."""
        system, probes, first = mode.system, self.probes, self.n_columns
        solved: Array
        residual: Array
        if not system.rows.rest_size:
            solved = residual = NOTHING
        elif self.is_exact:
            solved, residual = system.dense_inverse @ probes.matrix, np.zeros_like(probes.matrix)
        else:
            solved, residual = solution.rest[:, first:], solution.residual[:, first:]
        determinant = self._determinant(mode, system.pairs(solved, probes.matrix))
        totals = [
            system.lead_variances(determinant.spreads).sum(axis=0)
            if k == self.layout.lead
            else probes.block_total(k, solved, residual)
            for k in range(len(self.layout.factors))
        ]
        return [(total + total.T) / 2 for total in totals], determinant

    def _determinant(self, mode: Mode, pairs: Array) -> Determinant:
        rows, family = self.problem.rows, self.problem.family
        arguments = mode.system.sums.weights, mode.system.lead_covariance, pairs
        if family.is_location_scale:
            return Determinant(rows.pull_spreads(*arguments), *self._no_slopes())
        return Determinant(
            *rows.determinant_slopes(family, mode.coefficients, mode.effects, *arguments)
        )

    def _no_slopes(self) -> tuple[Array, Array]:
        return np.zeros(self.n_coefficients), np.zeros(self.layout.size)

    def _information(
        self,
        given_effects: Array,
        forms: Array,
        squares: Array,
        response: Array,
        balance: Array,
        ridge: Array,
    ) -> Array:
        """The curvature with the effects profiled out, halved for spreads and covariances.

        The determinant's own curvature cancels that half on average.
        """
        n, n_locations = self.n_coefficients, self.n_locations
        scaled = response * balance[:, None]
        information = scaled.T @ (squares - forms + np.diag(ridge)) @ scaled
        information[:n, :n] += given_effects
        information[n_locations:n, n_locations:n] += given_effects[n_locations:, n_locations:]
        across = information[:n_locations, n_locations:]
        explained = across.T @ positive_inverse(information[:n_locations, :n_locations]) @ across
        information[n_locations:, n_locations:] += explained
        information[n_locations:, n_locations:] /= 2
        return information
