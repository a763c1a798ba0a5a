"""Coverage of 95% intervals: ``python benchmarks/interval_coverage.py [runs] [methods]``.

Every run has 10,000 rows and the seed (cell number, run number). The large sparse cells take far
longer, and are in sparse_levels.py.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from common import repeat, show
from designs import draw_effects, draw_levels, draw_response, with_slopes

import cdemodels as cde

N_ROWS = 10_000
FAMILIES = ["gaussian", "binomial", "poisson", "ordered_probit"]
LEVELS = {"dense": (200, 100), "sparse": (2000, 100), "long-tailed": (1000, 200)}
CELLS = list(itertools.product(FAMILIES, LEVELS, ["normal", "skewed"]))
COVARIATES = ["row", "in_a", "in_b"]


def simulate(cell, run):
    """Counts get a smaller signal, as in the paper, so that their size stays ordinary."""
    family, levels, shape = CELLS[cell]
    rng, sizes = np.random.default_rng([cell, run]), LEVELS[levels]
    a, b = (draw_levels(rng, N_ROWS, size, levels == "long-tailed") for size in sizes)
    data = pd.DataFrame({"a": a, "b": b, "row": rng.normal(size=N_ROWS)})
    data["in_a"], data["in_b"] = rng.normal(size=sizes[0])[a], rng.normal(size=sizes[1])[b]
    truth = pd.Series([-1, 0.5, 0.5], COVARIATES) * (0.3 if family == "poisson" else 1)
    effects = draw_effects(rng, sizes[0], shape)[a] - 0.7 * draw_effects(rng, sizes[1], shape)[b]
    eta = (
        0.5 + (data[COVARIATES] @ truth).to_numpy() + effects * (0.5 if family == "poisson" else 1)
    )
    return data.assign(y=draw_response(rng, eta, family)), truth


def errors(res, truth, **labels):
    return [
        {**labels, "covariate": name, "error": res.params[name] - value, "se": res.bse[name]}
        | {"converged": res.converged}
        for name, value in truth.items()
    ]


def intercepts_run(cell, run, methods):
    data, truth = simulate(cell, run)
    labels = dict(zip(["family", "levels", "effects"], CELLS[cell], strict=True))
    model = cde.CDE.from_formula("y ~ row + in_a + in_b + (1|a) + (1|b)", data, labels["family"])
    fits = [model.fit(method, progress=False) for method in methods]
    return [row for res in fits for row in errors(res, truth, **labels, method=res.method)]


def slopes_run(family, run):
    data = with_slopes(6000, 100, 60, family, [len(CELLS), run])
    res = cde.fit("y ~ x + (1 + x|a) + (1 + x|b)", data, family, progress=False)
    return errors(res, {"x": 0.5}, family=family)


def summarise(records, by):
    records = records.assign(coverage=100 * (records["error"].abs() < 1.959964 * records["se"]))
    means = records.groupby(by, sort=False)[["coverage", "error", "se", "converged"]].mean()
    return means.assign(bias=means["error"] / means["se"])[["coverage", "bias", "converged"]]


def main(runs=500, *methods):
    runs, methods = int(runs), methods or ("pooled", "smoothed")
    records = repeat(intercepts_run, itertools.product(range(len(CELLS)), range(runs), [methods]))
    cells = summarise(records, ["method", "family", "levels", "effects", "covariate"])
    by_design = {"level": ["family", "levels", "effects"], "sort": False}
    columns = {}
    for method in methods:
        own = cells.loc[method]
        columns[method] = (
            own["coverage"].groupby(**by_design).agg(lambda c: " / ".join(f"{x:.1f}" for x in c))
        )
        columns[f"{method} bias"] = own["bias"].abs().groupby(**by_design).max()
    show(
        "Coverage (%) by covariate, and the largest bias in standard errors",
        pd.DataFrame(columns),
        ".2f",
    )
    overall = cells.assign(bias=cells["bias"].abs()).groupby("method")
    figures = {"mean": ("coverage", "mean"), "lowest": ("coverage", "min")}
    show(
        "Overall",
        overall.agg(**figures, bias=("bias", "max"), converged=("converged", "mean")),
        ".4g",
    )
    slopes = repeat(slopes_run, itertools.product(["gaussian", "binomial"], range(runs)))
    show("The mean slope, with correlated slopes on both factors", summarise(slopes, ["family"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
