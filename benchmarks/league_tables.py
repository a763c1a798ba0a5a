"""Coverage of the intervals of ``level_table`` and ``icc_interval``.

python benchmarks/league_tables.py [ranks] [methods] [icc] [--runs 200]
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import repeat, show
from designs import draw_effects, draw_levels, draw_response
from scipy.stats import rankdata

import cdemodels as cde


class Design(NamedTuple):
    """The levels of a are ranked. They are long-tailed, and `trait` is constant within them."""

    n_rows: int
    n_levels: int
    sd: float
    n_crossed: int = 0
    shape: str = "normal"


DESIGNS = {
    "20 levels": Design(600, 20, 0.7),
    "65 levels": Design(2000, 65, 0.5),
    "65 levels, small SD": Design(4000, 65, 0.25),
    "65 levels, skewed": Design(2000, 65, 0.5, shape="skewed"),
    "300 levels, 5 rows each": Design(1500, 300, 0.8),
    "100 x 30 crossed": Design(3000, 100, 0.6, 30),
    "40 x 300 crossed": Design(2000, 40, 0.6, 300),
}
CROSSED_SD = 0.7


def fitted(name, family, run, **options):
    """A fit, the true effects of its levels of a, and their true ICC."""
    design, rng = DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), run])
    a = draw_levels(rng, design.n_rows, design.n_levels, long_tailed=True)
    effects = design.sd * draw_effects(rng, design.n_levels, design.shape)
    data = pd.DataFrame({"a": a, "x": rng.normal(size=len(a))})
    data["trait"] = rng.normal(size=design.n_levels)[a]
    eta, formula = 0.4 * data["x"] + 0.3 * data["trait"] + effects[a], "y ~ x + trait + (1|a)"
    variance = design.sd**2
    if design.n_crossed:
        data["b"] = draw_levels(rng, len(a), design.n_crossed)
        eta += rng.normal(0, CROSSED_SD, design.n_crossed)[data["b"]]
        formula, variance = formula + " + (1|b)", variance + CROSSED_SD**2
    data["y"] = draw_response(rng, eta.to_numpy(), family)
    mean_count = np.exp((0.4**2 + 0.3**2 + variance) / 2)
    residual = {"gaussian": 1, "binomial": np.pi**2 / 3, "poisson": np.log1p(1 / mean_count)}
    res = cde.fit(formula, data, family, progress=False, **options)
    return res, effects[np.unique(a)], design.sd**2 / (variance + residual[family])


def ranks_run(name, family, method, run):
    res, effects, _ = fitted(name, family, run, method=method)
    table = res.level_table("a")
    ranks = rankdata(-effects)
    return [
        {"design": name, "family": family, "method": method}
        | {"ranks": ((table["rank_lower"] <= ranks) & (ranks <= table["rank_upper"])).mean()}
        | {"effects": ((table["ci_lower"] <= effects) & (effects <= table["ci_upper"])).mean()}
    ]


def icc_run(name, family, run):
    res, _, truth = fitted(name, family, run, reml=family == "gaussian")
    _, lower, upper = res.icc_interval().loc["a"]
    return [{"design": name, "family": family, "ICC": lower <= truth <= upper}]


def report(title, function, cells, runs):
    records = repeat(function, [(*cell, run) for cell in cells for run in range(runs)])
    labels = [name for name in ("design", "family", "method") if name in records]
    show(f"{title}: coverage (%)", 100 * records.groupby(labels, sort=False).mean(), ".1f")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["ranks", "methods", "icc"])
    parser.add_argument("--runs", type=int, default=200)
    given, families = parser.parse_args(), ["gaussian", "binomial"]
    if "ranks" in given.studies:
        cells = [(name, family, "pooled") for name in DESIGNS for family in families]
        report("The default fit", ranks_run, cells, given.runs)
    if "methods" in given.studies:
        methods = ["mixture", "smoothed", "discrete"]
        cells = [("65 levels", family, method) for family in families for method in methods]
        report("Other methods", ranks_run, cells, given.runs // 4)
    if "icc" in given.studies:
        names = ["20 levels", "65 levels", "100 x 30 crossed"]
        cells = [(name, family) for name in names for family in [*families, "poisson"]]
        report("The ICC", icc_run, cells, given.runs)


if __name__ == "__main__":
    main()
