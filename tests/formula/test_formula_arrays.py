"""Models given as arrays."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cdemodels.errors import DataError
from cdemodels.formula import UNSEEN, build_design, design_from_arrays


@pytest.mark.parametrize(
    "groups",
    [
        lambda d: d[["a", "b"]],
        lambda d: {"a": d.a, "b": d.b.tolist()},
        lambda d: [d.a, d.b],
        lambda d: pl.DataFrame({"a": d.a.tolist(), "b": d.b.tolist()}),
    ],
)
def test_named_arrays_equal_the_formula(frame, assert_same, groups):
    frame = frame.set_axis(frame.index + 100)
    frame.loc[103, "x"] = np.nan
    design = design_from_arrays(
        frame.y, frame[["x", "arm"]], groups(frame), weights=frame["count"], offset=frame.z
    )
    expected = build_design("y ~ x + arm + (1|a) + (1|b)", frame, weights="count", offset="z")
    assert_same(design, expected)
    assert design.index.equals(expected.index) and design.spec.formula is None


def test_default_names_and_the_column_of_ones(frame, assert_same):
    exog = np.column_stack([frame.x, np.ones(60), frame.z])
    design = design_from_arrays(frame.y.to_numpy(), exog, frame[["a", "b"]].to_numpy())
    assert (design.response.name, design.names) == ("y", ("Intercept", "x1", "x2"))
    assert [term.factor for term in design.terms] == ["group1", "group2"]
    assert_same(design, build_design("y ~ x + z + (1|a) + (1|b)", frame), names=False)
    assert np.shares_memory(design.columns[1], exog)


def test_nothing_but_a_response(frame):
    design = design_from_arrays(frame.y.tolist(), None, None)
    assert (design.names, design.terms) == (("Intercept",), ())
    spec = design_from_arrays(frame.y, None, frame.a).spec
    assert spec.replay(None, groups=[8, 99]).terms[0].codes.tolist() == [1, UNSEEN]
    assert spec.replay(None, groups=[8, 99], effects=False).exog.tolist() == [[1], [1]]


def test_two_columns_are_successes_and_failures():
    response = design_from_arrays([[1, 2], [0, 5], [3, 0]], None, None).response
    assert (response.values.tolist(), response.trials.tolist()) == ([1, 0, 3], [3, 5, 3])


def test_one_name_in_two_roles(frame):
    design = design_from_arrays(frame.y, frame.x.rename("y"), frame.a.rename("y"))
    np.testing.assert_array_equal([design.response.values, design.columns[1]], [frame.y, frame.x])
    assert design.terms[0].labels.tolist() == [7, 8, 9, 12, 20]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (lambda d: (d.y, d.x[:5], d.a), "'x' has 5 rows, but endog has 60"),
        (lambda d: (d.y, d.x[::-1], d.a), "index of .* differs"),
        (lambda d: (d[["x", "y", "z"]], None, d.a), "endog has 3 columns"),
        (lambda d: (d.y, np.ones((60, 2, 2)), d.a), "exog must be an array of 1 or 2"),
        (lambda d: (d.y, d[["x", "x"]], d.a), "several columns named 'x'"),
        (lambda d: (d.y, d.x, "a"), "groups must be an array"),
    ],
)
def test_bad_arrays(frame, arrays, message):
    with pytest.raises(DataError, match=message):
        design_from_arrays(*arrays(frame))


def test_replay_of_arrays(frame, matrix):
    exog, groups = frame[["x", "z"]].assign(const=1.0), frame[["a", "b"]]
    design = design_from_arrays(frame.y, exog, groups)
    spec = pickle.loads(pickle.dumps(design.spec))
    for data in exog, exog[["z", "x"]], exog.to_numpy(), exog.to_numpy()[:, :2]:
        new = spec.replay(data, groups=groups.to_numpy())
        np.testing.assert_array_equal(new.exog, matrix(design))
        np.testing.assert_array_equal(new.terms[1].codes, design.terms[1].codes)
    np.testing.assert_array_equal(spec.replay(frame).terms[0].codes, design.terms[0].codes)
    for row in [0.5, 2.0], [0.5, 2.0, 1.0], pd.Series({"z": 2.0, "x": 0.5}), {"x": 0.5, "z": 2}:
        new = spec.replay(row, groups=[8, "r"])
        assert new.exog.tolist() == [[1, 0.5, 2]]
        assert [term.codes.tolist() for term in new.terms] == [[1], [2]]
    assert spec.grid("z", 3)[1].shape == (3, 3)

    with pytest.raises(DataError, match="pass groups="):
        spec.replay(exog)
    for wrong in np.ones((3, 4)), frame[["x", "y"]]:
        with pytest.raises(DataError, match=r"must have the fitted columns \['x', 'z'\]"):
            spec.replay(wrong, effects=False)
