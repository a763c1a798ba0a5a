"""What new rows say about the effects of their levels, with all parameters held.

This is assumed-density filtering. Each level's posterior so far is its prior, and the new rows'
log-likelihood is replaced by a quadratic in their linear predictor. As in the Gaussian variational
approximation, its slope and curvature are averages over the new posterior. A quadratic taken at
the mode would make the result depend on how the rows are split into batches.

Arrays by level have the levels first, and are in the estimators' order and units.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import square_root
from cdemodels.errors import ConvergenceWarning, DataError, warn
from cdemodels.rows.levels import group_totals
from cdemodels.tables.labels import encode_integers

# Each row's log-likelihood at its linear predictor, with its slope and minus its curvature.
RowTerms = Callable[[Array], Array]

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MOST_STEPS, _MOST_HALVINGS, _MOST_PRODUCTS = 50, 40, 1000
# Newton's method stops when no effect moves by this many of its posterior standard deviations.
_LAST_STEP = 0.02
# The squared residual, relative to that at the start, at which conjugate gradients stop.
_ACCURACY = 1e-8
# With three factors or more, the approximate Schur complement can fall to zero or below.
_LEAST_PRECISION = 1e-6


def times_quadratic(means: Array, covariances: Array, linear: Array, curvature: Array) -> Any:
    """Each level's normal distribution times ``exp(linear . u - u' curvature u / 2)``."""
    kept = prior_weight(covariances, curvature)
    return blocks.apply(kept, means + blocks.apply(covariances, linear)), kept @ covariances


def prior_weight(covariances: Array, curvature: Array) -> Array:
    """The matrix by which each level's prior mean counts in its posterior mean."""
    matrix = np.eye(covariances.shape[1]) + covariances @ curvature
    return 1 / matrix if matrix.shape[1] == 1 else np.linalg.inv(matrix)


class FactorRows:
    """A factor's part in the new rows: the `levels` that occur, and the rows' multipliers `z`."""

    def __init__(self, by_row: Array, z: Array) -> None:
        (self.codes, self.levels), self.z = encode_integers(by_row), z

    def times(self, effects: Array) -> Array:
        """What each row gets from these levels' effects, which may have further axes."""
        return np.einsum("na,na...->n...", self.z, effects.take(self.codes, axis=0))

    def totals(self, by_row: Array) -> Array:
        """Each level's sum over its rows."""
        return group_totals(self.codes, by_row, len(self.levels))

    def curvature(self, weights: Array) -> Array:
        return self.totals((self.z * weights[:, None])[:, :, None] * self.z[:, None])

    def variances(self, covariances: Array) -> Array:
        return np.einsum("nb,nb->n", self.times(covariances), self.z).clip(0)


class Filter:
    """Solves for the levels in some new rows, whose effects have these prior covariances.

    Attributes
    ----------
    shifts
        How far the posterior means are from the prior ones, for each factor.
    score, weights
        The slope of each row's quadratic there, and minus its curvature.
    """

    def __init__(self, factors: Sequence[FactorRows], covariances: Sequence[Array]) -> None:
        self.factors, self.covariances = factors, covariances
        # The unknowns are the effects scaled to unit prior variance.
        self._roots = list(map(square_root, covariances))
        self._ends = np.cumsum([root.shape[0] * root.shape[1] for root in self._roots])
        self._design = _design(factors, self._roots)
        self._transposed = self._design.T
        self._squares = self._transposed.power(2)

    def _unscaled(self, flat: Array) -> list[Array]:
        parts = zip(self._roots, np.split(flat, self._ends[:-1]), strict=True)
        return [root @ own.reshape(*root.shape[:2], own.shape[1]) for root, own in parts]

    def _diagonal(self) -> Array:
        return 1 + self._squares @ self.weights

    def _solve(self, residual: Array) -> Array:
        """Conjugate gradients for (I + Z'WZ) x = each column, preconditioned by the diagonal."""
        z, transposed, weights = self._design, self._transposed, self.weights[:, None]
        diagonal = self._diagonal()[:, None]
        solution, direction = np.zeros_like(residual), residual / diagonal
        first = energy = np.einsum("ij,ij->j", residual, direction)
        for _ in range(_MOST_PRODUCTS):
            if (energy <= _ACCURACY * first).all():
                break
            product = direction + transposed @ (weights * (z @ direction))
            length = energy / (np.einsum("ij,ij->j", direction, product) + TINY)
            solution += length * direction
            residual = residual - length * product
            scaled = residual / diagonal
            energy, before = np.einsum("ij,ij->j", residual, scaled), energy
            direction = scaled + energy / (before + TINY) * direction
        return solution

    def posterior_covariances(self) -> list[Array]:
        """Each level's posterior covariance, given the other factors' effects."""
        pairs = zip(self.factors, self.covariances, strict=True)
        return [prior_weight(own, factor.curvature(self.weights)) @ own for factor, own in pairs]

    def run(self, terms: RowTerms, eta: Array, is_quadratic: bool) -> None:
        """`eta` has the prior means of the effects. Newton's method goes on from there."""
        scaled, deviations = np.zeros(self._ends[-1]), None

        def expected(at: Array) -> tuple[float, Array, Array]:
            centre = eta + self._design @ at
            if deviations is None:
                found = terms(centre)
            else:
                nodes = zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True)
                found = sum(weight * terms(centre + node * deviations) for node, weight in nodes)
            return found[0].sum() - at @ at / 2, found[1], found[2].clip(0)

        objective, self.score, self.weights = expected(scaled)
        if not np.isfinite(objective):
            raise DataError(
                "The likelihood of the new rows is not finite. Check that their covariates and "
                "offsets are in the units of the fitted rows."
            )
        for _ in range(_MOST_STEPS):
            step = self._solve((self._transposed @ self.score - scaled)[:, None])[:, 0]
            longest = np.abs(step * np.sqrt(self._diagonal())).max()
            if is_quadratic or (deviations is not None and longest < _LAST_STEP):
                scaled += step
                self.score = self.score - self.weights * (self._design @ step)
                break
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = expected(scaled + length * step)
                if trial[0] >= objective:
                    scaled += length * step
                    objective, self.score, self.weights = trial
                    break
            # Far from the solution, the curvature says little about the posterior's variance.
            if deviations is not None or longest < 1:
                pairs = zip(self.factors, self.posterior_covariances(), strict=True)
                deviations = np.sqrt(sum(factor.variances(own) for factor, own in pairs))
                objective, self.score, self.weights = expected(scaled)
        else:
            message = "The update of the effects did not converge. Fit the model to all the rows."
            warn(message, ConvergenceWarning)
        self.shifts = [own[:, :, 0] for own in self._unscaled(scaled[:, None])]

    def derivatives(self, matrices: Sequence[Array], direct: Array | float = 0.0) -> list[Array]:
        """The derivatives of the new effects by some quantities, from those of the earlier ones.

        `matrices` has all the levels by effects by quantities, for each factor. `direct` is rows by
        quantities: how fast each row's score falls with them, if the effects are held.
        """
        pairs = list(zip(self.factors, matrices, strict=True))
        by_row = sum(factor.times(own[factor.levels]) for factor, own in pairs)
        solved = self._solve(self._transposed @ (self.weights[:, None] * by_row + direct))
        found = [own.copy() for own in matrices]
        for factor, own, change in zip(self.factors, found, self._unscaled(solved), strict=True):
            own[factor.levels] -= change
        return found

    def marginal_covariances(self) -> list[Array]:
        """Each level's covariance, allowing for uncertainty in the levels that share its rows.

        They come from the diagonal blocks of a Schur complement, as if those were independent.
        """
        stacks, found = self.posterior_covariances(), []
        if len(stacks) == 1:
            return stacks
        pairs = [
            (factor, square_root(own)) for factor, own in zip(self.factors, stacks, strict=True)
        ]
        for k, (factor, root) in enumerate(pairs):
            others, width = zip(*pairs[:k], *pairs[k + 1 :], strict=True), root.shape[1]
            coupling = _design([factor], [root]).T @ (_design(*others) * self.weights[:, None])
            rows = [coupling.tocsr()[a::width] for a in range(width)]
            lost = np.array([[(one * other).sum(axis=1) for other in rows] for one in rows]).T
            values, vectors = np.linalg.eigh(np.eye(width) - lost)
            root = root @ vectors / np.sqrt(values.clip(_LEAST_PRECISION))[:, None]
            found.append(root @ root.swapaxes(1, 2))
        return found


def nestedness(one: FactorRows, other: FactorRows, frequencies: Array) -> float:
    """The chance that two rows of one level share the other factor's too, whichever is nested.

    It is 1 if the rows cannot tell.
    """
    cells = encode_integers(one.codes.astype(np.int64) * len(other.levels) + other.codes)[0]
    counts = (np.bincount(codes, frequencies) for codes in (cells, one.codes, other.codes))
    both, *each = (own @ (own - 1).clip(0) for own in counts)
    return float((both + TINY) / (min(each) + TINY))


def _design(factors: Sequence[FactorRows], roots: Sequence[Array]) -> Any:
    """The sparse matrix Z, for effects that are these roots times the unknowns."""
    from scipy import sparse

    values, columns, size = [], [], 0
    for factor, root in zip(factors, roots, strict=True):
        n_levels, width, _ = root.shape
        values.append(factor.times(root))
        columns.append(size + factor.codes[:, None] * width + np.arange(width))
        size += n_levels * width
    entries = np.hstack(values)
    starts = np.arange(0, entries.size + 1, entries.shape[1])
    given = entries.ravel(), np.hstack(columns).ravel(), starts
    return sparse.csr_array(given, shape=(len(entries), size))
