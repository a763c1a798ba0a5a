"""The marginal likelihood by adaptive quadrature, for data where Laplace's approximation is poor.

The lead's levels are independent given the rest, so each is integrated over nodes of its own. Each
of the rest's levels is then integrated too, with the others at their modes. Only how those move
together is left to Laplace. docs/derivation.md has the formulas.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import symmetric
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.columns import Columns
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace, Posterior
from cdemodels.estimation.marginal.level_integrals import LevelIntegrals, n_nodes_needed
from cdemodels.estimation.solve import choice
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.determinant import (
    Likelihood,
    around_mode,
)
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import SelectedInverse, Solution
from cdemodels.rows.problem import Posed, Problem
from cdemodels.rows.protocol import Grid

# The error allowed in the sum of the lead's log integrals for `llf`. A search allows the second
# figure times the root of the number of levels.
_LLF_ERROR, _SEARCH_ERROR = 5e-3, 5e-3
# From this many levels, the error allowed in `llf` grows with their root too.
_MANY_LEVELS = 2000
# A small model allows at most this for each level, because under a huge variance a level says
# little.
_LEVEL_ERROR = 1e-5
# The standard errors by which a grid may move a variance, in a small model and in a large one.
_GRID_SHIFT, _LARGE_GRID_SHIFT = 0.01, 0.08
# A level's information about a log variance, over its reliability squared, with two binary rows.
# Gaussian rows would give 0.5.
_VARIANCE_INFORMATION = 0.2
# A step keeps its grid if no variance changes by the first share of itself plus the second figure.
_SAME_GRID, _MILD_VARIANCE = 0.15, 0.3
# The default `tol` of a large model, whose iterations are slow. The last step is a good one.
_LARGE_QUADRATURE_TOL = 2e-2
# The first mode's tolerance, for each of the rest's effects. That point is often near the peak.
_QUADRATURE_START_TOL = 1e-3
# A grid that has run out of nodes is in doubt from this many times the error allowed.
_DOUBTFUL_GRID = 20


def fitting_grid(problem: Problem, state: State, error: float, shift: float | None = None) -> Grid:
    """Enough nodes near this state for the lead's log integrals to be within `error` in all.

    A search also needs the variances within `shift` standard errors. Without that, it is for `llf`.
    """
    rows, layout, for_llf = problem.rows, problem.rows.layout, shift is None
    at = problem.family, state.coefficients, state.effects
    roots, curvatures = CovarianceSpace(layout).roots(state.covariances), rows.sums(*at).curvature
    root = roots[layout.lead]
    tol = np.append(error, np.full(len(root), np.inf))
    if shift is not None:
        gained = np.einsum("laa->la", blocks.congruence(root.T, curvatures[layout.lead]))
        lead = layout.factors[layout.lead]
        squares = lead.sum(np.square(gained / (1 + gained)))
        information = squares * _VARIANCE_INFORMATION
        tol[1:] = shift * np.sqrt(information) + tuning.ROUNDING * lead.total_levels
    grid = rows.fitting_grid(at, root, tol)
    may_skip = not (for_llf or choice.is_small(rows))
    sizes = {k: n_nodes_needed(roots[k], curvatures[k], for_llf, may_skip) for k in layout.rest}
    return grid._replace(rest_sizes={k: size for k, size in sizes.items() if size})


def on_grid(problem: Posed, grid: Grid, covariances: list[Array]) -> Posed:
    """The problem whose passes integrate the lead out, under these covariances."""
    layout = problem.rows.layout
    root = CovarianceSpace(layout).roots(covariances)[layout.lead]
    return replace(problem, rows=problem.rows.integrated(grid._replace(root=root)))


def _gain(mode: Mode, integrals: LevelIntegrals) -> float:
    """The gain over Laplace's formula, whose determinant the lead's integrals already include."""
    return integrals.gain + mode.system.lead_logdet / 2


@dataclass(frozen=True)
class _Integrated(Posterior):
    """Its own fields are those of gaussian rows, for the curvature. `exact` gives the gradient."""

    exact: Posterior
    integrals: LevelIntegrals


class Quadrature(Laplace):
    """Laplace's machinery on integrated rows, with the true value and gradient put in.

    Without `integrates_rest`, the rest are left wholly to Laplace.
    """

    name, stage = "quadrature", "fitting by quadrature"
    # Its gradient is that of the integrals, and not quite that of the sums over their nodes.
    has_exact_value = False
    integrates_rest = True

    def __init__(self, problem: Problem, n_coefficients: int, seed: int) -> None:
        super().__init__(problem, n_coefficients, seed)
        self.columns = Columns(problem.rows, n_coefficients + self.layout.lead_width**2, seed)
        n_levels = self.layout.factors[self.layout.lead].total_levels
        self.error, self.shift = _SEARCH_ERROR * n_levels**0.5, _LARGE_GRID_SHIFT
        if self.columns.is_small:
            self.error, self.shift = (
                min(self.error, _LEVEL_ERROR * n_levels),
                _GRID_SHIFT,
            )

    @property
    def default_tol(self) -> float:
        return tuning.SMALL_MODEL_TOL if self.columns.is_small else _LARGE_QUADRATURE_TOL

    @property
    def start_tol(self) -> float:
        return _QUADRATURE_START_TOL * (1 + self.layout.rest_size)

    @classmethod
    def _loglik(cls, problem: Problem, state: State, seed: int, n_probes: int) -> Likelihood:
        n_levels = problem.rows.layout.factors[problem.rows.layout.lead].total_levels
        grid = fitting_grid(problem, state, _LLF_ERROR * max(1, n_levels / _MANY_LEVELS) ** 0.5)
        mode, found = around_mode(on_grid(problem, grid, state.covariances), state, seed, n_probes)
        gain = _gain(mode, LevelIntegrals(problem.family, mode, grid.rest_sizes))
        return found._replace(value=found.value + gain)

    def surrogate(self) -> Laplace | None:
        """The integrals over the rest take most of the time, but barely change the Hessian."""
        if self.columns.is_small:
            return None
        surrogate = copy.copy(self)
        surrogate.integrates_rest = False
        return surrogate

    def lacks_nodes(self, at: Evaluation) -> bool:
        lead = at.sums.lead
        return lead is None or not lead.grid.error < _DOUBTFUL_GRID * self.error

    def _problem_at(self, parameters: Array, effects: Array, near: Evaluation | None) -> Problem:
        """Short steps keep their grid, so that the gradient is smooth where the search ends."""
        state = State(parameters[: self.n_coefficients], effects, self.covariances(parameters))
        lead = near.sums.lead if near and self._is_short(near, state.covariances) else None
        grid = (
            fitting_grid(self.problem, state, self.error, self.shift) if lead is None else lead.grid
        )
        return on_grid(self.problem, grid, state.covariances)

    def _is_short(self, near: Evaluation, covariances: list[Array]) -> bool:
        return all(
            np.abs(new - old).max() < _SAME_GRID * (np.trace(old) + _MILD_VARIANCE)
            for new, old in zip(covariances, self.covariances(near.parameters), strict=True)
        )

    def _response(self, parameters: Array, roots: list[Array]) -> Array:
        response = super()._response(parameters, roots)
        mean_shifts = slice(self.n_coefficients, self.columns.slope)
        response[mean_shifts] = -response[self.columns.pairs[self.layout.lead]]
        return response

    def _posterior(self, mode: Mode, solution: Solution, inverse: SelectedInverse) -> _Integrated:
        system, layout, lead = mode.system, self.layout, mode.system.sums.lead
        assert lead is not None
        gaussian = super()._posterior(mode, solution, inverse)
        sizes = lead.grid.rest_sizes if self.integrates_rest else {}
        integrals = LevelIntegrals(self.problem.family, mode, sizes)
        edf_matrices = list(map(np.subtract, gaussian.edf_matrices, integrals.squares))
        factor, by_coefficient = layout.factors[layout.lead], np.zeros(self.n_coefficients)
        squares, slope = factor.sum(lead.covariances), -integrals.shifts
        if layout.rest:
            # The integrals take over from S's diagonal blocks.
            covariance = inverse.for_rows(off_diagonal=sizes)
            given = integrals.nodes, integrals.masses, system.lead_covariance, covariance
            found = system.rows.integral_slopes(integrals.at, system.sums, *given)
            by_effect = np.concatenate([np.zeros(layout.lead_size), found.by_effect])
            slope += layout.transform([root.T for root in system.roots], by_effect)
            from_rest = system.lead_variances(found.coupling_covariances) - system.lead_inverse
            squares += found.lead_squares + factor.sum(from_rest)
            by_coefficient = found.by_coefficient
        edf_matrices[layout.lead] = factor.total_levels * np.eye(factor.width) - symmetric(squares)
        leverages = gaussian.leverages._replace(by_coefficient=by_coefficient)
        through_mode = layout.dot(slope, solution.vectors)
        exact = Posterior(gaussian.whitened, edf_matrices, through_mode, leverages)
        return _Integrated(**vars(gaussian), exact=exact, integrals=integrals)

    def _value(self, mode: Mode, solution: Solution, posterior: Posterior) -> tuple[float, float]:
        assert isinstance(posterior, _Integrated)
        value, mode_error = super()._value(mode, solution, posterior.exact)
        # The integrals gained half their decrement, and `through_mode` takes off the whole of it.
        value += _gain(mode, posterior.integrals) + posterior.integrals.decrement / 2
        return value, mode_error

    def _gradient(
        self, mode: Mode, solution: Solution, posterior: Posterior, response: Array
    ) -> tuple[Array, Array, list[Array]]:
        assert isinstance(posterior, _Integrated)
        gradient, _, by_pair = super()._gradient(mode, solution, posterior.exact, response)
        return gradient, posterior.determinant_slope(self.n_coefficients), by_pair
