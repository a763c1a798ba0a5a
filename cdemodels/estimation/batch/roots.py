"""The variance parameters of a batch: entries of a Cholesky root, as in lme4, with no bounds.

An entry is the hyperbolic sine of its parameter, in units of an average level's standard error. So
a parameter is near the entry where that is small, and near its logarithm where it is large.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.rows.layout import Layout

# The parameters of small, moderate and large standard deviations at a start.
_SMALL, _MODERATE, _LARGE = 0.25, 1.3, 3.2
# With fewer levels than this, two peaks can be within a standard error of each other.
_FEW_LEVELS = 16


class Roots:
    """`information` has each problem's total of the rows' weights w."""

    def __init__(self, layout: Layout, information: Array) -> None:
        entries = [
            (factor.slots.start + a, factor.slots.start + b, factor.n_levels)
            for factor in layout.factors
            for term in factor.terms
            for a in term.positions
            for b in range(term.positions[0], a + 1)
        ]
        self.rows, self.columns, self.n_levels = np.array(entries).T
        self.size, self.width = len(entries), sum(factor.width for factor in layout.factors)
        self.units = np.sqrt(self.n_levels / information[:, None])

    def at(self, which: Array, parameters: Array) -> Array:
        """The roots of these problems, over a row's effects."""
        roots = np.zeros((len(which), self.width, self.width))
        roots[:, self.rows, self.columns] = np.sinh(parameters) * self.units[which]
        return roots

    def covariances(self, which: Array, parameters: Array) -> Array:
        """Those that the roots give, with any entry that has all but vanished set to zero."""
        roots = self.at(which, np.where(parameters**2 < tuning.ZERO_VARIANCE, 0.0, parameters))
        return roots @ roots.swapaxes(1, 2)

    def gradient(self, which: Array, parameters: Array, roots: Array, slopes: Array) -> Array:
        """From twice the gradient by the covariance to that by the parameters."""
        by_entry = (slopes @ roots)[:, self.rows, self.columns]
        return by_entry * np.cosh(parameters) * self.units[which]

    def position(self, parameters: Array) -> Array:
        """In rough standard errors, and without the columns' signs, which change nothing."""
        signs = np.ones((*parameters.shape[:-1], self.width))
        is_diagonal = self.rows == self.columns
        signs[..., self.rows[is_diagonal]] = np.where(parameters[..., is_diagonal] < 0, -1, 1)
        return parameters * signs[..., self.columns] * np.sqrt(self.n_levels.clip(_FEW_LEVELS))

    def starts(self) -> Array:
        """Moderate variances; then large ones, small ones, and each one large by itself."""
        is_diagonal = self.rows == self.columns
        starts = [size * is_diagonal for size in (_MODERATE, _LARGE, _SMALL)]
        for slot in range(self.width) if self.width > 1 else ():
            starts.append(np.where(self.rows == slot, _LARGE, _SMALL) * is_diagonal)
        for entry in np.flatnonzero(~is_diagonal):
            for sign in 1, -1:
                starts.append(np.where(self.columns == self.rows[entry], _SMALL, 2.0) * is_diagonal)
                starts[-1][entry] = sign * 2.0
        return np.array(starts)
