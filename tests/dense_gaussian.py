"""A gaussian mixed model written out with its whole covariance matrix: slow, and literal."""

import numpy as np
from scipy.optimize import minimize


class Dense:
    """Parameters are those of `variance_components`: SDs and correlations, then the residual SD."""

    def __init__(self, res):
        self.x, self.y, self.blocks = res.model.exog, res.model.endog, []
        for term in res.model.terms:
            z = np.column_stack(
                [np.ones(len(self.y)) if m is None else m for m in term.multipliers]
            )
            self.blocks.append((term.codes[:, None] == term.codes, z))

    def covariance(self, parameters):
        left, total = list(parameters), parameters[-1] ** 2 * np.eye(len(self.y))
        for same, z in self.blocks:
            sds, correlations = [left.pop(0) for _ in z.T], np.eye(z.shape[1])
            for a, b in zip(*np.triu_indices(z.shape[1], 1), strict=True):
                correlations[a, b] = correlations[b, a] = left.pop(0)
            total += same * (z @ (correlations * np.outer(sds, sds)) @ z.T)
        return total

    def deviance(self, parameters, reml):
        root = np.linalg.cholesky(self.covariance(parameters))
        whitened = np.linalg.solve(root, np.column_stack([self.x, self.y]))
        pivots = np.abs(np.diag(np.linalg.qr(whitened, mode="r")))
        n = len(self.y) - self.x.shape[1] * reml
        logdet = 2 * np.log(np.diag(root)).sum() + 2 * np.log(pivots[:-1]).sum() * reml
        return logdet + pivots[-1] ** 2 + n * np.log(2 * np.pi)

    def least_deviance(self, table, reml, held=None, value=None):
        """Over all the parameters but one, which is held at a value."""
        bounds = [(-1, 1) if term.startswith("corr(") else (0, np.inf) for term in table["term"]]
        start = table["estimate"].to_numpy(copy=True)
        bounds[-1] = (start[-1] / 10, np.inf)
        if held is not None:
            start[held], bounds[held] = value, (value, value)
        # A correlation of -1 or 1 may be only a local optimum.
        starts = [start, np.where(np.abs(start).round(6) == 1, -start, start)]
        starts = np.unique(np.clip(starts, *np.array(bounds).T), axis=0)
        return min(
            minimize(self.deviance, x, (reml,), "L-BFGS-B", bounds=bounds).fun for x in starts
        )
