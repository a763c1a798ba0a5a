"""The gaussian likelihoods of a batch, from the cross-products of [Z X y] alone.

The coefficients and the residual variance are profiled out, as in lme4. The parameters are those of
the effects' covariance over the residual variance.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import stacked_inverse
from cdemodels.estimation import tuning
from cdemodels.estimation.batch.bfgs import Points, Searches, maximise
from cdemodels.estimation.batch.equations import Design, Equations
from cdemodels.estimation.batch.peaks import (
    DECREMENT,
    LEAST_INFORMATION,
    BatchFits,
    differences,
    highest,
    inverse_roots,
    probes,
    squared_length,
)
from cdemodels.estimation.batch.roots import Roots

_TOL = 1e-8
# A fit that leaves less than this share of the variance has lost too many digits.
_LEAST_RESIDUAL = 1e-7


class Profile(NamedTuple):
    """At some parameters: the best coefficients and their covariance, for the scaled residuals."""

    value: Array
    gradient: Array
    beta: Array
    covariance: Array
    variance: Array
    parameters: Array


class GaussianLikelihoods:
    """`y` has a row for each response. `frequencies` and `precisions` may have one for all.

    Attributes
    ----------
    origin, scale
        The least squares coefficients and residual SD. Each response is replaced by its scaled
        residuals, so that the cross-products lose no digits.
    freedom
        The rows, less the coefficients under REML.
    """

    same_peak = 8.0

    def __init__(
        self, design: Design, y: Array, frequencies: Array, precisions: Array, is_restricted: bool
    ) -> None:
        weights, nobs = frequencies * precisions, frequencies.sum(axis=1)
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
        of_precisions = (frequencies * np.log(precisions)).sum(axis=1) / 2
        self._constant = of_precisions - self.freedom * np.log(self.scale)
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
        return Profile(-deviance / 2, gradient, -residual[:, :-1], covariance, variance, parameters)

    def estimates(self, which: Array, at: Profile) -> tuple[Array, Array, Array]:
        """For the responses as they were given: the coefficients, variances and log-likelihood."""
        scale = self.scale[which]
        beta, variance = self.origin[which] + scale[:, None] * at.beta, at.variance * scale**2
        variances = self.roots.covariances(which, at.parameters) * variance[:, None, None]
        value = at.value + self._constant[which]
        return np.column_stack([beta, np.log(variance)]), variances, value

    def __call__(self, which: Array, parameters: Array, effects: Array) -> Points:
        return Points(parameters, *self.profile(which, parameters)[:2], effects)

    def position(self, parameters: Array) -> Array:
        return self.roots.position(parameters)

    def search(self) -> Searches:
        """See `maximise`."""
        starts = np.tile(self.roots.starts(), (len(self.scale), 1, 1))
        inverses = np.tile(np.diag(1 / self.roots.n_levels), (*starts.shape[:2], 1, 1))
        return maximise(self, np.arange(len(starts)), starts, inverses, starts[..., :0], _TOL)

    def fits(self) -> BatchFits:
        best, is_peak = highest(self.search())
        count = len(is_peak)
        probed = self.profile(*probes(best))
        at = Profile(*(differences(field, count)[0] for field in probed))
        directions, least = inverse_roots(
            -differences(probed.gradient, count)[1], LEAST_INFORMATION
        )
        is_done = is_peak & (least > LEAST_INFORMATION)
        is_done &= squared_length(at.gradient, directions) < DECREMENT
        is_done &= at.variance * np.minimum(self.scale, 1.0) ** 2 > _LEAST_RESIDUAL

        # Satterthwaite's method: how the covariance varies with the parameters, and with the scale.
        whitening = inverse_roots(at.covariance, tuning.ROUNDING**2)[0]
        slopes = differences(probed.covariance, count)[1]
        slopes = whitening.swapaxes(1, 2)[:, None] @ slopes @ whitening[:, None]
        of_scale = np.sqrt(2 / self.freedom)[:, None, None, None] * np.eye(len(self.design.x))
        errors = np.concatenate([np.einsum("nje,njab->neab", directions, slopes), of_scale], axis=1)
        root = self.scale[:, None, None] * at.covariance @ whitening
        estimates, none = self.estimates(np.arange(count), at), np.zeros(count, bool)
        return BatchFits(is_done, none, none, *estimates, root, errors)
