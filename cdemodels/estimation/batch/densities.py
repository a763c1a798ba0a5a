"""A family's terms for a batch, in which each problem has its own values of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.families.base import Family
from cdemodels.families.varying.by_row import VaryingFamily


class Densities:
    """The rows of all the problems go through the family together, as it has no parameters.

    Attributes
    ----------
    objective, score, curvature
        M and its derivatives by eta, as (problems, rows). They are not weighted.
    """

    def __init__(self, family: Family, y: Array, eta: Array, values: Array) -> None:
        self.shape = eta.shape
        self._evaluated = family.evaluated_at(y.ravel(), eta.ravel(), values[0])
        self._keep(self._evaluated.terms())

    def _keep(self, terms: Any) -> None:
        self.objective, self.score, self.curvature = (own.reshape(self.shape) for own in terms[:3])

    def curvature_slopes(self, by_curvature: Array) -> Array:
        """The derivative of each row's curvature by its eta."""
        return self._evaluated.curvature_slopes(by_curvature.ravel())[0].reshape(self.shape)

    def value_gradient(self, by_objective: Array, by_score: Array, by_curvature: Array) -> Array:
        """The gradient by the values, of the three terms' sum under these weights."""
        return np.empty((self.shape[0], 0))


class _ByRow(Densities):
    """For a family that takes its parameters' values row by row."""

    def __init__(self, family: VaryingFamily, y: Array, eta: Array, values: Array) -> None:
        self.shape, self._family = eta.shape, family
        flat, repeated = y.ravel(), np.repeat(values.T, eta.shape[1], axis=1)
        self._run = flat, repeated, family.evaluate(flat, eta.ravel(), repeated)
        self._keep(self._run[2])

    def curvature_slopes(self, by_curvature: Array) -> Array:
        return self._run[2][3].reshape(self.shape)

    def value_gradient(self, by_objective: Array, by_score: Array, by_curvature: Array) -> Array:
        def total(rows: Any, weights: Array) -> Array:
            return np.einsum("vnr,nr->nv", np.reshape(rows, (-1, *self.shape)), weights)

        score, _, cross = self._family.value_rows(*self._run)
        of_curvature = total(self._family.curvature_rows(*self._run), by_curvature)
        return total(score, by_objective) - total(cross, by_score) + of_curvature


class _ByProblem(Densities):
    """For any other family. A problem whose values are not valid has NaN for its terms."""

    def __init__(self, family: Family, y: Array, eta: Array, values: Array) -> None:
        self.shape, self._n_values = eta.shape, values.shape[1]
        valid = (j for j, own in enumerate(values) if family.admits(own))
        self._each = {j: family.evaluated_at(y[j], eta[j], values[j]) for j in valid}
        terms = self._stacked(lambda own, j: own.terms()[:3], 3, eta.shape[1])
        self._keep(terms.swapaxes(0, 1))

    def _stacked(self, read: Callable[[Any, int], Any], *shape: int) -> Array:
        out = np.full((self.shape[0], *shape), np.nan)
        for j, own in self._each.items():
            out[j] = read(own, j)
        return out

    def curvature_slopes(self, by_curvature: Array) -> Array:
        return self._stacked(lambda own, j: own.curvature_slopes(by_curvature[j])[0], self.shape[1])

    def value_gradient(self, by_objective: Array, by_score: Array, by_curvature: Array) -> Array:
        def gradient(own: Any, j: int) -> Array:
            terms = own.parameter_terms(by_objective[j])
            return (
                terms.score - by_score[j] @ terms.cross + own.curvature_slopes(by_curvature[j])[1]
            )

        return self._stacked(gradient, self._n_values)


def densities(family: Family, y: Array, eta: Array, values: Array) -> Densities:
    if not values.shape[1]:
        return Densities(family, y, eta, values)
    if isinstance(family, VaryingFamily) and type(family).terms is VaryingFamily.terms:
        return _ByRow(family, y, eta, values)
    return _ByProblem(family, y, eta, values)
