"""Threads, processes, clusters, progress and interrupts."""

import _thread
import multiprocessing
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from samples import FORMULA, METHODS, crossed

import cdemodels as cde
from cdemodels._runtime.threads import map_threads, using_threads


def large():
    return crossed("binomial", n=140_000, levels=(5000, 500))


def numbers(seed=0, **options):
    res = cde.fit(FORMULA, large(), "binomial", seed=seed, progress=False, **options)
    return np.concatenate([res.params, res.bse, [res.llf], res.random_effects["b"]["Intercept"]])


@pytest.mark.parametrize("method", METHODS)
def test_any_number_of_threads_gives_the_same_bits(method):
    alone = numbers(method=method, n_jobs=1)
    for n_jobs in (2, 5):
        np.testing.assert_array_equal(numbers(method=method, n_jobs=n_jobs), alone)


def test_fits_from_several_threads_at_once():
    before = threadpoolctl.threadpool_info()
    expected = [numbers(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(numbers, range(4))), expected)
    limits = {entry["filepath"]: entry["num_threads"] for entry in threadpoolctl.threadpool_info()}
    assert all(limits[entry["filepath"]] == entry["num_threads"] for entry in before)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fits_in_workers_forked_after_a_threaded_fit():
    expected = [numbers(seed, n_jobs=2) for seed in range(2)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        np.testing.assert_array_equal(pool.map_async(numbers, range(2)).get(120), expected)


def test_an_error_on_a_helper_thread_reaches_the_caller():
    with using_threads(3), pytest.raises(ZeroDivisionError):
        map_threads(lambda x: 1 / x, [3, 2, 1, 0, 4])


def test_an_interrupt_stops_the_fit_within_a_pass(request):
    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls = []

    class Interrupting(cde.families.Binomial):
        def terms(self, *arguments):
            calls.append(threading.get_ident())
            if len(calls) == 20:
                _thread.interrupt_main()
            return super().terms(*arguments)

    expected = numbers()
    with pytest.raises(KeyboardInterrupt):
        cde.fit(FORMULA, large(), Interrupting())
    assert len(calls) <= 24
    np.testing.assert_array_equal(numbers(), expected)


def repeated_fits(**options):
    data = crossed("poisson")
    res = cde.fit(FORMULA, data, "poisson").get_robustcov_results("bootstrap", n_boot=20, **options)
    choice = cde.select_support(FORMULA, data, "poisson", [2, 3, 4, 5, 6], **options)
    return np.concatenate([res.bse, choice.table["support_aic"]])


def test_joblib_workers_give_the_same_results():
    np.testing.assert_allclose(repeated_fits(n_jobs=2), repeated_fits(), rtol=1e-10)


def test_a_dask_cluster_gives_the_same_results_and_gets_the_data_once(monkeypatch):
    from distributed import Client

    from cdemodels.rows.in_memory import Rows
    from cdemodels.storage import models

    expected, sent = repeated_fits(), []

    def counted(rows):
        sent.append(rows.n_rows)
        return rows.__dict__

    def recorded(prepared, record=models.rows_record):
        sent.append(prepared.problem.rows.n_rows)
        return record(prepared)

    # A bootstrap sends the rows alone, and a whole model is pickled through its records.
    monkeypatch.setattr(Rows, "__getstate__", counted, raising=False)
    monkeypatch.setattr(models, "rows_record", recorded)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**cluster), joblib.parallel_config(backend="dask"):
        np.testing.assert_allclose(repeated_fits(), expected, rtol=1e-10)
    # 64 fits in two jobs.
    assert len(sent) == 2
