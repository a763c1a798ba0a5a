"""The kernels' disk cache gives the right machine code, or none."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching, config

import cdemodels as cde
from cdemodels._runtime import cache
from cdemodels._runtime.compiler import kernel


def double(x):
    return x + x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where `double` is cached, for this test only."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    return Path(kernel(double).stats.cache_path)


def is_hit(value=1.5):
    """Call the kernel as a new process would, and check its answer."""
    fresh = kernel(double)
    assert repr(fresh(value)) == repr(value + value)
    return bool(fresh.stats.cache_hits)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-50]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "one bit": flip_a_bit,
    "deleted": Path.unlink,
}


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_a_miss_and_is_replaced(folder, pattern, damage):
    assert [is_hit(), is_hit()] == [False, True]
    (path,) = folder.glob(pattern)
    DAMAGE[damage](path)
    assert [is_hit(), is_hit()] == [False, True]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced_is_a_miss(folder, pattern):
    is_hit()
    (path,) = folder.glob(pattern)
    path.unlink()
    path.mkdir()
    assert not is_hit()
    assert list(folder.glob("*.tmp*")) == []


def test_code_that_a_rival_saved_under_the_same_number_is_not_loaded(folder):
    is_hit(1.5)
    is_hit(2)
    for_floats, for_integers = sorted(folder.glob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert [is_hit(1.5), is_hit(1.5), is_hit(2)] == [False, True, True]


def test_a_disk_that_fills_after_the_index_does_not_revive_old_code(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    is_hit()
    monkeypatch.setattr(cache.llvmlite, "__version__", "another")
    with monkeypatch.context() as disk:
        disk.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert not is_hit()
    assert [is_hit(), is_hit()] == [False, True]


@pytest.mark.parametrize(
    "owner, name",
    [
        (caching, "IndexDataCacheFile"),
        (caching.IndexDataCacheFile, "_open_for_write"),
        (caching.Cache, "_index_key"),
    ],
)
def test_kernels_run_uncached_if_numba_changes(folder, monkeypatch, owner, name):
    monkeypatch.delitem(sys.modules, cache.__name__)
    monkeypatch.setattr(cde._runtime, "cache", cache)
    monkeypatch.delattr(owner, name)
    assert [is_hit(), is_hit()] == [False, False]


def test_only_stale_and_abandoned_files_are_removed(tmp_path):
    current = f"k-1.py311.{cache._SOURCE_TAG}"
    kept = {f"{current}.nbi", f"{current}.1.nbc", "k.cpython-311.pyc"}
    stale = {"k-1.py311.nbi", "k-1.py311.0123.2.nbc", f"{current}.nbi.tmp.killed"}
    for name in kept | stale:
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    being_written = tmp_path / f"{current}.2.nbc.tmp.busy"
    being_written.touch()
    cache._remove_stale_files(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == kept | {being_written.name}


def test_a_change_to_an_inlined_helper_replaces_the_cached_kernel(tmp_path):
    package = tmp_path / "cdemodels"
    shutil.copytree(Path(cde.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    script = (
        "import numpy as np; from cdemodels.families.poisson import _poisson;"
        "out = np.empty((4, 1)); _poisson(np.ones(1), np.ones(1), out); print(out[2, 0])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}

    def mean():
        command = [sys.executable, "-c", f"import sys; sys.path.insert(0, '.'); {script}"]
        return float(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert mean() == pytest.approx(np.e)
    helper = package / "_runtime" / "elementary.py"
    helper.write_text(helper.read_text().replace("else value", "else -value"))
    assert mean() == pytest.approx(-np.e)
    assert sorted(path.suffix for path in tmp_path.glob("kernels/*/*")) == [".nbc", ".nbi"]
