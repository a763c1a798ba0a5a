"""Timing, worker processes and printing, shared by the scripts in this folder."""

import multiprocessing
import os
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import cdemodels as cde


def timed(function, repeats=5, budget=20.0):
    """The median time of warm calls, stopping early once `budget` seconds are spent."""
    start = time.perf_counter()
    result = function()
    times, first = [], time.perf_counter() - start
    if first > 2 * budget:
        return first, result
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def in_process(function, *arguments, timeout=None):
    """Call a function in a fresh process. None if it runs out of time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return None


def _quietly(function, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cde.CDEWarning)
        return function(*arguments)


def repeat(function, tasks):
    """Run a function that returns a list of records for each task, on all cores."""
    batches = joblib.Parallel(-1)(joblib.delayed(_quietly)(function, task) for task in tasks)
    return pd.DataFrame([record for batch in batches for record in batch])


def show(title, table, floatfmt=".3g"):
    table = table.reset_index() if any(table.index.names) else table
    print(f"\n### {title}\n\n{table.to_markdown(index=False, floatfmt=floatfmt)}", flush=True)


def movielens():
    """The ratings, and the fixed part of the paper's model, with 50 covariates."""
    data = cde.datasets.load_movielens(os.environ.get("CDEMODELS_MOVIELENS"))
    knots = np.quantile(data["age"], np.arange(1, 10) / 10).tolist()
    genres = [name for name in data.columns if name[0].isupper()]
    spline = f"bs(age, knots={knots}, degree=2)"
    return data, " + ".join([spline, "gender", "occupation", *genres])
