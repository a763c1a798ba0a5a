"""The pickles of commit 91e0cdc, and this version's."""

import copy
import gzip
import json
import pickle
import re
import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdemodels as cde

FOLDER = Path(__file__).parents[1] / "pickles"
MAKER = runpy.run_path(str(FOLDER / "make_pickles.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FITS = [name for name in EXPECTED if name != "others"]

pytestmark = [
    pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning"),
    pytest.mark.skipif(np.__version__.startswith("1."), reason="The files hold NumPy 2's arrays."),
]


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(FOLDER / "survey.csv", index_col=0, float_precision="round_trip")


@pytest.fixture(scope="module")
def new_fits(data):
    return MAKER["fits"](data)


def stored(name):
    return cde.load(FOLDER / (name if "." in name else f"{name}.pkl"), trusted=True)


def assert_numbers(res, data, name):
    for key, values in MAKER["numbers"](res, data).items():
        # 0.1.0 had those wrong, so they are held against a new fit's.
        if not (key == "cluster" and res.method == "pooled"):
            assert_allclose(values, EXPECTED[name][key], rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", FITS)
def test_an_old_fit_gives_the_numbers_that_it_gave(name, data):
    res = stored(name)
    assert_numbers(res, data, name)
    assert "Log-Likelihood" in res.summary().as_text()
    assert_numbers(pickle.loads(pickle.dumps(res)), data, name)


@pytest.mark.parametrize("name", FITS)
def test_an_old_model_fits_as_a_new_one(name, new_fits):
    old, new = stored(name), new_fits[name]
    assert vars(old.model).keys() == vars(new.model).keys()
    shares = [[f.extreme_share for f in res.record.outline.layout.factors] for res in (old, new)]
    assert shares[0] == shares[1]
    assert_allclose(old.model.fit(old.method).params, new.params, rtol=1e-6)
    for model in (old.model, new.model):
        warm = model.fit(old.method, start=old)
        assert ((warm.params - old.params).abs() < 0.05 * old.bse).all()
    assert cde.compare(old, new)["delta"].max() < 0.01
    errors = [res.get_robustcov_results("cluster", groups="user").bse for res in (old, new)]
    assert_allclose(*errors, rtol=0.01)
    assert old.model.fit("mixture").n_support == new.model.fit("mixture").n_support


def test_old_fits_are_tested_against_each_other_and_bootstrapped():
    small, large = stored("pooled"), stored("slopes")
    assert cde.compare(small, large)["lr_stat"].max() == pytest.approx(2 * (large.llf - small.llf))
    assert (small.get_robustcov_results("bootstrap", n_boot=20).bse > 0).all()


@pytest.mark.parametrize("name", ["pooled", "ordinal", "weights", "arrays"])
def test_an_old_fit_has_the_methods_for_experiments(name, new_fits):
    def numbers(res):
        means = res.marginal_means("x", at={"x": [0, 1]}).table
        components = res.variance_components(method="wald")[["ci_lower", "ci_upper"]]
        draws = res.simulate(params={"x": 0.0}, seed=0).shape
        parts = [res.anova(), means, components, res.get_margeff().margeff, res.ddf, draws]
        return np.concatenate([*map(np.ravel, parts), [res.rsquared_conditional]])

    assert_allclose(numbers(stored(name)), numbers(new_fits[name]), rtol=0.02)


def test_an_old_file_of_joblib(data):
    assert_numbers(stored("pooled.joblib"), data, "pooled")


def test_old_models_selections_summaries_predictions_tests_and_families():
    others, res = stored("others.pkl.gz"), stored("pooled")
    model, narrow = others["models"]
    assert narrow.prepared.problem is model.prepared.problem
    assert narrow.fit().n_support == {"user": 2, "item": 2}
    choice = others["selection"]
    assert choice.best.support_aic == EXPECTED["others"]["aic"] == choice.table["support_aic"].min()
    assert others["summary"].as_text() == EXPECTED["others"]["summary"]
    # Its title and labels have changed since.
    then, now = (
        re.findall(r"-?[\d,]+\.\d+", str(own)) for own in (others["summary"], res.summary())
    )
    assert then == now
    assert_allclose(others["prediction"].summary_frame(), EXPECTED["pooled"]["get_prediction"])
    assert_allclose(others["tests"][0].tvalue, res.tvalues["x"])
    assert others["family"] == cde.families.OrderedLogit(thresholds=[-1.0, 1.0])


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_new_pickle_of_any_protocol(linear_fit, survey, tmp_path, protocol):
    (tmp_path / "fit").write_bytes(pickle.dumps({"fits": [linear_fit]}, protocol))
    (res,) = cde.load(str(tmp_path / "fit"), trusted=True)["fits"]
    assert res.summary().as_text() == linear_fit.summary().as_text()
    assert res.predict(survey).equals(linear_fit.predict(survey))


@pytest.mark.parametrize(
    ("write", "suffix"),
    [(pd.to_pickle, suffix) for suffix in ("gz", "bz2", "xz", "zip")]
    + [(joblib.dump, suffix) for suffix in ("joblib", "z", "gz", "bz2", "xz", "lzma")],
)
def test_compressed_files(linear_fit, tmp_path, write, suffix):
    path = tmp_path / f"fit.{suffix}"
    write(linear_fit, path)
    assert cde.load(path, trusted=True).resid.equals(linear_fit.resid)


class Announces:
    def __reduce__(self):
        return print, ("opened",)


@pytest.mark.parametrize("protocol", [0, 1, 2, 5])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pickle_is_not_opened_without_trust(tmp_path, capsys, protocol, pack):
    (tmp_path / "fit").write_bytes(pack(pickle.dumps(Announces(), protocol)))
    with pytest.raises(cde.CDEError, match=r"pickle, which can run any code.*trusted=True"):
        cde.load(tmp_path / "fit")
    with pytest.raises(cde.OptionError, match="True or False"):
        cde.load(tmp_path / "fit", trusted="no")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["pooled.pkl", "ordinal.pkl", "splines.pkl", "others.pkl.gz"])
def test_a_cut_file(tmp_path, name):
    whole = (FOLDER / name).read_bytes()
    for length in [0, 1, 2, *range(10, len(whole), len(whole) // 20), len(whole) - 1]:
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(cde.CDEError, match="cut short"):
            cde.load(tmp_path / name, trusted=True)


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("contents", [b"count,x\n1,2\n3,4\n", b'{"a": 1}', b"\x89PNG\r\n"])
def test_a_foreign_file(tmp_path, contents, trusted):
    (tmp_path / "fit").write_bytes(contents)
    with pytest.raises(cde.CDEError, match="not a stored fit"):
        cde.load(tmp_path / "fit", trusted=trusted)


class Own(cde.families.Poisson):
    pass


def test_a_class_that_is_no_longer_defined_is_named(tmp_path, monkeypatch):
    (tmp_path / "fit").write_bytes(pickle.dumps(Own()))
    monkeypatch.delattr(sys.modules[__name__], "Own")
    with pytest.raises(cde.CDEError, match=r"'Own'.*Define or install"):
        cde.load(tmp_path / "fit", trusted=True)


def test_the_callers_table_stays_out_of_copies(survey):
    res = cde.fit("y ~ x + (1|item)", survey.assign(email="someone@example.org"))
    assert b"example.org" not in pickle.dumps(res)
    assert copy.deepcopy(res).model.prepared.source is None


class OwnModel(cde.CDE):
    pass


def test_subclasses_and_the_users_attributes_and_functions_survive(survey):
    def twice(x):
        return 2 * x

    res = OwnModel.from_formula("I(y > 0) ~ twice(x) + (1|item)", survey, Own()).fit()
    res.label, res.model._mine, res.model.latest = "first try", 3, res
    for twin in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert (type(twin.model), type(twin.family)) == (OwnModel, Own)
        assert (twin.label, twin.model._mine, twin.model.latest) == ("first try", 3, twin)
        assert twin.predict(survey).equals(res.predict(survey))
