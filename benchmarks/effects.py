"""The effects' error beside a normal prior's: ``python benchmarks/effects.py [runs]``."""

import itertools
import sys

import numpy as np
import pandas as pd
from common import repeat, show
from designs import draw_effects, draw_levels, draw_response

import cdemodels as cde

FAMILIES = ["gaussian", "binomial", "poisson", "ordered_probit"]


def run(family, shape, n_levels, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=10_000)})
    eta, truth = 0.5 + 0.3 * data["x"].to_numpy(), {}
    for name, size, scale in [("a", n_levels, 1.0), ("b", 100, -0.7)]:
        data[name] = draw_levels(rng, len(data), size)
        truth[name] = scale * draw_effects(rng, size, shape) * (0.5 if family == "poisson" else 1)
        eta = eta + truth[name][data[name]]
    data["y"] = draw_response(rng, eta, family)
    record = {"family": family, "effects": f"{shape}, {10_000 // n_levels} rows"}
    for prior, n_support in [("support", None), ("normal", 1)]:
        res = cde.fit("y ~ x + (1|a) + (1|b)", data, family, n_support, progress=False)
        found = res.random_effects["a"]["Intercept"]
        actual = truth["a"][found.index]
        record[prior] = np.mean(np.square(found - (actual - actual.mean())))
    return [record]


def main(runs=30):
    tasks = itertools.product(FAMILIES, ["normal", "skewed", "bimodal"], [500, 2000], range(runs))
    means = repeat(run, tasks).groupby(["effects", "family"], sort=False).mean()
    ratios = np.sqrt(means["support"] / means["normal"]).unstack(sort=False)
    show("RMSE of the effects, relative to n_support=1", ratios, ".3f")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
