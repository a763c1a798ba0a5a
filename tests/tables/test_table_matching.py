"""Matching new labels to the fitted ones."""

import datetime

import numpy as np
import pandas as pd
import pytest

from cdemodels.errors import CDEWarning, DataError
from cdemodels.formula import UNSEEN, build_design

SEVENS = [[3, 7], [3.0, 7.0], ["3", "7"], ["3.0", "7.0"], pd.Categorical([3, 7]), np.uint8([3, 7])]


@pytest.mark.parametrize("fitted", SEVENS)
@pytest.mark.parametrize("new", SEVENS)
def test_ids_match_across_types(fitted, new):
    spec = build_design("y ~ factor(g) + (1|g)", {"y": [0, 1], "g": fitted}).spec
    rows = spec.replay({"g": new[::-1]})
    assert rows.terms[0].codes.tolist() == rows.exog[:, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["001", "007"], 7),
        ([2**62, 2**62 + 1], str(2**62 + 1)),
        (np.float32([0.05, 0.1]), 0.1),
        ([False, True], "True"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "2020-01-02"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), datetime.date(2020, 1, 2)),
        (["2020-01-01", "2020-01-02"], pd.Timestamp("2020-01-02")),
    ],
)
def test_other_labels_match_across_types(fitted, new):
    spec = build_design("y ~ (1|g)", {"y": [0, 1], "g": fitted}).spec
    assert spec.replay({"g": [new]}).terms[0].codes.tolist() == [1]


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (["07", "7"], 7, "could be any of '07', '7'"),
        ([2**62, 2**62 + 1], float(2**62), "too coarse"),
        (pd.date_range("2020", periods=2, tz="UTC"), "2020-01-01", "time zone"),
        (pd.date_range("2020", periods=2), "01/02/2020", "cannot be compared"),
    ],
)
def test_ambiguous_ids_raise(fitted, new, message):
    spec = build_design("y ~ (1|g)", {"y": [0, 1], "g": fitted}).spec
    with pytest.raises(DataError, match=message):
        spec.replay({"g": [new]})


def test_a_near_miss_is_unseen_with_a_warning():
    spec = build_design("y ~ (1|g)", {"y": [0, 1], "g": ["Ann", "Bo"]}).spec
    with pytest.warns(CDEWarning, match=r"almost like fitted ones.*'ann ', 'Ann'"):
        assert spec.replay({"g": "ann "}).terms[0].codes.tolist() == [UNSEEN]


def test_an_ordered_covariate_keeps_its_order_when_new_data_are_text(frame):
    frame["arm"] = pd.Categorical(frame.arm, ["low", "mid", "high"], ordered=True)
    spec = build_design("y ~ 0 + I(arm >= 'mid')", frame).spec
    assert spec.replay({"arm": ["high", "low"]}).exog.tolist() == [[1], [0]]
