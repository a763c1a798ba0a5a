"""Arrays in files."""

import numpy as np
import pytest

import cdemodels as cde
from cdemodels._runtime.sharing import scratch


def test_arrays_beyond_the_budget_go_to_files_that_go_with_them(tmp_path):
    before = scratch.bytes_in_files()
    with scratch.within(scratch.Budget(str(tmp_path), 1e6)):
        first, second = scratch.large_zeros(100_000), scratch.large_zeros((2, 50_000))
        assert scratch.bytes_in_files() - before == second.nbytes
        assert not second.any()
        second[1] = np.arange(50_000)
        scratch.trim()
        assert second.sum() == 49_999 * 25_000
        del first, second
        assert scratch.large_zeros(100_000).base is None
    assert scratch.bytes_in_files() == before
    assert list(tmp_path.iterdir()) == []


def test_an_array_is_put_away_only_where_memory_is_limited(tmp_path):
    array, before = np.arange(100_000.0).reshape(2, -1).T, scratch.bytes_in_files()
    assert scratch.put_away(array) is array
    with scratch.within(scratch.Budget(str(tmp_path), 0)):
        kept = scratch.put_away(array)
    assert scratch.bytes_in_files() - before == array.nbytes
    np.testing.assert_array_equal(kept, array)


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    budget = scratch.Budget(str(tmp_path / "absent"), 0)
    with scratch.within(budget), pytest.raises(cde.CDEError, match=r"absent.*temporary-directory"):
        scratch.large_zeros(100_000)
