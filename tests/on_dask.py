"""What the tests of fits on Dask share."""

import logging
import time
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
from distributed import Client

from cdemodels._runtime.sharing import scratch
from cdemodels.cluster.plugin import SharesPlugin


def local_client(n_workers, processes):
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    return Client(n_workers=n_workers, threads_per_worker=1, processes=processes, **quiet)


def cut(data, *edges):
    """A Dask frame with a partition between each two of these rows, which may be the same."""
    parts = [data.iloc[first:last] for first, last in pairwise([0, *edges, len(data)])]
    return dd.from_map(lambda at: parts[at], range(len(parts)), meta=data.iloc[:0])


def assert_close(found, expected, share=1e-4):
    """To this share of a standard error. The promise is 0.05, but only rounding should differ."""
    assert list(found.params.index) == list(expected.params.index)
    assert (found.nobs, found.converged) == (expected.nobs, expected.converged)
    np.testing.assert_allclose((found.params - expected.params) / expected.bse, 0, atol=share)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=share)
    np.testing.assert_allclose(found.family_values, expected.family_values, atol=share)
    assert abs(found.llf - expected.llf) < 10 * share
    for name, effects in expected.random_effects.items():
        np.testing.assert_allclose(found.cov_re[name], expected.cov_re[name], atol=share)
        assert found.random_effects[name].index.equals(effects.index)
        np.testing.assert_allclose(found.random_effects[name], effects, atol=10 * share)


def _held(dask_worker):
    return len(dask_worker.plugins[SharesPlugin.name].shares), scratch.bytes_in_files()


def held(client):
    """The shares of rows on the workers, and the bytes in their scratch files."""
    return tuple(map(sum, zip(*client.run(_held).values(), strict=True)))


def wait_until(holds):
    for _ in range(1200):
        if holds():
            return
        time.sleep(0.05)
    raise AssertionError("It never came to pass.")
