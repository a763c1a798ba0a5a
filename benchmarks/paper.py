"""The paper's studies: ``python benchmarks/paper.py [main] [sensitivity] [inference] [movielens]``.

MovieLens is read from the folder in CDEMODELS_MOVIELENS, or else downloaded. RUNS overrides the
paper's numbers of simulation runs.
"""

import itertools
import math
import os
import sys

import numpy as np
import pandas as pd
from common import movielens, repeat, show

import cdemodels as cde

METHODS = ["smoothed", "pooled"]
SLOPES = ["x1", "x2", "x3", "x4", "x5"]
DESIGNS = {
    "logistic": (cde.datasets.simulate_logistic, "(1|a) + (1|b)", "binomial", 1e3, 5000),
    "poisson": (cde.datasets.simulate_poisson, "(1|a) + (1|b) + (1|c)", "poisson", 1e4, 2500),
}
CANDIDATES = ["sqrt", "0.7 sqrt", "1.3 sqrt", "20", "40"]


def build(design, scenario, n, run):
    simulate, terms, family, _, _ = DESIGNS[design]
    data = simulate(n, scenario, seed=run)
    model = cde.CDE.from_formula(f"y ~ {' + '.join(SLOPES)} + {terms}", data, family)
    return model, pd.Series(data.attrs["params"])[SLOPES]


def score(res, truth, design, scenario, n, **labels):
    """The MSE is in the units of the paper's main tables: 1e-3 if logistic, and 1e-4 if Poisson."""
    errors, reach = res.params[SLOPES] - truth, 1.959964 * res.bse[SLOPES]
    return {"design": design, "scenario": scenario, "N": n, "method": res.method, **labels} | {
        "MSE": np.mean(errors**2) * DESIGNS[design][3],
        "CP": 100 * np.mean(errors.abs() < reach),
        "AL": 2 * reach.mean(),
    }


def main_run(design, scenario, n, run):
    model, truth = build(design, scenario, n, run)
    return [score(model.fit(m, progress=False), truth, design, scenario, n) for m in METHODS]


def sensitivity_run(design, scenario, n, run):
    """A pooled table does not depend on the support, so only "smoothed" has anything to show."""
    model, truth = build(design, scenario, n, run)
    roots = [math.sqrt(len(labels)) for labels in model.levels.values()]
    sizes = [[int(c * root) for root in roots] for c in (1, 0.7, 1.3)] + [20, 40]
    fits = [model.with_support(size).fit("smoothed", progress=False) for size in sizes]
    fits += [min(fits, key=lambda res: res.support_aic), model.fit(progress=False)]
    names = [*CANDIDATES, "by AIC", "pooled"]
    return [score(r, truth, design, scenario, n, G=g) for r, g in zip(fits, names, strict=True)]


def inference_run(design, scenario, n, run):
    model, truth = build(design, scenario, n, run)
    kinds = {
        "plugin": {},
        "sandwich": {},
        "bootstrap": {"n_boot": 100, "resample": "rows", "progress": False},
    }
    records = []
    for res in (model.fit(method, progress=False) for method in METHODS):
        for kind, options in kinds.items():
            robust = res.get_robustcov_results(kind, **options)
            records.append(score(robust, truth, design, scenario, n, covariance=kind))
    return records


def simulation(run, n_sizes, n_runs, columns, formats):
    cells = [
        (design, scenario, DESIGNS[design][4] * 2**doubling)
        for design, scenario, doubling in itertools.product(DESIGNS, (1, 2), range(n_sizes))
    ]
    numbers = range(int(os.environ.get("RUNS", n_runs)))
    records = repeat(run, [(*cell, number) for cell in cells for number in numbers])
    means = records.groupby(["design", "scenario", "N", *columns], sort=False)[
        ["MSE", "CP", "AL"]
    ].mean()
    table = means.apply(lambda row: formats.format(**row), axis=1).unstack(columns, sort=False)
    table.columns = [" ".join(np.atleast_1d(name)) for name in table.columns]
    return table


def holdout_run(split):
    data, fixed = movielens()
    test = data.sample(10_000, random_state=split)
    train, two_way = data.drop(test.index), f"rating ~ {fixed} + (1|user) + (1|movie)"
    held = cde.families.OrderedProbit("fixed")
    models = {
        "no effects": (f"rating ~ {fixed}", "ordered_probit", None, "pooled"),
        "smoothed, fixed thresholds": (two_way, held, None, "smoothed"),
        "smoothed, fixed thresholds, (20, 20)": (two_way, held, 20, "smoothed"),
        "smoothed": (two_way, "ordered_probit", None, "smoothed"),
        "smoothed, with zip code": (
            two_way + " + (1|zip_code)",
            "ordered_probit",
            None,
            "smoothed",
        ),
        "pooled": (two_way, "ordered_probit", None, "pooled"),
        "pooled, with zip code": (two_way + " + (1|zip_code)", "ordered_probit", None, "pooled"),
    }
    records = []
    for name, (formula, family, n_support, method) in models.items():
        res = cde.fit(formula, train, family, n_support, method=method, progress=False)
        probabilities, actual = (
            res.predict(test, which="prob").to_numpy(),
            test["rating"].to_numpy(),
        )
        mean = probabilities @ np.arange(1, 6)
        misses = np.abs(np.round(mean) - actual)
        records.append(
            {
                "model": name,
                "MAE of the mean": np.abs(mean - actual).mean(),
                "MAE, rounded": misses.mean(),
                "exact (%)": 100 * np.mean(misses == 0),
                "within one (%)": 100 * np.mean(misses <= 1),
                "log loss": -np.log(probabilities[np.arange(len(test)), actual - 1]).mean(),
                "converged": res.converged,
            }
        )
    return records


STUDIES = {
    "main": lambda: simulation(main_run, 5, 100, ["method"], "{MSE:.2f}, {CP:.1f}"),
    "sensitivity": lambda: simulation(sensitivity_run, 5, 200, ["G"], "{MSE:.2f}, {CP:.1f}"),
    "inference": lambda: simulation(
        inference_run, 3, 200, ["method", "covariance"], "{CP:.1f}, {AL:.3f}"
    ),
    "movielens": lambda: repeat(holdout_run, zip(range(20))).groupby("model", sort=False).mean(),
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        show(study, STUDIES[study](), ".4g")
