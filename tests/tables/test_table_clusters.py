"""The groups of a cluster-robust covariance."""

import numpy as np
import pandas as pd
import pytest

from cdemodels.errors import DataError
from cdemodels.formula import read_groups


@pytest.mark.parametrize("length", ["input", "used"])
@pytest.mark.parametrize(
    ("form", "names"),
    [
        (lambda d: "b", ["b"]),
        (lambda d: ["a", "b"], ["a", "b"]),
        (lambda d: d.b, ["b"]),
        (lambda d: d.b.tolist(), ["b"]),
        (lambda d: d.a.to_numpy(), ["a"]),
        (lambda d: d[["a", "b"]], ["a", "b"]),
        (lambda d: d[["a", "b"]].to_numpy(), ["a", "b"]),
        (lambda d: [d.a.to_numpy(), d.b.to_numpy()], ["a", "b"]),
    ],
)
def test_cluster_groups(frame, form, names, length):
    kept = (frame.a != 8).to_numpy()
    frame["b"] = frame.b.where(kept)
    found = read_groups(frame, form(frame if length == "input" else frame[kept]), kept)
    assert {codes.dtype for codes in found} == {np.dtype(np.int32)}
    expected = [pd.factorize(frame[name][kept], sort=True)[0] for name in names]
    np.testing.assert_array_equal(found, expected)


def test_bad_cluster_groups(frame):
    for data, groups, message in [
        (frame, "B", "Did you mean 'b'"),
        (frame, ["a", "B"], "Did you mean 'b'"),
        (None, "b", "no data frame"),
        (frame, frame.a[:7], "7 values, but the data have 60 rows"),
        (frame, frame.a[::-1], "index of 'a' differs"),
        (frame, frame.a.where(frame.a != 7), "missing in 12 of the rows"),
        (frame, None, "groups is empty"),
    ]:
        with pytest.raises(DataError, match=message):
            read_groups(data, groups, None)
    assert read_groups(None, [5, 3, 5], None)[0].tolist() == [1, 0, 1]
