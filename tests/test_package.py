"""The package as a whole: its names, its demo, and the examples in its documents."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import cdemodels as cde

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, str(page), "exec"), names)
    assert "cde" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    res = cde.fit("y ~ x1 + (1|a)", cde.datasets.simulate_poisson())
    names = [*cde.__all__, *cde.families.__all__, *cde.datasets.__all__, *dir(res), *dir(res.model)]
    assert [n for n in names if n[0] != "_" and not re.search(rf"[`.]{n}\b", text)] == []


def test_the_demo_prints_a_table_without_the_slow_imports():
    script = (
        "import runpy, sys; runpy.run_module('cdemodels.demo', run_name='__main__');"
        "print([m for m in ('statsmodels', 'matplotlib', 'joblib', 'pooch') if m in sys.modules])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "rating ~ age + genre + (1|user) + (1|movie)" in done.stdout
    assert "genre[T.Drama]" in done.stdout
    assert done.stdout.splitlines()[-1] == "[]"


def test_no_folder_is_a_long_flat_list_and_no_two_files_share_a_name():
    files = [path for path in (ROOT / "cdemodels").rglob("*.py") if path.name != "__init__.py"]
    assert max(Counter(path.parent for path in files).values()) <= 15
    assert [name for name, n in Counter(path.name for path in files).items() if n > 1] == []
