"""Counts and frequency weights are whole numbers, up to rounding error."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cdemodels as cde
from cdemodels.errors import CDEWarning, DataError
from cdemodels.formula import build_design


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    n = rng.integers(5, 60, 200)
    return pd.DataFrame({"g": np.arange(200) % 20, "n": n, "k": rng.binomial(n, rng.random(200))})


@pytest.mark.parametrize("error", [1e-15, 1e-7])
@pytest.mark.parametrize(
    ("family", "n_values"),
    [("poisson", 9), ("negative_binomial", 9), ("logit", 2), ("cloglog", 2), ("ordered_logit", 4)],
)
def test_responses_with_rounding_error(counts, family, n_values, error):
    exact = counts.k.to_numpy() % n_values
    blurred = exact + error * np.resize([1, -1, 0], 200)
    before = blurred.copy()
    model, expected = (cde.CDE(y, None, counts.g, family) for y in (blurred, exact))
    np.testing.assert_array_equal(model.endog, expected.endog)
    assert (model.categories, model.fingerprint) == (expected.categories, expected.fingerprint)
    np.testing.assert_array_equal(blurred, before)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_trials_from_proportions(counts, dtype):
    data = counts.assign(p=(counts.k / counts.n).astype(dtype))
    model = cde.CDE.from_formula("cbind(p * n, (1 - p) * n) ~ (1|g)", data, "binomial")
    np.testing.assert_array_equal(model.trials, counts.n)
    np.testing.assert_array_equal(model.endog, counts.k / counts.n)


@pytest.mark.parametrize("value", [0.5, 1.00001, -1e-5, -1, 1e7 + 0.5])
@pytest.mark.parametrize(
    ("left", "family"), [("k", "poisson"), ("k", "binomial"), ("cbind(n, k)", "binomial")]
)
def test_more_than_rounding_error_is_refused(left, family, value):
    with pytest.raises(DataError, match=r"has the value .*\(1 such rows\)"):
        cde.CDE.from_formula(f"{left} ~ 1", {"k": [0, 1 + 1e-15, value], "n": 3}, family)


@pytest.mark.parametrize("scores", [(1e-9, 2e-9, 3e-9), (0.5, 1, 1.5)])
def test_ordinal_scores_need_not_be_whole(scores):
    assert cde.CDE(list(scores) * 2, None, None, "ordered_probit").categories == scores


@pytest.mark.parametrize(
    ("rescale", "message"),
    [
        (lambda w: w / w.sum(), "sum to 1.*60 rows count as 1[.] .*by their mean"),
        (lambda w: w * 100, "not whole numbers.*by their mean"),
        (lambda w: w * 1e-12, "not whole numbers"),
        (lambda w: w / w.mean(), "not whole numbers.*average 1"),
        (lambda w: np.where(w > 2, 1, 0.5), "not whole numbers"),
    ],
)
def test_fractional_weights_are_noted(frame, rescale, message):
    weights = rescale(frame.z)
    with pytest.warns(CDEWarning, match=message) as caught:
        design = build_design("y ~ x", frame, weights=weights)
    assert design.notes == (str(caught[0].message),)
    assert "pass them as var_weights=" in design.notes[0]
    np.testing.assert_array_equal(design.weights, weights)


def test_the_note_on_weights_reaches_the_results(frame):
    with pytest.warns(CDEWarning, match="taken as frequencies"):
        res = cde.CDE(frame.y, frame.x, frame.a, weights=frame.z).fit()
    assert sum("taken as frequencies" in note for note in res.notes) == 1


@pytest.mark.parametrize(
    "rounding", [lambda w: w, lambda w: w * 1.0, lambda w: w * 0.1 * 10, lambda w: w * (1 + 1e-12)]
)
def test_whole_weights_are_silent(frame, assert_same, rounding):
    frame.loc[0, "y"] = np.nan
    weights = rounding(frame["count"]).where(frame.index != 0, rounding(frame["count"][0]) / 7)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = build_design("y ~ scale(x)", frame, weights=weights)
    assert_same(design, build_design("y ~ scale(x)", frame, weights="count"))
