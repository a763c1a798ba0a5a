"""What users stored with commit ca7c8e4, and that neither it nor format 2 hangs on our classes."""

import ast
import gzip
import io
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import released_cases
from numpy.testing import assert_allclose
from released_cases import CASES, FOLDER

import cdemodels as cde
from cdemodels.storage import addresses, conversion, pickling

EXPECTED = json.loads(gzip.decompress((FOLDER / "expected.json.gz").read_bytes()))
pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="The pickles hold its arrays.")


@pytest.fixture(scope="module")
def data():
    return released_cases.survey()


def assert_numbers(found, expected):
    # Older versions of SciPy find a t quantile to only about eight digits.
    for key, values in expected.items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-9, err_msg=key)


def figures(text):
    """Those in a summary's tables. Its notes, below them, may be reworded."""
    return set(re.findall(r"-?\d[\d,]*\.\d+", text.rpartition("=\n")[0]))


def assert_as_released(res, name, data, has_rows):
    assert_numbers(released_cases.numbers(res, data), EXPECTED[name]["fit"])
    assert set() < figures(EXPECTED[name]["summary"]) <= figures(res.summary().as_text())
    if has_rows:
        assert_numbers(released_cases.row_numbers(res), EXPECTED[name]["rows"])


@pytest.mark.parametrize("rows", [False, True], ids=["bare", "rows"])
@pytest.mark.parametrize("name", CASES)
def test_a_file_gives_what_it_gave_and_so_does_its_copy_in_format_2(name, rows, data, tmp_path):
    res = cde.load(FOLDER / f"{name}{'.rows' * rows}.cde")
    assert_as_released(res, name, data, rows)
    res.save(tmp_path / "again.cde", rows=rows)
    assert_as_released(cde.load(tmp_path / "again.cde"), name, data, rows)


@needs_numpy_2
@pytest.mark.parametrize("name", CASES)
def test_a_pickle_opens_by_plain_pickle_load(name, data):
    with gzip.open(FOLDER / f"{name}.pkl.gz") as file:
        res = pickle.load(file)
    assert_as_released(pickle.loads(pickle.dumps(res)), name, data, has_rows=True)


@needs_numpy_2
def test_the_files_of_joblib_and_cloudpickle(data):
    assert_as_released(joblib.load(FOLDER / "ordinal.joblib"), "ordinal", data, True)
    assert_as_released(cde.load(FOLDER / "beta.cloudpickle.gz", True), "beta", data, True)


class Listing(pickle.Unpickler):
    def __init__(self, pickled):
        super().__init__(io.BytesIO(pickled))
        self.named = set()

    def find_class(self, module, name):
        self.named |= {f"{module}.{name}"} if module.startswith("cdemodels") else set()
        return super().find_class(module, name)


@needs_numpy_2
def test_all_else_that_users_hold_opens_and_is_pickled_without_naming_our_classes(data):
    old = pd.read_pickle(FOLDER / "others.pkl.xz")
    again = Listing(pickle.dumps(old))
    for objects in (old, again.load()):
        assert_numbers(released_cases.other_numbers(objects, data), EXPECTED["others"])
        (model, narrow), (first, second) = objects["models"], objects["fits"]
        assert narrow.prepared is model.prepared and first.model is second.model is model
        assert first.label == "my own attribute"
        assert objects["summary"].as_text() == EXPECTED["reml"]["summary"]
        assert all(own == cde.families.get(own) for own in objects["families"])
        assert "Kenward" in repr(objects["summary"]) and "model 2" in repr(objects["comparison"])
        assert objects["regressor"].get_params()["formula"] == "x + (1|user)"
        assert objects["classifier"].predict_proba(data[["x", "user", "item"]]).shape == (130, 2)
        for name, res in zip(("zi", "membership"), objects["loaded"], strict=True):
            assert_as_released(res, name, data, has_rows=False)
    estimators = {"cdemodels.sklearn.CDERegressor", "cdemodels.sklearn.CDEClassifier"}
    assert again.named == {"cdemodels._restore", *estimators}


def test_what_this_version_makes_is_pickled_without_naming_our_classes(data):
    fits = {name: released_cases.fit_of(name, data) for name in ("reml", "zi", "plain", "coded")}
    objects = released_cases.other_objects(fits, data)
    del objects["regressor"], objects["classifier"]
    again = Listing(pickle.dumps([objects, released_cases.fit_of("membership", data)]))
    assert again.load()[0]["means"].pairwise().equals(objects["means"].pairwise())
    assert again.named == {"cdemodels._restore"}


def test_the_converter_imports_nothing_from_the_package():
    imports = ast.Import | ast.ImportFrom
    tree = ast.parse(Path(conversion.__file__).read_text(encoding="utf-8"))
    lines = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, imports)]
    assert "import numpy as np" in lines
    assert not [line for line in lines if "cdemodels" in line or "from ." in line]


@needs_numpy_2
def test_everything_opens_after_the_internal_classes_have_changed(tmp_path):
    """In a copy of the package they are all renamed, two move, and one gains a field.

    The files that define the format and convert old ones are left as they are.
    """
    res = cde.load(FOLDER / "membership.rows.cde")
    res.save(tmp_path / "new.cde", rows=True)
    (tmp_path / "new.pkl").write_bytes(pickle.dumps(res))
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(cde.__file__).parent, tmp_path / "cdemodels", ignore=ignored)
    internal = {name for _, name in addresses.RELEASED} - set(pickling.KEPT)
    classes = re.compile(rf"(?<!stored\.)(?<!ast\.)\b({'|'.join(internal)})\b")
    untouched = {"stored.py", "conversion.py", "addresses.py"}
    for path in package.rglob("*.py"):
        if path.name not in untouched:
            text = classes.sub(r"Other\1", path.read_text(encoding="utf-8"))
            text = text.replace("rows.units", "rows.scaling").replace(
                "rows.sorted_rows", "rows.blocks"
            )
            text = text.replace("    joint_cov: Array", "    added: int = 0\n    joint_cov: Array")
            path.write_text(text, encoding="utf-8")
    (package / "rows" / "units.py").rename(package / "rows" / "scaling.py")
    (package / "rows" / "sorted_rows.py").rename(package / "rows" / "blocks.py")
    script = f"""if True:
        import gzip, pickle, cdemodels as cde
        from cdemodels.formula.syntax import expression
        old = {str(FOLDER / "membership")!r}
        fits = [cde.load(name) for name in ("new.cde", old + ".cde", old + ".rows.cde")]
        fits += [pickle.load(open("new.pkl", "rb")), pickle.load(gzip.open(old + ".pkl.gz"))]
        # A new class at a released address, which cannot hold the old attributes.
        expression.Expression = type("Expression", (), {{"__slots__": ()}})
        fits += [cde.load(old + ".pkl.gz", trusted=True)]
        for res in fits:
            estimate = res.record.estimate
            assert type(estimate).__base__.__name__ == "OtherEstimate" and estimate.added == 0
            print(res.predict({{"x": 1.0, "user": "u01", "item": 2}}).iloc[0])
    """
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "text": True}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    expected = res.predict({"x": 1.0, "user": "u01", "item": 2}).iloc[0]
    assert_allclose(list(map(float, done.stdout.split())), [expected] * 6, rtol=1e-12)
