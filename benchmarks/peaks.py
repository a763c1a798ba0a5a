"""Whether fits reach the highest peak: ``python benchmarks/peaks.py [designs] [first seed]``.

Each awkward design is fitted with Laplace's approximation, and set beside the best of many starts
of an independent, dense implementation.
"""

import sys

from awkward import awkward
from common import repeat, show

import cdemodels as cde

LIMIT = 0.05


def run(seed):
    design = awkward(seed)
    res = cde.fit(
        design.formula, design.data, design.family, approximation="laplace", progress=False
    )
    record = {"seed": seed, "family": design.family, "structure": design.structure}
    record["shortfall"] = design.reference().maximum()[0] - res.llf
    record["converged"] = res.converged
    record["second peak"] = any("second peak" in note for note in res.notes)
    return [record]


def main(n_designs=2205, first=10_000):
    table = repeat(run, [(seed,) for seed in range(first, first + n_designs)])
    table = table.assign(below=~(table["shortfall"] <= LIMIT), above=table["shortfall"] < -LIMIT)
    counts = {name: (name, "sum") for name in ("below", "above", "converged", "second peak")}
    summary = table.groupby("family").agg(
        designs=("seed", "size"), **counts, worst=("shortfall", "max")
    )
    show(f"Fits more than {LIMIT} below or above the independent maximum", summary)
    if table["below"].any():
        show("Those below", table[table["below"]])
    return int(table["below"].any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
