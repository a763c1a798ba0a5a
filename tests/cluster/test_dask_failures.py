"""Workers that die, interrupts, and what is left behind."""

import gc
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass

import dask.dataframe as dd
import pytest
from on_dask import assert_close, held, local_client, wait_until
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels._runtime import progress
from cdemodels.cluster import shares, tasks
from cdemodels.families.poisson import Poisson


@pytest.fixture(scope="module")
def client():
    with local_client(2, processes=True) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    return crossed("poisson", n=20_000, levels=(900, 200))


def tripping(folder, act):
    """A Poisson family that does something in its sixth pass, on the first worker there."""

    @dataclass(frozen=True)
    class Tripping(Poisson):
        def terms(self, *given):
            with open(folder / str(os.getpid()), "a") as passes:
                passes.write(".")
                if passes.tell() == 6:
                    with suppress(FileExistsError):
                        (folder / "tripped").mkdir()
                        act()
            return super().terms(*given)

    return Tripping()


def test_killing_a_worker_in_the_middle_of_a_fit_changes_nothing(client, data, tmp_path, caplog):
    before = set(client.run(os.getpid).values())
    family = tripping(tmp_path, lambda: os.kill(os.getpid(), signal.SIGKILL))
    found = cde.fit(FORMULA, dd.from_pandas(data, npartitions=4), family)
    assert len(before - set(client.run(os.getpid).values())) == 1
    expected = cde.fit(FORMULA, data, "poisson")

    # Nor does it afterwards, when the fit's effects must still match the rows' levels.
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
    assert_close(found, expected)
    gc.collect()
    assert "never retrieved" not in caplog.text


def test_an_interrupt_frees_the_workers_and_the_files(client, data, monkeypatch):
    gc.collect()
    # Nothing may wait for a collection that happens to come.
    client.run(gc.disable)
    model = cde.CDE.from_formula(FORMULA, dd.from_pandas(data, npartitions=4), "poisson")
    n_shares, n_bytes = held(client)
    assert n_shares == 2
    assert n_bytes > 8 * 4 * len(data)

    def interrupt(*_):
        if any(client.processing().values()):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as kept_traceback:
        patch.setattr(progress, "advance", interrupt)
        # Left alone, this would go on for hours.
        model.fit(method="discrete", n_starts=10**6)
    wait_until(lambda: held(client) == (0, 0) and not any(client.processing().values()))
    wait_until(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )
    assert kept_traceback.tb is not None
    client.run(gc.enable)

    assert_close(model.fit(), cde.fit(FORMULA, data, "poisson"))


def test_the_rows_go_with_the_last_result(client, data):
    gc.collect()
    kept = [cde.fit(FORMULA, dd.from_pandas(data, npartitions=4), "poisson")]
    wait_until(lambda: held(client)[0] == 2)
    kept.clear()
    wait_until(lambda: held(client) == (0, 0))


def test_an_error_on_one_worker_reaches_the_caller(client, data, tmp_path):
    def fail():
        raise cde.DataError("Only here.")

    model = cde.CDE.from_formula(FORMULA, dd.from_pandas(data, 3), tripping(tmp_path, fail))
    with pytest.raises(cde.DataError, match="Only here"):
        model.fit()
    assert model.fit().converged


def test_the_bar_follows_the_workers(client, data, monkeypatch, capsys):
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.0)
    monkeypatch.setattr(shares, "_PROGRESS_SECONDS", 0.0)
    frame = dd.from_pandas(data, npartitions=2)
    cde.fit(FORMULA, frame, "poisson", approximation="quadrature", progress=True)
    shown = capsys.readouterr().err
    for stage in ("reading the data", "shuffling", "arranging", "fitting by quadrature"):
        assert stage in shown


def test_an_adaptive_cluster_with_no_workers_is_made_to_start_one():
    with local_client(0, processes=False) as idle:
        idle.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        assert len(tasks.workers(idle)) == 1


def test_a_plain_script_needs_no_client(data, tmp_path):
    """It has no guard for its main code, and is left with no default client and no noise."""
    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path / "rows")
    (tmp_path / "script.py").write_text(
        "import dask.dataframe as dd, distributed, cdemodels as cde\n"
        f"res = cde.fit({FORMULA!r}, dd.read_parquet('rows'), 'poisson')\n"
        "print(res.llf, res.predict().mean().compute())\n"
        "try: distributed.default_client()\n"
        "except ValueError: print('none')\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr == ""
    llf, mean, default = done.stdout.split()
    expected = cde.fit(FORMULA, data, "poisson")
    assert [float(llf), float(mean)] == pytest.approx([expected.llf, expected.predict().mean()])
    assert default == "none"
