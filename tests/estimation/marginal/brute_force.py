"""Marginal likelihoods by fine, fixed grids, sharing no code with the package."""

import numpy as np
from dense_laplace import row_terms
from samples import indicators
from scipy.special import logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess2


def normal_grid(size):
    nodes = np.linspace(-7, 7, size)
    return nodes, -(nodes**2) / 2 - logsumexp(-(nodes**2) / 2)


class BruteForce:
    """A point is `params`, the log of any spread, then each Cholesky factor's entries."""

    def __init__(self, res, size=101):
        self.res, self.nodes, self.log_weights = res, *normal_grid(size)
        self.exog, self.y, self.terms = res.model.exog, res.model.endog, res.model.terms
        self.family = res.family.name
        if self.family == "binomial" and res.family.link != "logit":
            self.family = res.family.link
        roots = [np.linalg.cholesky(cov) for cov in res.cov_re.values()]
        spread = [] if res.threshold_names else res.family_values
        entries = [root[np.tril_indices(len(root))] for root in roots]
        self.point = np.concatenate([res.params, spread, *entries])
        self.n_fixed = len(res.params) + len(spread)

    def rows(self, point, effects):
        """Each row's log-likelihood, for (rows, nodes) of what the effects add to eta."""
        beta, extra = np.split(point[: self.n_fixed], [self.exog.shape[1]])
        eta = (self.exog @ beta)[:, None] + effects
        if self.res.threshold_names:
            eta, extra = eta - extra[0], np.log(np.diff(extra))
        y = np.repeat(self.y, eta.shape[1])
        heights = row_terms(self.family, y, eta.ravel(), extra)[0].reshape(eta.shape)
        weights = self.res.model.weights
        return heights if weights is None else heights * weights[:, None]

    def joint(self, point):
        """For one factor: its effects at the nodes, and each level's log of prior x likelihood."""
        (term,), entries = self.terms, point[self.n_fixed :]
        z = np.column_stack([np.ones(len(self.y)) if m is None else m for m in term.multipliers])
        root = np.zeros((z.shape[1],) * 2)
        root[np.tril_indices(len(root))] = entries
        grid = [np.meshgrid(*[own] * len(root)) for own in (self.nodes, self.log_weights)]
        effects = root @ np.reshape(grid[0], (len(root), -1))
        heights = indicators(term.codes).T @ self.rows(point, z @ effects)
        return effects, heights + np.sum(grid[1], axis=0).ravel()

    def by_level(self, point):
        return logsumexp(self.joint(point)[1], axis=1)

    def loglike(self, point):
        if len(self.terms) == 1:
            return self.by_level(point).sum()
        # Two intercepts, the second nested in the first.
        (outer, inner), size = self.terms, len(self.nodes)
        effects = np.add.outer(point[-2] * self.nodes, point[-1] * self.nodes).ravel()
        heights = indicators(inner.codes).T @ self.rows(point, effects)
        heights = logsumexp(heights.reshape(-1, size, size) + self.log_weights, axis=2)
        parents = indicators(inner.codes).T @ indicators(outer.codes) > 0
        return logsumexp(parents.T @ heights + self.log_weights, axis=1).sum()

    def peak(self):
        """How many standard errors the fit is from the maximum, the covariance, and the height."""
        slope = approx_fprime(self.point, self.loglike, 1e-4, centered=True)
        cov = np.linalg.inv(-approx_hess2(self.point, self.loglike, 1e-3))
        height = self.loglike(self.point) + slope @ cov @ slope / 2
        return cov @ slope / np.sqrt(np.diag(cov)), cov, height
