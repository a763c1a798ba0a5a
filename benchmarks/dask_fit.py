"""One fit on two Dask workers of 4 GB: ``python benchmarks/dask_fit.py ROWS FOLDER [options]``.

The design is that of scaling.py. FOLDER gets the Parquet files, unless it has them, and the
workers' scratch files: about 200 bytes a row in all. Memory figures need Linux.
"""

import argparse
import logging
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import in_process
from designs import draw_response
from distributed import Client, LocalCluster
from scaling import FORMULA, megabytes

import cdemodels as cde
from cdemodels.cluster.shares import SharedRows
from cdemodels.cluster.source import Source

FILE_ROWS = 2_000_000


def write(n_rows, folder):
    rng = np.random.default_rng(0)
    effects = {"a": rng.normal(0, 0.5, n_rows // 20), "b": rng.normal(0, 1, n_rows // 200)}
    folder.mkdir(parents=True)
    for first in range(0, n_rows, FILE_ROWS):
        size = min(FILE_ROWS, n_rows - first)
        part = {f"x{j}": rng.normal(size=size) for j in range(1, 6)}
        eta = 1 - part["x1"] + 0.5 * part["x2"]
        for name, own in effects.items():
            part[name] = rng.integers(len(own), size=size)
            eta += own[part[name]]
        part["y"] = draw_response(rng, eta, "binomial")
        pd.DataFrame(part).to_parquet(folder / f"{first:012}.parquet")


def timing(owner, name, seconds):
    """Add up the time that is spent in one method."""
    method = getattr(owner, name)

    def timed(*args, **kwargs):
        start = time.perf_counter()
        found = method(*args, **kwargs)
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start
        return found

    setattr(owner, name, timed)


def fits(model, approximations):
    for approximation in approximations:
        start = time.perf_counter()
        res = model.fit(approximation=approximation, progress=False)
        yield res, time.perf_counter() - start


def in_memory(folder, approximations):
    data = pd.read_parquet(folder)
    # To compile the kernels.
    list(fits(cde.CDE.from_formula(FORMULA, data[data.a < 15_000], "binomial"), approximations))
    start = time.perf_counter()
    model = cde.CDE.from_formula(FORMULA, data, "binomial")
    print(f"In memory: arranging {time.perf_counter() - start:.1f} s", flush=True)
    tables = []
    for res, seconds in fits(model, approximations):
        print(f"  {res.approximation}: fit {seconds:.1f} s, {res.n_iter} iterations", flush=True)
        tables.append((res.params, res.bse, res.llf))
    return tables


def peak():
    return megabytes("VmHWM")


def on_dask(client, folder, approximations, expected):
    seconds = {}
    timing(Source, "__init__", seconds)
    timing(SharedRows, "_store", seconds)
    first_workers, start = set(client.nthreads()), time.perf_counter()
    model = cde.CDE.from_formula(FORMULA, dd.read_parquet(folder), "binomial")
    arranging = time.perf_counter() - start - sum(seconds.values())
    print(
        f"On Dask: census {seconds['__init__']:.1f} s, reading and shuffling "
        f"{seconds['_store']:.1f} s, arranging {arranging:.1f} s",
        flush=True,
    )
    for (res, taken), other in zip(fits(model, approximations), expected, strict=False):
        traffic, n = model.prepared.traffic, res.n_iter + 1
        sent = max(own.sent + own.received for own in traffic) / 2e6
        start = time.perf_counter()
        res.summary()
        print(
            f"  {res.approximation}: fit {taken:.1f} s, "
            f"summary {time.perf_counter() - start:.1f} s, "
            f"{res.n_iter} iterations. For each, and the start: {traffic[0].rounds / n:.0f} round "
            f"trips, and {sent / n:,.0f} MB into and as many out of a worker",
            flush=True,
        )
        print(f"  x1 {res.params['x1']:.5f} ({res.bse['x1']:.5f}), variances {res.effect_variance}")
        if other:
            gap = ((res.params - other[0]) / other[1]).abs().max()
            print(f"  From the fit in memory: {gap:.2g} SE, and {res.llf - other[2]:.2g} in llf")
        workers = ", ".join(f"{own:,.0f}" for own in client.run(peak).values())
        print(f"  Peak MB: client and scheduler {peak():,.0f}, workers {workers}", flush=True)
    print(f"Workers that died: {len(first_workers - set(client.nthreads()))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=lambda text: int(float(text)))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--approximations", nargs="+", default=["laplace", "auto"])
    parser.add_argument("--in-memory", action="store_true", help="fit there too")
    given = parser.parse_args()
    files, expected = given.folder / f"{given.rows}-rows", [None] * len(given.approximations)
    if not files.exists():
        in_process(write, given.rows, files)
    if given.in_memory:
        expected = in_process(in_memory, files, given.approximations)
    size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "4GB"}
    quiet = {"dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(**size, **quiet, local_directory=given.folder) as cluster,
        Client(cluster) as client,
    ):
        on_dask(client, files, given.approximations, expected)


if __name__ == "__main__":
    main()
