"""The one solve of an evaluation: its right-hand sides, its accuracy and its start."""

from itertools import pairwise

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve import choice
from cdemodels.estimation.solve.newton import Mode, coefficient_columns
from cdemodels.estimation.solve.probes import Probes
from cdemodels.estimation.solve.system import SelectedInverse, Solution, Solver
from cdemodels.rows.protocol import Passes

# The squared residual of an iterative solve, relative to the scale of what its column is used for.
_SOLVE_ACCURACY = 1e-5
# The pairs' columns serve only the curvature, so they may be this much rougher.
_CURVATURE_LENIENCY = 100
# The share of an evaluation's tolerance that the solve may leave of the mode's slope.
_SLOPE_SHARE = 1e-2
# The last solution is a good start if no root has changed by more than this share.
_WARM_CHANGE = 0.3


class Columns:
    """R: a column for each coefficient, the slope by b, and each pair of a factor's effects.

    Attributes
    ----------
    slope
        The slope's column, which is also the number of coefficients.
    pairs
        Each factor's columns.
    is_exact
        Whether the solver is the direct one.
    is_small
        Whether evaluations are so cheap that a search can afford many of them.
    """

    def __init__(self, rows: Passes, n_coefficients: int, seed: int) -> None:
        self.layout, self.slope, self.is_small = rows.layout, n_coefficients, choice.is_small(rows)
        self.is_exact = choice.factorisation(rows, choice.EVERY_ITERATION) is not None
        edges = n_coefficients + 1 + np.cumsum([0] + [f.width**2 for f in self.layout.factors])
        self.pairs, self.size = [slice(a, b) for a, b in pairwise(edges)], int(edges[-1])
        self.probes = Probes.cheap(self.layout, rows.nobs, self.size, seed)

    def solve(
        self, mode: Mode, tol: float, is_rough: bool, earlier: tuple[Solution, list[Array]] | None
    ) -> tuple[Solution, SelectedInverse, Array]:
        """A^-1 R, the selected inverse, and the pairs' R'R. It may start from an `earlier` one."""
        system, n = mode.system, self.slope
        rhs, scales = coefficient_columns(system, self.size - n)
        rhs[:, n] = mode.slope
        squares = np.zeros((self.size, self.size))
        # The decrement cannot see an error along an axis of no variance, but this step mends it.
        whitened = mode.whitened + mode.block_step
        for k, factor in enumerate(self.layout.factors):
            own, width, columns = factor.of(whitened), factor.width, self.pairs[k]
            products = factor.products(own, own)
            for a in range(width):
                pairs = slice(columns.start + a * width, columns.start + (a + 1) * width)
                factor.of(rhs)[:, a, pairs], squares[pairs, pairs] = own, products
        if system.is_exact:
            return *system.solve_and_invert(rhs, scales, self.probes, 0.0), squares
        for k, columns in enumerate(self.pairs):
            # What is wanted is I - A^-1, which is tiny where the data say little.
            reliability, lengths = system.mean_reliability(k), np.diag(squares)[columns]
            scales[columns] = (
                np.repeat(reliability, len(reliability)) * lengths * _CURVATURE_LENIENCY
            )
        accuracy = tuning.ROUGH_SOLVE_ACCURACY if is_rough else _SOLVE_ACCURACY
        limits, start = accuracy * scales, earlier and self._warm_start(system, *earlier)
        limits[n] = max(accuracy * self.layout.dot(mode.slope, mode.slope), _SLOPE_SHARE * tol)
        return *system.solve_and_invert(rhs, limits, self.probes, accuracy, start), squares

    def _warm_start(self, system: Solver, solution: Solution, roots: list[Array]) -> Array | None:
        """The last solution, rescaled as if the data fixed the effects and the prior did not."""
        changes = [np.linalg.solve(new, old) for new, old in zip(system.roots, roots, strict=True)]
        if max(np.abs(c - np.eye(len(c))).max() for c in changes) > _WARM_CHANGE:
            return None
        start: Array = np.empty(solution.rest.shape)
        for k in self.layout.rest:
            span, shape = self.layout.rest_span(k), (-1, len(changes[k]), start.shape[1])
            earlier = solution.rest[span].reshape(shape)
            np.einsum("ab,lbc->lac", changes[k], earlier, out=start[span].reshape(shape))
        start[:, self.slope] = 0.0
        return start
