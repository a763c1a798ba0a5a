"""Fits go on without a usable standard error or standard output."""

import io
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import cdemodels as cde
from cdemodels import errors
from cdemodels._runtime import compiler, progress
from cdemodels._runtime.parallel import run_repeated


class Broken(io.StringIO):
    def write(self, *text):
        raise BrokenPipeError

    flush = write

    def close(self):
        pass


def closed_file():
    with open(os.devnull, "w") as stream:
        return stream


each_fault = pytest.mark.parametrize(
    "unusable", [lambda: None, closed_file, Broken], ids=["missing", "closed", "broken"]
)
each_stream = pytest.mark.parametrize("name", ["stderr", "stdout"])


@each_fault
@each_stream
def test_a_fit_with_a_progress_bar(monkeypatch, name, unusable):
    model = cde.CDE.from_formula("rating ~ age + (1|user)", cde.datasets.simulate_ratings(500))
    expected = model.fit(progress=False).params
    monkeypatch.setattr(sys, name, unusable())
    np.testing.assert_array_equal(model.fit(progress=True).params, expected)


@each_fault
@each_stream
def test_work_on_several_joblib_workers(monkeypatch, name, unusable):
    monkeypatch.setattr(sys, name, unusable())
    assert run_repeated(pow, 2, range(4), n_jobs=2, progress=True) == [1, 2, 4, 8]


def test_a_stream_that_breaks_under_the_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with progress.reporting(True, "working"):
        progress.advance()
        assert "working" in sys.stderr.getvalue()
        sys.stderr.write = Broken().write
        progress.advance()


@each_fault
def test_the_compilation_notice_is_dropped(capsys, monkeypatch, unusable):
    def ours():
        return 7

    ours.__module__ = "cdemodels.families"
    with monkeypatch.context() as patch, progress.reporting(True, "working"):
        patch.setattr(sys, "stderr", unusable())
        assert compiler.numba.njit(ours)() == 7
    assert capsys.readouterr().out == ""


def test_a_warning_for_a_closed_stream_is_dropped_unless_it_is_an_error(monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", lambda *_: sys.stderr.write("warning"))
    monkeypatch.setattr(sys, "stderr", closed_file())
    warnings.simplefilter("always")
    errors.warn("dropped")
    warnings.simplefilter("error")
    with pytest.raises(cde.CDEWarning, match="raised"):
        errors.warn("raised")


def test_a_bar_on_a_broken_pipe_leaves_no_trace_in_the_process():
    script = (
        "import multiprocessing, threading; from cdemodels._runtime.parallel import run_repeated\n"
        "run_repeated(pow, 2, range(3), progress=True)\n"
        "print(multiprocessing.get_start_method(allow_none=True), threading.active_count())"
    )
    reader, writer = os.pipe()
    os.close(reader)
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    with open(writer, "wb") as pipe:
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=pipe, env=buffered, text=True)
    assert (done.returncode, done.stdout) == (0, "None 1\n")
