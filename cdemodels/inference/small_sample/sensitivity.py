"""How well the variances are known, and how the locations' covariance depends on them.

All of it comes from solves with the effects' system, so no matrix of rows by rows is formed.
docs/derivation.md has the formulas, in these symbols.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import inverse_root
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.newton import coefficient_columns, mode_at
from cdemodels.estimation.solve.start import State
from cdemodels.inference.small_sample.directions import Directions
from cdemodels.inference.small_sample.traces import Traces, solve_columns
from cdemodels.rows.problem import Problem

# The relative squared residual of an iterative solve. Its errors average out over the levels.
_TRACE_ACCURACY = 1e-6


class Sensitivity:
    """The rows' covariance V, varied along *directions* in which it is linear.

    The first direction scales all of V. Each of the others changes one entry of a factor's
    covariance, from LL' to L(I + E)L'. With `is_rough`, the traces are good to some percent.

    Attributes
    ----------
    root
        A root of the locations' covariance. Other matrices take the locations in these units.
    adjustments
        C: how the whitened effects adjust to each location.
    nonzero
        For each factor, which of its principal axes have any variance.
    changes
        For each factor, E of every direction but the first.
    """

    def __init__(
        self, problem: Problem, state: State, seed: int, is_restricted: bool, is_rough: bool = False
    ) -> None:
        self.rows, self.layout = problem.rows, problem.rows.layout
        self.seed, self.is_restricted, self.is_rough = seed, is_restricted, is_rough
        space, n = CovarianceSpace(self.layout), problem.n_locations(state.coefficients)
        sums = self.rows.sums(problem.family, state.coefficients, state.effects)
        roots, self.nonzero = [], []
        for k, covariance in enumerate(state.covariances):
            # An axis of no variance gets a trace of one, so that E can still act on it.
            values, axes = space.axes(k, covariance)
            floor = tuning.VARIANCE_FLOOR * len(values) / np.trace(sums.mean_curvature[k])
            self.nonzero.append(values > max(floor, tuning.ROUNDING * values.max()))
            roots.append(axes * np.sqrt(np.maximum(values, floor)))
        whitened = self.layout.transform(list(map(np.linalg.inv, roots)), state.effects)
        mode = mode_at(problem, state.coefficients, whitened, roots, sums=sums)
        self.system, self.whitened = mode.system, whitened + mode.block_step

        self.reliability = [
            (1 - np.diag(factor.mean(inverses))).clip(tuning.LEAST_RELIABILITY)
            for factor, inverses in zip(
                self.layout.factors, self.system.block_inverses, strict=True
            )
        ]
        noises = [len(block) / np.trace(block) for block in sums.mean_curvature]
        given = state.covariances, roots, self.reliability, self.nonzero, noises
        self.directions = Directions(space, *given)
        self.changes = self.directions.changes
        # A solve must be accurate on the scale of the axis about which the rows say least.
        accuracy = tuning.ROUGH_SOLVE_ACCURACY if is_rough else _TRACE_ACCURACY
        self.accuracy = accuracy * np.concatenate(self.reliability).min()

        rhs, scales = coefficient_columns(self.system, 0)
        solution = self.system.solve(rhs, self.accuracy * scales)
        self.root = inverse_root(sums.information[:n, :n] - solution.forms[:n, :n])
        self.adjustments = solution.vectors[:, :n] @ self.root

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the locations' covariance along each direction."""
        slopes = 0.0
        for factor, changes in zip(self.layout.factors, self.changes, strict=True):
            own = factor.of(self.adjustments)
            products = factor.products(own, own)
            slopes = slopes + np.einsum("iab,apbq->ipq", changes, products)
        return np.concatenate([np.eye(len(self.root))[None], slopes])

    def expected_information(self) -> Array:
        """Fisher's information about the directions."""
        edf_matrices, products = self._traces
        return self._bordered(edf_matrices, products) / 2

    def observed_information(self) -> tuple[Array, Array]:
        """Minus the Hessian, and which directions it covers: those that keep each rank."""
        effects = [(factor, factor.of(self.whitened)) for factor in self.layout.factors]
        squares, size = [factor.products(own, own) for factor, own in effects], len(self.changes[0])
        changed = np.hstack([self._changed(self.whitened[:, None], e) for e in np.eye(size)])
        information = self._bordered(squares, self._form(changed)) - self.expected_information()
        slopes = list(map(np.subtract, squares, self._traces[0]))
        information[1:, 1:] -= self.directions.path_curvature(slopes)
        return information, np.append(True, self.directions.is_free)

    def inflation(self, direction: Array) -> Array:
        """What an error of this size in the variances adds to the locations' covariance."""
        return self._form(self._changed(self.adjustments, direction[1:]))

    def _bordered(self, totals: list[Array], inner: Array) -> Array:
        """Put the first direction's row and column around the others' block."""
        edge = sum(np.tensordot(e, total) for e, total in zip(self.changes, totals, strict=True))
        corner = self.rows.nobs - len(self.root) * self.is_restricted
        return np.block([[corner, edge], [np.reshape(edge, (-1, 1)), inner]])

    def _changed(self, vectors: Array, amounts: Array) -> Array:
        """E times a level matrix, for this mix of directions."""
        out = np.empty_like(vectors, order="C")
        for factor, changes in zip(self.layout.factors, self.changes, strict=True):
            factor.of(out)[:] = np.tensordot(amounts, changes, 1) @ factor.of(vectors)
        return out

    def _form(self, vectors: Array) -> Array:
        """v'Mv, with the locations taken out."""
        shared, squares = (self.layout.dot(own, vectors) for own in (self.adjustments, vectors))
        limits = self.accuracy * np.diag(squares).clip(tuning.ROUNDING)
        return squares - solve_columns(self.system, vectors, limits).forms - shared.T @ shared

    @cached_property
    def _traces(self) -> tuple[list[Array], Array]:
        """Each factor's sum of M's diagonal blocks, and tr(M E M E) for each two directions."""
        restriction = self.adjustments[:, : len(self.root) * self.is_restricted]
        traces = Traces(self.system, self.changes, restriction, self.accuracy, self.reliability)
        return traces.rough() if self.is_rough else traces.precise(self.seed)
