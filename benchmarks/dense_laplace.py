"""The Laplace likelihood by dense algebra, and its maximum over many starts.

It shares no code with the package, which it is here to check.
"""

import numpy as np
from scipy import linalg, optimize, special
from threadpoolctl import ThreadpoolController

# Matrices this small are many times slower on several threads.
_BLAS = ThreadpoolController()
_STEP = 1e-5
_START_SDS = [0.02, 0.3, 1.0, 3.0, 10.0]


def _log_normal_density(z):
    return -0.5 * (z * z + np.log(2 * np.pi))


def _interval(link, lower, upper):
    """The log chance that a latent error is between two bounds, and its derivatives by eta."""
    flipped = lower + upper > 0
    low, high = np.where(flipped, -upper, lower), np.where(flipped, -lower, upper)
    log_cdf = special.log_ndtr if link == "probit" else special.log_expit
    top = log_cdf(high)
    height = top + np.log(-np.expm1(log_cdf(low) - top))
    bounds = np.array([lower, upper])
    if link == "probit":
        densities, slopes = _log_normal_density(bounds), -bounds
    else:
        densities, slopes = log_cdf(bounds) + log_cdf(-bounds), -np.tanh(bounds / 2)
    ratios = np.exp(densities - height)
    score = ratios[0] - ratios[1]
    return height, score, score**2 + ratios[0] * slopes[0] - ratios[1] * slopes[1]


def row_terms(family, y, eta, extra):
    """Each row's log-density, its slope in eta, and minus its second derivative."""
    if family == "gaussian":
        precision = np.full(len(y), np.exp(-2 * extra[0]))
        height = _log_normal_density((y - eta) * np.exp(-extra[0])) - extra[0]
        return height, (y - eta) * precision, precision
    if family == "binomial":
        mean = special.expit(eta)
        return y * eta - np.logaddexp(0, eta), y - mean, mean * special.expit(-eta)
    if family in ("probit", "ordered_probit", "ordered_logit"):
        cuts = np.concatenate([[-500, 0], np.cumsum(np.exp(extra)), [500]])
        category = y.astype(int)
        return _interval(family.split("_")[-1], cuts[category] - eta, cuts[category + 1] - eta)
    rate = np.exp(eta.clip(-300, 100))
    if family == "cloglog":
        chance = -np.expm1(-rate)
        score = rate * np.exp(-rate) / chance
        success = np.log(chance), score, score * (rate / chance - 1)
        return np.where(y > 0, success, (-rate, -rate, rate))
    if family == "poisson":
        return y * eta - rate - special.gammaln(y + 1), y - rate, rate
    size = np.exp(extra[0])
    if family == "gamma":
        ratio = size * y / rate
        return size * np.log(ratio) - ratio - np.log(y) - special.gammaln(size), ratio - size, ratio
    ways = -special.betaln(size, y + 1) - np.log(size + y)
    share = rate / (rate + size)
    height = ways + y * np.log(share) - size * np.log1p(rate / size)
    return height, y - (y + size) * share, (y + size) * share * size / (rate + size)


class DenseLaplace:
    """A point is the coefficients, the family's extras, then each term's Cholesky entries.

    A term is its level codes and its multipliers. The first column of `x` is the intercept, which
    for an ordinal family stands in for the first threshold.
    """

    def __init__(self, family, y, x, terms):
        self.family, self.y, self.x = family, np.asarray(y, float), x
        has_dispersion = family in ("gaussian", "gamma", "negative_binomial")
        self.n_extra = int(max(y)) - 1 if family.startswith("ordered") else int(has_dispersion)
        self.designs = [
            np.eye(codes.max() + 1)[codes][:, :, None] * z[:, None] for codes, z in terms
        ]
        self.triangles = [np.tril_indices(z.shape[1]) for _, z in terms]
        self.cuts = np.cumsum([x.shape[1], self.n_extra, *(len(t[0]) for t in self.triangles)])
        self.spans = np.cumsum([design[0].size for design in self.designs])
        self.modes = np.zeros(self.spans[-1])

    def _terms(self, eta, extra):
        return np.asarray(row_terms(self.family, self.y, eta, extra))

    def _find_modes(self, fixed, design, extra):
        def at(modes):
            terms = self._terms(fixed + design @ modes, extra)
            return np.nan_to_num(terms[0].sum() - modes @ modes / 2, nan=-np.inf), modes, terms

        best = at(self.modes)
        for iteration in range(200):
            height, modes, (_, score, weights) = best
            root = linalg.cho_factor(np.eye(len(modes)) + (design.T * weights) @ design)
            slope = design.T @ score - modes
            step = linalg.cho_solve(root, slope)
            if step @ slope < 1e-13:
                self.modes = modes
                return height, score, weights, root
            for length in 0.25 ** np.arange(15):
                best = at(modes + length * step)
                if best[0] > height - 1e-9 * (1 + abs(height)):
                    break
            if iteration == 0 and length < 1:
                best = max(best, at(0 * modes), key=lambda found: found[0])
        raise ValueError("no mode")

    def loglike(self, point):
        """The log-likelihood and its gradient."""
        beta, extra, *entries = np.split(point, self.cuts[:-1])
        parts = []
        for own, triangle, values in zip(self.designs, self.triangles, entries, strict=True):
            root = np.zeros((own.shape[2], own.shape[2]))
            root[triangle] = values
            parts.append((own.reshape(-1, len(root)) @ root).reshape(len(own), -1))
        design, fixed = np.hstack(parts), self.x @ beta
        height, score, weights, root = self._find_modes(fixed, design, extra)
        eta = fixed + design @ self.modes
        solved = design @ linalg.cho_solve(root, np.eye(len(self.modes)))
        variances = (solved * design).sum(axis=1)
        bend = (self._terms(eta + _STEP, extra) - self._terms(eta - _STEP, extra))[2] / (2 * _STEP)
        by_weights = -0.5 * variances * bend
        adjoint = by_weights @ solved
        shift = design @ adjoint
        by_eta = score + by_weights - weights * shift
        gradient = [by_eta @ self.x]
        for nudge in _STEP * np.eye(self.n_extra):
            change = (self._terms(eta, extra + nudge) - self._terms(eta, extra - nudge)) / 2 / _STEP
            gradient.append([change[0].sum() + shift @ change[1] - variances @ change[2] / 2])
        by_design = np.outer(by_eta, self.modes) + np.outer(score, adjoint)
        parts = np.split(by_design - weights[:, None] * solved, self.spans[:-1], axis=1)
        for own, triangle, part in zip(self.designs, self.triangles, parts, strict=True):
            width = own.shape[2]
            gradient.append((own.reshape(-1, width).T @ part.reshape(-1, width))[triangle])
        return height - np.log(np.diag(root[0])).sum(), np.concatenate(gradient)

    def climb(self, point):
        """The highest value on the way up from a point, and where it is."""
        self.modes, best = 0 * self.modes, [-np.inf, point]

        def loss(point):
            try:
                height, gradient = self.loglike(point)
            except (ValueError, linalg.LinAlgError):
                height = gradient = np.nan
            if not np.isfinite(height + np.sum(gradient)):
                self.modes = 0 * self.modes
                return 1e3 - max(best[0], -1e10), np.zeros(len(point))
            if height > best[0]:
                best[:] = height, point.copy()
            return -height, -gradient

        # Beyond these bounds, rounding error passes for likelihood.
        bounds = [(None, None)] * len(point)
        bounds[self.cuts[0] : self.cuts[1]] = [(-12, 12)] * self.n_extra
        with np.errstate(all="ignore"), _BLAS.limit(limits=1):
            options = {"maxfun": 300, "ftol": 1e-8, "maxcor": 20}
            optimize.minimize(loss, point, jac=True, bounds=bounds, options=options)
        return tuple(best)

    def start(self, sds, rng):
        """These SDs, with the coefficients of ridge regression on a transformed response."""
        y, extra = self.y, np.zeros(self.n_extra)
        if self.family in ("poisson", "negative_binomial", "gamma"):
            y = np.log(y + 0.5 * (self.family != "gamma"))
        elif self.family != "gaussian":
            y = (y - 0.5) * (1.5 + max(sds)) / y.max()
        parts = [sd * own.reshape(len(y), -1) for sd, own in zip(sds, self.designs, strict=True)]
        joint = np.hstack([self.x, *parts])
        ridge = np.diag(np.arange(joint.shape[1]) >= self.x.shape[1]) + 1e-9 * np.eye(len(joint.T))
        solution = np.linalg.solve(joint.T @ joint + ridge, joint.T @ y)
        if self.family in ("gaussian", "gamma"):
            extra += np.log(np.std(y - joint @ solution) + 1e-3) * (-2) ** (self.family == "gamma")
        if self.family == "negative_binomial":
            extra += rng.choice([0, 3])
        entries = [
            sd * np.where(rows == columns, 1.0, rng.normal(size=len(rows)))
            for sd, (rows, columns) in zip(sds, self.triangles, strict=True)
        ]
        return np.concatenate([solution[: self.x.shape[1]], extra, *entries])

    def maximum(self, seed=0):
        """The best of the climbs from small, large and mixed variances, and where it is."""
        rng, n_terms = np.random.default_rng(seed), len(self.designs)
        choices = [np.full(n_terms, sd) for sd in _START_SDS]
        if n_terms > 1:
            choices += [np.where(own, 2.0, 0.02) for own in np.eye(n_terms)]
            choices += [np.where(own, 0.02, 2.0) for own in np.eye(n_terms) if n_terms > 2]
        if any(design.shape[2] > 1 for design in self.designs):
            choices += list(rng.choice(_START_SDS[1:4], (2, n_terms)))
        return max((self.climb(self.start(sds, rng)) for sds in choices), key=lambda top: top[0])
