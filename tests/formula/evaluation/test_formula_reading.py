"""Text that may have been meant as numbers or dates."""

import datetime

import numpy as np
import pandas as pd
import pytest

import cdemodels as cde
from cdemodels.errors import CDEWarning, DataError
from cdemodels.formula import build_design


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1,5", "2,25", "3"], "'1,5'"),
        ([" 3", "4", "5"], "' 3'"),
        (["1", "2", "n/a"], "'n/a'"),
        ([1.5, 2.5, "?"], "'\\?'"),
        (["$1,200.50", "$3", "$4"], "'\\$1,200.50'"),
        (["12%", "5%", "7.5%"], "'12%'"),
    ],
)
def test_text_that_is_mostly_numbers(values, shown):
    data = {"y": [1.0, 2.0, 3.0], "v": values}
    for formula in "y ~ v", "v ~ y":
        with pytest.raises(DataError, match=rf"'v' is text, but mostly numbers.*{shown}.*C\(v\)"):
            build_design(formula, data)
    assert len(build_design("y ~ C(v)", data).names) == 3


def test_text_with_some_digits_is_categories():
    data = {"y": [1, 2, 3, 4], "v": ["18-24", "25-34", "65+", "0"]}
    assert len(build_design("y ~ v", data).names) == 4


@pytest.mark.parametrize(
    "dates",
    [
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        ["2020-01-01", "2020-01-02", "2020-01-03"],
        ["1/2/2020", "1/3/2020", "1/4/2020"],
    ],
)
def test_dates_as_covariates(dates):
    data = {"y": [1.0, 2.0, 3.0], "day": dates}
    with pytest.raises(DataError, match=r"'day' holds dates.*days since.*\(1\|day\)"):
        build_design("y ~ day", data)
    assert len(build_design("y ~ C(day)", data).names) == 3


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2", "3+"],
        ["K", *map(str, range(1, 13))],
        [0, 1, 2, "3 or more"],
        ["<1", "1", "2", "3", ">3"],
        ["1", "2", "3", "4a", "4b"],
        ["control", "0.5", "1.0", "2.0"],
    ],
)
def test_a_few_numbered_categories(labels, assert_same):
    data = {"y": np.arange(2.0 * len(labels)), "v": labels * 2, "g": [0, 1] * len(labels)}
    design = build_design("y ~ v + (0 + v|g)", data)
    assert len(design.names) == len(labels)
    assert_same(design, build_design("y ~ C(v) + (0 + C(v)|g)", data), names=False)
    assert len(cde.CDE(data["y"], {"v": data["v"]}, None).exog_names) == len(labels)


@pytest.mark.parametrize(
    "stray",
    [
        *("n/a", "N.A.", "NA", "<NA>", "nan", "NULL", "None", "", " ", ".", "-", "--", "?", "*"),
        *("missing", "Unknown", "don't know", "not applicable", "#N/A", "#DIV/0!", ".a", "\\N"),
    ],
)
@pytest.mark.parametrize("top", ["5", "5+"])
def test_a_missing_value_marker_is_no_category(stray, top):
    with pytest.raises(DataError, match="mostly numbers") as caught:
        build_design("y ~ v", {"y": np.arange(6), "v": ["1", "2", "3", "4", top, stray]})
    assert f"(see {stray!r}" in str(caught.value)


def test_a_rare_label_among_numbers_may_be_a_slip():
    data = {"y": np.arange(51), "v": [*"12345" * 10, "3x"]}
    with pytest.warns(CDEWarning, match=r"only because of '3x' in 1 of the rows.*C\(v\)"):
        assert len(build_design("y ~ v", data).names) == 6
    assert build_design("y ~ C(v)", data).notes == ()
    assert build_design("y ~ v", {**data, "v": [*"12345" * 9, *["6+"] * 6]}).notes == ()


@pytest.mark.parametrize("values", [["1,5", "2,5", "3+"], [*map(str, range(40)), "40+"]])
def test_decimal_commas_and_many_numbers_are_no_categories(values):
    with pytest.raises(DataError, match="mostly numbers"):
        build_design("y ~ v", {"y": np.arange(len(values)), "v": values})
