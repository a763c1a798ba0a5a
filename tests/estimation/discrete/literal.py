"""Algorithms 1 and 2 as the paper states them: one coordinate at a time, with the penalty."""

import numpy as np
from scipy import optimize, special, stats

PENALTY = 100


def log_density(family, y, eta, extra):
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, np.exp(extra[0]))
    if family == "binomial":
        return y * eta - np.logaddexp(0, eta)
    if family == "poisson":
        return y * eta - np.exp(eta) - special.gammaln(y + 1)
    cuts, category = np.concatenate([[-np.inf], extra, [np.inf]]), y.astype(int)
    return np.log(special.ndtr(cuts[category + 1] - eta) - special.ndtr(cuts[category] - eta))


class Literal:
    """The state of the algorithm, started from a fit. The intercept is shared by the supports."""

    def __init__(self, res, data, family, covariates, factors):
        self.family, self.y = family, data["y"].to_numpy(float)
        self.x, self.beta = data[covariates].to_numpy(), res.params[covariates].to_numpy()
        self.codes = [data[name].to_numpy() for name in factors]
        self.members = [res.memberships[name].to_numpy().copy() for name in factors]
        location = res.params.get("Intercept", 0.0) / len(factors)
        self.points = [res.support[name]["Intercept"].to_numpy() + location for name in factors]
        self.extra = res.params[res.threshold_names].to_numpy()
        if family == "gaussian":
            self.extra = np.log([np.sqrt(np.mean(res.resid**2))])

    def effects(self):
        return [points[members] for points, members in zip(self.points, self.members, strict=True)]

    def offset(self, effects):
        return sum(own[codes] for own, codes in zip(effects, self.codes, strict=True))

    def log_densities(self, effects):
        eta = self.x @ self.beta + self.offset(effects)
        return log_density(self.family, self.y, eta, self.extra)

    def objective(self):
        means = [own.mean() for own in self.effects()]
        penalty = PENALTY / 2 * np.sum(np.diff(means) ** 2)
        return self.log_densities(self.effects()).mean() - penalty

    def _maximise(self, vector, position):
        def loss(value):
            vector[position] = value
            return -self.objective()

        here = vector[position]
        found = optimize.minimize_scalar(
            loss, bounds=(here - 0.2, here + 0.2), options={"xatol": 1e-8}
        )
        vector[position] = found.x if found.fun < loss(here) else here

    def sweep(self):
        self.beta, self.extra = self.beta.copy(), self.extra.copy()
        for vector in (self.beta, self.extra):
            for position in range(len(vector)):
                self._maximise(vector, position)
        for points, members in zip(self.points, self.members, strict=True):
            for point in range(len(points)):
                self._maximise(points, point)
            for level in range(len(members)):
                heights = []
                for point in range(len(points)):
                    members[level] = point
                    heights.append(self.objective())
                members[level] = np.argmax(heights)

    def pseudo_posterior(self, k):
        heights = []
        for point in self.points[k]:
            effects = self.effects()
            effects[k] = np.full(len(effects[k]), point)
            heights.append(np.bincount(self.codes[k], self.log_densities(effects)))
        return special.softmax(np.column_stack(heights), axis=1)

    def smoothed(self):
        """The smoothed effects, and the slopes refitted with them as an offset."""
        effects = [self.pseudo_posterior(k) @ points for k, points in enumerate(self.points)]
        offset, p = self.offset(effects), len(self.beta)
        has_intercept = self.family != "ordered_probit"

        def loss(vector):
            eta = self.x @ vector[:p] + offset + has_intercept * vector[p]
            return -log_density(self.family, self.y, eta, vector[p + 1 :]).sum()

        start = np.concatenate([self.beta, [0.0], self.extra])
        return effects, optimize.minimize(loss, start, jac="3-point").x[:p]
