"""Seeded designs on which a likelihood tends to have several peaks."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from dense_laplace import DenseLaplace
from scipy.special import expit, ndtr

FAMILIES = [
    "gaussian",
    "binomial",
    "poisson",
    "ordered_probit",
    "gamma",
    "negative_binomial",
    "probit",
    "ordered_logit",
    "cloglog",
]
# Each term is a factor and its multipliers.
STRUCTURES = {
    "one factor": [("a", "1")],
    "crossed": [("a", "1"), ("b", "1")],
    "nested": [("a", "1"), ("ab", "1")],
    "slope": [("a", "1 + x")],
    "crossed slope": [("a", "1 + z"), ("b", "1")],
    "uncorrelated": [("a", "1"), ("a", "0 + z")],
    "three factors": [("a", "1"), ("b", "1"), ("c", "1")],
}
SIZES = ["one large", "two kinds", "long tail", "few levels", "small levels"]


class Awkward(NamedTuple):
    data: pd.DataFrame
    family: str
    structure: str
    sizes: str

    @property
    def formula(self):
        terms = [f"({columns}|{factor})" for factor, columns in STRUCTURES[self.structure]]
        return " + ".join(["y ~ x + z", *terms])

    def reference(self):
        data = self.data.assign(**{"1": 1.0})
        terms = [
            (
                pd.factorize(data[factor])[0],
                data[[name for name in columns.split(" + ") if name != "0"]].to_numpy(),
            )
            for factor, columns in STRUCTURES[self.structure]
        ]
        return DenseLaplace(self.family, data["y"], data[["1", "x", "z"]].to_numpy(), terms)


def _level_sizes(rng, kind):
    if kind == "one large":
        return [rng.integers(100, 600), *rng.integers(2, 6, rng.integers(5, 16))]
    if kind == "two kinds":
        return [*rng.integers(40, 100, rng.integers(2, 5)), *rng.integers(1, 5, 20)]
    if kind == "long tail":
        return 1 + 150 // np.arange(1, rng.integers(10, 30)) ** rng.integers(1, 3)
    if kind == "few levels":
        return rng.integers(8, 60, rng.integers(3, 7))
    return rng.integers(3, 10, rng.integers(20, 40))


def _response(rng, eta, family):
    if family == "gaussian":
        return rng.normal(eta, rng.choice([0.2, 1.0, 1.0]))
    if family.startswith("ordered"):
        latent = rng.normal(eta) if family == "ordered_probit" else rng.logistic(eta)
        cuts = np.quantile(latent, np.sort(rng.uniform(0.1, 0.9, 3)))
        return np.unique(np.searchsorted(cuts, latent), return_inverse=True)[1]
    eta = eta - np.median(eta) + rng.choice([-1.5, 0.0, 1.0])
    mean = np.exp(eta.clip(max=7))
    if family in ("gamma", "negative_binomial"):
        shape = rng.choice([1.0, 4.0, 20.0])
        mean = rng.gamma(shape, mean / shape)
    if family in ("poisson", "negative_binomial", "gamma"):
        return mean if family == "gamma" else rng.poisson(mean)
    chance = {"binomial": expit(eta), "probit": ndtr(eta / 1.5), "cloglog": -np.expm1(-mean)}
    return (rng.random(len(eta)) < chance[family]).astype(int)


def awkward(seed):
    """Consecutive seeds go through every family, structure and kind of level sizes."""
    rng = np.random.default_rng([seed, 10])
    family, sizes = FAMILIES[seed % len(FAMILIES)], SIZES[seed % len(SIZES)]
    structure = list(STRUCTURES)[seed % len(STRUCTURES)]
    counts = _level_sizes(rng, sizes)
    codes = {"a": np.repeat(np.arange(len(counts)), counts)}
    n_rows = len(codes["a"])
    for name in "bc":
        shares = rng.dirichlet(np.full(rng.integers(4, 14), rng.choice([0.4, 5.0]))) + 0.01
        codes[name] = rng.choice(len(shares), n_rows, p=shares / shares.sum())
    codes["ab"] = codes["a"] * 100 + rng.integers(
        np.minimum(2 + np.array(counts) // 30, 9)[codes["a"]]
    )

    def by_level(name):
        return rng.normal(size=codes[name].max() + 1)[codes[name]]

    # x may vary mostly between levels, where its slope may not be the one within them.
    between = sum(by_level(name) for name in dict(STRUCTURES[structure]) if rng.random() < 0.7)
    x = between + rng.choice([0.15, 0.4, 1.0]) * rng.normal(size=n_rows)
    columns = {"1": 1.0, "x": x, "z": rng.normal(size=n_rows)}
    contrast = rng.choice([0.0, 1.5, 3.0])
    eta = (0.7 - contrast) * x + contrast * between + 0.3 * columns["z"]
    for factor, multipliers in STRUCTURES[structure]:
        for name in multipliers.split(" + "):
            sd = rng.choice([0.0, 0.3, 1.0, 2.0]) * (1.0 if name == "1" else 0.5)
            eta = eta + sd * by_level(factor) * columns.get(name, 0.0)
    data = pd.DataFrame({"y": _response(rng, eta, family), "x": x, "z": columns["z"], **codes})
    return Awkward(data, family, structure, sizes)
