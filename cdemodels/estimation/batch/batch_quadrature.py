"""Adaptive Gauss-Hermite quadrature for a batch, in a model with one effect for each row."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.batch.batch_laplace import LaplaceLikelihoods
from cdemodels.estimation.batch.bfgs import Points
from cdemodels.estimation.batch.densities import densities

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(17)
# A level's integrand is divided by the normal density that the weights are for.
_LOG_WEIGHTS = (np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2)[:, None]


class QuadratureLikelihoods:
    """The parameters are those of `laplace`, whose modes centre the nodes.

    The gradient is the posterior mean of the gradient given the effects (Fisher's identity).
    """

    def __init__(self, laplace: LaplaceLikelihoods) -> None:
        self.laplace, self.position, self.same_peak = laplace, laplace.position, laplace.same_peak

    def __call__(self, which: Array, parameters: Array, effects: Array) -> Points:
        laplace, design, n = self.laplace, self.laplace.design, self.laplace.n_coefficients
        mode, weights = laplace.mode(which, parameters, effects), laplace.weights[which, None]
        deviation = laplace.roots.at(which, parameters[:, n:])
        # Arrays are (problems, nodes, levels or rows), and effects are in prior SDs.
        spread = 1 / np.sqrt(1 + deviation**2 * design.cross_products(mode.curvature)[0][:, 0])
        nodes = deviation * mode.scores[:, None] + spread * _NODES[:, None]
        moves = (deviation * nodes - mode.effects[:, None]).reshape(-1, design.n_levels)
        eta = mode.eta[:, None] + design.by_row(moves).reshape(len(which), len(_NODES), -1)
        y, values = np.tile(laplace.y[which], len(_NODES)), parameters[:, laplace.n_columns : n]
        rows = densities(laplace.family, y, eta.reshape(y.shape), values)
        objective, score = (
            weights * own.reshape(eta.shape) for own in (rows.objective, rows.score)
        )

        logs = design.level_sums(objective)[0] - nodes**2 / 2 + _LOG_WEIGHTS + np.log(spread)
        largest = logs.max(axis=1, keepdims=True)
        totals = np.exp(logs - largest).sum(axis=1, keepdims=True)
        posterior = np.exp(logs - largest) / totals
        by_row = posterior[:, :, design.lead_codes]
        by_beta = (by_row * score).sum(axis=1) @ design.x.T
        nothing = np.zeros(y.shape)
        by_values = rows.value_gradient((by_row * weights).reshape(y.shape), nothing, nothing)
        by_root = (posterior * nodes * design.totals(score)).sum(axis=(1, 2))[:, None]
        by_root *= np.cosh(parameters[:, n:]) * laplace.roots.units[which]
        value = (largest + np.log(totals)).sum(axis=(1, 2))
        return Points(parameters, value, np.hstack([by_beta, by_values, by_root]), mode.effects)
