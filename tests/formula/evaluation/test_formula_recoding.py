"""cut() and dummy(), against R 4.2.2 and lme4 1.1-31."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cdemodels.errors import CDEError, DataError
from cdemodels.formula import build_design

X = np.array([1, 2, 2, 3.5, 5, 8, 13, 21, 22, 30])
DATA = {"y": X, "x": X}
# The labels that occur, and each row's place among them.
FROM_R = {
    "cut(x, 3)": ("(0.971,10.7];(10.7,20.3];(20.3,30]", "1111112333"),
    "cut(x, 4, right=FALSE)": ("[0.971,8.25);[8.25,15.5);[15.5,22.8);[22.8,30)", "1111112334"),
    "cut(x, c(0, 5, Inf))": ("(0,5];(5,Inf]", "1111122222"),
    "cut(x, c(-Inf, 5, Inf))": ("(-Inf,5];(5, Inf]", "1111122222"),
    "cut(x, c(1, 5, 30), include.lowest=TRUE)": ("[1,5];(5,30]", "1111122222"),
    "cut(x, c(30, 1, 5), right=FALSE, include.lowest=TRUE)": ("[1,5);[5,30]", "1111222222"),
    "cut(x * 1000, c(0, 5000, 1e5))": ("(0,5e+03];(5e+03,1e+05]", "1111122222"),
    "cut(x * 1000, c(0, 5000, 1e5), dig.lab=6)": ("(0,5000];(5000,100000]", "1111122222"),
    "cut(x + 1000, c(1000, 1002, 1004.5, 1030))": (
        "(1000,1002];(1002,1004];(1004,1030]",
        "1112333333",
    ),
    "cut(x, quantile(x, seq(0, 1, 0.25)), include.lowest=TRUE)": (
        "[1,2.38];(2.38,6.5];(6.5,19];(19,30]",
        "1112233444",
    ),
    "cut(x / 1e6, 2)": ("(9.71e-07,1.55e-05];(1.55e-05,3e-05]", "1111111222"),
    "cut(x, seq(from=0, to=30, length.out=4))": ("(0,10];(10,20];(20,30]", "1111112333"),
    "cut(x * 0 + 2, 3)": ("(1.999,2.001]", "1111111111"),
    "cut(x * 0, 3)": ("(-0.000333,0.000333]", "1111111111"),
    "cut(x, 3, labels=c('low', 'mid', 'high'))": ("low;mid;high", "1111112333"),
    "cut(x, 3, c('end', 'mid', 'end'))": ("end;mid", "1111112111"),
}


@pytest.mark.parametrize("call", FROM_R)
def test_cut_gives_the_categories_of_r(call, matrix):
    labels, places = FROM_R[call]
    design = build_design(f"y ~ 0 + {call}", DATA)
    assert list(design.spec.fixed.categories.values()) == [tuple(labels.split(";"))]
    assert (matrix(design).argmax(axis=1) + 1).tolist() == list(map(int, places))
    spec = pickle.loads(pickle.dumps(design.spec))
    for x, row in zip(X, matrix(design), strict=True):
        np.testing.assert_array_equal(spec.replay({"x": x}).exog[0], row)


def test_cut_as_numbers_as_a_response_and_as_a_factor():
    places = [1, 1, 1, 1, 1, 1, 2, 3, 3, 3]
    assert build_design("y ~ cut(x, 3, labels=FALSE)", DATA).columns[1].tolist() == places
    response = build_design("cut(x, 3, ordered_result=TRUE) ~ 1", DATA).response
    assert (response.ordered, (response.values + 1).tolist()) == (True, places)
    design = build_design("y ~ (1|cut(x, 3))", DATA)
    assert design.spec.replay({"x": [15, 2]}).terms[0].codes.tolist() == [1, 0]


def test_callers_breaks_are_no_column():
    design = build_design("y ~ cut(x, breaks=ends)", DATA, context={"ends": np.arange(10) * 10})
    assert design.names[1:] == tuple(f"cut(x, breaks=ends)[T.({k}0,{k + 1}0]]" for k in (1, 2))


def test_new_values_beyond_the_fitted_breaks():
    spec = build_design("y ~ cut(x, 3)", DATA).spec
    assert np.isnan(spec.replay({"x": [np.nan, 4]}).exog[:, 1]).tolist() == [True, False]
    with pytest.raises(CDEError, match=r"31 is in no interval from 0\.971 to 30\.029"):
        spec.replay({"x": 31})


@pytest.mark.parametrize(
    ("call", "kept"),
    [
        ("dummy(arm)", ["low", "mid"]),
        ("dummy(arm, 'high')", ["high"]),
        ("dummy(arm, levelsToKeep=c('mid', 'high'))", ["mid", "high"]),
        ("dummy(relevel(arm, 'mid'))", ["high", "low"]),
        ("dummy(a)", [8, 9, 12, 20]),
        ("dummy(a, '12')", [12]),
        ("dummy(factor(a), 12)", [12]),
    ],
)
def test_dummy_in_fixed_and_random_terms(frame, matrix, call, kept):
    expected = np.column_stack([frame["arm" if "arm" in call else "a"] == k for k in kept])
    design = build_design(f"y ~ 0 + {call} + (0 + {call}|b)", frame)
    names = (call,) if len(kept) == 1 else tuple(f"{call}[{k}]" for k in kept)
    assert design.names == design.terms[0].columns == names
    np.testing.assert_array_equal(matrix(design), expected)
    for row in range(4):
        new = design.spec.replay(frame.iloc[row])
        np.testing.assert_array_equal(new.exog[0], expected[row])
        np.testing.assert_array_equal(np.ravel(new.terms[0].multipliers), expected[row])
    assert len(design.spec.grid(design.spec.variables[0])[0]) == (3 if "arm" in call else 5)


def test_dummy_keeps_a_stated_order_and_refuses_new_categories(frame):
    frame["arm"] = pd.Categorical(frame.arm, ["mid", "low", "high"])
    design = build_design("y ~ dummy(arm)", frame)
    assert design.names[1:] == ("dummy(arm)[low]", "dummy(arm)[high]")
    with pytest.raises(DataError, match="did not see: 'top'"):
        design.spec.replay({"arm": "top"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("cut(period, c(1, 2, 3))", "1 is in no interval.*include.lowest=TRUE"),
        ("cut(period, c(0, 2))", "3 is in no interval.*Inf.*there are 20"),
        ("cut(x, 1)", "count of intervals from 2"),
        ("cut(x, 1e12)", "count of intervals from 2"),
        ("cut(x, c(-9, 0, 0, 9))", "must all differ"),
        ("cut(x, 3, labels=c('a', 'b'))", "each of the 3 intervals"),
        ("cut(arm, 2)", "column of numbers"),
        ("cut(x, seq(0, 1, -1))", "must reach its end"),
        ("cut(x, seq(0, 1, 1, 2))", "not both"),
        ("dummy(arm, 'top')", "no category 'top'.*'high', 'low', 'mid'"),
        ("dummy(x > 99)", "not 0"),
    ],
)
def test_errors(frame, call, message):
    with pytest.raises(CDEError, match=message):
        build_design(f"y ~ {call}", frame)
