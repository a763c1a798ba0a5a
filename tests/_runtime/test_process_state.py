"""Fits leave BLAS, warnings and the rest of the process as they found them."""

import multiprocessing
import os
import random
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaWarning, WarningsFixer
from threadpoolctl import ThreadpoolController, threadpool_limits

import cdemodels as cde
from cdemodels import errors
from cdemodels._runtime import blas, threads
from cdemodels._runtime.threads import map_threads, using_threads

FORMULA = "rating ~ age + (1|user) + (1|movie)"


def blas_threads():
    return {entry["num_threads"] for entry in ThreadpoolController().select(user_api="blas").info()}


@pytest.fixture
def threaded_blas():
    """BLAS on two threads, by a limit that no thread owns."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    if not libraries:
        pytest.skip("needs a BLAS that can be limited")
    before = blas._read(libraries)
    blas._write(dict.fromkeys(libraries, 2))
    yield
    blas._write(before)


@contextmanager
def on_another_thread(block):
    """Keep a block open on a thread of its own, and yield a way to run things there."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(block.__enter__).result()
        try:
            yield lambda function: pool.submit(function).result()
        finally:
            pool.submit(block.__exit__, None, None, None).result()


def test_blas_is_held_until_the_last_fit_ends(threaded_blas):
    with ExitStack() as first:
        first.enter_context(using_threads())
        with on_another_thread(using_threads()) as run:
            first.close()
            assert run(blas_threads) == {1}
    assert blas_threads() == {2}


def test_other_threads_can_limit_blas_after_a_fit(threaded_blas):
    with using_threads():
        assert blas_threads() == {1}
    for limit in (using_threads, lambda: threadpool_limits(1)):

        def limited(limit=limit):
            with limit():
                return blas_threads()

        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_the_users_own_limit_outlasts_a_fit(threaded_blas):
    with threadpool_limits(1):
        with using_threads():
            pass
        assert blas_threads() == {1}
    assert blas_threads() == {2}


class PerThreadLibrary(threading.local):
    """Like MKL."""

    user_api = "blas"
    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_per_thread_limit_is_held_and_restored_on_each_thread(monkeypatch):
    library = PerThreadLibrary()
    monkeypatch.setattr(blas._controller(), "lib_controllers", [library])
    found = blas.libraries.__wrapped__()
    monkeypatch.setattr(blas, "libraries", lambda: found)
    monkeypatch.setattr(threads, "_shared", threads._Shared())
    both = threading.Barrier(2, timeout=60)

    def count_on_two_threads(task):
        both.wait()
        return library.num_threads

    with on_another_thread(using_threads()) as run:
        with using_threads(2):
            assert map_threads(count_on_two_threads, [0, 1]) == [1, 1]
        assert (library.num_threads, run(lambda: library.num_threads)) == (4, 1)


def in_a_forked_child(check):
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not check()))
    child.start()
    child.join(60)
    child.kill()
    return child.exitcode == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
class TestFork:
    def test_another_threads_fit_is_over_in_the_child(self, threaded_blas):
        with on_another_thread(using_threads()):
            assert in_a_forked_child(lambda: blas_threads() == {2})

    def test_this_threads_fit_goes_on_in_the_child(self, threaded_blas):
        def held_then_released():
            held = blas_threads()
            fit.close()
            return (held, blas_threads()) == ({1}, {2})

        with ExitStack() as fit:
            fit.enter_context(using_threads())
            assert in_a_forked_child(held_then_released)

    def test_the_child_can_compile_though_another_thread_was(self):
        started = threading.Event()

        def compile_slowly():
            with global_compiler_lock:
                started.set()
                time.sleep(0.2)

        threading.Thread(target=compile_slowly).start()
        started.wait()
        assert in_a_forked_child(lambda: numba.njit(lambda: 7)() == 7)


def test_muting_covers_only_its_own_block_and_thread():
    with pytest.warns(cde.CDEWarning) as seen:
        with on_another_thread(errors.muted()) as run:
            run(lambda: errors.warn("muted"))
            errors.warn("beside")
        with pytest.raises(KeyError), errors.muted():
            raise KeyError
        errors.warn("after")
    assert [str(warning.message) for warning in seen] == ["beside", "after"]


@contextmanager
def filtering(action, category):
    with warnings.catch_warnings():
        warnings.simplefilter(action, category)
        yield


@pytest.mark.parametrize(
    "stranded",
    [lambda: filtering("ignore", UserWarning), WarningsFixer(NumbaWarning).catch_warnings],
    ids=["pandas", "numba"],
)
def test_blocks_that_libraries_leave_out_of_turn_do_not_mute_warnings(stranded):
    with pytest.warns(cde.CDEWarning, match="heard"):
        before = list(warnings.filters)
        with using_threads(), on_another_thread(using_threads()), ExitStack() as first:
            first.enter_context(stranded())
            with on_another_thread(filtering("always", DeprecationWarning)):
                first.close()
        assert warnings.filters == before
        errors.warn("heard")


def test_filters_that_the_user_sets_during_fits_are_kept():
    with on_another_thread(using_threads()), on_another_thread(using_threads()):
        warnings.simplefilter("ignore", UserWarning)
    assert warnings.filters[0] == ("ignore", None, UserWarning, None, 0)
    with ExitStack() as block:
        with on_another_thread(using_threads()), on_another_thread(using_threads()):
            block.enter_context(filtering("error", FutureWarning))
        assert warnings.filters[0] == ("error", None, FutureWarning, None, 0)


def test_overlapping_and_failing_fits_change_nothing(threaded_blas):
    class Failing(cde.families.Gaussian):
        def terms(self, *arguments):
            raise KeyError

    def work(task):
        if task % 2:
            cde.select_support(FORMULA, data, candidates=[2, 3], progress=False)
        else:
            with pytest.raises(KeyError):
                cde.fit(FORMULA, data, Failing())

    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:]
        return list(warnings.filters), blas_threads(), np.geterr(), generators, dict(os.environ)

    data = cde.datasets.simulate_ratings(1000, n_users=30, n_movies=20)
    # SciPy adds filters of its own when it is first imported.
    work(1)
    before = state()
    with ThreadPoolExecutor(4) as pool:
        others = pool.map(work, range(12))
        work(0), work(1), list(others)
    assert state() == before
