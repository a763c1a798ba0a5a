"""Few binary rows a level: ``python benchmarks/sparse_levels.py coverage|pairs|time [runs]``.

coverage
    200,000 rows with two or five for each level of a, crossed with a dense or a long-tailed b.
pairs
    20,000 rows, on which both factors are sparse.
time
    A million rare-event rows, with 200,000 x 20,000 long-tailed levels.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from common import repeat, show, timed
from designs import draw_levels, draw_response

import cdemodels as cde

FORMULA = "y ~ row + in_a + (1|a) + (1|b)"
SECOND = {"dense": (1000, False), "long-tailed": (4000, True)}
CELLS = list(itertools.product([2, 5], [-0.5, -3.5], SECOND))
# Rows for each level of a and of b, the intercept, and the two SDs.
PAIRS = [
    (3, 3.3, -0.5, 1.0, 1.0),
    (3, 3.3, -3.0, 1.0, 1.0),
    (3, 3.3, -0.5, 2.0, 2.0),
    (5, 6, -2, 1.5, 1.5),
]


def simulate(rng, a, b, intercept, sd_a=1.0, sd_b=0.7):
    in_a, u = rng.normal(size=(2, a.max() + 1))
    data = pd.DataFrame({"a": a, "b": b, "row": rng.normal(size=len(a)), "in_a": in_a[a]})
    eta = intercept + 0.5 * data["row"] - 0.3 * data["in_a"] + sd_a * u[a]
    eta += rng.normal(0, sd_b, b.max() + 1)[b]
    truth = {"Intercept": intercept, "row": 0.5, "in_a": -0.3, "SD of a": sd_a, "SD of b": sd_b}
    return data.assign(y=draw_response(rng, eta.to_numpy(), "binomial")), truth


def errors(res, truth, **labels):
    sds = [cov.iloc[0, 0] ** 0.5 for cov in res.cov_re.values()]
    found = zip(truth.items(), [*res.params, *sds], [*res.bse, np.nan, np.nan], strict=True)
    return [
        {**labels, "name": name, "error": value - true, "se": se, "converged": res.converged}
        for (name, true), value, se in found
    ]


def coverage_run(cell, run):
    (size, intercept, second), rng = CELLS[cell], np.random.default_rng([12, cell, run])
    a, b = np.arange(200_000) // size, draw_levels(rng, 200_000, *SECOND[second])
    data, truth = simulate(rng, a, b, intercept)
    res = cde.fit(FORMULA, data, "binomial", progress=False)
    return errors(res, truth, rows=size, intercept=intercept, b=second)


def pairs_run(cell, run):
    (*sizes, intercept, sd_a, sd_b), rng = PAIRS[cell], np.random.default_rng([13, cell, run])
    a, b = (rng.permutation(np.arange(20_000) // size).astype(int) for size in sizes)
    data, truth = simulate(rng, a, b, intercept, sd_a, sd_b)
    model = cde.CDE.from_formula(FORMULA, data, "binomial")
    labels = {"rows": sizes[0], "intercept": intercept, "SDs": sd_a}
    fits = {how: model.fit(approximation=how, progress=False) for how in ("auto", "ep")}
    return [row for how in fits for row in errors(fits[how], truth, **labels, approximation=how)]


def summarise(records):
    """An SD's standard error is its spread over the runs."""
    design = [name for name in records if name not in ("name", "error", "se", "converged")]
    records["covered"] = 100.0 * (records["error"].abs() < 1.959964 * records["se"])
    groups = records.groupby([*design, "name"], sort=False)
    bias = groups["error"].mean() / groups["se"].mean().fillna(groups["error"].std())
    table = bias.unstack()[records["name"].unique()]
    covered = groups["covered"].mean().unstack()[["Intercept", "row", "in_a"]]
    table["coverage"] = covered.apply(lambda own: " / ".join(f"{x:.1f}" for x in own), axis=1)
    return table.assign(converged=records.groupby(design)["converged"].mean())


def times():
    rng = np.random.default_rng(0)
    a, b = (draw_levels(rng, 10**6, size, True) for size in (200_000, 20_000))
    data, found = simulate(rng, a, b, -3.5)[0], {"laplace": [], "auto": []}
    for _, how in itertools.product(range(4), found):
        options = {"approximation": how, "progress": False}
        found[how].append(timed(lambda o=options: cde.fit(FORMULA, data, "binomial", **o), 1)[0])
    table = pd.DataFrame(found)
    return table.assign(ratio=table["auto"] / table["laplace"]).median().to_frame().T


def main(study="coverage", runs=200):
    if study == "time":
        return show("Seconds", times())
    run, cells = (coverage_run, CELLS) if study == "coverage" else (pairs_run, PAIRS)
    records = repeat(run, itertools.product(range(len(cells)), range(int(runs))))
    show("Bias in standard errors, and the coefficients' coverage (%)", summarise(records), ".2f")


if __name__ == "__main__":
    main(*sys.argv[1:])
