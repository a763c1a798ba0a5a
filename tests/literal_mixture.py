"""Mixtures written out slowly, in the caller's own units, with SciPy's densities."""

import itertools

import numpy as np
import pandas as pd
from samples import draw
from scipy import optimize, stats
from scipy.special import expit, log_softmax, logsumexp, softmax, xlogy


def grouped(family, n=1500, levels=(60, 30), points=((-1, 1), (-0.6, 0.6)), seed=0, slope=0.0):
    """Levels of unequal sizes. `trait` and `side` are constant in a, whose groups follow `side`."""
    rng = np.random.default_rng(seed)
    a, b = (rng.permutation(np.append(range(m), m * rng.random(n - m) ** 1.5)) for m in levels)
    a, b, x = a.astype(int), b.astype(int), rng.normal(size=n)
    trait, side = rng.normal(size=(2, levels[0]))
    odds = np.outer(side, np.arange(len(points[0]))) + rng.gumbel(size=(levels[0], len(points[0])))
    u, v = np.array(points[0])[odds.argmax(axis=1)], rng.choice(points[1], levels[1])
    eta = 0.3 + (0.5 + slope * u[a]) * x + 0.3 * trait[a] + u[a] + v[b]
    columns = {"x": x, "trait": trait[a], "side": side[a], "a": a, "b": b}
    return pd.DataFrame({"y": draw(rng, family, eta), **columns})


def log_density(family, y, eta, values):
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, np.exp(values[0] / 2))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if family == "binomial":
        return stats.bernoulli.logpmf(y, expit(eta))
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, np.exp(values[0]), expit(values[0] - eta))
    if family == "gamma":
        return stats.gamma.logpdf(y, np.exp(values[0]), scale=np.exp(eta - values[0]))
    cuts, k = np.concatenate([[-np.inf], values, [np.inf]]), y.astype(int)
    cdf = stats.norm.cdf if family == "ordered_probit" else expit
    return np.log(cdf(cuts[k + 1] - eta) - cdf(cuts[k] - eta))


def hessian(function, at, step=2e-4):
    moves = step * np.eye(len(at))
    out = np.empty((len(at), len(at)))
    for i, j in itertools.combinations_with_replacement(range(len(at)), 2):
        signs = itertools.product((1, -1), repeat=2)
        total = sum(s * t * function(at + s * moves[i] + t * moves[j]) for s, t in signs)
        out[i, j] = out[j, i] = total / (4 * step**2)
    return out


def jacobian(function, at, step=1e-6):
    return np.column_stack(
        [function(at + m) - function(at - m) for m in step * np.eye(len(at))]
    ) / (2 * step)


class Literal:
    """The model of a fit, as a function of one vector.

    That has the coefficients and the family's values, then for each factor all but the last of its
    points, which the zero mean gives, and the log odds of all but the first.
    """

    def __init__(self, res, sides=None):
        model, self.family = res.model, res.family.name
        self.y, self.x, self.terms = model.endog, model.exog, model.terms
        self.weights = np.ones(len(self.y)) if model.weights is None else model.weights
        self.offset = 0.0 if model.offset is None else model.offset
        self.z, self.sides, self.shapes = [], [], []
        parts = [res.params.to_numpy()[: self.x.shape[1]], res.family_values]
        for term in self.terms:
            support, ones = res.support[term.factor].to_numpy(), np.ones(len(self.y))
            self.z.append(np.array([ones if z is None else z for z in term.multipliers]))
            self.sides.append((sides or {}).get(term.factor, np.ones((len(term.labels), 1))))
            odds = res.membership_params.get(term.factor, np.log(support[1:, -1] / support[0, -1]))
            parts += [support[:-1, :-1].ravel(), np.ravel(odds)]
        self.fitted, self.edges = np.concatenate(parts), np.cumsum([len(p) for p in parts])[:-1]

    def unpack(self, vector):
        beta, values, *rest = np.split(vector, self.edges)
        points, log_priors = [], []
        for z, side, free, odds in zip(self.z, self.sides, rest[::2], rest[1::2], strict=True):
            odds = side @ odds.reshape(side.shape[1], -1)
            log_priors.append(log_softmax(np.pad(odds, ((0, 0), (1, 0))), axis=1))
            shares, free = np.exp(log_priors[-1]).mean(axis=0), free.reshape(-1, len(z))
            points.append(np.vstack([free, -(shares[:-1] @ free) / shares[-1]]))
        return beta, values, points, log_priors

    def support(self, vector, k):
        _, _, points, log_priors = self.unpack(vector)
        return np.column_stack([points[k], np.exp(log_priors[k]).mean(axis=0)]).ravel()

    def table(self, beta, values, points):
        """Each row's log-density at every combination of points: (G, H, ..., rows)."""
        eta = self.x @ beta + self.offset
        for own, z in zip(points, self.z, strict=True):
            eta = eta[..., None, :] + own @ z
        return self.weights * log_density(self.family, self.y, eta, values)

    def by_level(self, k, by_row):
        return np.column_stack([np.bincount(self.terms[k].codes, own) for own in by_row])

    def mean_field(self, vector, masses):
        """The bound and its probabilities, by updating each factor in turn from these."""
        beta, values, points, log_priors = self.unpack(vector)
        table, masses, bound = self.table(beta, values, points), list(masses), -np.inf
        while True:
            for k in range(len(masses)):
                given = [table, [*range(len(masses)), 9]]
                for j, term in enumerate(self.terms):
                    given += [masses[j][term.codes], [9, j]] * (j != k)
                heights = self.by_level(k, np.einsum(*given, [k, 9]))
                masses[k] = softmax(heights + log_priors[k], axis=1)
            pairs = zip(masses, log_priors, strict=True)
            entropy = sum((q * prior - xlogy(q, q)).sum() for q, prior in pairs)
            before, bound = bound, (masses[-1] * heights).sum() + entropy
            if bound - before < 1e-13:
                return bound, masses

    def exact(self, vector):
        """With two factors: sum over every assignment of the second's levels, and the first's."""
        beta, values, points, log_priors = self.unpack(vector)
        table, rows, totals = self.table(beta, values, points), np.arange(len(self.y)), []
        for members in itertools.product(range(len(points[1])), repeat=len(log_priors[1])):
            heights = self.by_level(0, table[:, np.array(members)[self.terms[1].codes], rows])
            prior = log_priors[1][np.arange(len(members)), members].sum()
            totals.append(prior + logsumexp(heights + log_priors[0], axis=1).sum())
        return logsumexp(totals)

    def em(self, points):
        """For one factor, from these points and zero slopes. Returns params, support and llf."""
        p, is_ordinal = self.x.shape[1], self.family.startswith("ordered")
        values = np.array([-1.0, 0, 1]) if is_ordinal else np.zeros(self.edges[1] - p)
        points = np.array(points, float).reshape(len(points), -1)
        # The points take over the intercept and any mean slope, and one threshold is held.
        free = np.arange(0 if is_ordinal else points.shape[1], p)
        vector = np.concatenate([np.zeros(len(free)), values[is_ordinal:], points.ravel()])

        def parts(vector):
            beta = np.zeros(p)
            beta[free], own = vector[: len(free)], vector[len(free) : -points.size]
            own = np.append(values[:is_ordinal], own)
            return beta, own, [vector[-points.size :].reshape(points.shape)]

        def heights(vector):
            return self.by_level(0, self.table(*parts(vector)))

        shares, llf = np.full(len(points), 1 / len(points)), -np.inf
        while True:
            joint = heights(vector) + np.log(shares)
            before, llf, masses = llf, logsumexp(joint, axis=1).sum(), softmax(joint, axis=1)
            if llf - before < 1e-9:
                break
            shares = masses.mean(axis=0)
            with np.errstate(all="ignore"):
                vector = optimize.minimize(
                    lambda v, q=masses: -(q * heights(v)).sum() / len(self.y),
                    vector,
                    method="BFGS",
                    options={"gtol": 1e-7},
                ).x
        beta, values, (points,) = parts(vector)
        mean = shares @ points
        if is_ordinal:
            return np.append(beta, values - mean), np.column_stack([points - mean, shares]), llf
        beta[: len(mean)] = mean
        return beta, np.column_stack([points - mean, shares]), llf
