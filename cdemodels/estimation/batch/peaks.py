"""The record of a batch's fits, and the finite differences that examine their peaks."""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import symmetric
from cdemodels.estimation.batch.bfgs import Points, Searches

_STEP = 1e-4
# A search has converged if the Newton decrement under the finite-difference Hessian is below this.
DECREMENT = 1e-5
# Less information about a parameter means a saddle, or a variance that is not identified.
LEAST_INFORMATION = 1e-3


class BatchFits(NamedTuple):
    """Estimates in internal coordinates. Each field has an entry for each response.

    Attributes
    ----------
    is_done
        False where the search gave any cause for doubt. That response should be fitted by itself.
    is_integrated
        Whether the fit is by quadrature.
    variances
        The covariance of a row's effects, with the lead factor's first.
    value
        The log-likelihood, without the constant that depends on the response alone.
    root
        A root of the locations' covariance.
    errors
        For gaussian responses, as in `Freedom`.
    """

    is_done: Array
    is_separated: Array
    is_integrated: Array
    coefficients: Array
    variances: Array
    value: Array
    root: Array
    errors: Array


def probes(best: Points) -> tuple[Array, Array]:
    """The points of the finite differences, and their owners. Each peak precedes its steps."""
    count, size = best.parameters.shape
    points = best.parameters[:, None] + _STEP * np.eye(size + 1, size, -1)
    return np.repeat(np.arange(count), size + 1), points.reshape(count * (size + 1), size)


def differences(values: Array, count: int) -> tuple[Array, Array]:
    """Something at the peaks, and its derivatives, from its values at the `probes`."""
    values = values.reshape(count, len(values) // count, *values.shape[1:])
    return values[:, 0], (values[:, 1:] - values[:, :1]) / _STEP


def highest(searches: Searches) -> tuple[Points, Array]:
    index = np.arange(len(searches.is_peak)), searches.ends.value.argmax(axis=1)
    return searches.ends.at(index), searches.is_peak[index]


def inverse_roots(matrices: Array, floor: float) -> tuple[Array, Array]:
    """Roots of the inverses, once no eigenvalue is below the floor, and the least eigenvalues."""
    is_finite = np.isfinite(matrices.sum(axis=(1, 2)))
    values, vectors = np.linalg.eigh(symmetric(np.where(is_finite[:, None, None], matrices, 0.0)))
    least = np.where(is_finite, values.min(axis=1, initial=np.inf), np.nan)
    return vectors / np.sqrt(np.maximum(values, floor))[:, None], least


def squared_length(vectors: Array, roots: Array) -> Array:
    return np.square(np.einsum("na,nab->nb", vectors, roots)).sum(axis=1)
