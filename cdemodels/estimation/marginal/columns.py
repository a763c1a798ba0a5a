"""The one solve of an evaluation: its right-hand sides, its accuracy and its start."""

from itertools import pairwise

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.newton import Mode, coefficient_columns
from cdemodels.estimation.solve.probes import fitting_colours, make_probes
from cdemodels.estimation.solve.system import EffectsSystem, Solution, is_small
from cdemodels.rows.protocol import Passes

# Squared residuals of an evaluation's solve, relative to what each column is for. Results err by
# as much, or its root. Far from the peak, rough ones will do.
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
        Whether S is inverted. Otherwise the `probes` are solved for as well.
    """

    def __init__(self, rows: Passes, n_coefficients: int, seed: int) -> None:
        self.layout, self.slope, self.is_exact = rows.layout, n_coefficients, is_small(rows)
        edges = n_coefficients + 1 + np.cumsum([0] + [f.width**2 for f in self.layout.factors])
        self.pairs, self.size = [slice(a, b) for a, b in pairwise(edges)], int(edges[-1])
        if self.is_exact:
            colours = {k: self.layout.factors[k].n_levels for k in self.layout.rest}
        else:
            colours = fitting_colours(self.layout, rows.nobs, self.size)
        self.probes = make_probes(self.layout, colours, seed)

    def solve(
        self, mode: Mode, tol: float, is_rough: bool, earlier: tuple[Solution, list[Array]] | None
    ) -> tuple[Solution, Array]:
        """A^-1 R, and the pairs' R'R. `earlier` is a solution and its roots."""
        system, n = mode.system, self.slope
        rhs, scales = coefficient_columns(system, self.size - n)
        rhs[:, n] = mode.slope
        squares = np.zeros((self.size, self.size))
        probe_scales = np.ones(self.probes.matrix.shape[1])
        # The decrement cannot see an error along an axis of no variance, but this step mends it.
        whitened = mode.whitened + mode.block_step
        for k, factor in enumerate(self.layout.factors):
            own, width, columns = factor.of(whitened), factor.width, self.pairs[k]
            products = factor.total(own.T @ own)
            for a in range(width):
                pairs = slice(columns.start + a * width, columns.start + (a + 1) * width)
                factor.of(rhs)[:, a, pairs], squares[pairs, pairs] = own, products
            # What is wanted is I - A^-1, which is tiny where the data say little.
            reliability, lengths = system.mean_reliability(k), np.diag(squares)[columns]
            scales[columns] = np.repeat(reliability, width) * lengths * _CURVATURE_LENIENCY
            if k in self.probes.columns:
                span = self.probes.columns[k]
                n_colours = (span.stop - span.start) // width
                probe_scales[span] = np.repeat(reliability, n_colours) * factor.n_levels / n_colours
        accuracy = tuning.ROUGH_SOLVE_ACCURACY if is_rough else _SOLVE_ACCURACY
        limits = accuracy * np.concatenate([scales, probe_scales])
        limits[n] = max(accuracy * self.layout.dot(mode.slope, mode.slope), _SLOPE_SHARE * tol)
        if self.is_exact:
            return system.solve(rhs, self.size, limits), squares
        start = earlier and self._warm_start(system, *earlier)
        return system.solve(rhs, self.size, limits, self.probes.matrix, start), squares

    def solved_probes(self, system: EffectsSystem, solution: Solution) -> tuple[Array, Array]:
        """S^-1 times the probes, and the residuals of that."""
        if not self.layout.rest_size:
            return NOTHING, NOTHING
        if self.is_exact:
            return system.dense_inverse @ self.probes.matrix, np.zeros_like(self.probes.matrix)
        return solution.rest[:, self.size :], solution.residual[:, self.size :]

    def _warm_start(
        self, system: EffectsSystem, solution: Solution, roots: list[Array]
    ) -> Array | None:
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
