"""The sizes of stored fits and the times to load them, beside those of another version.

    python benchmarks/stored_fits.py <folder> write
    PYTHONPATH=<the other version> python benchmarks/stored_fits.py <folder> write other
    python benchmarks/stored_fits.py <folder> load
    PYTHONPATH=<the other version> python benchmarks/stored_fits.py <folder> load other

Each version loads its own files. The time is the least of several loads.
"""

import pickle
import sys
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cdemodels as cde

# The rows, users and items; the formula; and the family.
CASES = {
    "small": ((2_000, 100, 30), "y ~ x + kind + (1 + x|user) + (1|item)", "gaussian"),
    "large": ((10**6, 10**5, 5_000), "y ~ x + age + kind + (1|user) + (1|item)", "gaussian"),
    "binary": ((100_000, 10_000, 500), "I(y > 1) ~ x + (1|user) + (1|item)", "binomial"),
}


def simulate(n, n_users, n_items):
    rng = np.random.default_rng(0)
    user, item, x = rng.integers(n_users, size=n), rng.integers(n_items, size=n), rng.normal(size=n)
    y = x * rng.normal(1, 0.3, n_users)[user] + rng.normal(size=n_users)[user] + rng.normal(size=n)
    columns = {"user": user, "item": item, "x": x, "y": y + rng.normal(size=n_items)[item]}
    age, kind = rng.integers(18, 80, n_users)[user], rng.choice(list("abc"), n)
    return pd.DataFrame(columns).assign(age=age, kind=kind)


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, (sizes, formula, family) in CASES.items():
        res = cde.fit(formula, simulate(*sizes), family)
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(res))
        res.save(folder / f"{name}.cde")
        res.save(folder / f"{name}.rows.cde", rows=True)


def load(folder):
    for path in sorted(folder.iterdir(), reverse=True):
        repeats = 100 if path.name.startswith("small") else 7
        times = timeit.repeat(partial(cde.load, path, True), number=1, repeat=repeats)
        print(f"{path.name:15} {path.stat().st_size / 1e3:10,.1f} kB {1e3 * min(times):8.2f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cde.CDEWarning)
    folder, task, *version = sys.argv[1:]
    {"write": write, "load": load}[task](Path(folder, *version or ["this"]))
