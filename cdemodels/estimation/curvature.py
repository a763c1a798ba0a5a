"""The marginal likelihood's true curvature, measured where the working one is not enough.

Outside the gaussian family the determinant bends the likelihood and ties the coefficients to the
variances, in proportion to the effects' share of the degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation.laplace import Evaluation, Laplace
from cdemodels.estimation.newton import positive_inverse

# Each direction costs an evaluation. Up to this many rows x parameters, all are measured.
_AFFORDABLE = 1e5
# The effects' share of the degrees of freedom from which all, or only the variances, are.
_SHARE_FOR_ALL = 0.01
_SHARE_FOR_VARIANCES = 0.06


def with_curvature(information: Array, steps: Array, changes: Array) -> Array:
    """The block BFGS update: the nearest matrix that turns `steps` into `changes`."""
    seen, believed = steps.T @ changes, information @ steps
    seen = (seen + seen.T) / 2
    ratios = np.linalg.eigvals(np.linalg.solve(steps.T @ believed, seen)).real
    if not ((ratios > 0.01) & (ratios < 1e4)).all():
        return information
    gained = changes @ np.linalg.solve(seen, changes.T)
    return information + gained - believed @ np.linalg.solve(steps.T @ believed, believed.T)


class _Chart:
    """Coordinates around the solution in which a singular covariance keeps its rank.

    They are the given coefficients, then the free entries of each covariance's root.
    """

    def __init__(
        self, laplace: Laplace, at: Evaluation, coefficients: list[int], alive: Sequence[Array]
    ) -> None:
        self.laplace, self.coefficients = laplace, coefficients
        self.roots = [root * mask for root, mask in zip(at.roots, alive, strict=True)]
        self.moves = []
        for k, a, b in laplace.space.entries:
            # Axes are sorted by rising variance within a block, so `a` is the longer one.
            if alive[k][a]:
                lengths = np.linalg.norm(at.roots[k], axis=0)
                move = [np.zeros_like(root) for root in self.roots]
                move[k][:, a] = at.roots[k][:, b] * lengths[a] / lengths[b]
                self.moves.append(move)
        self.size = len(coefficients) + len(self.moves)

    def at(self, point: Array) -> tuple[Array, Array]:
        """The change in the parameters at a point, and its derivative there."""
        n, own, pack = self.laplace.n_coefficients, len(self.coefficients), self.laplace.space.pack
        roots = self.roots
        for amount, move in zip(point[own:], self.moves, strict=True):
            roots = [root + amount * part for root, part in zip(roots, move, strict=True)]
        change = np.zeros(n + self.laplace.space.size)
        change[self.coefficients] = point[:own]
        change[n:] = pack([r @ r.T for r in roots]) - pack([r @ r.T for r in self.roots])
        derivative = np.zeros((len(change), self.size))
        derivative[self.coefficients, range(own)] = 1.0
        for column, move in enumerate(self.moves, own):
            products = [root @ part.T for root, part in zip(roots, move, strict=True)]
            derivative[n:, column] = pack([product + product.T for product in products])
        return change, derivative


def location_covariance(
    laplace: Laplace, at: Evaluation, alive: Sequence[Array] | None, tol: float
) -> Array:
    """The locations' covariance. `alive` marks the axes with variance, if the fit converged."""
    n, rows = laplace.n_locations, laplace.problem.rows
    least_squares = positive_inverse(at.information[:n, :n])
    affordable = rows.nobs * len(at.parameters) <= _AFFORDABLE
    if (
        alive is None
        or laplace.problem.family.is_location_scale
        or at.edf < rows.nobs * (_SHARE_FOR_ALL if affordable else _SHARE_FOR_VARIANCES)
        # Under separation the likelihood is flat, and a standard error's length means nothing.
        or np.diag(least_squares).max(initial=0.0) > 1e3
    ):
        return least_squares
    # A spread with no information left has run off to its limit.
    spreads = [j for j in range(n, laplace.n_coefficients) if at.information[j, j] > 1e-2]
    chart = _Chart(laplace, at, [*range(n), *spreads], alive)
    derivative = chart.at(np.zeros(chart.size))[1]
    information = derivative.T @ at.information @ derivative
    first = 0 if affordable else n
    steps = np.zeros((chart.size, chart.size - first))
    steps[first:] = np.linalg.cholesky(positive_inverse(information[first:, first:]))
    steps *= 0.01 if laplace.has_exact_value and tol < 1e-6 else 0.3
    # A forward difference depends a little on its direction, so a column's sign must not choose it.
    steps *= np.where(at.parameters[:n] @ information[:n] @ steps < 0, -1, 1)
    changes = np.empty_like(steps)
    for step, fall in zip(steps.T, changes.T, strict=True):
        step *= 0.1 / max(np.abs(step[n:]).max(initial=0.0), 0.1)
        change, moved_derivative = chart.at(step)
        valid = laplace.problem.admits((at.parameters + change)[: laplace.n_coefficients])
        moved = laplace.move(at, change, 0.1 * tol) if valid else None
        if moved is None:
            return least_squares
        fall[:] = at.gradient @ derivative - moved.gradient @ moved_derivative
    return positive_inverse(with_curvature(information, steps, changes))[:n, :n]
