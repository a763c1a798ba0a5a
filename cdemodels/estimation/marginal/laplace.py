"""The Laplace marginal likelihood under normal effects: its gradient and curvature at a point.

The *parameters* are the coefficients followed by the parameters of the covariances.
docs/derivation.md derives each step, in these symbols.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import put_away
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.columns import Columns
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.determinant import (
    N_PROBES,
    Likelihood,
    around_mode,
    without_zero_variances,
)
from cdemodels.estimation.solve.newton import Mode, find_mode
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import SelectedInverse, Solution
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Handle, Leverages, Sums

# Iterative solves are rough if the mode's tolerance, for each effect, is above this.
_ROUGH_FROM = 0.01
# A gaussian mode needs only this tolerance for each effect, as the evaluation's solve completes it.
_GAUSSIAN_MODE_TOL = 0.05
# An evaluation is repeated if it missed the mode by this many times its tolerance.
_MISSED_MODE = 5.0
# The mode follows a covariance linearly only up to this relative change in it.
_LINEAR_CHANGE = 0.5
# Bounds on the ratio of the effects' expected squares to those seen, which rescales the
# information.
_LEAST_BALANCE, _MOST_BALANCE = 0.05, 100.0
# The share of the expected information that is added, because the average information is zero at b
# = 0.
_INFORMATION_RIDGE = 1e-3
# A dispersion parameter is near its limit when the determinant's slope by it is below this share of
# the `edf`. Its curvature is then kept above the second share of the uncorrected one.
_VANISHING_SLOPE, _VANISHING_CURVATURE = 0.02, 1e-2
# A variance of zero in a warm start is raised to this over the number of rows.
_SMALLEST_START = 1e-2
# A level is flat if its posterior precision is below this share of its prior's.
_FLAT_PRECISION = 0.4


@dataclass(frozen=True)
class Evaluation:
    """The likelihood around one point.

    Attributes
    ----------
    value
        Without its constant. The iterative solver keeps only the diagonal blocks of S in it.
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
    reliability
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
    reliability: list[Array]
    mean_curvature: list[float]
    width: float
    row_variances: Handle

    @cached_property
    def has_flat_level(self) -> bool:
        """Whether rows that are not concave cancel much of some level's prior.

        The determinant then has a pole nearby, which draws the search.
        """
        pairs = zip(self.sums.layout.factors, self.reliability, strict=True)
        return any(factor.anywhere(own < 1 - 1 / _FLAT_PRECISION) for factor, own in pairs)

    def reliability_totals(self, power: int = 1) -> list[Array]:
        """For each factor, the sum over its levels of a power of `reliability`."""
        pairs = zip(self.sums.layout.factors, self.reliability, strict=True)
        return [factor.sum(reliability**power) for factor, reliability in pairs]


@dataclass(frozen=True)
class Posterior:
    """What is known of the effects at the mode.

    Attributes
    ----------
    whitened
        b, after the Newton step that the solve included.
    edf_matrices
        F: for each factor, the sum over its levels of I less their block of A^-1.
    through_mode
        g'L A^-1 R: how -logdet(A) / 2 changes as the mode moves along each column's solution.
    """

    whitened: Array
    edf_matrices: list[Array]
    through_mode: Array
    leverages: Leverages

    @property
    def edf(self) -> float:
        return float(sum(map(np.trace, self.edf_matrices)))

    def determinant_slope(self, n_columns: int) -> Array:
        """The slope of -logdet(A) / 2 by the coefficients of the first columns."""
        slope, direct = -self.through_mode[:n_columns], self.leverages.by_coefficient
        slope[: len(direct)] += direct
        return slope


class Laplace:
    """Evaluates the likelihood. Any probes stay fixed, so that it is a smooth function."""

    name, stage = "laplace", "fitting"
    is_restricted = False

    def __init__(self, problem: Problem, n_coefficients: int, seed: int) -> None:
        self.problem, self.layout = problem, problem.rows.layout
        self.space = CovarianceSpace(self.layout)
        self.columns = Columns(problem.rows, n_coefficients, seed)
        self.n_coefficients = n_coefficients
        self.n_locations = problem.n_locations(np.empty(n_coefficients))
        self.n_coupled = problem.n_coupled(np.empty(n_coefficients))

    @property
    def has_exact_value(self) -> bool:
        return self.columns.is_exact

    @property
    def default_tol(self) -> float:
        return tuning.SMALL_MODEL_TOL if self.columns.is_small else tuning.LARGE_MODEL_TOL

    @property
    def start_tol(self) -> float:
        return tuning.MODE_START_TOL * self.layout.total_size

    @property
    def owners(self) -> Array:
        """Each parameter's factor, or -2 for a location and -1 for a dispersion parameter."""
        kinds = np.where(np.arange(self.n_coefficients) < self.n_locations, -2, -1)
        return np.append(kinds, self.space.owners)

    @classmethod
    def loglik(
        cls, problem: Problem, state: State, seed: int, n_probes: int = N_PROBES
    ) -> Likelihood:
        """The value with the whole determinant, in which factors of no variance have no part."""
        problem, state = without_zero_variances(problem, state)
        if not state.covariances:
            return Likelihood(problem.rows.sums(problem.family, state.coefficients, None).objective)
        return cls._loglik(problem, state, seed, n_probes)

    @classmethod
    def _loglik(cls, problem: Problem, state: State, seed: int, n_probes: int) -> Likelihood:
        return around_mode(problem, state, seed, n_probes)[1]

    def surrogate(self) -> "Laplace | None":
        """A cheaper likelihood with nearly the same curvature and peak, if there is one."""
        return None

    def parameters_of(self, state: State) -> Array:
        """With no variance quite at zero, where nothing can be evaluated."""
        raised = self.space.raised(state.covariances, _SMALLEST_START / self.problem.rows.nobs)
        return np.concatenate([state.coefficients, self.space.pack(raised)])

    def covariances(self, parameters: Array) -> list[Array]:
        return self.space.unpack(parameters[self.n_coefficients :])

    def predicted_effects(self, at: Evaluation, step: Array) -> Array:
        """The effects' mode after a step, to first order where that can be trusted."""
        change = at.response @ step
        for columns in self.columns.pairs:
            if np.abs(change[columns]).max() > _LINEAR_CHANGE:
                change[columns] = 0.0
        return self.layout.transform(at.roots, at.whitened + at.solution.vectors @ change)

    def move(self, at: Evaluation, step: Array, tol: float) -> Evaluation | None:
        """A trial step may land where the arithmetic breaks down, which only means going back."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return self.evaluate(at.parameters + step, self.predicted_effects(at, step), tol, at)
        return None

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
        at = self.evaluate_once(parameters, effects, tol, near, sums)
        if at is None or at.mode_error < _MISSED_MODE * tol:
            return at
        # The mode was judged level by level, which misses what nested levels gain only together.
        effects = self.layout.transform(at.roots, at.whitened)
        return self.evaluate_once(parameters, effects, tol**2 / at.mode_error, at)

    def evaluate_once(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        """The six steps of docs/derivation.md."""
        problem = self._problem_at(parameters, effects, near)
        mode = self._mode(problem, parameters, effects, tol, sums)
        if mode is None:
            return None
        system, earlier = mode.system, None if near is None else (near.solution, near.roots)
        is_rough = tol > _ROUGH_FROM * self.layout.total_size and not self.columns.is_exact
        solution, inverse, squares = self.columns.solve(mode, tol, is_rough, earlier)
        posterior = self._posterior(mode, solution, inverse)
        value, mode_error = self._value(mode, solution, posterior)
        response = self._response(parameters, list(system.roots))
        gradient, determinant_slope, by_pair = self._gradient(mode, solution, posterior, response)
        balance, ridge = self._balance(posterior, by_pair)
        curvature = squares - solution.forms + np.diag(ridge)
        information = self._information(
            system.sums.information, curvature, response * balance[:, None]
        )
        if problem.family.has_vanishing_spread:
            self._mend_vanishing_dispersion(information, gradient, determinant_slope, posterior)
        if not np.isfinite(gradient.sum() + information.sum()):
            return None
        reliability = [put_away(1 - np.einsum("laa->la", own)) for own in system.block_inverses]
        kept = replace(system.sums, weights=NOTHING)
        system.sums.release()
        return Evaluation(
            parameters,
            value,
            gradient,
            determinant_slope,
            information,
            kept,
            posterior.whitened,
            list(system.roots),
            mode_error,
            is_rough,
            solution,
            response,
            posterior.edf,
            reliability,
            [float(np.trace(block)) / len(block) for block in kept.mean_curvature],
            posterior.leverages.width,
            posterior.leverages.variances,
        )

    def _problem_at(self, parameters: Array, effects: Array, near: Evaluation | None) -> Problem:
        return self.problem

    def _mode(
        self, problem: Problem, parameters: Array, effects: Array, tol: float, sums: Sums | None
    ) -> Mode | None:
        roots = self.space.roots(self.covariances(parameters))
        if not all(root.any(axis=0).all() for root in roots):
            return None
        whitened = self.layout.transform(list(map(np.linalg.inv, roots)), effects)
        if problem.family.is_location_scale:
            tol = max(tol, _GAUSSIAN_MODE_TOL * self.layout.total_size)
        coefficients = parameters[: self.n_coefficients]
        mode = find_mode(problem, coefficients, whitened, roots, tol, sums=sums)
        return mode if np.isfinite(mode.objective + mode.decrement) else None

    def _posterior(self, mode: Mode, solution: Solution, inverse: SelectedInverse) -> Posterior:
        system, leverages = mode.system, self._leverages(mode, inverse)
        edf_matrices = system.edf_matrices(inverse, leverages)
        slope = self.layout.transform([root.T for root in system.roots], leverages.by_effect)
        whitened = put_away(mode.whitened + solution.vectors[:, self.columns.slope])
        return Posterior(
            whitened, edf_matrices, self.layout.dot(slope, solution.vectors), leverages
        )

    def _leverages(self, mode: Mode, inverse: SelectedInverse) -> Leverages:
        """A gaussian w does not depend on eta, so it needs no slopes from the rows."""
        family = self.problem.family
        at = None if family.is_location_scale else (family, mode.coefficients, mode.effects)
        return mode.system.leverages(inverse, at=at)

    def _value(self, mode: Mode, solution: Solution, posterior: Posterior) -> tuple[float, float]:
        """The value after the last Newton step for b, and its `mode_error`."""
        n, logdet = self.columns.slope, mode.system.logdet
        value = mode.objective + (solution.forms[n, n] - logdet) / 2 + posterior.through_mode[n]
        if self.problem.family.is_location_scale:
            # That step is exact, so only the solve's own residual is left.
            return value, float(np.square(solution.residual[:, n : n + 1]).sum())
        return value, float(solution.forms[n, n])

    def _response(self, parameters: Array, roots: list[Array]) -> Array:
        """J: how much of each column a unit of each parameter adds to the mode's slope."""
        n = self.n_coefficients
        response = np.zeros((self.columns.size, n + self.space.size))
        response[:n, :n] = -np.eye(n)
        derivatives = self.space.derivatives(parameters[n:])
        for root, units, columns in zip(roots, derivatives, self.columns.pairs, strict=True):
            inverse = np.linalg.inv(root)
            response[columns, n:] = (inverse @ units @ inverse.T).reshape(self.space.size, -1).T
        return response

    def _gradient(
        self, mode: Mode, solution: Solution, posterior: Posterior, response: Array
    ) -> tuple[Array, Array, list[Array]]:
        """The gradient, the `determinant_slope`, and each factor's slope G by its pairs."""
        n, forms, through_mode = self.columns.slope, solution.forms, posterior.through_mode
        determinant_slope, by_pair = posterior.determinant_slope(n), []
        gradient = (forms[:n, n] - mode.system.sums.gradient - determinant_slope) @ response[:n]
        if self.problem.family.is_location_scale:
            # The last step's one second-order term, and the slope of w = 1 / sigma2.
            step = solution.vectors[:, n]
            gradient[n - 1] += (forms[n, n] - self.layout.dot(step, step) + posterior.edf) / 2
        for k, factor in enumerate(self.layout.factors):
            own, columns = factor.of(posterior.whitened), self.columns.pairs[k]
            slope = (factor.products(own, own) - posterior.edf_matrices[k]) / 2
            by_pair.append(slope + through_mode[columns].reshape(slope.shape))
            gradient += by_pair[-1].ravel() @ response[columns]
        return gradient, determinant_slope, by_pair

    def _balance(self, posterior: Posterior, by_pair: list[Array]) -> tuple[Array, Array]:
        """A scale and a ridge for each column, which turn average information into expected.

        That is Fisher scoring, which needs one step in a balanced design however far off it starts.
        """
        balance, ridge = np.ones(self.columns.size), np.zeros(self.columns.size)
        for k, factor in enumerate(self.layout.factors):
            expected, columns = np.diag(posterior.edf_matrices[k]).clip(TINY), self.columns.pairs[k]
            seen = np.maximum(expected + 2 * np.diag(by_pair[k]), expected / _MOST_BALANCE)
            ratios = (expected / seen).clip(_LEAST_BALANCE)
            balance[columns] = np.tile(np.sqrt(ratios), factor.width)
            ridge[columns] = np.outer(expected, expected).ravel() / factor.total_levels
        return balance, _INFORMATION_RIDGE * ridge

    def _information(self, given_effects: Array, curvature: Array, response: Array) -> Array:
        """The curvature with the effects profiled out, halved for all but the locations.

        The determinant's own curvature cancels that half on average, which makes this the average
        information of Gilmour, Thompson and Cullis.
        """
        n, n_locations = self.n_coefficients, self.n_locations
        direct, dispersions = response[: len(given_effects)], np.s_[n_locations:n, n_locations:n]
        information = response.T @ curvature @ response + direct.T @ given_effects @ direct
        information[dispersions] += given_effects[dispersions]
        if self.n_coupled > n_locations:
            # The determinant does not cancel the part of a coupled value that the locations
            # explain.
            tie = given_effects[:n_locations, n_locations:n]
            inverse = positive_inverse(given_effects[:n_locations, :n_locations])
            information[dispersions] -= tie.T @ inverse @ tie
        across = information[:n_locations, n_locations:]
        explained = across.T @ positive_inverse(information[:n_locations, :n_locations]) @ across
        information[n_locations:, n_locations:] += explained
        information[n_locations:, n_locations:] /= 2
        return information

    def _mend_vanishing_dispersion(
        self, information: Array, gradient: Array, determinant_slope: Array, posterior: Posterior
    ) -> None:
        """Near its limit the likelihood is linear in exp(-value), so curvature equals slope."""
        j, direct = self.n_coefficients - 1, posterior.leverages.by_coefficient[-1:].sum()
        if abs(direct) < _VANISHING_SLOPE * posterior.edf:
            own = information[j, j]
            bounds = own + determinant_slope[j], abs(gradient[j]), _VANISHING_CURVATURE * own
            information[j, j] = max(bounds)
