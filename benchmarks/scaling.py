"""Time and memory by rows, support size and threads: ``python benchmarks/scaling.py [--largest]``.

The design is the paper's logistic one, with a twentieth and a two-hundredth as many levels as
rows. ``--largest`` fits 50,000,000 rows instead, and needs 12 GB. Memory figures need Linux.
"""

import re
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import in_process, show, timed
from designs import logistic

import cdemodels as cde

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 + (1|a) + (1|b)"
SIZES = [10**5, 10**6, 10**7]


def fit(data, **options):
    return cde.fit(FORMULA, data, "binomial", progress=False, **options)


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def first_fit(n_rows, n_a, n_b, long_tailed=False):
    """One fit and its summary in this process, with the peak memory above the data frame."""
    data = logistic(n_rows, n_a, n_b, long_tailed)
    fit(logistic(100_000, 5000, 2600)).summary()
    Path("/proc/self/clear_refs").write_text("5")
    before, start = megabytes("VmRSS"), time.perf_counter()
    res = fit(data)
    fitted = time.perf_counter()
    res.summary()
    return {
        "rows": n_rows,
        "levels": "long-tailed" if long_tailed else "even",
        "first fit": fitted - start,
        "summary": time.perf_counter() - fitted,
        "peak MB": megabytes("VmHWM") - before,
        "allowed MB": 3 * n_rows * len(res.params) * 8 / 1e6 + 300,
        "x1": res.params["x1"],
    }, data


def by_rows(n_rows, long_tailed):
    record, data = first_fit(n_rows, n_rows // 20, n_rows // 200, long_tailed)
    # In turns, so that a slow spell of the machine falls on both.
    pairs = [[timed(lambda n=n: fit(data, n_jobs=n), 1)[0] for n in (2, 1)] for _ in range(5)]
    two, one = np.median(pairs, axis=0)
    return record | {"two threads": two, "one thread": one, "speed-up": one / two}


def by_support(method):
    data = logistic(10**6, 50_000, 5000)
    sizes = [(223, 70), (2230, 700)]
    usual, tenfold = (timed(lambda g=g: fit(data, method=method, n_support=g))[0] for g in sizes)
    return {
        "method": method,
        "G = (223, 70)": usual,
        "ten times": tenfold,
        "ratio": tenfold / usual,
    }


def largest():
    return first_fit(50_000_000, 1_000_000, 100_000)[0]


def plot(table, path):
    _, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    for levels, part in table.groupby("levels"):
        ax.loglog(part["rows"], part["two threads"], "o-", label=f"{levels} levels")
    linear = table["two threads"].iloc[0] * np.array(SIZES) / SIZES[0]
    ax.loglog(SIZES, linear, ":", color="0.5", label="proportional to rows")
    ax.set(xlabel="rows", ylabel="seconds", title="Crossed logistic fit, two threads")
    ax.legend(frameon=False)
    plt.savefig(path, dpi=110)


def main():
    if "--largest" in sys.argv:
        show("1,000,000 x 100,000 levels", pd.DataFrame([in_process(largest)]), ".4g")
        return
    table = pd.DataFrame([in_process(by_rows, n, tail) for tail in (False, True) for n in SIZES])
    table["growth"] = table["two threads"] / table.groupby("levels")["two threads"].shift()
    show("By rows", table, ".4g")
    plot(table, Path(__file__).parents[1] / "docs" / "scaling.png")
    show(
        "By support size", pd.DataFrame([in_process(by_support, m) for m in ("pooled", "smoothed")])
    )


if __name__ == "__main__":
    main()
