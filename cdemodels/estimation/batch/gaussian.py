"""The gaussian likelihoods of a batch, from the cross-products of [Z X y] alone.

The coefficients and the residual variance are profiled out, as in lme4. The parameters are those of
the effects' covariance over the residual variance.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import stacked_inverse
from cdemodels.estimation.batch.ascent import Points, maximise
from cdemodels.estimation.batch.equations import Design, Equations
from cdemodels.estimation.batch.roots import Roots

_TOL = 1e-9


class Profile(NamedTuple):
    """At some parameters: the best coefficients and their covariance, for the scaled residuals."""

    value: Array
    gradient: Array
    beta: Array
    covariance: Array
    variance: Array
    roots: Array


class GaussianLikelihoods:
    """`y` has a row for each response. `weights` and `nobs` have one for each, or one for all.

    Attributes
    ----------
    origin, scale
        The least squares coefficients and residual SD. Each response is replaced by its scaled
        residuals, so that the cross-products lose no digits.
    freedom
        The rows, less the coefficients under REML.
    """

    def __init__(
        self, design: Design, y: Array, weights: Array, nobs: Array, is_restricted: bool
    ) -> None:
        self.design, self.is_restricted, x = design, is_restricted, design.x
        count, p, weighted = len(y), len(x), design.x * weights[:, None]
        self._gram = np.empty((count, p + 1, p + 1))
        self._gram[:, :p, :p] = gram = weighted @ x.T
        self.origin = (stacked_inverse(gram)[0] @ (weighted @ y[:, :, None]))[:, :, 0]
        residuals = y - self.origin @ x
        self.scale = np.sqrt((weights * residuals**2).sum(axis=1) / nobs)
        residuals /= self.scale[:, None]
        self._gram[:, p, :p] = self._gram[:, :p, p] = (weighted @ residuals[:, :, None])[:, :, 0]
        self._gram[:, p, p] = nobs
        self._cross = np.empty((count, p + 1, design.layout.size))
        self._cross[:, :p] = design.totals(weighted)
        self._cross[:, p] = design.totals(weights * residuals)
        products = design.cross_products(weights)
        self._products = [np.broadcast_to(own, (count, *own.shape[1:])) for own in products]
        self.freedom = np.broadcast_to(nobs - p * is_restricted, count)
        self.roots = Roots(design.layout, np.broadcast_to(weights.sum(axis=1), count))

    def profile(self, which: Array, parameters: Array) -> Profile:
        roots, cross = self.roots.at(which, parameters), self._cross[which]
        equations = Equations(self.design, [own[which] for own in self._products], roots)
        scores, effects = equations.solve(cross)
        # [X y]' V^-1 [X y]
        reduced, freedom = self._gram[which] - cross @ effects.swapaxes(1, 2), self.freedom[which]
        inverse, logdet = stacked_inverse(reduced[:, :-1, :-1])
        residual = np.ones(reduced.shape[:2])
        residual[:, :-1] = -np.einsum("nab,nb->na", inverse, reduced[:, :-1, -1])
        variance = np.einsum("na,na->n", residual, reduced[:, -1]) / freedom
        deviance = freedom * (np.log(variance) + 1) + equations.logdet
        weights = residual[:, :, None] * residual[:, None] / variance[:, None, None]
        if self.is_restricted:
            deviance += logdet
            weights[:, :-1, :-1] += inverse
        slopes = self.design.level_products(scores, weights @ scores) - equations.logdet_slopes()
        gradient = self.roots.gradient(which, parameters, roots, slopes)
        covariance = inverse * variance[:, None, None]
        return Profile(-deviance / 2, gradient, -residual[:, :-1], covariance, variance, roots)

    def __call__(self, which: Array, parameters: Array, effects: Array) -> Points:
        return Points(parameters, *self.profile(which, parameters)[:2], effects)

    def position(self, parameters: Array) -> Array:
        return self.roots.position(parameters)

    def search(self, tol: float = _TOL) -> tuple[Points, Array]:
        """See `maximise`."""
        starts = np.tile(self.roots.starts(), (len(self.scale), 1, 1))
        inverses = np.tile(np.diag(1 / self.roots.n_levels), (*starts.shape[:2], 1, 1))
        return maximise(self, starts, inverses, starts[..., :0], tol)
