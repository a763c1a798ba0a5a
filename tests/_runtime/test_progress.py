"""When a progress bar shows, what it says, and that it leaves nothing behind."""

import io
import re
import sys
from types import SimpleNamespace

import IPython
import IPython.display
import pytest
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels._runtime import compiler, progress

BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 30}}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def all_work_is_slow(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.0)


def written(work, stream=Terminal):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        work()
        return sys.stderr.getvalue()


def shares(text, stage):
    return [int(share) for share in re.findall(rf"(\d+)% \d+:\d\d {stage} *\r", text)]


@pytest.fixture
def notebook(monkeypatch):
    """The contents of each output of a cell, in the order in which they replace each other."""
    outputs = []

    def display(content, **options):
        outputs.append(versions := [content])
        return SimpleNamespace(update=lambda content, **options: versions.append(content))

    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setattr(IPython.display, "display", display)
    return outputs


def test_a_terminal_sees_each_stage_fill_and_is_left_blank():
    text = written(lambda: cde.fit(FORMULA, crossed("poisson"), "poisson", **BOOTSTRAP))
    for stage in ("fitting", "bootstrap"):
        seen = shares(text, stage)
        assert seen == sorted(seen)
        assert seen[0] < 10
        assert 50 < seen[-1] <= 100
    assert "\n" not in text
    assert text.split("\r")[-2].isspace()


def test_quick_work_shows_nothing(monkeypatch):
    cde.fit(FORMULA, crossed())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 1e6)
    assert written(lambda: cde.fit(FORMULA, crossed())) == ""


def test_a_log_gets_a_bar_only_on_request():
    assert written(lambda: cde.fit(FORMULA, crossed()), io.StringIO) == ""
    assert "fitting" in written(lambda: cde.fit(FORMULA, crossed(), progress=True), io.StringIO)


@pytest.mark.parametrize(
    "later",
    [
        lambda res: res.support_aic,
        lambda res: res.random_effects,
        lambda res: res.diagnose(),
        lambda res: res.variance_components(),
        lambda res: res.get_robustcov_results("bootstrap", n_boot=20),
        lambda res: cde.compare(res, res.model.fit(progress=False)),
    ],
    ids=["support_aic", "effects", "diagnose", "components", "bootstrap", "compare"],
)
def test_a_silent_fit_stays_silent_in_what_it_computes_later(later):
    assert written(lambda: later(cde.fit(FORMULA, crossed(), progress=False))) == ""
    res = cde.fit(FORMULA, crossed())
    assert written(lambda: later(res))


@pytest.mark.filterwarnings("ignore:.*largest")
@pytest.mark.parametrize("method", ["pooled", "mixture"])
def test_choosing_the_support_has_one_bar(notebook, method):
    cde.select_support(FORMULA, crossed(), method=method, progress=False)
    assert notebook == []
    cde.select_support(FORMULA, crossed(), method=method)
    (versions,) = notebook
    assert len({version["text/html"].split("\N{MIDDLE DOT}")[-1] for version in versions}) > 2


def test_a_notebook_gets_a_bar_that_is_removed_even_after_an_error(notebook):
    def work():
        with pytest.raises(KeyboardInterrupt), progress.reporting("auto", "<b>"):
            progress.reach(0.25)
            progress.advance()
            raise KeyboardInterrupt

    assert written(work) == ""
    ((bar, last),) = notebook
    assert '<progress value="0.250"' in bar["text/html"]
    assert bar["text/html"].endswith("&lt;b&gt;")
    assert last == {"text/html": ""}


def test_a_search_is_as_far_on_as_the_digits_that_it_has_gained():
    def search():
        with progress.reporting("auto", "search"):
            for gap in (1e2, 1.0, 1e1, 1e-4, 1e-9):
                progress.approach(gap, 1e-6)
                progress.advance()

    assert shares(written(search), "search") == [0, 25, 25, 75, 100]


@pytest.mark.parametrize(("module", "is_ours"), [("cdemodels.families", True), ("theirs", False)])
def test_our_compiling_is_announced_at_once(monkeypatch, module, is_ours):
    def function():
        return 7

    def work():
        with progress.reporting("auto", "fitting"):
            compiler.numba.njit(function)()

    function.__module__ = module
    monkeypatch.setattr(progress, "DELAY_SECONDS", 1e6)
    assert ("compiling" in written(work)) == is_ours
