"""How often a 5% test rejects a true null.

``python benchmarks/small_samples.py [test] [runs] [design number ...]``, with a test from `FITS`.
Every run has the seed (design number, run number). The tested term is `c`, and has no effect.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import repeat, show

import cdemodels as cde


class Design(NamedTuple):
    """`c` varies between "items", between "subjects", or "within" both, where it has slopes."""

    subjects: int
    items: int
    varies: str
    categories: int = 2
    kept: float = 1.0


DESIGNS = {
    "12 x 8, between items": Design(12, 8, "items"),
    "12 x 8, between subjects, 3 groups": Design(12, 8, "subjects", 3),
    "16 x 10, between items, 40% missing": Design(16, 10, "items", kept=0.6),
    "9 x 6, between subjects, 3 groups, 30% missing": Design(9, 6, "subjects", 3, 0.7),
    "16 x 12, within both, with slopes": Design(16, 12, "within"),
}
FITS = {
    "z": {},
    "reml": {"reml": True},
    "kenward-roger": {"reml": True, "ddf": "kenward-roger"},
}


def simulate(design, rng):
    subject, item = np.divmod(np.arange(design.subjects * design.items), design.items)
    c = {"items": item, "subjects": subject, "within": subject + item}[design.varies]
    c = c % design.categories
    u, v = rng.normal(size=(2, design.subjects))[:, subject], rng.normal(size=(2, design.items))
    y = 0.8 * u[0] + 0.6 * v[0, item] + rng.normal(size=len(c))
    if design.varies == "within":
        y += (c - 0.5) * 0.6 * (u[1] + v[1, item])
    data = pd.DataFrame({"y": y, "c": pd.Categorical(c), "subject": subject, "item": item})
    return data[rng.uniform(size=len(c)) < design.kept]


def null_run(test, number, run):
    name, design = list(DESIGNS.items())[number]
    effects = "c" if design.varies == "within" else "1"
    data = simulate(design, np.random.default_rng([number, run]))
    formula = f"y ~ c + ({effects}|subject) + ({effects}|item)"
    res = cde.fit(formula, data, progress=False, **FITS[test])
    rejects = res.anova().loc["c", "pvalue"] < 0.05
    return [{"design": name, "rejects": rejects, "converged": res.converged}]


def main(test="reml", runs=2000, *numbers):
    chosen = map(int, numbers or range(len(DESIGNS)))
    tasks = [(test, number, run) for number in chosen for run in range(int(runs))]
    rates = 100 * repeat(null_run, tasks).groupby("design", sort=False).mean()
    show(f"{test}: percent of {int(runs):,} runs", rates, ".2f")


if __name__ == "__main__":
    main(*sys.argv[1:])
