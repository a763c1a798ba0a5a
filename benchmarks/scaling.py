"""Time and memory by rows, support size and threads: ``python benchmarks/scaling.py [--largest]``.

The design is the paper's logistic one, with a twentieth and a two-hundredth as many levels as
rows. ``--largest`` adds 50,000,000 rows, and needs 10 GB. Memory figures need Linux.
"""

import itertools
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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
    # The default turns to quadrature from some size on, which would hide how each part grows.
    return cde.fit(FORMULA, data, "binomial", progress=False, approximation="laplace", **options)


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def first_fit(n_rows, n_a, n_b):
    """One fit and its summary in this process, with the peak memory above the data frame."""
    data = logistic(n_rows, n_a, n_b)
    fit(logistic(100_000, 5000, 2600)).summary()
    Path("/proc/self/clear_refs").write_text("5")
    before, start = megabytes("VmRSS"), time.perf_counter()
    res = fit(data)
    fitted = time.perf_counter()
    res.summary()
    return {
        "rows": n_rows,
        "levels": f"{n_a:,} x {n_b:,}",
        "fit": fitted - start,
        "summary": time.perf_counter() - fitted,
        "peak MB": megabytes("VmHWM") - before,
        "allowed MB": 3 * n_rows * len(res.params) * 8 / 1e6 + 300,
        "x1": res.params["x1"],
    }


def warm_fits(long_tailed):
    """Sizes and thread counts take turns, so that a slow spell of the machine falls on them all."""
    frames, records = [logistic(n, n // 20, n // 200, long_tailed) for n in SIZES], []
    fit(frames[0])
    for _, data, n_jobs in itertools.product(range(7), frames, (2, 1)):
        start = time.perf_counter()
        fit(data, n_jobs=n_jobs)
        records.append({"rows": len(data), "threads": n_jobs, "s": time.perf_counter() - start})
    medians = pd.DataFrame(records).groupby(["rows", "threads"])["s"].median().unstack()
    return pd.DataFrame(
        {
            "levels": "long-tailed" if long_tailed else "even",
            "two threads": medians[2],
            "growth": medians[2] / medians[2].shift(),
            "one thread": medians[1],
            "speed-up": medians[1] / medians[2],
        }
    ).reset_index()


def streaming_speed_up():
    """How much faster two threads read memory than one does."""
    halves = [np.ones(40_000_000), np.ones(40_000_000)]
    with ThreadPoolExecutor(2) as pool:
        one, two = (timed(lambda m=m: list(m(np.max, halves)), 30)[0] for m in (map, pool.map))
    return one / two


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
    table = pd.concat([in_process(warm_fits, long_tailed) for long_tailed in (False, True)])
    show("Warm fits, in seconds", table)
    plot(table, Path(__file__).parents[1] / "docs" / "scaling.png")
    print(f"\nTwo threads read memory {streaming_speed_up():.2f} times as fast as one.")
    show(
        "By support size", pd.DataFrame([in_process(by_support, m) for m in ("pooled", "smoothed")])
    )
    shapes = [(n, n // 20, n // 200) for n in SIZES]
    if "--largest" in sys.argv:
        shapes.append((50_000_000, 1_000_000, 100_000))
    show(
        "One fit, with its summary",
        pd.DataFrame([in_process(first_fit, *s) for s in shapes]),
        ".4g",
    )


if __name__ == "__main__":
    main()
