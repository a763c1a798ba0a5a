"""Converts between the estimators' coordinates and the caller's."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels.families.base import Family


@dataclass(frozen=True)
class Units:
    """Internally the columns are orthonormal, and a gaussian response is standardised.

    Internal *coefficients* are those of the columns followed by the family's values.

    Attributes
    ----------
    kept
        The positions of the caller's columns that are in the model.
    basis
        Maps coefficients on the orthonormal columns, the intercept among them, to the caller's.
    centre, scale
        The caller's eta is ``centre + scale * internal``.
    value_basis, value_origin
        If the family's parameters have predictors, the caller's coefficients of those are
        ``value_origin + value_basis @ internal``.
    """

    kept: Array
    basis: Array
    centre: float
    scale: float
    value_basis: Array | None = None
    value_origin: Array | None = None

    def jacobian(self, family: Family, n_coefficients: int) -> Array:
        """Maps internal coefficients to the reported ones: the columns', then any thresholds."""
        size = len(self.basis)
        if not family.has_thresholds:
            return self.scale * self.basis @ np.eye(size, n_coefficients)
        jacobian = np.eye(n_coefficients)
        jacobian[: size - 1, : size - 1] = self.basis[1:, 1:]
        jacobian[size - 1 :, : size - 1] = -self.basis[0, 1:]
        return jacobian

    def joint_jacobian(self, family: Family, n_coefficients: int) -> Array:
        """The `jacobian`, extended to a square matrix by the family's other parameters."""
        reported, jacobian = self.jacobian(family, n_coefficients), np.eye(n_coefficients)
        n = len(reported)
        jacobian[:n] = reported
        if self.value_basis is not None and n < n_coefficients:
            jacobian[n:, n:] = self.value_basis
        return jacobian

    def params(self, family: Family, coefficients: Array) -> Array:
        params = self.jacobian(family, len(coefficients)) @ coefficients
        params[:1] += self.centre
        return params

    def threshold_shift(self, family: Family, coefficients: Array) -> float:
        """What centring the columns took from both eta and the thresholds."""
        if not family.has_thresholds:
            return 0.0
        return -float(self.basis[0, 1:] @ coefficients[: len(self.basis) - 1])

    def values(self, family: Family, coefficients: Array) -> Array:
        """The family's parameters or their predictors' coefficients, for the caller's eta."""
        first = len(self.basis) - family.has_thresholds
        if family.has_thresholds:
            return self.params(family, coefficients)[first:]
        if self.value_basis is not None:
            return self.value_origin + self.value_basis @ coefficients[first:]
        return coefficients[first:] + 2 * math.log(self.scale)

    def coefficients(self, family: Family, params: Array, values: Array) -> Array:
        """The inverse of `params` and `values`."""
        shifted = params.copy()
        shifted[:1] -= self.centre
        location = np.linalg.solve(self.jacobian(family, len(params)), shifted)
        if family.has_thresholds:
            return location
        if self.value_basis is not None:
            internal = np.linalg.solve(self.value_basis, values - self.value_origin)
            return np.append(location, internal)
        return np.concatenate([location, values - 2 * math.log(self.scale)])
